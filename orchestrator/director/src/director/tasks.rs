//! The steps that take time inside nodes: `exec` and `wait`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use testbed_emulator::{NodeId, Time};
use testbed_input::words::{counted, duration};
use testbed_model::fault::{Exec, Expect, Wait};
use testbed_results::metrics::{Event, Polling};

use crate::journal::seconds;
use crate::{Attempt, Director, Stage};

/// What a shell returns for a command that it cannot execute, or cannot find.
const CANNOT_RUN: [i32; 2] = [126, 127];

/// One repetition of an entry, from its beginning until the last of its nodes has done.
pub(super) struct Task {
    pub series: usize,
    work: Work,
    pub began: Time,
    /// When the last node so far did.
    ended: Time,
    pending: BTreeMap<NodeId, Part>,
}

#[derive(Clone)]
pub(super) enum Work {
    Exec(Arc<Exec>),
    Wait(Arc<Wait>),
}

/// One node's part in a task.
#[derive(Default)]
struct Part {
    /// An order has ended the node's processes since its command began.
    is_cut_short: bool,
    last_failure: Option<(Time, Attempt)>,
}

impl Task {
    fn timeout(&self) -> Option<Duration> {
        match &self.work {
            Work::Exec(exec) => exec.timeout,
            Work::Wait(wait) => Some(wait.timeout),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        Some(self.began + self.timeout()?)
    }

    /// For an `exec` whose status matters: a node in which it is still running, and the `exec` itself.
    pub fn awaited_command(&self) -> Option<(NodeId, &Exec)> {
        let Work::Exec(exec) = &self.work else { return None };
        let (&node, _) = self.pending.iter().find(|(_, part)| !part.is_cut_short)?;
        (exec.expect != Some(Expect::Any)).then_some((node, exec))
    }
}

impl<S: Stage> Director<'_, S> {
    pub(super) fn begin_task(&mut self, series: usize, nodes: &[NodeId], work: Work) {
        self.steps_added += 1;
        let id = self.steps_added as u64;
        let now = self.stage.now();
        let record = self.series(series);
        record.began.get_or_insert(now);
        record.nodes.extend(nodes);
        record.nodes.sort_unstable();
        record.nodes.dedup();
        let must_run = match &work {
            Work::Exec(exec) => self.expectation(exec).is_some_and(|expect| expect != Expect::Any),
            Work::Wait(_) => true,
        };
        if nodes.is_empty() && must_run {
            let reason = format!("{} had no node to run in", self.series(series).label());
            self.fail(None, &reason);
        }
        let mut pending = BTreeMap::new();
        for &node in nodes {
            match (&work, self.is_plugged(node)) {
                (Work::Exec(exec), true) => {
                    self.execs.insert(self.stage.exec(node, &exec.command), id);
                }
                (Work::Exec(exec), false) => {
                    self.object(
                        node,
                        exec,
                        now,
                        format!("was offline, so `{}` did not run there", exec.command),
                    );
                    continue;
                }
                (Work::Wait(wait), true) => self.stage.watch(node, id, &wait.condition),
                (Work::Wait(_), false) => {}
            }
            pending.insert(node, Part::default());
        }
        // One that has failed stays, so that its step never ends.
        if !pending.is_empty() || self.ending.is_some() {
            self.tasks.insert(id, Task { series, work, began: now, ended: now, pending });
        }
    }

    fn expectation(&self, exec: &Exec) -> Option<Expect> {
        exec.expect.or(self.plan.scenario.strict.then_some(Expect::Success))
    }

    /// Does what a command's not going as hoped calls for. `remark` follows the node's name.
    fn object(&mut self, node: NodeId, exec: &Exec, at: Time, remark: String) {
        match self.expectation(exec) {
            Some(Expect::Any) => {}
            Some(_) => self.fail(Some(node), &remark),
            None => self.journal.warn(at, format!("{} {remark}", self.name(node))),
        }
    }

    pub(super) fn on_exec_ended(&mut self, node: NodeId, at: Time, id: u64, status: i32) {
        let Some(id) = self.execs.remove(&id) else { return };
        let Task { work: Work::Exec(exec), pending, .. } = &self.tasks[&id] else { return };
        let exec = Arc::clone(exec);
        let is_cut_short = pending[&node].is_cut_short && status != 0;
        let name = self.name(node);
        let command = exec.command.to_string();
        self.journal.log(at, Event::Exec { node: name.clone(), command: command.clone(), status });
        let remark = match (self.expectation(&exec), status) {
            (None, 1..) => {
                self.journal.warn(at, format!("{name}: `{command}` ended with status {status}"));
                None
            }
            (None | Some(Expect::Any), _) | (Some(Expect::Success), 0) => None,
            // The scenario asked for that, and only a check has lost anything by it.
            _ if is_cut_short => {
                exec.is_check().then(|| "which a fault ended before it had finished".to_owned())
            }
            (Some(Expect::Success), _) => Some(format!("which ended with status {status}")),
            (Some(Expect::Failure), 0) => Some("which succeeded, and was expected to fail".to_owned()),
            (Some(Expect::Failure), _) => {
                CANNOT_RUN.contains(&status).then(|| format!("which could not even start (status {status})"))
            }
        };
        match remark {
            Some(remark) => self.fail(Some(node), &format!("ran `{command}`, {remark}")),
            None => self.finish_part(id, node, at),
        }
    }

    pub(super) fn on_attempt_failed(&mut self, node: NodeId, at: Time, id: u64, attempt: Attempt) {
        if let Some(part) = self.tasks.get_mut(&id).and_then(|task| task.pending.get_mut(&node)) {
            part.last_failure = Some((at, attempt));
        }
    }

    /// `uncertainty` is how much earlier than `at` the condition may have come true.
    pub(super) fn on_met(&mut self, node: NodeId, at: Time, id: u64, attempts: u64, uncertainty: Duration) {
        let is_in_time = |task: &&Task| task.pending.contains_key(&node) && Some(at) <= task.deadline();
        let Some(&Task { series, ended, .. }) = self.tasks.get(&id).filter(is_in_time) else { return };
        let so_far = self.series(series).polling;
        // The whole cannot have come true before any one node's part may have.
        let earliest = (seconds(at) - uncertainty.as_secs_f64())
            .max(so_far.map_or(0.0, |so_far| seconds(ended) - so_far.resolution_s));
        self.series(series).polling = Some(Polling {
            attempts: attempts + so_far.map_or(0, |so_far| so_far.attempts),
            resolution_s: ((seconds(at.max(ended)) - earliest) * 1e6).round() / 1e6,
        });
        self.finish_part(id, node, at);
    }

    fn finish_part(&mut self, id: u64, node: NodeId, at: Time) {
        let Some(task) = self.tasks.get_mut(&id) else { return };
        task.pending.remove(&node);
        task.ended = task.ended.max(at);
        if let (true, &mut Task { series, ended, .. }) = (task.pending.is_empty(), task) {
            self.tasks.remove(&id);
            self.settle(series, ended);
        }
    }

    /// Notes that an order is about to end all of a node's processes.
    pub(super) fn cut_tasks_short(&mut self, node: NodeId) {
        for part in self.tasks.values_mut().filter_map(|task| task.pending.get_mut(&node)) {
            part.is_cut_short = true;
        }
    }

    /// A new machine knows nothing of what its node is being watched for.
    pub(super) fn resume_waits(&mut self, node: NodeId) {
        for (&id, task) in self.tasks.iter().filter(|(_, task)| task.pending.contains_key(&node)) {
            if let Work::Wait(wait) = &task.work {
                self.stage.watch(node, id, &wait.condition);
            }
        }
    }

    /// Fails the run if a task has outlasted its timeout.
    pub(super) fn expire_tasks(&mut self, now: Time) {
        let is_overdue = |task: &&Task| task.deadline().is_some_and(|deadline| deadline <= now);
        if let Some(task) = self.tasks.values().find(is_overdue).filter(|_| self.ending.is_none()) {
            let timeout = duration(task.timeout().unwrap_or_default().as_secs_f64());
            let (node, what) = self.describe_task(task);
            let label = self.series[&task.series].label();
            self.fail(node, &format!("kept {label} waiting past its timeout of {timeout}, for {what}"));
        }
    }

    /// The first node that a task waits for, and what it waits for there.
    pub(super) fn describe_task(&self, task: &Task) -> (Option<NodeId>, String) {
        let mut what = match &task.work {
            Work::Exec(exec) => format!("`{}` to end", exec.command),
            Work::Wait(wait) => wait.condition.to_string(),
        };
        let Some((&node, part)) = task.pending.first_key_value() else { return (None, what) };
        if task.pending.len() > 1 {
            what += &format!(", as did {}", counted(task.pending.len() - 1, "other node"));
        }
        match (&task.work, &part.last_failure) {
            _ if !self.is_plugged(node) => what += "; it is offline",
            (_, Some((at, attempt))) => {
                what += &format!("; at {} an attempt {attempt}", duration(seconds(*at)))
            }
            (Work::Wait(wait), None) if wait.condition.command().is_some() => {
                what += "; the first attempt has not ended, and `attempt: 1s` would give up on it sooner"
            }
            _ => {}
        }
        (Some(node), what)
    }
}
