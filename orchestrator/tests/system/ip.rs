//! IPv6, time to live, MTUs and captures, as the usual tools see them.

use std::collections::HashMap;
use std::process::Command;

use crate::support::{Lab, assert_within, output_of};

/// Three routers in a row, with a narrow link before the last. There are two servers, since iperf3
/// resets a client that comes just as the one before it leaves.
fn row(ip: &str, run: &str) -> String {
    format!(
        "network:
  ip: {ip}
  routers: [west, middle, east]
  links:
    - {{ between: [west, middle], delay: 5ms }}
    - {{ between: [middle, east], delay: 10ms, mtu: 1300, capture: true }}
nodes:
  server: {{ at: east, run: iperf3 -s, ready: {{ port: 5201 }} }}
  second: {{ at: east, run: iperf3 -s, ready: {{ port: 5201 }} }}
  client: {{ at: west, capture: true, after: [server, second], run: '{run}', complete: exit }}
stop: {{ when: complete, timeout: 60s }}"
    )
}

#[test]
fn traceroute_and_tracepath_show_the_planned_path_and_mtu_in_both_versions() {
    let lab = Lab::new().without_root();
    for (ip, flag) in [("v4", "-4"), ("v6", "-6"), ("dual", "-6"), ("dual", "-4")] {
        let run = lab.pass(&row(
            ip,
            &format!(
                "traceroute {flag} -q1 -N1 server && ping {flag} -c3 -i0.1 server && tracepath {flag} server"
            ),
        ));
        let log = run.log("client");
        let hops: Vec<_> =
            log.lines().skip(1).take(4).filter_map(|line| line.split_whitespace().nth(1)).collect();
        assert_eq!(hops, ["west.router", "middle.router", "east.router", "server"], "{log}");
        assert!(log.contains("ttl=61") && log.contains("Resume: pmtu 1300 hops 4 back 4"), "{log}");
        assert_eq!(log.contains("fd00::a00:1"), flag == "-6", "{log}");
        assert_eq!(run.round_trips("client").iter().filter(|&&trip| trip >= 30.0).count(), 3, "{log}");
        assert_eq!(run.pipe("middle", "east", "drop_too_big"), 1.0);
        assert!(run.figure("drops.expired") >= 6.0);
    }
}

#[test]
fn tcp_finds_the_mtu_and_tshark_counts_what_links_csv_does() {
    let lab = Lab::new();
    // The ping may be fragmented, and must be.
    let run = lab.pass(&row(
        "dual",
        "ping -4 -c1 -M dont -s 1400 server && iperf3 -4 -c server -n 2M && iperf3 -6 -c second -n 1M",
    ));
    assert!(run.pipe("middle", "east", "drop_too_big") >= 2.0);
    let mut tshark = Command::new("tshark");
    tshark.arg("-nr").arg(run.folder.join("capture.pcapng")).args([
        "-o",
        "tcp.check_checksum:TRUE",
        "-o",
        "ip.check_checksum:TRUE",
    ]);
    tshark.args(["-T", "fields", "-E", "occurrence=f"]);
    tshark.args(
        [
            "frame.interface_name",
            "frame.len",
            "ip.checksum.status",
            "icmp.checksum.status",
            "icmpv6.checksum.status",
            "tcp.checksum.status",
        ]
        .iter()
        .flat_map(|field| ["-e", field]),
    );
    let (listing, mut sizes) = (output_of(&mut tshark), HashMap::<_, Vec<f64>>::new());
    for fields in listing.lines().map(|line| line.split('\t').collect::<Vec<_>>()) {
        // An ICMP error quotes only the start of a segment, whose checksum then cannot be right.
        let transport = fields[3..].iter().find(|status| !status.is_empty());
        assert!(fields[2] != "0" && transport != Some(&"0"), "a bad checksum: {fields:?}");
        sizes.entry(fields[0].split_once('>').unwrap()).or_default().push(fields[1].parse().unwrap());
    }
    assert_eq!(sizes.len(), 4);
    for (&(from, to), sizes) in &sizes {
        assert_eq!(
            (sizes.len() as f64, sizes.iter().sum()),
            (run.pipe(from, to, "packets"), run.pipe(from, to, "bytes"))
        );
    }
    assert_eq!(sizes[&("middle", "east")].iter().copied().reduce(f64::max), Some(1300.0));
}

#[test]
fn a_capture_stops_at_its_limit_and_says_so() {
    let run = Lab::new().pass(
        "network: { capture_limit: 20kB }
nodes: { a: { capture: true, run: ping -f -c 100 -s 1000 b, complete: exit }, b: {} }
stop: { when: complete, timeout: 30s }",
    );
    run.said.expect(0, &["the capture reached 20 kB and lacks 182 packets"]);
    assert_within("its size", run.folder.join("capture.pcapng").metadata().unwrap().len() as f64, 15e3, 20e3);
}

#[test]
fn a_path_may_have_more_routers_than_the_default_time_to_live() {
    let routers: Vec<_> = (0..80).map(|number| format!("r{number}")).collect();
    let links: Vec<_> =
        routers.windows(2).map(|pair| format!("{{ between: [{}] }}", pair.join(", "))).collect();
    Lab::new().pass(&format!(
        "network: {{ routers: [{}], links: [{}] }}
nodes: {{ a: {{ at: r0, run: ping -c1 b, complete: exit }}, b: {{ at: r79 }} }}
stop: {{ when: complete, timeout: 30s }}",
        routers.join(", "),
        links.join(", ")
    ));
}

#[test]
fn the_reference_protocols_run_on_ipv6_alone() {
    let run = Lab::new().pass(
        "network: { ip: v6 }
nodes:
  peers: { count: 5, run: testbed-node gossip }
  source: { after: [peers], run: testbed-node gossip --publish 50KiB --targets ring }
stop: { when: complete, timeout: 30s }",
    );
    assert!(run.figure("overhead.payload") >= 0.0);
}

#[test]
fn engines_that_lack_a_feature_refuse_it_by_name() {
    let lab = Lab::new();
    lab.write("some.tar", "");
    for (top, group, name, engines) in [
        ("network: { ip: dual }", "", "IPv6", &["netem", "sim"][..]),
        ("", "nat: symmetric", "`nat`", &["netem", "sim"]),
        ("", "capture: true", "`capture`", &["netem", "sim"]),
        ("", "link: { mtu: 1400 }", "`mtu`", &["netem", "sim"]),
        ("", "addresses: 2", "`addresses`", &["netem", "sim"]),
        ("", "image: some.tar", "`image`", &["sim"]),
        ("", "files: [some.tar]", "`files`", &["sim"]),
        ("", "limits: { cpu: 1 }", "`limits`", &["sim"]),
    ] {
        for engine in engines {
            let run = lab.up(
                &format!("{top}\nnodes: {{ a: {{ {group} }} }}\nstop: {{ after: 1s }}"),
                &["--engine", engine],
            );
            run.said.expect(2, &[&format!("the {engine} engine does not have {name}"), "--engine core"]);
        }
    }
}
