//! Turns a query into its reply. What the names stand for is the caller's business.

use simple_dns::rdata::{OPT, RData};
use simple_dns::{
    CLASS, OPCODE, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord, SimpleDnsError, TYPE, header_buffer,
};

const HEADER_BYTES: usize = 12;
/// The most that goes in a datagram if the query has no EDNS record.
const PLAIN_DATAGRAM: u16 = 512;
/// The most that goes in a datagram with EDNS.
pub(super) const LARGEST_DATAGRAM: u16 = 1232;

/// All the records of one name.
pub(super) struct Records {
    pub data: Vec<RData<'static>>,
    /// For how many seconds they may be cached.
    pub ttl: u32,
}

/// `None` if the message is no query. `look_up` gets a name in lower case, and gives `None` if there is no
/// such name.
pub(super) fn reply_to(
    query: &[u8],
    is_tcp: bool,
    look_up: impl FnOnce(&str) -> Option<Records>,
) -> Option<Vec<u8>> {
    if query.len() < HEADER_BYTES || header_buffer::has_flags(query, PacketFlag::RESPONSE).ok()? {
        return None;
    }
    let mut reply = Packet::new_reply(header_buffer::id(query).ok()?);
    reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER | PacketFlag::RECURSION_AVAILABLE);
    if header_buffer::has_flags(query, PacketFlag::RECURSION_DESIRED).ok()? {
        reply.set_flags(PacketFlag::RECURSION_DESIRED);
    }
    *reply.opcode_mut() = header_buffer::opcode(query).ok()?;

    let mut query = query.to_vec();
    let unknown_type = replace_unknown_type(&mut query);
    let is_standard = reply.opcode() == OPCODE::StandardQuery;
    let Some(query) = Packet::parse(&query).ok().filter(|query| is_standard && query.questions.len() == 1)
    else {
        *reply.rcode_mut() = if is_standard { RCODE::FormatError } else { RCODE::NotImplemented };
        return reply.build_bytes_vec().ok();
    };

    let question = &query.questions[0];
    reply.questions.push(question.clone());
    if let Some(Records { data, ttl }) = look_up(&question.qname.to_string().to_ascii_lowercase()) {
        let is_wanted = |data: &RData| [QTYPE::ANY, data.type_code().into()].contains(&question.qtype);
        let record = |data| ResourceRecord::new(question.qname.clone(), CLASS::IN, ttl, data);
        reply.answers = data.into_iter().filter(is_wanted).map(record).collect();
        // Nodes behind one NAT have one address.
        reply.answers.dedup_by(|next, last| next.rdata == last.rdata);
    } else {
        *reply.rcode_mut() = RCODE::NameError;
    }
    let offered = query.opt().map(|edns| edns.udp_packet_size);
    *reply.opt_mut() =
        offered.map(|_| OPT { opt_codes: Vec::new(), udp_packet_size: LARGEST_DATAGRAM, version: 0 });
    let room = if is_tcp { u16::MAX } else { offered.unwrap_or(0).clamp(PLAIN_DATAGRAM, LARGEST_DATAGRAM) };

    let mut bytes = write_within(room.into(), reply, is_tcp)?;
    if let Some((offset, original)) = unknown_type {
        bytes.get_mut(offset..offset + 2)?.copy_from_slice(&original.to_be_bytes());
    }
    Some(bytes)
}

/// `simple-dns` cannot parse a question for a type that it does not know, but such a question deserves the
/// usual empty answer. This puts a type in its place that no name has, and returns the offset and the
/// original type for the reply.
fn replace_unknown_type(query: &mut [u8]) -> Option<(usize, u16)> {
    let Err(SimpleDnsError::InvalidQType(original)) = Packet::parse(query) else { return None };
    let end_of_name = HEADER_BYTES + query[HEADER_BYTES..].iter().position(|&byte| byte == 0)?;
    let offset = end_of_name + 1;
    query.get_mut(offset..offset + 2)?.copy_from_slice(&u16::from(TYPE::NULL).to_be_bytes());
    Some((offset, original))
}

/// Leaves out the answers that do not fit in `room` bytes. Over UDP, the reply then tells the client to ask
/// again by TCP.
fn write_within(room: usize, mut reply: Packet<'_>, is_tcp: bool) -> Option<Vec<u8>> {
    loop {
        let bytes = reply.build_bytes_vec_compressed().ok()?;
        if bytes.len() <= room || reply.answers.is_empty() {
            return Some(bytes);
        }
        reply.answers.truncate(reply.answers.len() * room / bytes.len());
        if !is_tcp {
            reply.set_flags(PacketFlag::TRUNCATION);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;

    use super::*;

    const EDNS: &[u8] = &[0, 0, 41, 16, 0, 0, 0, 0, 0, 0, 0];

    fn query(name: u8, kind: u8, edns: &[u8]) -> Vec<u8> {
        let header = [b'i', b'd', 1, 0, 0, 1, 0, 0, 0, 0, 0, u8::from(!edns.is_empty())];
        [&header[..], &[1, name, 0, 0, kind, 0, 1], edns].concat()
    }

    /// The name `a` has a hundred addresses, and there is no other.
    fn look_up(name: &str) -> Option<Records> {
        let data = (0..100).map(|last| RData::A(Ipv4Addr::new(10, 0, 0, last).into())).collect();
        (name == "a").then_some(Records { data, ttl: 60 })
    }

    #[test]
    fn a_reply_has_as_many_addresses_as_fit() {
        for (edns, is_tcp, count) in [(&[][..], false, 30), (EDNS, false, 75), (&[], true, 100)] {
            let bytes = reply_to(&query(b'A', 1, edns), is_tcp, look_up).unwrap();
            let reply = Packet::parse(&bytes).unwrap();
            assert_eq!((reply.answers.len(), reply.has_flags(PacketFlag::TRUNCATION)), (count, !is_tcp));
            assert_eq!(reply.opt().is_some(), !edns.is_empty());
        }
    }

    #[test]
    fn a_question_for_any_other_type_is_repeated_and_gets_no_records() {
        for kind in 2..=254 {
            for (name, code) in [(b'a', RCODE::NoError), (b'b', RCODE::NameError)] {
                let query = query(name, kind, &[]);
                let reply = reply_to(&query, false, look_up).unwrap();
                assert_eq!((header_buffer::rcode(&reply).unwrap(), &reply[4..]), (code, &query[4..]));
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..Default::default()
        })]
        #[test]
        fn a_damaged_query_gets_a_reply_that_fits_or_none(
            at in 0..30_usize,
            byte: u8,
            length in 0..=60_usize
        ) {
            let mut query = query(b'a', 1, EDNS);
            query[at] = byte;
            query.truncate(length);
            let reply = reply_to(&query, false, look_up);
            if let Some(reply) = reply {
                prop_assert!(reply[..2] == query[..2] && reply.len() <= LARGEST_DATAGRAM.into());
            }
        }
    }
}
