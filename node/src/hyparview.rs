//! HyParView (Leitão, Pereira and Rodrigues): a small symmetric active view of open connections, mended from
//! a larger passive view that shuffles keep fresh. Our reconstruction, from public descriptions.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use serde::{Deserialize, Serialize};

use crate::context::{Context, Wire};
use crate::interface::Conn;
use crate::peer::PeerId;

/// The passive view is so many times the active one.
const PASSIVE_FACTOR: usize = 6;
/// The length of a walk, and the hops left at which a newcomer enters a passive view on the way.
const ACTIVE_WALK: u8 = 6;
const PASSIVE_WALK: u8 = 3;
/// How many of each view a shuffle carries.
const SHUFFLED_ACTIVE: usize = 3;
const SHUFFLED_PASSIVE: usize = 4;
/// The time from one shuffle to the next, which the descriptions leave open.
pub(crate) const PERIOD: Duration = Duration::from_secs(10);
/// TCP is the failure detector, but takes a quarter of an hour to give up on a machine that has vanished.
/// So once in this many periods, one end of each link asks for a sign of life.
const PING_PERIODS: u32 = 6;
/// Bootstrap nodes join anew in their first periods.
/// Each may have gathered newcomers before the others were up.
const FOUNDING_PERIODS: u32 = 3;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Request(Priority),
    Accepted,
    /// Refuses a request or ends a link. Its receiver closes the connection.
    Disconnect,
    ForwardJoin {
        newcomer: PeerId,
        hops: u8,
    },
    Shuffle {
        origin: PeerId,
        sample: Vec<PeerId>,
        hops: u8,
    },
    /// The only datagram.
    ShuffleReply(Vec<PeerId>),
    Ping,
    Pong,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Priority {
    /// Granted only if there is room.
    Low,
    /// Granted even if another neighbour must go.
    High,
    /// A newcomer's request to be a neighbour. The receiver makes the newcomer known to others.
    Join,
}

#[derive(Debug)]
pub(crate) struct HyParView {
    size: usize,
    active: BTreeMap<PeerId, Conn>,
    passive: Vec<PeerId>,
    requests: BTreeMap<Conn, PeerId>,
    /// The members of the passive view that have refused in this period.
    refused: Vec<PeerId>,
    /// What the last shuffle gave away, and what its reply therefore replaces first.
    offered: Vec<PeerId>,
    periods: u32,
}

impl HyParView {
    pub fn new(size: usize) -> Self {
        let (active, passive, requests, refused, offered) = Default::default();
        Self { size, active, passive, requests, refused, offered, periods: 0 }
    }

    pub fn neighbours(&self) -> &BTreeMap<PeerId, Conn> {
        &self.active
    }

    pub fn join<M: Wire + From<Message>, T>(&mut self, cx: &mut Context<M, T>) {
        if let Some(contact) = cx.roster.contact(cx.me, &mut cx.rng) {
            self.request(cx, contact, Priority::Join);
        }
    }

    /// To be called once a [`PERIOD`].
    pub fn tick<M: Wire + From<Message>, T>(&mut self, cx: &mut Context<M, T>) {
        self.periods += 1;
        if self.periods.is_multiple_of(PING_PERIODS) {
            for (_, &conn) in self.active.range(cx.me..) {
                cx.ask(conn, &Message::Ping.into());
            }
        }
        // A few nodes that have heard only of each other cannot mend their views alone.
        let is_cut_off = self.active.len() + self.passive.len() < self.size.min(cx.roster.members.len() - 1);
        let is_founding = self.periods <= FOUNDING_PERIODS && cx.roster.bootstrap.contains(&cx.me);
        if is_founding || (is_cut_off && self.requests.is_empty()) {
            self.join(cx);
        }
        self.refused.clear();
        self.fill(cx);
        let Some(&conn) = self.active.values().choose(&mut cx.rng) else { return };
        self.offered = self.passive.sample(&mut cx.rng, SHUFFLED_PASSIVE).copied().collect();
        let mut sample = self.active.keys().copied().sample(&mut cx.rng, SHUFFLED_ACTIVE);
        sample.extend(self.offered.iter().chain([&cx.me]));
        cx.send(conn, &Message::Shuffle { origin: cx.me, sample, hops: ACTIVE_WALK }.into());
    }

    pub fn on_message<M: Wire + From<Message>, T>(
        &mut self,
        cx: &mut Context<M, T>,
        conn: Conn,
        from: PeerId,
        message: Message,
    ) {
        match message {
            Message::Request(priority) => self.on_request(cx, conn, from, priority),
            Message::Accepted => {
                if self.requests.remove(&conn).is_some() {
                    self.link(cx, from, conn);
                    self.fill(cx);
                }
            }
            Message::Disconnect => {
                cx.close(conn);
                self.requests.remove(&conn);
                self.active.retain(|_, link| *link != conn);
                self.remember(cx, &[from], Vec::new());
                self.refused.extend((!self.refused.contains(&from)).then_some(from));
                self.fill(cx);
            }
            Message::ForwardJoin { newcomer, hops } => match self.next_hop(cx, from, hops) {
                Some((next, left)) => {
                    if hops == PASSIVE_WALK {
                        self.remember(cx, &[newcomer], Vec::new());
                    }
                    cx.send(next, &Message::ForwardJoin { newcomer, hops: left }.into());
                }
                None => self.request(cx, newcomer, Priority::High),
            },
            Message::Shuffle { origin, sample, hops } => match self.next_hop(cx, from, hops) {
                Some((next, hops)) => cx.send(next, &Message::Shuffle { origin, sample, hops }.into()),
                None => {
                    let given: Vec<_> = self.passive.sample(&mut cx.rng, sample.len()).copied().collect();
                    cx.send_datagram(origin, &Message::ShuffleReply(given.clone()).into());
                    self.remember(cx, &sample, given);
                }
            },
            Message::Ping => cx.send(conn, &Message::Pong.into()),
            Message::Pong | Message::ShuffleReply(_) => {}
        }
    }

    pub fn on_datagram<M: Wire, T>(&mut self, cx: &mut Context<M, T>, message: Message) {
        if let Message::ShuffleReply(sample) = message {
            let offered = std::mem::take(&mut self.offered);
            self.remember(cx, &sample, offered);
        }
    }

    /// The other end has failed, and so is kept in neither view.
    pub fn on_closed<M: Wire + From<Message>, T>(&mut self, cx: &mut Context<M, T>, conn: Conn) {
        let asked = self.requests.remove(&conn);
        self.passive.retain(|&peer| Some(peer) != asked);
        if self.active.extract_if(.., |_, link| *link == conn).count() > 0 || asked.is_some() {
            self.fill(cx);
        }
    }

    /// Where a walk goes on, and with how many hops left.
    fn next_hop<M, T>(&self, cx: &mut Context<M, T>, from: PeerId, hops: u8) -> Option<(Conn, u8)> {
        let left = hops.min(ACTIVE_WALK).checked_sub(1)?;
        let (_, &next) = self.active.iter().filter(|&(&peer, _)| peer != from).choose(&mut cx.rng)?;
        Some((next, left))
    }

    /// Asks one member of the passive view at a time, while the active one has room.
    fn fill<M: Wire + From<Message>, T>(&mut self, cx: &mut Context<M, T>) {
        if self.active.len() < self.size
            && self.requests.is_empty()
            && let Some(&peer) =
                self.passive.iter().filter(|peer| !self.refused.contains(peer)).choose(&mut cx.rng)
        {
            self.request(cx, peer, if self.active.is_empty() { Priority::High } else { Priority::Low });
        }
    }

    fn request<M: Wire + From<Message>, T>(
        &mut self,
        cx: &mut Context<M, T>,
        peer: PeerId,
        priority: Priority,
    ) {
        if cx.is_other_member(peer) && !self.active.contains_key(&peer) && !self.has_asked(peer) {
            let conn = cx.connect(peer);
            cx.ask(conn, &Message::Request(priority).into());
            self.requests.insert(conn, peer);
        }
    }

    fn has_asked(&self, peer: PeerId) -> bool {
        self.requests.values().any(|&asked| asked == peer)
    }

    fn on_request<M: Wire + From<Message>, T>(
        &mut self,
        cx: &mut Context<M, T>,
        conn: Conn,
        from: PeerId,
        priority: Priority,
    ) {
        // Of two requests that cross, only the one from the lower number may succeed.
        let is_crossing = self.has_asked(from) && cx.me < from;
        let is_full = priority == Priority::Low && self.active.len() >= self.size;
        if is_crossing || is_full || !cx.is_other_member(from) {
            return cx.send(conn, &Message::Disconnect.into());
        }
        cx.send(conn, &Message::Accepted.into());
        self.link(cx, from, conn);
        if priority == Priority::Join {
            let forward = Message::ForwardJoin { newcomer: from, hops: ACTIVE_WALK }.into();
            for &link in self.active.values().filter(|&&link| link != conn) {
                cx.send(link, &forward);
            }
        }
    }

    fn link<M: Wire + From<Message>, T>(&mut self, cx: &mut Context<M, T>, peer: PeerId, conn: Conn) {
        for stale in self.active.remove(&peer).into_iter().filter(|&stale| stale != conn) {
            cx.close(stale);
        }
        if self.active.len() >= self.size
            && let Some((&dropped, &link)) = self.active.iter().choose(&mut cx.rng)
        {
            self.active.remove(&dropped);
            cx.send(link, &Message::Disconnect.into());
            self.remember(cx, &[dropped], Vec::new());
        }
        self.active.insert(peer, conn);
        self.passive.retain(|&known| known != peer);
        cx.ready();
    }

    /// Adds to the passive view. If that is full, those in `replaceable` go first, and then any.
    fn remember<M: Wire, T>(
        &mut self,
        cx: &mut Context<M, T>,
        peers: &[PeerId],
        mut replaceable: Vec<PeerId>,
    ) {
        for &peer in peers {
            if !cx.is_other_member(peer) || self.active.contains_key(&peer) || self.passive.contains(&peer) {
                continue;
            }
            if self.passive.len() < PASSIVE_FACTOR * self.size {
                self.passive.push(peer);
            } else {
                let place_of = |old| self.passive.iter().position(|&known| known == old);
                let place = std::iter::from_fn(|| replaceable.pop()).find_map(place_of);
                let place = place.unwrap_or_else(|| cx.rng.random_range(0..self.passive.len()));
                self.passive[place] = peer;
            }
        }
    }
}
