//! Partitions: which nodes cannot reach which.

use crate::NodeId;

/// A partition. Nodes on none of its sides are not affected by it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Cut {
    /// By node.
    side: Vec<Option<u32>>,
    rule: Rule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
enum Rule {
    Mutual,
    OneWay,
    Ring { size: u32, reach: u32 },
}

impl Cut {
    /// Nothing passes between different sides.
    pub fn between(sides: &[Vec<NodeId>]) -> Self {
        Self::new(sides.iter().map(Vec::as_slice), Rule::Mutual)
    }

    /// Nothing passes from a side to a later one; the way back stays open.
    pub fn one_way(sides: &[Vec<NodeId>]) -> Self {
        Self::new(sides.iter().map(Vec::as_slice), Rule::OneWay)
    }

    /// The nodes stand in a ring, and each reaches just enough neighbours on both sides to make a
    /// majority with itself. From four nodes up, no two see the same majority.
    pub fn ring_of_majorities(nodes: &[NodeId]) -> Self {
        let size = nodes.len() as u32;
        Self::new(nodes.chunks(1), Rule::Ring { size, reach: (size / 2).div_ceil(2) })
    }

    fn new<'a>(sides: impl Iterator<Item = &'a [NodeId]>, rule: Rule) -> Self {
        let mut side = Vec::new();
        for (number, nodes) in (0..).zip(sides) {
            for node in nodes {
                side.resize(side.len().max(node.index() + 1), None);
                side[node.index()] = Some(number);
            }
        }
        Self { side, rule }
    }

    /// Whether packets from `from` to `to` are lost.
    pub fn blocks(&self, from: NodeId, to: NodeId) -> bool {
        let side = |node: NodeId| self.side.get(node.index()).copied().flatten();
        let (Some(from), Some(to)) = (side(from), side(to)) else { return false };
        match self.rule {
            Rule::Mutual => from != to,
            Rule::OneWay => from < to,
            Rule::Ring { size, reach } => from.abs_diff(to).min(size - from.abs_diff(to)) > reach,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn in_a_ring_every_node_sees_a_majority_of_its_own() {
        for size in 4..30 {
            let nodes: Vec<_> = (0..size).map(NodeId).collect();
            let cut = Cut::ring_of_majorities(&nodes);
            let view = |&from| nodes.iter().filter(|&&to| !cut.blocks(from, to)).collect::<Vec<_>>();
            let views: BTreeSet<_> = nodes.iter().map(view).collect();
            assert_eq!(views.len(), nodes.len());
            assert!(views.iter().all(|view| view.len() > nodes.len() / 2));
        }
    }
}
