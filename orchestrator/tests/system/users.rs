//! The `user` key.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::support::{Lab, NOBODY, is_root, skip};

/// Every Linux has this user, and `through_sudo` stands in for another.
const SCENARIO: &str = "version: 2
nodes:
  a:
    user: daemon
    files: [settings]
    setup: mkdir -m 700 data
    run: ./server
    complete: { file: data/done }
stop: { when: complete, timeout: 30s }";
const SERVER: &str = r#"#!/bin/sh -e
echo $(id -un) $USER $(stat -c %U . "$HOME" settings data) $(getent passwd daemon | cut -d: -f6) > /dev/stdout
testbed-node --help > "$TESTBED_SHARED/help"
test -s "$TESTBED_PEERS"
touch "$(pwd -P)/data/done"
"#;

/// The scenario and its results lie in a folder that only the caller can enter, as a home is.
fn run_as_daemon(lab: &Lab, caller: u32, clock: &str) {
    fs::create_dir_all(lab.path("home/work")).unwrap();
    lab.write("home/work/s.yaml", SCENARIO);
    lab.write("home/work/settings", "");
    fs::set_permissions(lab.write("home/work/server", SERVER), Permissions::from_mode(0o755)).unwrap();
    std::os::unix::fs::chown(lab.path("home"), Some(caller), None).unwrap();
    fs::set_permissions(lab.path("home"), Permissions::from_mode(0o700)).unwrap();
    lab.testbed(&["up", "home/work/s.yaml", "--clock", clock, "--out", "home/out"]).expect(0, &[]);
    let log = fs::read_to_string(lab.path("home/out/logs/a.log")).unwrap();
    assert_eq!(log, format!("{}/run/home\n", "daemon ".repeat(6)));
}

#[test]
fn programs_run_as_the_user_who_owns_the_nodes_folder_and_home() {
    if !is_root() {
        skip!("only root can become another user on the real clock");
    }
    run_as_daemon(&Lab::new(), 0, "real");
    run_as_daemon(&Lab::new().with_kernel(), 0, "virtual");
    let lab = Lab::new().through_sudo();
    run_as_daemon(&lab, NOBODY, "real");
    assert_eq!(lab.path("home/out/nodes/a/data/done").metadata().unwrap().uid(), NOBODY);
}

#[test]
fn the_virtual_clock_has_users_too() {
    let scenario = "version: 2
nodes: { a: { user: daemon, run: 'id -un; stat -c %U $HOME; echo > own', complete: exit } }
stop: { when: complete, timeout: 30s }";
    assert_eq!(
        Lab::new().without_root().with_kernel().up(scenario, &["--clock=virtual"]).passed().log("a"),
        "daemon\ndaemon\n"
    );
}

#[test]
fn a_program_that_the_user_may_not_run_is_refused() {
    if !is_root() {
        skip!("only root can become another user on the real clock");
    }
    let lab = Lab::new();
    fs::set_permissions(lab.write("server", ""), Permissions::from_mode(0o755)).unwrap();
    fs::set_permissions(lab.path(""), Permissions::from_mode(0o700)).unwrap();
    let run = lab.up("version: 2\nnodes: { a: { user: daemon, run: ./server } }\nstop: { after: 1s }", &[]);
    run.said.expect(2, &["the user daemon may not run", "chmod"]);
}

#[test]
fn a_user_who_cannot_be_had_is_refused_by_name() {
    let lab = Lab::new().without_root();
    for (user, phrases) in [
        ("daemon", ["`user` needs root", "--clock virtual"]),
        ("nonesuch", ["no user `nonesuch`", "/etc/passwd"]),
        ("'daemon:'", ["is not a user", "app:staff"]),
    ] {
        let run = lab.up(&format!("nodes: {{ a: {{ user: {user}, run: id }} }}\nstop: {{ after: 1s }}"), &[]);
        run.said.expect(2, &phrases);
    }
}
