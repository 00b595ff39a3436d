//! Frames as the packet socket has them: a virtio header, an Ethernet header, then IP.

mod checksum;
mod ip;
pub mod router;
#[cfg(test)]
pub mod tests;
pub mod udp_gso;

use std::ops::Range;

use testbed_model::plan::address::{GATEWAY_MAC, Mac};

use self::checksum::{IN_TCP, checksum, pseudo_header, store};
pub use self::ip::{Ip, Side, TCP, mark_congestion, rewrite};

/// The size of the virtio header, which says where the checksum is that the sender left for the hardware.
/// Passing that on to the receiver spares everyone from computing it.
pub const VIRTIO_HEADER: usize = 10;
const ETHERNET_HEADER: usize = 14;
/// Where the IP packet starts.
pub const IP: usize = VIRTIO_HEADER + ETHERNET_HEADER;
pub(super) const MTU: usize = 1500;
pub const LONGEST_FRAME: usize = IP + MTU;

/// In place of a time to live, for a packet that stays on its LAN: it keeps the one that it was sent with.
pub const OWN_TTL: u8 = 0;

const NEEDS_CHECKSUM: u8 = 1;
/// The virtio header's word for a frame that holds several TCP segments over IPv4.
const SEGMENTED_TCP: u8 = 1;

/// One packet, or an aggregate of TCP segments that share their headers.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    bytes: &'a [u8],
    /// For an aggregate: where its payload starts, and how much of that a full segment holds.
    cut: Option<(usize, usize)>,
}

fn virtio_field(frame: &[u8], at: usize) -> usize {
    u16::from_ne_bytes([frame[at], frame[at + 1]]).into()
}

impl<'a> Frame<'a> {
    /// `None` unless the bytes hold an IP header, and each segment fits the wire.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let ip = Ip::new(bytes.get(IP..)?)?;
        if bytes[1] == 0 {
            return (bytes.len() <= LONGEST_FRAME).then_some(Self { bytes, cut: None });
        }
        let headers = bytes.len() - ip.payload();
        let segment = virtio_field(bytes, 4);
        let is_sound = bytes[1] == SEGMENTED_TCP
            && (bytes[IP], bytes[IP + 9]) == (0x45, TCP)
            && (IP + 40..bytes.len()).contains(&headers)
            && (1..=LONGEST_FRAME.saturating_sub(headers)).contains(&segment);
        is_sound.then_some(Self { bytes, cut: Some((headers, segment)) })
    }

    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    pub fn ip(self) -> Ip<'a> {
        Ip::new(&self.bytes[IP..]).expect("it was checked")
    }

    /// For each packet on the wire: its size, which is what rates count, and its payload's.
    #[inline]
    pub fn segments(self) -> impl ExactSizeIterator<Item = (u16, usize)> + use<> {
        let payload = self.ip().payload();
        let headers = self.bytes.len() - IP - payload;
        let most = self.cut.map_or(MTU, |(_, segment)| segment);
        (0..payload.div_ceil(most).max(1)).map(move |index| {
            let part = most.min(payload - index * most);
            ((headers + part) as u16, part)
        })
    }

    /// Appends these segments to `out` as one frame from the gateway, with this time to live.
    pub fn write(self, segments: Range<usize>, ttl: u8, out: &mut Vec<u8>) {
        let start = out.len();
        match self.cut {
            None => out.extend_from_slice(self.bytes),
            Some((headers, segment)) => {
                let end = self.bytes.len().min(headers + segments.end * segment);
                out.extend_from_slice(&self.bytes[..headers]);
                out.extend_from_slice(&self.bytes[headers + segments.start * segment..end]);
                fit_headers(&mut out[start..], headers, segment, segments, end == self.bytes.len());
            }
        }
        let frame = &mut out[start..];

        frame[VIRTIO_HEADER + 6..][..6].copy_from_slice(&GATEWAY_MAC);
        ip::set_ttl(&mut frame[IP..], if ttl == OWN_TTL { self.ip().ttl() } else { ttl });
    }
}

/// Makes an aggregate's headers true of some of its segments, but for the checksum of the IP header.
fn fit_headers(frame: &mut [u8], headers: usize, segment: usize, segments: Range<usize>, has_last: bool) {
    const FIN_AND_PUSH: u8 = 0x09;
    frame[2..4].copy_from_slice(&((headers - VIRTIO_HEADER) as u16).to_ne_bytes());
    if segments.len() == 1 {
        frame[1..6].fill(0);
    }
    let size = (frame.len() - IP) as u16;
    let (ip, tcp) = frame[IP..].split_at_mut(20);
    ip[2..4].copy_from_slice(&size.to_be_bytes());
    let id = u16::from_be_bytes([ip[4], ip[5]]).wrapping_add(segments.start as u16);
    ip[4..6].copy_from_slice(&id.to_be_bytes());
    let sequence = u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]);
    tcp[4..8].copy_from_slice(&sequence.wrapping_add((segments.start * segment) as u32).to_be_bytes());
    if !has_last {
        tcp[13] &= !FIN_AND_PUSH;
    }
    let begun = pseudo_header(&ip[12..], TCP, tcp.len());
    tcp[IN_TCP..][..2].copy_from_slice(&begun.to_be_bytes());
}

/// Computes the checksum that the sender left unfinished, if it did. The frame must be one packet.
pub fn finish_checksum(frame: &mut [u8]) {
    let [start, offset] = [6, 8].map(|at| virtio_field(frame, at));
    if frame[0] & NEEDS_CHECKSUM != 0
        && let Some(covered) =
            frame.get_mut(VIRTIO_HEADER + start..).filter(|covered| covered.len() >= offset + 2)
    {
        store(covered, offset, checksum(0, covered));
    }
    frame[..VIRTIO_HEADER].fill(0);
}

pub fn address_to(frame: &mut [u8], mac: Mac) {
    frame[VIRTIO_HEADER..][..6].copy_from_slice(&mac);
}

pub fn sender_of(frame: &[u8]) -> Option<Mac> {
    frame.get(VIRTIO_HEADER + 6..)?.first_chunk().copied()
}

/// Flips one bit of the IP packet, chosen by `dice`. Its checksum must be finished, or the receiver would
/// take it on trust.
pub fn corrupt(frame: &mut [u8], dice: usize) {
    let bit = dice % ((frame.len() - IP) * 8);
    frame[IP + bit / 8] ^= 1 << (bit % 8);
}

/// The start of a frame for a packet whose checksums are finished.
fn frame_for(is_v6: bool) -> Vec<u8> {
    let kind = if is_v6 { libc::ETH_P_IPV6 } else { libc::ETH_P_IP } as u16;
    [&[0; IP - 2][..], &kind.to_be_bytes()].concat()
}
