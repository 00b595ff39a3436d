//! The packet schedule: every packet in the network, and the order in which they move.

mod forecast;

use std::collections::VecDeque;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::calendar::{Calendar, PREVIEW};
use crate::edge::Edge;
use crate::pipe::Passage;
use crate::routes::Place;
use crate::traffic::{InFlight, Ticket, Traffic};
use crate::{
    Counters, Cut, DropCause, Ecn, Event, Fate, Graph, LinkTrace, NodeId, Outcome, Packet, PipeId, PipeSpec,
    RouterId, Routes, Time, Vertex,
};

/// With no more pipes than this, they and the routes stay in the cache by themselves.
const LANES_IN_CACHE: usize = 2000;

/// A packet's turn to move, with enough about it to fetch the rest ahead of time.
#[derive(Clone, Copy, Debug)]
struct Turn {
    ticket: Ticket,
    pipe: PipeId,
    place: Place,
    to: NodeId,
}

impl Turn {
    #[inline(always)]
    fn new<P>(ticket: Ticket, in_flight: &InFlight<P>, edge: &Edge) -> Self {
        Self { ticket, pipe: in_flight.pipe, place: edge.place, to: in_flight.packet.to }
    }
}

/// Carries packets with payloads of type `P` across a [`Graph`].
///
/// A packet enters each pipe at the model's time of its exit from the last, so results depend on
/// the packets and the seed, and never on when [`poll`](Self::poll) is called. Nothing is allocated
/// once the buffers have grown to the load.
#[derive(Debug)]
pub struct Emulator<P> {
    edges: Vec<Edge>,
    traffic: Traffic<P>,
    calendar: Calendar<Turn>,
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
        Self {
            edges: graph.pipes().map(|id| Edge::new(graph, &routes, id, seeds.random())).collect(),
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
        match self.routes.next_hop(self.routes.place(Vertex::Router(router)), packet.to, false) {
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

    /// How many packets the caller has yet to hear the end of, by all that it has been told so far.
    pub fn owed(&self) -> usize {
        let count = |is_it: fn(Event) -> bool| self.settled.iter().filter(|(_, event)| is_it(*event)).count();
        let untold_copies = count(|event| event == Event::Met(Fate::Duplicated));
        let ends = count(|event| !matches!(event, Event::Crossed(_) | Event::Met(Fate::Duplicated)));
        self.calendar.len() + ends + self.handovers.as_ref().map_or(0, Vec::len) - untold_copies
    }

    /// Moves packets along, no further than `now`, until one leaves the network.
    pub fn poll(&mut self, now: Time) -> Option<Outcome<P>> {
        loop {
            let (packet, event) = self.step(now)?;
            return Some(packet.end(match event {
                Event::Met(fate) => fate,
                Event::Crossed(_) => continue,
                Event::Reached(_) => Fate::Dropped(DropCause::NoRoute),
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
            let turn @ Turn { ticket, .. } = self.calendar.pop(now)?;
            self.look_ahead();
            if self.pass_on(turn).is_some() {
                continue;
            }
            if std::mem::take(&mut self.traffic[ticket].is_waiting) {
                self.knock(ticket);
            } else if let Some(end) = self.leave(ticket) {
                return Some((self.traffic.remove(ticket), end));
            }
        }
    }

    /// In a large network most of a hop is spent waiting for memory, one miss after another. So each hop has
    /// the processor fetch what later ones will need: first their packet and route,
    /// and nearer the time their next pipe.
    #[inline(always)]
    fn look_ahead(&self) {
        let Some([near, far]) = self.calendar.preview([PREVIEW / 3, PREVIEW - 1]) else { return };
        self.traffic.prefetch(far.ticket);
        if self.edges.len() <= LANES_IN_CACHE {
            return;
        }
        self.routes.prefetch(far.place, far.to);
        self.edges[far.pipe.index()].prefetch();
        if let Some(next) = self.routes.next_hop(near.place, near.to, false) {
            self.edges[next.index()].prefetch();
        }
    }

    /// Makes the hop that nearly all are, from one ordinary pipe into another, just as `leave` would.
    /// For any other it changes nothing, and returns `None`.
    #[inline(always)]
    fn pass_on(&mut self, Turn { ticket, pipe, place, to }: Turn) -> Option<()> {
        let Self { traffic, edges, routes, calendar, cuts, .. } = self;
        let in_flight = &mut traffic[ticket];
        let edge = &edges[pipe.index()];
        let next = routes.next_hop(place, to, edge.is_access)?;
        let [edge, onward] = edges.get_disjoint_mut([pipe.index(), next.index()]).ok()?;
        let packet = &mut in_flight.packet;
        if in_flight.is_waiting
            | packet.may_expire
            | packet.fans_out
            | edge.is_tapped
            | !onward.is_ordinary
            | (edge.is_access & !cuts.is_empty())
        {
            return None;
        }
        edge.pipe.counters.count_passage(packet.size);
        packet.ttl -= u8::from(packet.ttl > 1);
        in_flight.pipe = next;
        match onward.pipe.admit_plainly(packet.due, packet.size) {
            Ok(exit) => {
                packet.due = exit;
                calendar.push(exit, next.0, Turn { ticket, pipe: next, place: onward.place, to });
            }
            Err(cause) => self.refuse(ticket, cause),
        }
        Some(())
    }

    /// Takes a packet out of its pipe. Returns its end, if it has met one that is to be told now.
    #[inline(always)]
    fn leave(&mut self, ticket: Ticket) -> Option<Event> {
        let next = self.next_pipe(&self.traffic[ticket]);
        let InFlight { packet, pipe, .. } = &mut self.traffic[ticket];
        let edge = &mut self.edges[pipe.index()];
        let next = match next {
            Ok(next) => next,
            Err(cause) => {
                edge.pipe.counters.count_drop(cause);
                return Some(Event::Met(Fate::Dropped(cause)));
            }
        };
        edge.pipe.counters.count_passage(packet.size);
        let is_tapped = edge.is_tapped;
        let crossed = Event::Crossed(*pipe);
        let end = match (next, &edge.head) {
            (Some(_), &Vertex::Router(router)) if packet.fans_out => Event::Reached(router),
            (Some(next), &Vertex::Router(router)) if packet.expires_here() => {
                self.edges[next.index()].pipe.counters.count_drop(DropCause::Expired);
                Event::Expired(router)
            }
            (Some(next), _) => {
                if is_tapped {
                    self.settled.push_front((packet.clone(), crossed));
                }
                packet.ttl -= u8::from(packet.ttl > 1);
                *pipe = next;
                if self.edges[next.index()].is_shortcut && !packet.may_expire {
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
        let in_flight = &mut self.traffic[ticket];
        let InFlight { packet, pipe, .. } = in_flight;
        loop {
            let edge = &self.edges[pipe.index()];
            packet.due = packet.due + edge.pipe.least_delay();
            let next = self.routes.next_hop(edge.place, packet.to, false);
            let Some(onward) = next.filter(|onward| self.edges[onward.index()].is_shortcut) else { break };
            self.edges[pipe.index()].pipe.counters.count_passage(packet.size);
            packet.ttl -= u8::from(packet.ttl > 1);
            *pipe = onward;
        }
        let (due, pipe) = (packet.due, *pipe);
        self.calendar.push(due, pipe.0, Turn::new(ticket, in_flight, &self.edges[pipe.index()]));
    }

    /// The pipe that a packet goes into when it leaves its own, or `None` if it has arrived.
    #[inline(always)]
    fn next_pipe(&self, InFlight { packet, pipe, .. }: &InFlight<P>) -> Result<Option<PipeId>, DropCause> {
        let edge = &self.edges[pipe.index()];
        // Checked at both ends, so that a new cut also silences what is already on its way.
        if !self.cuts.is_empty()
            && edge.is_access
            && self.cuts.iter().any(|cut| cut.blocks(packet.from, packet.to))
        {
            return Err(DropCause::Partition);
        }
        match edge.ends_at_node {
            false => self
                .routes
                .next_hop(edge.place, packet.to, edge.is_access)
                .map(Some)
                .ok_or(DropCause::NoRoute),
            true if self.online[packet.to.index()] => Ok(None),
            true => Err(DropCause::Offline),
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
        let InFlight { packet, pipe, .. } = &self.traffic[ticket];
        let edge = &mut self.edges[pipe.index()];
        if edge.is_foreign || packet.size > edge.mtu {
            return self.turn_away(ticket);
        }
        if edge.pipe.duplicates() {
            self.duplicate(ticket);
        }
        self.offer(ticket);
    }

    #[cold]
    fn duplicate(&mut self, ticket: Ticket) {
        let InFlight { packet, pipe, .. } = &self.traffic[ticket];
        self.settled.push_back((packet.clone(), Event::Met(Fate::Duplicated)));
        let copy = self.traffic.add(*pipe, packet.clone());
        self.offer(copy);
    }

    #[cold]
    fn turn_away(&mut self, ticket: Ticket) {
        let pipe = self.traffic[ticket].pipe;
        let packet = self.traffic.remove(ticket);
        let ends = [pipe.reverse(), pipe].map(|pipe| self.edges[pipe.index()].head);
        let ([Vertex::Router(router), _] | [_, Vertex::Router(router)]) = ends else {
            unreachable!("every link has a router")
        };
        let edge = &mut self.edges[pipe.index()];
        if edge.is_foreign {
            return self.handovers.get_or_insert_default().push((pipe, packet));
        }
        if !packet.may_fragment {
            edge.pipe.counters.count_drop(DropCause::TooBig);
        }
        self.settled.push_back((packet, Event::TooBig { pipe, mtu: edge.mtu, router }));
    }

    #[inline(always)]
    fn offer(&mut self, ticket: Ticket) {
        let in_flight = &mut self.traffic[ticket];
        let edge = &mut self.edges[in_flight.pipe.index()];
        let turn = Turn::new(ticket, in_flight, edge);
        let packet = &mut in_flight.packet;
        match edge.pipe.admit(packet.due, packet.size, packet.ecn != Ecn::Incapable) {
            Ok(Passage { exit, is_corrupted, is_marked }) => {
                if is_marked {
                    packet.ecn = Ecn::Marked;
                }
                packet.due = exit;
                packet.is_corrupted |= is_corrupted;
                if self.handovers.is_none() || !self.goes_abroad(ticket) {
                    self.calendar.push(exit, turn.pipe.0, turn);
                }
            }
            Err(cause) => self.refuse(ticket, cause),
        }
    }

    #[cold]
    fn refuse(&mut self, ticket: Ticket, cause: DropCause) {
        self.edges[self.traffic[ticket].pipe.index()].pipe.counters.count_drop(cause);
        self.settled.push_back((self.traffic.remove(ticket), Event::Met(Fate::Dropped(cause))));
    }

    /// If nothing will happen to a packet as it leaves its pipe but that it enters a foreign one, it goes
    /// now, so that the real journey is made while this pipe's delay runs.
    #[inline(never)]
    fn goes_abroad(&mut self, ticket: Ticket) -> bool {
        let in_flight = &self.traffic[ticket];
        matches!(self.next_pipe(in_flight), Ok(Some(next)) if self.edges[next.index()].is_foreign)
            && !in_flight.packet.expires_here()
            && !in_flight.packet.fans_out
            && !self.edges[in_flight.pipe.index()].is_tapped
            && self.leave(ticket).is_none()
    }

    /// Promises that no pipe or route will change. A packet then crosses a row of pipes that do nothing but
    /// delay it in one step, at the same times. They count it as it enters the first.
    pub fn freeze(&mut self, graph: &Graph) {
        for (pipe, edge) in graph.pipes().zip(&mut self.edges) {
            let spec = graph.spec(pipe);
            edge.is_shortcut = *spec
                == PipeSpec { delay: spec.delay, queue: spec.queue, ..PipeSpec::default() }
                && !edge.is_foreign;
            edge.is_ordinary &= !edge.is_shortcut;
        }
    }

    /// Leaves these pipes to other emulators of the same graph and seed. Packets for them come out of
    /// [`handovers`](Self::handovers), as soon as it is known when they will get there.
    pub fn disown(&mut self, pipes: impl IntoIterator<Item = PipeId>) {
        self.handovers.get_or_insert_default();
        for edge in &mut self.edges {
            edge.is_ordinary = false;
        }
        for pipe in pipes {
            self.edges[pipe.index()].is_foreign = true;
        }
    }

    /// The packets that the owners of these pipes must [`take_over`](Self::take_over).
    pub fn handovers(&mut self) -> impl Iterator<Item = (PipeId, Packet<P>)> {
        self.handovers.iter_mut().flat_map(|handovers| handovers.drain(..))
    }

    /// Has a packet enter `pipe` when it is due.
    pub fn take_over(&mut self, pipe: PipeId, packet: Packet<P>) {
        let due = packet.due;
        let ticket = self.traffic.add(pipe, packet);
        self.traffic[ticket].is_waiting = true;
        self.calendar.push(due, pipe.0, Turn::new(ticket, &self.traffic[ticket], &self.edges[pipe.index()]));
    }

    /// Has every link trace start from its beginning at `origin`, in place of time zero.
    pub fn start_traces(&mut self, origin: Time) {
        self.origin = origin;
        for edge in &mut self.edges {
            edge.pipe.restart_trace(origin);
        }
    }

    /// Changes a pipe in place. Packets already inside it keep their times.
    pub fn set_pipe(&mut self, pipe: PipeId, spec: &PipeSpec) {
        let edge = &mut self.edges[pipe.index()];
        edge.pipe.configure(spec, &self.traces, self.origin);
        edge.mark(spec, self.handovers.is_some());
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
        &self.edges[pipe.index()].pipe.counters
    }
}
