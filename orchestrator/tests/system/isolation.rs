//! A run leaves nothing behind, and touches nothing outside itself.

use std::fs;
use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{Lab, NOBODY, Said, is_root, signal, wait_until};

/// Nodes that do their best to outlive the run.
const STUBBORN: &str = "
nodes:
  daemon: { count: 40, run: 'setsid sh -c \"trap \\\"\\\" TERM HUP; sleep 100\" & echo ''{\"event\":\"ready\"}''' }
stop: { after: 60s }";

/// The processes that belong to a lab's runs: every one of them has its cache in its environment.
fn processes(lab: &Lab) -> usize {
    let mark = lab.path("cache").display().to_string();
    let is_ours = |entry: &fs::DirEntry| {
        fs::read(entry.path().join("environ")).is_ok_and(|env| String::from_utf8_lossy(&env).contains(&mark))
    };
    fs::read_dir("/proc").unwrap().flatten().filter(is_ours).count()
}

/// The host's interfaces and mounts.
fn host_state() -> (Vec<String>, String) {
    let devices = fs::read_to_string("/proc/self/net/dev").unwrap();
    let names = devices.lines().filter_map(|line| Some(line.split_once(':')?.0.trim().to_owned()));
    (names.collect(), fs::read_to_string("/proc/self/mountinfo").unwrap())
}

#[test]
fn nothing_is_left_after_a_signal_at_any_phase() {
    let lab = Lab::alone();
    let before = host_state();
    for ending in [Signal::SIGKILL, Signal::SIGINT] {
        // Before the plan, during set-up, while starting, while running, and while winding down.
        for phase in [Some(0), Some(15), Some(40), Some(90), Some(200), None] {
            let running = lab.start(STUBBORN, &[]);
            match phase {
                Some(milliseconds) => std::thread::sleep(Duration::from_millis(milliseconds)),
                None => {
                    running.wait_for("ready", 40);
                    assert!(processes(&lab) > 80);
                    assert_eq!(host_state(), before);
                    signal(running.child(), Signal::SIGTERM);
                    running.wait_for("end", 1);
                }
            }
            signal(running.child(), ending);
            running.finish();
            // A namespace lives only through a process, a descriptor or a mount.
            wait_until("every process has gone", || processes(&lab) == 0);
            assert_eq!(host_state(), before);
        }
    }
}

#[test]
fn ctrl_c_writes_the_results_so_far() {
    let lab = Lab::new();
    let running = lab.start(
        "nodes: { quick: { run: 'true', complete: exit }, slow: { run: sleep 99, \
        complete: exit } }\nstop: { after: 60s }",
        &[],
    );
    running.wait_for("complete", 1);
    signal(running.child(), Signal::SIGINT);
    let run = running.finish();
    run.said.expect(130, &["interrupted", "50% (1 of 2)"]);
    assert_eq!(
        (run.figure("coverage"), run.table("nodes.csv").len(), run.table("links.csv").len()),
        (0.5, 2, 4)
    );
    assert_eq!(processes(&lab), 0);
}

#[test]
fn two_runs_at_once_do_not_touch_each_other() {
    let lab = Lab::new();
    let scenario = |delay| {
        format!(
            "nodes: {{ a: {{ link: {{ delay: {delay}ms }}, run: ping -c 10 -i 0.1 b, complete: exit }}, b: \
             {{}} }}\nstop: {{ when: complete, timeout: 20s }}"
        )
    };
    let [near, far] =
        [5, 100].map(|delay| lab.start(&scenario(delay), &[])).map(|running| running.finish().passed());
    assert!(near.round_trips("a").iter().any(|&trip| trip < 100.0));
    assert!(far.round_trips("a").iter().all(|&trip| trip >= 200.0));
    assert_eq!([near.figure("traffic.packets"), far.figure("traffic.packets")], [20.0; 2]);
}

#[test]
fn a_node_cannot_reach_the_hosts_network() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();
    let run = Lab::new().pass(&format!("
nodes:
  curious:
    complete: exit
    run: |
      ! iperf3 -c 127.0.0.1 -p {port} 2>/dev/null && ! ip link add v type veth 2>/dev/null && ip -4 -br address | cut -d' ' -f1 && ip route show default
stop: {{ when: complete, timeout: 20s }}"));
    assert!(listener.accept().is_err());
    // The only way out of the node leads into the emulated network.
    let log = run.log("curious");
    let lines: Vec<_> = log.lines().map(|line| line.split(['@', ' ']).next().unwrap()).collect();
    assert_eq!(lines, ["lo", "eth0", "default"]);
}

#[test]
fn results_are_never_written_over() {
    let lab = Lab::new();
    lab.write("tiny.yaml", "nodes: { a: {} }\nstop: { after: 1ms }");
    lab.testbed(&["up", "tiny.yaml", "--out", "out"]).expect(0, &[]);
    let first = fs::read(lab.path("out/summary.json")).unwrap();
    lab.testbed(&["up", "tiny.yaml", "--out", "out"]).expect(2, &["never written over"]);
    assert_eq!(fs::read(lab.path("out/summary.json")).unwrap(), first);
    for _ in 0..2 {
        lab.testbed(&["up", "tiny.yaml"]).expect(0, &["results/tiny-"]);
    }
    assert_eq!(lab.path("results").read_dir().unwrap().count(), 2);
}

fn up_with_open_files(nodes: u32, files: u32) -> Said {
    let lab = Lab::new().without_root();
    lab.write("big.yaml", format!("nodes: {{ a: {{ count: {nodes} }} }}\nstop: {{ after: 1ms }}"));
    let mut limited = std::process::Command::new("prlimit");
    limited.arg(format!("--nofile={files}")).arg(lab.command(&[]).get_program());
    limited.args(["up", "big.yaml"]).current_dir(lab.path(""));
    if is_root() {
        std::os::unix::process::CommandExt::uid(&mut limited, NOBODY);
    }
    limited.output().unwrap().into()
}

#[test]
fn a_run_past_the_hosts_limits_is_refused_with_the_number() {
    up_with_open_files(500, 200).expect(3, &["500 nodes need 628 open files", "ulimit -Hn"]);
}

#[test]
fn one_open_file_a_node_is_enough_to_the_end() {
    up_with_open_files(150, 278).expect(0, &["150 nodes"]);
}
