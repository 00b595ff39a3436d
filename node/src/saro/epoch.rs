//! One epoch: distribute, probe, transform, collect (sections 2.3, 3.2 and 3.4).

use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::probe::{PROBE_SIZE, Probes, Standing, TRAIN};
use super::ransub::{Flavour, Subset, compact};
use super::{Collect, Cx, Distribute, Message, Phase, Saro, Timer, root};
use crate::{Conn, PeerId};

/// In parts of an epoch: the soonest that a node decides, and the time that its last probe and its move may take.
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

    fn height_us(&self) -> u32 {
        self.children
            .iter()
            .map(|child| child.collect.height_us.saturating_add(child.collect.link_us))
            .max()
            .unwrap_or(0)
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
        self.request.take().into_iter().for_each(|request| cx.close(request.conn));
        (self.epoch, self.epoch_began) = (distribute.epoch, cx.now);
        (self.tree_height_us, self.phase, self.probes) =
            (distribute.tree_height_us, Phase::Probing, Probes::default());
        if distribute.reshuffle {
            self.children.shuffle(&mut cx.rng);
        }
        let (flavour, size) = (self.options.flavour, usize::from(self.options.subset));
        let collected: Vec<_> = self.children.iter().map(|child| &child.collect.subset).collect();
        let own = flavour.own(cx.me, self.parent.map(|_| &distribute.subset), &collected, size, &mut cx.rng);
        let basis = if flavour == Flavour::NonIdentical { &distribute.subset } else { &own };
        for (index, child) in self.children.iter().enumerate() {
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
        self.children.iter_mut().for_each(|child| child.is_awaited = true);

        self.subset = own.members.into_iter().filter(|&peer| cx.is_other_member(peer)).take(size).collect();
        self.learned.extend(&self.subset);
        if flavour == Flavour::Ordered {
            self.fallbacks.clone_from(&self.subset);
        }
        self.schedule(cx, distribute.depth);
    }

    /// All nodes probe in the same part of an epoch, so each decides as late as lets its Collect reach the root
    /// in time. That spreads the load.
    fn schedule(&mut self, cx: &mut Cx, depth: u32) {
        let epoch = self.options.epoch;
        let deadline = (COLLECTION - SLACK_PER_LEVEL * f64::from(depth)).max(EARLIEST_DECISION + MOVE);
        let round_trip =
            self.standing.map_or(epoch, |standing| 2 * Duration::from_micros(standing.root_delay_us.into()));
        let decision =
            (deadline.min(COLLECTION - round_trip.div_duration_f64(epoch)) - MOVE).max(EARLIEST_DECISION);

        let mut targets =
            if self.options.flavour == Flavour::Ordered { self.subset.clone() } else { Vec::new() };
        targets.extend(self.parent.map(|(parent, _)| parent));
        targets.sort_unstable();
        targets.dedup();
        for peer in targets {
            let start = epoch.mul_f64((decision - LAST_PROBE) * cx.rng.random::<f64>());
            (0..TRAIN).for_each(|number| {
                cx.set_timer(start + self.probe_spacing() * number.into(), Timer::Probe(self.epoch, peer))
            });
        }
        cx.set_timer(epoch.mul_f64(decision), Timer::Decide(self.epoch));
        cx.set_timer(epoch.mul_f64(deadline), Timer::CollectDeadline(self.epoch));
    }

    pub(super) fn probe(&mut self, cx: &mut Cx, peer: PeerId) {
        let number = self.probes.send(peer, cx.now);
        cx.tell(peer, &Message::Probe { number, padding: vec![0; PROBE_SIZE] });
    }

    /// Moves for bandwidth if that is lacking, else for delay, else because the parent has asked.
    pub(super) fn decide(&mut self, cx: &mut Cx) {
        self.phase = Phase::Collecting;
        let under = |peer| self.probes.standing_under(peer, self.probe_spacing());
        let parent = self.parent.map(|(parent, _)| parent);
        let Some(current) = parent.and_then(under).or(self.standing) else { return };
        let candidates =
            self.subset.iter().copied().filter(|&peer| Some(peer) != parent && self.probes.has_room(peer));
        let rank = |standing: Standing| (!standing.has_bandwidth, standing.root_delay_us);
        let best = candidates
            .filter_map(|peer| Some((peer, under(peer)?)))
            .min_by_key(|&(_, standing)| rank(standing));

        let meets_targets = |standing: Standing| {
            standing.has_bandwidth
                && standing.root_delay_us.saturating_add(self.height_us()) <= self.target_us()
        };
        let is_weaned = self.weaned_until.is_some_and(|last| self.epoch <= last);
        let is_worth_it = |standing: Standing| {
            rank(Standing { root_delay_us: standing.root_delay_us.saturating_add(LEAST_GAIN_US), ..standing })
                < rank(current)
                || (is_weaned && meets_targets(standing))
        };
        let destination = best.filter(|&(_, standing)| is_worth_it(standing));
        self.loss_us = best
            .filter(|&(_, standing)| meets_targets(standing))
            .map(|(_, standing)| i64::from(standing.root_delay_us) - i64::from(current.root_delay_us));
        self.link_us = parent.and_then(|parent| self.probes.delay_us(parent)).unwrap_or(self.link_us);
        if self.standing.is_some_and(|before| {
            before.has_bandwidth != current.has_bandwidth
                || before.root_delay_us.abs_diff(current.root_delay_us) > LEAST_GAIN_US
        }) {
            self.set_standing(cx, current);
        }
        match destination {
            Some((peer, _)) => {
                self.phase = Phase::Moving;
                self.ask(cx, peer, 0, Some(self.epoch));
            }
            None => self.collect_if_due(cx),
        }
    }

    pub(super) fn on_collect(&mut self, cx: &mut Cx, conn: Conn, mut collect: Collect) {
        let Some(child) = self.children.iter_mut().find(|child| child.conn == conn) else { return };
        collect.subset.members.truncate(self.options.subset.into());
        child.is_awaited &= collect.epoch != self.epoch;
        child.collect = collect;
        self.collect_if_due(cx);
    }

    pub(super) fn give_up_on_children(&mut self, cx: &mut Cx) {
        if self.phase != Phase::Resting {
            self.children.extract_if(.., |child| child.is_awaited).for_each(|child| cx.close(child.conn));
            self.collect_if_due(cx);
        }
    }

    pub(super) fn collect_if_due(&mut self, cx: &mut Cx) {
        if self.phase != Phase::Collecting || self.children.iter().any(|child| child.is_awaited) {
            return;
        }
        self.phase = Phase::Resting;
        let itself = Subset::of(cx.me);
        let subset = compact(
            self.children.iter().map(|child| &child.collect.subset).chain([&itself]),
            self.options.subset.into(),
            &mut cx.rng,
        );
        self.wean(cx);
        self.report_standing(cx);
        match self.parent {
            Some((_, conn)) => cx.send(
                conn,
                &Message::Collect(Collect {
                    epoch: self.epoch,
                    subset,
                    height_us: self.height_us(),
                    link_us: self.link_us,
                    loss_us: self.loss_us,
                }),
            ),
            None if cx.me == root(cx) => self.report_convergence(cx, subset.population),
            None => {}
        }
    }

    /// While the tree misses its target, a full node frees the place whose child has least to lose.
    fn wean(&self, cx: &mut Cx) {
        let movable = self.children.iter().filter_map(|child| Some((child.collect.loss_us?, child.conn)));
        if let Some((_, conn)) =
            movable.min().filter(|_| !self.has_room() && self.tree_height_us > self.target_us())
        {
            cx.count("weans", 1);
            cx.send(conn, &Message::Wean);
        }
    }

    /// The greatest `last_off_target_s` of all nodes is when the tree converged, to within an epoch.
    fn report_standing(&self, cx: &mut Cx) {
        let delay_us = self.standing.map(|standing| standing.root_delay_us);
        delay_us.into_iter().for_each(|delay| cx.gauge("root_delay_ms", f64::from(delay) / 1e3));
        if delay_us.is_none_or(|delay| delay > self.target_us()) {
            // By the root's clock, which the epochs count off.
            let time =
                self.options.epoch.saturating_mul(self.epoch).saturating_add(cx.now - self.epoch_began);
            cx.gauge("last_off_target_s", time.as_secs_f64());
        }
    }

    /// A node that has moved under one that had already collected goes uncounted for an epoch, so the
    /// root believes the height only when nearly all have been heard from.
    fn report_convergence(&mut self, cx: &mut Cx, population: u32) {
        let is_whole = f64::from(population) >= 0.95 * cx.roster.members.len() as f64;
        let is_on_target = is_whole && self.height_us() <= self.target_us();
        self.on_target_since = self.on_target_since.or(Some(cx.now)).filter(|_| is_on_target);
        self.first_on_target = self.first_on_target.or(self.on_target_since);
        cx.gauge("tree_height_ms", f64::from(self.height_us()) / 1e3);
        cx.gauge("on_target", u8::from(is_on_target).into());
        for (name, time) in
            [("first_on_target_s", self.first_on_target), ("on_target_since_s", self.on_target_since)]
        {
            time.into_iter().for_each(|time| cx.gauge(name, (time - self.started).as_secs_f64()));
        }
    }
}
