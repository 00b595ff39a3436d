//! The packet schedule: every packet in the network, and the order in which they move.

use std::collections::VecDeque;
use std::hint::black_box;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::calendar::Calendar;
use crate::pipe::{Passage, Pipe};
use crate::traffic::{Ticket, Traffic, Traveller};
use crate::{
    Counters, Cut, DropCause, Event, Fate, Graph, LinkTrace, NodeId, Outcome, Packet, PipeId, PipeSpec,
    RouterId, Routes, Time, Vertex,
};

/// A pipe and its place in the graph. What every packet touches comes first, in as few cache lines as may be.
#[derive(Debug)]
#[repr(C, align(64))]
struct Lane {
    head: Vertex,
    is_access: bool,
    is_tapped: bool,
    /// Another emulator has this pipe.
    is_foreign: bool,
    /// It only delays packets, and always will.
    is_shortcut: bool,
    mtu: u16,
    pipe: Pipe,
}

impl Lane {
    fn mark(&mut self, spec: &PipeSpec) {
        (self.mtu, self.is_tapped) = (spec.mtu.unwrap_or(u16::MAX), spec.is_tapped);
        self.is_shortcut = false;
    }
}

/// Carries packets with payloads of type `P` across a [`Graph`].
///
/// A packet enters each pipe at the model's time of its exit from the last, so results depend on
/// the packets and the seed, and never on when [`poll`](Self::poll) is called. Nothing is allocated
/// once the buffers have grown to the load.
#[derive(Debug)]
pub struct Emulator<P> {
    lanes: Vec<Lane>,
    traffic: Traffic<P>,
    calendar: Calendar<Ticket>,
    /// What became of packets as they entered a pipe, kept for `step` to hand back.
    settled: VecDeque<(Packet<P>, Event)>,
    /// `None` while every pipe is ours.
    handovers: Option<Vec<(PipeId, Packet<P>)>>,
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
        let lanes = graph.pipes().map(|id| {
            let mut lane = Lane {
                pipe: Pipe::new(graph.spec(id), &graph.traces, seeds.random()),
                head: graph.head(id),
                is_access: [graph.head(id), graph.tail(id)].iter().any(|end| matches!(end, Vertex::Node(_))),
                is_tapped: false,
                is_foreign: false,
                is_shortcut: false,
                mtu: 0,
            };
            lane.mark(graph.spec(id));
            lane
        });
        Self {
            lanes: lanes.collect(),
            traffic: Traffic::new(),
            calendar: Calendar::new(),
            settled: VecDeque::new(),
            handovers: None,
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
    /// Every packet comes back from [`poll`](Self::poll) exactly once, unless a pipe duplicates it. Send a
    /// node's packets in order of time, and before polling past their time.
    pub fn send(&mut self, at: Time, from: NodeId, to: NodeId, size: u16, payload: P) {
        self.send_packet(Packet::new(at, from, to, size, payload));
    }

    /// Like [`send`](Self::send).
    #[inline]
    pub fn send_packet(&mut self, packet: Packet<P>) {
        self.enter(self.uplinks[packet.from.index()], packet);
    }

    /// Sends a packet that a router has made.
    pub fn send_from(&mut self, router: RouterId, packet: Packet<P>) {
        match self.routes.next_hop(router, packet.to, false) {
            Some(pipe) => self.enter(pipe, packet),
            None => self.settled.push_back((packet, Event::Met(Fate::Dropped(DropCause::NoRoute)))),
        }
    }

    /// When [`poll`](Self::poll) next has something to do.
    pub fn next_event(&self) -> Option<Time> {
        self.settled.front().map(|(packet, _)| packet.due).into_iter().chain(self.calendar.next_time()).min()
    }

    /// How many packets are on their way.
    pub fn in_flight(&self) -> usize {
        self.calendar.len()
    }

    /// Moves packets along, no further than `now`, until one leaves the network.
    pub fn poll(&mut self, now: Time) -> Option<Outcome<P>> {
        loop {
            let (packet, event) = self.step(now)?;
            return Some(packet.end(match event {
                Event::Met(fate) => fate,
                Event::Crossed(_) => continue,
                Event::Expired(_) => Fate::Dropped(DropCause::Expired),
                Event::TooBig { .. } => Fate::Dropped(DropCause::TooBig),
            }));
        }
    }

    /// Like [`poll`](Self::poll), for a caller that plays the routers' part or watches pipes.
    pub fn step(&mut self, now: Time) -> Option<(Packet<P>, Event)> {
        loop {
            if self.settled.front().is_some_and(|(packet, _)| packet.due <= now) {
                return self.settled.pop_front();
            }
            self.look_ahead();
            let ticket = self.calendar.pop(now)?;
            if std::mem::take(&mut self.traffic[ticket].is_waiting) {
                self.knock(ticket);
            } else if let Some(end) = self.leave(ticket) {
                return Some((self.traffic.remove(ticket), end));
            }
        }
    }

    /// In a large network most of a hop is spent waiting for memory, one miss after another. Asking for what
    /// the next few dozen hops need, stage by stage, lets the processor fetch it all side by side.
    #[inline]
    fn look_ahead(&mut self) {
        let Self { calendar, traffic, lanes, routes, .. } = self;
        let Some(tickets) = calendar.preview() else { return };
        tickets
            .clone()
            .for_each(|&ticket| _ = black_box(lanes[traffic[ticket].pipe.index()].pipe.counters.packets));
        for &ticket in tickets.clone() {
            let Traveller { packet, pipe, next, .. } = &mut traffic[ticket];
            if let Lane { head: Vertex::Router(at), is_access, .. } = lanes[pipe.index()] {
                *next = routes.next_hop(at, packet.to, is_access);
            }
        }
        for lane in tickets.filter_map(|&ticket| traffic[ticket].next).map(|next| &lanes[next.index()]) {
            black_box((lane.mtu, lane.pipe.counters.packets));
        }
    }

    /// Takes a packet out of its pipe. Returns its end, if it has met one that is to be told now.
    #[inline(always)]
    fn leave(&mut self, ticket: Ticket) -> Option<Event> {
        let next = self.next_pipe(&self.traffic[ticket]);
        let Traveller { packet, pipe, .. } = &mut self.traffic[ticket];
        let lane = &mut self.lanes[pipe.index()];
        let next = match next {
            Ok(next) => next,
            Err(cause) => {
                lane.pipe.counters.count_drop(cause);
                return Some(Event::Met(Fate::Dropped(cause)));
            }
        };
        lane.pipe.counters.count_passage(packet.size);
        let (is_tapped, crossed) = (lane.is_tapped, Event::Crossed(*pipe));
        let end = match (next, lane.head) {
            (Some(next), Vertex::Router(router)) if packet.expires_here() => {
                self.lanes[next.index()].pipe.counters.count_drop(DropCause::Expired);
                Event::Expired(router)
            }
            (Some(next), _) => {
                if is_tapped {
                    self.settled.push_front((packet.clone(), crossed));
                }
                (packet.ttl, *pipe) = (packet.ttl - u8::from(packet.ttl > 1), next);
                if self.lanes[next.index()].is_shortcut && !packet.may_expire {
                    self.cut_across(ticket)
                } else {
                    self.knock(ticket)
                }
                return None;
            }
            (None, _) => Event::Met(Fate::Delivered),
        };
        if is_tapped {
            self.settled.push_front((packet.clone(), end));
        }
        Some(if is_tapped { crossed } else { end })
    }

    /// Takes a packet into a shortcut and through those that follow, in which no other packet can affect it.
    fn cut_across(&mut self, ticket: Ticket) {
        let Traveller { packet, pipe, next, .. } = &mut self.traffic[ticket];
        loop {
            let lane = &self.lanes[pipe.index()];
            packet.due = packet.due + lane.pipe.least_delay();
            *next = if let Vertex::Router(at) = lane.head {
                self.routes.next_hop(at, packet.to, false)
            } else {
                None
            };
            let Some(onward) = next.filter(|onward| self.lanes[onward.index()].is_shortcut) else { break };
            self.lanes[pipe.index()].pipe.counters.count_passage(packet.size);
            (packet.ttl, *pipe) = (packet.ttl - u8::from(packet.ttl > 1), onward);
        }
        self.calendar.push(packet.due, pipe.0, ticket);
    }

    /// The pipe that a packet goes into when it leaves its own, or `None` if it has arrived.
    #[inline(always)]
    fn next_pipe(
        &self,
        Traveller { packet, pipe, next, .. }: &Traveller<P>,
    ) -> Result<Option<PipeId>, DropCause> {
        let lane = &self.lanes[pipe.index()];
        // Checked at both ends, so that a new cut also silences what is already on its way.
        if !self.cuts.is_empty()
            && lane.is_access
            && self.cuts.iter().any(|cut| cut.blocks(packet.from, packet.to))
        {
            return Err(DropCause::Partition);
        }
        match lane.head {
            Vertex::Router(at) => next
                .or_else(|| self.routes.next_hop(at, packet.to, lane.is_access))
                .map(Some)
                .ok_or(DropCause::NoRoute),
            Vertex::Node(node) if self.online[node.index()] => Ok(None),
            Vertex::Node(_) => Err(DropCause::Offline),
        }
    }

    /// Offers a packet to a pipe at the time that it is due, which must not lie ahead of the next poll.
    #[inline]
    pub fn enter(&mut self, pipe: PipeId, packet: Packet<P>) {
        let ticket = self.traffic.add(pipe, packet);
        self.knock(ticket);
    }

    /// Brings a packet to the door of its pipe.
    #[inline(always)]
    fn knock(&mut self, ticket: Ticket) {
        let Traveller { packet, pipe, next, .. } = &mut self.traffic[ticket];
        let lane = &mut self.lanes[pipe.index()];
        *next = None;
        if lane.is_foreign || packet.size > lane.mtu {
            return self.turn_away(ticket);
        }
        if lane.pipe.duplicates() {
            self.duplicate(ticket);
        }
        self.offer(ticket);
    }

    #[cold]
    fn duplicate(&mut self, ticket: Ticket) {
        let Traveller { packet, pipe, .. } = &self.traffic[ticket];
        self.settled.push_back((packet.clone(), Event::Met(Fate::Duplicated)));
        let copy = self.traffic.add(*pipe, packet.clone());
        self.offer(copy);
    }

    #[cold]
    fn turn_away(&mut self, ticket: Ticket) {
        let (pipe, packet) = (self.traffic[ticket].pipe, self.traffic.remove(ticket));
        let ends = [pipe.reverse(), pipe].map(|pipe| self.lanes[pipe.index()].head);
        let ([Vertex::Router(router), _] | [_, Vertex::Router(router)]) = ends else {
            unreachable!("every link has a router")
        };
        let lane = &mut self.lanes[pipe.index()];
        if lane.is_foreign {
            return self.handovers.get_or_insert_default().push((pipe, packet));
        }
        if !packet.may_fragment {
            lane.pipe.counters.count_drop(DropCause::TooBig);
        }
        self.settled.push_back((packet, Event::TooBig { pipe, mtu: lane.mtu, router }));
    }

    #[inline(always)]
    fn offer(&mut self, ticket: Ticket) {
        let Traveller { packet, pipe, .. } = &mut self.traffic[ticket];
        let (rank, lane) = (pipe.0, &mut self.lanes[pipe.index()]);
        match lane.pipe.admit(packet.due, packet.size) {
            Ok(Passage { exit, is_corrupted }) => {
                (packet.due, packet.is_corrupted) = (exit, packet.is_corrupted || is_corrupted);
                if self.handovers.is_none() || !self.goes_abroad(ticket) {
                    self.calendar.push(exit, rank, ticket);
                }
            }
            Err(cause) => {
                lane.pipe.counters.count_drop(cause);
                self.settled.push_back((self.traffic.remove(ticket), Event::Met(Fate::Dropped(cause))));
            }
        }
    }

    /// If nothing will happen to a packet as it leaves its pipe but that it enters a foreign one, it goes now,
    /// so that the real journey is made while this pipe's delay runs.
    #[inline(never)]
    fn goes_abroad(&mut self, ticket: Ticket) -> bool {
        let traveller = &self.traffic[ticket];
        matches!(self.next_pipe(traveller), Ok(Some(next)) if self.lanes[next.index()].is_foreign)
            && !traveller.packet.expires_here()
            && !self.lanes[traveller.pipe.index()].is_tapped
            && self.leave(ticket).is_none()
    }

    /// Promises that no pipe or route will change. A packet then crosses a row of pipes that do nothing but
    /// delay it in one step, at the same times. They count it as it enters the first.
    pub fn freeze(&mut self, graph: &Graph) {
        for (pipe, lane) in graph.pipes().zip(&mut self.lanes) {
            let spec = graph.spec(pipe);
            lane.is_shortcut = *spec
                == PipeSpec { delay: spec.delay, queue: spec.queue, ..PipeSpec::default() }
                && !lane.is_foreign;
        }
    }

    /// Leaves these pipes to other emulators of the same graph and seed. Packets for them come out of
    /// [`handovers`](Self::handovers), as soon as it is known when they will get there.
    pub fn disown(&mut self, pipes: impl IntoIterator<Item = PipeId>) {
        self.handovers.get_or_insert_default();
        pipes.into_iter().for_each(|pipe| self.lanes[pipe.index()].is_foreign = true);
    }

    /// The packets that the owners of these pipes must [`take_over`](Self::take_over).
    pub fn handovers(&mut self) -> impl Iterator<Item = (PipeId, Packet<P>)> {
        self.handovers.iter_mut().flat_map(|handovers| handovers.drain(..))
    }

    /// Has a packet enter `pipe` when it is due.
    pub fn take_over(&mut self, pipe: PipeId, packet: Packet<P>) {
        let (due, ticket) = (packet.due, self.traffic.add(pipe, packet));
        self.traffic[ticket].is_waiting = true;
        self.calendar.push(due, pipe.0, ticket);
    }

    /// Has every link trace start from its beginning at `origin`, in place of time zero.
    pub fn start_traces(&mut self, origin: Time) {
        self.origin = origin;
        self.lanes.iter_mut().for_each(|lane| lane.pipe.restart_trace(origin));
    }

    /// Changes a pipe in place. Packets already inside it keep their times.
    pub fn set_pipe(&mut self, pipe: PipeId, spec: &PipeSpec) {
        let lane = &mut self.lanes[pipe.index()];
        lane.pipe.configure(spec, &self.traces, self.origin);
        lane.mark(spec);
    }

    /// Replaces the routes. Packets on their way follow the new ones from their next router.
    pub fn set_routes(&mut self, routes: Routes) {
        self.routes = routes;
        self.traffic.forget_routes();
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
