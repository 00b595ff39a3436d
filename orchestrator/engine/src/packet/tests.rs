use std::net::{Ipv4Addr, SocketAddrV4};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::ip::{UDP, seal_header};
use super::router::{IcmpKind, fragments, icmp_error};
use super::*;

/// A frame as a node's kernel would hand it over, with its checksum unfinished.
fn frame(protocol: u8, [from, to]: [SocketAddrV4; 2], rest_of_header: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut frame = frame_for(false);
    let length = 4 + rest_of_header.len() + payload.len();
    let sum_at = if protocol == TCP { 16 } else { 6 };
    let [high, low] = (20 + length as u16).to_be_bytes();
    frame.extend([0x45, 0, high, low, 0, 7, 0, 0, 64, protocol, 0, 0]);
    frame.extend([from.ip().octets(), to.ip().octets()].as_flattened());
    frame.extend([&from.port().to_be_bytes(), &to.port().to_be_bytes(), rest_of_header, payload].concat());
    seal_header(&mut frame[IP..]);
    let begun = pseudo_header(&frame[IP + 12..IP + 20], protocol, length);
    frame[IP + 20 + sum_at..][..2].copy_from_slice(&begun.to_be_bytes());
    frame[0] = NEEDS_CHECKSUM;
    frame[6..10].copy_from_slice([34, sum_at as u16].map(u16::to_ne_bytes).as_flattened());
    frame
}

pub fn datagram(from: SocketAddrV4, to: SocketAddrV4, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (8 + payload.len() as u16).to_be_bytes();
    let mut frame = frame(UDP, [from, to], &[high, low, 0, 0], payload);
    finish_checksum(&mut frame);
    frame
}

/// TCP segments of `segment` bytes that start at sequence number 1,000, with PSH.
pub fn aggregate(ends: [SocketAddrV4; 2], payload: &[u8], segment: u16) -> Vec<u8> {
    let mut frame = frame(TCP, ends, &[0, 0, 3, 232, 0, 0, 0, 1, 0x50, 0x18, 1, 0, 0, 0, 0, 0], payload);
    frame[1] = SEGMENTED_TCP;
    frame[4..6].copy_from_slice(&segment.to_ne_bytes());
    frame
}

fn has_good_checksums(packet: &[u8]) -> bool {
    let begun = if packet[9] == 1 { 0 } else { pseudo_header(&packet[12..20], packet[9], packet.len() - 20) };
    checksum(0, &packet[..20]) == 0 && checksum(begun, &packet[20..]) == 0
}

/// Every source port is tried, so that every sum comes up, both when finished and when mended by a NAT.
#[test]
fn a_checksum_of_zero_stays_zero_in_tcp_and_is_all_ones_in_udp() {
    let end = |port| SocketAddrV4::new(Ipv4Addr::LOCALHOST, port);
    let segment = |port| {
        let mut frame = aggregate([end(port), end(1)], b"", 1460);
        finish_checksum(&mut frame);
        frame
    };
    let first_segment = segment(1);
    let first_datagram = datagram(end(1), end(1), b"");
    for port in 0..=u16::MAX {
        let sent = [segment(port), datagram(end(port), end(1), b"")];
        assert_ne!(sent[0][IP + 36..][..2], [0xff; 2]);
        assert_ne!(sent[1][IP + 26..][..2], [0; 2]);
        for (mut inside, sent) in [first_segment.clone(), first_datagram.clone()].into_iter().zip(sent) {
            rewrite(&mut inside[IP..], Side::Source, Ipv4Addr::LOCALHOST, port);
            assert!(inside == sent && has_good_checksums(&sent[IP..]), "port {port}");
        }
    }
}

fn bytes(lengths: Range<usize>) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), lengths)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn an_aggregates_segments_are_sound_packets(
        ends: [SocketAddrV4; 2],
        payload in bytes(1..9000),
        segment in 88..=1460_u16
    ) {
        let whole = aggregate(ends, &payload, segment);
        let (whole, mut carried) = (Frame::new(&whole).unwrap(), Vec::new());
        for (index, (size, part)) in whole.segments().enumerate() {
            let mut one = Vec::new();
            whole.write(index..index + 1, 60, &mut one);
            finish_checksum(&mut one);
            prop_assert_eq!(Frame::new(&one).unwrap().segments().collect::<Vec<_>>(), [(size, part)]);
            prop_assert!(has_good_checksums(&one[IP..]));
            prop_assert_eq!(&one[IP + 24..IP + 28], (1000 + carried.len() as u32).to_be_bytes());
            carried.extend_from_slice(&one[IP + 40..]);
            prop_assert_eq!(one[IP + 33] == 0x18, carried.len() == payload.len());
        }
        prop_assert_eq!(carried, payload);
    }

    #[test]
    fn a_rewritten_packet_is_the_one_that_would_have_been_sent(
        [from, to, outer]: [SocketAddrV4; 3],
        payload in bytes(0..99)
    ) {
        let (mut inside, outside) = (datagram(from, to, &payload), datagram(outer, to, &payload));
        let error_about = |frame: &[u8]| {
            icmp_error(IcmpKind::Expired, Ipv4Addr::LOCALHOST, Ip::new(&frame[IP..]).unwrap()).unwrap()
        };
        let mut error = error_about(&outside);
        rewrite(&mut error[IP..], Side::Destination, *from.ip(), from.port());
        prop_assert!(has_good_checksums(&error[IP..]));
        prop_assert_eq!(error, error_about(&inside));
        rewrite(&mut inside[IP..], Side::Source, *outer.ip(), outer.port());
        prop_assert_eq!(inside, outside);
    }

    #[test]
    fn fragments_fit_and_add_up(
        [from, to]: [SocketAddrV4; 2],
        payload in bytes(600..1472),
        mtu in 576..1500_u16
    ) {
        let (whole, mut body) = (datagram(from, to, &payload), Vec::new());
        for piece in fragments(&whole[IP..], mtu) {
            let place = u16::from_be_bytes([piece[IP + 6], piece[IP + 7]]);
            prop_assert!(piece.len() - IP <= mtu.into() && checksum(0, &piece[IP..IP + 20]) == 0);
            prop_assert_eq!(usize::from(place & 0x1fff) * 8, body.len());
            body.extend_from_slice(&piece[IP + 20..]);
            prop_assert_eq!(place & 0x2000 == 0, body.len() == payload.len() + 8);
        }
        prop_assert_eq!(&body, &whole[IP + 20..]);
    }

    /// A node may open a raw socket and send anything.
    #[test]
    fn no_bytes_make_the_core_panic(
        mut bytes in bytes(IP + 10..200),
        version in prop::sample::select(&[0x45, 0x4f, 0x60]),
        protocol in prop::sample::select(&[0, 1, 6, 17, 44, 58]),
        is_aggregate: bool,
    ) {
        bytes[1] = is_aggregate.into();
        bytes[5] = 0;
        bytes[IP] = version;
        bytes[IP + 6] = protocol;
        bytes[IP + 9] = protocol;
        let Some(frame) = Frame::new(&bytes) else { return Ok(()) };
        let mut one = Vec::new();
        frame.write(frame.segments().len() - 1..frame.segments().len(), 1, &mut one);
        finish_checksum(&mut one);
        icmp_error(IcmpKind::Expired, Ipv4Addr::LOCALHOST, frame.ip());
        rewrite(&mut one[IP..], Side::Source, Ipv4Addr::LOCALHOST, 1);
        prop_assert!(one.len() <= bytes.len());
    }
}
