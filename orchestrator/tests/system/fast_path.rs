//! Aggregates and batches change what a run costs, and nothing that it measures.

use crate::conformance::stream;
use crate::support::{Lab, Run, assert_within};

/// The sender's own link is unlimited, so it hands over aggregates, which the next link must take apart.
fn send_through_bottleneck(lab: &Lab) -> Run {
    let network = "network:
  routers: [west, east]
  links: [{ between: [west, east], rate: 50mbit, delay: 2ms, queue: 8MB, forward: { loss: 0.2% } }]";
    lab.pass(&stream(network, "at: east", "at: west"))
}

fn assert_agree(one: &Run, other: &Run) {
    // The seed decides which of a pipe's packets are lost, so as many packets lose as many.
    for (column, most) in [("packets", 70.0), ("bytes", 100_000.0), ("drop_loss", 2.0), ("drop_queue", 0.0)] {
        assert_within(
            column,
            one.pipe("west", "east", column) - other.pipe("west", "east", column),
            -most,
            most,
        );
    }
    for run in [one, other] {
        assert!(run.pipe("west", "east", "drop_loss") > 5.0 && run.figure("fidelity.host_drops") == 0.0);
        assert!(run.figure("completion_s.max") > 8e7 / 5e7);
    }
}

#[test]
fn results_agree_with_aggregates_on_and_off() {
    let on = send_through_bottleneck(&Lab::new());
    assert_agree(&on, &send_through_bottleneck(&Lab::new().with_env("TESTBED_NO_AGGREGATES", "1")));
}

/// The sink reads nothing until a flood has overfilled its socket, so it also shows how much room each took.
#[test]
fn a_flood_of_datagrams_arrives_the_same_in_trains_and_one_by_one() {
    let floods = r#"
nodes:
  sink:
    ready: { port: 9 }
    complete: exit
    run: |
      python3 -c 'import socket
      bell, full = socket.socket(type=socket.SOCK_DGRAM), socket.socket(type=socket.SOCK_DGRAM)
      full.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 100000)
      full.bind(("", 10)); full.setblocking(False); bell.bind(("", 9))
      for size in 64, 1400:
        (_, source), held = bell.recvfrom(1), 0
        try:
          while True:
            assert full.recv(2000) == held.to_bytes(size, "big")
            held += 1
        except BlockingIOError: print(held)
        bell.sendto(b"", source)
      print(open("/sys/class/net/eth0/statistics/rx_packets").read())'
  source:
    link: { delay: 5ms }
    after: [sink]
    run: |
      python3 -c 'import socket
      s, sink = socket.socket(type=socket.SOCK_DGRAM), socket.gethostbyname("sink")
      for size in 64, 1400:
        s.setsockopt(socket.SOL_UDP, 103, size)  # UDP_SEGMENT
        for n in range(0, 400, 20): s.sendto(b"".join(k.to_bytes(size, "big") for k in range(n, n + 20)), (sink, 10))
        s.sendto(b"", (sink, 9)); s.recv(1)'
measure: [sink]
stop: { when: complete, timeout: 60s }"#;
    let flood = |lab: Lab, clock| {
        let run = lab.up(floods, &["--clock", clock]).passed();
        assert_eq!((run.pipe("router", "sink", "packets"), run.figure("fidelity.host_drops")), (802.0, 0.0));
        run.log("sink").split_whitespace().map(|number| number.parse().unwrap()).collect::<Vec<u32>>()
    };
    for clock in ["real", "virtual"] {
        let lab = || Lab::new().with_kernel();
        let on = flood(lab(), clock);
        let off = flood(lab().with_env("TESTBED_NO_AGGREGATES", "1"), clock);
        assert!(on[..2] == off[..2] && (1..400).contains(&on[0]), "{on:?} {off:?}");
        // The host's kernel may be too old to take trains, but the guest's is not.
        assert!(clock == "real" || on[2] < off[2] / 4, "no trains were sent: {on:?} {off:?}");
    }
}

#[test]
fn batches_lose_nothing_and_keep_the_order() {
    let bursts = r#"
nodes:
  sink:
    count: 4
    ready: { port: 9 }
    complete: exit
    run: |
      python3 -c 'import socket
      s = socket.socket(type=socket.SOCK_DGRAM); s.bind(("", 9))
      for n in range(2000):
        data, source = s.recvfrom(9)
        assert int(data) == n
        if n % 100 == 99: s.sendto(b"", source)'
  source:
    link: { delay: 5ms }
    after: [sink]
    run: |
      python3 -c 'import socket
      s, sinks = socket.socket(type=socket.SOCK_DGRAM), [(socket.gethostbyname(f"sink-{k}"), 9) for k in "1234"]
      for n in range(2000):
        for sink in sinks: s.sendto(b"%d" % n, sink)
        if n % 100 == 99: [s.recv(1) for sink in sinks]'
measure: [sink]
tolerance: { lateness: 1s }
stop: { when: complete, timeout: 60s }"#;
    // The variable no longer has an effect, and must still be accepted.
    let lab = Lab::new().with_env("TESTBED_IO_THREADS", "3");
    assert_eq!(lab.pass(bursts).pipe("router", "sink-3", "packets"), 2000.0);
}
