//! Who takes part.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use rand::seq::index;
use rand::{Rng, RngExt};

use crate::error::SetupError;
use crate::peer::{Peer, PeerId};

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Groups {
    /// The groups whose nodes take part [default: all]
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    members: Vec<String>,
    /// The groups whose first ten nodes a newcomer contacts; the very first is the root or founder, where
    /// there is one [default: the first sixth of the members, two to ten]
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    bootstrap: Vec<String>,
}

/// The members of a protocol's overlay, and their parts in it.
#[derive(Debug)]
pub struct Roster {
    /// In order.
    pub(crate) members: Vec<PeerId>,
    /// The well-known members that a newcomer may contact.
    pub(crate) bootstrap: Vec<PeerId>,
    /// Whether `--bootstrap` chose them.
    pub(crate) is_bootstrap_named: bool,
    /// The members that share the publishing; empty if each publisher has a workload of its own.
    pub(crate) sources: Vec<PeerId>,
    /// By peer: the number of its domain, in the order of the domains' names.
    domains: Vec<u32>,
    derived: OnceLock<Arc<dyn Any + Send + Sync>>,
}

/// The number of bootstrap nodes in CREW's simulations.
const MOST_BOOTSTRAP_NODES: usize = 10;

impl Roster {
    pub(crate) fn of_groups(
        peers: &[Peer<'_>],
        groups: &Groups,
        sources: &[String],
    ) -> Result<Self, SetupError> {
        let in_groups = |groups: &[String]| {
            if let Some(unknown) = groups.iter().find(|group| peers.iter().all(|peer| peer.group != **group))
            {
                return Err(SetupError(format!("the scenario has no group `{unknown}`")));
            }
            let numbered = (0..).map(PeerId).zip(peers);
            Ok(numbered
                .filter(|(_, peer)| groups.iter().any(|group| group == peer.group))
                .map(|(id, _)| id)
                .collect::<Vec<_>>())
        };
        let mut members = in_groups(&groups.members)?;
        if members.is_empty() {
            members = (0..peers.len() as u32).map(PeerId).collect();
        }
        let mut bootstrap = in_groups(&groups.bootstrap)?;
        if bootstrap.is_empty() {
            bootstrap = members.iter().copied().take((members.len() / 6).max(2)).collect();
        }
        bootstrap.truncate(MOST_BOOTSTRAP_NODES);
        let mut names: Vec<_> = peers.iter().map(|peer| peer.domain).collect();
        // Neighbours mostly share one, so that little is left to sort.
        names.dedup();
        names.sort_unstable();
        names.dedup();
        let domains =
            peers.iter().map(|peer| names.partition_point(|&name| name < peer.domain) as u32).collect();
        Ok(Self {
            members,
            bootstrap,
            is_bootstrap_named: !groups.bootstrap.is_empty(),
            sources: in_groups(sources)?,
            domains,
            derived: OnceLock::new(),
        })
    }

    /// A table that every member would derive alike. In a simulation they share a roster, and so one copy.
    pub(crate) fn derived<T: Any + Send + Sync>(&self, derive: impl FnOnce() -> T) -> Arc<T> {
        let table = Arc::clone(self.derived.get_or_init(|| Arc::new(derive())));
        table.downcast().expect("a roster serves one protocol, which derives one table")
    }

    pub(crate) fn domain_of(&self, peer: PeerId) -> Option<u32> {
        self.domains.get(peer.0 as usize).copied()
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
