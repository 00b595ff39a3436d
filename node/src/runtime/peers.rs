//! The peers file. Every node reads all of it, so its cost to a run grows with the square of the nodes.

use std::net::IpAddr;

use crate::error::SetupError;
use crate::peer::{Peer, PeerId};

/// In whichever version of IP the network has.
pub(super) struct Addresses {
    by_peer: Vec<IpAddr>,
    /// Sorted, by the end of each address. That is a third of the memory, which a search has to wait for.
    by_word: Vec<(u32, PeerId)>,
}

impl Addresses {
    pub fn of(&self, peer: PeerId) -> IpAddr {
        self.by_peer[peer.0 as usize]
    }

    pub fn owner(&self, address: IpAddr) -> Option<PeerId> {
        let word = last_word(address);
        let from = &self.by_word[self.by_word.partition_point(|&(other, _)| other < word)..];
        let alike = from.iter().take_while(|&&(other, _)| other == word);
        alike.map(|&(_, peer)| peer).find(|&peer| self.of(peer) == address)
    }

    pub fn has_ipv6(&self) -> bool {
        self.by_peer.iter().any(IpAddr::is_ipv6)
    }
}

fn last_word(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => address.to_bits() as u32,
    }
}

fn parse_line(line: &str) -> Option<(Peer<'_>, IpAddr)> {
    let mut fields = line.split(['\t']).skip(1);
    let address = fields.next()?.parse().ok()?;
    Some((Peer { group: fields.next()?, domain: fields.next()? }, address))
}

pub(super) fn parse(text: &str) -> Result<(Vec<Peer<'_>>, Addresses), SetupError> {
    let count = text.bytes().filter(|&byte| byte == b'\n').count();
    let (mut peers, mut by_peer) = (Vec::with_capacity(count), Vec::with_capacity(count));
    for line in text.lines() {
        let (peer, address) =
            parse_line(line).ok_or_else(|| SetupError(format!("`{line}` in TESTBED_PEERS is not a peer")))?;
        peers.push(peer);
        by_peer.push(address);
    }
    let mut by_word: Vec<_> = by_peer.iter().copied().map(last_word).zip((0..).map(PeerId)).collect();
    by_word.sort_unstable();
    Ok((peers, Addresses { by_peer, by_word }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_are_found_by_addresses_in_any_order() {
        let (peers, addresses) = parse("a\t10.0.0.9\tg\tx\nb\t10.0.0.2\th\ty\tmore\n").unwrap();
        assert_eq!((peers[1].group, peers[1].domain), ("h", "y"));
        let owners = [9, 2, 10].map(|last| addresses.owner([10, 0, 0, last].into()));
        assert_eq!(owners, [Some(PeerId(0)), Some(PeerId(1)), None]);
        assert_eq!(addresses.of(PeerId(1)), IpAddr::from([10, 0, 0, 2]));
    }

    #[test]
    fn addresses_that_end_alike_are_told_apart() {
        let (_, addresses) = parse("a\tfd00:2::1\tg\tx\nb\tfd00:1::1\tg\tx\n").unwrap();
        let owners =
            ["fd00:1::1", "fd00:2::1", "fd00:3::1"].map(|text| addresses.owner(text.parse().unwrap()));
        assert_eq!(owners, [Some(PeerId(1)), Some(PeerId(0)), None]);
    }

    #[test]
    fn a_line_that_is_no_peer_is_quoted() {
        assert!(parse("a\t10.0.0.9\tg").is_err_and(|error| error.0.contains("`a\t10.0.0.9\tg`")));
    }
}
