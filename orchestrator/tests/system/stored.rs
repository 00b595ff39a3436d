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

/// `0.1.0` is as that release left it, but for its report. `v1` is older still.
#[test]
fn a_folder_of_format_1_gives_the_same_figures_and_its_scenario_still_runs() {
    for (name, engine, coverage) in [("v1", "sim", "100% (2 of 2)"), ("0.1.0", "core", "100% (4 of 4)")] {
        let lab = Lab::new();
        let stored = repository().join("orchestrator/tests/stored").join(name);
        output_of(Command::new("cp").arg("-r").arg(&stored).arg(lab.path("old")));
        fs::remove_file(lab.path("old/summary.json")).unwrap();
        let old = serde_json::from_slice(&fs::read(stored.join("summary.json")).unwrap()).unwrap();
        assert_kept("summary", &old, &lab.testbed(&["report", "old", "--json"]).json());

        lab.testbed(&["compare", stored.to_str().unwrap(), "old"]).expect(0, &[]);
        lab.testbed(&["up", "old/scenario.yaml", "--engine", engine]).expect(0, &[coverage]);
    }
}
