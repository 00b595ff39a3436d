//! Runs nodes against each other in virtual time, over a network with delay and no other fault
//! than crashes, hold-ups and partitions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use testbed_emulator::Time;

use crate::common_options::CommonOptions;
use crate::driver::{AnyDriver, Driver, Setup};
use crate::interface::{Conn, Input, Output, Report};
use crate::peer::{Peer, PeerId};
use crate::protocol::Protocol;
use crate::roster::Roster;

/// One end of a connection.
type End = (u32, Conn);

enum Event {
    Wake,
    Datagram(u32, Vec<u8>),
    Connect(End),
    Message(End, Vec<u8>),
    Close(End),
}

#[derive(Parser)]
#[group(skip)]
struct Options<O: clap::Args> {
    #[command(flatten)]
    common: CommonOptions,
    #[command(flatten)]
    own: O,
}

pub(crate) fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) struct World<P: Protocol> {
    now: Time,
    seed: u64,
    roster: Arc<Roster>,
    /// If set, gets every message that is sent.
    pub recording: Option<Vec<Vec<u8>>>,
    /// For every node but the last, then for the last, which publishes.
    options: [Options<P::Options>; 2],
    nodes: Vec<Option<Driver<P>>>,
    alarms: Vec<Option<Time>>,
    sides: Vec<bool>,
    /// By node: what it sends leaves no sooner than this.
    held_until: Vec<Time>,
    events: BTreeMap<(Time, u64), (u32, Event)>,
    scheduled: u64,
    /// The other end's node, and its connection once that has been accepted.
    remotes: BTreeMap<End, (u32, Option<Conn>)>,
    deliveries: usize,
    metrics: BTreeMap<(&'static str, u32), f64>,
}

impl<P: Protocol> World<P> {
    pub fn new(nodes: u32, arguments: &str, publishing: &str, seed: u64) -> Self {
        let mut world = Self::unstarted(nodes, arguments, publishing, seed);
        for node in 0..nodes {
            world.start(node);
        }
        world
    }

    /// Starts the nodes a `gap` apart, in random order. What is sent to one that has yet to start is lost.
    pub fn staggered(nodes: u32, arguments: &str, gap: Duration, seed: u64) -> Self {
        let mut world = Self::unstarted(nodes, arguments, "", seed);
        let mut order: Vec<_> = (0..nodes).collect();
        order.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
        for node in order {
            world.start(node);
            world.run_for(gap);
        }
        world
    }

    fn unstarted(nodes: u32, arguments: &str, publishing: &str, seed: u64) -> Self {
        let parse =
            |extra| Options::parse_from(format!("testbed-node {arguments} {extra}").split_whitespace());
        let domains: Vec<_> = (0..nodes).map(|n| format!("d{:04}", n / 16)).collect();
        let peers: Vec<_> = domains.iter().map(|domain| Peer { group: "all", domain }).collect();
        let options = [parse(""), parse(publishing)];
        let common: &CommonOptions = &options[0].common;
        let roster = Roster::of_groups(&peers, &common.groups, &common.workload.sources).unwrap();
        Self {
            now: Time::ZERO,
            seed,
            roster: Arc::new(roster),
            recording: None,
            options,
            nodes: (0..nodes).map(|_| None).collect(),
            alarms: vec![None; nodes as usize],
            sides: vec![true; nodes as usize],
            held_until: vec![Time::ZERO; nodes as usize],
            events: BTreeMap::new(),
            scheduled: 0,
            remotes: BTreeMap::new(),
            deliveries: 0,
            metrics: BTreeMap::new(),
        }
    }

    pub fn start(&mut self, node: u32) {
        let options = &self.options[usize::from(node as usize == self.nodes.len() - 1)];
        let setup = Setup {
            common: &options.common,
            roster: Arc::clone(&self.roster),
            me: PeerId(node),
            seed: self.seed,
            now: self.now,
        };
        self.nodes[node as usize] = Some(Driver::start(&options.own, setup));
        self.drain(node);
    }

    /// As on SIGTERM.
    pub fn stop(&mut self, node: u32) {
        if let Some(node) = self.nodes[node as usize].as_mut() {
            node.handle(self.now, Input::Ending);
        }
        self.drain(node);
        self.crash(node);
    }

    pub fn crash(&mut self, node: u32) {
        self.nodes[node as usize] = None;
        self.remotes.retain(|&(owner, _), &mut (remote, _)| owner != node && remote != node);
    }

    /// Keeps back what `node` sends for a `time`, as a full queue would.
    pub fn hold(&mut self, node: u32, time: Duration) {
        self.held_until[node as usize] = self.now + time;
    }

    /// Only nodes for which `side` gives the same answer can reach each other.
    pub fn partition(&mut self, side: impl Fn(u32) -> bool) {
        self.sides = (0..self.nodes.len() as u32).map(side).collect();
    }

    pub fn nodes(&self) -> impl Iterator<Item = (PeerId, &P)> {
        (0..).map(PeerId).zip(&self.nodes).filter_map(|(id, node)| Some((id, &node.as_ref()?.protocol)))
    }

    /// Hands `to` a message: as a datagram, on a new connection, or on one that it has open.
    pub fn inject(&mut self, from: u32, to: u32, route: proptest::sample::Index, bytes: &[u8]) {
        let Some(node) = &mut self.nodes[to as usize] else { return };
        let recent =
            self.remotes.range((to, Conn(0))..=(to, Conn(u32::MAX))).rev().take(6).map(|(end, _)| end.1);
        let conns: Vec<_> = recent.chain([node.accept(self.now, PeerId(from))]).collect();
        node.handle(self.now, Input::Datagram(PeerId(from), bytes));
        node.handle(self.now, Input::Message(*route.get(&conns), bytes));
        self.drain(to);
    }

    pub fn deliveries(&self) -> usize {
        self.deliveries
    }

    /// The sum over nodes of a metric's last value.
    pub fn total(&mut self, name: &'static str) -> f64 {
        self.last_values(name).sum()
    }

    pub fn last_values(&mut self, name: &'static str) -> impl Iterator<Item = f64> {
        for id in 0..self.nodes.len() as u32 {
            let Some(node) = &mut self.nodes[id as usize] else { continue };
            // The node goes on running, so its farewells must not be sent.
            node.handle(self.now, Input::Ending);
            while let Some(output) = node.poll_output() {
                if let Output::Report(Report::Metric(name, value)) = output {
                    self.metrics.insert((name, id), value);
                }
            }
        }
        self.metrics.range((name, 0)..=(name, u32::MAX)).map(|(_, &value)| value)
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(first) = self.events.first_entry().filter(|first| first.key().0 <= end) {
            let ((time, _), (node, event)) = first.remove_entry();
            self.now = time;
            self.dispatch(node, event);
            self.drain(node);
        }
        self.now = end;
    }

    fn dispatch(&mut self, id: u32, event: Event) {
        let Some(node) = &mut self.nodes[id as usize] else { return };
        let local = |sender: End| self.remotes.get(&sender).and_then(|&(_, conn)| conn);
        match event {
            Event::Wake => node.handle(self.now, Input::Wake),
            Event::Datagram(from, bytes) => node.handle(self.now, Input::Datagram(PeerId(from), &bytes)),
            Event::Connect(caller) => {
                let conn = node.accept(self.now, PeerId(caller.0));
                self.remotes.insert(caller, (id, Some(conn)));
                self.remotes.insert((id, conn), (caller.0, Some(caller.1)));
            }
            Event::Message(sender, bytes) => {
                if let Some(conn) = local(sender) {
                    node.handle(self.now, Input::Message(conn, &bytes));
                }
            }
            Event::Close(sender) => {
                if let Some(conn) = local(sender) {
                    node.handle(self.now, Input::Closed(conn));
                }
            }
        }
    }

    fn drain(&mut self, id: u32) {
        while let Some(output) = self.nodes[id as usize].as_mut().and_then(AnyDriver::poll_output) {
            if let (Some(recording), Output::Datagram(_, bytes) | Output::Send(_, bytes)) =
                (&mut self.recording, &output)
            {
                recording.push(bytes.clone());
            }
            match output {
                Output::Datagram(to, bytes) => self.carry(id, to.0, Event::Datagram(id, bytes)),
                Output::Connect(conn, to) => {
                    self.remotes.insert((id, conn), (to.0, None));
                    self.transmit((id, conn), Event::Connect((id, conn)));
                }
                Output::Send(conn, bytes) => self.transmit((id, conn), Event::Message((id, conn), bytes)),
                Output::Close(conn) | Output::Abort(conn) => {
                    self.transmit((id, conn), Event::Close((id, conn)))
                }
                Output::Report(Report::Deliver(_)) => self.deliveries += 1,
                Output::Report(Report::Metric(name, value)) => {
                    self.metrics.insert((name, id), value);
                }
                Output::Report(Report::Ready | Report::Publish(_)) => {}
            }
        }
        let deadline = self.nodes[id as usize].as_ref().and_then(AnyDriver::deadline);
        if std::mem::replace(&mut self.alarms[id as usize], deadline) != deadline
            && let Some(deadline) = deadline
        {
            self.schedule(deadline.max(self.now), id, Event::Wake);
        }
    }

    fn transmit(&mut self, sender: End, event: Event) {
        if let Some(&(to, _)) = self.remotes.get(&sender) {
            self.carry(sender.0, to, event);
        }
    }

    fn carry(&mut self, from: u32, to: u32, event: Event) {
        if self.sides[from as usize] == self.sides[to as usize] {
            // The nodes stand on a line, in scattered order.
            let place = |node: u32| u64::from(node) * 37 % 90;
            let delay = Duration::from_millis(5 + place(from).abs_diff(place(to)));
            self.schedule(self.now.max(self.held_until[from as usize]) + delay, to, event);
        }
    }

    fn schedule(&mut self, at: Time, node: u32, event: Event) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), (node, event));
    }
}
