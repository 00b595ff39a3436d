//! What is due when, and how far each entry of the timeline has come.

use std::rc::Rc;

use testbed_emulator::{NodeId, Time};
use testbed_input::Yaml;
use testbed_input::host::Result;
use testbed_input::words::duration;
use testbed_model::condition::Condition;
use testbed_model::fault::{Action, Anchor, Entry, Fit, Moment, Outage};
use testbed_model::plan::{Draws, Knowledge, Plan, Source, Step, Successor};
use testbed_results::metrics::{Cause, Drawn, Event, Polling, StepRecord};

use super::state::{Program, is_online};
use crate::journal::seconds;
use crate::{Director, Stage};

/// Whether the command of a `where` has succeeded in a node.
type Answers<'a> = &'a dyn Fn(NodeId, &Condition) -> bool;

/// An entry of the timeline, with all its repetitions.
pub(super) struct Series {
    pub entry: Rc<Entry>,
    draws: Draws,
    pub began: Option<Time>,
    /// Where its commands have run.
    pub nodes: Vec<NodeId>,
    pub polling: Option<Polling>,
    /// The last moment at which a part of it ended. Nodes are not always heard in the order of time.
    latest: Time,
    /// No repetition is to come.
    is_closed: bool,
    pub has_ended: bool,
}

impl Series {
    pub fn new(plan: &Plan, number: usize, entry: &Rc<Entry>) -> Self {
        let entry = Rc::clone(entry);
        let draws = Draws::new(plan, number);
        Self {
            entry,
            draws,
            began: None,
            nodes: Vec::new(),
            polling: None,
            latest: Time::ZERO,
            is_closed: false,
            has_ended: false,
        }
    }

    /// Whether it has yet to do what makes it [`Entry::is_owed`]. One that never ends need only have begun.
    pub fn is_owed(&self) -> bool {
        let is_endless = self.entry.every.is_some() && self.entry.until.is_none();
        self.entry.is_owed() && if is_endless { self.began.is_none() } else { !self.has_ended }
    }

    /// What a message calls it.
    pub fn label(&self) -> String {
        match &self.entry.name {
            Some(name) => format!("the step `{name}`"),
            None => format!("the `{}` at {}", self.entry.kind, self.entry.place),
        }
    }
}

impl<S: Stage> Director<'_, S> {
    /// Notes that `anchor` has come, and puts on the agenda the steps that count from it.
    pub(super) fn arm(&mut self, anchor: Anchor, origin: Time) {
        self.anchors.insert(anchor, origin);
        self.last_progress = self.last_progress.max(origin);
        let schedule = &self.plan.schedule;
        let [first, end] = [
            schedule.partition_point(|step| step.at.anchor < anchor),
            schedule.partition_point(|step| step.at.anchor <= anchor),
        ];
        for step in &schedule[first..end] {
            let cause = if matches!(step.action, Action::Churn(..)) { Cause::Churn } else { Cause::Timeline };
            self.add(step.clone(), origin, cause);
        }
    }

    fn add(&mut self, step: Step, origin: Time, cause: Cause) {
        if step.is_hypothetical {
            return;
        }
        self.steps_added += 1;
        self.agenda.insert((origin + step.at.offset, self.steps_added), Due { step, origin, cause });
    }

    /// The steps of an entry that is not in the scenario, for [`Self::inject`].
    pub fn unroll(&self, entry: &Rc<Entry>) -> testbed_input::Result<Vec<Step>> {
        self.plan.unroll(entry, self.next_injection())
    }

    fn next_injection(&self) -> usize {
        self.series.last_key_value().map_or(0, |(&last, _)| last).max(self.plan.scenario.timeline.len()) + 1
    }

    /// Adds steps to a live run, with their times counted from now.
    pub fn inject(&mut self, entry: &Rc<Entry>, steps: Vec<Step>) {
        let now = self.stage.now();
        let number = self.next_injection();
        self.series.insert(number, Series::new(self.plan, number, entry));
        for step in steps {
            self.add(step, now, Cause::Injected);
        }
    }

    pub(super) fn series(&mut self, number: usize) -> &mut Series {
        self.series.get_mut(&number).expect("every entry has one from before its first step")
    }

    pub(super) fn take_step(&mut self, Due { step, origin, cause }: Due) -> Result<()> {
        let due = origin + step.at.offset;
        let Some(source) = step.source.clone() else { return self.perform(step.action, None, cause, due) };
        let number = source.id.0;
        let successor = source.successor;
        if self.series(number).is_closed {
            return Ok(());
        }
        if successor == Successor::Open {
            for step in self.plan.next_repetition(&source, step.at) {
                self.add(step, origin, cause);
            }
        }
        if !step.questions.is_empty() {
            self.inquire(Due { step, origin, cause });
            return Ok(());
        }
        let action =
            if source.is_provisional { self.choose(&source, &|_, _| false) } else { Some(step.action) };
        if cause == Cause::Timeline && source.entry.is_drawn() {
            self.log_drawn(&source, step.at, action.as_ref());
        }
        if let Some(action) = action {
            self.perform(action, Some(number), cause, due)?;
        }
        let now = self.stage.now();
        self.series(number).began.get_or_insert(now);
        self.series(number).is_closed = successor == Successor::Nothing;
        self.settle(number, now);
        Ok(())
    }

    fn log_drawn(&mut self, source: &Source, at: Moment, action: Option<&Action>) {
        let entries = action.map(|action| self.plan.plain_entries(source.choice(), at, source.lasts, action));
        let plain = entries.iter().flatten().map(Yaml::to_line).collect();
        self.journal
            .log(self.stage.now(), Event::Drawn(Drawn { entry: source.id.0, choice: source.choice, plain }));
    }

    /// Schedules, from now, a repetition that has waited for the nodes' `answers`.
    pub(super) fn take_up_again(&mut self, &Due { ref step, origin, cause }: &Due, answers: Answers<'_>) {
        let Some(mut source) = step.source.clone() else { return };
        let action = self.choose(&source, answers).unwrap_or(Action::Mark);
        source.is_provisional = false;
        // The next repetition was scheduled when it first came due.
        if source.successor == Successor::Open {
            source.successor = Successor::Scheduled;
        }
        let now = Moment { offset: self.stage.now().max(origin) - origin, ..step.at };
        for step in self.plan.repetition(source, now, action) {
            self.add(step, origin, cause);
        }
    }

    /// Makes the picks that had to wait for the run.
    fn choose(&mut self, source: &Source, answers: Answers<'_>) -> Option<Action> {
        let id = source.id;
        let mut series = self.series.remove(&id.0)?;
        let fits = |node, fit, condition: Option<&Condition>| {
            self.fits(node, fit) && condition.is_none_or(|condition| answers(node, condition))
        };
        let chosen = series.draws.choose(self.plan, source.choice(), id, Knowledge::Known(&fits));
        let remark = match (&chosen, series.draws.shortfall.take()) {
            (Err(problem), _) => Some(format!("did nothing, with so few nodes eligible: {problem}")),
            (Ok(_), Some(found)) => Some(format!("found fewer nodes eligible than it was to pick: {found}")),
            (Ok(_), None) => None,
        };
        if let Some(remark) = remark {
            self.journal.warn(self.stage.now(), format!("{} {remark}", series.label()));
        }
        self.series.insert(id.0, series);
        chosen.ok()
    }

    pub(super) fn fits(&self, node: NodeId, fit: Fit) -> bool {
        let state = &self.states[node.index()];
        let group = self.plan.group_of(node);
        let outage = self.faults.outage(node);
        let is_set_going = (state.is_released || group.start.is_some()) && state.program != Program::Ended;
        match fit {
            Fit::Online => is_online(outage),
            Fit::Alive => group.has_work() && is_set_going && is_online(outage),
            Fit::Running => group.has_work() && is_set_going && outage.is_none(),
            Fit::Paused => outage == Some(Outage::Pause),
            Fit::Startable if self.faults.is_away(node) => false,
            Fit::Startable => {
                !is_online(outage)
                    || (group.has_work() && (!state.is_released || state.program == Program::Ended))
            }
            Fit::Partitioned => self.faults.is_partitioned(node),
        }
    }

    /// An entry's `until` has come.
    pub(super) fn close_series(&mut self, number: usize) {
        let now = self.stage.now();
        self.agenda.retain(|_, due| due.step.source.as_ref().is_none_or(|source| source.id.0 != number));
        self.series(number).is_closed = true;
        if self.series(number).began.is_none() {
            let warning = format!(
                "{} did nothing, since its `until` came before its `at`",
                self.series(number).label()
            );
            self.journal.warn(now, warning);
        }
        self.settle(number, now);
    }

    /// Notes that a part of an entry ended at `at`, and ends the entry if nothing is left of it.
    pub(super) fn settle(&mut self, number: usize, at: Time) {
        let is_busy = self.tasks.values().any(|task| task.series == number);
        let series = self.series(number);
        series.latest = series.latest.max(at);
        let at = series.latest;
        if is_busy || !series.is_closed || std::mem::replace(&mut series.has_ended, true) {
            return;
        }
        self.needs_review = true;
        self.log_step(number, at);
        self.doubt_polling(number, at);
        if self.series(number).entry.name.is_some() {
            self.arm(Anchor::Step(number), at);
        }
    }

    /// An attempt that hangs makes a wait look longer than it was.
    fn doubt_polling(&mut self, number: usize, ended: Time) {
        const FINE_ENOUGH_S: f64 = 1.0;
        let series = &self.series[&number];
        let (Some(began), Some(Polling { attempts, resolution_s })) = (series.began, series.polling) else {
            return;
        };
        if attempts > series.nodes.len() as u64
            && resolution_s > FINE_ENOUGH_S.max((ended - began).as_secs_f64() / 4.0)
        {
            let label = series.label();
            let doubt = duration(resolution_s);
            self.journal.warn(
                ended,
                format!(
                    "{label} may have been over {doubt} sooner; a shorter `attempt` or `interval` would tell"
                ),
            );
        }
    }

    /// An entry that has not ended by now has failed.
    pub(super) fn log_step(&mut self, number: usize, at: Time) {
        let Series { entry, began, nodes, polling, has_ended, .. } = &self.series[&number];
        if entry.name.is_some() || entry.kind == "wait" {
            let record = StepRecord {
                name: entry.name.clone(),
                action: entry.kind.to_owned(),
                began: seconds(began.unwrap_or(at).min(at)),
                nodes: nodes.iter().map(|&node| self.name(node)).collect(),
                failed: !has_ended,
                polling: *polling,
            };
            self.journal.log(at, Event::Step(record));
        }
    }
}

/// A step on the agenda.
pub(super) struct Due {
    pub step: Step,
    /// When its anchor came.
    origin: Time,
    cause: Cause,
}
