//! The NATs and firewalls, in the terms of RFC 4787. Each stands between a node and its link.
//!
//! An outer port tells which node it belongs to, so all state is a node's own, wherever the sender runs.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use testbed_emulator::{NodeId, Time};
use testbed_model::plan::Stream;
use testbed_model::plan::address::private_address_of;
use testbed_model::scenario::{Gateway, NatKind};

use crate::packet::{Ip, Side, TCP, rewrite};

/// How long a TCP mapping lasts once its connections have ended, at most (RFC 5382).
const CLOSING: Duration = Duration::from_secs(4 * 60);

const FIN: u8 = 1;
const SYN: u8 = 2;
const RST: u8 = 4;

type Endpoint = (IpAddr, u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Port {
    is_v6: bool,
    protocol: u8,
    number: u16,
}

/// What a packet says of its exchange: the port on our side, and who is on the other.
struct Flow {
    port: Port,
    peer: Endpoint,
    /// The packet is an ICMP error about the exchange between `port` and `peer`.
    is_error: bool,
}

impl Flow {
    fn of(packet: Ip<'_>, ours: Side) -> Option<Self> {
        let quoted = packet.quoted();
        let (packet, ours) = quoted.map_or((packet, ours), |quoted| (quoted, ours.other()));
        Some(Self {
            port: Port {
                is_v6: packet.is_v6(),
                protocol: packet.body().protocol,
                number: packet.port(ours)?,
            },
            peer: (packet.address(ours.other()), packet.port(ours.other()).unwrap_or(0)),
            is_error: quoted.is_some(),
        })
    }
}

/// The outer port that a packet is addressed to.
pub(super) fn destination_port(packet: Ip<'_>) -> Option<u16> {
    Flow::of(packet, Side::Destination).map(|flow| flow.port.number)
}

/// An inner port, and for a symmetric NAT the peer.
type Purpose = (Port, Option<Endpoint>);

struct Mapping {
    purpose: Purpose,
    until: Time,
    /// Who may send to it, and until when.
    peers: HashMap<Option<Endpoint>, Time>,
    /// The peers of its TCP connections that have not ended.
    connections: HashSet<Endpoint>,
}

/// What stands in front of one node.
pub(super) struct Nat {
    pub gateway: Gateway,
    node: NodeId,
    outer_ports: HashMap<Purpose, u16>,
    /// By outer port. One that has lapsed stays until its port is drawn again.
    mappings: HashMap<Port, Mapping>,
    rng: Stream,
}

impl Nat {
    pub fn new(gateway: Gateway, node: NodeId, seed: u64) -> Self {
        let rng = Stream::seed_from_u64(seed.wrapping_add(node.0.into()));
        Self { gateway, node, outer_ports: HashMap::new(), mappings: HashMap::new(), rng }
    }

    /// Gives the gateway a new address. The mappings were for the old address, and end with it.
    pub fn readdress(&mut self, address: Ipv4Addr) {
        self.gateway.address = address;
        self.outer_ports.clear();
        self.mappings.clear();
    }

    /// IPv6 is filtered, but never translated.
    fn translates(&self, is_v6: bool) -> bool {
        self.gateway.nat.translates() && !is_v6
    }

    /// As much of a peer as the filter looks at.
    fn filter_key(&self, (address, port): Endpoint) -> Option<Endpoint> {
        match self.gateway.nat.kind {
            NatKind::FullCone => None,
            NatKind::Restricted => Some((address, 0)),
            NatKind::PortRestricted | NatKind::Symmetric | NatKind::Firewall => Some((address, port)),
        }
    }

    /// Passes a packet of the node's outwards, or else returns `None`.
    pub fn send(&mut self, now: Time, packet: &mut [u8]) -> Option<()> {
        let ip = Ip::new(packet)?;
        let port = if ip.body().is_later_fragment { 0 } else { self.map(now, ip)? };
        if self.translates(ip.is_v6()) {
            rewrite(packet, Side::Source, self.gateway.address, port);
        }
        Some(())
    }

    /// The outer port for a packet that goes out, which keeps its mapping alive.
    fn map(&mut self, now: Time, packet: Ip<'_>) -> Option<u16> {
        let Flow { port, peer, is_error } = Flow::of(packet, Side::Source)?;
        let translates = self.translates(port.is_v6);
        if let Some(outer) = self.gateway.forward_of(self.node, port.number) {
            return Some(if translates { outer } else { port.number });
        }
        let purpose =
            (port, Some(peer).filter(|_| translates && self.gateway.nat.kind == NatKind::Symmetric));
        let known = self.outer_ports.get(&purpose).map(|&number| Port { number, ..port });
        let outer = match known.filter(|outer| self.mappings[outer].until > now) {
            Some(outer) if is_error => return Some(outer.number),
            Some(outer) => outer,
            None if is_error => return None,
            None => {
                let outer = if translates { self.draw_port(now, port)? } else { port };
                known.map(|lapsed| self.mappings.remove(&lapsed));
                let replaced = self.mappings.insert(
                    outer,
                    Mapping { purpose, until: now, peers: HashMap::new(), connections: HashSet::new() },
                );
                replaced.map(|lapsed| self.outer_ports.remove(&lapsed.purpose));
                self.outer_ports.insert(purpose, outer.number);
                outer
            }
        };
        let key = self.filter_key(peer);
        let nat = &self.gateway.nat;
        let mapping = self.mappings.get_mut(&outer)?;
        match packet.tcp_flags() {
            Some(flags) if flags & (FIN | RST) != 0 => _ = mapping.connections.remove(&peer),
            Some(flags) if flags & SYN != 0 || packet.payload() > 0 => _ = mapping.connections.insert(peer),
            _ => {}
        }
        mapping.until = match port.protocol {
            TCP if mapping.connections.is_empty() => now + nat.tcp_timeout.min(CLOSING),
            TCP => now + nat.tcp_timeout,
            _ => now + nat.timeout,
        };
        if mapping.peers.insert(key, mapping.until).is_none() && mapping.peers.len().is_power_of_two() {
            mapping.peers.retain(|_, until| *until > now);
        }
        Some(outer.number)
    }

    /// A free port at random, so that no program can rely on guessing it.
    fn draw_port(&mut self, now: Time, like: Port) -> Option<Port> {
        let block = self.gateway.ports_of(self.node);
        let start = self.rng.random_range(block.clone());
        let mut ports =
            (start..block.end).chain(block.start..start).map(|number| Port { number: number as u16, ..like });
        ports.find(|port| {
            self.gateway.forwarded(port.number).is_none()
                && self.mappings.get(port).is_none_or(|mapping| mapping.until <= now)
        })
    }

    /// Passes a packet inwards to the node, or else returns `None`. A later fragment has no ports to judge
    /// it by, and is of no use without the first.
    pub fn receive(&mut self, now: Time, packet: &mut [u8]) -> Option<()> {
        let ip = Ip::new(packet)?;
        let port = if ip.body().is_later_fragment { 0 } else { self.admit(now, ip)? };
        if self.translates(ip.is_v6()) {
            rewrite(packet, Side::Destination, private_address_of(self.node), port);
        }
        Some(())
    }

    /// The inner port for a packet that may come in.
    fn admit(&mut self, now: Time, packet: Ip<'_>) -> Option<u16> {
        let Flow { port, peer, .. } = Flow::of(packet, Side::Destination)?;
        let forwarded = match self.translates(port.is_v6) {
            true => self.gateway.forwarded(port.number).map(|(_, inner)| inner),
            false => self.gateway.forward_of(self.node, port.number).map(|_| port.number),
        };
        forwarded.or_else(|| {
            let key = self.filter_key(peer);
            let mapping = self
                .mappings
                .get_mut(&port)
                .filter(|mapping| mapping.until > now && mapping.peers.get(&key) > Some(&now))?;
            if packet.tcp_flags().is_some_and(|flags| flags & RST != 0)
                && mapping.connections.remove(&peer)
                && mapping.connections.is_empty()
            {
                mapping.until = mapping.until.min(now + CLOSING);
            }
            Some(mapping.purpose.0.number)
        })
    }
}
