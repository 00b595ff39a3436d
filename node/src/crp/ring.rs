//! The base ring and its successor lists (sections 3 and 4).
//!
//! A newcomer's position is the middle of the interval that it joins. Positions let any two nodes
//! settle their order, as in Chord, however many join or fail at once.

use std::time::Duration;

use rand::RngExt;
use serde::{Deserialize, Serialize};
use testbed_emulator::Time;

use super::{Crp, Cx, HEARTBEAT, Message, SILENCE, Status, Timer};
use crate::PeerId;

pub(super) type Position = u128;

/// A node lets one newcomer in after itself in this time. Without that, a crowd that arrives at once
/// would all join beside the first few nodes.
const ADMISSION: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(3);
const LONGEST_LIST: f32 = 32.0;

/// What a node tells its predecessor, or one that wrongly takes itself for that.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Outlook {
    predecessor: Option<PeerId>,
    successors: Vec<PeerId>,
}

#[derive(Debug, Default)]
pub(super) struct Ring {
    /// `None` until the node has joined.
    pub position: Option<Position>,
    predecessor: Option<(PeerId, Position)>,
    successor: Option<(PeerId, Position)>,
    /// The nodes after the successor, as far as is known.
    beyond: Vec<PeerId>,
    /// Each join adds one to the sum of these, and the mean comes to about ln n.
    pub list_size: f32,
    /// The last node that took itself for the predecessor and is not.
    mistaken: Option<PeerId>,
    next_admission: Time,
    attempts: u32,
}

impl Ring {
    pub fn successor(&self) -> Option<PeerId> {
        self.successor.map(|(peer, _)| peer)
    }

    pub fn predecessor(&self) -> Option<PeerId> {
        self.predecessor.map(|(peer, _)| peer)
    }

    pub fn is_adjacent(&self, peer: PeerId) -> bool {
        self.successor() == Some(peer) || self.predecessor() == Some(peer)
    }

    pub fn size_estimate(&self) -> f64 {
        f64::from(self.list_size - 0.5).exp()
    }

    /// Returns by how much it could.
    pub fn shift_list_size(&mut self, amount: f32) -> f32 {
        let before = self.list_size;
        self.list_size = if amount.is_finite() { (before + amount).clamp(1.0, LONGEST_LIST) } else { before };
        self.list_size - before
    }

    fn successors(&self) -> Vec<PeerId> {
        self.successor()
            .into_iter()
            .chain(self.beyond.iter().copied())
            .take(self.list_size.ceil() as usize)
            .collect()
    }

    pub fn outlook_for(&self, peer: PeerId) -> Option<Outlook> {
        (self.predecessor() == Some(peer) || self.mistaken == Some(peer))
            .then(|| Outlook { predecessor: self.predecessor(), successors: self.successors() })
    }
}

impl Crp {
    pub(super) fn try_to_join(&mut self, cx: &mut Cx) {
        if self.ring.position.is_some() {
            return;
        }
        // The first bootstrap node founds the ring, unless it is only coming back to one.
        self.ring.attempts += 1;
        if cx.me == cx.roster.bootstrap[0] && self.ring.attempts > 1 {
            self.take_place(cx, 0, 1.0);
            return self.become_root(cx, 1);
        }
        if let Some(contact) = cx.roster.contact(cx.me, &mut cx.rng) {
            cx.tell(contact, &Message::Join { newcomer: cx.me, hops: None });
        }
        let wait = RETRY.mul_f64(cx.rng.random_range(0.75..1.25));
        cx.set_timer(wait, Timer::Join);
    }

    fn take_place(&mut self, cx: &mut Cx, position: Position, list_size: f32) {
        (self.ring.position, self.ring.list_size, self.ring.next_admission) =
            (Some(position), 1.0, cx.now + ADMISSION);
        self.ring.shift_list_size(list_size - 1.0);
        self.tree.advanced = cx.now;
        cx.set_timer_within(HEARTBEAT, Timer::Heartbeat);
        cx.set_timer_within(self.chords.period, Timer::Manage);
    }

    /// A walk of log n hops picks the newcomer's predecessor.
    pub(super) fn on_join(&mut self, cx: &mut Cx, newcomer: PeerId, hops: Option<u8>) {
        let (Some(position), hops) =
            (self.ring.position, hops.unwrap_or(self.ring.list_size.ceil() as u8).min(LONGEST_LIST as u8))
        else {
            return;
        };
        if let Some(next) = self.random_neighbour(cx).filter(|_| hops > 0) {
            return cx.tell(next, &Message::Join { newcomer, hops: Some(hops - 1) });
        }
        let interval = self.ring.successor.map_or(Position::MAX, |(_, next)| next.wrapping_sub(position));
        let is_mending = self.ring.successor.is_none() && !self.neighbours.is_empty();
        if cx.now < self.ring.next_admission
            || interval < 2
            || is_mending
            || self.neighbours.contains_key(&newcomer)
        {
            return;
        }
        self.ring.next_admission = cx.now + ADMISSION;
        let successors = Some(self.ring.successors()).filter(|list| !list.is_empty()).unwrap_or(vec![cx.me]);
        // The newcomer's first heartbeat is what makes it this node's successor.
        cx.tell(
            newcomer,
            &Message::Welcome {
                position: position.wrapping_add(interval / 2),
                successors,
                list_size: self.ring.list_size,
            },
        );
    }

    pub(super) fn on_welcome(
        &mut self,
        cx: &mut Cx,
        from: PeerId,
        position: Position,
        mut successors: Vec<PeerId>,
        list_size: f32,
    ) {
        if self.ring.position.is_none() {
            // The paper adds the one to the predecessor's list; balancing makes that the same.
            self.take_place(cx, position, list_size + 1.0);
            successors.truncate(LONGEST_LIST as usize);
            [from].iter().chain(successors.first()).for_each(|&peer| self.send_status(cx, peer, true));
            self.ring.beyond = successors;
        }
    }

    /// Takes the sender as successor or predecessor if it is nearer than the present one. Says
    /// whether it needs to hear from us.
    pub(super) fn follow_ring(&mut self, cx: &mut Cx, from: PeerId, status: &Status) -> bool {
        let Some(own) = self.ring.position.filter(|&own| own != status.position) else { return false };
        let (ring, sender) = (&mut self.ring, (from, status.position));
        let list_before = ring.successors();
        // A node that has been restarted stands somewhere new.
        for link in [&mut ring.successor, &mut ring.predecessor] {
            link.take_if(|link| link.0 == from && *link != sender);
        }
        let is_new_successor =
            ring.successor.is_none_or(|(_, next)| status.position.wrapping_sub(own) < next.wrapping_sub(own));
        if is_new_successor {
            ring.beyond.splice(..0, ring.successor.replace(sender).map(|(old, _)| old));
            ring.beyond.truncate(LONGEST_LIST as usize);
        }
        let is_nearer = ring
            .predecessor
            .is_none_or(|(_, last)| own.wrapping_sub(status.position) < own.wrapping_sub(last));
        let is_new_predecessor = status.is_successor && is_nearer;
        if is_new_predecessor {
            ring.predecessor = Some(sender);
        }
        let is_mistaken = status.is_successor && ring.predecessor != Some(sender);
        ring.mistaken = is_mistaken.then_some(from);

        if ring.successor == Some(sender) {
            (self.profile.ring_distance, self.profile.ring_gap) = (
                self.profile.distance(&status.profile) as u16,
                self.profile.capacity.abs_diff(status.profile.capacity),
            );
            if let Some(outlook) = &status.ring {
                ring.beyond = outlook
                    .successors
                    .iter()
                    .copied()
                    .take_while(|&peer| peer != cx.me)
                    .take(LONGEST_LIST as usize)
                    .collect();
                // Whoever it takes for its predecessor may stand between us.
                outlook
                    .predecessor
                    .filter(|&peer| peer != cx.me)
                    .into_iter()
                    .for_each(|peer| self.send_status(cx, peer, true));
            }
        }
        if let Some(predecessor) =
            self.ring.predecessor().filter(|&peer| peer != from && self.ring.successors() != list_before)
        {
            self.send_status(cx, predecessor, false);
        }
        is_new_successor || is_new_predecessor || is_mistaken
    }

    pub(super) fn tend_ring(&mut self, cx: &mut Cx, dead: &[PeerId]) {
        self.ring.predecessor.take_if(|(peer, _)| dead.contains(peer));
        if self.ring.successor.take_if(|(peer, _)| dead.contains(peer)).is_some() {
            self.ring.shift_list_size(-1.0);
        }
        if self.ring.successor.is_none() {
            // Of those who answer, the nearest wins.
            self.ring.beyond.iter().for_each(|&peer| self.send_status(cx, peer, true));
        }
        // With every link lost, any member of the ring will do to start from.
        if self.neighbours.is_empty() && cx.now - self.tree.advanced > SILENCE {
            cx.roster
                .contact(cx.me, &mut cx.rng)
                .into_iter()
                .for_each(|contact| self.send_status(cx, contact, true));
        }
    }
}
