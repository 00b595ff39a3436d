//! What any engine must do, as unmodified ping and iperf3 see it.
//! `scripts/test-engines` repeats them on each engine and clock.

use serde_json::Value;

use crate::support::{Lab, Run, assert_pace, assert_within, is_virtual, median};

/// TCP's share of a full packet, with timestamps.
const TCP_PAYLOAD: f64 = 1448.0 / 1500.0;

/// Two routers with `link` between them, and `count` iperf3 servers at the far one.
fn dumbbell(link: &str, count: u32, nodes: &str) -> String {
    format!(
        "network: {{ routers: [west, east], links: [{{ between: [west, east], {link} }}] }}
stop: {{ when: complete, timeout: 100s }}
nodes:
  server: {{ count: {count}, at: east, run: iperf3 -s -J -i 0.5, ready: {{ port: 5201 }} }}
{nodes}"
    )
}

fn client(name: &str, link: &str, command: &str) -> String {
    format!(
        "  {name}: {{ at: west, link: {{ {link} }}, after: [server], run: '{command}', complete: exit }}\n"
    )
}

/// A client sends ten megabytes to a server, which checks every byte.
/// Each argument is a line of YAML, or empty.
pub fn stream(network: &str, server: &str, client: &str) -> String {
    format!(
        r#"{network}
nodes:
  server:
    {server}
    ready: {{ port: 9000 }}
    complete: exit
    run: |
      python3 -c 'import random, socket
      got = socket.create_server(("", 9000)).accept()[0].makefile("rb").read()
      exit(got != random.Random(1).randbytes(10**7))'
  client:
    {client}
    after: [server]
    run: |
      python3 -c 'import random, socket
      socket.create_connection(("server", 9000)).sendall(random.Random(1).randbytes(10**7))'
measure: [server]
stop: {{ when: complete, timeout: 60s }}"#
    )
}

/// Bits a second at the receiver, after the first `skip` seconds and without the last, partial interval.
fn goodput(report: &Value, skip: f64) -> f64 {
    let intervals = report["intervals"].as_array().unwrap();
    let sums = intervals[..intervals.len() - 1]
        .iter()
        .map(|interval| &interval["sum"])
        .filter(|sum| sum["start"].as_f64().unwrap() >= skip - 0.1);
    let (bytes, seconds) = sums.fold((0.0, 0.0), |(bytes, seconds), sum| {
        (bytes + sum["bytes"].as_f64().unwrap(), seconds + sum["seconds"].as_f64().unwrap())
    });
    bytes * 8.0 / seconds
}

#[test]
fn round_trips_match_path() {
    let lab = Lab::new();
    let scenario = "
network: { generate: { model: inet, routers: 300 } }
nodes:
  target: { link: { delay: 1ms..9ms } }
  pinger: { count: 4, link: { up: { delay: 3ms } }, run: ping -c 15 -i 0.1 -w 25 target, complete: exit }
stop: { when: complete, timeout: 30s }";
    let run = lab.pass(scenario);
    for node in ["pinger-1", "pinger-2", "pinger-3", "pinger-4"] {
        let path = lab.testbed(&["path", run.file.to_str().unwrap(), node, "target", "--json"]).json();
        let planned = path["round_trip_ms"].as_f64().unwrap();
        let trips = run.round_trips(node);
        assert_eq!(trips.len(), 15);
        // ping prints three figures.
        assert_pace(
            "the least round trip",
            trips.into_iter().fold(f64::MAX, f64::min),
            planned * 0.995,
            planned * 1.02 + 1.5,
        );
    }
}

#[test]
fn goodput_is_what_the_rate_allows() {
    let rates = [("slow", 2e5), ("medium", 2e6), ("quick", 2e7), ("fast", 1e8)];
    // The queues are deep, so that no loss holds data back from the reader and then lets it through at once.
    let flow = |(index, (name, rate)): (usize, &(&str, f64))| {
        let command = format!(
            "iperf3 -c server-{} -t {} -R -J -i 0.5 -l {}",
            index + 1,
            if *rate < 1e7 { 6 } else { 3 },
            if *rate < 1e7 { 1448 } else { 65_536 }
        );
        let line = client(name, &format!("rate: {rate}bit, queue: 8MB"), &command);
        // The fastest has the machine to itself, which a small one needs.
        if *name == "fast" {
            line.replace("[server]", "[slow, medium, quick]")
        } else {
            line.replace("complete:", "ready: exit, complete:")
        }
    };
    let scenario = dumbbell("delay: 5ms", 4, &rates.iter().enumerate().map(flow).collect::<String>());
    let run = Lab::alone().pass(&scenario);
    for (name, rate) in rates {
        assert_pace(name, goodput(&run.json(name), 1.0) / (rate * TCP_PAYLOAD), 1.02, 0.95);
    }
}

#[test]
fn loss_matches_its_setting() {
    let run = Lab::new().pass(&dumbbell(
        "delay: 1ms, forward: { loss: 5% }",
        1,
        &client("pinger", "", "ping -q -c 4000 -i 0.002 -l 8 -W 1 server-1"),
    ));
    let log = run.log("pinger");
    let received: f64 = log.split(" received").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    // Four and a half standard deviations.
    assert_within("the loss", 1.0 - received / 4000.0, 0.0345, 0.0655);
    assert_eq!(run.pipe("west", "east", "drop_loss"), 4000.0 - received);
    assert_eq!(run.pipe("east", "west", "drop_loss"), 0.0);
}

#[test]
fn two_flows_share_a_backbone_link() {
    let flows = [1, 2]
        .map(|n| client(&format!("flow{n}"), "", &format!("iperf3 -c server-{n} -t 6 -R -J -i 0.5 -l 8K")));
    let run = Lab::new().pass(&dumbbell("rate: 10mbit, delay: 10ms, queue: 40ms", 2, &flows.concat()));
    let shares = ["flow1", "flow2"].map(|flow| goodput(&run.json(flow), 2.0) / (1e7 * TCP_PAYLOAD));
    assert_pace("both flows", shares[0] + shares[1], 1.05, 0.93);
    assert_pace("the larger share", shares[0].max(shares[1]), 0.0, 0.85);
}

#[test]
fn an_asymmetric_link_holds_each_way() {
    let link = "up: { rate: 2mbit, queue: 8MB }, down: { rate: 8mbit, queue: 8MB }";
    let uploader = client("uploader", link, "iperf3 -c server-1 -t 4 -J -l 1448 -w 32K --get-server-output");
    let downloader = client("downloader", link, "iperf3 -c server-2 -t 4 -R -J -i 0.5 -l 1448 -w 64K");
    let run = Lab::new().pass(&dumbbell("delay: 5ms", 2, &(uploader + &downloader)));
    assert_pace(
        "up",
        goodput(&run.json("uploader")["server_output_json"], 1.0) / (2e6 * TCP_PAYLOAD),
        1.02,
        0.95,
    );
    assert_pace("down", goodput(&run.json("downloader"), 1.0) / (8e6 * TCP_PAYLOAD), 1.02, 0.95);
}

fn assert_nothing_dropped(run: &Run) {
    let summary = run.summary();
    assert!(summary["drops"].as_object().unwrap().values().all(|count| count == 0), "{}", summary["drops"]);
    assert_eq!(summary["fidelity"]["host_drops"], 0);
}

#[test]
fn a_long_fat_link_loses_nothing() {
    // Over a thousand packets are on the line at once: more than its queue, or netem's default limit, holds.
    let sender = client("sender", "", "iperf3 -c server-1 -u -b 24M -l 1400 -t 2 -w 200K -J");
    let run = Lab::alone().pass(&dumbbell("rate: 1gbit, forward: { delay: 800ms }, queue: 10ms", 1, &sender));
    assert_nothing_dropped(&run);
    // 24 Mbit/s for two seconds are 4,286 datagrams, and a few segments steer them.
    assert_pace("the packets that crossed", run.pipe("east", "server-1", "packets"), 4350.0, 4270.0);
}

#[test]
fn a_full_queue_adds_no_more_than_its_length() {
    let flood = client("flood", "", "iperf3 -c server-1 -u -b 8M -l 1200 -t 3");
    let pinger = client("pinger", "", "sleep 1; ping -c 30 -i 0.05 -W 1 server-1");
    let run = Lab::new().pass(&dumbbell("rate: 4mbit, delay: 10ms, queue: 60ms", 1, &(flood + &pinger)));
    let trips = run.round_trips("pinger");
    // Beside the queue there is the packet being sent, which takes 2.5 ms.
    assert_pace(
        "the longest round trip",
        trips.iter().copied().fold(0.0, f64::max),
        if is_virtual() { 80.0 } else { 20.0 },
        20.0 + 60.0 + 2.5 + 0.5,
    );
    assert!(run.pipe("west", "east", "drop_queue") > 100.0);
}

#[test]
fn jitter_varies_the_delay_and_keeps_the_order() {
    let sender = client("sender", "", "iperf3 -c server-1 -u -b 2M -l 200 -t 2 -J --get-server-output");
    let pinger = client("pinger", "", "sleep 3; ping -c 40 -i 0.04 server-1");
    let scenario = dumbbell("delay: 20ms, forward: { jitter: 10ms }", 1, &(sender + &pinger));
    let run = Lab::new().pass(&scenario);
    let received = &run.json("sender")["server_output_json"]["end"]["streams"][0]["udp"];
    assert!(received["packets"].as_u64().unwrap() > 1000);
    assert_eq!(received["out_of_order"], 0);
    let trips = run.round_trips("pinger");
    assert_pace("the least round trip", trips.iter().copied().fold(f64::MAX, f64::min), 30.0, 37.0);
    assert!(trips.iter().any(|&trip| trip > 44.0));
    assert_pace("the median round trip", median(trips), 34.0, 46.0);
}

#[test]
fn fragments_and_segmented_datagrams_cross_as_wire_sized_packets() {
    let lab = Lab::new();
    lab.write(
        "send.py",
        "import socket
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.sendto(bytes(range(250)) * 32, ('sink', 9))
s.setsockopt(socket.SOL_UDP, 103, 1000)  # UDP_SEGMENT
s.sendto(bytes(range(250)) * 40, ('sink', 9))",
    );
    lab.write(
        "sink.py",
        "import socket
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.bind(('', 9))
assert [s.recv(65536) for _ in range(11)] == [bytes(range(250)) * n for n in [32] + [4] * 10]",
    );
    let run = lab.pass(
        "
nodes:
  sink: { run: python3 $TESTBED_DIR/sink.py, ready: { port: 9 }, complete: exit }
  sender: { link: { rate: 10mbit }, after: [sink], run: python3 $TESTBED_DIR/send.py }
  pinger: { run: ping -c 1 -s 5000 other, complete: exit }
  other: {}
stop: { when: complete, timeout: 30s }",
    );
    assert_eq!(run.pipe("sender", "router", "packets"), 6.0 + 10.0);
    assert_eq!(run.pipe("sender", "router", "bytes"), (8008.0 + 6.0 * 20.0) + 10.0 * 1028.0);
    assert_eq!(run.pipe("pinger", "router", "packets"), 4.0);
    assert_nothing_dropped(&run);
}

/// Nothing spaces these packets out, so they travel as aggregates with holes in them.
#[test]
fn a_fast_stream_arrives_whole_through_loss() {
    let run = Lab::alone().pass(&stream("", "", "link: { delay: 1ms, loss: 0.1% }"));
    // What the model lost is sent again, and little else.
    assert_within("the bytes sent", run.figure("traffic.payload_bytes"), 1e7, 1.1e7);
    assert!(run.pipe("client", "router", "packets") >= 1e7 / 1448.0);
}
