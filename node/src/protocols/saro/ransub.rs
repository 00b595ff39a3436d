//! RanSub (section 2): uniformly random subsets, collected up a tree and distributed down it.

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::peer::PeerId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Flavour {
    /// Nodes that come earlier in a total order, which is what lets SARO move without loops
    Ordered,
    /// Any node but one's own descendants. With this and the next two, the tree stays as it was joined
    NonDescendants,
    /// Any node, the same for everyone
    Identical,
    /// Any node, drawn anew for each
    NonIdentical,
}

/// A uniform sample of a population.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Subset {
    pub members: Vec<PeerId>,
    pub population: u32,
}

impl Subset {
    pub fn of(peer: PeerId) -> Self {
        Self { members: vec![peer], population: 1 }
    }
}

/// A uniform sample of the union of disjoint populations, from a sample of each.
pub(super) fn compact<'a>(
    subsets: impl IntoIterator<Item = &'a Subset>,
    size: usize,
    rng: &mut impl Rng,
) -> Subset {
    let mut sources: Vec<_> = subsets.into_iter().cloned().collect();
    let population = sources.iter().fold(0, |sum: u32, source| sum.saturating_add(source.population));
    let mut members = Vec::new();
    while members.len() < size {
        sources.retain(|source| !source.members.is_empty() && source.population > 0);
        let left: u64 = sources.iter().map(|source| u64::from(source.population)).sum();
        if left == 0 {
            break;
        }
        // Weighing by who is left, not by who there was, makes this a draw without replacement.
        let mut dice = rng.random_range(0..left);
        let is_hit = |source: &&mut Subset| {
            dice.checked_sub(source.population.into()).map(|rest| dice = rest).is_none()
        };
        let source = sources.iter_mut().find(is_hit).expect("the weights add up");
        source.population -= 1;
        let member = source.members.swap_remove(rng.random_range(0..source.members.len()));
        members.extend(Some(member).filter(|member| !members.contains(member)));
    }
    Subset { members, population }
}

impl Flavour {
    /// The subset for a node's own use, given what its parent sent, if it has one,
    /// and its children's collect sets.
    pub fn own(
        self,
        me: PeerId,
        received: Option<&Subset>,
        collected: &[&Subset],
        size: usize,
        rng: &mut impl Rng,
    ) -> Subset {
        let itself = Subset::of(me);
        let below = collected.iter().copied();
        match (self, received) {
            (Self::Identical, None) => compact(below.chain([&itself]), size, rng),
            (Self::NonIdentical, _) => compact(below.chain(received), size, rng),
            _ => received.cloned().unwrap_or_default(),
        }
    }

    /// The subset for the child at `index`. `basis` is the node's own subset, or in the non-identical
    /// flavour what it received.
    pub fn for_child(
        self,
        me: PeerId,
        basis: &Subset,
        collected: &[&Subset],
        index: usize,
        size: usize,
        rng: &mut impl Rng,
    ) -> Subset {
        let later = match self {
            Self::Identical => return basis.clone(),
            Self::Ordered => &[],
            Self::NonDescendants | Self::NonIdentical => &collected[index + 1..],
        };
        compact(collected[..index].iter().chain(later).copied().chain([basis, &Subset::of(me)]), size, rng)
    }
}
