use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use testbed_emulator::{NodeId, Routes, Time};
use testbed_model::plan::Plan;
use testbed_model::plan::address::{address_of, private_address_of};
use testbed_model::scenario::{Overrides, Scenario};

use super::CoreConfig;
use super::forwarder::Forwarder;
use crate::packet::tests::{aggregate, datagram};
use crate::packet::{Frame, IP, Ip, Side, finish_checksum};

fn forwarder(scenario: &str) -> Forwarder {
    let plan = Plan::new(Scenario::from_text("test", scenario, &Overrides::default()).unwrap()).unwrap();
    let mut forwarder = Forwarder::new(&CoreConfig::of(&plan), Routes::new(&plan.graph), None);
    for node in plan.graph.nodes() {
        forwarder.emulator.set_online(node, true);
    }
    forwarder
}

/// When each frame comes out, for whom, and its bytes.
fn drain(forwarder: &mut Forwarder, until: Time) -> Vec<(Time, NodeId, Vec<u8>)> {
    let mut arrivals = Vec::new();
    while let Some(packet) = forwarder.next_arrival(until) {
        let mut frame = Vec::new();
        if forwarder.write(std::slice::from_ref(&packet), &mut frame) {
            finish_checksum(&mut frame);
            arrivals.push((packet.due, packet.to, frame));
        }
        forwarder.release(&packet);
    }
    arrivals
}

fn public(node: u32, port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(address_of(NodeId(node)), port)
}

fn private(node: u32, port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(private_address_of(NodeId(node)), port)
}

#[test]
fn an_aggregate_fares_exactly_as_its_segments_would() {
    let scenario = "nodes:
  a: { link: { rate: 10gbit, delay: 1ms, jitter: 5us, loss: 2%, duplicate: 1% } }
  b: { link: { rate: 2gbit, queue: 40kB, corrupt: 1%, reorder: 1% } }";
    let [whole, apart] = [true, false].map(|is_whole| {
        let mut forwarder = forwarder(scenario);
        let mut arrivals = Vec::new();
        for round in 0..50_u32 {
            let at = Time::ZERO + Duration::from_micros(200) * round;
            let bytes = aggregate([public(0, 1), public(1, 2)], &vec![round as u8; 60_000], 1448);
            let frame = Frame::new(&bytes).unwrap();
            let count = frame.segments().len();
            for first in (0..count).step_by(if is_whole { count } else { 1 }) {
                let mut piece = Vec::new();
                frame.write(first..if is_whole { count } else { first + 1 }, 64, &mut piece);
                forwarder.accept(at, NodeId(0), &piece);
            }
            arrivals.extend(drain(&mut forwarder, at));
        }
        arrivals.extend(drain(&mut forwarder, Time::MAX));
        (arrivals, forwarder.statistics.traffic, forwarder.statistics.report().drops)
    });
    assert!(whole == apart);
    assert!(whole.2["loss"] > 10 && whole.2["queue"] > 10 && whole.0.len() > 1000, "{:?}", whole.2);
}

/// Nodes 0 and 1 are public, and the rest are the group behind `nat`.
struct Home {
    forwarder: Forwarder,
    now: Time,
}

impl Home {
    fn new(nat: &str) -> Self {
        Self {
            forwarder: forwarder(&format!(
                "nodes: {{ open: {{ count: 2 }}, home: {{ count: 2, nat: {nat} }} }}"
            )),
            now: Time::ZERO,
        }
    }

    /// Who gets a datagram, and the source and destination that it then has.
    fn send(
        &mut self,
        node: u32,
        from: SocketAddrV4,
        to: SocketAddrV4,
    ) -> Option<(u32, SocketAddrV4, SocketAddrV4)> {
        self.forwarder.accept(self.now, NodeId(node), &datagram(from, to, b"hello"));
        let (_, receiver, frame) = drain(&mut self.forwarder, self.now).pop()?;
        let ip = Ip::new(&frame[IP..]).unwrap();
        let end = |side| {
            SocketAddrV4::new(
                ip.address(side).to_string().parse::<Ipv4Addr>().unwrap(),
                ip.port(side).unwrap(),
            )
        };
        Some((receiver.0, end(Side::Source), end(Side::Destination)))
    }
}

#[test]
fn each_kind_maps_and_filters_as_rfc_4787_says() {
    // Whether one mapping serves all peers; and whether the peer, its other port, and a stranger get in.
    for (kind, expected) in [
        ("full-cone", [true, true, true, true]),
        ("restricted", [true, true, true, false]),
        ("port-restricted", [true, true, false, false]),
        ("symmetric", [false, true, false, false]),
        ("firewall", [true, true, false, false]),
    ] {
        let mut home = Home::new(kind);
        let inner = if kind == "firewall" { public(2, 5000) } else { private(2, 5000) };
        assert_eq!(home.send(0, public(0, 7), public(2, 5000)), None, "{kind}");
        let (_, outer, _) = home.send(2, inner, public(0, 7)).unwrap();
        assert_eq!(outer.ip(), public(2, 0).ip());
        let [peer, other_port, stranger] = [(0, 7), (0, 8), (1, 7)].map(|(node, port)| {
            home.send(node, public(node, port), outer) == Some((2, public(node, port), inner))
        });
        let is_reused = home.send(2, inner, public(1, 9)).unwrap().1 == outer;
        assert_eq!([is_reused, peer, other_port, stranger], expected, "{kind}");
    }
}

#[test]
fn only_packets_that_go_out_keep_a_mapping_alive() {
    let mut home = Home::new("{ type: full-cone, timeout: 10s }");
    let (_, outer, _) = home.send(2, private(2, 5000), public(0, 7)).unwrap();
    for (seconds, refreshes, gets_in) in [(9, true, true), (18, false, true), (20, false, false)] {
        home.now = Time::ZERO + Duration::from_secs(seconds);
        assert_eq!(home.send(0, public(0, 7), outer).is_some(), gets_in, "at {seconds} s");
        if refreshes {
            assert_eq!(home.send(2, private(2, 5000), public(0, 7)).unwrap().1, outer);
        }
    }
    assert_ne!(home.send(2, private(2, 5000), public(0, 7)).unwrap().1, outer);
}

#[test]
fn a_shared_nat_has_one_address_a_private_network_forwards_and_a_hairpin() {
    for has_hairpin in [true, false] {
        let mut home = Home::new(&format!(
            "{{ type: symmetric, shared: true, hairpin: {has_hairpin}, forward: {{ 8080: 80 }} }}"
        ));
        let (_, outer, _) = home.send(3, private(3, 5000), public(0, 7)).unwrap();
        assert_eq!(outer.ip(), public(2, 0).ip());
        assert_eq!(home.send(0, public(0, 7), outer), Some((3, public(0, 7), private(3, 5000))));
        assert_eq!(home.send(1, public(1, 7), public(2, 8081)), Some((3, public(1, 7), private(3, 80))));
        assert_eq!(home.send(3, private(3, 80), public(1, 7)).unwrap().1, public(2, 8081));
        assert_eq!(home.send(2, private(2, 1), private(3, 2)), Some((3, private(2, 1), private(3, 2))));
        assert_eq!(home.send(0, public(0, 1), private(3, 2)), None);
        let turned = home.send(2, private(2, 1), public(2, 8081)).map(|(node, from, _)| (node, *from.ip()));
        assert_eq!(turned, has_hairpin.then_some((3, *outer.ip())));
    }
}

#[test]
fn a_tcp_mapping_outlasts_its_connection_by_minutes_and_not_hours() {
    let (syn, ack, fin) = (0x02, 0x10, 0x11);
    for (flags, lasts) in [(&[syn, ack][..], true), (&[syn, fin, ack], false)] {
        let mut home = Home::new("port-restricted");
        let segment = |ends, flags| {
            let mut frame = aggregate(ends, b"", 0);
            (frame[1], frame[IP + 33]) = (0, flags);
            frame
        };
        for &flags in flags.iter() {
            home.forwarder.accept(home.now, NodeId(2), &segment([private(2, 5000), public(0, 80)], flags));
        }
        let (_, _, sent) = drain(&mut home.forwarder, home.now).pop().unwrap();
        let outer = public(2, Ip::new(&sent[IP..]).unwrap().port(Side::Source).unwrap());
        let later = home.now + Duration::from_secs(600);
        home.forwarder.accept(later, NodeId(0), &segment([public(0, 80), outer], ack));
        assert_eq!(drain(&mut home.forwarder, later).len(), usize::from(lasts));
    }
}

#[test]
fn every_packet_is_accounted_for_at_every_moment() {
    let mut forwarder = forwarder(
        "nodes:
  a: { count: 3, lan: x, link: { rate: 1mbit, delay: 1ms, loss: 5%, duplicate: 9%, mtu: 600, capture: true } }
  b: { nat: symmetric }",
    );
    let odd = [[239, 1, 1, 1], [198, 51, 100, 1], [10, 9, 9, 9]]
        .map(|address| SocketAddrV4::new(address.into(), 2));
    let targets = [&odd[..], &[public(1, 2), public(3, 2)]].concat();
    for round in 0..700 {
        let at = Time::ZERO + Duration::from_micros(900) * round;
        let mut frame = datagram(
            public(0, 1),
            targets[round as usize % 5],
            &vec![0; [9, 1000, 1900][round as usize % 3]],
        );
        // Every other one may be cut up.
        frame[IP + 6] = round as u8 % 2 * 0x40;
        forwarder.accept(at, NodeId(0), &frame);
        assert_eq!(forwarder.unaccounted(), 0, "after sending in round {round}");
        drain(&mut forwarder, at);
        assert_eq!(forwarder.unaccounted(), 0, "after round {round}");
    }
    let drops = forwarder.statistics.report().drops;
    assert!(["loss", "too_big", "no_route", "filtered"].iter().all(|&cause| drops[cause] > 0), "{drops:?}");
    // A packet that went missing would show.
    forwarder.next_arrival(Time::MAX).unwrap();
    assert_eq!(forwarder.unaccounted(), 1);
}
