//! A view of an IP packet of either version, and the changes that a NAT makes to one.

use std::net::{IpAddr, Ipv4Addr};

use super::checksum::{IN_TCP, adjust, seal};

pub const ICMP: u8 = 1;
const IGMP: u8 = 2;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
const IPV6_FRAGMENT: u8 = 44;
/// Hop-by-hop options, routing, and destination options.
const IPV6_EXTENSIONS: [u8; 3] = [0, 43, 60];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Source,
    Destination,
}

impl Side {
    pub fn other(self) -> Self {
        if self == Self::Source { Self::Destination } else { Self::Source }
    }
}

/// A view of an IP packet. The packet may be cut short after its header, as in an ICMP error.
#[derive(Clone, Copy)]
pub struct Ip<'a>(&'a [u8]);

/// What follows the IP headers.
pub struct Body<'a> {
    pub protocol: u8,
    pub bytes: &'a [u8],
    /// The packet is a fragment other than the first, so the bytes do not start with the protocol's header.
    pub is_later_fragment: bool,
}

pub(super) fn word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(super) fn ipv4_header_length(packet: &[u8]) -> usize {
    usize::from(packet[0] & 0xf) * 4
}

impl<'a> Ip<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let is_whole = match bytes.first()? >> 4 {
            4 => (20..=bytes.len()).contains(&ipv4_header_length(bytes)),
            6 => bytes.len() >= 40,
            _ => false,
        };
        is_whole.then_some(Self(bytes))
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn is_v6(self) -> bool {
        self.0[0] >> 4 == 6
    }

    #[inline]
    pub fn address(self, side: Side) -> IpAddr {
        match self.is_v6() {
            true => IpAddr::from(self.0[8..].as_chunks::<16>().0[side as usize]),
            false => IpAddr::from(self.0[12..].as_chunks::<4>().0[side as usize]),
        }
    }

    pub fn ttl(self) -> u8 {
        self.0[if self.is_v6() { 7 } else { 8 }]
    }

    /// The size that the header states. It exceeds the bytes at hand if the packet has been cut short.
    pub fn size(self) -> u16 {
        let field = |at| word(self.0, at).unwrap_or(0);
        if self.is_v6() { field(4).saturating_add(40) } else { field(2) }
    }

    /// Whether its sender takes a mark of congestion in place of a drop.
    #[inline]
    pub fn is_ecn_capable(self) -> bool {
        self.0[1] & ecn_bits(self.0) != 0
    }

    /// Whether it is for a link's switches and routers: a report of multicast groups, or neighbour discovery.
    pub fn is_link_upkeep(self) -> bool {
        matches!(
            self.body(),
            Body { protocol: IGMP, .. }
                | Body { protocol: ICMPV6, bytes: [130..=136 | 143, ..], is_later_fragment: false }
        )
    }

    /// Whether a router may cut it up.
    pub fn may_fragment(self) -> bool {
        !self.is_v6() && self.0[6] & 0x40 == 0
    }

    /// What the fragments of an IPv4 packet have in common, if this is one.
    pub fn fragment_id(self) -> Option<u16> {
        word(self.0, 4).filter(|_| !self.is_v6() && word(self.0, 6).is_some_and(|place| place & 0x3fff != 0))
    }

    #[inline]
    pub fn body(self) -> Body<'a> {
        if !self.is_v6() {
            let is_later_fragment = word(self.0, 6).is_some_and(|place| place & 0x1fff != 0);
            return Body {
                protocol: self.0[9],
                bytes: &self.0[ipv4_header_length(self.0)..],
                is_later_fragment,
            };
        }
        let mut body = Body { protocol: self.0[6], bytes: &self.0[40..], is_later_fragment: false };
        while let [next, length, ..] = *body.bytes
            && !body.is_later_fragment
            && (body.protocol == IPV6_FRAGMENT || IPV6_EXTENSIONS.contains(&body.protocol))
        {
            body = Body {
                is_later_fragment: body.protocol == IPV6_FRAGMENT && word(body.bytes, 2) > Some(7),
                protocol: next,
                bytes: body.bytes.get(8 + usize::from(length) * 8..).unwrap_or_default(),
            };
        }
        body
    }

    /// How many bytes a program gave to TCP or UDP.
    #[inline]
    pub fn payload(self) -> usize {
        let Body { protocol, bytes, is_later_fragment } = self.body();
        let header = match protocol {
            TCP | UDP if is_later_fragment => 0,
            TCP => bytes.get(12).map_or(0, |offset| usize::from(offset >> 4) * 4),
            UDP => 8,
            _ => return 0,
        };
        bytes.len().saturating_sub(header)
    }

    /// Where in the body a side's port is. A ping's identifier stands for the port of the side that asks.
    fn port_offset(self, side: Side) -> Option<usize> {
        let body = Some(self.body()).filter(|body| !body.is_later_fragment && body.bytes.len() >= 8)?;
        match (body.protocol, body.bytes[0], side) {
            (TCP | UDP, ..) => Some(side as usize * 2),
            (ICMP, 8, Side::Source) | (ICMP, 0, Side::Destination) => Some(4),
            (ICMPV6, 128, Side::Source) | (ICMPV6, 129, Side::Destination) => Some(4),
            _ => None,
        }
    }

    pub fn port(self, side: Side) -> Option<u16> {
        word(self.body().bytes, self.port_offset(side)?)
    }

    pub fn tcp_flags(self) -> Option<u8> {
        Some(self.body())
            .filter(|body| body.protocol == TCP && !body.is_later_fragment)?
            .bytes
            .get(13)
            .copied()
    }

    /// If this is an ICMP error: the packet that it is about.
    pub fn quoted(self) -> Option<Self> {
        match Some(self.body()).filter(|body| !body.is_later_fragment)? {
            Body { protocol: ICMP, bytes: bytes @ [3 | 11 | 12, ..], .. }
            | Body { protocol: ICMPV6, bytes: bytes @ [1..=4, ..], .. } => Self::new(bytes.get(8..)?),
            _ => None,
        }
    }
}

/// Also brings an IPv4 header's checksum up to date.
pub(super) fn set_ttl(packet: &mut [u8], ttl: u8) {
    if packet[0] >> 4 == 6 {
        return packet[7] = ttl;
    }
    packet[8] = ttl;
    seal_header(packet);
}

/// The mask of the ECN bits, which are in a packet's second byte.
fn ecn_bits(packet: &[u8]) -> u8 {
    if packet[0] >> 4 == 6 { 0x30 } else { 0x03 }
}

pub fn mark_congestion(packet: &mut [u8]) {
    packet[1] |= ecn_bits(packet);
    if packet[0] >> 4 == 4 {
        seal_header(packet);
    }
}

pub(super) fn seal_header(packet: &mut [u8]) {
    let length = ipv4_header_length(packet);
    seal(0, &mut packet[..length], 10);
}

/// Gives one side of an IPv4 packet another address, and another port if it has one. In an ICMP error, the
/// other side of the quoted packet changes with it. The packet's checksums must be finished.
pub fn rewrite(packet: &mut [u8], side: Side, address: Ipv4Addr, port: u16) {
    let Some(ip) = Ip::new(packet).filter(|ip| !ip.is_v6()) else { return };
    let port_offset = ip.port_offset(side);
    let is_error = ip.quoted().is_some();
    let Body { protocol, is_later_fragment, .. } = ip.body();
    let (header, body) = packet.split_at_mut(ipv4_header_length(packet));
    let sum_offset = match protocol {
        TCP => IN_TCP,
        UDP if word(body, 6) != Some(0) => 6,
        ICMP => 2,
        _ => usize::MAX - 2,
    };
    let mend = |body: &mut [u8], old: &[u8], new: &[u8]| {
        if !is_later_fragment && body.len() >= sum_offset + 2 {
            adjust(body, sum_offset, old, new);
        }
    };
    let field = &mut header[12 + side as usize * 4..][..4];
    if protocol != ICMP {
        mend(body, field, &address.octets());
    }
    field.copy_from_slice(&address.octets());
    seal_header(header);
    if let Some(at) = port_offset {
        mend(body, &[body[at], body[at + 1]], &port.to_be_bytes());
        body[at..at + 2].copy_from_slice(&port.to_be_bytes());
    } else if is_error {
        rewrite(&mut body[8..], side.other(), address, port);
        seal(0, body, 2);
    }
}
