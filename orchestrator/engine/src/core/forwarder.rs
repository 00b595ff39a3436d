//! The emulator with real packets in it: all that happens between one node's cable and another's.
//! It reads no clock and opens no socket.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use testbed_emulator::{
    DropCause, Ecn, Emulator, Event, Fate, NodeId, Packet, PipeId, RouterId, Routes, Time,
};
use testbed_model::plan::address::{Mac, node_at_private, router_address};

use super::CoreConfig;
use super::audit::Statistics;
use super::capture::Capture;
use super::directory::{Destination, Directory};
use super::nat::Nat;
use super::pool::{Pool, Slot};
use crate::packet::router::{IcmpKind, fragments, icmp_error};
use crate::packet::{
    Frame, IP, Ip, OWN_TTL, Side, address_to, corrupt, finish_checksum, mark_congestion, sender_of,
};

/// Linux's default. A packet that starts with as much never expires, so that a path may be of any length.
const AMPLE_TTL: u8 = 64;

/// How long it takes to hear that an address is outside. An answer that came before `connect` is listening
/// for one would be ignored until TCP tries again.
const REFUSAL: Duration = Duration::from_millis(1);

/// An IP header alone.
const SMALLEST_PACKET: u16 = 20;

/// With the traffic and the drops, these account for every packet.
#[derive(Default)]
struct PacketCounts {
    /// Copies, fragments, errors, and packets from other machines.
    made: u64,
    /// Packets that were given to a node or another machine, or that were replaced by other packets.
    passed_on: u64,
    /// Packets that were lost for want of room. They count among the host's drops.
    lost: u64,
}

pub(super) struct Forwarder {
    pub emulator: Emulator<Slot>,
    pub statistics: Statistics,
    pub capture: Option<Capture>,
    pool: Pool,
    directory: Directory,
    /// By node.
    nats: Vec<Option<Box<Nat>>>,
    /// By node, as last heard.
    macs: Vec<Mac>,
    /// Errors about packets for outside. They cross no link.
    refusals: VecDeque<Packet<Slot>>,
    /// By node.
    routers: Vec<RouterId>,
    counts: PacketCounts,
}

impl Forwarder {
    /// Every node starts offline.
    pub fn new(config: &CoreConfig, routes: Routes, capture: Option<Capture>) -> Self {
        let mut emulator = Emulator::new(&config.graph, routes, config.seed);
        for node in config.graph.nodes() {
            emulator.set_online(node, false);
        }
        let hosts = &config.directory.hosts;
        let nats = config.graph.nodes().zip(hosts).map(|(node, host)| {
            host.gateway.clone().map(|gateway| Box::new(Nat::new(gateway, node, config.seed)))
        });
        Self {
            emulator,
            statistics: Statistics::new(config.tolerance),
            capture,
            pool: Pool::default(),
            directory: config.directory.clone(),
            nats: nats.collect(),
            macs: hosts.iter().map(|host| host.mac).collect(),
            refusals: VecDeque::new(),
            routers: config.graph.nodes().map(|node| config.graph.router_of(node)).collect(),
            counts: PacketCounts::default(),
        }
    }

    /// The node has a new machine.
    pub fn renew(&mut self, node: NodeId) {
        self.macs[node.index()] = self.directory.hosts[node.index()].mac;
    }

    pub fn readdress(&mut self, node: NodeId, address: Ipv4Addr) {
        self.directory.addresses.set(node, address);
        if let Some(nat) = self.nats[node.index()].as_mut() {
            nat.readdress(address);
        }
    }

    /// How many packets were sent or made, and are neither delivered, dropped for a cause, nor on their way.
    pub fn unaccounted(&self) -> u64 {
        let Self { statistics, counts, .. } = self;
        let dropped = statistics.drops.0.iter().sum::<u64>() + statistics.filtered + counts.lost;
        let in_flight = (self.emulator.owed() + self.refusals.len()) as u64;
        (statistics.traffic.packets + counts.made).abs_diff(counts.passed_on + dropped + in_flight)
    }

    /// Takes a frame that a node sent at `at`. An aggregate's segments each cross the model on their own.
    #[inline]
    pub fn accept(&mut self, at: Time, from: NodeId, bytes: &[u8]) {
        if self.directory.hosts[from.index()].is_privileged
            && let Some(mac) = sender_of(bytes)
        {
            self.macs[from.index()] = mac;
        }
        let Some(frame) = Frame::new(bytes) else { return self.reject(bytes) };
        let destination = self.directory.resolve(from, frame.ip());
        if !matches!(destination, Destination::Cable) {
            for (size, payload) in frame.segments() {
                self.statistics.traffic.count(size, payload);
            }
        }
        let packet = |to| {
            let ip = frame.ip();
            let mut packet = Packet::new(at, from, to, 0, ());
            packet.ttl = ip.ttl();
            packet.may_expire = ip.ttl() < AMPLE_TTL;
            packet.may_fragment = ip.may_fragment();
            packet.ecn = if ip.is_ecn_capable() { Ecn::Capable } else { Ecn::Incapable };
            packet
        };
        let on_lan = |to| {
            let mut packet = packet(to);
            packet.ttl = OWN_TTL;
            packet.may_expire = false;
            packet.fans_out = to == from;
            packet
        };
        match destination {
            Destination::Node(to) if self.nats[from.index()].is_some() => self.translate(&packet(to), frame),
            Destination::Node(to) | Destination::Housemate(to) => self.launch(&packet(to), frame),
            Destination::Neighbour(to) => self.launch(&on_lan(to), frame),
            Destination::Lan => self.launch(&on_lan(from), frame),
            Destination::Vacant => self.drop_all(frame, DropCause::NoRoute),
            Destination::Abandoned => self.drop_all(frame, DropCause::Offline),
            Destination::Outside => {
                self.drop_all(frame, DropCause::NoRoute);
                let error = self.error(
                    self.routers[from.index()],
                    at + REFUSAL,
                    from,
                    IcmpKind::Unreachable,
                    frame.ip(),
                );
                self.refusals.extend(error);
            }
            Destination::Cable => {}
        }
    }

    /// Counts a packet that is longer than any wire. What is not IP, like ARP, ends with the cable.
    #[cold]
    fn reject(&mut self, bytes: &[u8]) {
        if let Some(ip) = bytes.get(IP..).and_then(Ip::new) {
            self.statistics
                .traffic
                .count(ip.size(), usize::from(ip.size()).saturating_sub(ip.bytes().len() - ip.payload()));
            self.statistics.drops.count(DropCause::TooBig);
        }
    }

    fn drop_all(&mut self, frame: Frame<'_>, cause: DropCause) {
        for _ in frame.segments() {
            self.statistics.drops.count(cause);
        }
    }

    /// Launches a frame through its sender's NAT.
    fn translate(&mut self, like: &Packet<()>, frame: Frame<'_>) {
        let is_hairpin = !frame.ip().is_v6() && self.directory.share_a_nat(like.from, like.to);
        for segment in 0..frame.segments().len() {
            let mut copy = finished(frame, segment..segment + 1, like.ttl);
            let nat = self.nats[like.from.index()]
                .as_mut()
                .filter(|nat| !is_hairpin || nat.gateway.nat.has_hairpin);
            match nat.and_then(|nat| nat.send(like.sent, &mut copy[IP..])).and(Frame::new(&copy)) {
                Some(frame) => self.launch(like, frame),
                None => self.statistics.filtered += 1,
            }
        }
    }

    #[inline]
    fn store(&mut self, frame: Frame<'_>) -> Option<Slot> {
        let slot = self.pool.store(frame);
        if slot.is_none() {
            self.statistics.host_drops += frame.segments().len() as u64;
            self.counts.lost += frame.segments().len() as u64;
        }
        slot
    }

    #[inline]
    fn launch(&mut self, like: &Packet<()>, frame: Frame<'_>) {
        let Some(slot) = self.store(frame) else { return };
        for (segment, (size, _)) in frame.segments().enumerate() {
            let mut packet = like.carrying(slot.with_segment(segment));
            packet.size = size;
            self.emulator.send_packet(packet);
        }
    }

    /// `like`, with these bytes of one packet in place of its own.
    fn repack<P>(&mut self, like: &Packet<P>, bytes: &[u8]) -> Option<Packet<Slot>> {
        self.counts.made += 1;
        let mut packet = like.carrying(self.store(Frame::new(bytes)?)?);
        packet.size = (bytes.len() - IP) as u16;
        Some(packet)
    }

    /// A packet as it would now be on a real wire.
    fn on_the_wire(&self, packet: &Packet<Slot>) -> Vec<u8> {
        let segment = usize::from(packet.payload.segment);
        let mut frame = finished(self.pool.get(packet.payload), segment..segment + 1, packet.ttl);
        if packet.ecn == Ecn::Marked {
            mark_congestion(&mut frame[IP..]);
        }
        frame
    }

    /// When to move packets along next. If `is_lazy`, hops are left until some packet may have arrived.
    pub fn next_event(&mut self, is_lazy: bool) -> Option<Time> {
        let event = if is_lazy { self.emulator.next_deadline() } else { self.emulator.next_event() };
        self.refusals.front().map(|refusal| refusal.due).into_iter().chain(event).min()
    }

    /// For so long after a node has sent a frame, nothing is due because of it.
    pub fn least_reaction(&self) -> Duration {
        self.emulator.least_transit(SMALLEST_PACKET).min(REFUSAL)
    }

    /// Moves packets along, no further than `horizon`, until one reaches its node's door.
    #[inline]
    pub fn next_arrival(&mut self, horizon: Time) -> Option<Packet<Slot>> {
        if self.refusals.front().is_some_and(|refusal| refusal.due <= horizon) {
            return self.refusals.pop_front();
        }
        loop {
            match self.emulator.step(horizon)? {
                (packet, Event::Met(Fate::Delivered)) => return Some(packet),
                (packet, event) => self.handle(&packet, event),
            }
        }
    }

    fn handle(&mut self, packet: &Packet<Slot>, event: Event) {
        match event {
            Event::Met(Fate::Duplicated) => {
                self.counts.made += 1;
                return self.pool.share(packet.payload);
            }
            Event::Reached(router) => {
                self.counts.passed_on += 1;
                for to in self.directory.neighbours(packet.from) {
                    let mut copy = packet.clone();
                    (copy.to, copy.fans_out) = (to, false);
                    self.counts.made += 1;
                    self.pool.share(copy.payload);
                    self.emulator.send_from(router, copy);
                }
            }
            Event::Crossed(pipe) => {
                let frame = self.on_the_wire(packet);
                if let Some(capture) = &mut self.capture {
                    capture.record(pipe, packet.due, &frame[IP..]);
                }
                return;
            }
            Event::Met(Fate::Dropped(cause)) => self.statistics.drops.count(cause),
            Event::Expired(router) => {
                self.send_icmp_error(router, packet, IcmpKind::Expired, DropCause::Expired)
            }
            Event::TooBig { pipe, mtu, .. } if packet.may_fragment => {
                self.counts.passed_on += 1;
                for fragment in fragments(&self.on_the_wire(packet)[IP..], mtu) {
                    if let Some(fragment) = self.repack(packet, &fragment) {
                        self.emulator.enter(pipe, fragment);
                    }
                }
            }
            Event::TooBig { mtu, router, .. } => {
                self.send_icmp_error(router, packet, IcmpKind::TooBig { mtu }, DropCause::TooBig)
            }
            _ => {}
        }
        self.pool.release(packet.payload);
    }

    fn send_icmp_error(&mut self, router: RouterId, about: &Packet<Slot>, kind: IcmpKind, cause: DropCause) {
        self.statistics.drops.count(cause);
        let frame = self.on_the_wire(about);
        let error = Ip::new(&frame[IP..]).and_then(|ip| self.error(router, about.due, about.from, kind, ip));
        if let Some(error) = error {
            self.emulator.send_from(router, error);
        }
    }

    fn error(
        &mut self,
        router: RouterId,
        at: Time,
        to: NodeId,
        kind: IcmpKind,
        about: Ip<'_>,
    ) -> Option<Packet<Slot>> {
        // The packet counts as sent by its own receiver, so that no partition of nodes stands in its way.
        let mut like = Packet::new(at, to, to, 0, ());
        like.may_fragment = !about.is_v6();
        // One about a packet that never met the node's NAT is not for that to judge.
        like.ttl = if matches!(kind, IcmpKind::Unreachable) { OWN_TTL } else { like.ttl };
        self.repack(&like, &icmp_error(kind, router_address(router), about)?)
    }

    /// Whether a packet's bytes reach its node as they were sent.
    #[inline]
    pub fn is_untouched(&self, packet: &Packet<Slot>) -> bool {
        !packet.is_corrupted && packet.ecn != Ecn::Marked && self.nats[packet.to.index()].is_none()
    }

    pub fn takes_udp_gso(&self, node: NodeId) -> bool {
        self.directory.hosts[node.index()].takes_udp_gso
    }

    /// Appends to `out` what a node gets of a run of segments, and says whether it gets anything.
    /// Only untouched packets may come in runs of more than one.
    pub fn write(&mut self, run: &[Packet<Slot>], out: &mut Vec<u8>) -> bool {
        let (first, start) = (&run[0], out.len());
        if self.is_untouched(first) {
            let segment = usize::from(first.payload.segment);
            self.pool.get(first.payload).write(segment..segment + run.len(), first.ttl, out);
        } else if let Some(frame) = self.touch(first) {
            out.extend(frame);
        } else {
            self.statistics.filtered += 1;
            return false;
        }
        address_to(&mut out[start..], self.macs[first.to.index()]);
        self.counts.passed_on += run.len() as u64;
        true
    }

    /// A packet as the links and its receiver's NAT leave it, unless that keeps it out.
    fn touch(&mut self, packet: &Packet<Slot>) -> Option<Vec<u8>> {
        let mut frame = self.on_the_wire(packet);
        let is_from_inside = packet.ttl == OWN_TTL
            || node_at_private(self.pool.get(packet.payload).ip().address(Side::Destination)).is_some();
        if let Some(nat) = self.nats[packet.to.index()].as_mut().filter(|_| !is_from_inside) {
            nat.receive(packet.due, &mut frame[IP..])?;
        }
        if packet.is_corrupted {
            corrupt(&mut frame, packet.due.as_nanos() as usize);
        }
        Some(frame)
    }

    #[inline]
    pub fn release(&mut self, packet: &Packet<Slot>) {
        self.pool.release(packet.payload);
    }

    /// Gives `send` each packet that another machine must carry on with, and the pipe that it is to enter.
    pub fn hand_over(&mut self, mut send: impl FnMut(PipeId, Packet<&[u8]>)) {
        let mut frame = Vec::new();
        for (pipe, packet) in self.emulator.handovers() {
            let segment = usize::from(packet.payload.segment);
            frame.clear();
            self.pool.get(packet.payload).write(segment..segment + 1, packet.ttl, &mut frame);
            send(pipe, packet.carrying(&frame[..]));
            self.counts.passed_on += 1;
            self.pool.release(packet.payload);
        }
    }

    pub fn take_over(&mut self, pipe: PipeId, packet: &Packet<&[u8]>) {
        if let Some(packet) = self.repack(packet, packet.payload) {
            self.emulator.take_over(pipe, packet);
        }
    }
}

fn finished(frame: Frame<'_>, segment: Range<usize>, ttl: u8) -> Vec<u8> {
    let mut copy = Vec::new();
    frame.write(segment, ttl, &mut copy);
    finish_checksum(&mut copy);
    copy
}
