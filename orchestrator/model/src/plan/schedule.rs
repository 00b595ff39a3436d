//! The timeline, unrolled into steps with their victims chosen.
//!
//! Two things only the run can settle: which nodes are eligible for a pick, and how often an entry repeats
//! before a moment that has no fixed time. The steps of such an entry are provisional.

use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use testbed_emulator::NodeId;
use testbed_input::Result;

use super::picker::{Draws, Knowledge, Question};
use super::{Plan, stream};
use crate::command::Command;
use crate::fault::{Action, Anchor, Choice, Effect, Entry, FaultId, Moment, Outage, Times};
use crate::scenario::Stop;

/// The most repetitions of one entry, and the most nodes and links that they may name together.
const MAX_REPEATS: u32 = 100_000;
const MAX_VICTIMS: usize = 10_000_000;
/// The least `every` where the repetitions cannot be counted beforehand.
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

#[derive(Clone, Debug)]
pub struct Step {
    pub at: Moment,
    pub action: Action,
    /// The step brings nodes into the run, so `stop: { when: complete }` waits for it.
    pub awaited: bool,
    /// For the step that an entry's repetition begins with.
    pub source: Option<Source>,
    /// What the nodes must be asked before its victims can be chosen.
    /// The rest of its repetition is scheduled after that.
    pub questions: Vec<Question>,
    /// The step is never taken. It stands for one choice of an `any`, drawn or not,
    /// so that checks of the plan see them all.
    pub is_hypothetical: bool,
}

#[derive(Clone, Debug)]
pub struct Source {
    pub entry: Rc<Entry>,
    pub id: FaultId,
    /// An index into the entry's choices.
    pub choice: usize,
    pub lasts: Option<Duration>,
    /// The time from this repetition to the next.
    gap: Duration,
    /// The step's action names all whom it may come to affect, and is to be chosen again when it is due.
    pub is_provisional: bool,
    pub successor: Successor,
}

impl Source {
    pub fn choice(&self) -> &Choice {
        &self.entry.choices[self.choice]
    }
}

/// What follows a repetition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Successor {
    Nothing,
    Scheduled,
    /// Another, which is [`Plan::next_repetition`], unless an [`Action::Close`] has come first.
    Open,
}

impl Step {
    /// Building a machine takes milliseconds, and in a trace dozens of nodes join at once.
    const LEAD: Duration = Duration::from_secs(2);

    pub(super) fn new(at: Moment, action: Action) -> Self {
        Self { at, action, awaited: false, source: None, questions: Vec::new(), is_hypothetical: false }
    }

    /// Gets `nodes` ready to return at `at`, but not before they leave at `left`.
    pub(super) fn preparing(nodes: Vec<NodeId>, at: Moment, left: Duration) -> Self {
        let offset = at.offset.saturating_sub(Self::LEAD).max(left);
        Self::new(Moment { offset, ..at }, Action::Prepare(nodes))
    }

    /// The commands that it may run, and where.
    pub fn commands(&self) -> impl Iterator<Item = (&[NodeId], &Command)> {
        let asked = self
            .questions
            .iter()
            .filter_map(|question| Some((&*question.nodes, question.condition.command()?)));
        self.action.command().into_iter().chain(asked)
    }

    /// Whether the step is a fault as the user wrote it, or the end of one.
    pub fn is_from_timeline(&self) -> bool {
        self.source.is_some() || matches!(self.action, Action::End(_))
    }
}

pub(super) fn add_timeline(plan: &mut Plan) -> Result<()> {
    for (number, entry) in plan.scenario.timeline.iter().enumerate() {
        if plan.scenario.stop.horizon().is_some_and(|horizon| entry.at.high >= horizon) {
            let comes = if entry.at.is_range() { "may come" } else { "comes" };
            if entry.is_owed() {
                let problem = entry.place.problem(format!("this step {comes} after the run has ended"));
                return Err(problem.help("bring it forward, or give `stop` a later time"));
            }
            plan.warnings.push(format!("{}: this fault {comes} after the run has ended", entry.place));
        }
        let steps = plan.unroll(entry, number)?;
        plan.schedule.extend(steps);
    }
    if let Stop::At { moment, .. } = plan.scenario.stop {
        plan.schedule.push(Step::new(moment, Action::Finish));
    }
    Ok(())
}

impl Plan {
    /// The steps of one entry, whose `number` no other entry of the run has.
    pub fn unroll(&self, entry: &Rc<Entry>, number: usize) -> Result<Vec<Step>> {
        let too_much = || {
            entry
                .place
                .problem("this fault repeats too often")
                .help("raise `every`, or bring `until` forward")
        };
        let last = self.last_offset(entry)?;
        if last.is_none() && entry.every.is_some_and(|every| every.high < SHORTEST_PERIOD) {
            return Err(too_much());
        }
        // Where the time of the last repetition is drawn, the entry's name stands for its `until`.
        let is_irregular = entry.at.is_range() || entry.every.is_some_and(Times::is_range);
        let close = entry.until.filter(|_| last.is_none() || (is_irregular && entry.name.is_some()));
        let offset = entry.at.draw(&mut stream(self.scenario.seed, &format!("timeline {number} at")));
        let mut at = Moment { anchor: entry.anchor, offset };
        let mut draws = Draws::new(self, number);
        let mut steps = self.hypothetical_steps(entry, number, at)?;
        for repeat in 0.. {
            let mut source = self.draw_repetition(entry, FaultId(number, repeat));
            let action = draws.choose(self, source.choice(), source.id, Knowledge::Unknown)?;
            if repeat > MAX_REPEATS || draws.victims > MAX_VICTIMS {
                return Err(too_much());
            }
            let next = at.offset + source.gap;
            let is_last = entry.every.is_none() || last.is_none_or(|last| next > last);
            source.successor = match last {
                None => Successor::Open,
                Some(_) if is_last && close.is_none() => Successor::Nothing,
                Some(_) => Successor::Scheduled,
            };
            // An entry's choices share its random numbers, so either the plan picks the victims of all,
            // or the run does.
            source.is_provisional =
                draws.has_asked_who_is_eligible || last.is_none() || entry.choices.len() > 1;
            match source.is_provisional {
                true => steps.extend(self.provisional_repetition(source, at)?),
                false => steps.extend(self.repetition(source, at, action)),
            }
            if is_last {
                break;
            }
            at.offset = next;
        }
        steps.extend(close.map(|until| Step::new(until, Action::Close(number))));
        Ok(steps)
    }

    /// The latest time after its anchor at which an entry may repeat, if that is known before the run.
    fn last_offset(&self, entry: &Entry) -> Result<Option<Duration>> {
        match (entry.until, self.scenario.stop) {
            _ if entry.every.is_none() => Ok(Some(entry.at.high)),
            (Some(until), _) if until.anchor == entry.anchor => Ok(Some(until.offset)),
            (Some(_), _) | (None, Stop::At { .. }) => Ok(None),
            (None, stop) => stop.horizon().map(Some).ok_or_else(|| {
                entry
                    .place
                    .problem("this fault would repeat for ever")
                    .help("give it `until`, or give `stop` a time")
            }),
        }
    }

    fn hypothetical_steps(&self, entry: &Entry, number: usize, at: Moment) -> Result<Vec<Step>> {
        let step = |choice| {
            let (action, questions) = self.widest(choice, FaultId(number, 0))?;
            Ok(Step { questions, is_hypothetical: true, ..Step::new(at, action) })
        };
        entry.choices.iter().filter(|_| entry.choices.len() > 1).map(step).collect()
    }

    /// An action on all whom `choice` may come to affect, and what they must be asked first.
    fn widest(&self, choice: &Choice, id: FaultId) -> Result<(Action, Vec<Question>)> {
        let mut draws = Draws::new(self, id.0);
        Ok((draws.choose(self, choice, id, Knowledge::Widest)?, draws.questions))
    }

    /// Draws all of a repetition but its victims. Each repetition has random numbers of its own for this, so
    /// giving an entry a range does not change its victims.
    fn draw_repetition(&self, entry: &Rc<Entry>, id: FaultId) -> Source {
        let mut rng = stream(self.scenario.seed, &format!("timeline {} repetition {}", id.0, id.1));
        let gap = entry.every.map(|every| every.draw(&mut rng)).unwrap_or_default();
        let choice = rng.random_range(0..entry.choices.len());
        let lasts = entry.choices[choice].lasts.map(|lasts| lasts.draw(&mut rng));
        Source {
            entry: Rc::clone(entry),
            id,
            choice,
            lasts,
            gap,
            is_provisional: true,
            successor: Successor::Open,
        }
    }

    /// The steps of the repetition after `source`, which was due `at` that moment and is [`Successor::Open`].
    pub fn next_repetition(&self, source: &Source, at: Moment) -> Vec<Step> {
        let next = self.draw_repetition(&source.entry, FaultId(source.id.0, source.id.1 + 1));
        self.provisional_repetition(next, Moment { offset: at.offset + source.gap, ..at })
            .expect("every choice was checked when the entry was unrolled")
    }

    fn provisional_repetition(&self, source: Source, at: Moment) -> Result<Vec<Step>> {
        let (action, questions) = self.widest(source.choice(), source.id)?;
        let mut steps = Vec::from_iter(self.repetition(source, at, action));
        if !questions.is_empty() {
            steps[0].awaited = steps.iter().any(|step| step.awaited);
            steps[0].questions = questions;
            steps.truncate(1);
        }
        Ok(steps)
    }

    /// The steps of one repetition, which does `action` at the moment `now`.
    pub fn repetition(
        &self,
        source: Source,
        now: Moment,
        action: Action,
    ) -> impl Iterator<Item = Step> + use<> {
        let Entry { every, until, .. } = &*source.entry;
        let Source { id, lasts, .. } = source.clone();
        let is_finite = source.successor != Successor::Open && (every.is_none() || until.is_some());
        let after = |time| Moment { offset: now.offset + time, ..now };
        // Most of those that a provisional step names under churn are away, and need no machine.
        let expected = |nodes: &[NodeId]| {
            nodes
                .iter()
                .copied()
                .filter(|&node| !source.is_provisional || self.group_of(node).churn.is_none())
                .collect()
        };
        let preparation = match (&action, lasts) {
            (Action::Start(nodes), _) => Some(Step::preparing(expected(nodes), now, Duration::ZERO)),
            (Action::Begin(_, Effect::Outage(Outage::Crash | Outage::PowerCut, nodes)), Some(lasts)) => {
                Some(Step::preparing(expected(nodes), after(lasts), now.offset))
            }
            _ => None,
        };
        let is_outage = matches!(action, Action::Begin(_, Effect::Outage(..)));
        let ending = lasts.map(|lasts| Step {
            awaited: is_finite && is_outage,
            ..Step::new(after(lasts), Action::End(id))
        });
        let awaited = is_finite && matches!(action, Action::Start(_) | Action::Restart(_));
        [Some(Step { awaited, source: Some(source), ..Step::new(now, action) }), preparation, ending]
            .into_iter()
            .flatten()
    }

    /// Every command that the plan may run, with a node that would.
    pub fn commands(&self) -> impl Iterator<Item = (NodeId, &Command)> {
        let firsts = (0..self.scenario.groups.len()).filter_map(|group| self.members(group).next());
        let of_groups =
            firsts.flat_map(|node| self.group_of(node).commands().map(move |command| (node, command)));
        of_groups.chain(self.schedule.iter().flat_map(Step::commands).flat_map(|(nodes, command)| {
            let groups = nodes.chunk_by(|&a, &b| self.node(a).group == self.node(b).group);
            groups.map(move |nodes| (nodes[0], command))
        }))
    }

    /// What a moment is called in the scenario.
    pub fn name_of_anchor(&self, anchor: Anchor) -> &str {
        match anchor {
            Anchor::Start => "start",
            Anchor::Publish => "publish",
            Anchor::Ready => "ready",
            Anchor::Step(number) => self.scenario.timeline[number].name.as_deref().unwrap_or_default(),
        }
    }
}
