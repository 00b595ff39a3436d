//! The shared tree and its repair (sections 6.1 and 6.3).
//!
//! A node that loses its parent takes a chord neighbour that was not below that parent, or else its
//! successor. Lists of ancestors are out of date when many nodes fail at once, so the root also sends a
//! numbered beat down the tree. A node that has stopped getting beats takes a neighbour with a later one,
//! which cannot be its descendant.

use std::time::Duration;

use rand::RngExt;

use super::message::{Beat, Cx, Message};
use super::state::{Crp, HEARTBEAT, Neighbour};
use crate::peer::PeerId;

const REBUILD: Duration = Duration::from_secs(120);
/// Without a beat for this long, a node looks for another parent; for this long, it suspects that
/// the root and its predecessor have both failed.
const CUT_OFF: Duration = Duration::from_secs(8);
const ROOTLESS: Duration = Duration::from_secs(50);
/// Bounds a list of ancestors that has gone round a loop.
const MOST_ANCESTORS: usize = 64;

fn ancestors_under(parent: PeerId, theirs: &[PeerId]) -> Vec<PeerId> {
    std::iter::once(parent).chain(theirs.iter().copied()).take(MOST_ANCESTORS).collect()
}

impl Crp {
    pub(super) fn become_root(&mut self, cx: &mut Cx, round: u32) {
        self.adopt(cx, Vec::new(), Beat { round, root: cx.me, number: 0 });
        self.spread_build(cx);
    }

    fn adopt(&mut self, cx: &mut Cx, ancestors: Vec<PeerId>, beat: Beat) {
        self.tree.beat = Some(beat);
        self.tree.advanced = cx.now;
        self.move_under(cx, ancestors);
        cx.ready();
    }

    fn move_under(&mut self, cx: &mut Cx, ancestors: Vec<PeerId>) {
        let old = self.tree.parent;
        let new = ancestors.first().copied();
        (self.tree.parent, self.tree.ancestors) = (new, ancestors);
        if old != new {
            for peer in old.into_iter().chain(new) {
                self.send_status(cx, peer, false);
            }
        }
    }

    /// To every neighbour but the successor, which is a random node and makes a poor child.
    fn spread_build(&self, cx: &mut Cx) {
        let Some(beat) = self.tree.beat else { return };
        let skipped =
            [self.tree.parent, self.ring.successor().filter(|&next| Some(next) != self.ring.predecessor())];
        for peer in self.overlay().filter(|&peer| !skipped.contains(&Some(peer))) {
            cx.send_datagram(peer, &Message::Build(beat, self.tree.ancestors.clone()));
        }
    }

    pub(super) fn on_build(&mut self, cx: &mut Cx, from: PeerId, beat: Beat, theirs: &[PeerId]) {
        if Some(beat) > self.tree.beat && self.neighbours.contains_key(&from) {
            self.adopt(cx, ancestors_under(from, theirs), beat);
            self.spread_build(cx);
        }
    }

    /// The role of root passes to ever higher capacities for as long as a neighbour has one.
    pub(super) fn elect_root(&mut self, cx: &mut Cx, round: u32) {
        let strongest = self.overlay().max_by_key(|peer| self.neighbours[peer].profile.capacity);
        match strongest.filter(|peer| self.neighbours[peer].profile.capacity > self.profile.capacity) {
            Some(peer) => cx.send_datagram(peer, &Message::ElectRoot(round)),
            None => self.become_root(cx, round),
        }
    }

    pub(super) fn on_beat(&mut self, cx: &mut Cx, from: PeerId, beat: Beat, theirs: &[PeerId]) {
        if self.tree.parent == Some(from) && Some(beat) > self.tree.beat {
            self.tree.ancestors = ancestors_under(from, theirs);
            self.pass_on(cx, beat);
        }
    }

    fn pass_on(&mut self, cx: &mut Cx, beat: Beat) {
        self.tree.beat = Some(beat);
        self.tree.advanced = cx.now;
        for (&peer, _) in self.neighbours.iter().filter(|(_, neighbour)| neighbour.is_child) {
            cx.send_datagram(peer, &Message::Beat(beat, self.tree.ancestors.clone()));
        }
    }

    /// Takes the nearest neighbour that is better connected than this node.
    pub(super) fn find_parent(&mut self, cx: &mut Cx) {
        let connected = self.neighbours.iter().filter_map(|(&peer, neighbour)| {
            Some((
                self.profile.distance(&neighbour.profile),
                peer,
                neighbour.beat.filter(|&beat| Some(beat) > self.tree.beat)?,
            ))
        });
        if let Some((_, peer, beat)) = connected.min_by(|a, b| a.0.total_cmp(&b.0)) {
            self.adopt(cx, ancestors_under(peer, &self.neighbours[&peer].ancestors), beat);
            self.pass_on(cx, beat);
        }
    }

    /// Leaves the subtree of the ancestor `lost`, if this node is still in it.
    pub(super) fn switch_parent(&mut self, cx: &mut Cx, lost: PeerId) {
        // Everyone is below the root, whose loss takes a new tree.
        let root = self.tree.beat.map(|beat| beat.root).filter(|&root| root != lost);
        if root.is_none() || !self.tree.ancestors.contains(&lost) {
            return;
        }
        let is_outside = |peer, Neighbour { ancestors, .. }: &Neighbour| {
            let top = ancestors.last().copied().unwrap_or(peer);
            Some(top) == root && peer != lost && !ancestors.contains(&lost) && !ancestors.contains(&cx.me)
        };
        let distance = |neighbour: &Neighbour| self.profile.distance(&neighbour.profile);
        let nearest = self
            .neighbours
            .iter()
            .filter(|&(&peer, neighbour)| neighbour.is_chord && is_outside(peer, neighbour))
            .min_by(|a, b| distance(a.1).total_cmp(&distance(b.1)));
        if let Some((&peer, neighbour)) = nearest {
            self.move_under(cx, ancestors_under(peer, &neighbour.ancestors));
        } else if let Some(successor) = self.ring.next_after(lost) {
            cx.count("forced_parents", 1);
            self.move_under(cx, vec![successor]);
            cx.send_datagram(successor, &Message::ForceParent(lost));
        }
    }

    /// `gone` have left or failed.
    pub(super) fn repair_tree(&mut self, cx: &mut Cx, gone: &[PeerId]) {
        if let Some(parent) = self.tree.parent.take_if(|parent| gone.contains(parent)) {
            self.switch_parent(cx, parent);
        }
        if let Some(beat) = self.tree.beat
            && gone.contains(&beat.root)
            && self.ring.successor() == Some(beat.root)
        {
            self.become_root(cx, beat.round.saturating_add(1));
        }
    }

    /// Once a heartbeat: the root sends its beat, and the others see whether it still reaches them.
    pub(super) fn watch_beat(&mut self, cx: &mut Cx) {
        let Some(beat) = self.tree.beat else { return };
        let silence = cx.now - self.tree.advanced;
        let next_round = beat.round.saturating_add(1);
        if beat.root == cx.me {
            let number = beat.number.saturating_add(1);
            // A root that has been cut off, or replaced while away, gives way to a later tree.
            if self.neighbours.values().any(|neighbour| neighbour.beat > Some(beat)) {
                return self.find_parent(cx);
            }
            self.pass_on(cx, Beat { number, ..beat });
            if (HEARTBEAT * number).as_secs().is_multiple_of(REBUILD.as_secs()) {
                self.elect_root(cx, next_round);
            }
        } else if silence > ROOTLESS && cx.rng.random_ratio(1, 8) {
            self.become_root(cx, next_round);
        } else if silence > CUT_OFF {
            self.find_parent(cx);
        }
    }
}
