//! Questions put to programs that know nothing of testbed: named steps, waits, checks and log patterns.

use serde_json::json;

use crate::support::{Lab, Run, is_installed, output_of, repository, skip_without};

/// The scenario of docs/steps.md, with a program that does what it expects.
pub fn run_the_store(lab: &Lab, arguments: &[&str]) -> Run {
    let fixtures = repository().join("orchestrator/tests/system/fixtures");
    // A link would lead out of the nodes' sight if the checkout is in /tmp.
    output_of(std::process::Command::new("cp").arg(fixtures.join("store")).arg(lab.path("store")));
    let run = lab.up(&std::fs::read_to_string(fixtures.join("store.yaml")).unwrap(), arguments).passed();
    let steps: Vec<_> = run.events("step").iter().map(|step| step["name"].clone()).collect();
    assert_eq!(steps, ["outage", "failover", "check"]);
    run
}

#[test]
fn a_failover_is_timed_from_its_outage() {
    let lab = Lab::new();
    let run = run_the_store(&lab, &[]);
    let ready = run.events("all_ready")[0]["t"].as_f64().unwrap();
    let last_ready = run.events("ready").iter().map(|event| event["t"].as_f64().unwrap()).fold(0.0, f64::max);
    assert!(last_ready <= ready && ready + 1.999 < run.figure("steps.outage.began_s"));
    assert!(run.figure("steps.failover.ended_s") + 0.999 < run.figure("steps.check.began_s"));
    assert!(run.figure("steps.failover.resolution_s") <= run.figure("steps.failover.took_s"));
    assert_eq!(
        (run.figure("items"), run.figure("coverage"), run.figure("metrics.term.max")),
        (1.0, 1.0, 2.0)
    );
    lab.testbed(&["check", run.folder.join("scenario.yaml").to_str().unwrap()]).expect(0, &[]);
    run.said.expect(0, &["failover  at", "to within", "timed from each item's publication"]);
}

#[test]
fn a_wait_brackets_the_moment_at_which_its_condition_came_true() {
    let run = Lab::new().pass(
        "
nodes:
  a: { count: 2, run: 'until [ -e go ]; do sleep 0.01; done; echo open; touch flag; sleep 99', ready: start }
timeline:
  - { at: ready, name: command, wait: { node: a, run: 'echo probing; test -e flag' } }
  - { at: ready, name: file, wait: { node: a, file: flag } }
  - { at: ready, name: line, wait: { node: a, log: ^open$ } }
  - { at: ready, exec: { node: a-1, run: touch go } }
  - { at: ready + 400ms, name: last, exec: { node: a-2, run: touch go } }
  - { at: last, name: tick, every: 100ms, until: command + 350ms, exec: { node: a-1, run: 'true' } }
stop: { after: tick, timeout: 60s }",
    );
    let opened = run.figure("steps.line.ended_s");
    for step in ["command", "file"] {
        let [ended, resolution] =
            ["ended_s", "resolution_s"].map(|key| run.figure(&format!("steps.{step}.{key}")));
        assert!(run.figure("steps.last.began_s") < ended && resolution > 0.0, "{step}");
    }
    assert!(opened > run.figure("steps.last.began_s") && run.figure("steps.line.resolution_s") == 0.0);
    assert_eq!(run.log("a-2"), "open\n");
    assert!(run.figure("steps.tick.ended_s") > run.figure("steps.command.ended_s") + 0.349);
}

#[test]
fn a_wait_outlasts_a_crash_of_its_node_and_gives_up_on_an_attempt_that_hangs() {
    let run = Lab::new().pass(
        "
nodes:
  a: { setup: echo once >> setups, run: 'echo life >> lives; sleep 99', ready: { file: lives } }
timeline:
  - { at: ready, name: back, wait: { node: a, run: '[ $(wc -l < lives) = 2 ]' } }
  - { at: ready + 100ms, for: 200ms, crash: a }
  - { at: back, name: second, wait: { node: a, run: 'mkdir first && sleep 99; true', attempt: 500ms } }
stop: { after: second }",
    );
    assert!(run.figure("steps.back.ended_s") > 0.3 && run.figure("steps.second.took_s") > 0.5);
    assert_eq!(run.read("nodes/a/setups"), "once\n");
}

#[test]
fn a_step_that_never_happens_fails_the_run_and_says_why() {
    let server = "{ run: sleep 99, ready: { port: 4000 } }";
    let lab = Lab::new();
    let runs = [
        (server, "{ at: ready, kill: a }", "waits for port 4000 to open. The moment `ready` never came"),
        ("{ run: 'true' }", "{ at: ready, kill: a }", "`ready: start`"),
        ("{}", "{ at: publish, name: x, crash: a }", "nothing was published, so the step `x` never happened"),
        (
            "{}",
            "{ at: 0s, wait: { node: a, run: 'echo no leader; false', timeout: 3s } }",
            "status 1: no leader",
        ),
        ("{}", "{ at: 0s, name: x, wait: { node: a, log: never } }", "for a line that matches `never`"),
        ("{}", "{ at: 0s, exec: { node: a, run: sleep 99, expect: success } }", "for `sleep 99` to end"),
        ("{}", "{ at: 0s, exec: { node: a, run: 'true', expect: failure } }", "was expected to fail"),
        ("{}", "{ at: 0s, exec: { node: a, run: true && typo, expect: failure } }", "could not even start"),
        ("{ setup: exit 3, run: 'true' }", "", "its `setup` ended with status 3"),
    ]
    .map(|(node, step, why)| {
        // The others end by themselves, however slow the host.
        let stop = if why.contains("never") || why.contains("to end") { "2s" } else { "60s" };
        (
            lab.start(&format!("nodes: {{ a: {node} }}\ntimeline: [{step}]\nstop: {{ after: {stop} }}"), &[]),
            why,
        )
    });
    for (running, why) in runs {
        running.finish().said.expect(1, &[why]);
    }
}

#[test]
fn completion_counts_from_a_step_and_a_command_gets_a_last_look_after_the_program() {
    let run = Lab::new().pass(
        "
nodes:
  a:
    count: 2
    run: echo sent 5; until [ -e go ]; do sleep 0.01; done; echo retry; echo retry; touch out
    ready: { log: sent }
    complete: { run: test -e out, interval: 1h }
    metrics: { retries: { log: retry }, unseen: { log: 'lost (\\d+)' } }
timeline:
  - { at: ready + 500ms, name: signal, heal: links }
  - { at: signal, exec: { node: a, run: touch go } }
measure: { since: signal }
stop: { when: complete, timeout: 60s }",
    );
    let last = run.time_of("complete", "a-1").max(run.time_of("complete", "a-2"));
    assert!((run.figure("completion_s.max") - (last - run.figure("steps.signal.ended_s"))).abs() < 1e-5);
    assert_eq!(run.figure("metrics.retries.sum"), 4.0);
    assert_eq!(run.summary()["completion_since"], json!("the step signal"));
    run.said.expect(0, &["no line from a matched `lost"]);
}

#[test]
fn all_nodes_see_one_shared_folder_which_is_kept() {
    let scenario = "
version: 2
nodes:
  a: { setup: echo key > $TESTBED_SHARED/key, run: sleep 99, ready: start }
  b: { after: [a], run: cat $TESTBED_SHARED/key, complete: exit }
stop: { when: complete, timeout: 60s }";
    let run = Lab::new().up(scenario, &[]).passed();
    assert_eq!((run.log("b").trim(), run.read("shared/key").trim()), ("key", "key"));
}

#[test]
fn mistakes_in_steps_are_refused_before_the_run() {
    let lab = Lab::new();
    for (rest, complaint) in [
        ("timeline: [{ at: 1s, name: cut, crash: a }, { at: cutt + 1s, start: a }]", "did you mean `cut`?"),
        ("timeline: [{ at: y, name: x, crash: a }, { at: x, name: y, start: a }]", "after itself"),
        ("timeline: [{ at: 1s, name: ready, crash: a }]", "names another moment"),
        ("timeline: [{ at: ready - 1s, crash: a }]", "write `ready + 5s`"),
        ("timeline: [{ at: 1s, every: 1s, wait: { node: a, port: 1 } }]", "at its `interval`"),
        ("timeline: [{ at: 1s, wait: { node: a, run: nonesuch } }]", "no program `nonesuch`"),
        ("timeline: [{ at: 9s, name: x, crash: a }]\nstop: { after: 1s }", "after the run has ended"),
        ("timeline: [{ at: 1s, name: cut, crash: a }]\nexpect: [steps.cat.took_s < 1s]", "steps.cut.took_s"),
        ("  b: { deliver: { log: '(a) (b)' } }", "(?<id>...)"),
    ] {
        lab.write("bad.yaml", format!("nodes:\n  a: {{}}\n{rest}"));
        lab.testbed(&["check", "bad.yaml"]).expect(2, &[complaint]);
    }
}

#[test]
fn redis_sentinel_cannot_fail_over_before_it_has_missed_its_master() {
    if !is_installed("redis-sentinel") || !is_installed("redis-server") {
        skip_without!("redis-server and redis-sentinel");
    }
    let run = Lab::new().up("sentinel", &["--set", "down_after_ms=2000"]).passed();
    // The last ping may have been answered up to a second before the outage.
    assert!(run.figure("steps.failover.took_s") > 1.0 && run.figure("metrics.epoch.max") >= 1.0);
}

#[test]
fn a_write_reaches_the_last_etcd_member_only_after_the_heal() {
    if !is_installed("etcd") {
        skip_without!("etcd");
    }
    assert!(Lab::new().up("etcd-write", &[]).passed().figure("steps.everywhere.took_s") > 4.9);
}
