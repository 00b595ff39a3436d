//! The promises of docs/security.md: under sudo, the caller's other processes get no way to root.

use std::fs;
use std::os::unix::fs::{MetadataExt, lchown, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::{Lab, NOBODY, Running, Said, is_root, output_of, signal, skip, wait_until};

const ROOTS: &str = "nodes:
  plain: { run: sleep 60, ready: start }
  admin:
    privileged: true
    ready: { file: seen }
    run: |
      mkdir -p deep/down; touch deep/down/file
      { echo $PATH | tr : '\\n'; readlink -f $(command -v testbed-node); echo $TESTBED_PEERS; } > list; mv list seen; sleep 60
stop: { after: 60s }";

fn start(lab: &Lab) -> Running {
    let running = lab.start(ROOTS, &[]);
    running.wait_for("ready", 2);
    running
}

fn owner(path: &Path) -> u32 {
    path.symlink_metadata().unwrap().uid()
}

#[test]
fn root_runs_and_reads_nothing_of_ours_that_the_caller_can_change() {
    if !is_root() {
        skip!("only root can stand in for sudo");
    }
    let lab = Lab::new().through_sudo();
    let running = start(&lab);
    let seen = running.results.read("nodes/admin/seen");
    assert!(
        seen.lines()
            .all(|path| ["/sys/", "/usr/", "/sbin", "/bin"].iter().any(|roots| path.starts_with(roots))),
        "{seen}"
    );
    assert_eq!(owner(&running.results.folder.join("nodes/admin")), 0);
    let node = ["exec", "--run", running.results.folder.to_str().unwrap(), "admin", "--"];
    let owners = lab.testbed(
        &[&node[..], &["stat", "-Lc", "%u", "/etc/hosts", "/etc/nsswitch.conf", "/etc/resolv.conf"]].concat(),
    );
    assert_eq!(owners.expect(0, &[]).out, "0\n0\n0\n");
}

#[test]
fn a_live_command_that_has_root_start_a_program_needs_root() {
    if !is_root() {
        skip!("only root can stand in for sudo");
    }
    let lab = Lab::new().through_sudo();
    let running = start(&lab);
    let inject = |fault| {
        let mut command = lab.command(&["inject", "--run", running.results.folder.to_str().unwrap(), fault]);
        Said::from(command.uid(NOBODY).gid(NOBODY).output().unwrap())
    };
    for fault in
        ["restart: admin", "start: all", "{ crash: admin, for: 1s }", "exec: { node: admin, run: id }"]
    {
        inject(fault).expect(2, &["admin is privileged", "use sudo"]);
    }
    for fault in ["restart: plain", "kill: admin"] {
        inject(fault).expect(0, &[]);
    }
}

#[test]
fn the_caller_gets_the_files_that_root_made_and_no_others_even_after_sigkill() {
    if !is_root() {
        skip!("only root can stand in for sudo");
    }
    let lab = Lab::new().through_sudo();
    let running = start(&lab);
    let outside = lab.path("outside");
    let folder = running.results.folder.clone();
    fs::create_dir(&outside).and_then(|()| fs::write(outside.join("file"), "")).unwrap();
    symlink(&outside, folder.join("nodes/plain/door")).unwrap();
    signal(running.child(), Signal::SIGKILL);
    let foreign = || output_of(Command::new("find").arg(&folder).args(["!", "-uid", &NOBODY.to_string()]));
    wait_until("the caller owns every file", || foreign().is_empty());
    assert!(folder.join("nodes/admin/deep/down/file").exists() && !folder.join(".sandbox").exists());
    assert_eq!([&outside, &outside.join("file")].map(|path| owner(path)), [0, 0]);
}

#[test]
fn root_makes_no_folder_for_the_caller_through_a_link_of_theirs() {
    if !is_root() {
        skip!("only root can stand in for sudo");
    }
    let lab = Lab::new().through_sudo();
    lab.write("tiny.yaml", "nodes: { a: {} }\nstop: { after: 1ms }");
    fs::create_dir(lab.path("roots")).and_then(|()| symlink("roots", lab.path("results"))).unwrap();
    lchown(lab.path("results"), Some(NOBODY), None).unwrap();
    lab.testbed(&["up", "tiny.yaml"]).expect(2, &["cannot put the results in"]);
    assert_eq!(lab.path("roots").read_dir().unwrap().count(), 0);
    lab.testbed(&["up", "tiny.yaml", "--out", "roots/named"]).expect(0, &[]);
    assert_eq!(owner(&lab.path("roots/named")), NOBODY);
}

#[test]
fn a_program_that_sudo_has_hidden_is_said_to_be() {
    if !is_root() {
        skip!("only root can stand in for sudo");
    }
    let said = Lab::new().through_sudo().up("nodes: { a: { run: my-own-peer } }", &[]).said;
    said.expect(2, &["there is no program", "sudo has changed PATH"]);
}

#[test]
fn a_sweep_does_not_run_what_has_taken_the_programs_place() {
    if !is_root() {
        skip!("only root can stand in for sudo");
    }
    let lab = Lab::new().through_sudo();
    let swap = "cd $TESTBED_DIR; cp /bin/false other; mv -f other testbed";
    lab.write(
        "swap.yaml",
        format!(
            "nodes: {{ a: {{ run: '{swap}', complete: exit }} }}\nstop: {{ when: complete, timeout: 1m }}"
        ),
    );
    lab.write("study.yaml", "repetitions: 2\nexperiments: { swap: { scenario: swap.yaml } }");
    lab.testbed(&["sweep", "study.yaml", "--jobs=1"]).expect(0, &["2 of 2 runs"]);
    assert_eq!(owner(&lab.path("testbed")), NOBODY);
}
