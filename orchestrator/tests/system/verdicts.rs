//! A sweep, a comparison or a second run that shows something wrong says so, in its status and in its files.

use std::fs;

use crate::support::{Lab, Said};

/// `stuck` is a seed on which one node never finishes, or `all`.
const SLEEPERS: &str = r#"
version: 2
clock: virtual
params: { stuck: none }
nodes:
  workers:
    count: 4
    complete: exit
    run: if [ "$stuck" = all ] || [ "$stuck/1" = "$TESTBED_SEED/$TESTBED_NUMBER" ]; then sleep 100; fi; sleep 0.1
stop: { after: 1s }"#;

const SPREAD: &str = "
params: { rate: 1mbit, most: 1h, timeout: 5m }
engine: sim
nodes:
  peers: { count: 3, link: { rate: $rate, delay: 1ms..90ms }, run: testbed-node crew }
  source: { after: [peers], run: testbed-node crew --publish 9KiB }
stop: { when: complete, timeout: $timeout }
expect: [completion_s.max < $most]";

/// Sweeps one experiment, `e`, on three seeds.
fn sweep(lab: &Lab, scenario: &str, experiment: &str, rest: &str, out: &str) -> Said {
    lab.write("it.yaml", scenario);
    let study =
        format!("repetitions: 3\nexperiments: {{ e: {{ scenario: it.yaml, {experiment} }} }}\n{rest}");
    lab.write("study.yaml", study);
    lab.testbed(&["sweep", "study.yaml", "--out", out])
}

fn read(lab: &Lab, name: &str) -> String {
    fs::read_to_string(lab.path(name)).unwrap()
}

#[test]
fn a_claim_fails_if_no_node_finishes() {
    let lab = Lab::new().with_kernel();
    sweep(&lab, SLEEPERS, "set: { stuck: all }", "claims: [e.completion_s.max < 1s]", "out")
        .expect(1, &["3 in which no node finished", "✗ e.completion_s.max < 1s", "never finished"]);
}

#[test]
fn one_seed_that_falls_short_fails_a_claim_and_a_comparison() {
    let lab = Lab::new().with_kernel();
    let claims = "claims: [e.coverage == 100%, e.completion_s.max < 1s]";
    sweep(&lab, SLEEPERS, "set: { stuck: none }", claims, "sound").expect(0, &[]);
    sweep(&lab, SLEEPERS, "set: { stuck: 2 }", claims, "short")
        .expect(1, &["on seed 2 it is 0.75", "on seed 2, what it times never finished"]);
    lab.testbed(&["compare", "sound", "short"])
        .expect(1, &["✗ e[].coverage", "receivers were lost on seed 2"]);
    lab.testbed(&["compare", "short", "sound"]).expect(0, &[]);
}

#[test]
fn a_claim_about_a_figure_that_no_run_has_fails() {
    let claims =
        "claims: [e.metrics.copise.sum == 0, e.items during 1h..2h == 0, e.drops.loss / e.drops.down < 1]";
    sweep(&Lab::new(), SPREAD, "", claims, "out").expect(
        1,
        &[
            "no run has the figure `e.metrics.copise.sum`; did you mean `metrics.copies.sum`?",
            "no run has the figure `e.items during 1h..2h`",
            "no run gives this ratio a value",
        ],
    );
}

#[test]
fn an_unsettled_claim_is_not_shown_as_passed_and_fails_a_strict_study() {
    let lab = Lab::new();
    sweep(&lab, SPREAD, "", "", "out").expect(0, &[]);
    assert!(read(&lab, "out/report.html").contains(">passed</span></h1>"));
    let results = lab.testbed(&["report", "out", "--json"]).json();
    let claim = format!(
        "claims: [e.completion_s.max < {}]",
        results["cells"][0]["figures"]["completion_s.max"]["mean"]
    );

    sweep(&lab, SPREAD, "", &claim, "out").expect(0, &["cannot settle"]);
    assert!(read(&lab, "out/report.html").contains(">unsettled</span></h1>"));
    assert!(read(&lab, "out/summary.md").starts_with("### ?"));

    sweep(&lab, SPREAD, "", &format!("strict: true\n{claim}"), "out")
        .expect(1, &["cannot settle", "`strict`"]);
    assert!(read(&lab, "out/junit.xml").contains("<failure"));
}

#[test]
fn a_sweep_gives_each_reason_for_failure_once_with_its_cells() {
    let lab = Lab::new();
    let matrix = "matrix: { most: [1h, 1ms], timeout: [5m, 1ms] }";
    let said = sweep(&lab, SPREAD, matrix, "", "out");
    said.expect(1, &["9 failed", "e[most=1ms, timeout=5m], seed 2 failed; to have it again"]);
    let reasons: Vec<_> = said.out.lines().filter(|line| line.contains("runs failed")).collect();
    let [timeout, rule] = reasons[..] else { panic!("{}", said.out) };
    assert!(timeout.contains("e[most=1h, timeout=1ms], e[most=1ms, timeout=1ms]"), "{timeout}");
    assert!(timeout.contains("6 runs failed: the `timeout` in `stop` came"), "{timeout}");
    assert!(rule.contains("3 runs failed: the rule `completion_s.max < 1ms` does not hold"), "{rule}");
    assert!(read(&lab, "out/junit.xml").contains("e[most=1ms, timeout=5m]: seed 1, 2, 3"));
}

#[test]
fn runs_in_which_different_nodes_of_a_group_fail_alike_share_their_reason() {
    let scenario = "
clock: virtual
nodes: { workers: { count: 3, run: 'if [ $TESTBED_NUMBER = $TESTBED_SEED ]; then exit 7; fi' } }
stop: { after: 1s }";
    sweep(&Lab::new().with_kernel(), scenario, "", "", "out")
        .expect(1, &["3 runs failed: a node of workers exited with status 7"]);
}

#[test]
fn compare_warns_of_another_clock_or_scenario_but_not_of_another_checkout() {
    let lab = Lab::new().with_kernel();
    let scenario = "
params: { delay: 1ms }
nodes: { a: { link: { delay: $delay }, files: [a.conf], run: 'true', complete: exit } }
stop: { when: complete, timeout: 1m }";
    let up = |checkout: &str, flags: &[&str]| {
        fs::create_dir(lab.path(checkout)).unwrap();
        lab.write(&format!("{checkout}/a.conf"), "");
        let file = lab.write(&format!("{checkout}/it.yaml"), scenario);
        lab.testbed(&[&["up", file.to_str().unwrap(), "--out", &format!("{checkout}/out")], flags].concat())
            .expect(0, &[]);
    };
    up("base", &["--clock=virtual"]);
    up("same", &["--clock=virtual"]);
    up("other", &["--clock=real", "--set=delay=2ms"]);
    let compare = |second| lab.testbed(&["compare", "base/out", second, "--higher", "coverage"]);
    assert!(!compare("same/out").expect(0, &[]).out.contains("warning"));
    compare("other/out").expect(
        0,
        &[
            "warning: the first ran on the virtual clock, and the second on the real",
            "differ in params.delay, nodes.a.link.delay\n",
        ],
    );
    fs::remove_file(lab.path("base/out/scenario.yaml")).unwrap();
    compare("other/out").expect(0, &["warning: the scenarios differ in params"]);
}

#[test]
fn a_second_run_that_leaves_other_files_fails_the_first_in_every_report() {
    let lab = Lab::new().with_kernel();
    let github = lab.path("github.md");
    let lab = lab.with_env("GITHUB_STEP_SUMMARY", github.to_str().unwrap());
    let scenario = r#"
clock: virtual
nodes: { writer: { run: 'echo x >> "$TESTBED_DIR/count"; cp "$TESTBED_DIR/count" result', complete: exit } }
stop: { when: complete, timeout: 10s }"#;
    let run = lab.up(scenario, &["--verify", "--json"]);
    run.said.expect(1, &["nodes/writer/result differs from line 2", r#""passed": false"#]);
    assert!(read(&lab, "github.md").starts_with("### ✗"));
    // The event log has the failure too, so a report that is made again keeps it.
    for _ in 0..2 {
        assert_eq!(run.summary()["passed"], false);
        assert!(run.read("summary.md").starts_with("### ✗"));
        assert!(run.read("junit.xml").contains("<failure message=\"not verified: nodes/writer/result"));
        lab.testbed(&["report", run.folder.to_str().unwrap()]).expect(0, &[]);
    }
}
