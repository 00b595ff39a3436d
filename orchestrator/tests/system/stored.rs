//! What an earlier release wrote, in `tests/stored`, still opens whole. Those files must never be renewed.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::{Lab, output_of, repository};

/// A later release may add keys.
fn assert_kept(path: &str, old: &Value, new: &Value) {
    match old.as_object() {
        Some(old) => old.iter().for_each(|(key, old)| assert_kept(&format!("{path}.{key}"), old, &new[key])),
        None => assert_eq!(old, new, "{path}"),
    }
}

#[test]
fn a_folder_of_format_1_gives_the_same_figures_and_its_scenario_still_runs() {
    let (lab, stored) = (Lab::new(), repository().join("orchestrator/tests/stored/v1"));
    output_of(Command::new("cp").arg("-r").arg(&stored).arg(lab.path("v1")));
    fs::remove_file(lab.path("v1/summary.json")).unwrap();
    let old = serde_json::from_slice(&fs::read(stored.join("summary.json")).unwrap()).unwrap();
    assert_kept("summary", &old, &lab.testbed(&["report", "v1", "--json"]).json());

    lab.testbed(&["compare", stored.to_str().unwrap(), "v1"]).expect(0, &[]);
    lab.testbed(&["up", "v1/scenario.yaml", "--engine", "sim"]).expect(0, &["100% (2 of 2)"]);
}
