//! Decides what happens in a run: who starts when, what each fault does, and when it is over.
//!
//! It reads no clock and starts no process. Everything goes through a [`Stage`], so that real and
//! virtual time share one set of rules.

mod agenda;
mod clients;
mod faults;
mod nodes;
mod omissions;
mod questions;
mod readiness;
mod state;
mod tasks;
#[cfg(test)]
mod tests;
mod timeline;

use std::collections::BTreeMap;
use std::time::Duration;

use testbed_emulator::{LinkId, NodeId, PipeSpec, Routes, Time};
use testbed_input::host::{HostError, Result};
use testbed_model::fault::{Anchor, Outage};
use testbed_model::plan::Plan;
use testbed_model::scenario::Stop;
use testbed_results::metrics::{Cause, Ending, Event, Failure, Ledger};
use testbed_results::totals::PipeTotals;

use self::agenda::{Due, Series};
use self::clients::Clients;
use self::faults::Faults;
use self::questions::WaitingStep;
use self::readiness::Need;
use self::state::{NodeState, Program};
use self::tasks::Task;
use crate::Activity;
use crate::journal::Journal;
use crate::program::ONLY_64_BITS;
use crate::{Snapshot, Stage};

/// How often the traffic is sampled and the director reviews the run.
pub const TICK: Duration = Duration::from_millis(10);

/// Where a group is on its way to starting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Turn {
    Waiting,
    At(Time),
    Come,
}

pub struct Director<'a, S> {
    pub plan: &'a Plan,
    pub stage: S,
    pub journal: Journal,
    states: Vec<NodeState>,
    /// By group.
    turns: Vec<Turn>,
    needs: Vec<Need>,
    faults: Faults,
    /// The steps to come, by time and then in the order they were added.
    agenda: BTreeMap<(Time, usize), Due>,
    steps_added: usize,
    /// By the entry's number.
    series: BTreeMap<usize, Series>,
    /// The moments that have come.
    anchors: BTreeMap<Anchor, Time>,
    /// When the last of them did, or a node first started or became ready.
    last_progress: Time,
    baseline: Routes,
    /// The links that differ from the plan, as the engine has them.
    changed_links: BTreeMap<LinkId, [PipeSpec; 2]>,
    tasks: BTreeMap<u64, Task>,
    waiting_steps: Vec<WaitingStep>,
    /// The commands of the timeline that are still running, each with its task.
    execs: BTreeMap<u64, u64>,
    clients: Clients<'a>,
    /// Something has happened that may let a group start or the run end.
    needs_review: bool,
    ending: Option<Ending>,
}

impl<'a, S: Stage> Director<'a, S> {
    /// The plan's first machines must have booted, and those that are online at the start be plugged in.
    pub fn new(plan: &'a Plan, baseline: Routes, stage: S, journal: Journal) -> Self {
        let faults = Faults::new(plan.nodes.iter().map(|node| node.online_at_start));
        let first_machines = plan.first_machines();
        let state = |node| NodeState {
            has_machine: first_machines.contains(&node),
            is_plugged: plan.node(node).online_at_start,
            is_ready: !plan.group_of(node).has_work(),
            needs_setup: plan.group_of(node).setup.is_some(),
            outage: faults.outage(node),
            ..NodeState::default()
        };
        let mut director = Self {
            plan,
            stage,
            journal,
            states: plan.graph.nodes().map(state).collect(),
            turns: plan
                .scenario
                .groups
                .iter()
                .map(|group| if group.has_work() { Turn::Waiting } else { Turn::Come })
                .collect(),
            needs: readiness::needs(plan),
            faults,
            agenda: BTreeMap::new(),
            steps_added: 0,
            series: plan
                .scenario
                .timeline
                .iter()
                .enumerate()
                .map(|(number, entry)| (number, Series::new(plan, number, entry)))
                .collect(),
            anchors: BTreeMap::new(),
            last_progress: Time::ZERO,
            baseline,
            changed_links: BTreeMap::new(),
            tasks: BTreeMap::new(),
            waiting_steps: Vec::new(),
            execs: BTreeMap::new(),
            clients: Clients::new(plan),
            needs_review: true,
            ending: None,
        };
        for warning in &plan.warnings {
            director.journal.warn(Time::ZERO, warning.clone());
        }
        director.arm(Anchor::Start, Time::ZERO);
        director
    }

    /// Why the run is over, once it is.
    pub fn ending(&self) -> Option<Ending> {
        self.ending
    }

    /// Ends the run, unless it has ended already.
    pub fn end(&mut self, reason: Ending) {
        self.ending.get_or_insert(reason);
    }

    /// When [`Self::keep_time`] next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        let step = self.agenda.first_key_value().map(|(&(due, _), _)| due);
        let turns =
            self.turns.iter().filter_map(|turn| if let Turn::At(due) = turn { Some(*due) } else { None });
        let timeouts = self.tasks.values().filter_map(Task::deadline);
        let timeouts = timeouts.chain(self.waiting_steps.iter().map(|waiting| waiting.deadline));
        let timeouts = timeouts.chain(self.clients_deadline());
        turns.chain(step).chain(timeouts).chain(self.patience_ends()).chain(self.horizon()).min()
    }

    fn horizon(&self) -> Option<Time> {
        self.plan.scenario.stop.horizon().map(|horizon| Time::ZERO + horizon)
    }

    /// Does what is due.
    pub fn keep_time(&mut self) -> Result<()> {
        let now = self.stage.now();
        let last = self.horizon().unwrap_or(Time::MAX);
        self.close_inquiries();
        // What counts from a step that has ended meanwhile follows it at once.
        while let Some(first) = self.agenda.first_entry().filter(|first| {
            first.key().0 <= now.max(self.last_progress) && first.key().0 < last && self.ending.is_none()
        }) {
            let due = first.remove();
            self.take_step(due)?;
            self.needs_review = true;
        }
        self.expire_tasks(now);
        self.lose_patience(now);
        for group in 0..self.turns.len() {
            if matches!(self.turns[group], Turn::At(due) if due <= now) {
                self.release(group)?;
            }
        }
        if now < last {
            self.drive_clients(now);
        } else {
            self.needs_review = true;
            self.review()?;
            self.end(if matches!(self.plan.scenario.stop, Stop::After(_)) {
                Ending::Elapsed
            } else {
                Ending::Timeout
            });
        }
        Ok(())
    }

    /// Starts the groups whose wait is over, and sees whether the run is. This looks at every node,
    /// so it is for calling now and then rather than after each notice.
    pub fn review(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.needs_review) {
            return Ok(());
        }
        for (index, group) in self.plan.scenario.groups.iter().enumerate() {
            match group.start {
                Some(wait) if self.turns[index] == Turn::Waiting && self.awaited_by(index).is_none() => {
                    match wait.is_zero() {
                        true => self.release(index)?,
                        false if group.after.is_empty() => self.turns[index] = Turn::At(Time::ZERO + wait),
                        false => self.turns[index] = Turn::At(self.stage.now() + wait),
                    }
                }
                _ => {}
            }
        }
        if !self.anchors.contains_key(&Anchor::Ready)
            && self.ending.is_none()
            && !self.plan.graph.nodes().any(|node| self.holds_up_ready(node))
        {
            let now = self.stage.now();
            self.journal.log(now, Event::AllReady);
            self.arm(Anchor::Ready, now);
        }
        self.review_clients();
        if let Stop::Complete { items, .. } = self.plan.scenario.stop
            && !self.expects_arrivals()
        {
            let ledger = &self.journal.ledger;
            if ledger.published >= items && ledger.is_complete() {
                self.end(Ending::Complete);
            } else if self.agenda.is_empty()
                && self.states.iter().all(|state| matches!(state.program, Program::Idle | Program::Ended))
                && self.states.iter().any(|state| state.program == Program::Ended)
            {
                self.fail(
                    None,
                    "every program has ended, but the run is not complete; `complete: exit` \
                    counts a program's exit as its completion",
                );
            }
        }
        Ok(())
    }

    /// Whether the scenario has yet to bring in a node, or to take a step that counts.
    /// Churn always has, and does not count.
    fn expects_arrivals(&self) -> bool {
        let groups = self.plan.scenario.groups.iter().zip(&self.turns);
        let is_returning =
            |state: &NodeState| state.targets.iter().any(|target| target.cause != Cause::Churn);
        groups.into_iter().any(|(group, turn)| group.start.is_some() && *turn != Turn::Come)
            || self.states.iter().any(|state| {
                is_returning(state)
                    || ((state.pending.is_some() || state.program == Program::SettingUp)
                        && !state.has_started
                        && state.targets.is_empty())
            })
            || self.agenda.values().any(|due| due.step.awaited)
            || !self.waiting_steps.is_empty()
            || self.series.values().any(|series| {
                let anchor = series.entry.anchor;
                series.is_owed() || (anchor != Anchor::Publish && !self.anchors.contains_key(&anchor))
            })
    }

    /// Ends the run. With a node, `reason` follows its name.
    fn fail(&mut self, node: Option<NodeId>, reason: &str) {
        if self.ending.is_none() || node.is_some() {
            self.log_failure(node, reason);
            self.end(Ending::Failed);
        }
    }

    fn log_failure(&mut self, node: Option<NodeId>, reason: &str) {
        let log = node.map(|node| self.stage.log_tail(node)).unwrap_or_default();
        let mut reason = reason.to_owned();
        // A shell says the first of a program that the kernel refuses,
        // or else takes the program for a script.
        let is_refused = |line: &String| line.contains("Exec format error") || line.contains("\x7fELF\x01");
        if self.plan.scenario.runs_in_guest() && log.iter().any(is_refused) {
            reason += &format!("; it may have tried a 32-bit program, {ONLY_64_BITS}");
        }
        let failure = Failure { node: node.map(|node| self.name(node)), reason, log };
        self.journal.log(self.stage.now(), Event::Failure(failure));
    }

    fn name(&self, node: NodeId) -> String {
        self.plan.node(node).name.clone()
    }

    pub fn is_plugged(&self, node: NodeId) -> bool {
        self.states[node.index()].is_plugged
    }
}

impl<S: Stage> Activity for Director<'_, S> {
    fn in_force(&self) -> Vec<(Time, String)> {
        let faults = self
            .faults
            .active()
            .flat_map(|(since, effect)| self.describe(effect).map(move |what| (since, what)));
        faults
            .chain(self.tasks.values().map(|task| {
                let label = self.series[&task.series].label();
                let (node, what) = self.describe_task(task);
                (
                    task.began,
                    format!(
                        "{} keeps {label} waiting for {what}",
                        node.map(|node| self.name(node)).unwrap_or_default()
                    ),
                )
            }))
            .collect()
    }

    fn state_of(&self, node: NodeId) -> &'static str {
        let state = &self.states[node.index()];
        match (state.outage, state.program) {
            (Some(Outage::Crash | Outage::PowerCut), _) => "offline",
            (Some(Outage::Pause), _) => "paused",
            (_, Program::Stopping) => "stopping",
            (Some(_), _) => "stopped",
            (None, Program::SettingUp) => "setting up",
            (None, Program::Ended) => "exited",
            (None, Program::Idle) if !self.plan.group_of(node).has_work() => "idle",
            (None, Program::Idle) => "waiting",
            (None, Program::Running) if state.is_ready => "ready",
            (None, Program::Running) => "running",
        }
    }
}

impl<S: Stage> Snapshot for Director<'_, S> {
    fn plan(&self) -> &Plan {
        self.plan
    }

    fn ledger(&self) -> &Ledger {
        &self.journal.ledger
    }

    fn now(&self) -> Time {
        self.stage.now()
    }

    fn awaited_step(&self) -> Option<String> {
        if !self.anchors.contains_key(&Anchor::Ready) && self.depends_on(Anchor::Ready) {
            return self.first_unready().map(|node| format!("`ready` waits for {}", self.name(node)));
        }
        let names = self.tasks.values().filter_map(|task| self.series[&task.series].entry.name.as_ref());
        names.map(|name| format!("waiting for {name}")).next()
    }

    fn blocked_group(&self) -> Option<(usize, NodeId)> {
        let waiting = (0..self.turns.len()).filter(|&group| self.turns[group] == Turn::Waiting);
        let blocked = waiting.filter_map(|group| Some((group, self.awaited_by(group)?)));
        // The cause is a node that has started, not one that is itself waiting.
        blocked.min_by_key(|&(_, node)| !self.states[node.index()].has_started)
    }
}

/// What a run leaves, beside its event log.
pub struct Outcome {
    pub ledger: Ledger,
    /// By pipe; empty if the run ended before the network was up.
    pub totals: Vec<PipeTotals>,
    /// What the host could not do, if that ended the run.
    pub failure: Option<HostError>,
}
