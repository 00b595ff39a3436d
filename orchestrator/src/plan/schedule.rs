//! The timeline, unrolled into steps with their victims chosen.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::SliceRandom;
use testbed_emulator::{Cut, LinkId, NodeId};

use super::names::{how_many, pick};
use super::{Plan, Stream, stream};
use crate::input::Result;
use crate::scenario::timeline::{Action, Entry, LinkChange, Links, Moment, Outage, Selection, Split};
use crate::scenario::{Command, Dice};

/// The most repetitions of one entry, and the most nodes and links that they may name together.
const MAX_REPEATS: u128 = 100_000;
const MAX_VICTIMS: usize = 10_000_000;

/// A timeline entry's number, and which of its repetitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FaultId(pub usize, pub u32);

/// A departure from the baseline that lasts until something ends it.
#[derive(Clone, Debug)]
pub enum Fault {
    Outage(Outage, Vec<NodeId>),
    Partition {
        cut: Cut,
        sets: Vec<Vec<NodeId>>,
    },
    /// Each link, whether `between` named it from its second end, and its draw from the ranges.
    Links(Arc<LinkChange>, Vec<(LinkId, bool, Dice)>),
}

#[derive(Clone, Debug)]
pub enum Act {
    Begin(FaultId, Fault),
    End(FaultId),
    Start(Vec<NodeId>),
    Restart(Vec<NodeId>),
    Resume(Vec<NodeId>),
    Heal(Vec<NodeId>),
    HealLinks,
    LinkUp(Vec<LinkId>),
    Exec(Vec<NodeId>, Command),
    /// These nodes are about to return, so their machines can be built ahead of time.
    Prepare(Vec<NodeId>),
    /// A node leaves by churn, or with `None` returns.
    Churn(NodeId, Option<Outage>),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub at: Moment,
    pub act: Act,
    /// The step brings nodes into the run, so `stop: { when: complete }` waits for it.
    pub awaited: bool,
}

impl Step {
    /// Building a machine takes milliseconds, and in a trace dozens of nodes join at once.
    const LEAD: Duration = Duration::from_secs(2);

    /// Gets `nodes` ready to return at `at`, but not before they leave at `left`.
    pub(super) fn preparing(nodes: Vec<NodeId>, at: Moment, left: Duration) -> Self {
        let offset = at.offset.saturating_sub(Self::LEAD).max(left);
        Self { at: Moment { offset, ..at }, act: Act::Prepare(nodes), awaited: false }
    }

    /// Whether the step is a fault as the user wrote it, or the end of one.
    pub fn is_from_timeline(&self) -> bool {
        !matches!(self.act, Act::Churn(..) | Act::Prepare(_))
    }
}

pub(super) fn add_timeline(plan: &mut Plan) -> Result<()> {
    for (number, entry) in plan.scenario.timeline.iter().enumerate() {
        let horizon = plan.scenario.stop.horizon();
        if horizon.is_some_and(|horizon| entry.at.offset >= horizon) {
            plan.warnings.push(format!("{}: this fault comes after the run has ended", entry.place));
        }
        let steps = plan.unroll(entry, number)?;
        plan.schedule.extend(steps);
    }
    Ok(())
}

impl Plan {
    /// The steps of one entry, whose `number` no other entry of the run has.
    pub fn unroll(&self, entry: &Entry, number: usize) -> Result<Vec<Step>> {
        let mut repeats = 0;
        if let Some(every) = entry.every {
            let last = entry.until.or(self.scenario.stop.horizon()).ok_or_else(|| {
                entry
                    .place
                    .problem("this fault would repeat for ever")
                    .help("give it `until`, or give `stop` a time")
            })?;
            repeats = last.saturating_sub(entry.at.offset).as_nanos() / every.as_nanos();
        }
        let too_much = || {
            entry
                .place
                .problem("this fault repeats too often")
                .help("raise `every`, or bring `until` forward")
        };
        if repeats > MAX_REPEATS {
            return Err(too_much());
        }
        let rng = stream(self.scenario.seed, &format!("timeline {number}"));
        let mut dealer = Dealer { plan: self, entry, rng, spent: BTreeSet::new(), victims: 0 };
        let is_finite = entry.every.is_none() || entry.until.is_some();
        let mut steps = Vec::new();
        for repeat in 0..=repeats as u32 {
            let id = FaultId(number, repeat);
            let after = |extra| Moment {
                offset: entry.at.offset + entry.every.unwrap_or(Duration::ZERO) * repeat + extra,
                ..entry.at
            };
            let act = dealer.deal(id)?;
            if dealer.victims > MAX_VICTIMS {
                return Err(too_much());
            }
            let is_outage = matches!(act, Act::Begin(_, Fault::Outage(..)));
            let awaited = is_finite && matches!(act, Act::Start(_) | Act::Restart(_));
            let now = after(Duration::ZERO);
            let preparation = match (&act, entry.lasts) {
                (Act::Start(nodes), _) => Some(Step::preparing(nodes.clone(), now, Duration::ZERO)),
                (Act::Begin(_, Fault::Outage(Outage::Crash, nodes)), Some(lasts)) => {
                    Some(Step::preparing(nodes.clone(), after(lasts), now.offset))
                }
                _ => None,
            };
            steps.push(Step { at: now, act, awaited });
            steps.extend(preparation);
            steps.extend(entry.lasts.map(|lasts| Step {
                at: after(lasts),
                act: Act::End(id),
                awaited: is_finite && is_outage,
            }));
        }
        Ok(steps)
    }
}

/// Makes the random choices of one entry, repetition by repetition.
struct Dealer<'a> {
    plan: &'a Plan,
    entry: &'a Entry,
    rng: Stream,
    /// Nodes that the entry has put out of action for good, and so will not pick again.
    spent: BTreeSet<NodeId>,
    victims: usize,
}

impl Dealer<'_> {
    fn deal(&mut self, id: FaultId) -> Result<Act> {
        Ok(match &self.entry.action {
            Action::Outage(outage, selection) => {
                let nodes = self.select(selection)?;
                if self.entry.lasts.is_none() {
                    self.spent.extend(&nodes);
                }
                Act::Begin(id, Fault::Outage(*outage, nodes))
            }
            Action::Start(selection) => Act::Start(self.select(selection)?),
            Action::Restart(selection) => Act::Restart(self.select(selection)?),
            Action::Resume(selection) => Act::Resume(self.select(selection)?),
            Action::Heal(selection) => Act::Heal(self.select(selection)?),
            Action::HealLinks => Act::HealLinks,
            Action::Exec(selection, command) => Act::Exec(self.select(selection)?, command.clone()),
            Action::Partition { split, one_way } => Act::Begin(id, self.partition(split, *one_way)?),
            Action::LinkUp(links) => {
                Act::LinkUp(self.links(links)?.into_iter().map(|(link, _)| link).collect())
            }
            Action::Link(links, change) => {
                let links = self
                    .links(links)?
                    .into_iter()
                    .map(|(link, reversed)| (link, reversed, Dice::roll(&mut self.rng)));
                Act::Begin(id, Fault::Links(Arc::new((**change).clone()), links.collect()))
            }
        })
    }

    fn select(&mut self, selection: &Selection) -> Result<Vec<NodeId>> {
        self.victims += self.plan.candidates(selection)?.len();
        self.plan.select(selection, &self.spent, &mut self.rng)
    }

    fn everyone_but(&mut self, taken: &BTreeSet<NodeId>) -> Vec<NodeId> {
        self.victims += self.plan.nodes.len();
        self.plan.graph.nodes().filter(|node| !taken.contains(node)).collect()
    }

    fn partition(&mut self, split: &Split, one_way: bool) -> Result<Fault> {
        let sets = match split {
            Split::Sets(selections) => self.sets(selections)?,
            Split::Halves(selection) => {
                let mut nodes = self.shuffled(selection, 2)?;
                let second = nodes.split_off(nodes.len() / 2);
                vec![nodes, second]
            }
            Split::Isolate(selection) => {
                let nodes = self.select(selection)?;
                let rest = self.everyone_but(&nodes.iter().copied().collect());
                nodes.into_iter().map(|node| vec![node]).chain([rest]).collect()
            }
            Split::Ring(selection) => {
                let nodes = self.shuffled(selection, 4)?;
                let cut = Cut::ring_of_majorities(&nodes);
                return Ok(Fault::Partition {
                    cut,
                    sets: nodes.into_iter().map(|node| vec![node]).collect(),
                });
            }
        };
        Ok(Fault::Partition { cut: if one_way { Cut::one_way(&sets) } else { Cut::between(&sets) }, sets })
    }

    fn shuffled(&mut self, selection: &Selection, least: usize) -> Result<Vec<NodeId>> {
        let mut nodes = self.select(selection)?;
        if nodes.len() < least {
            return Err(selection
                .place
                .problem(format!("this kind of partition needs {least} nodes or more")));
        }
        nodes.shuffle(&mut self.rng);
        Ok(nodes)
    }

    /// Named sets are dealt first, then random picks from the nodes still free, then `rest`.
    fn sets(&mut self, selections: &[Selection]) -> Result<Vec<Vec<NodeId>>> {
        let mut order: Vec<_> = selections.iter().enumerate().collect();
        order.sort_by_key(|(_, selection)| (selection.is_word("rest"), selection.pick.is_some()));
        let (mut sets, mut taken) = (vec![Vec::new(); selections.len()], BTreeSet::new());
        for (index, selection) in order {
            self.victims += self.plan.nodes.len();
            sets[index] = match selection.is_word("rest") {
                true => self.everyone_but(&taken),
                false => self.plan.select(selection, &taken, &mut self.rng)?,
            };
            if let Some(&twice) = sets[index].iter().find(|&&node| !taken.insert(node)) {
                let message = format!("{} is in two sets of this partition", self.plan.node(twice).name);
                return Err(selection
                    .place
                    .problem(message)
                    .help("write `rest` for all the nodes not named"));
            }
        }
        Ok(sets)
    }

    fn links(&mut self, links: &Links) -> Result<Vec<(LinkId, bool)>> {
        let plan = self.plan;
        let backbone = (0..).map(LinkId).zip(&plan.topology.links);
        match links {
            Links::Of(selection) => Ok(self
                .select(selection)?
                .into_iter()
                .map(|node| (plan.graph.access_link(node), false))
                .collect()),
            Links::Pick(amount) => {
                let mut all: Vec<_> = backbone.map(|(link, _)| link).collect();
                if all.is_empty() {
                    all.extend(plan.graph.nodes().map(|node| plan.graph.access_link(node)));
                }
                self.victims += all.len();
                let count = how_many(*amount, all.len(), &self.entry.place)?;
                Ok(pick(all, count, &mut self.rng).into_iter().map(|link| (link, false)).collect())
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
