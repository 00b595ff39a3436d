//! Chooses the victims of a timeline's entry.

use std::collections::BTreeSet;

use testbed_emulator::{LinkId, NodeId};
use testbed_input::Result;

use super::names::{how_many, pick};
use super::{Plan, Stream, stream};
use crate::condition::Condition;
use crate::fault::{Action, Among, Amount, Choice, Effect, FaultId, Fit, Links, Picker, Selection};

/// What is known of the run's state when nodes are picked.
#[derive(Clone, Copy)]
pub enum Knowledge<'a> {
    /// Nothing, so any node may be eligible.
    Unknown,
    /// Nothing, and every node that it could come to take is wanted.
    Widest,
    /// The run as it stands, and the nodes' answers to any [`Question`].
    Known(&'a dyn Fn(NodeId, Fit, Option<&Condition>) -> bool),
}

/// What a `where` asks of those `nodes` that `fit`, before the pick can be made.
#[derive(Clone, Debug)]
pub struct Question {
    pub nodes: Vec<NodeId>,
    pub fit: Fit,
    pub condition: Condition,
}

/// The random choices of one entry, repetition by repetition.
pub struct Draws {
    rng: Stream,
    /// Nodes that the entry has put out of action for good, and so will not pick again.
    spent: BTreeSet<NodeId>,
    /// How many nodes and links have been looked at.
    pub(super) victims: usize,
    pub(super) has_asked_who_is_eligible: bool,
    /// The questions that came up under [`Knowledge::Widest`].
    pub(super) questions: Vec<Question>,
    /// The last pick that found too few eligible nodes: how many it found.
    pub shortfall: Option<usize>,
}

impl Draws {
    /// For the entry with this number, which no other entry of the run has.
    pub fn new(plan: &Plan, number: usize) -> Self {
        let rng = stream(plan.scenario.seed, &format!("timeline {number}"));
        Self {
            rng,
            spent: BTreeSet::new(),
            victims: 0,
            has_asked_who_is_eligible: false,
            questions: Vec::new(),
            shortfall: None,
        }
    }

    pub fn choose(
        &mut self,
        plan: &Plan,
        choice: &Choice,
        id: FaultId,
        knowledge: Knowledge<'_>,
    ) -> Result<Action> {
        let action = choice.fault.choose(id, &mut EntryPicker { plan, choice, draws: self, knowledge })?;
        if let (Action::Begin(_, Effect::Outage(_, nodes)), None) = (&action, choice.lasts) {
            self.spent.extend(nodes);
        }
        Ok(action)
    }
}

struct EntryPicker<'a> {
    plan: &'a Plan,
    choice: &'a Choice,
    draws: &'a mut Draws,
    knowledge: Knowledge<'a>,
}

impl EntryPicker<'_> {
    /// A pick passes over the nodes that are `taken`, or without those over the ones that are spent.
    fn select(
        &mut self,
        selection: &Selection,
        fit: Fit,
        taken: Option<&BTreeSet<NodeId>>,
    ) -> Result<Vec<NodeId>> {
        let Self { plan, draws, .. } = self;
        let mut nodes = plan.candidates(selection)?;
        draws.victims += if taken.is_some() { plan.nodes.len() } else { nodes.len() };
        let Some(amount) = selection.pick else { return Ok(nodes) };
        let mut count = how_many(amount, nodes.len(), &selection.place)?;
        let among = selection.among.unwrap_or(plan.scenario.version.defaults().among);
        draws.has_asked_who_is_eligible |= among == Among::Eligible;
        if let (Some(condition), Knowledge::Widest) = (&selection.condition, self.knowledge) {
            draws.questions.push(Question { nodes: nodes.clone(), fit, condition: condition.clone() });
        }
        match (among, self.knowledge) {
            (_, Knowledge::Widest) if taken.is_none() => return Ok(nodes),
            // Such a selection would take every node from the sets that follow.
            (_, Knowledge::Unknown | Knowledge::Widest)
                if selection.condition.is_some() && taken.is_some() =>
            {
                count = 0
            }
            (Among::Eligible, Knowledge::Known(fits)) => {
                nodes.retain(|&node| fits(node, fit, selection.condition.as_ref()));
                if let Amount::Share(_) = amount {
                    count = how_many(amount, nodes.len(), &selection.place)?;
                }
            }
            (Among::All, _) if taken.is_none() => nodes.retain(|node| !draws.spent.contains(node)),
            _ => {}
        }
        nodes.retain(|node| taken.is_none_or(|taken| !taken.contains(node)));
        if among == Among::Eligible && nodes.len() < count {
            draws.shortfall = Some(nodes.len());
        }
        Ok(pick(nodes, count, &mut draws.rng))
    }
}

impl Picker for EntryPicker<'_> {
    fn rng(&mut self) -> &mut Stream {
        &mut self.draws.rng
    }

    fn name(&self, node: NodeId) -> &str {
        &self.plan.node(node).name
    }

    fn nodes_but(&mut self, selection: &Selection, taken: &BTreeSet<NodeId>) -> Result<Vec<NodeId>> {
        self.select(selection, Fit::Online, Some(taken))
    }

    fn nodes(&mut self, selection: &Selection, fit: Fit) -> Result<Vec<NodeId>> {
        self.select(selection, fit, None)
    }

    fn everyone_but(&mut self, taken: &BTreeSet<NodeId>) -> Vec<NodeId> {
        self.draws.victims += self.plan.nodes.len();
        self.plan.graph.nodes().filter(|node| !taken.contains(node)).collect()
    }

    fn links(&mut self, links: &Links) -> Result<Vec<(LinkId, bool)>> {
        let plan = self.plan;
        let backbone = (0..).map(LinkId).zip(&plan.topology.links);
        match links {
            Links::Of(selection) => Ok(self
                .nodes(selection, Fit::Online)?
                .into_iter()
                .map(|node| (plan.graph.access_link(node), false))
                .collect()),
            Links::Pick(amount) => {
                let mut all: Vec<_> = backbone.map(|(link, _)| link).collect();
                if all.is_empty() {
                    all.extend(plan.graph.nodes().map(|node| plan.graph.access_link(node)));
                }
                self.draws.victims += all.len();
                let count = how_many(*amount, all.len(), &self.choice.written.place)?;
                Ok(pick(all, count, &mut self.draws.rng).into_iter().map(|link| (link, false)).collect())
            }
            Links::Between(names) => {
                let [a, b] = [plan.router_named(&names[0])?, plan.router_named(&names[1])?];
                let joining = backbone.filter(|(_, link)| link.ends == [a, b] || link.ends == [b, a]);
                let found: Vec<_> = joining.map(|(id, link)| (id, link.ends[0] != a)).collect();
                if found.is_empty() {
                    return Err(names[0].problem(format!(
                        "no link joins {} and {}",
                        names[0].text()?,
                        names[1].text()?
                    )));
                }
                Ok(found)
            }
        }
    }
}
