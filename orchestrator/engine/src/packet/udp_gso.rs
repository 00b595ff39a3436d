//! UDP segmentation offload: datagrams of one flow and size,
//! handed to a node's kernel as one frame that it takes apart again.

use super::checksum::pseudo_header;
use super::ip::{Ip, UDP, seal_header, word};
use super::{IP, NEEDS_CHECKSUM, VIRTIO_HEADER};

/// The virtio header's word for a frame that holds several datagrams.
const SEGMENTED_UDP: u8 = 5;
const BODY: usize = IP + 20;
const PAYLOAD: usize = BODY + 8;

/// Whether a frame is a whole datagram over IPv4, with a payload, that no one has touched since it was sent.
fn is_plain_datagram(frame: &[u8]) -> bool {
    let runs_to_the_end = |field, from| word(frame, field).map(usize::from) == Some(frame.len() - from);
    frame.len() > PAYLOAD
        && (frame[0], frame[1], frame[IP], frame[IP + 9]) == (NEEDS_CHECKSUM, 0, 0x45, UDP)
        && Ip::new(&frame[IP..]).is_some_and(|ip| ip.fragment_id().is_none())
        && runs_to_the_end(IP + 2, IP)
        && runs_to_the_end(BODY + 4, BODY)
}

/// Whether two frames are datagrams that differ only in payload and identifier.
pub fn can_follow(first: &[u8], next: &[u8]) -> bool {
    first.len() == next.len()
        && is_plain_datagram(first)
        && [0..IP + 4, IP + 6..IP + 10, IP + 12..PAYLOAD]
            .into_iter()
            .all(|part| first[part.clone()] == next[part])
}

/// Makes one of frames that can each follow the last.
pub fn merge<'a>(mut frames: impl Iterator<Item = &'a [u8]>, merged: &mut Vec<u8>) {
    merged.clear();
    let Some(first) = frames.next() else { return };
    merged.extend_from_slice(first);
    for frame in frames {
        merged.extend_from_slice(&frame[PAYLOAD..]);
    }

    let end = merged.len();
    merged[1] = SEGMENTED_UDP;
    // With all of it called header, each datagram is copied out and takes its usual room in the socket's
    // buffer.
    let [header, each] = [end - VIRTIO_HEADER, first.len() - PAYLOAD].map(|size| (size as u16).to_ne_bytes());
    merged[2..6].copy_from_slice([header, each].as_flattened());
    merged[IP + 2..][..2].copy_from_slice(&((end - IP) as u16).to_be_bytes());
    let begun = pseudo_header(&merged[IP + 12..BODY], UDP, end - BODY);
    merged[BODY + 4..PAYLOAD]
        .copy_from_slice([(end - BODY) as u16, begun].map(u16::to_be_bytes).as_flattened());
    seal_header(&mut merged[IP..]);
}
