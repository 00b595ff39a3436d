//! What each step of the schedule does.

use std::collections::{BTreeMap, BTreeSet};

use testbed_emulator::{LinkId, NodeId, PipeId, PipeSpec, Time};
use testbed_input::host::Result;
use testbed_input::words::some_of;
use testbed_model::fault::{Action, Effect, Outage};
use testbed_model::hardware::{Amounts, DiskTrouble, Skew};
use testbed_results::metrics::{Cause, Ending, Event, FaultRecord};

use super::state::{Program, Target, is_online};
use super::tasks::Work;
use crate::journal::seconds;
use crate::{Detour, Director, NetworkChange, Stage};

/// What a step did, for the log.
struct Applied {
    action: &'static str,
    nodes: Vec<Vec<NodeId>>,
    links: Vec<LinkId>,
    amounts: Amounts,
}

impl Applied {
    fn to_nodes(action: &'static str, nodes: &[NodeId]) -> Self {
        Self::to_sets(action, vec![nodes.to_vec()])
    }

    fn to_sets(action: &'static str, nodes: Vec<Vec<NodeId>>) -> Self {
        Self { action, nodes, links: Vec::new(), amounts: Amounts::new() }
    }

    fn to_links(action: &'static str, links: Vec<LinkId>) -> Self {
        Self { links, ..Self::to_sets(action, Vec::new()) }
    }

    /// One for each run of victims that have drawn the same amounts.
    fn to_hardware<T: Copy + PartialEq>(
        action: &'static str,
        victims: &[(NodeId, T)],
        amounts: fn(T) -> Amounts,
    ) -> Vec<Self> {
        let of_run = |run: &[(NodeId, T)]| Self {
            amounts: amounts(run[0].1),
            ..Self::to_sets(action, vec![run.iter().map(|victim| victim.0).collect()])
        };
        victims.chunk_by(|a, b| a.1 == b.1).map(of_run).collect()
    }

    fn of(fault: &Effect, begins: bool) -> Vec<Self> {
        let name = |beginning, ending| if begins { beginning } else { ending };
        vec![match fault {
            Effect::Skew(victims) => {
                return Self::to_hardware(name("skew", "skew_end"), victims, Skew::amounts);
            }
            Effect::Disk(victims) => {
                return Self::to_hardware(name("disk", "disk_end"), victims, DiskTrouble::amounts);
            }
            Effect::Outage(Outage::Pause, nodes) => Self::to_nodes(name("pause", "resume"), nodes),
            Effect::Outage(outage, nodes) => Self::to_nodes(name(outage.name(), "start"), nodes),
            Effect::Partition { sets, .. } => Self::to_sets(name("partition", "heal"), sets.clone()),
            Effect::Links(change, links) => {
                let action = if change.down {
                    name("link_down", "link_up")
                } else {
                    name("link_change", "link_restore")
                };
                Self::to_links(action, links.iter().map(|&(link, ..)| link).collect())
            }
        }]
    }
}

impl<S: Stage> Director<'_, S> {
    /// `series` is the number of the entry, for a step that begins one of its repetitions.
    pub(super) fn perform(
        &mut self,
        action: Action,
        series: Option<usize>,
        cause: Cause,
        due: Time,
    ) -> Result<()> {
        let applied = match action {
            Action::Churn(node, outage) => {
                self.faults.set_away(node, outage);
                let keeps_folder =
                    self.plan.group_of(node).churn.as_ref().is_none_or(|churn| churn.keep_folder);
                if !keeps_folder && outage.is_none() {
                    let state = &mut self.states[node.index()];
                    state.wants_fresh_folder = true;
                    state.needs_setup = self.plan.group_of(node).setup.is_some();
                }
                return self.reconcile(node, cause, Some(due));
            }
            Action::Prepare(nodes) => {
                return nodes.into_iter().try_for_each(|node| {
                    let state = &mut self.states[node.index()];
                    state.is_expected = state.destination().is_some_and(Outage::takes_machine);
                    self.advance(node, due)
                });
            }
            Action::Begin(id, fault) => {
                self.faults.begin(id, self.stage.now(), fault.clone());
                return self.enact(&fault, true, cause, due);
            }
            Action::End(id) => {
                return self.faults.end(id).map_or(Ok(()), |fault| self.enact(&fault, false, cause, due));
            }
            Action::Start(nodes) => {
                self.log_applied(Applied::to_nodes("start", &nodes), cause, due);
                return self.start(&nodes, cause, Some(due));
            }
            Action::Restart(nodes) => {
                self.log_applied(Applied::to_nodes("restart", &nodes), cause, due);
                for &node in &nodes {
                    if is_online(self.states[node.index()].destination()) {
                        self.aim(node, Target { outage: Some(Outage::Stop), cause, due: Some(due) })?;
                    }
                }
                return self.start(&nodes, cause, None);
            }
            Action::Resume(nodes) => {
                self.log_applied(Applied::to_nodes("resume", &nodes), cause, due);
                self.faults.lift(&nodes, |outage| outage == Outage::Pause);
                return nodes.into_iter().try_for_each(|node| self.reconcile(node, cause, Some(due)));
            }
            Action::Heal(nodes) => {
                if !self.faults.heal(&nodes) {
                    self.journal.warn(due, "a heal found no partition to end".to_owned());
                    return Ok(());
                }
                self.stage.change(NetworkChange::Cuts(self.faults.cuts()))?;
                Applied::to_nodes("heal", &nodes)
            }
            Action::HealLinks => {
                self.faults.heal_links();
                Applied::to_links("link_restore", self.update_links()?)
            }
            Action::LinkUp(links) => {
                self.faults.bring_up(&links);
                Applied::to_links("link_up", self.update_links()?)
            }
            Action::Exec(nodes, exec) => {
                self.log_applied(Applied::to_nodes("exec", &nodes), cause, due);
                if let Some(series) = series {
                    self.begin_task(series, &nodes, Work::Exec(exec.clone()));
                }
                return Ok(());
            }
            Action::Wait(nodes, wait) => {
                if let Some(series) = series {
                    self.begin_task(series, &nodes, Work::Wait(wait.clone()));
                }
                return Ok(());
            }
            Action::Mark => return Ok(()),
            Action::Close(series) => {
                self.close_series(series);
                return Ok(());
            }
            Action::Finish => {
                self.end(Ending::Elapsed);
                return Ok(());
            }
        };
        self.log_applied(applied, cause, due);
        Ok(())
    }

    /// Brings the world into line with a fault that has just begun or ended.
    fn enact(&mut self, fault: &Effect, begins: bool, cause: Cause, due: Time) -> Result<()> {
        match fault {
            Effect::Outage(Outage::PowerCut, nodes) if begins => self.warn_of_crashed(nodes, due),
            Effect::Outage(..) => {}
            Effect::Skew(victims) => victims.iter().for_each(|&(node, _)| self.update_hardware(node)),
            Effect::Disk(victims) => victims.iter().for_each(|&(node, _)| self.update_hardware(node)),
            Effect::Partition { .. } => self.stage.change(NetworkChange::Cuts(self.faults.cuts()))?,
            Effect::Links(..) => {
                self.update_links()?;
            }
        }
        for applied in Applied::of(fault, begins) {
            self.log_applied(applied, cause, due);
        }
        let Effect::Outage(_, nodes) = fault else { return Ok(()) };
        nodes.iter().try_for_each(|&node| self.reconcile(node, cause, Some(due)))
    }

    fn warn_of_crashed(&mut self, victims: &[NodeId], due: Time) {
        let has_crashed = |node: &&NodeId| self.states[node.index()].destination() == Some(Outage::Crash);
        let names: Vec<_> = victims.iter().filter(has_crashed).map(|&node| self.name(node)).collect();
        if !names.is_empty() {
            let names = some_of(&names, names.len(), 3);
            self.journal.warn(
                due,
                format!("a `power_cut` lost nothing of {names}: it came after a crash, which syncs the disk"),
            );
        }
    }

    fn update_hardware(&mut self, node: NodeId) {
        self.stage.set_hardware(node, self.faults.hardware(node, self.plan.skew_of(node)));
    }

    fn start(&mut self, nodes: &[NodeId], cause: Cause, due: Option<Time>) -> Result<()> {
        self.faults.lift(nodes, |outage| outage != Outage::Pause);
        nodes.iter().try_for_each(|&node| {
            let state = &mut self.states[node.index()];
            state.is_released = self.plan.group_of(node).has_work();
            if state.program == Program::Ended {
                state.program = Program::Idle;
            }
            self.reconcile(node, cause, due)
        })
    }

    /// Gives the engine the links that have changed, and new routes if any went down or came up.
    fn update_links(&mut self) -> Result<Vec<LinkId>> {
        let graph = &self.plan.graph;
        let before = &self.changed_links;
        let after = self.faults.links(graph);
        let state = |links: &BTreeMap<_, [PipeSpec; 2]>, link: LinkId| {
            links.get(&link).copied().unwrap_or(link.pipes().map(|pipe| *graph.spec(pipe)))
        };
        let touched: BTreeSet<_> = before.keys().chain(after.keys()).copied().collect();
        let changed: Vec<_> =
            touched.into_iter().filter(|&link| state(before, link) != state(&after, link)).collect();

        let downs = |links, link| state(links, link).map(|pipe| pipe.down);
        let reroutes = changed.iter().any(|&link| downs(before, link) != downs(&after, link));
        let detour = reroutes.then(|| {
            let is_down = |pipe: &PipeId| match after.get(&pipe.link()) {
                Some(pipes) => pipes[pipe.index() % 2].down,
                None => graph.spec(*pipe).down,
            };
            let around: Vec<_> = graph.pipes().filter(is_down).collect();
            Detour { routes: self.baseline.avoiding_pipes(graph, &around), around }
        });
        let pipes =
            changed.iter().flat_map(|&link| link.pipes().into_iter().zip(state(&after, link))).collect();
        self.stage.change(NetworkChange::Links { pipes, detour })?;
        self.changed_links = after;
        Ok(changed)
    }

    fn log_applied(&mut self, applied: Applied, cause: Cause, due: Time) {
        self.journal.log(self.stage.now(), Event::Fault(self.record(applied, cause, due)));
    }

    pub(super) fn describe(&self, fault: &Effect) -> impl Iterator<Item = String> {
        Applied::of(fault, true)
            .into_iter()
            .map(|applied| self.record(applied, Cause::Timeline, Time::ZERO).to_string())
    }

    fn record(&self, applied: Applied, cause: Cause, due: Time) -> FaultRecord {
        let graph = &self.plan.graph;
        let ends = |link: LinkId| {
            [graph.tail(link.pipes()[0]), graph.head(link.pipes()[0])]
                .map(|end| self.plan.name_of(end).to_owned())
        };
        FaultRecord {
            action: applied.action.to_owned(),
            cause,
            due: seconds(due),
            nodes: applied
                .nodes
                .iter()
                .map(|set| set.iter().map(|&node| self.name(node)).collect())
                .collect(),
            links: applied.links.into_iter().map(ends).collect(),
            amounts: applied.amounts.into_iter().collect(),
        }
    }
}
