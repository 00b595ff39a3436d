//! Figures that a paper can print: every sample of a metric, and completion under churn.

use serde_json::json;

use crate::support::Lab;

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
