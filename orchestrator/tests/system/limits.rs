//! Limits on a node's CPU and memory.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::support::{Lab, assert_within, is_root, signal, skip, wait_until};

/// Makes a control group that has `controller`, if this user may.
/// It asks the host and not testbed, whose refusal may be a fault.
pub fn new_group(controller: &str, name: &str) -> Option<PathBuf> {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
    let own = |wanted: &str| {
        let mut trees = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        trees.find(|(names, _)| names.split(',').any(|name| name == wanted)).map(|(_, own)| own)
    };
    let parent = match own(controller) {
        Some(own) => PathBuf::from(format!("/sys/fs/cgroup/{controller}{own}")),
        // In version 2, a group that has processes cannot hand controllers down.
        None => {
            let parent = PathBuf::from(format!("/sys/fs/cgroup{}", own("")?.rsplit_once('/')?.0));
            fs::write(parent.join("cgroup.subtree_control"), format!("+{controller}")).ok()?;
            parent
        }
    };
    Some(parent.join(name)).filter(|group| fs::create_dir(group).is_ok())
}

#[test]
fn limits_hold_and_their_groups_go_even_after_sigkill() {
    let scenario = "nodes:
  spinner: { limits: { cpu: 20% }, run: 'while :; do :; done' }
  glutton: { limits: { memory: 40MB }, run: [python3, -c, 'bytearray(b\"x\") * 10**8'], may_fail: true }
  modest: { limits: { memory: 80MB }, run: [python3, -c, 'import time; x = bytearray(b\"x\") * (3 * 10**7); time.sleep(9)'] }
stop: { after: 3s }";
    let lab = Lab::alone();
    for controller in ["cpu", "memory"] {
        let Some(trial) = new_group(controller, &format!("limits-{}", std::process::id())) else {
            skip!("this user cannot make control groups here");
        };
        fs::remove_dir(trial).unwrap();
    }
    let run = lab.up(scenario, &[]);
    run.said.expect(0, &["glutton: a process was killed for going past its memory limit of 40 MB"]);
    let nodes = run.table("nodes.csv");
    let figure = |node: usize, column: &str| nodes[node][column].parse::<f64>().unwrap();
    assert_within("the spinner's time", figure(0, "cpu_s"), 0.1, 0.66);
    assert_within("its wait beyond the limit", figure(0, "cpu_wait_s"), 0.0, 1.5);
    assert_eq!((&*nodes[1]["exit"], &*nodes[2]["exit"]), ("signal 9", ""));
    assert_within("the modest node's memory", figure(2, "peak_memory_bytes"), 3e7, 8e7);

    let running = lab.start(scenario, &[]);
    running.wait_for("start", 3);
    let pattern = format!("testbed-{}-*", running.child().id());
    let groups = || Command::new("find").args(["/sys/fs/cgroup", "-name", &pattern]).output().unwrap().stdout;
    assert!(!groups().is_empty());
    signal(running.child(), nix::sys::signal::Signal::SIGKILL);
    wait_until("the groups have gone", || groups().is_empty());
}

#[test]
fn a_limit_that_cannot_be_enforced_is_an_error() {
    if !is_root() {
        skip!("only root can become a user who has no control group of their own");
    }
    let run = Lab::new()
        .without_root()
        .up("nodes: { a: { limits: { cpu: 0.5 }, run: 'true' } }\nstop: { after: 1s }", &[]);
    run.said.expect(3, &["`limits`", "run under sudo"]);
    assert!(!run.folder.exists());
}
