//! Joining the ring, and keeping it in order (section 4).

use std::time::Duration;

use rand::RngExt;

use super::message::{Cx, Message, Status, Timer};
use super::ring::{LONGEST_LIST, Position};
use super::state::{Crp, FAILURE_TIMEOUT, HEARTBEAT};
use crate::peer::PeerId;

/// A node lets one newcomer in after itself in this time. Without that, a crowd that arrives at once
/// would all join beside the first few nodes.
const ADMISSION: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(3);
/// Where few members are up, random ones seldom answer, so one try in this many goes to a bootstrap node.
const BOOTSTRAP_TRY: u32 = 24;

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
        if let Some(contact) = self.contact(cx) {
            cx.send_datagram(contact, &Message::Join { newcomer: cx.me, hops: None });
        }
        let wait = RETRY.mul_f64(cx.rng.random_range(0.75..1.25));
        cx.set_timer(wait, Timer::Join);
    }

    /// Any member. If all came in through a few, the walks would end near those, where the lists are longest.
    fn contact(&self, cx: &mut Cx) -> Option<PeerId> {
        let is_founder = cx.me == cx.roster.bootstrap[0];
        if cx.roster.is_bootstrap_named || is_founder || self.ring.attempts.is_multiple_of(BOOTSTRAP_TRY) {
            cx.roster.contact(cx.me, &mut cx.rng)
        } else {
            cx.roster.sample(cx.me, 1, &mut cx.rng).pop()
        }
    }

    fn take_place(&mut self, cx: &mut Cx, position: Position, list_size: f32) {
        self.ring.position = Some(position);
        self.ring.list_size = 1.0;
        self.ring.next_admission = cx.now + ADMISSION;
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
            return cx.send_datagram(next, &Message::Join { newcomer, hops: Some(hops - 1) });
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
        cx.send_datagram(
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
            // The paper adds the one to the predecessor's list. The sum of the sizes is the same.
            self.take_place(cx, position, list_size + 1.0);
            successors.truncate(LONGEST_LIST as usize);
            for &peer in [from].iter().chain(successors.first()) {
                self.send_status(cx, peer, true);
            }
            self.ring.beyond = successors;
        }
    }

    /// Takes the sender as successor or predecessor if it is nearer than the present one. Says
    /// whether it needs to hear from us.
    pub(super) fn follow_ring(&mut self, cx: &mut Cx, from: PeerId, status: &Status) -> bool {
        let Some(own) = self.ring.position.filter(|&own| own != status.position) else { return false };
        let ring = &mut self.ring;
        let sender = (from, status.position);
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
            self.profile.ring_distance = self.profile.distance(&status.profile) as u16;
            self.profile.ring_gap = self.profile.capacity.abs_diff(status.profile.capacity);
            if let Some(view) = &status.ring {
                ring.beyond = view
                    .successors
                    .iter()
                    .copied()
                    .take_while(|&peer| peer != cx.me)
                    .take(LONGEST_LIST as usize)
                    .collect();
                // Whoever it takes for its predecessor may stand between us.
                if let Some(peer) = view.predecessor.filter(|&peer| peer != cx.me) {
                    self.send_status(cx, peer, true);
                }
            }
        }
        if let Some(predecessor) =
            self.ring.predecessor().filter(|&peer| peer != from && self.ring.successors() != list_before)
        {
            self.send_status(cx, predecessor, false);
        }
        is_new_successor || is_new_predecessor || is_mistaken
    }

    pub(super) fn repair_ring(&mut self, cx: &mut Cx, gone: &[PeerId]) {
        self.ring.predecessor.take_if(|(peer, _)| gone.contains(peer));
        if self.ring.successor.take_if(|(peer, _)| gone.contains(peer)).is_some() {
            self.ring.shift_list_size(-1.0);
        }
        if self.ring.successor.is_none() {
            // Of those who answer, the nearest wins.
            for &peer in &self.ring.beyond {
                self.send_status(cx, peer, true);
            }
        }
        // With every link lost, any member of the ring will do to start from.
        if self.neighbours.is_empty()
            && cx.now - self.tree.advanced > FAILURE_TIMEOUT
            && let Some(contact) = cx.roster.contact(cx.me, &mut cx.rng)
        {
            self.send_status(cx, contact, true);
        }
    }
}
