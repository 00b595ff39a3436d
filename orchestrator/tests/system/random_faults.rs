//! Ranges, `any` and `where` in the timeline.

use serde_json::Value;

use crate::support::{Lab, Results};

/// The victims of each fault of this kind, like `n-1 n-2 | n-3`.
fn victims(run: &Results, action: &str) -> Vec<String> {
    let names = |set: &Value| {
        Vec::from_iter(set.as_array().unwrap().iter().map(|name| name.as_str().unwrap())).join(" ")
    };
    let faults = run.events("fault").into_iter().filter(|fault| fault["action"] == action);
    faults
        .map(|fault| Vec::from_iter(fault["nodes"].as_array().unwrap().iter().map(names)).join(" | "))
        .collect()
}

fn plain_entries(run: &Results) -> Vec<String> {
    let plain = run.events("drawn").into_iter().flat_map(|drawn| drawn["plain"].as_array().unwrap().clone());
    plain.map(|entry| entry.as_str().unwrap().to_owned()).collect()
}

/// Users publish a seed with their results. These victims are those of the first release.
#[test]
fn a_seed_keeps_its_victims() {
    let run = Lab::pass_exactly(
        "
nodes: { n: { count: 7, run: sleep 1000 } }
timeline:
  - { at: 1s, every: 1s, until: 3s, for: 500ms, crash: { pick: 2 } }
  - { at: 4s, every: 1s, until: 5s, for: 500ms, partition: { halves: n } }
  - { at: 6s, name: late, kill: { pick: 1, among: eligible } }
  - { at: 7s, every: 1s, until: late + 3s, for: 100ms, pause: { pick: 2, among: eligible } }
stop: { after: 10s }",
    );
    assert_eq!(victims(&run, "crash"), ["n-1 n-5", "n-2 n-5", "n-6 n-7"]);
    assert_eq!(
        victims(&run, "partition"),
        ["n-2 n-1 n-5 | n-6 n-4 n-7 n-3", "n-3 n-6 n-2 | n-5 n-4 n-7 n-1"]
    );
    assert_eq!(victims(&run, "kill"), ["n-4"]);
    assert_eq!(victims(&run, "pause"), ["n-2 n-3", "n-3 n-7", "n-2 n-5"]);
}

#[test]
fn one_seed_draws_the_same_faults_on_every_engine_and_clock() {
    let scenario = "
version: 3
nodes: { n: { count: 4, run: testbed-node gossip } }
timeline:
  - at: 10ms..50ms
    name: faults
    until: 400ms
    every: 20ms..60ms
    for: 1ms..9ms
    any: [partition: { halves: n }, link: { node: { pick: 1 }, set: { delay: 1ms..5ms } }]
  - { at: faults, every: 20ms..60ms, until: last, for: 1ms, any: [pause: n-1, pause: n-2] }
  - { at: faults + 200ms, name: last }
stop: { after: last + 100ms }";
    let lab = Lab::new().with_kernel();
    let [sim, exact, real] =
        ["--engine=sim", "--clock=virtual", "--clock=real"].map(|way| lab.up(scenario, &[way]).passed());
    let drawn = plain_entries(&sim);
    for kind in ["partition", "link", "pause: n-1", "pause: n-2"] {
        assert!(drawn.iter().any(|entry| entry.contains(kind)), "{drawn:#?}");
    }
    assert_eq!(plain_entries(&exact), drawn);
    assert_eq!(plain_entries(&real)[..drawn.len() - 1], drawn[..drawn.len() - 1]);
    assert_eq!(sim.figure("steps.faults.ended_s"), 0.4);
    assert!(sim.read("report.html").contains(&drawn[0]));
}

#[test]
fn where_picks_among_the_nodes_in_which_a_command_succeeds_at_that_moment() {
    let scenario = "
version: 3
nodes: { n: { count: 4, run: sleep 1000, ready: start } }
timeline:
  - { at: 1s, exec: { node: n-3, run: touch leader } }
  - { at: 2s, for: 1s, crash: { pick: 1, where: &leads { run: echo asked $TESTBED_NODE; test -e leader } } }
  - { at: 4s, exec: { node: [n-1, n-2], run: touch leader } }
  - { at: 5s, for: 1s, partition: [{ from: [n-2, n-3, n-4], where: *leads }, rest] }
  - { at: 7s, for: 1s, pause: { where: { run: 'test -e leader || sleep 9', attempt: 300ms } } }
  - { at: 9s, kill: { pick: 1, where: { run: 'false' } } }
stop: { after: 20s }";
    let run = Lab::pass_exactly(scenario);
    assert_eq!(victims(&run, "crash"), ["n-3"]);
    assert_eq!(victims(&run, "partition"), ["n-2 n-3 | n-1 n-4"]);
    assert_eq!(victims(&run, "pause"), ["n-1 n-2 n-3"]);
    // The fault waits for the slowest answer, and its length counts from then.
    let [paused, resumed] = ["pause", "resume"].map(|change| run.time_of(change, "n-1"));
    assert!((paused - 7.3).abs() < 0.01 && (resumed - 8.3).abs() < 0.01, "{paused} to {resumed}");
    assert!(run.events("drawn").last().unwrap()["plain"].as_array().unwrap().is_empty());
    run.said.expect(0, &["found fewer nodes eligible than it was to pick: 0"]);
    assert!(!run.log("n-1").contains("asked"));
}

#[test]
fn the_sim_engine_refuses_where_by_name() {
    let scenario = "
nodes: { n: { count: 2, run: testbed-node gossip } }
timeline: [{ at: 1s, any: [crash: n-1, crash: { where: { run: 'true' } }] }]
stop: { after: 2s }";
    Lab::new().up(scenario, &["--engine=sim"]).said.expect(2, &["the sim engine does not have `where`"]);
}
