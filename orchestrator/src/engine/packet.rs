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

/// Flips one bit of the IP packet, chosen by `dice`. A checksum that the sender left unfinished is
/// finished first, or the receiver would take it on trust.
pub(super) fn corrupt(frame: &mut [u8], dice: usize) {
    const NEEDS_CHECKSUM: u8 = 1;
    let [start, offset] =
        [6, 8].map(|field| usize::from(u16::from_ne_bytes([frame[field], frame[field + 1]])));
    if frame[0] & NEEDS_CHECKSUM != 0
        && let Some(covered) =
            frame.get_mut(VIRTIO_HEADER + start..).filter(|covered| covered.len() >= offset + 2)
    {
        let sum: u32 = covered
            .chunks(2)
            .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)))
            .sum();
        let folded = (sum % 0xffff) as u16;
        covered[offset..offset + 2].copy_from_slice(&(!folded).to_be_bytes());
    }
    frame[..VIRTIO_HEADER].fill(0);
    let bit = dice % ((frame.len() - IP) * 8);
    frame[IP + bit / 8] ^= 1 << (bit % 8);
}
