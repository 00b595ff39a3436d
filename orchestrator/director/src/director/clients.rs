//! The nodes that have `operations`: when each makes its next one, and what that is.
//!
//! A client has one operation under way at a time.
//! All clients of a run share one set of keys and one sequence of values.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use testbed_emulator::{NodeId, Time};
use testbed_model::fault::Moment;
use testbed_model::plan::{Plan, Stream, stream};
use testbed_model::scenario::{Keys, Operations};
use testbed_results::metrics::{Call, READ, Return, TESTBED_ID, WRITE};

use super::state::Program;
use crate::{Director, Stage};

/// The last reads wait this long after the last write, so that the log shows them to come after it.
const BEFORE_LAST_READS: Duration = Duration::from_millis(10);

/// How far a group is from its `begin` to its `until`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Early,
    Open,
    Closed,
}

struct Client {
    random: Stream,
    /// The program that it has now is ready. The node's own flag stays set from an earlier one.
    is_ready: bool,
    activity: Activity,
}

enum Activity {
    /// The client had nothing to do, or could not do it. The next review looks again.
    Idle,
    /// The client makes its next operation at this time.
    Resting(Time),
    Busy(Call),
}

pub(super) struct Clients<'a> {
    /// By the index of each group that has operations.
    groups: BTreeMap<usize, (&'a Operations, Phase)>,
    nodes: BTreeMap<NodeId, Client>,
    /// The clients that are resting, by when they stop.
    resting: BTreeSet<(Time, NodeId)>,
    calls: u64,
    /// The value of the latest write. They count from one.
    last_value: u64,
    /// Every key that has been written with `keys: unique`, and those of them whose write succeeded.
    unique_keys: Vec<String>,
    acknowledged_keys: Vec<String>,
    /// Once the writes are over: when the last reads may begin, and the keys that still need one.
    last_reads: Option<(Time, VecDeque<String>)>,
}

impl<'a> Clients<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let groups = plan.scenario.groups.iter().enumerate();
        let groups: BTreeMap<_, _> = groups
            .filter_map(|(index, group)| Some((index, (group.operations.as_ref()?, Phase::Early))))
            .collect();
        let client = |node| {
            let random = stream(plan.scenario.seed, &format!("operations {}", plan.node(node).name));
            (node, Client { random, is_ready: false, activity: Activity::Idle })
        };
        Self {
            nodes: groups.keys().flat_map(|&group| plan.members(group)).map(client).collect(),
            groups,
            resting: BTreeSet::new(),
            calls: 0,
            last_value: 0,
            unique_keys: Vec::new(),
            acknowledged_keys: Vec::new(),
            last_reads: None,
        }
    }

    pub fn moments(&self) -> impl Iterator<Item = Moment> {
        self.groups.values().flat_map(|(operations, _)| operations.moments())
    }

    pub fn note_readiness(&mut self, node: NodeId) {
        self.nodes.entry(node).and_modify(|client| client.is_ready = true);
    }

    /// An order is about to end a node's processes, or to start them anew. Its operation will not return.
    pub fn interrupt(&mut self, node: NodeId) {
        let Some(client) = self.nodes.get_mut(&node) else { return };
        client.is_ready = false;
        if let Activity::Busy(call) = self.set(node, Activity::Idle) {
            self.retry_if_last(call);
        }
    }

    /// Returns what the client was doing before.
    fn set(&mut self, node: NodeId, activity: Activity) -> Activity {
        let client = self.nodes.get_mut(&node).expect("only clients have activities");
        let before = std::mem::replace(&mut client.activity, activity);
        if let Activity::Resting(until) = before {
            self.resting.remove(&(until, node));
        }
        if let Activity::Resting(until) = client.activity {
            self.resting.insert((until, node));
        }
        before
    }

    /// Puts the key behind the others, so that one that cannot be read holds up no other.
    fn retry_if_last(&mut self, call: Call) {
        if let Some((_, keys)) = self.last_reads.as_mut().filter(|_| call.last) {
            keys.push_back(call.key);
        }
    }

    fn are_writes_over(&self) -> bool {
        let is_writing =
            |client: &Client| matches!(&client.activity, Activity::Busy(call) if call.op == WRITE);
        self.groups.values().any(|&(_, phase)| phase == Phase::Closed)
            && self.groups.values().all(|&(group, phase)| phase == Phase::Closed || group.write.is_none())
            && !self.nodes.values().any(is_writing)
    }

    fn plan_last_reads(&mut self, now: Time) {
        let count =
            |(group, _): &(&Operations, _)| if let Keys::Fixed(count) = group.keys { count } else { 0 };
        let fixed = (1..=self.groups.values().map(count).max().unwrap_or(0)).map(fixed_key);
        let keys = fixed.chain(std::mem::take(&mut self.unique_keys)).collect();
        self.last_reads = Some((now + BEFORE_LAST_READS, keys));
    }

    /// What a client that is able to work does next.
    fn choose(&mut self, node: NodeId, group: usize, now: Time) -> Activity {
        let (operations, phase) = self.groups[&group];
        if let Some((begin, keys)) = self.last_reads.as_mut().filter(|_| operations.read.is_some()) {
            if now < *begin {
                return Activity::Resting(*begin);
            } else if let Some(key) = keys.pop_front() {
                return self.call(Call { op: READ.to_owned(), key, last: true, ..Call::default() });
            }
        }
        if phase != Phase::Open {
            return Activity::Idle;
        }
        let random = &mut self.nodes.get_mut(&node).expect("it is a client").random;
        let key = match operations.keys {
            Keys::Fixed(count) => Some(fixed_key(random.random_range(1..=count))),
            Keys::Unique => self.acknowledged_keys.choose(random).cloned(),
        };
        match key {
            Some(key) if operations.read.is_some() && (operations.write.is_none() || random.random()) => {
                self.call(Call { op: READ.to_owned(), key, ..Call::default() })
            }
            // The client only reads, and nothing has been written yet.
            _ if operations.write.is_none() => Activity::Resting(now + operations.pause.max(crate::TICK)),
            key => {
                self.last_value += 1;
                let value = self.last_value.to_string();
                let key = key.filter(|_| operations.keys != Keys::Unique).unwrap_or_else(|| {
                    self.unique_keys.push(format!("u{value}"));
                    format!("u{value}")
                });
                self.call(Call { op: WRITE.to_owned(), key, value, ..Call::default() })
            }
        }
    }

    fn call(&mut self, call: Call) -> Activity {
        self.calls += 1;
        Activity::Busy(Call { id: format!("{TESTBED_ID}{}", self.calls), ..call })
    }
}

fn fixed_key(number: u32) -> String {
    format!("k{number}")
}

impl<S: Stage> Director<'_, S> {
    /// When a group next changes its phase, once that is known, and the phase that it then enters.
    fn next_phase(&self, group: usize) -> Option<(Time, Phase)> {
        let (operations, phase) = self.clients.groups[&group];
        let time_of = |moment: Moment| Some(*self.anchors.get(&moment.anchor)? + moment.offset);
        let opens = time_of(operations.begin).filter(|_| phase == Phase::Early);
        let closes = operations.until.and_then(time_of).filter(|_| phase != Phase::Closed);
        let changes =
            closes.map(|at| (at, Phase::Closed)).into_iter().chain(opens.map(|at| (at, Phase::Open)));
        changes.min_by_key(|&(at, _)| at)
    }

    /// When [`Self::drive_clients`] next has something to do.
    pub(super) fn clients_deadline(&self) -> Option<Time> {
        let changes = self.clients.groups.keys().filter_map(|&group| self.next_phase(group));
        changes.map(|(at, _)| at).chain(self.clients.resting.first().map(|&(until, _)| until)).min()
    }

    /// Starts the operations that are due.
    pub(super) fn drive_clients(&mut self, now: Time) {
        for group in Vec::from_iter(self.clients.groups.keys().copied()) {
            while let Some((_, next)) = self.next_phase(group).filter(|&(at, _)| at <= now) {
                self.clients.groups.entry(group).and_modify(|(_, phase)| *phase = next);
                self.needs_review = true;
            }
        }
        while let Some(&(_, node)) = self.clients.resting.first().filter(|&&(until, _)| until <= now) {
            self.operate(node, now);
        }
    }

    /// Gives the idle clients another chance, since their nodes or their groups may have changed.
    pub(super) fn review_clients(&mut self) {
        let now = self.stage.now();
        if self.clients.last_reads.is_none() && self.clients.are_writes_over() {
            self.clients.plan_last_reads(now);
            // A long pause must not put off the last reads.
            for (_, node) in self.clients.resting.clone() {
                self.clients.set(node, Activity::Idle);
            }
        }
        let idle = self.clients.nodes.iter().filter(|(_, client)| matches!(client.activity, Activity::Idle));
        for node in Vec::from_iter(idle.map(|(&node, _)| node)) {
            self.operate(node, now);
        }
    }

    fn operate(&mut self, node: NodeId, now: Time) {
        let state = &self.states[node.index()];
        let group = self.plan.node(node).group;
        let is_able = self.clients.nodes[&node].is_ready
            && state.program == Program::Running
            && !state.is_paused
            && self.ending.is_none();
        let activity = if is_able { self.clients.choose(node, group, now) } else { Activity::Idle };
        if let Activity::Busy(call) = &activity {
            let (operations, _) = self.clients.groups[&group];
            let command = if call.op == WRITE { &operations.write } else { &operations.read };
            let command = command.as_ref().expect("only a kind that has a command is chosen");
            self.stage.operate(node, call, command, operations.timeout);
        }
        self.clients.set(node, activity);
    }

    /// Does nothing if the operation is a program's own, or has been interrupted since.
    pub(super) fn on_return(&mut self, node: NodeId, at: Time, answer: &Return) {
        let Some(Client { activity: Activity::Busy(call), .. }) = self.clients.nodes.get(&node) else {
            return;
        };
        if call.id != answer.id {
            return;
        }
        let call = call.clone();
        let (operations, phase) = self.clients.groups[&self.plan.node(node).group];
        // The last reads follow each other at once, since there can be many and the run is about to end.
        let pause = if call.last && answer.ok { Duration::ZERO } else { operations.pause };
        self.clients.set(node, Activity::Resting(at + pause));
        // This may have been the last write, or a last read that an idle client should try again.
        self.needs_review |= phase == Phase::Closed;
        if !answer.ok {
            self.clients.retry_if_last(call);
        } else if call.op == WRITE && operations.keys == Keys::Unique {
            self.clients.acknowledged_keys.push(call.key);
        }
    }
}
