//! The stream, which has connections of its own beside those of the tree (section 4.5). On a shared one,
//! a Distribute would wait behind every item that is queued.

use std::collections::BTreeMap;
use std::time::Duration;

use super::message::{Cx, Message, Timer};
use crate::interface::Conn;
use crate::item::Item;
use crate::peer::PeerId;

/// How long the stream outlasts a link that a move has ended, for the items that the new parent had
/// already passed on.
const HANDOVER: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Streams {
    /// Each with the parent or child at its other end, or `None` during a handover.
    open: BTreeMap<Conn, Option<PeerId>>,
}

impl Streams {
    pub fn subscribe(&mut self, cx: &mut Cx, parent: PeerId) {
        let conn = cx.connect(parent);
        cx.send(conn, &Message::Subscribe);
        self.add(cx, conn, parent);
    }

    /// The tree's own connection tells whether `peer` is alive, so this one may be silent.
    pub fn add(&mut self, cx: &mut Cx, conn: Conn, peer: PeerId) {
        cx.allow_idle(conn);
        self.open.insert(conn, Some(peer));
    }

    pub fn has(&self, peer: PeerId) -> bool {
        self.open.values().any(|&other| other == Some(peer))
    }

    /// An item goes along every link of the tree, so that any node can publish.
    pub fn forward(&self, cx: &mut Cx, item: Item, except: Option<Conn>) {
        let data = Message::Data(item);
        for &conn in self.open.keys().filter(|&&conn| Some(conn) != except) {
            cx.send(conn, &data);
        }
    }

    pub fn hand_over(&mut self, cx: &mut Cx, peer: PeerId) {
        for (&conn, other) in self.open.iter_mut().filter(|(_, other)| **other == Some(peer)) {
            *other = None;
            cx.set_timer(HANDOVER, Timer::EndStream(conn));
        }
    }

    pub fn end_with(&mut self, cx: &mut Cx, peer: PeerId) {
        for (conn, _) in self.open.extract_if(.., |_, other| *other == Some(peer)) {
            cx.close(conn);
        }
    }

    pub fn end(&mut self, cx: &mut Cx, conn: Conn) {
        self.open.remove(&conn);
        cx.close(conn);
    }
}
