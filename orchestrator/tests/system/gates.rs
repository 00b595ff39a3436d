//! Nothing passes, or is called faithful, on evidence that is missing, stale or wrong.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::support::{Lab, signal};

const SPREAD: &str = "
params: { rate: 1mbit, most: 1h }
engine: sim
nodes:
  peers: { count: 3, link: { rate: $rate }, run: testbed-node crew }
  source: { after: [peers], run: testbed-node crew --publish 9KiB }
stop: { when: complete, timeout: 5m }
expect: [completion_s.max < $most]";

fn sweep(lab: &Lab, out: &str, experiment: &str, status: i32) {
    lab.write("spread.yaml", SPREAD);
    lab.write(
        "study.yaml",
        format!("repetitions: 2\nexperiments: {{ e: {{ scenario: spread.yaml, {experiment} }} }}"),
    );
    lab.testbed(&["sweep", "study.yaml", "--out", out]).expect(status, &[]);
}

#[test]
fn a_run_is_not_faithful_without_word_of_its_nodes_waits() {
    let lab = Lab::new();
    let lenient = "tolerance: { stall: 1m, lateness: 1m, cpu_wait: 100% }";
    let running = lab.start(&format!("nodes: {{ a: {{ run: sleep 99 }} }}\n{lenient}"), &[]);
    running.wait_for("start", 1);
    signal(running.child(), Signal::SIGKILL);
    let cut = running.finish();
    let report = || lab.testbed(&["report", cut.folder.to_str().unwrap()]);
    report().expect(0, &["unmeasured", "cut off before its last audit", "1 of the nodes waited"]);

    // As if it had been killed while its nodes were ending.
    let ended = cut.read("events.jsonl") + "{\"t\":9,\"event\":\"end\",\"reason\":\"stopped\"}\n";
    fs::write(cut.folder.join("events.jsonl"), &ended).unwrap();
    report().expect(0, &["unmeasured", "1 of the nodes waited"]);

    for (wait, verdict) in [(0, "faithful"), (10, "degraded")] {
        let usage = format!(r#"{{"t":9,"event":"usage","node":"a","alive_s":9,"cpu_wait_s":{wait}}}"#);
        fs::write(cut.folder.join("events.jsonl"), format!("{ended}{usage}\n")).unwrap();
        report().expect(0, &[verdict]);
        for text in ["report.html", "summary.md", "junit.xml"].map(|name| cut.read(name)) {
            assert!(text.contains(&format!("the run is {verdict}")), "{text}");
            assert_eq!(text.contains("is faithful"), verdict == "faithful");
        }
    }
}

#[test]
fn a_metric_that_overflows_says_so_and_keeps_its_other_figures() {
    let lab = Lab::new();
    let scenario = r#"
nodes: { n: { count: 2, run: [echo, '{"event":"metric","name":"big","value":1.5e308}'], complete: exit } }
stop: { when: complete }
expect: [metrics.big.mean == 1.5e308]"#;
    let run = lab.up(scenario, &[]);
    run.said.expect(0, &["the metric `big` has no sum"]);
    let folder = run.folder.to_str().unwrap();
    lab.testbed(&["compare", folder, folder]).expect(0, &[]);
}

#[test]
fn compare_fails_if_the_second_lacks_a_cell_or_a_run() {
    let lab = Lab::new();
    sweep(&lab, "both", "matrix: { rate: [1mbit, 2mbit] }", 0);
    sweep(&lab, "one", "matrix: { rate: [1mbit] }", 0);
    lab.testbed(&["compare", "both", "one"]).expect(1, &["✗ e[rate=2mbit]", "no run of this cell"]);
    lab.testbed(&["compare", "one", "both"]).expect(0, &[]);

    sweep(&lab, "holed", "matrix: { rate: [1mbit] }", 0);
    fs::remove_dir_all(lab.path("holed/runs").read_dir().unwrap().next().unwrap().unwrap().path()).unwrap();
    lab.testbed(&["compare", "one", "holed"]).expect(1, &["1 of the second's 2 runs did not finish"]);
}

#[test]
fn compare_fails_on_failed_runs_whose_figures_held() {
    let lab = Lab::new();
    sweep(&lab, "good", "set: { most: 1h }", 0);
    sweep(&lab, "bad", "set: { most: 1ms }", 1);
    sweep(&lab, "allowed", "set: { most: 1ms }, may_fail: true", 0);
    for (first, second, status) in [("good", "bad", 1), ("bad", "bad", 1), ("good", "allowed", 1)] {
        lab.testbed(&["compare", first, second]).expect(status, &["2 of the second's 2 runs failed"]);
    }
    lab.testbed(&["compare", "bad", "good"]).expect(0, &[]);
    lab.testbed(&["compare", "allowed", "allowed"]).expect(0, &[]);

    let [good, bad] = ["most=1h", "most=1ms"].map(|most| lab.up(SPREAD, &["--set", most]));
    lab.testbed(&["compare", good.folder.to_str().unwrap(), bad.folder.to_str().unwrap()])
        .expect(1, &["the second's run failed"]);
    // GitLab shows the body of a failure, and not its message.
    assert!(
        bad.read("junit.xml").contains(">completion_s.max &lt; 1ms: it is 0."),
        "{}",
        bad.read("junit.xml")
    );
}

#[test]
fn a_sweep_reuses_a_run_only_while_its_programs_and_files_are_the_same() {
    let lab = Lab::new();
    let inputs = [
        ("peer", "#!/bin/sh\n"),
        ("script.sh", ""),
        ("peer.conf", ""),
        ("links.csv", "from,to,delay\nwest,east,5ms\n"),
    ];
    for (name, text) in inputs.iter() {
        lab.write(name, text);
    }
    fs::set_permissions(lab.path("peer"), fs::Permissions::from_mode(0o755)).unwrap();
    let scenario = "
network: { import: { file: links.csv } }
nodes:
  a: { run: ./peer, files: [peer.conf], complete: exit }
  b: { run: 'sh $TESTBED_DIR/script.sh && echo ran >>$TESTBED_DIR/tally', complete: exit }
stop: { when: complete }
tolerance: { stall: 1m, lateness: 1m, cpu_wait: 100% }";
    lab.write("it.yaml", scenario);
    lab.write("study.yaml", "repetitions: 1\nexperiments: { e: { scenario: it.yaml } }");
    let sweep = |more: &[&str]| lab.testbed(&[&["sweep", "study.yaml"], more].concat());
    sweep(&[]).expect(0, &["1 of 1 runs to make"]);
    for (name, text) in inputs {
        lab.write(name, format!("{text}\n"));
        assert!(sweep(&[]).expect(0, &[]).err.contains("1 of 1 runs to make"), "{name}");
    }
    sweep(&[]).expect(0, &["0 of 1 runs to make", "1 run reused", "--fresh"]);
    assert!(!sweep(&["--fresh"]).expect(0, &["1 of 1 runs to make"]).err.contains("reused"));
    assert_eq!(fs::read_to_string(lab.path("tally")).unwrap().lines().count(), 6);

    lab.write("script.sh", "echo >>$TESTBED_DIR/peer.conf");
    sweep(&[]).expect(0, &["peer.conf changed during the sweep"]);
}

#[test]
fn compare_fails_on_a_step_that_took_longer_and_the_report_draws_it() {
    let lab = Lab::new();
    let [quick, slow] = [2, 3].map(|ended| {
        let run = lab.up(SPREAD, &[]).passed();
        let step = format!(r#"{{"t":{ended},"event":"step","name":"failover","action":"wait","began":1}}"#);
        fs::write(run.folder.join("events.jsonl"), run.read("events.jsonl") + &step + "\n").unwrap();
        lab.testbed(&["report", run.folder.to_str().unwrap()]).expect(0, &[]);
        assert!(run.read("report.html").contains(">failover</text>"));
        run.folder.display().to_string()
    });
    lab.testbed(&["compare", &quick, &slow]).expect(1, &["✗ steps.failover.took_s"]);
    lab.testbed(&["compare", &slow, &quick]).expect(0, &[]);
}
