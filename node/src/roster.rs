//! Who takes part.

use std::net::Ipv4Addr;

use rand::seq::index;
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::hierarchy::Boxes;
use crate::options::ProtocolName;
use crate::{Options, SetupError};

/// A node's line in the peers file, from zero. Messages name nodes this way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId(pub u32);

/// One line of the peers file.
#[derive(Clone, Debug)]
pub struct Peer {
    /// The host name.
    pub name: String,
    /// The address.
    pub address: Ipv4Addr,
    /// The group in the scenario.
    pub group: String,
    /// The part of the network that the node is in.
    pub domain: String,
}

/// The members of a protocol's overlay, and their parts in it.
#[derive(Debug)]
pub struct Roster {
    /// In order.
    pub(crate) members: Vec<PeerId>,
    /// The well-known members that a newcomer may contact.
    pub(crate) bootstrap: Vec<PeerId>,
    /// The members that share the publishing; empty if each publisher has a workload of its own.
    pub(crate) sources: Vec<PeerId>,
    /// Only for the protocol that has them.
    pub(crate) boxes: Option<Boxes>,
}

/// The number of bootstrap nodes in CREW's simulations.
const MOST_BOOTSTRAP_NODES: usize = 10;

impl Roster {
    /// Picks from `peers` the groups that `options` name.
    pub fn new(peers: &[Peer], options: &Options) -> Result<Self, SetupError> {
        let in_groups = |groups: &[String]| {
            if let Some(unknown) = groups.iter().find(|group| peers.iter().all(|peer| peer.group != **group))
            {
                return Err(SetupError(format!("the scenario has no group `{unknown}`")));
            }
            let numbered = (0..).map(PeerId).zip(peers);
            Ok(numbered
                .filter(|(_, peer)| groups.contains(&peer.group))
                .map(|(id, _)| id)
                .collect::<Vec<_>>())
        };
        let mut members = in_groups(&options.members)?;
        if members.is_empty() {
            members = (0..peers.len() as u32).map(PeerId).collect();
        }
        let mut bootstrap = in_groups(&options.bootstrap)?;
        if bootstrap.is_empty() {
            bootstrap = members.iter().copied().take((members.len() / 6).max(2)).collect();
        }
        bootstrap.truncate(MOST_BOOTSTRAP_NODES);
        let boxes = (options.protocol == ProtocolName::Hierarchy)
            .then(|| Boxes::new(peers, &members, &options.hierarchy));
        Ok(Self { members, bootstrap, boxes, sources: in_groups(&options.workload.sources)? })
    }

    /// Where `peer` stands among the members.
    pub(crate) fn rank(&self, peer: PeerId) -> Option<usize> {
        self.members.binary_search(&peer).ok()
    }

    /// The member after `peer`, in a ring.
    pub(crate) fn successor(&self, peer: PeerId) -> PeerId {
        self.members[self.members.partition_point(|&member| member <= peer) % self.members.len()]
    }

    /// Up to `count` distinct members other than `me`.
    pub(crate) fn sample(&self, me: PeerId, count: usize, rng: &mut impl Rng) -> Vec<PeerId> {
        let drawn = index::sample(rng, self.members.len(), (count + 1).min(self.members.len()));
        drawn.iter().map(|rank| self.members[rank]).filter(|&peer| peer != me).take(count).collect()
    }

    /// A bootstrap node other than `me`.
    pub(crate) fn contact(&self, me: PeerId, rng: &mut impl Rng) -> Option<PeerId> {
        let others: Vec<_> = self.bootstrap.iter().filter(|&&peer| peer != me).collect();
        (!others.is_empty()).then(|| *others[rng.random_range(0..others.len())])
    }
}
