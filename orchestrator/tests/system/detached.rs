//! A run that goes on without its terminal, and the commands that find it again.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Lab, is_root, output_of, signal};

/// Its node ends with the status in `go`, once that file is there.
const GATED: &str = "
nodes:
  a:
    run: until [ -s $TESTBED_DIR/go ]; do sleep 0.02; done; echo leaving; exit $(cat $TESTBED_DIR/go)
    ready: start
    complete: exit
stop: { when: complete, timeout: 90s }";

/// Returns the run's process id.
fn detach(lab: &Lab, scenario: &str, out: &str) -> i32 {
    lab.write("job.yaml", scenario);
    lab.testbed(&["up", "job.yaml", "--detach", "--json", "--out", out]).json()["pid"].as_i64().unwrap()
        as i32
}

#[test]
fn the_failure_of_a_detached_run_reaches_every_command() {
    let lab = Lab::new();
    let pid = detach(&lab, GATED, "out").to_string();
    lab.testbed(&["wait", "--ready", "--run", &pid]).expect(0, &[]);
    lab.testbed(&["wait", "--timeout", "50ms", "--run", &pid]).expect(1, &["the run goes on"]);
    lab.write("go", "7");
    for command in [&["wait"][..], &["wait", "--ready"], &["down"]] {
        lab.testbed(&[command, &["--run", &pid]].concat()).expect(1, &["a exited with status 7", "leaving"]);
    }
    lab.testbed(&["ps", "--run", "out"]).expect(0, &["failed after", "a     10.0.0.1  failed"]);
    assert_eq!(lab.testbed(&["logs", "a", "--follow", "--run", &pid]).expect(0, &[]).out, "leaving\n");
    lab.testbed(&["exec", "--run", "out", "a", "true"]).expect(2, &["no longer live", "testbed wait"]);
}

#[test]
fn an_earlier_success_is_not_taken_for_a_run_that_never_started() {
    let lab = Lab::new();
    lab.write("go", "0");
    let pid = detach(&lab, GATED, "out").to_string();
    assert_eq!(lab.testbed(&["wait", "--json", "--run", &pid]).json()["end"], "complete");
    lab.write("bad.yaml", "nodes: { a: { run: nonesuch } }");
    lab.testbed(&["up", "bad.yaml", "--detach"]).expect(2, &[]);
    assert_ne!(lab.testbed(&["wait", "--run", &pid]).status, Some(0));
}

#[test]
fn waiting_for_a_run_that_is_killed_or_never_ready_fails() {
    let lab = Lab::new();
    kill(Pid::from_raw(detach(&lab, GATED, "killed")), Signal::SIGKILL).unwrap();
    lab.testbed(&["wait", "--run", "killed"]).expect(3, &["without writing its results"]);
    detach(&lab, "nodes: { a: { run: sleep 9, ready: { port: 1 } } }\nstop: { after: 300ms }", "unready");
    lab.testbed(&["wait", "--ready", "--run", "unready"]).expect(1, &["without having been ready"]);
}

#[test]
fn a_stopped_run_holds_up_no_other() {
    let lab = Lab::new();
    // A name is looked for on the whole host, where this test may be running more than once.
    let unhindered = &*format!("unhindered{}", std::process::id());
    let [stopped, other] =
        ["stopped", unhindered].map(|name| lab.start(&format!("name: {name}{GATED}"), &[]));
    for run in [&stopped, &other] {
        run.wait_for("all_ready", 1);
    }
    signal(stopped.child(), Signal::SIGSTOP);
    let pid = stopped.child().id().to_string();
    lab.testbed(&["ps", "--run", unhindered]).expect(0, &["ready"]);
    lab.testbed(&["exec", "--run", unhindered, "a", "hostname"]).expect(0, &["a"]);
    lab.testbed(&["down", "--run", unhindered]).expect(0, &["stopped after"]);
    // The lock is as a run holds it that has closed its socket, and is writing its last results.
    let folder = &other.results.folder;
    let writing = std::fs::File::open(&other.results.folder).unwrap();
    writing.lock().unwrap();
    lab.testbed(&["wait", "--timeout", "50ms", "--run", folder.to_str().unwrap()]).expect(1, &["goes on"]);
    for command in ["ps", "wait"] {
        lab.testbed(&[command, "--run", &pid]).expect(3, &["is stopped", "kill -CONT"]);
    }
    signal(stopped.child(), Signal::SIGCONT);
    lab.testbed(&["down", "--run", &pid]).expect(0, &[]);
}

#[test]
fn a_long_event_line_counts_and_one_past_the_limit_is_told_of() {
    let run = Lab::new().pass(
        r#"
nodes:
  a:
    complete: exit
    run: |
      event() { printf '{"padding":"'; head -c $1 /dev/zero | tr '\0' x; echo "\",\"event\":\"publish\",\"id\":$1}"; }
      event 70000; event 17000000; event 1
stop: { when: complete, timeout: 60s }"#,
    );
    let ids: Vec<_> = run.events("publish").iter().map(|event| event["id"].clone()).collect();
    assert_eq!(ids, ["70000", "1"]);
    run.said.expect(0, &["an event was ignored: its line is longer than 16 MiB"]);
}

#[test]
fn with_no_run_named_the_one_detached_from_here_is_meant() {
    let lab = Lab::new();
    lab.write("job.yaml", GATED);
    lab.write("go", "7");
    let script = "$0 up job.yaml --detach; for verb in wait down ps 'logs a'; do $0 $verb >&2; echo $?; done
        mkdir elsewhere; cd elsewhere; $0 wait; echo $?";
    // A network namespace hides the other tests' runs.
    let mut alone = std::process::Command::new("unshare");
    alone.args([if is_root() { "-n" } else { "-rn" }, "sh", "-c", script, env!("CARGO_BIN_EXE_testbed")]);
    let said = output_of(
        alone.current_dir(lab.path("")).env("XDG_CACHE_HOME", lab.path("cache")).env_remove("SUDO_UID"),
    );
    assert_eq!(Vec::from_iter(said.lines().skip(1)), ["1", "1", "0", "0", "2"]);
}
