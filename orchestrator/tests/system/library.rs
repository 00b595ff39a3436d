//! The library's API, as a user's integration test would use it.

use testbed::{Error, Network};

use crate::support::Lab;

const PROGRAM: &str = env!("CARGO_BIN_EXE_testbed");

#[test]
fn a_test_starts_a_network_runs_commands_injects_a_fault_and_reads_the_summary() {
    let _lab = Lab::new();
    let scenario =
        "params: { delay: 1ms }\nnodes: { a: { link: { delay: $delay } }, b: {} }\nexpect: [faults == 1]";
    let network = Network::from_yaml(scenario).program(PROGRAM).set("delay", "20ms").seed(7).start().unwrap();
    let ping = || network.command("a", "ping").args(["-c1", "-W1", "b"]).output().unwrap().status.code();
    assert_eq!(network.command("b", "hostname").output().unwrap().stdout, b"b\n");
    assert_eq!(ping(), Some(0));
    assert!(
        matches!(network.inject("crash: c"), Err(Error::Input(text)) if text.contains("no node or group `c`"))
    );
    network.inject("partition: [[a], [b]]").unwrap();
    assert_eq!(ping(), Some(1));
    let summary = network.stop().unwrap();
    assert!(summary.passed(), "{summary}");
    assert_eq!(
        ["seed", "drops.partition", "nothing"].map(|path| summary.number(path)),
        [Some(7.0), Some(1.0), None]
    );
}

#[test]
fn a_network_ends_by_itself_or_when_it_is_dropped_and_a_mistake_is_an_error() {
    let lab = Lab::new();
    let start = |text| Network::from_file(lab.write("test.yaml", text)).program(PROGRAM);
    let finished = start("nodes: { a: { run: 'true', complete: exit } }\nstop: { when: complete }")
        .start()
        .unwrap()
        .wait();
    assert_eq!(finished.unwrap().number("coverage"), Some(1.0));

    drop(start("nodes: { a: {} }").out(lab.path("kept")).start().unwrap());
    assert!(std::fs::read_to_string(lab.path("kept/summary.json")).unwrap().contains("interrupted"));

    assert!(matches!(
        start("nodez: {}").start(),
        Err(Error::Input(text)) if text.contains("did you mean `nodes`?")
    ));
    assert!(matches!(start("").program("/nowhere").start(), Err(Error::Program(_))));
}
