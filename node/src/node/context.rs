//! Everything that a protocol can see and do.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use testbed_emulator::Time;

use super::{Conn, Output, Protocol, Report};
use crate::{Item, PeerId, Roster};

/// A connection that is silent for this long may have lost its other end to a crash.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// Counts are reported no more often than this, to keep the event log small.
const COUNT_PERIOD: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Link {
    peer: PeerId,
    /// The last sign of life, or the start of the wait for an answer.
    heard: Time,
    /// The last time that we gave the peer a sign of life.
    spoke: Time,
    awaiting_answer: bool,
}

pub(crate) struct Context<P: Protocol> {
    pub now: Time,
    pub me: PeerId,
    pub roster: Arc<Roster>,
    pub rng: Xoshiro256PlusPlus,
    pub(super) ready_at: Option<Time>,
    pub(super) outputs: VecDeque<Output>,
    /// Keyed by deadline, then by order of setting.
    timers: BTreeMap<(Time, u64), P::Timer>,
    timers_set: u64,
    links: BTreeMap<Conn, Link>,
    links_opened: u32,
    /// No link is overdue before this.
    next_check: Option<Time>,
    /// Each count, and whether it has changed since it was last reported.
    counts: Vec<(&'static str, u64, bool)>,
    next_counts: Option<Time>,
}

impl<P: Protocol> Context<P> {
    pub(super) fn new(roster: Arc<Roster>, me: PeerId, seed: u64, now: Time) -> Self {
        Self {
            now,
            me,
            roster,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed ^ ((u64::from(me.0) + 1) << 32)),
            ready_at: None,
            outputs: VecDeque::new(),
            timers: BTreeMap::new(),
            timers_set: 0,
            links: BTreeMap::new(),
            links_opened: 0,
            next_check: None,
            counts: Vec::new(),
            next_counts: None,
        }
    }

    /// Whether `peer`, as named in a message, is a member other than this node.
    pub fn is_other_member(&self, peer: PeerId) -> bool {
        peer != self.me && self.roster.rank(peer).is_some()
    }

    /// Sends a message over UDP, if `peer` is a member. Names that came in a message need no other check.
    pub fn tell(&mut self, peer: PeerId, message: &P::Message) {
        if self.is_other_member(peer) {
            let bytes = self.encode(message);
            self.outputs.push_back(Output::Datagram(peer, bytes));
        }
    }

    fn encode(&mut self, message: &P::Message) -> Vec<u8> {
        let bytes = postcard::to_stdvec(message).expect("messages are plain data");
        if !P::carries_content(message) {
            self.count("control_messages", 1);
            self.count("control_bytes", bytes.len() as u64);
        }
        bytes
    }

    pub fn connect(&mut self, peer: PeerId) -> Conn {
        let conn = self.open(peer);
        self.outputs.push_back(Output::Connect(conn, peer));
        conn
    }

    pub fn send(&mut self, conn: Conn, message: &P::Message) {
        if let Some(link) = self.links.get_mut(&conn) {
            link.spoke = self.now;
            let bytes = self.encode(message);
            self.outputs.push_back(Output::Send(conn, bytes));
        }
    }

    /// Sends a message that the peer must answer, if only by closing. The connection is given up
    /// once neither the message nor its answer has made progress for [`Protocol::PATIENCE`].
    pub fn ask(&mut self, conn: Conn, message: &P::Message) {
        self.send(conn, message);
        self.keep_waiting(conn);
    }

    /// Goes on waiting for an answer after a message that was not it.
    pub fn keep_waiting(&mut self, conn: Conn) {
        if let Some(link) = self.links.get_mut(&conn).filter(|link| !link.awaiting_answer) {
            (link.awaiting_answer, link.heard) = (true, self.now);
            self.check_by(self.now + P::PATIENCE);
        }
    }

    pub fn close(&mut self, conn: Conn) {
        if self.forget(conn) {
            self.outputs.push_back(Output::Close(conn));
        }
    }

    pub fn set_timer(&mut self, after: Duration, timer: P::Timer) {
        self.timers_set += 1;
        self.timers.insert((self.now + after, self.timers_set), timer);
    }

    /// Sets a timer for a random part of `period`, so that nodes started together fall out of step.
    pub fn set_timer_within(&mut self, period: Duration, timer: P::Timer) {
        let after = period.mul_f64(self.rng.random());
        self.set_timer(after, timer);
    }

    /// Reports that the node has joined, the first time that it is called.
    pub fn ready(&mut self) {
        if self.ready_at.is_none() {
            self.ready_at = Some(self.now);
            self.report(Report::Ready);
        }
    }

    /// Delivers `item` if its hash is right, and says whether it was.
    pub fn deliver(&mut self, item: Item) -> bool {
        let intact = item.is_intact();
        if intact {
            self.report(Report::Deliver(item));
        } else {
            self.count("corrupt_items", 1);
        }
        intact
    }

    /// Adds to a running total that is reported as a metric. Adding zero makes it show.
    pub fn count(&mut self, name: &'static str, amount: u64) {
        match self.counts.iter_mut().find(|(known, ..)| *known == name) {
            Some((_, total, changed)) => (*total, *changed) = (*total + amount, *changed || amount > 0),
            None => self.counts.push((name, amount, true)),
        }
        self.next_counts.get_or_insert(self.now + COUNT_PERIOD);
    }

    /// Reports the present value of a figure.
    pub fn gauge(&mut self, name: &'static str, value: f64) {
        self.report(Report::Metric(name, value));
    }

    pub(super) fn report(&mut self, report: Report) {
        self.outputs.push_back(Output::Report(report));
    }

    pub(super) fn report_counts(&mut self) {
        if self.next_counts.take_if(|due| *due <= self.now).is_some() {
            self.flush_counts();
        }
    }

    pub(super) fn flush_counts(&mut self) {
        for (name, total, changed) in &mut self.counts {
            if std::mem::take(changed) {
                self.outputs.push_back(Output::Report(Report::Metric(name, *total as f64)));
            }
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let timer = self.timers.first_key_value().map(|(&(due, _), _)| due);
        [timer, self.next_check, self.next_counts].into_iter().flatten().min()
    }

    pub(super) fn take_due_timer(&mut self) -> Option<P::Timer> {
        self.timers.first_entry().filter(|first| first.key().0 <= self.now).map(|first| first.remove())
    }

    pub(super) fn open(&mut self, peer: PeerId) -> Conn {
        let conn = Conn(self.links_opened);
        self.links_opened += 1;
        self.links.insert(conn, Link { peer, heard: self.now, spoke: self.now, awaiting_answer: false });
        self.check_by(self.now + IDLE_LIMIT);
        conn
    }

    /// Says whether the connection was open.
    pub(super) fn forget(&mut self, conn: Conn) -> bool {
        self.links.remove(&conn).is_some()
    }

    /// Notes a sign of life, and returns who gave it.
    pub(super) fn heard(&mut self, conn: Conn, is_answer: bool) -> Option<PeerId> {
        let link = self.links.get_mut(&conn)?;
        link.heard = self.now;
        link.awaiting_answer &= !is_answer;
        Some(link.peer)
    }

    /// Notes that a long message is still arriving. Its sender cannot see that, so now and then
    /// we tell it.
    pub(super) fn progress(&mut self, conn: Conn) {
        let Some(link) = self.links.get_mut(&conn) else { return };
        link.heard = self.now;
        if self.now - link.spoke >= P::PATIENCE / 3 {
            link.spoke = self.now;
            self.outputs.push_back(Output::Send(conn, Vec::new()));
        }
    }

    pub(super) fn abort_one_overdue(&mut self) -> Option<Conn> {
        self.next_check.filter(|&check| check <= self.now)?;
        let limit = |link: &Link| link.heard + if link.awaiting_answer { P::PATIENCE } else { IDLE_LIMIT };
        let first = self.links.iter().map(|(&conn, link)| (limit(link), conn)).min();
        self.next_check = first.map(|(due, _)| due);
        let (_, conn) = first.filter(|&(due, _)| due <= self.now)?;
        self.forget(conn);
        self.outputs.push_back(Output::Abort(conn));
        Some(conn)
    }

    fn check_by(&mut self, time: Time) {
        self.next_check = Some(self.next_check.map_or(time, |check| check.min(time)));
    }
}
