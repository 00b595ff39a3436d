//! A Scribe tree for each stripe, with a limit on a node's children in all of them together.
//!
//! A node subscribes at the next hop toward a stripe's key. A parent that is over its limit orphans the
//! child that fits worst. The orphan tries a former sibling (push-down), and then any node with room.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::seq::{IndexedRandom, IteratorRandom};

use testbed_emulator::Time;

use super::message::{Cx, Message, STRIPES, Search, Stripe, Timer};
use super::pastry::{Pastry, shared_digits};
use crate::interface::Conn;
use crate::peer::PeerId;

/// The pause before a new search for a parent, so that refusals cannot spin a node.
const RETRY: Duration = Duration::from_millis(200);
/// After so many refusals in a row a search tries Pastry's route again, and then its last resort.
const MOST_REFUSALS: u32 = 20;
/// A member that has not answered may only be starting, so it is probed this soon,
/// and then with each heartbeat.
const FIRST_PROBE: Duration = Duration::from_secs(3);
pub(super) const HEARTBEAT: Duration = Duration::from_secs(10);
/// Signs of life go by datagram. With two dozen flows through one slow link,
/// a live connection can stall for minutes.
const FAILURE_TIMEOUT: Duration = Duration::from_secs(90);

#[derive(Debug, Default)]
struct Tree {
    /// The parent, or the node that has been asked to become the parent.
    parent: Option<(PeerId, Conn)>,
    /// From the root to this node. Empty while there is no way to the root.
    path: Vec<PeerId>,
    refusals: u32,
    beats_cut_off: u32,
}

#[derive(Clone, Copy, Debug)]
struct Child {
    stripe: Stripe,
    peer: PeerId,
    conn: Conn,
}

#[derive(Debug)]
pub(super) struct Forest {
    capacity: usize,
    pub pastry: Pastry,
    trees: [Tree; STRIPES],
    children: Vec<Child>,
    /// The last sign of life from each parent and child.
    last_heard: BTreeMap<PeerId, Time>,
}

impl Forest {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            pastry: Pastry::default(),
            trees: Default::default(),
            children: Vec::new(),
            last_heard: BTreeMap::new(),
        }
    }

    pub fn children(&self, stripe: Stripe) -> impl Iterator<Item = (PeerId, Conn)> {
        self.children.iter().filter(move |child| child.stripe == stripe).map(|child| (child.peer, child.conn))
    }

    fn stripe_from(&self, conn: Conn) -> Option<Stripe> {
        Stripe::all().find(|stripe| self.trees[stripe.index()].parent.is_some_and(|(_, link)| link == conn))
    }

    /// Looks for a parent, unless this node has one or is the root.
    pub fn subscribe(&mut self, cx: &mut Cx, stripe: Stripe) {
        let tree = &mut self.trees[stripe.index()];
        if tree.parent.is_some() {
            return;
        }
        let search = if tree.refusals < MOST_REFUSALS { Search::Spare } else { Search::LastResort };
        match self.pastry.next_hop(&cx.roster, cx.me, stripe.key()) {
            None => self.set_path(cx, stripe, vec![cx.me]),
            Some(next) if tree.refusals.is_multiple_of(MOST_REFUSALS) => {
                self.ask(cx, stripe, next, Search::Route)
            }
            Some(next) => {
                let any = self.pastry.live(&cx.roster).filter(|&peer| peer != cx.me).choose(&mut cx.rng);
                self.ask(cx, stripe, any.unwrap_or(next), search);
            }
        }
    }

    fn ask(&mut self, cx: &mut Cx, stripe: Stripe, peer: PeerId, search: Search) {
        let conn = cx.connect(peer);
        cx.send(conn, &Message::Subscribe(stripe, search));
        self.watch(cx, peer, conn);
        self.trees[stripe.index()].parent = Some((peer, conn));
    }

    fn watch(&mut self, cx: &mut Cx, peer: PeerId, conn: Conn) {
        cx.allow_idle(conn);
        self.last_heard.entry(peer).or_insert(cx.now);
    }

    pub fn on_subscribe(&mut self, cx: &mut Cx, conn: Conn, peer: PeerId, stripe: Stripe, search: Search) {
        // A child that asks again has lost its link, whether or not we have noticed.
        for child in self.children.extract_if(.., |child| (child.peer, child.stripe) == (peer, stripe)) {
            cx.close(child.conn);
        }
        let path = &self.trees[stripe.index()].path;
        let is_refused = match search {
            Search::Route => false,
            Search::Spare => path.is_empty() || self.children.len() >= self.capacity,
            Search::LastResort => path.is_empty(),
        };
        if is_refused || path.contains(&peer) {
            return cx.send(conn, &Message::Orphaned(Vec::new()));
        }
        self.watch(cx, peer, conn);
        self.children.push(Child { stripe, peer, conn });
        let scarce = (search == Search::LastResort).then_some(stripe);
        let orphan =
            if self.children.len() > self.capacity { self.orphan_one(cx, conn, scarce) } else { None };
        if orphan != Some(conn) {
            cx.send(conn, &Message::Path(self.trees[stripe.index()].path.clone()));
        }
    }

    /// Drops a child of a stripe that is not this node's own, or else the one whose identifier is least like
    /// its stripe's key. Among equals the newcomer goes. The children of a `scarce` stripe go last.
    fn orphan_one(&mut self, cx: &mut Cx, newcomer: Conn, scarce: Option<Stripe>) -> Option<Conn> {
        let me = cx.me;
        let fit = |child: &Child| {
            // A root keeps one child at least, or its stripe would reach nobody.
            let is_vital =
                self.trees[child.stripe.index()].path == [me] && self.children(child.stripe).count() == 1;
            let is_own = shared_digits(me.hashed(), child.stripe.key()) > 0;
            let likeness = is_own.then(|| shared_digits(child.peer.hashed(), child.stripe.key()));
            (is_vital, scarce == Some(child.stripe), likeness, child.conn != newcomer)
        };
        let worst = self.children.iter().map(fit).min()?;
        let &orphan = self.children.iter().filter(|child| fit(child) == worst).choose(&mut cx.rng)?;
        self.children.retain(|child| child.conn != orphan.conn);
        let siblings = self.children(orphan.stripe).map(|(peer, _)| peer);
        let inner = siblings.filter(|peer| shared_digits(peer.hashed(), orphan.stripe.key()) > 0);
        cx.send(orphan.conn, &Message::Orphaned(inner.collect()));
        cx.close(orphan.conn);
        cx.count("orphans", 1);
        Some(orphan.conn)
    }

    pub fn on_path(&mut self, cx: &mut Cx, conn: Conn, mut path: Vec<PeerId>) {
        let Some(stripe) = self.stripe_from(conn) else { return };
        if path.contains(&cx.me) {
            return self.on_orphaned(cx, conn, &[]);
        }
        path.extend((!path.is_empty()).then_some(cx.me));
        self.set_path(cx, stripe, path);
    }

    fn set_path(&mut self, cx: &mut Cx, stripe: Stripe, path: Vec<PeerId>) {
        let tree = &mut self.trees[stripe.index()];
        if !path.is_empty() {
            tree.refusals = 0;
        }
        if tree.path != path {
            tree.path.clone_from(&path);
            let message = Message::Path(path);
            for (_, conn) in self.children(stripe) {
                cx.send(conn, &message);
            }
        }
        if self.trees.iter().all(|tree| !tree.path.is_empty()) {
            cx.ready();
        }
    }

    pub fn on_orphaned(&mut self, cx: &mut Cx, conn: Conn, siblings: &[PeerId]) {
        let Some((stripe, _)) = self.leave_parent(cx, conn) else { return };
        self.trees[stripe.index()].refusals += 1;
        match siblings.choose(&mut cx.rng).filter(|&&sibling| cx.is_other_member(sibling)) {
            Some(&sibling) => self.ask(cx, stripe, sibling, Search::Route),
            None => cx.set_timer(RETRY, Timer::Subscribe(stripe)),
        }
    }

    pub fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        self.children.retain(|child| child.conn != conn);
        let Some((stripe, parent)) = self.leave_parent(cx, conn) else { return };
        self.suspect(cx, parent);
        cx.set_timer(RETRY, Timer::Subscribe(stripe));
    }

    pub fn suspect(&mut self, cx: &mut Cx, peer: PeerId) {
        if peer != cx.me && self.pastry.suspects.insert(peer) {
            cx.set_timer(FIRST_PROBE, Timer::Probe(peer));
        }
    }

    /// If this node has stood in for `peer` as a root, it now joins the true tree.
    pub fn heard(&mut self, cx: &mut Cx, peer: PeerId) {
        self.last_heard.entry(peer).and_modify(|heard| *heard = cx.now);
        if self.pastry.suspects.remove(&peer) {
            for stripe in Stripe::all() {
                self.subscribe(cx, stripe);
            }
        }
    }

    fn leave_parent(&mut self, cx: &mut Cx, conn: Conn) -> Option<(Stripe, PeerId)> {
        let stripe = self.stripe_from(conn)?;
        let (parent, _) = self.trees[stripe.index()].parent.take()?;
        cx.close(conn);
        self.set_path(cx, stripe, Vec::new());
        Some((stripe, parent))
    }

    pub fn heartbeat(&mut self, cx: &mut Cx) {
        let parents = self.trees.iter().filter_map(|tree| tree.parent);
        let links: Vec<_> =
            parents.chain(self.children.iter().map(|child| (child.peer, child.conn))).collect();
        self.last_heard.retain(|&peer, _| links.iter().any(|&(linked, _)| linked == peer));
        for (peer, conn) in links {
            if cx.now - self.last_heard[&peer] > FAILURE_TIMEOUT {
                cx.close(conn);
                self.on_closed(cx, conn);
            }
        }
        let now = cx.now;
        let silent =
            self.last_heard.iter().filter(|&(_, &heard)| now - heard > HEARTBEAT).map(|(peer, _)| peer);
        for &peer in silent.chain(&self.pastry.suspects) {
            cx.send_datagram(peer, &Message::Ping);
        }

        // A node that stays cut off under a live parent may be in a loop, so it starts again.
        for stripe in Stripe::all() {
            let tree = &mut self.trees[stripe.index()];
            tree.beats_cut_off = if tree.path.is_empty() { tree.beats_cut_off + 1 } else { 0 };
            if let Some((_, conn)) =
                tree.parent.filter(|_| HEARTBEAT * tree.beats_cut_off > 2 * FAILURE_TIMEOUT)
            {
                tree.beats_cut_off = 0;
                self.on_orphaned(cx, conn, &[]);
            }
        }
    }

    #[cfg(test)]
    pub fn paths(&self) -> impl Iterator<Item = &[PeerId]> {
        self.trees.iter().map(|tree| &tree.path[..])
    }
}
