//! Results get published, so testbed writes nothing of the caller's there.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::{Lab, signal, wait_until};

const SECRET: &str = "correct-horse-battery";

/// The files below `folder` that hold the secret, as text or as a list of bytes.
fn files_with_the_secret(folder: &Path) -> String {
    let bytes = SECRET.bytes().map(|byte| byte.to_string()).collect::<Vec<_>>().join(",");
    let found = Command::new("grep").args(["-rlF", "-e", SECRET, "-e", &bytes]).arg(folder).output().unwrap();
    String::from_utf8(found.stdout).unwrap()
}

#[test]
fn the_callers_environment_reaches_a_guest_by_no_file_of_the_results() {
    let lab = Lab::new().with_kernel().with_env("TOKEN", SECRET);
    let results = lab.path("results");
    lab.write("s.yaml", "nodes: { a: { run: 'echo ${#TOKEN}; sleep 60' } }");
    let mut run =
        lab.command(&["up", "s.yaml", "--clock=virtual", "--quiet", "--out", "results"]).spawn().unwrap();
    let log = || fs::read_to_string(results.join("logs/a.log")).unwrap_or_default();
    wait_until("the node has printed", || !log().is_empty());
    let mailbox = fs::read_to_string(format!("/proc/{0}/task/{0}/children", run.id()))
        .unwrap()
        .split_whitespace()
        .filter_map(|child| fs::read_to_string(format!("/proc/{child}/cmdline")).ok())
        .find_map(|words| Some(PathBuf::from(words.split_once("--watch-guest\0")?.1.trim_end_matches('\0'))));
    let elsewhere = mailbox.as_deref().map(files_with_the_secret);
    let in_results = files_with_the_secret(&results);
    signal(&run, Signal::SIGKILL);
    run.wait().unwrap();

    assert_eq!((log(), &*in_results), (format!("{}\n", SECRET.len()), ""));
    assert_eq!(elsewhere.as_deref(), Some(""));
    wait_until("the mailbox has gone", || !mailbox.as_ref().unwrap().exists());
}

#[test]
fn the_recording_of_a_run_names_a_variable_and_leaves_out_its_value() {
    let run = Lab::new().with_kernel().with_env("TOKEN", SECRET).run_exactly("echo ${#TOKEN}");
    assert!(run.read("replay.json").contains("\"TOKEN\""));
    assert_eq!(files_with_the_secret(&run.folder), "");
}
