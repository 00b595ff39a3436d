//! Joins, moves and recovery from failure (section 3.3).

use std::time::Duration;

use rand::seq::IndexedRandom;

use super::message::{Collect, Cx, Message, Timer};
use super::probe::RootPath;
use super::state::{Attendance, Child, Phase, Request, Saro, root};
use crate::interface::Conn;
use crate::peer::PeerId;

/// How many random members a newcomer tries before it troubles the root.
pub(super) const FIRST_CONTACTS: usize = 2;
/// After so many redirections a node takes the first free place, whatever its delay.
const CHOOSY_REDIRECTS: u8 = 5;
const MOST_REDIRECTS: u8 = 40;
const RETRY: Duration = Duration::from_millis(200);

impl Saro {
    pub(super) fn ask(&mut self, cx: &mut Cx, peer: PeerId, redirects: u8, moving_in: Option<u32>) {
        let conn = cx.connect(peer);
        cx.ask(conn, &Message::Join { redirects, moving_in });
        self.request = Some(Request { conn, redirects });
    }

    pub(super) fn rejoin(&mut self, cx: &mut Cx) {
        if self.parent.is_none() && self.request.is_none() {
            let contact = self.fallbacks.pop().unwrap_or(root(cx));
            self.ask(cx, contact, 0, None);
        }
    }

    pub(super) fn on_join(
        &mut self,
        cx: &mut Cx,
        conn: Conn,
        from: PeerId,
        redirects: u8,
        moving_in: Option<u32>,
    ) {
        // A child that asks again has lost its link, whether or not we have noticed.
        self.drop_children(cx, |child| child.peer == from);
        let parent = self.parent.map(|(parent, _)| parent);
        let Some(root_path) = self.root_path.filter(|_| parent != Some(from)) else {
            return cx.send(conn, &Message::Redirect(None));
        };
        let is_choosy = redirects < CHOOSY_REDIRECTS;
        let redirect = match moving_in {
            // This epoch's Distribute may be yet to come here, but the next one's must not have.
            Some(epoch) if self.has_room() && self.epoch <= epoch => None,
            Some(_) => Some(None),
            None if is_choosy && root_path.root_delay_us > self.target_us() && parent.is_some() => {
                Some(parent)
            }
            None if self.has_room() => None,
            None => {
                let around: Vec<_> = self
                    .children
                    .iter()
                    .map(|child| child.peer)
                    .chain(parent.filter(|_| is_choosy))
                    .collect();
                Some(around.choose(&mut cx.rng).copied())
            }
        };
        match redirect {
            Some(to) => cx.send(conn, &Message::Redirect(to)),
            None => {
                cx.send(conn, &Message::Adopted(root_path));
                // Until its first Collect the child is in nobody's subsets,
                // since it may be about to move again.
                self.children.push(Child {
                    peer: from,
                    conn,
                    collect: Collect::default(),
                    attendance: Attendance::Present,
                });
            }
        }
    }

    pub(super) fn on_adopted(&mut self, cx: &mut Cx, conn: Conn, parent: PeerId, theirs: RootPath) {
        if self.request.take_if(|request| request.conn == conn).is_none() {
            return;
        }
        if let Some((old_parent, old)) = self.parent.replace((parent, conn)) {
            cx.send(old, &Message::Leave);
            self.streams.hand_over(cx, old_parent);
            cx.count("moves", 1);
        }
        self.streams.subscribe(cx, parent);
        self.parent_heard = cx.now;
        self.weaned_until = None;
        self.link_us = self.probes.delay_us(parent).unwrap_or(self.link_us);
        self.set_root_path(
            cx,
            RootPath { root_delay_us: theirs.root_delay_us.saturating_add(self.link_us), ..theirs },
        );
        cx.ready();
        self.finish_moving(cx);
    }

    pub(super) fn on_refused(&mut self, cx: &mut Cx, conn: Conn, redirected_to: Option<PeerId>) {
        let Some(Request { redirects, .. }) = self.request.take_if(|request| request.conn == conn) else {
            return;
        };
        cx.close(conn);
        match redirected_to.filter(|&peer| cx.is_other_member(peer) && redirects < MOST_REDIRECTS) {
            _ if self.parent.is_some() => self.move_on(cx),
            Some(peer) => self.ask(cx, peer, redirects + 1, None),
            None => cx.set_timer(RETRY, Timer::Rejoin),
        }
    }

    pub(super) fn finish_moving(&mut self, cx: &mut Cx) {
        if self.phase == Phase::Moving {
            self.phase = Phase::Collecting;
            self.collect_if_due(cx);
        }
    }

    /// The whole subtree stays together, and comes back with one move of its top.
    pub(super) fn lose_parent(&mut self, cx: &mut Cx) {
        if let Some((parent, conn)) = self.parent.take() {
            cx.close(conn);
            self.streams.end_with(cx, parent);
        }
        cx.count("parent_failures", 1);
        self.cut_off(cx);
        self.rejoin(cx);
    }

    pub(super) fn cut_off(&mut self, cx: &mut Cx) {
        if self.root_path.take().is_some() {
            self.send_to_children(cx, &Message::Orphaned);
        }
        self.phase = Phase::Resting;
    }
}
