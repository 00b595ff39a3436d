//! An epoch up to its collect phase: distribute, probe, transform (sections 2.3.2 and 3.2).

use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::message::{Cx, Distribute, Message, Timer};
use super::probe::{PROBE_SIZE, Probes, RootPath, TRAIN};
use super::ransub::{Flavour, Subset};
use super::state::{Attendance, Phase, Saro};
use crate::peer::PeerId;

/// In parts of an epoch: the soonest that a node decides,
/// and the time that its last probe and its move may take.
const EARLIEST_DECISION: f64 = 0.5;
const LAST_PROBE: f64 = 0.1;
const MOVE: f64 = 0.15;
/// The root waits for its children until this part, and each level a little less, so that one
/// failure does not cascade up the tree.
const COLLECTION: f64 = 0.95;
const SLACK_PER_LEVEL: f64 = 0.015;
/// A smaller gain is noise.
const LEAST_GAIN_US: u32 = 1000;
pub(super) const WEAN_EPOCHS: u32 = 3;

impl Saro {
    fn probe_spacing(&self) -> Duration {
        Duration::from_secs_f64(
            PROBE_SIZE as f64 * 8.0
                / self.options.bandwidth_target.bits_per_second().unwrap_or(u64::MAX) as f64,
        )
    }

    /// At the root. Children are reshuffled every epoch.
    pub(super) fn begin_epoch(&mut self, cx: &mut Cx) {
        cx.set_timer(self.options.epoch, Timer::NewEpoch);
        let distribute = Distribute {
            epoch: self.epoch + 1,
            subset: Subset::default(),
            reshuffle: true,
            depth: 0,
            tree_height_us: self.height_us(),
        };
        self.on_distribute(cx, distribute);
    }

    pub(super) fn on_distribute(&mut self, cx: &mut Cx, distribute: Distribute) {
        self.parent_heard = cx.now;
        // A node that has just moved can get an epoch twice. Its Collect is on its way, or has gone.
        if distribute.epoch == self.epoch {
            return;
        }
        // A move that is still unanswered was safe only in the last epoch's order.
        if let Some(request) = self.request.take() {
            cx.close(request.conn);
        }
        (self.epoch, self.epoch_began) = (distribute.epoch, cx.now);
        self.tree_height_us = distribute.tree_height_us;
        self.phase = Phase::Probing;
        self.probes = Probes::default();
        if distribute.reshuffle {
            self.children.shuffle(&mut cx.rng);
        }
        let flavour = self.options.flavour;
        let size = usize::from(self.options.subset);
        let collected: Vec<_> = self.active_children().map(|child| &child.collect.subset).collect();
        let own = flavour.own(cx.me, self.parent.map(|_| &distribute.subset), &collected, size, &mut cx.rng);
        let basis = if flavour == Flavour::NonIdentical { &distribute.subset } else { &own };
        for (index, child) in self.active_children().enumerate() {
            let subset = flavour.for_child(cx.me, basis, &collected, index, size, &mut cx.rng);
            cx.send(
                child.conn,
                &Message::Distribute(Distribute {
                    subset,
                    depth: distribute.depth.saturating_add(1),
                    ..distribute
                }),
            );
        }
        for child in self.children.iter_mut().filter(|child| child.attendance == Attendance::Present) {
            child.attendance = Attendance::Awaited;
        }

        self.subset = own.members.into_iter().filter(|&peer| cx.is_other_member(peer)).take(size).collect();
        self.learned.extend(&self.subset);
        if flavour == Flavour::Ordered {
            self.fallbacks.clone_from(&self.subset);
        }
        self.schedule(cx, distribute.depth);
    }

    /// All nodes probe in the same part of an epoch,
    /// so each decides as late as lets its Collect reach the root in time. That spreads the load.
    fn schedule(&mut self, cx: &mut Cx, depth: u32) {
        let epoch = self.options.epoch;
        let deadline = (COLLECTION - SLACK_PER_LEVEL * f64::from(depth)).max(EARLIEST_DECISION + MOVE);
        let round_trip = self
            .root_path
            .map_or(epoch, |root_path| 2 * Duration::from_micros(root_path.root_delay_us.into()));
        let decision =
            (deadline.min(COLLECTION - round_trip.div_duration_f64(epoch)) - MOVE).max(EARLIEST_DECISION);

        let mut targets =
            if self.options.flavour == Flavour::Ordered { self.subset.clone() } else { Vec::new() };
        targets.extend(self.parent.map(|(parent, _)| parent));
        targets.sort_unstable();
        targets.dedup();
        for peer in targets {
            let start = epoch.mul_f64((decision - LAST_PROBE) * cx.rng.random::<f64>());
            for number in 0..TRAIN {
                cx.set_timer(start + self.probe_spacing() * number.into(), Timer::Probe(self.epoch, peer));
            }
        }
        cx.set_timer(epoch.mul_f64(decision), Timer::Decide(self.epoch));
        cx.set_timer(epoch.mul_f64(deadline), Timer::CollectDeadline(self.epoch));
    }

    pub(super) fn probe(&mut self, cx: &mut Cx, peer: PeerId) {
        let number = self.probes.send(peer, cx.now);
        cx.send_datagram(peer, &Message::Probe { number, padding: vec![0; PROBE_SIZE] });
    }

    /// Moves for bandwidth if that is lacking, else for delay, else because the parent has asked.
    pub(super) fn decide(&mut self, cx: &mut Cx) {
        self.phase = Phase::Collecting;
        let under = |peer| self.probes.root_path_under(peer, self.probe_spacing());
        let parent = self.parent.map(|(parent, _)| parent);
        let Some(current) = parent.and_then(under).or(self.root_path) else { return };
        let candidates =
            self.subset.iter().copied().filter(|&peer| Some(peer) != parent && self.probes.has_room(peer));
        let rank = |root_path: RootPath| (!root_path.has_bandwidth, root_path.root_delay_us);
        let mut places = Vec::from_iter(candidates.filter_map(|peer| Some((peer, under(peer)?))));
        places.sort_by_key(|&(_, root_path)| rank(root_path));

        let meets_targets = |root_path: RootPath| {
            root_path.has_bandwidth
                && root_path.root_delay_us.saturating_add(self.height_us()) <= self.target_us()
        };
        let is_weaned = self.weaned_until.is_some_and(|last| self.epoch <= last);
        let is_worth_it = |root_path: RootPath| {
            rank(RootPath {
                root_delay_us: root_path.root_delay_us.saturating_add(LEAST_GAIN_US),
                ..root_path
            }) < rank(current)
                || (is_weaned && meets_targets(root_path))
        };
        let better = places.iter().take_while(|&&(_, root_path)| is_worth_it(root_path));
        let better = better.map(|&(peer, _)| peer).collect();
        self.loss_us = places
            .first()
            .filter(|&&(_, root_path)| meets_targets(root_path))
            .map(|(_, root_path)| i64::from(root_path.root_delay_us) - i64::from(current.root_delay_us));
        self.link_us = parent.and_then(|parent| self.probes.delay_us(parent)).unwrap_or(self.link_us);
        if self.root_path.is_some_and(|before| {
            before.has_bandwidth != current.has_bandwidth
                || before.root_delay_us.abs_diff(current.root_delay_us) > LEAST_GAIN_US
        }) {
            self.set_root_path(cx, current);
        }
        self.phase = Phase::Moving;
        self.destinations = (better, cx.now + self.options.epoch.mul_f64(MOVE / 2.0));
        self.move_on(cx);
    }

    /// One epoch's subsets have much in common, so many nodes ask the same parent at once, and the furthest
    /// are refused. With no second choice they would stay where they are for many epochs.
    pub(super) fn move_on(&mut self, cx: &mut Cx) {
        let (untried, until) = &mut self.destinations;
        match untried.pop_front().filter(|_| self.phase == Phase::Moving && cx.now <= *until) {
            Some(peer) => self.ask(cx, peer, 0, Some(self.epoch)),
            None => self.finish_moving(cx),
        }
    }
}
