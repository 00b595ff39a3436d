//! Everything that a protocol can see and do.

use std::collections::{BTreeMap, VecDeque};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use serde::de::DeserializeOwned;
use testbed_emulator::Time;

use crate::interface::{Conn, Output, Report};
use crate::item::Item;
use crate::metrics::Metrics;
use crate::peer::PeerId;
use crate::roster::Roster;

/// A connection that is silent for this long may have lost its other end to a crash.
const IDLE_LIMIT: Duration = Duration::from_secs(120);

/// A protocol's messages.
pub(crate) trait Wire: Serialize + DeserializeOwned {
    /// Whatever does not is counted as control traffic.
    fn carries_content(&self) -> bool;
}

#[derive(Debug)]
struct Connection {
    peer: PeerId,
    /// The last sign of life, or the start of the wait for an answer.
    heard: Time,
    /// The last time that we gave the peer a sign of life.
    spoke: Time,
    awaiting_answer: bool,
    may_idle: bool,
}

/// For a protocol with messages `M` and timers `T`.
pub(crate) struct Context<M, T> {
    pub now: Time,
    pub me: PeerId,
    pub roster: Arc<Roster>,
    pub rng: Xoshiro256PlusPlus,
    pub ready_at: Option<Time>,
    pub outputs: VecDeque<Output>,
    /// Keyed by deadline, then by order of setting.
    timers: BTreeMap<(Time, u64), T>,
    timers_set: u64,
    connections: BTreeMap<Conn, Connection>,
    connections_opened: u32,
    /// No connection is overdue before this.
    next_check: Option<Time>,
    metrics: Metrics,
    timeout: Duration,
    message: PhantomData<M>,
}

impl<M: Wire, T> Context<M, T> {
    pub fn new(
        roster: Arc<Roster>,
        me: PeerId,
        seed: u64,
        now: Time,
        timeout: Duration,
        metrics: Metrics,
    ) -> Self {
        Self {
            now,
            me,
            roster,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed ^ ((u64::from(me.0) + 1) << 32)),
            ready_at: None,
            outputs: VecDeque::new(),
            timers: BTreeMap::new(),
            timers_set: 0,
            connections: BTreeMap::new(),
            connections_opened: 0,
            next_check: None,
            metrics,
            timeout,
            message: PhantomData,
        }
    }

    /// Whether `peer`, as named in a message, is a member other than this node.
    pub fn is_other_member(&self, peer: PeerId) -> bool {
        peer != self.me && self.roster.rank(peer).is_some()
    }

    /// Sends a message over UDP, if `peer` is a member. Names that came in a message need no other check.
    pub fn send_datagram(&mut self, peer: PeerId, message: &M) {
        if self.is_other_member(peer) {
            let bytes = self.encode(message);
            self.outputs.push_back(Output::Datagram(peer, bytes));
        }
    }

    fn encode(&mut self, message: &M) -> Vec<u8> {
        let bytes = postcard::to_stdvec(message).expect("messages are plain data");
        if !message.carries_content() {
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

    pub fn send(&mut self, conn: Conn, message: &M) {
        if let Some(connection) = self.connections.get_mut(&conn) {
            connection.spoke = self.now;
            let bytes = self.encode(message);
            self.outputs.push_back(Output::Send(conn, bytes));
        }
    }

    /// Sends a message that the peer must answer, if only by closing. The connection is given up
    /// once neither the message nor its answer has made progress for the protocol's time-out.
    pub fn ask(&mut self, conn: Conn, message: &M) {
        self.send(conn, message);
        self.keep_waiting(conn);
    }

    /// Goes on waiting for an answer after a message that was not it.
    pub fn keep_waiting(&mut self, conn: Conn) {
        if let Some(connection) =
            self.connections.get_mut(&conn).filter(|connection| !connection.awaiting_answer)
        {
            connection.awaiting_answer = true;
            connection.heard = self.now;
            self.check_by(self.now + self.timeout);
        }
    }

    /// Exempts a connection from the limit on silence. The protocol must learn of a crash in another way.
    pub fn allow_idle(&mut self, conn: Conn) {
        self.connections.entry(conn).and_modify(|connection| connection.may_idle = true);
    }

    pub fn close(&mut self, conn: Conn) {
        if self.forget(conn) {
            self.outputs.push_back(Output::Close(conn));
        }
    }

    pub fn set_timer(&mut self, after: Duration, timer: T) {
        self.timers_set += 1;
        self.timers.insert((self.now + after, self.timers_set), timer);
    }

    /// Sets a timer for a random part of `period`, so that nodes started together fall out of step.
    pub fn set_timer_within(&mut self, period: Duration, timer: T) {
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
        self.metrics.count(self.now, name, amount);
    }

    /// Reports the present value of a figure.
    pub fn gauge(&mut self, name: &'static str, value: f64) {
        self.outputs.extend(self.metrics.gauge(self.now, name, value).map(Output::Report));
    }
}

/// The driver's side.
impl<M: Wire, T> Context<M, T> {
    pub fn report(&mut self, report: Report) {
        self.outputs.push_back(Output::Report(report));
    }

    pub fn report_due_metrics(&mut self) {
        if self.metrics.due.take_if(|due| *due <= self.now).is_some() {
            self.report_metrics();
        }
    }

    pub fn report_metrics(&mut self) {
        self.outputs.extend(self.metrics.take_news().map(Output::Report));
    }

    pub fn deadline(&self) -> Option<Time> {
        let timer = self.timers.first_key_value().map(|(&(due, _), _)| due);
        [timer, self.next_check, self.metrics.due].into_iter().flatten().min()
    }

    pub fn take_due_timer(&mut self) -> Option<T> {
        self.timers.first_entry().filter(|first| first.key().0 <= self.now).map(|first| first.remove())
    }

    pub fn open(&mut self, peer: PeerId) -> Conn {
        let conn = Conn(self.connections_opened);
        self.connections_opened += 1;
        self.connections.insert(
            conn,
            Connection { peer, heard: self.now, spoke: self.now, awaiting_answer: false, may_idle: false },
        );
        self.check_by(self.now + IDLE_LIMIT);
        conn
    }

    /// Says whether the connection was open.
    pub fn forget(&mut self, conn: Conn) -> bool {
        self.connections.remove(&conn).is_some()
    }

    /// Notes a sign of life, and returns who gave it.
    pub fn heard(&mut self, conn: Conn, is_answer: bool) -> Option<PeerId> {
        let connection = self.connections.get_mut(&conn)?;
        connection.heard = self.now;
        connection.awaiting_answer &= !is_answer;
        Some(connection.peer)
    }

    /// Notes that a long message is still arriving. Its sender cannot see that, so now and then
    /// we tell it.
    pub fn progress(&mut self, conn: Conn) {
        let Some(connection) = self.connections.get_mut(&conn) else { return };
        connection.heard = self.now;
        if self.now - connection.spoke >= self.timeout / 3 {
            connection.spoke = self.now;
            self.outputs.push_back(Output::Send(conn, Vec::new()));
        }
    }

    pub fn abort_one_overdue(&mut self) -> Option<Conn> {
        self.next_check.filter(|&check| check <= self.now)?;
        let limit = |connection: &Connection| {
            connection.heard + if connection.awaiting_answer { self.timeout } else { IDLE_LIMIT }
        };
        let watched = self
            .connections
            .iter()
            .filter(|(_, connection)| connection.awaiting_answer || !connection.may_idle);
        let first = watched.map(|(&conn, connection)| (limit(connection), conn)).min();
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
