//! A run that strays from the model says so.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{Lab, output_of, signal, wait_until};

const PINGS: &str = "
nodes:
  a: { link: { delay: 50ms }, run: ping -i 0.01 b }
  b: {}
stop: { after: 3s }
expect: [fidelity.verdict == faithful]";

#[test]
fn a_quiet_run_is_faithful() {
    let lab = Lab::alone();
    assert!((0..3).any(|_| lab.up(PINGS, &[]).said.status == Some(0)));
}

#[test]
fn freezing_the_core_degrades_the_run() {
    let lab = Lab::new();
    let running = lab.start(PINGS, &[]);
    running.wait_for("start", 1);
    signal(running.child(), Signal::SIGSTOP);
    std::thread::sleep(Duration::from_millis(600));
    signal(running.child(), Signal::SIGCONT);
    let run = running.finish();
    run.said.expect(1, &["degraded", "the core stalled for", "of packets were late", "remedy:"]);
    assert!(run.figure("fidelity.lateness_us.max") > 400_000.0);
}

#[test]
fn packets_that_the_host_drops_are_not_taken_for_link_loss() {
    let lab = Lab::alone();
    lab.write(
        "flood.py",
        "import os, socket, time
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
while not os.path.exists('go'): time.sleep(0.01)
for _ in range(100000): s.sendto(b'x', ('10.0.0.2', 9))
open('sent', 'w')",
    );
    let running = lab.start(
        "nodes: { a: { run: python3 $TESTBED_DIR/flood.py, complete: exit }, b: {} \
        }\nstop: { when: complete, timeout: 50s }",
        &[],
    );
    running.wait_for("start", 1);
    signal(running.child(), Signal::SIGSTOP);
    std::fs::write(running.results.folder.join("nodes/a/go"), "").unwrap();
    wait_until("the flood is over", || running.results.folder.join("nodes/a/sent").exists());
    signal(running.child(), Signal::SIGCONT);
    let run = running.finish();
    run.said.expect(0, &["degraded", "the host dropped", "none dropped"]);
    assert!(run.figure("fidelity.host_drops") > 10_000.0);
}

#[test]
fn nodes_that_starve_for_cpu_degrade_the_run() {
    let busy = 3 * std::thread::available_parallelism().unwrap().get();
    let run = Lab::alone().up(
        &format!(
            "nodes: {{ busy: {{ count: {busy}, run: 'while :; do :; done' }} }}\nstop: {{ after: 1500ms }}"
        ),
        &[],
    );
    run.said.expect(0, &["degraded", "starved for CPU"]);
}

#[test]
fn a_wait_for_processors_just_when_an_item_spreads_gives_a_warning() {
    let lab = Lab::alone();
    lab.write(
        "peer.py",
        r#"import socket, time
s = socket.socket(type=socket.SOCK_DGRAM); s.bind(("", 9))
print('{"event":"ready"}', flush=True)
s.recv(1); done = time.process_time() + 0.05
while time.process_time() < done: pass
print('{"event":"deliver","id":"m"}', flush=True); time.sleep(60)"#,
    );
    lab.write(
        "source.py",
        r#"import os, socket
print('{"event":"publish","id":"m"}', flush=True)
for line in open(os.environ["TESTBED_PEERS"]): socket.socket(type=socket.SOCK_DGRAM).sendto(b"", (line.split()[1], 9))"#,
    );
    let count = 4 * std::thread::available_parallelism().unwrap().get();
    let scenario = format!(
        "nodes:
  peers: {{ count: {count}, run: python3 $TESTBED_DIR/peer.py }}
  source: {{ after: [peers], run: python3 $TESTBED_DIR/source.py }}
stop: {{ when: complete, timeout: 50s }}"
    );
    let run = lab.up(&scenario, &[]);
    run.said.expect(0, &["completion times may be too long"]);
    assert!(run.figure("fidelity.delivery_wait_ms") > 25.0);
}

#[test]
fn spinning_ends_with_the_run() {
    let lab = Lab::alone();
    let running = lab.start("nodes: { a: { run: sleep 9 } }\nstop: { after: 2s }", &["--spin"]);
    running.wait_for("start", 1);
    let children =
        output_of(std::process::Command::new("pgrep").args(["-P", &running.child().id().to_string()]));
    let is_spinner = |pid: &&str| {
        std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.ends_with(b"--keep-awake\0"))
    };
    let spinner = std::path::PathBuf::from(format!("/proc/{}", children.lines().find(is_spinner).unwrap()));
    wait_until("it spins on each processor", || spinner.join("task").read_dir().unwrap().count() > 1);
    running.finish().passed();
    assert!(!spinner.exists());
}

#[test]
fn a_flow_that_left_slow_start_counts_once_however_often_its_node_restarts() {
    let scenario = "nodes:
  server: { link: { rate: 5mbit, delay: 10ms }, run: iperf3 -s, ready: { port: 5201 } }
  client:
    after: [server]
    run: 'test -e sent || iperf3 -c server -t 1 >/dev/null; touch sent; nstat -asz TcpExtTCPHystartDelayDetect; sleep 99'
timeline:
  - { at: 0s, name: sent, wait: { node: client, log: Hystart, timeout: 30s } }
  - { at: sent, name: again, restart: client }
stop: { after: again + 1s }";
    let run = Lab::new().up(scenario, &[]).passed();
    let by_kernel: u64 = run.log("client").split_whitespace().nth(2).unwrap().parse().unwrap();
    let lives = run.events("usage").into_iter().filter(|usage| usage["node"] == "client");
    let exits: Vec<_> = lives.map(|usage| usage["slow_start_exits"].as_u64().unwrap_or(0)).collect();
    assert_eq!(exits, [by_kernel, 0]);
}
