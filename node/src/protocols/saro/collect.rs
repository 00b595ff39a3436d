//! The collect phase, with the weans that it decides and the figures that it yields (sections 2.3.1 and 3.4).

use super::message::{Collect, Cx, Message};
use super::ransub::{Subset, compact};
use super::state::{Attendance, Phase, Saro, root};
use crate::interface::Conn;

/// A child that is late for so many epochs has failed, or has by now given this node up.
const MOST_LATE_EPOCHS: u32 = 3;

impl Saro {
    pub(super) fn on_collect(&mut self, cx: &mut Cx, conn: Conn, mut collect: Collect) {
        let Some(child) = self.children.iter_mut().find(|child| child.conn == conn) else { return };
        collect.subset.members.truncate(self.options.subset.into());
        if collect.epoch == self.epoch || child.attendance != Attendance::Awaited {
            child.attendance = Attendance::Present;
        }
        child.collect = collect;
        self.collect_if_due(cx);
    }

    /// Section 3.3: goes on without the children whose Collect has not come.
    pub(super) fn stop_waiting(&mut self, cx: &mut Cx) {
        let epoch = self.epoch;
        self.drop_children(cx, |child| {
            let Attendance::Late(since) = child.attendance else { return false };
            epoch.saturating_sub(since) >= MOST_LATE_EPOCHS
        });
        for child in self.children.iter_mut().filter(|child| child.attendance == Attendance::Awaited) {
            child.attendance = Attendance::Late(epoch);
            cx.count("late_collects", 1);
        }
        self.collect_if_due(cx);
    }

    pub(super) fn collect_if_due(&mut self, cx: &mut Cx) {
        if self.phase != Phase::Collecting
            || self.children.iter().any(|child| child.attendance == Attendance::Awaited)
        {
            return;
        }
        self.phase = Phase::Resting;
        let itself = Subset::of(cx.me);
        let subset = compact(
            self.active_children().map(|child| &child.collect.subset).chain([&itself]),
            self.options.subset.into(),
            &mut cx.rng,
        );
        self.wean(cx);
        self.report_delay(cx);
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
    fn report_delay(&self, cx: &mut Cx) {
        let delay_us = self.root_path.map(|root_path| root_path.root_delay_us);
        if let Some(delay) = delay_us {
            cx.gauge("root_delay_ms", f64::from(delay) / 1e3);
        }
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
            if let Some(time) = time {
                cx.gauge(name, (time - self.started).as_secs_f64());
            }
        }
    }
}
