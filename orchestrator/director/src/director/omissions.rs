//! What never came to pass: found while waiting is hopeless, or else when the run has ended.

use std::collections::BTreeMap;
use std::time::Duration;

use testbed_emulator::{NodeId, Time};
use testbed_input::words::duration;
use testbed_model::fault::{Action, Anchor};
use testbed_model::plan::Successor;
use testbed_model::scenario::{Condition, Meaning, Stop};
use testbed_results::metrics::{Ending, Event};

use super::Turn;
use super::state::Program;
use crate::{Director, Snapshot, Stage};

/// How long a run that nothing else would end waits for `ready` or `publish`, while nothing happens.
const PATIENCE: Duration = Duration::from_secs(60);

impl<S: Stage> Director<'_, S> {
    /// The moment at the bottom of why `anchor` has not come: `ready`, `publish`,
    /// or a step that has its turn.
    fn root_of(&self, mut anchor: Anchor) -> Option<Anchor> {
        while let Anchor::Step(number) = anchor
            && let Some(earlier) =
                self.series[&number].entry.anchors().find(|earlier| !self.anchors.contains_key(earlier))
        {
            anchor = earlier;
        }
        (!self.anchors.contains_key(&anchor)).then_some(anchor)
    }

    /// Whether the run cannot pass unless `anchor` comes.
    pub(super) fn depends_on(&self, anchor: Anchor) -> bool {
        self.plan.schedule.iter().any(|step| step.at.anchor == anchor)
            || self.clients.moments().any(|moment| moment.anchor == anchor)
    }

    /// When to give up on a run that has no timeout, and whose end waits for the nodes' word.
    pub(super) fn patience_ends(&self) -> Option<Time> {
        let Stop::At { moment, timeout: None } = self.plan.scenario.stop else { return None };
        let is_stuck = matches!(self.root_of(moment.anchor), Some(Anchor::Ready | Anchor::Publish))
            && self.turns.iter().all(|turn| !matches!(turn, Turn::At(_)));
        is_stuck.then_some(self.last_progress + PATIENCE)
    }

    pub(super) fn lose_patience(&mut self, now: Time) {
        let Stop::At { moment, .. } = self.plan.scenario.stop else { return };
        if self.ending.is_some() || self.patience_ends().is_none_or(|end| now < end) {
            return;
        }
        let is_busy = self.agenda.values().any(|due| due.step.awaited)
            || self.states.iter().any(|state| state.program == Program::SettingUp);
        if is_busy {
            self.last_progress = now;
        } else {
            let patience = duration(PATIENCE.as_secs_f64());
            let outcome = format!(
                "the run gave up after {patience} without progress; give `stop` a `timeout` to wait longer"
            );
            let (node, reason) = self.explain(moment.anchor, &outcome);
            self.fail(node, &reason);
        }
    }

    /// A failure's node and reason: why `anchor` has not come, and the `outcome` of that.
    fn explain(&self, anchor: Anchor, outcome: &str) -> (Option<NodeId>, String) {
        let (node, cause) = match self.root_of(anchor) {
            Some(Anchor::Ready) => match self.first_unready() {
                Some(node) => {
                    (Some(node), format!("{}. The moment `ready` never came", self.why_unready(node)))
                }
                None => (None, "the moment `ready` came too late".to_owned()),
            },
            Some(Anchor::Publish) => (None, "nothing was published".to_owned()),
            Some(Anchor::Step(number)) => self.explain_step(number),
            Some(Anchor::Start) | None => (None, "the run ended first".to_owned()),
        };
        (node, format!("{cause}, so {outcome}"))
    }

    /// Why an entry whose anchors have come has not ended.
    fn explain_step(&self, number: usize) -> (Option<NodeId>, String) {
        let label = self.series[&number].label();
        match self.tasks.values().find(|task| task.series == number).map(|task| self.describe_task(task)) {
            Some((node, what)) => (node, format!("kept {label} waiting until the run ended, for {what}")),
            None => (None, format!("the run ended before {label} was due")),
        }
    }

    /// Writes the end into the log, with what never came to pass.
    pub fn close(&mut self) {
        let now = self.stage.now();
        // Such an end explains by itself all that did not happen.
        let was_cut_short = matches!(self.ending, None | Some(Ending::Failed | Ending::Interrupted));
        if let Some((node, reason)) = self.first_omitted_step().filter(|_| !was_cut_short) {
            self.log_failure(node, &reason);
        }
        let unended = self.series.iter().filter(|(_, series)| series.began.is_some() && !series.has_ended);
        for number in Vec::from_iter(unended.map(|(&number, _)| number)) {
            self.log_step(number, now);
        }
        let missed = self.count_missed_faults();
        if missed > 0 {
            self.journal.warn(now, format!("the run ended before {missed} of its faults had happened"));
        }
        if self.ending != Some(Ending::Failed) {
            let is_strict = self.plan.scenario.strict && !was_cut_short;
            self.note_unstarted_group(is_strict);
            for group in 0..self.plan.scenario.groups.len() {
                self.note_unready_node(group, is_strict);
                self.note_unmet_completion(group);
            }
            self.note_unfinished_commands();
            self.note_unmatched_patterns();
        }
        self.journal.log(now, Event::End { reason: self.ending.unwrap_or(Ending::Interrupted) });
    }

    fn first_omitted_step(&self) -> Option<(Option<NodeId>, String)> {
        let has_come = |anchor: &Anchor| self.anchors.contains_key(anchor);
        // Without `strict`, a fault that counts from a publication that never came is only warned of.
        let counts = |anchor: &Anchor| *anchor != Anchor::Publish || self.plan.scenario.strict;
        let of_timeline =
            self.series.iter().filter(|(_, series)| !series.has_ended).find_map(|(&number, series)| {
                let outcome = format!(
                    "{} never {}",
                    series.label(),
                    if series.began.is_some() { "ended" } else { "happened" }
                );
                match series.entry.anchors().find(|anchor| !has_come(anchor)) {
                    Some(anchor) if series.is_owed() || (series.began.is_none() && counts(&anchor)) => {
                        Some(self.explain(anchor, &outcome))
                    }
                    None if series.is_owed() => Some(self.explain_step(number)),
                    _ => None,
                }
            });
        of_timeline.or(match (self.plan.scenario.stop, self.ending) {
            (Stop::At { moment, .. }, Some(Ending::Timeout)) => {
                Some(self.explain(moment.anchor, "the moment in `stop` never came"))
            }
            _ => None,
        })
    }

    /// Counts the missed faults whose absence does not fail the run.
    fn count_missed_faults(&self) -> usize {
        let last = self.horizon().unwrap_or(Time::MAX);
        let unarmed = self.plan.schedule.iter().filter(|step| !self.anchors.contains_key(&step.at.anchor));
        let armed = self.agenda.iter().filter(|(key, _)| key.0 < last).map(|(_, due)| &due.step);
        let faults = armed.chain(unarmed).filter(|step| !matches!(step.action, Action::Wait(..)));
        faults
            .filter_map(|step| step.source.as_ref())
            .filter(|source| source.successor != Successor::Open || source.id.1 == 0)
            .count()
    }

    fn note_unstarted_group(&mut self, is_strict: bool) {
        let groups = &self.plan.scenario.groups;
        let is_unstarted = |&group: &usize| {
            let states = || self.plan.members(group).map(|node| &self.states[node.index()]);
            let is_held_up =
                self.turns[group] != Turn::Come || states().any(|state| state.program == Program::SettingUp);
            groups[group].start.is_some()
                && !groups[group].may_fail
                && is_held_up
                && states().len() > 0
                && states().all(|state| !state.has_started)
        };
        match ((0..groups.len()).find(is_unstarted).filter(|_| is_strict), self.blocked_group()) {
            (Some(_), Some((group, node))) => {
                let reason = format!("{}. So {} never started", self.why_unready(node), groups[group].name);
                self.log_failure(Some(node), &reason);
            }
            (Some(group), None) => {
                let wait = if self.turns[group] == Turn::Come {
                    "its `setup` had"
                } else {
                    "the wait in its `start` had"
                };
                self.log_failure(
                    None,
                    &format!("{} never started: the run ended before {wait}", groups[group].name),
                );
            }
            (None, Some((group, node))) => {
                let message = format!(
                    "{} never started: it was waiting for {} to be ready",
                    groups[group].name,
                    self.name(node)
                );
                self.journal.warn(self.stage.now(), message);
            }
            (None, None) => {}
        }
    }

    /// A group that says what makes it ready has promised that its nodes get there.
    fn note_unready_node(&mut self, index: usize, is_strict: bool) {
        let group = &self.plan.scenario.groups[index];
        if !group.states_readiness || group.ready == Condition::Start {
            return;
        }
        let state = |node: NodeId| &self.states[node.index()];
        // Churn can bring in a node at the last moment, so there it is enough that some have become ready.
        if group.churn.is_some() && self.plan.members(index).any(|node| state(node).is_ready) {
            return;
        }
        let unready = self.plan.members(index).filter(|&node| {
            let state = state(node);
            (state.has_started || state.program == Program::SettingUp)
                && !state.is_ready
                && !state.is_complete
        });
        // A node that a fault has stopped may not have had the time.
        let Some(node) = unready.min_by_key(|&node| state(node).outage.is_some()) else { return };
        let is_failure = is_strict && !group.may_fail && state(node).outage.is_none();
        let (name, why) = (self.name(node), self.why_unready(node));
        if self.journal.ledger.failures.iter().any(|failure| failure.node.as_ref() == Some(&name)) {
            return;
        }
        if is_failure {
            let remedy = "if it need not be, give its group `may_fail: true`";
            self.log_failure(
                Some(node),
                &format!("{why}. It never became ready before the run ended; {remedy}"),
            );
        } else {
            self.journal
                .warn(self.stage.now(), format!("{name} {why}. It never became ready before the run ended"));
        }
    }

    /// A `complete` condition that no node has met may well be written wrongly.
    fn note_unmet_completion(&mut self, index: usize) {
        let group = &self.plan.scenario.groups[index];
        let Some(condition) = &group.complete else { return };
        let states = || self.plan.members(index).map(|node| &self.states[node.index()]);
        if states().any(|state| state.has_started) && !states().any(|state| state.is_complete) {
            let message = format!(
                "no node of {} met its `complete` condition, which waits for {condition}",
                group.name
            );
            self.journal.warn(self.stage.now(), message);
        }
    }

    /// An `exec` that the run need not wait for is ended with the run, and nobody learns its status.
    fn note_unfinished_commands(&mut self) {
        let tasks = self.tasks.values().filter(|task| !self.series[&task.series].is_owed());
        let commands: BTreeMap<_, _> =
            tasks.filter_map(|task| Some((task.series, task.awaited_command()?))).collect();
        for (node, exec) in commands.into_values() {
            let message = format!(
                "`{}` was still running in {} when the run stopped, so its status is unknown; if it may be, \
                 give its `exec` `expect: any`",
                exec.command,
                self.plan.node(node).name
            );
            self.journal.warn(self.stage.now(), message);
        }
    }

    fn note_unmatched_patterns(&mut self) {
        for group in &self.plan.scenario.groups {
            for pattern in &group.patterns {
                let ledger = &self.journal.ledger;
                let has_matched = match &pattern.meaning {
                    Meaning::Publish { .. } => ledger.published > 0,
                    Meaning::Deliver => ledger.items.values().any(|item| !item.delivered.is_empty()),
                    Meaning::Metric(name) => ledger.metrics.contains_key(name),
                };
                if !has_matched {
                    self.journal.warn(
                        self.stage.now(),
                        format!("no line from {} matched `{}`", group.name, pattern.regex),
                    );
                }
            }
        }
    }
}
