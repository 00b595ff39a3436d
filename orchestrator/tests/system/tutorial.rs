//! The tutorial and the guides, followed to the letter.

use std::path::Path;
use std::process::Command;

use crate::support::{Lab, Said, is_installed, repository, skip_without};

/// Follows a page of the manual, and returns what its commands printed.
///
/// A block that follows "Save this as `NAME`:" is that file. One in `sh` is run, and must succeed.
fn follow(lab: &Lab, page: &str) -> Said {
    let page = std::fs::read_to_string(repository().join("docs").join(page)).unwrap();
    let programs = Path::new(env!("CARGO_BIN_EXE_testbed")).parent().unwrap().display();
    let parts: Vec<_> = page.split("```").collect();
    let mut printed = Said { status: Some(0), out: String::new(), err: String::new() };
    for [prose, block] in parts.as_chunks().0 {
        let (language, text) = block.split_once('\n').unwrap();
        if let Some((_, name)) =
            prose.trim_end().strip_suffix("`:").and_then(|prose| prose.rsplit_once("as `"))
        {
            lab.write(name, text);
        } else if language == "sh" {
            let mut shell = Command::new("sh");
            shell
                .args(["-ec", text])
                .current_dir(lab.path(""))
                .env_remove("GITHUB_STEP_SUMMARY")
                .env_remove("SUDO_UID")
                .env("TESTBED_KERNEL", lab.path("linux"))
                .env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
            let said = Said::from(shell.output().unwrap());
            said.expect(0, &[]);
            printed.out += &said.out;
            printed.err += &said.err;
        }
    }
    printed
}

#[test]
fn the_tutorials_commands_work() {
    let lab = Lab::new().with_kernel();
    follow(&lab, "tutorial.md").expect(0, &["100% (20 of 20)", "clock       virtual", "the rule failed"]);
    assert!(lab.path("gate/junit.xml").exists());
}

#[test]
fn the_guide_to_churn_measures_a_swarm() {
    if !is_installed("aria2c") || !is_installed("mktorrent") {
        skip_without!("aria2 and mktorrent");
    }
    let lab = Lab::new().with_kernel();
    follow(&lab, "guides/churn.md")
        .expect(0, &["100% by the Kaplan–Meier estimate", "audience    survivors"]);
    assert!(lab.path("study/charts/churn-1.svg").exists());
}

#[test]
fn the_guide_to_databases_finds_a_failure_and_fixes_it() {
    if !is_installed("redis-server") {
        skip_without!("redis-server");
    }
    follow(&Lab::new().with_kernel(), "guides/database.md")
        .expect(0, &["no acknowledged write was lost", "power_cut: server }", "the hunt found a failure"]);
}

#[test]
fn the_guide_to_debugging_reaches_the_failed_assertion() {
    if !is_installed("gdb") {
        skip_without!("gdb");
    }
    follow(&Lab::new().with_kernel(), "guides/debugging.md")
        .expect(0, &["the run failed", "the replay was the same", "$1 = -3", "the pack fails too"]);
}

#[test]
fn the_guide_to_ci_has_a_test_that_passes_and_one_that_fails() {
    if !is_installed("redis-server") {
        skip_without!("redis-server");
    }
    follow(&Lab::new().with_kernel(), "guides/ci.md")
        .expect(0, &["✓ steps.caught_up.took_s < 3s", "exit status 1"]);
}
