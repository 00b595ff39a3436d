//! A protocol with its timers, connections and workload, behind one interface of bytes and times.

mod context;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use testbed_emulator::Time;

pub(crate) use self::context::Context;
use crate::crew::Crew;
use crate::crp::Crp;
use crate::gossip::Gossip;
use crate::hierarchy::Hierarchy;
use crate::item::MAX_CHUNK;
use crate::options::ProtocolName;
use crate::plumtree::Plumtree;
use crate::pulp::Pulp;
use crate::saro::Saro;
use crate::workload::Workload;
use crate::{Item, Options, PeerId, Roster, SetupError};

/// The longest message: a chunk and what goes with it.
pub(crate) const MAX_MESSAGE: usize = MAX_CHUNK as usize + (1 << 16);

/// A reliable, ordered connection that carries whole messages. A node never uses a number twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Conn(pub u32);

/// Something that happened to a node.
#[derive(Debug)]
pub enum Input<'a> {
    /// The deadline has come.
    Wake,
    /// A whole message arrived.
    Message(Conn, &'a [u8]),
    /// A datagram arrived.
    Datagram(PeerId, &'a [u8]),
    /// Part of a message arrived.
    Progress(Conn),
    /// The connection could not be made, broke, or was closed by the other end.
    Closed(Conn),
    /// The node had this item before it was restarted.
    Saved(Item),
    /// The node is about to stop, and should report what it has yet to.
    Ending,
}

/// Something that a node wants done.
#[derive(Debug)]
pub enum Output {
    /// Send a datagram.
    Datagram(PeerId, Vec<u8>),
    /// Open a connection. Messages may be sent on it at once.
    Connect(Conn, PeerId),
    /// Send a message.
    Send(Conn, Vec<u8>),
    /// Close a connection on which nothing of value is still on its way.
    Close(Conn),
    /// Give up a connection, and stop sending what it holds.
    Abort(Conn),
    /// Tell the supervisor.
    Report(Report),
}

/// The events of testbed's contract with its nodes.
#[derive(Debug)]
pub enum Report {
    /// The node has joined.
    Ready,
    /// The node published an item.
    Publish(Item),
    /// An item arrived whole, with the right hash.
    Deliver(Item),
    /// The current value of one of the protocol's own figures.
    Metric(&'static str, f64),
}

/// A dissemination protocol. It acts on the world only through its [`Context`].
pub(crate) trait Protocol: Sized + 'static {
    type Message: Serialize + DeserializeOwned;
    type Timer;
    /// How long an answer may make no progress before its connection is given up.
    const PATIENCE: Duration = Duration::from_secs(10);

    fn new(options: &Options) -> Self;
    /// Whatever does not is counted as control traffic.
    fn carries_content(message: &Self::Message) -> bool;
    fn start(&mut self, cx: &mut Context<Self>);
    fn publish(&mut self, cx: &mut Context<Self>, item: Item);
    /// Takes back an item that the node had before a restart.
    fn restore(&mut self, cx: &mut Context<Self>, item: Item);
    fn on_datagram(&mut self, _: &mut Context<Self>, _from: PeerId, _: Self::Message) {}
    fn on_message(&mut self, _: &mut Context<Self>, _: Conn, _from: PeerId, _: Self::Message) {}
    /// Called for every connection that ends other than by [`Context::close`].
    fn on_closed(&mut self, _: &mut Context<Self>, _: Conn) {}
    fn on_timer(&mut self, cx: &mut Context<Self>, timer: Self::Timer);
    /// Reports the figures that are of interest only at the end.
    fn last_words(&mut self, _: &mut Context<Self>) {}
}

/// One running instance of a protocol.
pub struct Node(Box<dyn Machine>);

impl Node {
    /// Starts the protocol that `options` name. `seed` is the run's.
    pub fn start(
        options: &Options,
        roster: Arc<Roster>,
        me: PeerId,
        seed: u64,
        now: Time,
    ) -> Result<Self, SetupError> {
        options.validate()?;
        if roster.rank(me).is_none() {
            return Err(SetupError("--members must include this node's own group".to_owned()));
        }
        let setting = Setting { options, roster, me, seed, now };
        Ok(Self(match options.protocol {
            ProtocolName::Crew => Box::new(Driver::<Crew>::start(setting)),
            ProtocolName::Gossip => Box::new(Driver::<Gossip>::start(setting)),
            ProtocolName::Pulp => Box::new(Driver::<Pulp>::start(setting)),
            ProtocolName::Saro => Box::new(Driver::<Saro>::start(setting)),
            ProtocolName::Crp => Box::new(Driver::<Crp>::start(setting)),
            ProtocolName::Hierarchy => Box::new(Driver::<Hierarchy>::start(setting)),
            ProtocolName::Plumtree => Box::new(Driver::<Plumtree>::start(setting)),
        }))
    }

    /// Admits a connection that `from` opened.
    pub fn accept(&mut self, now: Time, from: PeerId) -> Conn {
        self.0.accept(now, from)
    }

    /// Reacts to `input`. Whatever cannot be understood is ignored or ends its connection.
    pub fn handle(&mut self, now: Time, input: Input<'_>) {
        self.0.handle(now, input);
    }

    /// The next thing to do, in order.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.0.poll_output()
    }

    /// When the node wants [`Input::Wake`].
    pub fn deadline(&self) -> Option<Time> {
        self.0.deadline()
    }
}

/// [`Driver`] without its type parameter.
pub(crate) trait Machine {
    fn accept(&mut self, now: Time, from: PeerId) -> Conn;
    fn handle(&mut self, now: Time, input: Input<'_>);
    fn poll_output(&mut self) -> Option<Output>;
    fn deadline(&self) -> Option<Time>;
}

pub(crate) struct Setting<'a> {
    pub options: &'a Options,
    pub roster: Arc<Roster>,
    pub me: PeerId,
    pub seed: u64,
    pub now: Time,
}

/// Turns bytes into a protocol's messages and the passing of time into its timers.
pub(crate) struct Driver<P: Protocol> {
    pub protocol: P,
    cx: Context<P>,
    workload: Workload,
    warm_at: Time,
}

impl<P: Protocol> Driver<P> {
    pub fn start(setting: Setting<'_>) -> Self {
        let Setting { options, roster, me, seed, now } = setting;
        let workload = Workload::new(&options.workload, &roster, me, seed);
        let (mut protocol, mut cx) = (P::new(options), Context::new(roster, me, seed, now));
        protocol.start(&mut cx);
        Self { protocol, cx, workload, warm_at: now + options.workload.warmup }
    }

    fn next_publication(&self) -> Option<Time> {
        Some(self.cx.ready_at?.max(self.warm_at) + self.workload.next_offset()?)
    }

    fn wake(&mut self) {
        let Self { protocol, cx, .. } = self;
        while let Some(timer) = cx.take_due_timer() {
            protocol.on_timer(cx, timer);
        }
        while let Some(conn) = cx.abort_one_overdue() {
            protocol.on_closed(cx, conn);
        }
        cx.report_counts();
        while self.next_publication().is_some_and(|due| due <= self.cx.now)
            && let Some(item) = self.workload.take()
        {
            self.cx.report(Report::Publish(item.clone()));
            self.protocol.publish(&mut self.cx, item);
        }
    }

    fn receive(&mut self, conn: Conn, bytes: &[u8]) {
        let Self { protocol, cx, .. } = self;
        // An empty message is a sign of life from a peer that is still receiving ours.
        let Some(from) = cx.heard(conn, !bytes.is_empty()).filter(|_| !bytes.is_empty()) else { return };
        match postcard::from_bytes(bytes) {
            Ok(message) => protocol.on_message(cx, conn, from, message),
            Err(_) => {
                cx.close(conn);
                protocol.on_closed(cx, conn);
            }
        }
    }

    fn receive_datagram(&mut self, from: PeerId, bytes: &[u8]) {
        if let Ok(message) = postcard::from_bytes(bytes) {
            self.protocol.on_datagram(&mut self.cx, from, message);
        }
    }

    fn restore(&mut self, item: Item) {
        self.workload.skip(item.id);
        self.protocol.restore(&mut self.cx, item);
    }
}

impl<P: Protocol> Machine for Driver<P> {
    fn accept(&mut self, now: Time, from: PeerId) -> Conn {
        self.cx.now = now;
        self.cx.open(from)
    }

    fn handle(&mut self, now: Time, input: Input<'_>) {
        self.cx.now = now;
        match input {
            Input::Wake => self.wake(),
            Input::Message(conn, bytes) => self.receive(conn, bytes),
            Input::Datagram(from, bytes) => self.receive_datagram(from, bytes),
            Input::Progress(conn) => self.cx.progress(conn),
            Input::Closed(conn) if self.cx.forget(conn) => self.protocol.on_closed(&mut self.cx, conn),
            Input::Closed(_) => {}
            Input::Saved(item) => self.restore(item),
            Input::Ending => {
                self.protocol.last_words(&mut self.cx);
                self.cx.flush_counts();
            }
        }
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    fn deadline(&self) -> Option<Time> {
        self.cx.deadline().into_iter().chain(self.next_publication()).min()
    }
}
