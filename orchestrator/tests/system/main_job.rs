//! hetero60, as the README has it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::support::{Lab, NOBODY, Run, Said, assert_within, is_root, repository, skip};

fn assert_everyone_has_the_content(run: &Run) {
    let content = std::fs::read(run.folder.join("nodes/source/m60.0")).unwrap();
    assert_eq!(content.len(), 102_400);
    let nodes = run.table("nodes.csv");
    assert_eq!((nodes.len(), run.figure("routers"), run.figure("coverage")), (61, 5000.0, 1.0));
    for node in nodes {
        assert!(std::fs::read(run.folder.join(format!("nodes/{}/m60.0", node["name"]))).unwrap() == content);
    }
    // The source's link alone takes this long to send the content once.
    assert!(run.figure("completion_s.p50") > 102_400.0 * 8.0 / 200_000.0);
}

fn assert_owned_by(path: &Path, user: u32) {
    assert_eq!(path.symlink_metadata().unwrap().uid(), user, "{}", path.display());
    for entry in path.read_dir().into_iter().flatten() {
        assert_owned_by(&entry.unwrap().path(), user);
    }
}

#[test]
fn crew_runs_under_sudo_and_the_results_belong_to_the_caller() {
    if !is_root() {
        skip!("only root can act as sudo does");
    }
    let lab = Lab::new().through_sudo();
    let run = lab.up("hetero60", &["--json"]);
    assert_eq!(run.said.json(), run.summary());
    assert_everyone_has_the_content(&run);
    assert_owned_by(&run.folder, NOBODY);
    assert_eq!((run.figure("metrics.copies.sum"), run.figure("metrics.duplicates.sum")), (60.0 * 13.0, 0.0));
    assert_within("the overhead", run.figure("overhead.payload"), 0.0, 1.0);
    assert!(run.figure("overhead.wire") > run.figure("overhead.payload"));
}

#[test]
fn gossip_runs_without_root() {
    let lab = Lab::new().without_root();
    let run = lab.up("hetero60", &["--set", "protocol=gossip"]);
    run.said.expect(0, &["coverage", "100% (60 of 60)"]);
    assert_everyone_has_the_content(&run);
    assert_within("the overhead", run.figure("overhead.payload"), 1.0, 8.0);
}

#[test]
fn every_bundled_scenario_is_valid() {
    let lab = Lab::new();
    for file in repository().join("topologies").read_dir().unwrap() {
        let checked = lab.testbed(&["check", file.unwrap().path().to_str().unwrap(), "--json"]).json();
        assert_eq!(checked["warnings"], serde_json::json!([]));
    }
}

#[test]
fn doctor_tries_the_whole_chain() {
    Lab::new().without_root().testbed(&["doctor"]).expect(0, &["✓ core engine"]);
}

#[test]
fn init_writes_each_bundled_scenario_and_the_starter_runs() {
    let lab = Lab::new();
    lab.testbed(&["init"]).expect(0, &["starter.yaml"]);
    lab.testbed(&["up", "starter.yaml"]).expect(0, &["100% (3 of 3)", "partition"]);
    lab.testbed(&["init"]).expect(2, &["cannot create starter.yaml"]);
    lab.testbed(&["init", "hetero6"]).expect(2, &["did you mean `hetero60`?"]);
    for file in repository().join("topologies").read_dir().unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        let folder = lab.path(&format!("for-{name}"));
        std::fs::create_dir(&folder).unwrap();
        for command in ["init", "check"] {
            Said::from(lab.command(&[command, &name]).current_dir(&folder).output().unwrap()).expect(0, &[]);
        }
    }
    lab.testbed(&["completions", "bash"]).expect(0, &["complete -F", "--detach"]);
}

#[test]
fn init_writes_each_study_with_all_that_it_runs() {
    let lab = Lab::new();
    lab.testbed(&["init", "crew"]).expect(2, &["add --study"]);
    let studies =
        repository().join("testbeds").read_dir().unwrap().flatten().filter(|entry| entry.path().is_file());
    for name in studies.map(|entry| entry.file_name().into_string().unwrap()) {
        let folder = lab.path(&format!("for-{name}"));
        std::fs::create_dir(&folder).unwrap();
        let testbed =
            |arguments: &[&str]| Said::from(lab.command(arguments).current_dir(&folder).output().unwrap());
        testbed(&["init", "--study", &name]).expect(0, &["testbed sweep testbeds/"]);
        // A sweep checks every cell before it looks at its folder.
        testbed(&["sweep", &format!("testbeds/{name}"), "--quick", "--out", "."])
            .expect(2, &["something other than a sweep"]);
    }
    assert!(lab.path("for-processes.yaml/testbeds/scenarios/bittorrent.py").exists());
}

#[test]
fn up_warns_of_a_scenario_that_is_plainly_past_the_host() {
    let lab = Lab::new();
    std::fs::create_dir_all(lab.path("cache/testbed")).unwrap();
    lab.write(
        "cache/testbed/capacity.json",
        r#"{"packets_per_s": 30000, "tcp_bit_s": 5e9, "starts_per_s": 2}"#,
    );
    let scenario = "nodes: { n: { count: 20, link: { rate: 10gbit }, churn: { model: flash, over: 500ms } } \
        }\nstop: { after: 1s }";
    lab.up(scenario, &[])
        .said
        .expect(0, &["no node can fill a link of 10 Gbit/s", "up to 10 nodes a second"]);
}
