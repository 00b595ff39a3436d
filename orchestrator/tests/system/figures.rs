//! Figures that a paper can print: every sample of a metric, and completion under churn.

use serde_json::json;

use crate::support::{Lab, Results};

#[test]
fn every_sample_of_a_metric_counts_in_rules_and_comparisons() {
    let scenario = r#"
params: { second: 2 }
nodes:
  a:
    run: 'for v in 1 $second 3 4 100; do echo "lookup $v ms"; done'
    complete: exit
    metrics: { lookup_ms: { log: 'lookup (\d+) ms' }, lookups: { log: lookup } }
stop: { when: complete }
expect: [metrics.lookup_ms.samples.p50 <= 4ms, metrics.lookup_ms.samples.count == 5]"#;
    let lab = Lab::new();
    let run = lab.up(scenario, &[]);
    let line = "lookup_ms  mean 22 ms · median 3 ms · p90 100 ms · p99 100 ms · max 100 ms (5 samples)";
    run.said.expect(0, &[line, "lookups    5 in all"]);
    let samples =
        json!({ "count": 5, "mean": 22.0, "min": 1.0, "p50": 3.0, "p90": 100.0, "p99": 100.0, "max": 100.0 });
    assert_eq!(run.summary()["metrics"]["lookup_ms"]["samples"], samples);
    assert_eq!(["count", "mean"].map(|key| run.figure(&format!("metrics.lookup_ms.{key}"))), [1.0, 100.0]);
    assert_eq!(run.read("report.html").matches("aria-label=\"CDF of").count(), 1);

    // The last value is the same as before, so only the samples can tell that this one is slower.
    let slower = lab.up(scenario, &["--set", "second=90"]).passed();
    let [before, after] = [&run, &slower].map(|run| run.folder.to_str().unwrap());
    lab.testbed(&["compare", before, after, "--lower", "metrics.lookup_ms.samples.mean"])
        .expect(1, &["22 → 39.6"]);

    lab.up(&scenario.replace("samples.p50", "p50"), &[])
        .said
        .expect(2, &["`metrics.lookup_ms.samples.p50`?"]);
}

/// Some columns of a node's row in `nodes.csv`. A time is rounded to the second.
fn row<const N: usize>(run: &Results, node: &str, columns: [&str; N]) -> [Option<f64>; N] {
    let row = run.table("nodes.csv").into_iter().find(|row| row["name"] == node).unwrap();
    columns.map(|column| row[column].parse().ok().map(f64::round))
}

#[test]
fn a_node_that_finished_and_then_left_keeps_its_completion() {
    let run = Lab::pass_exactly(
        "
nodes: { a: { count: 2, run: 'sleep 1; echo done; sleep 1000', complete: { log: done } } }
timeline: [{ at: 5s, crash: a-2 }]
stop: { after: 10s }",
    );
    let columns = ["expected", "unfinished", "finished", "completion_s", "completed_at_s", "online_s"];
    assert_eq!(row(&run, "a-1", columns), [1.0, 0.0, 1.0, 1.0, 1.0, 10.0].map(Some));
    assert_eq!(row(&run, "a-2", columns), [0.0, 0.0, 1.0, 1.0, 1.0, 5.0].map(Some));
}

#[test]
fn a_late_joiner_is_cut_short_when_the_run_is_worked_out_again_for_the_audience_online() {
    let scenario = "
clock: virtual
nodes:
  early: { count: 4, run: 'sleep 5; echo done; sleep 99', complete: { log: done } }
  late: { run: 'sleep 5; echo done; sleep 99', complete: { log: done }, churn: { model: flash, at: 19s, over: 1ms } }
stop: { after: 20s }";
    let lab = Lab::new().with_kernel();
    let run = lab.up(scenario, &[]);
    run.said.expect(0, &["80% (4 of 5)", "p90 never", "audience: online"]);
    let folder = run.folder.to_str().unwrap();
    let original = run.summary();

    let line = "100% by the Kaplan–Meier estimate · 4 finished · 1 cut short: late";
    lab.testbed(&["report", folder, "--audience", "online"])
        .expect(0, &[line, "in place of the scenario's survivors"]);
    let figures = ["coverage", "completion_s.p90", "audience.finished", "audience.cut_short"];
    assert_eq!(figures.map(|path| run.figure(path).round()), [1.0, 5.0, 4.0, 1.0]);
    assert_eq!(
        row(&run, "late", ["unfinished", "completion_s", "cut_short_s"]),
        [Some(1.0), None, Some(1.0)]
    );
    assert_eq!(lab.testbed(&["report", folder, "--json"]).json(), original);
}

#[test]
fn the_audience_online_does_not_count_the_time_that_a_node_was_away() {
    let run = Lab::pass_exactly(
        "
nodes: { a: { run: 'sleep 2; echo done; sleep 1000', complete: { log: done } } }
timeline: [{ at: 1s, for: 60s, crash: a }]
measure: { audience: online }
stop: { after: 70s }
expect: [coverage == 100%, completion_s.max > 2.99s, completion_s.max < 3.01s, audience.cut_short == 0]",
    );
    assert_eq!(
        row(&run, "a", ["completion_online_s", "completed_at_s", "online_s"]),
        [3.0, 63.0, 10.0].map(Some)
    );
}
