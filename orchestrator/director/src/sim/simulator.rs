//! The stage of a simulated run: a state machine for each node, and their sockets.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use testbed_emulator::{Emulator, NodeId, Routes, Time};
use testbed_input::host::Result;
use testbed_model::command::Command;
use testbed_model::fault::{Action, Effect};
use testbed_model::plan::Plan;
use testbed_model::scenario::Condition;
use testbed_node::{Conn, Input, Item, ItemId, Node, Output, PeerId, Report};
use testbed_results::metrics::Call;
use testbed_results::metrics::{Audit, Lateness, Timing, Traffic};
use testbed_results::totals::PipeTotals;

use super::roles::{Role, roles};
use super::transport::{Socket, SocketEvent, Transport};
use crate::{NetworkChange, Notice, Order, ProgramEvent, Stage};

/// One life of a node's program.
struct Process {
    node: Node,
    sockets: BTreeMap<Conn, Socket>,
    /// The time of its entry in the heap of alarms.
    alarm: Option<Time>,
    /// While it is paused: what its kernel has kept for it.
    backlog: Option<Vec<SocketEvent>>,
}

pub struct Simulator<'a> {
    plan: &'a Plan,
    roles: Vec<Option<Role>>,
    transport: Transport,
    /// By node.
    processes: Vec<Option<Process>>,
    conns: FxHashMap<Socket, Conn>,
    alarms: BinaryHeap<Reverse<(Time, NodeId)>>,
    /// By node: what it would have in its folder. The contents are kept once, in `published`.
    saved: Vec<Vec<ItemId>>,
    published: HashMap<ItemId, Item>,
    /// Why a node could not start.
    complaints: HashMap<NodeId, String>,
    pub notices: VecDeque<(NodeId, Notice)>,
}

impl<'a> Simulator<'a> {
    pub fn new(plan: &'a Plan, routes: Routes) -> testbed_input::Result<Self> {
        let mut transport = Transport::new(emulator(plan, routes), plan.nodes.len());
        for node in plan.graph.nodes() {
            transport.emulator.set_online(node, plan.node(node).online_at_start);
        }
        let (conns, alarms, published, complaints, notices) = Default::default();
        let processes = plan.nodes.iter().map(|_| None).collect();
        let saved = vec![Vec::new(); plan.nodes.len()];
        Ok(Self {
            plan,
            roles: roles(plan)?,
            transport,
            processes,
            conns,
            alarms,
            saved,
            published,
            complaints,
            notices,
        })
    }

    /// Moves time on, no further than `limit`, until there is a notice.
    pub fn advance(&mut self, limit: Time) {
        while self.notices.is_empty() {
            let alarm = self.alarms.peek().map(|alarm| alarm.0).filter(|alarm| alarm.0 <= limit);
            self.transport.advance(alarm.map_or(limit, |alarm| alarm.0));
            if let Some((node, socket_event)) = self.transport.socket_events.pop_front() {
                self.tell(node, socket_event);
            } else if let Some((due, node)) = alarm {
                self.alarms.pop();
                if let Some(process) = &mut self.processes[node.index()]
                    && process.alarm.take_if(|alarm| *alarm == due).is_some()
                    && process.backlog.is_none()
                {
                    self.input(node, Input::Wake);
                }
            } else {
                return;
            }
        }
    }

    fn tell(&mut self, node: NodeId, socket_event: SocketEvent) {
        let Some(process) = &mut self.processes[node.index()] else { return };
        if let Some(backlog) = &mut process.backlog {
            return backlog.push(socket_event);
        }
        match socket_event {
            SocketEvent::Accepted(socket, from) => {
                let conn = process.node.accept(self.transport.now, PeerId(from.0));
                process.sockets.insert(conn, socket);
                self.conns.insert(socket, conn);
            }
            SocketEvent::Datagram(from, bytes) => self.input(node, Input::Datagram(PeerId(from.0), &bytes)),
            SocketEvent::Message(socket, bytes) => {
                if let Some(&conn) = self.conns.get(&socket) {
                    self.input(node, Input::Message(conn, &bytes));
                }
            }
            SocketEvent::Progress(socket) => {
                if let Some(&conn) = self.conns.get(&socket) {
                    self.input(node, Input::Progress(conn));
                }
            }
            SocketEvent::Closed(socket) => {
                let Some(conn) = self.conns.remove(&socket) else { return };
                process.sockets.remove(&conn);
                self.transport.close(socket);
                self.input(node, Input::Closed(conn));
            }
        }
    }

    /// Gives a program an input, and carries out what it then wants.
    fn input(&mut self, node: NodeId, input: Input<'_>) {
        let Some(process) = &mut self.processes[node.index()] else { return };
        let transport = &mut self.transport;
        process.node.handle(transport.now, input);
        while let Some(output) = process.node.poll_output() {
            match output {
                Output::Datagram(to, bytes) => transport.datagram(node, NodeId(to.0), bytes),
                Output::Connect(conn, to) => {
                    let socket = transport.connect(node, NodeId(to.0));
                    process.sockets.insert(conn, socket);
                    self.conns.insert(socket, conn);
                }
                Output::Send(conn, message) => {
                    if let Some(&socket) = process.sockets.get(&conn) {
                        transport.send(socket, message);
                    }
                }
                Output::Close(conn) | Output::Abort(conn) => {
                    let Some(socket) = process.sockets.remove(&conn) else { continue };
                    self.conns.remove(&socket);
                    if matches!(output, Output::Close(_)) {
                        transport.close(socket)
                    } else {
                        transport.abort(socket)
                    }
                }
                Output::Report(report) => {
                    let event = match report {
                        Report::Ready => ProgramEvent::Ready,
                        Report::Metric(name, value) => ProgramEvent::Metric { name: name.to_owned(), value },
                        Report::Deliver(item) => {
                            self.saved[node.index()].push(item.id());
                            ProgramEvent::Deliver { id: item.id().to_string() }
                        }
                        Report::Publish(item) => {
                            let event = ProgramEvent::Publish {
                                id: item.id().to_string(),
                                bytes: Some(item.size() as u64),
                            };
                            self.saved[node.index()].push(item.id());
                            self.published.insert(item.id(), item);
                            event
                        }
                    };
                    self.notices.push_back((node, Notice::Event(event)));
                }
            }
        }
        if let Some(deadline) = process
            .node
            .deadline()
            .map(|due| due.max(transport.now))
            .filter(|&due| process.alarm.is_none_or(|alarm| due < alarm))
        {
            process.alarm = Some(deadline);
            self.alarms.push(Reverse((deadline, node)));
        }
    }

    fn start(&mut self, node: NodeId, fresh_folder: bool) {
        let Some(role) = &self.roles[self.plan.node(node).group] else { return };
        let started = match Node::start(
            &role.options,
            Arc::clone(&role.roster),
            PeerId(node.0),
            self.plan.scenario.seed,
            self.transport.now,
        ) {
            Ok(started) => started,
            Err(error) => {
                self.complaints.insert(node, error.to_string());
                return self.notices.extend(
                    [Notice::Exited { code: Some(2), signal: None, asked: false }, Notice::Quiet]
                        .map(|notice| (node, notice)),
                );
            }
        };
        if fresh_folder || !role.options.saves_items() {
            self.saved[node.index()].clear();
        }
        self.processes[node.index()] =
            Some(Process { node: started, sockets: BTreeMap::new(), alarm: None, backlog: None });
        self.transport.listening[node.index()] = true;
        if self.plan.group_of(node).ready == Condition::Start {
            self.notices.push_back((node, Notice::Event(ProgramEvent::Ready)));
        }
        for id in self.saved[node.index()].clone() {
            self.input(node, Input::Saved(self.published[&id].clone()));
        }
        self.input(node, Input::Wake);
    }

    /// Ends a program, and does `with` each of its sockets.
    fn end(&mut self, node: NodeId, with: fn(&mut Transport, Socket)) {
        self.transport.listening[node.index()] = false;
        let Some(process) = self.processes[node.index()].take() else { return };
        let unaccepted = process.backlog.into_iter().flatten().filter_map(|socket_event| {
            if let SocketEvent::Accepted(socket, _) = socket_event { Some(socket) } else { None }
        });
        for socket in process.sockets.into_values().chain(unaccepted) {
            self.conns.remove(&socket);
            with(&mut self.transport, socket);
        }
    }

    /// Has every program report its last figures.
    pub fn wind_down(&mut self) {
        for node in self.plan.graph.nodes() {
            self.input(node, Input::Ending);
        }
    }

    pub fn traffic(&self) -> Traffic {
        self.transport.traffic
    }

    /// In virtual time nothing is ever late.
    pub fn audit(&self) -> Audit {
        let lateness_us = Lateness { p50: Some(0), p99: Some(0), max: Some(0) };
        let timing = Timing { delivered: self.transport.delivered, lateness_us, ..Timing::default() };
        Audit { timing: Some(timing), drops: self.transport.drops.by_name(), ..Audit::default() }
    }

    pub fn totals(&self) -> Vec<PipeTotals> {
        self.plan.graph.pipes().map(|pipe| self.transport.emulator.counters(pipe).into()).collect()
    }
}

impl Stage for Simulator<'_> {
    fn now(&self) -> Time {
        self.transport.now
    }

    fn order(&mut self, node: NodeId, order: Order) {
        self.notices.push_back((node, Notice::Done));
        let backlog = self.processes[node.index()].as_mut().map(|process| &mut process.backlog);
        match order {
            Order::Boot | Order::SetUp { .. } => {}
            Order::Start { fresh_folder } => self.start(node, fresh_folder),
            Order::Pause => {
                if let Some(backlog) = backlog {
                    *backlog = Some(Vec::new());
                }
            }
            Order::Resume => {
                for socket_event in backlog.and_then(Option::take).into_iter().flatten() {
                    self.tell(node, socket_event);
                }
                self.input(node, Input::Wake);
            }
            Order::Halt | Order::CutPower => self.end(node, Transport::forget),
            Order::Kill => self.end(node, Transport::close),
            Order::Stop => {
                self.input(node, Input::Ending);
                self.end(node, Transport::close);
                self.notices.push_back((node, Notice::Quiet));
            }
        }
    }

    fn exec(&mut self, _: NodeId, _: &Command) -> u64 {
        unreachable!("`check` refuses a plan with an exec")
    }

    fn watch(&mut self, _: NodeId, _: u64, _: &Condition) {
        unreachable!("`check` refuses a plan with a wait")
    }

    fn operate(&mut self, _: NodeId, _: &Call, _: &Command, _: Duration) {
        unreachable!("`check` refuses a plan with operations")
    }

    fn set_plugged(&mut self, node: NodeId, plugged: bool) -> Result<()> {
        self.transport.emulator.set_online(node, plugged);
        Ok(())
    }

    fn change(&mut self, change: NetworkChange) -> Result<()> {
        change.apply_to(&mut self.transport.emulator);
        Ok(())
    }

    fn log_tail(&self, node: NodeId) -> Vec<String> {
        self.complaints.get(&node).cloned().into_iter().collect()
    }
}

fn emulator<P: Clone>(plan: &Plan, routes: Routes) -> Emulator<P> {
    let mut emulator = Emulator::new(&plan.graph, routes, plan.pipes_seed());
    // Nothing can be injected in virtual time, so the plan has all the faults that there will be.
    if !plan.schedule.iter().any(|step| matches!(step.action, Action::Begin(_, Effect::Links(..)))) {
        emulator.freeze(&plan.graph);
    }
    emulator
}
