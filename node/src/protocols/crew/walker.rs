//! The random walker (section 6). It visits nodes ahead of need and keeps the connections open, so
//! that neither a pull nor a request to become neighbours waits for TCP's handshake.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use testbed_emulator::Time;

use super::message::{Cx, Message, Timer};
use crate::interface::Conn;
use crate::peer::PeerId;

/// The size of the look-ahead buffer, which the paper does not give.
/// A longer one crowds a slow link with handshakes.
const LOOKAHEAD: usize = 5;
/// The pause after a failed step, so that refused connections cannot spin the walk.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Walker {
    /// Where the walk can go next, newest first.
    frontier: VecDeque<PeerId>,
    visiting: BTreeMap<Conn, PeerId>,
    /// The node look-ahead buffer.
    visited: VecDeque<(PeerId, Conn)>,
    paused_until: Time,
}

impl Walker {
    /// The next random node, with an open connection to it.
    pub fn take(&mut self) -> Option<(PeerId, Conn)> {
        self.visited.pop_front()
    }

    pub fn suggest(&mut self, cx: &Cx, next: Option<PeerId>) {
        if let Some(next) = next.filter(|&next| cx.is_other_member(next)) {
            self.frontier.push_front(next);
            self.frontier.truncate(LOOKAHEAD);
        }
    }

    /// Fills the buffer. A walk with nowhere to go starts again from a `neighbour`.
    pub fn look_ahead(&mut self, cx: &mut Cx, neighbour: impl Fn(&mut Cx) -> Option<PeerId>) {
        while self.visiting.len() + self.visited.len() < LOOKAHEAD && cx.now >= self.paused_until {
            let restart = || self.visiting.is_empty().then(|| neighbour(cx))?;
            let Some(next) = self.frontier.pop_front().or_else(restart) else { return };
            let conn = cx.connect(next);
            cx.ask(conn, &Message::Step);
            self.visiting.insert(conn, next);
        }
    }

    /// Forgets where the walk has been.
    pub fn reset(&mut self, cx: &mut Cx) {
        let Self { visiting, visited, .. } = std::mem::take(self);
        for conn in visiting.into_keys().chain(visited.into_iter().map(|(_, conn)| conn)) {
            cx.close(conn);
        }
    }

    pub fn on_next(&mut self, cx: &Cx, conn: Conn, next: Option<PeerId>) {
        if let Some(peer) = self.visiting.remove(&conn) {
            self.visited.push_back((peer, conn));
            self.suggest(cx, next);
        }
    }

    pub fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        self.visited.retain(|&(_, open)| open != conn);
        if self.visiting.remove(&conn).is_some() {
            self.paused_until = cx.now + PAUSE;
            cx.set_timer(PAUSE, Timer::BackoffEnded);
        }
    }
}
