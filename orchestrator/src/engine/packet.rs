//! A view of a frame as the packet socket has it: a virtio header, an Ethernet header, then IPv4.

use std::net::Ipv4Addr;

use crate::sandbox::netlink::{GATEWAY_MAC, NODE_MAC};

/// It says where the checksum is that the sender left for the hardware. Passing that on to the
/// receiver spares everyone from computing it.
pub(super) const VIRTIO_HEADER: usize = 10;
const ETHERNET_HEADER: usize = 14;
const IP: usize = VIRTIO_HEADER + ETHERNET_HEADER;
const MTU: usize = 1500;
pub(super) const LONGEST_FRAME: usize = IP + MTU;

const NEEDS_CHECKSUM: u8 = 1;
/// The virtio header's word for a frame that holds several TCP segments.
const SEGMENTED_TCP: u8 = 1;

const TCP: u8 = 6;
const UDP: u8 = 17;

pub(super) struct Frame<'a>(&'a [u8]);

impl<'a> Frame<'a> {
    /// `None` unless the bytes hold an IPv4 header and fit the wire.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        ((IP + 20..=LONGEST_FRAME).contains(&bytes.len()) && bytes[IP] >> 4 == 4).then_some(Self(bytes))
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.0
    }

    pub fn destination(&self) -> Ipv4Addr {
        Ipv4Addr::new(self.0[IP + 16], self.0[IP + 17], self.0[IP + 18], self.0[IP + 19])
    }

    /// The size of the IP packet, which is what rates count.
    pub fn size(&self) -> u16 {
        (self.0.len() - IP) as u16
    }

    /// The bytes that a program gave to TCP or UDP.
    pub fn payload(&self) -> usize {
        let body = self.0.get(IP + usize::from(self.0[IP] & 0xf) * 4..).unwrap_or_default();
        let is_later_fragment = u16::from_be_bytes([self.0[IP + 6], self.0[IP + 7]]) & 0x1fff != 0;
        let header = match self.0[IP + 9] {
            TCP | UDP if is_later_fragment => 0,
            TCP => body.get(12).map_or(0, |offset| usize::from(offset >> 4) * 4),
            UDP => 8,
            _ => return 0,
        };
        body.len().saturating_sub(header)
    }
}

/// Readdresses a frame as one from the gateway to the node.
pub(super) fn turn_around(frame: &mut [u8]) {
    frame[VIRTIO_HEADER..][..6].copy_from_slice(&NODE_MAC);
    frame[VIRTIO_HEADER + 6..][..6].copy_from_slice(&GATEWAY_MAC);
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    (!((sum % 0xffff) as u16)).to_be_bytes()
}

/// If `next` is the TCP segment that follows `frame` and differs in nothing else, rewrites the headers
/// of `frame` to cover both, and returns the bytes to append to it.
pub(super) fn join_segment<'a>(frame: &mut [u8], next: &'a [u8]) -> Option<&'a [u8]> {
    const HEADER: usize = IP + 20;
    const FLAGS: usize = HEADER + 13;
    const ACK: u8 = 0x10;
    const PUSH: u8 = 0x08;
    let body = HEADER + usize::from(next.get(HEADER + 12)? >> 4).max(5) * 4;
    // A frame whose checksum is finished would have to be summed anew, and may have been damaged.
    let is_plain = |bytes: &[u8]| {
        bytes.len() > body
            && [bytes[0], bytes[IP], bytes[IP + 9], bytes[FLAGS] & !PUSH] == [NEEDS_CHECKSUM, 0x45, TCP, ACK]
    };
    // The traffic class; addresses and ports; the acknowledgement; the window; the options.
    let same =
        [IP + 1..IP + 2, IP + 12..HEADER + 4, HEADER + 8..FLAGS, FLAGS + 1..FLAGS + 3, HEADER + 20..body];
    if !is_plain(frame)
        || !is_plain(next)
        || same.into_iter().any(|field| frame[field.clone()] != next[field])
    {
        return None;
    }
    let sequence = |bytes: &[u8]| u32::from_be_bytes([4, 5, 6, 7].map(|byte| bytes[HEADER + byte]));
    let (held, payload) = (frame.len() - body, &next[body..]);
    let segment =
        if frame[1] == SEGMENTED_TCP { u16::from_ne_bytes([frame[4], frame[5]]).into() } else { held };
    let size = u16::try_from(frame.len() - IP + payload.len()).ok()?;
    // Small segments stay apart: many of them fit in the time of one full one.
    let is_next = sequence(frame).wrapping_add(held as u32) == sequence(next);
    if !is_next || body + segment != LONGEST_FRAME || next.len() != LONGEST_FRAME {
        return None;
    }
    frame[1] = SEGMENTED_TCP;
    frame[2..4].copy_from_slice(&((body - VIRTIO_HEADER) as u16).to_ne_bytes());
    frame[4..6].copy_from_slice(&(segment as u16).to_ne_bytes());
    frame[FLAGS] |= next[FLAGS];
    frame[IP + 2..IP + 4].copy_from_slice(&size.to_be_bytes());
    frame[IP + 10..IP + 12].fill(0);
    let sum = checksum(&frame[IP..HEADER]);
    frame[IP + 10..IP + 12].copy_from_slice(&sum);
    Some(payload)
}

/// Flips one bit of the IP packet, chosen by `dice`. A checksum that the sender left unfinished is
/// finished first, or the receiver would take it on trust.
pub(super) fn corrupt(frame: &mut [u8], dice: usize) {
    let [start, offset] =
        [6, 8].map(|field| usize::from(u16::from_ne_bytes([frame[field], frame[field + 1]])));
    if frame[0] & NEEDS_CHECKSUM != 0
        && let Some(covered) =
            frame.get_mut(VIRTIO_HEADER + start..).filter(|covered| covered.len() >= offset + 2)
    {
        let sum = checksum(covered);
        covered[offset..offset + 2].copy_from_slice(&sum);
    }
    frame[..VIRTIO_HEADER].fill(0);
    let bit = dice % ((frame.len() - IP) * 8);
    frame[IP + bit / 8] ^= 1 << (bit % 8);
}
