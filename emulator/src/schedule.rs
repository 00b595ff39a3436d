//! The packet schedule: every packet in the network, and the order in which they move.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, VecDeque};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::pipe::{Passage, Pipe};
use crate::{Counters, Cut, DropCause, Graph, LinkTrace, NodeId, PipeId, PipeSpec, Routes, Time, Vertex};

/// How a packet's journey ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It reached its destination.
    Delivered,
    /// The model dropped it.
    Dropped(DropCause),
    /// Not an end: a pipe has made a copy of the packet, so one more outcome will carry its payload.
    Duplicated,
}

/// A packet that has left the network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome<P> {
    /// What the sender gave to [`Emulator::send`].
    pub payload: P,
    /// Its destination.
    pub to: NodeId,
    /// When it entered the network.
    pub sent: Time,
    /// When it left, by the model, however late the caller came to ask.
    pub at: Time,
    /// Whether it arrived.
    pub fate: Fate,
    /// A pipe has damaged it. What that means for its bytes is up to the caller.
    pub is_corrupted: bool,
}

#[derive(Clone, Debug)]
struct Packet<P> {
    payload: P,
    from: NodeId,
    to: NodeId,
    size: u16,
    is_corrupted: bool,
    sent: Time,
    /// When it leaves the pipe that it is in, or left the last one.
    due: Time,
}

impl<P> Packet<P> {
    fn end(self, fate: Fate) -> Outcome<P> {
        Outcome {
            payload: self.payload,
            to: self.to,
            sent: self.sent,
            at: self.due,
            fate,
            is_corrupted: self.is_corrupted,
        }
    }
}

/// A pipe and the packets inside it, in the order they will leave.
#[derive(Debug)]
struct Lane<P> {
    pipe: Pipe,
    packets: VecDeque<Packet<P>>,
    head: Vertex,
    is_access: bool,
}

/// Carries packets with payloads of type `P` across a [`Graph`].
///
/// A packet enters each pipe at the model's time of its exit from the last, so results depend on
/// the packets and the seed, and never on when [`poll`](Self::poll) is called. Nothing is allocated
/// once the buffers have grown to the load.
#[derive(Debug)]
pub struct Emulator<P> {
    lanes: Vec<Lane<P>>,
    /// The first exit of each lane that holds packets. It grows with busy pipes, not with packets.
    exits: BinaryHeap<Reverse<(Time, PipeId)>>,
    /// What became of packets as they entered a pipe, kept for `poll` to hand back.
    settled: VecDeque<Outcome<P>>,
    uplinks: Vec<PipeId>,
    online: Vec<bool>,
    cuts: Vec<Cut>,
    routes: Routes,
    traces: Vec<LinkTrace>,
    origin: Time,
}

impl<P: Clone> Emulator<P> {
    /// An empty network with every node online. `routes` must be those of `graph`.
    pub fn new(graph: &Graph, routes: Routes, seed: u64) -> Self {
        let mut seeds = Xoshiro256PlusPlus::seed_from_u64(seed);
        let lanes = graph.pipes().map(|id| Lane {
            pipe: Pipe::new(graph.spec(id), &graph.traces, seeds.random()),
            packets: VecDeque::new(),
            head: graph.head(id),
            is_access: [graph.head(id), graph.tail(id)].iter().any(|end| matches!(end, Vertex::Node(_))),
        });
        Self {
            lanes: lanes.collect(),
            exits: BinaryHeap::new(),
            settled: VecDeque::new(),
            uplinks: graph.nodes().map(|node| graph.access_link(node).pipes()[0]).collect(),
            online: vec![true; graph.nodes().len()],
            cuts: Vec::new(),
            traces: graph.traces.clone(),
            origin: Time::ZERO,
            routes,
        }
    }

    /// Puts a packet of `size` bytes on the sender's access link at time `at`.
    ///
    /// Every packet comes back from [`poll`](Self::poll) exactly once, unless a pipe duplicates it. Send a node's packets in
    /// order of time, and before polling past their time.
    pub fn send(&mut self, at: Time, from: NodeId, to: NodeId, size: u16, payload: P) {
        self.enter(
            self.uplinks[from.index()],
            Packet { payload, from, to, size, is_corrupted: false, sent: at, due: at },
        );
    }

    /// When [`poll`](Self::poll) next has something to do.
    pub fn next_event(&self) -> Option<Time> {
        let exit = self.exits.peek().map(|&Reverse((time, _))| time);
        self.settled.front().map(|outcome| outcome.at).into_iter().chain(exit).min()
    }

    /// Moves packets along, no further than `now`, until one leaves the network.
    pub fn poll(&mut self, now: Time) -> Option<Outcome<P>> {
        loop {
            if self.settled.front().is_some_and(|outcome| outcome.at <= now) {
                return self.settled.pop_front();
            }
            let (pipe, packet) = self.take_due(now)?;
            let step = self.next_step(pipe, &packet);
            let counters = &mut self.lanes[pipe.index()].pipe.counters;
            let next = match step {
                Ok(next) => next,
                Err(cause) => {
                    counters.count_drop(cause);
                    return Some(packet.end(Fate::Dropped(cause)));
                }
            };
            counters.packets += 1;
            counters.bytes += u64::from(packet.size);
            let Some(next) = next else { return Some(packet.end(Fate::Delivered)) };
            self.enter(next, packet);
        }
    }

    fn take_due(&mut self, now: Time) -> Option<(PipeId, Packet<P>)> {
        loop {
            let mut first = self.exits.peek_mut().filter(|first| first.0.0 <= now)?;
            let Reverse((time, pipe)) = *first;
            let packets = &mut self.lanes[pipe.index()].packets;
            // A packet that was overtaken leaves an entry behind that no longer stands for the front.
            let packet =
                packets.front().is_some_and(|front| front.due == time).then(|| packets.pop_front()).flatten();
            match packets.front().filter(|_| packet.is_some()) {
                Some(next) => *first = Reverse((next.due, pipe)),
                None => drop(PeekMut::pop(first)),
            }
            if let Some(packet) = packet {
                return Some((pipe, packet));
            }
        }
    }

    /// The pipe that a packet leaving `pipe` goes into, or `None` if it has arrived.
    fn next_step(&self, pipe: PipeId, packet: &Packet<P>) -> Result<Option<PipeId>, DropCause> {
        let lane = &self.lanes[pipe.index()];
        // Checked at both ends, so that a new cut also silences what is already on its way.
        if lane.is_access && self.cuts.iter().any(|cut| cut.blocks(packet.from, packet.to)) {
            return Err(DropCause::Partition);
        }
        match lane.head {
            Vertex::Router(at) => {
                self.routes.next_hop(at, packet.to, lane.is_access).map(Some).ok_or(DropCause::NoRoute)
            }
            Vertex::Node(node) if self.online[node.index()] => Ok(None),
            Vertex::Node(_) => Err(DropCause::Offline),
        }
    }

    #[inline]
    fn enter(&mut self, pipe: PipeId, packet: Packet<P>) {
        if self.lanes[pipe.index()].pipe.duplicates() {
            self.settled.push_back(packet.clone().end(Fate::Duplicated));
            self.offer(pipe, packet.clone());
        }
        self.offer(pipe, packet);
    }

    #[inline]
    fn offer(&mut self, pipe: PipeId, mut packet: Packet<P>) {
        let lane = &mut self.lanes[pipe.index()];
        match lane.pipe.admit(packet.due, packet.size) {
            Ok(Passage { exit, is_corrupted }) => {
                (packet.due, packet.is_corrupted) = (exit, packet.is_corrupted || is_corrupted);
                if lane.packets.front().is_none_or(|front| exit < front.due) {
                    self.exits.push(Reverse((exit, pipe)));
                }
                match lane.packets.back() {
                    Some(last) if exit < last.due => {
                        lane.packets.insert(lane.packets.partition_point(|ahead| ahead.due <= exit), packet)
                    }
                    _ => lane.packets.push_back(packet),
                }
            }
            Err(cause) => {
                lane.pipe.counters.count_drop(cause);
                self.settled.push_back(packet.end(Fate::Dropped(cause)));
            }
        }
    }

    /// Has every link trace start from its beginning at `origin`, in place of time zero.
    pub fn start_traces(&mut self, origin: Time) {
        self.origin = origin;
        self.lanes.iter_mut().for_each(|lane| lane.pipe.restart_trace(origin));
    }

    /// Changes a pipe in place. Packets already inside it keep their times.
    pub fn set_pipe(&mut self, pipe: PipeId, spec: &PipeSpec) {
        self.lanes[pipe.index()].pipe.configure(spec, &self.traces, self.origin);
    }

    /// Replaces the routes. Packets on their way follow the new ones from their next router.
    pub fn set_routes(&mut self, routes: Routes) {
        self.routes = routes;
    }

    /// Replaces the partitions in force.
    pub fn set_cuts(&mut self, cuts: Vec<Cut>) {
        self.cuts = cuts;
    }

    /// Packets for a node that is offline cross the network and are dropped at its door.
    pub fn set_online(&mut self, node: NodeId, online: bool) {
        self.online[node.index()] = online;
    }

    /// What a pipe has done so far.
    pub fn counters(&self, pipe: PipeId) -> &Counters {
        &self.lanes[pipe.index()].pipe.counters
    }
}
