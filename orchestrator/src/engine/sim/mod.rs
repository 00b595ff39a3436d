//! The `sim` engine: the reference protocols' state machines in one process, in virtual time.

mod acks;
mod flow;
#[cfg(test)]
mod tests;
mod transport;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap, VecDeque};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use testbed_emulator::{NodeId, Routes, Time};
use testbed_node::{Conn, Input, Item, ItemId, Node, Options, Output, Peer, PeerId, Report, Roster};

use self::transport::{Happening, Socket, Transport};
use super::{Change, PipeTotals};
use crate::host::Result;
use crate::input::{self, Problem};
use crate::metrics::{Audit, Lateness, Timing, Traffic};
use crate::plan::{Act, Plan, address_of};
use crate::run::director::{Direction, Stage};
use crate::run::folder::Folder;
use crate::run::program;
use crate::sandbox::{Notice, Saying};
use crate::scenario::{Command, Condition, Stop, Words};

/// A group's `testbed-node` command line, understood.
struct Role {
    options: Options,
    roster: Arc<Roster>,
}

pub(super) fn check(plan: &Plan) -> input::Result<()> {
    if plan.scenario.stop == Stop::Never {
        return Err(Problem::new("in virtual time a run needs a `stop`").help("add `stop: { after: 5m }`"));
    }
    let refuse = |problem: Problem| Err(problem.help("use `--engine core`"));
    if let Some(Act::Exec(_, command)) =
        plan.schedule.iter().map(|step| &step.act).find(|act| matches!(act, Act::Exec(..)))
    {
        return refuse(command.place.problem("the sim engine has no machines to run this in"));
    }
    let is_plain = |condition: &Condition| matches!(condition, Condition::Event | Condition::Start);
    match plan.scenario.groups.iter().find(|group| group.complete.is_some() || !is_plain(&group.ready)) {
        Some(group) => {
            refuse(group.place.problem(
                "the sim engine has only the nodes' own events to go by, not this group's conditions",
            ))
        }
        None => roles(plan).map(drop),
    }
}

/// By group.
fn roles(plan: &Plan) -> input::Result<Vec<Option<Role>>> {
    let peer = |node| Peer {
        name: plan.node(node).name.clone(),
        address: address_of(node),
        group: plan.group_of(node).name.clone(),
        domain: plan.domain_of(node).to_owned(),
    };
    let peers: Vec<_> = plan.graph.nodes().map(peer).collect();
    let role = |(command, first, last): (&Command, NodeId, NodeId)| {
        let words_of = |node| {
            program::plain_words(command, &program::environment(plan, node, &Folder::at(".".as_ref())))
        };
        let words = words_of(first);
        let needs_shell = matches!(&command.words, Words::Shell(line) if line.contains([';', '&', '|', '<', '>', '\n', '`', '(']));
        if words.first().is_none_or(|program| program != "testbed-node")
            || needs_shell
            || words != words_of(last)
        {
            let problem = command.place.problem(
                "the sim engine runs only testbed-node, with the same plain arguments for a whole group",
            );
            return Err(problem.help("use `--engine core` for other programs"));
        }
        let options = program::node_options(&words).map_err(|problem| problem.or_at(&command.place))?;
        let roster =
            Roster::new(&peers, &options).map_err(|error| command.place.problem(error.to_string()))?;
        Ok(Role { options, roster: Arc::new(roster) })
    };
    let groups = plan.scenario.groups.iter().enumerate();
    groups
        .map(|(index, group)| {
            (|| Some((group.run.as_ref()?, plan.members(index).next()?, plan.members(index).last()?)))()
                .map(role)
                .transpose()
        })
        .collect()
}

/// One life of a node's program.
struct Process {
    node: Node,
    sockets: BTreeMap<Conn, Socket>,
    /// The time of its entry in the heap of alarms.
    alarm: Option<Time>,
    /// While it is paused: what its kernel has kept for it.
    backlog: Option<Vec<Happening>>,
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
    pub fn new(plan: &'a Plan, routes: Routes) -> input::Result<Self> {
        let mut transport = Transport::new(super::virtual_emulator(plan, routes), plan.nodes.len());
        plan.graph
            .nodes()
            .for_each(|node| transport.emulator.set_online(node, plan.node(node).online_at_start));
        let (conns, alarms, published, complaints, notices) = Default::default();
        let (processes, saved) =
            (plan.nodes.iter().map(|_| None).collect(), vec![Vec::new(); plan.nodes.len()]);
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
            if let Some((node, happening)) = self.transport.happenings.pop_front() {
                self.tell(node, happening);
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

    fn tell(&mut self, node: NodeId, happening: Happening) {
        let Some(process) = &mut self.processes[node.index()] else { return };
        if let Some(backlog) = &mut process.backlog {
            return backlog.push(happening);
        }
        match happening {
            Happening::Accepted(socket, from) => {
                let conn = process.node.accept(self.transport.now, PeerId(from.0));
                process.sockets.insert(conn, socket);
                self.conns.insert(socket, conn);
            }
            Happening::Datagram(from, bytes) => self.input(node, Input::Datagram(PeerId(from.0), &bytes)),
            Happening::Message(socket, bytes) => self
                .conns
                .get(&socket)
                .copied()
                .into_iter()
                .for_each(|conn| self.input(node, Input::Message(conn, &bytes))),
            Happening::Progress(socket) => self
                .conns
                .get(&socket)
                .copied()
                .into_iter()
                .for_each(|conn| self.input(node, Input::Progress(conn))),
            Happening::Closed(socket) => {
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
                    let saying = match report {
                        Report::Ready => Saying::Ready,
                        Report::Metric(name, value) => Saying::Metric { name: name.to_owned(), value },
                        Report::Deliver(item) => {
                            self.saved[node.index()].push(item.id());
                            Saying::Deliver { id: item.id().to_string() }
                        }
                        Report::Publish(item) => {
                            let saying = Saying::Publish {
                                id: item.id().to_string(),
                                bytes: Some(item.size() as u64),
                            };
                            self.saved[node.index()].push(item.id());
                            self.published.insert(item.id(), item);
                            saying
                        }
                    };
                    self.notices.push_back((node, Notice::Said(saying)));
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
            self.notices.push_back((node, Notice::Said(Saying::Ready)));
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
        let unaccepted = process.backlog.into_iter().flatten().filter_map(|happening| {
            if let Happening::Accepted(socket, _) = happening { Some(socket) } else { None }
        });
        for socket in process.sockets.into_values().chain(unaccepted) {
            self.conns.remove(&socket);
            with(&mut self.transport, socket);
        }
    }

    /// Has every program report its last figures.
    pub fn wind_down(&mut self) {
        self.plan.graph.nodes().for_each(|node| self.input(node, Input::Ending));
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

    fn direct(&mut self, node: NodeId, direction: Direction) {
        self.notices.push_back((node, Notice::Done));
        let backlog = self.processes[node.index()].as_mut().map(|process| &mut process.backlog);
        match direction {
            Direction::Boot => {}
            Direction::Start { fresh_folder } => self.start(node, fresh_folder),
            Direction::Pause => backlog.into_iter().for_each(|backlog| *backlog = Some(Vec::new())),
            Direction::Resume => {
                backlog
                    .and_then(Option::take)
                    .into_iter()
                    .flatten()
                    .for_each(|happening| self.tell(node, happening));
                self.input(node, Input::Wake);
            }
            Direction::Halt => self.end(node, Transport::forget),
            Direction::Kill => self.end(node, Transport::close),
            Direction::Stop => {
                self.input(node, Input::Ending);
                self.end(node, Transport::close);
                self.notices.push_back((node, Notice::Quiet));
            }
        }
    }

    fn exec(&mut self, _: NodeId, _: &Command) -> u64 {
        unreachable!("`check` refuses a plan with an exec")
    }

    fn set_plugged(&mut self, node: NodeId, plugged: bool) -> Result<()> {
        self.transport.emulator.set_online(node, plugged);
        Ok(())
    }

    fn change(&mut self, change: Change) -> Result<()> {
        change.apply_to(&mut self.transport.emulator);
        Ok(())
    }

    fn log_tail(&self, node: NodeId) -> Vec<String> {
        self.complaints.get(&node).cloned().into_iter().collect()
    }
}
