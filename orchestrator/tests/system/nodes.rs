//! What a node sees, and how the supervisor follows it.

use std::os::unix::fs::PermissionsExt;

use crate::support::{Lab, NOBODY, assert_within, is_root, skip};

#[test]
fn a_node_has_a_machine_of_its_own() {
    let lab = Lab::new();
    let scenario = r#"
seed: 7
params: { message: plain }
nodes:
  first: {}
  peer:
    count: 2
    env: { COLOUR: blue }
    complete: exit
    run: |
      echo "$(hostname) $TESTBED_NODE $TESTBED_INDEX $TESTBED_ADDR $TESTBED_SEED $COLOUR ${PWD##*/} $PPID"
      ls /sys/class/net | grep -xE 'eth0|lo|port.*' | xargs
      getent hosts first | xargs
      getent hosts example.invalid || echo unknown
      tail -n 1 "$TESTBED_PEERS"
      echo "$message"
stop: { when: complete, timeout: 20s }"#;
    let run = lab.up(scenario, &["--set", "message=$(touch x); 'a\" *"]).passed();
    let expected = "peer-2 peer-2 2 10.0.0.3 7 blue peer-2 1\neth0 lo\n10.0.0.1 \
        first\nunknown\npeer-2\t10.0.0.3\tpeer\trouter\n$(touch x); 'a\" *\n";
    assert_eq!(run.log("peer-2"), expected);

    // The scenario as resolved gives the same run from anywhere.
    let again = lab.testbed(&["up", run.folder.join("scenario.yaml").to_str().unwrap(), "--out", "again"]);
    again.expect(0, &["seed 7"]);
    assert_eq!(std::fs::read_to_string(lab.path("again/logs/peer-2.log")).unwrap(), expected);
}

#[test]
fn under_sudo_a_node_is_the_caller_unless_privileged() {
    if !is_root() {
        skip!("only root can act as sudo does");
    }
    let lab = Lab::new().through_sudo();
    let run = lab.pass(
        "
nodes:
  plain: { run: 'id -u; ping -c 1 admin >/dev/null && ! ip link set lo down 2>/dev/null', complete: exit }
  admin: { run: 'id -u; touch made; ip link set lo down', privileged: true, complete: exit }
stop: { when: complete, timeout: 20s }",
    );
    assert_eq!((run.log("plain"), run.log("admin")), (format!("{NOBODY}\n"), "0\n".to_owned()));
    assert_eq!(
        std::os::unix::fs::MetadataExt::uid(&run.folder.join("nodes/admin/made").metadata().unwrap()),
        NOBODY
    );
}

#[test]
fn each_kind_of_condition_holds_back_the_next_group() {
    let lab = Lab::new();
    lab.write(
        "udp.py",
        "import socket, time\ns = socket.socket(socket.AF_INET, \
        socket.SOCK_DGRAM)\ns.bind(('', 53))\ntime.sleep(99)",
    );
    let run = lab.pass(r#"
nodes:
  exit:  { run: sleep 0.2, ready: exit }
  log:   { after: [exit], run: 'echo no; sleep 0.2; echo up 42 >&2; sleep 99', ready: { log: 'up \d+$' } }
  file:  { after: [log], run: 'sleep 0.2; touch done', ready: { file: done } }
  tcp:   { after: [file], run: 'sleep 0.2; iperf3 -s -D', ready: { port: 5201 } }
  udp:   { after: [tcp], run: 'sleep 0.2; python3 $TESTBED_DIR/udp.py', ready: { port: 53 } }
  http:  { after: [udp], run: '(sleep 0.6; touch ok) & python3 -m http.server 80', ready: { http: 'http://http/ok' } }
  event: { after: [http], run: 'sleep 0.2; echo ''{"event":"ready"}''; sleep 99' }
  last:  { after: [event], start: 200ms, run: 'printf done', complete: { log: done } }
stop: { when: complete, timeout: 40s }"#);
    for pair in ["exit", "log", "file", "tcp", "udp", "http", "event", "last"].windows(2) {
        assert!(run.time_of("ready", pair[0]) >= run.time_of("start", pair[0]) + 0.2, "{pair:?}");
        assert!(run.time_of("start", pair[1]) >= run.time_of("ready", pair[0]), "{pair:?}");
    }
    assert!(run.time_of("start", "last") >= run.time_of("ready", "event") + 0.2);
    assert_eq!((run.figure("coverage"), run.figure("audience.nodes")), (1.0, 1.0));
}

#[test]
fn the_network_counts_the_overhead_of_a_program_in_any_language() {
    let lab = Lab::new();
    let script = lab.write(
        "peer.py",
        r#"#!/usr/bin/env python3
import json, os, socket, time
say = lambda **event: print(json.dumps(event))
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.bind(("", 9))
if os.environ["TESTBED_NODE"] == "source":
    s.sendto(bytes(1400), ("idle", 9))  # before the publication, so not counted
    time.sleep(0.3)
    say(event="publish", id=1, bytes=1000)
    for peer in ["peer-1", "peer-2"] * 3:
        s.sendto(bytes(1000), (peer, 9))
else:
    say(event="ready")
    [s.recv(2000) for _ in range(3)]
    say(event="metric", name="copies", value=3)
    say(event="deliver", id=1)
time.sleep(99)
"#,
    );
    std::fs::set_permissions(script, std::fs::Permissions::from_mode(0o755)).unwrap();
    let run = lab.pass(
        "
nodes:
  idle: {}
  peer: { count: 2, link: { delay: 50ms }, run: [./peer.py] }
  source: { after: [peer], run: ./peer.py }
stop: { when: complete, timeout: 20s }
expect: [metrics.copies.sum == 6, overhead.payload == 200%, groups.peer.completion_s.max < 10s]",
    );
    assert_eq!(run.figure("overhead.wire"), 2.084);
    assert_within("completion", run.figure("completion_s.p50"), 0.03, 10.0);
}

#[test]
fn a_node_that_dies_unasked_is_named_with_the_end_of_its_log() {
    let lab = Lab::new();
    let scenario = "nodes: { fine: { run: sleep 99 }, frail: { run: 'seq 100; echo out of cheese >&2; kill \
        -SEGV $$' } }\nstop: { after: 60s }";
    let run = lab.up(scenario, &[]);
    run.said.expect(1, &["frail was killed by SIGSEGV", "│ 100", "│ out of cheese"]);
    assert_eq!(run.summary()["failures"][0]["node"], "frail");

    let run =
        lab.up("nodes: { frail: { run: exit 3, may_fail: true } }\nstop: { after: 500ms }", &[]).passed();
    assert_eq!(run.table("nodes.csv")[0]["exit"], "3");
}

#[test]
fn a_run_that_can_never_finish_says_so_at_once() {
    let lab = Lab::new();
    let run =
        lab.up("nodes: { a: { run: 'true' }, b: { after: [a], run: 'true' } }\nstop: { after: 60s }", &[]);
    run.said.expect(1, &["a ended without becoming ready, so b cannot start"]);
    lab.up("nodes: { a: { run: 'true' } }\nstop: { when: complete }", &[])
        .said
        .expect(1, &["every program has ended"]);
}

#[test]
fn those_who_never_finish_are_counted_and_shown() {
    let run = Lab::new().up(
        "
nodes:
  quick: { count: 3, run: 'true', complete: exit }
  stuck: { run: sleep 99, complete: exit }
stop: { when: complete, timeout: 2s }
expect: [coverage >= 75%, completion_s.max < 1h]",
        &[],
    );
    run.said.expect(
        1,
        &["timed out", "75% (3 of 4) · unfinished: stuck", "max never", "✓ coverage", "✗ completion_s.max"],
    );
}

#[test]
fn a_failed_expectation_fails_a_run_that_went_well() {
    let run = Lab::new().up("nodes: { a: {} }\nstop: { after: 10ms }\nexpect: [nodes == 2]", &[]);
    run.said.expect(1, &["✗ nodes == 2 (it is 1)"]);
}

#[test]
fn a_chatty_node_fills_its_log_only_to_the_limit() {
    let lab = Lab::new();
    let run = lab.pass(
        "nodes: { a: { run: 'seq 300000; echo end', log_limit: 10kB, complete: { log: end } } \
        }\nstop: { when: complete, timeout: 30s }",
    );
    run.said.expect(0, &["a: its log reached 10 kB"]);
    assert_within("the log's size", run.log("a").len() as f64, 10_000.0, 10_200.0);
}

#[test]
fn congestion_control_is_pinned() {
    let lab = Lab::new();
    let scenario = |tcp| {
        format!(
            "network: {{ congestion_control: {tcp} }}
nodes:
  server: {{ run: iperf3 -s, ready: {{ port: 5201 }} }}
  client: {{ after: [server], run: iperf3 -c server -n 1K -J, complete: exit }}
stop: {{ when: complete, timeout: 20s }}"
        )
    };
    for tcp in ["reno", "cubic"] {
        let end = &lab.pass(&scenario(tcp)).json("client")["end"];
        assert_eq!([&end["sender_tcp_congestion"], &end["receiver_tcp_congestion"]], [tcp; 2]);
    }
    let refused = lab.up(&scenario("nonesuch"), &[]);
    refused.said.expect(3, &["nonesuch", "reno"]);
    assert!(!refused.folder.exists());
}
