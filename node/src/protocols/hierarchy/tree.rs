//! Adaptive dissemination's tree, and its transition to gossip (sections 4.1 and 4.3).

use std::collections::BTreeMap;

use rand::seq::IteratorRandom;

use super::boxes::Boxes;
use super::gossip::Gossip;
use super::message::{BranchId, Cx, Message, Multicast, Timer};
use super::options::Options;
use crate::peer::PeerId;

/// This node's part in an item's tree, until its children have answered for theirs.
#[derive(Debug)]
struct Branch {
    multicast: Multicast,
    /// More than one if a lost acknowledgement has made an ancestor try again.
    parents: Vec<PeerId>,
    /// With this node.
    ancestors: Vec<PeerId>,
    /// The child subtrees that are not yet seen to,
    /// each with whether a first acknowledgement has come from it.
    open: BTreeMap<usize, bool>,
    /// Each with its subtree.
    children: BTreeMap<PeerId, usize>,
    tries: u8,
}

#[derive(Debug)]
pub(super) struct Tree {
    options: Options,
    branches: BTreeMap<BranchId, Branch>,
}

impl Tree {
    pub fn new(options: Options) -> Self {
        Self { options, branches: BTreeMap::new() }
    }

    /// Passes an item to one member of each child subtree of the subtree that it is for.
    pub fn branch(
        &mut self,
        cx: &mut Cx,
        gossip: &mut Gossip,
        multicast: Multicast,
        parent: PeerId,
        mut ancestors: Vec<PeerId>,
    ) {
        let id = (multicast.item.id, multicast.height);
        let height = multicast.height;
        if let Some(branch) = self.branches.get_mut(&id) {
            return branch.parents.extend((!branch.parents.contains(&parent)).then_some(parent));
        }
        let boxes = Boxes::shared(&cx.roster, self.options.layout);
        let first = boxes.subtree_of(cx.me, height).unwrap_or(0) * boxes.branching;
        let open = (first..first + boxes.branching).map(|subtree| (subtree, false)).collect();
        ancestors.push(cx.me);
        let branch =
            Branch { multicast, parents: vec![parent], ancestors, open, children: BTreeMap::new(), tries: 0 };
        self.branches.insert(id, branch);
        self.try_children(cx, gossip, id);
        if !self.options.single_ack && self.branches.contains_key(&id) {
            // A child's own time-outs, a level down, come earlier.
            let rounds = (height + 1) * u32::from(self.options.child_tries);
            cx.set_timer(self.options.round * rounds, Timer::SecondAcknowledgements(id));
        }
    }

    /// Sends the item to a new member of each subtree from which no acknowledgement has come.
    pub fn try_children(&mut self, cx: &mut Cx, gossip: &mut Gossip, id: BranchId) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let silent: Vec<_> =
            branch.open.iter().filter(|&(_, &has)| !has).map(|(&subtree, _)| subtree).collect();
        if silent.is_empty() {
            return;
        }
        let Some(below) =
            branch.multicast.height.checked_sub(1).filter(|_| branch.tries < self.options.child_tries)
        else {
            return self.fall_back(cx, gossip, id);
        };
        branch.tries += 1;
        let boxes = Boxes::shared(&cx.roster, self.options.layout);
        let mut is_stuck = false;
        for subtree in silent {
            let is_inside = |peer: &PeerId| boxes.subtree_of(*peer, below) == Some(subtree);
            let is_new =
                |peer: &PeerId| !branch.ancestors.contains(peer) && !branch.children.contains_key(peer);
            let known = gossip.views[below as usize + 1].iter().copied().filter(is_inside).filter(is_new);
            let Some(child) = known.choose(&mut cx.rng) else {
                is_stuck = true;
                continue;
            };
            let multicast = Multicast { height: below, ..branch.multicast.clone() };
            let ancestors = branch.ancestors.iter().copied().filter(is_inside).collect();
            cx.send_datagram(child, &Message::Tree { multicast, ancestors });
            branch.children.insert(child, subtree);
        }
        if is_stuck {
            self.fall_back(cx, gossip, id);
        } else {
            cx.set_timer(self.options.round, Timer::FirstAcknowledgements(id));
        }
    }

    pub fn on_received(&mut self, cx: &mut Cx, from: PeerId, id: BranchId) {
        if self.options.single_ack {
            self.on_covered(cx, from, id);
        } else if let Some(branch) = self.branches.get_mut(&id)
            && let Some(&subtree) = branch.children.get(&from)
        {
            branch.open.entry(subtree).and_modify(|has_acknowledged| *has_acknowledged = true);
        }
    }

    pub fn on_covered(&mut self, cx: &mut Cx, from: PeerId, id: BranchId) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        branch.open.retain(|subtree, _| branch.children.get(&from) != Some(subtree));
        if branch.open.is_empty() {
            self.finish(cx, id);
        }
    }

    /// The tree goes no further from here, so gossip takes over in this subtree.
    pub fn fall_back(&mut self, cx: &mut Cx, gossip: &mut Gossip, id: BranchId) {
        if let Some(multicast) = self.finish(cx, id) {
            cx.count("transitions_to_gossip", (multicast.height > 0).into());
            gossip.start(cx, multicast);
        }
    }

    fn finish(&mut self, cx: &mut Cx, id @ (item, height): BranchId) -> Option<Multicast> {
        let Branch { multicast, parents, .. } = self.branches.remove(&id)?;
        if !self.options.single_ack {
            for parent in parents {
                cx.send_datagram(parent, &Message::Covered((item, height + 1)));
            }
        }
        Some(multicast)
    }
}
