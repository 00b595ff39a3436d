//! The packets that a router makes: ICMP errors, and fragments. Each comes as a whole frame.

use std::net::{IpAddr, Ipv4Addr};

use testbed_model::plan::address::to_ipv6;

use super::checksum::{pseudo_header, seal};
use super::ip::{ICMP, ICMPV6, ipv4_header_length, seal_header};
use super::{IP, Ip, Side, frame_for};

#[derive(Clone, Copy, Debug)]
pub enum IcmpKind {
    Expired,
    TooBig { mtu: u16 },
    Unreachable,
}

/// What the router at `from` tells the sender of `packet`,
/// unless that is an error itself or a later fragment.
pub fn icmp_error(kind: IcmpKind, from: Ipv4Addr, packet: Ip<'_>) -> Option<Vec<u8>> {
    if packet.quoted().is_some() || (packet.body().is_later_fragment && !packet.is_v6()) {
        return None;
    }
    let (kind, mtu) = match (kind, packet.is_v6()) {
        (IcmpKind::Expired, false) => ([11, 0], 0),
        (IcmpKind::TooBig { mtu }, false) => ([3, 4], mtu),
        (IcmpKind::Unreachable, false) => ([3, 0], 0),
        (IcmpKind::Unreachable, true) => ([1, 0], 0),
        (IcmpKind::Expired, true) => ([3, 0], 0),
        (IcmpKind::TooBig { mtu }, true) => ([2, 0], mtu),
    };
    // As much is quoted as fits the least that any host accepts (RFC 1812 and RFC 4443).
    let room = if packet.is_v6() { 1280 - 48 } else { 576 - 28 };
    let quote = &packet.bytes()[..packet.bytes().len().min(room)];
    let mut body = [&kind[..], &[0; 4], &mtu.to_be_bytes(), quote].concat();

    let mut frame = frame_for(packet.is_v6());
    match packet.address(Side::Source) {
        IpAddr::V4(to) => {
            let [high, low] = (20 + body.len() as u16).to_be_bytes();
            frame.extend([0x45, 0, high, low, 0, 0, 0, 0, 64, ICMP, 0, 0]);
            frame.extend([from.octets(), to.octets()].as_flattened());
            seal_header(&mut frame[IP..]);
            seal(0, &mut body, 2);
        }
        IpAddr::V6(to) => {
            let [high, low] = (body.len() as u16).to_be_bytes();
            frame.extend([0x60, 0, 0, 0, high, low, ICMPV6, 64]);
            frame.extend([to_ipv6(from).octets(), to.octets()].as_flattened());
            seal(pseudo_header(&frame[IP + 8..], ICMPV6, body.len()), &mut body, 2);
        }
    }
    frame.extend(body);
    Some(frame)
}

/// An IPv4 packet in pieces of at most `mtu` bytes. Its checksums must be finished.
pub fn fragments(packet: &[u8], mtu: u16) -> impl Iterator<Item = Vec<u8>> {
    const MORE: u16 = 0x2000;
    let (header, body) = packet.split_at(ipv4_header_length(packet));
    let room = (usize::from(mtu) - header.len()) / 8 * 8;
    let place = u16::from_be_bytes([header[6], header[7]]);
    body.chunks(room).enumerate().map(move |(index, piece)| {
        let more = if (index + 1) * room < body.len() { MORE } else { 0 };
        let mut frame = [&frame_for(false), header, piece].concat();
        frame[IP + 2..IP + 4].copy_from_slice(&((header.len() + piece.len()) as u16).to_be_bytes());
        frame[IP + 6..IP + 8]
            .copy_from_slice(&(place.wrapping_add((index * room / 8) as u16) | more).to_be_bytes());
        seal_header(&mut frame[IP..]);
        frame
    })
}
