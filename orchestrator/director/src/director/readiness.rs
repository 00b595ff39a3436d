//! Who waits for whom: a group for those that it comes `after`, and the timeline for the moment `ready`.

use testbed_emulator::NodeId;
use testbed_model::plan::Plan;
use testbed_model::scenario::{Condition, Group};

use super::state::is_online;
use crate::Activity;
use crate::{Director, Stage};

/// What the moment `ready` needs of a group's nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    /// Only a fault starts them, or those that they come after.
    Nothing,
    /// Other groups say what makes them ready and this one does not, like a client beside its servers.
    Started,
    Ready,
}

/// By group.
pub(super) fn needs(plan: &Plan) -> Vec<Need> {
    let groups = &plan.scenario.groups;
    let any_is_stated = groups.iter().any(|group| group.states_readiness);
    let need = |(index, group): (usize, &Group)| match &group.run {
        _ if group.start.is_none() => Need::Nothing,
        Some(run)
            if any_is_stated && !group.states_readiness && !run.to_string().contains("testbed-node") =>
        {
            if groups.iter().any(|later| later.after.contains(&index)) {
                Need::Ready
            } else {
                Need::Started
            }
        }
        _ => Need::Ready,
    };
    let mut needs: Vec<_> = groups.iter().enumerate().map(need).collect();
    while let Some(later) = (0..groups.len()).find(|&later| {
        needs[later] != Need::Nothing
            && groups[later].after.iter().any(|&earlier| needs[earlier] == Need::Nothing)
    }) {
        needs[later] = Need::Nothing;
    }
    needs
}

impl<S: Stage> Director<'_, S> {
    /// A node that `group` waits for, if there is one.
    pub(super) fn awaited_by(&self, group: usize) -> Option<NodeId> {
        self.plan.scenario.groups[group].after.iter().find_map(|&earlier| {
            let state = |node: &NodeId| &self.states[node.index()];
            let online_but_unready = self
                .plan
                .members(earlier)
                .find(|node| !state(node).is_ready && is_online(state(node).outage));
            let none_ready = || {
                self.plan
                    .members(earlier)
                    .next()
                    .filter(|_| !self.plan.members(earlier).any(|node| state(&node).is_ready))
            };
            online_but_unready.or_else(none_ready)
        })
    }

    /// Whether the moment `ready` has to wait for this node.
    pub(super) fn holds_up_ready(&self, node: NodeId) -> bool {
        let state = &self.states[node.index()];
        is_online(state.outage)
            && match self.needs[self.plan.node(node).group] {
                Need::Nothing => false,
                Need::Started => !state.has_started,
                Need::Ready => !state.is_ready,
            }
    }

    /// Such a node. One that has started is a likelier cause than one that is itself waiting.
    pub(super) fn first_unready(&self) -> Option<NodeId> {
        let unready = self.plan.graph.nodes().filter(|&node| self.holds_up_ready(node));
        unready.min_by_key(|node| !self.states[node.index()].has_started)
    }

    /// Why a node is not ready. It follows the node's name.
    pub(super) fn why_unready(&self, node: NodeId) -> String {
        let group = self.plan.group_of(node);
        match &group.ready {
            _ if !self.states[node.index()].has_started => {
                format!("is not ready, since it is {}", self.state_of(node))
            }
            Condition::Event => format!(
                "has not printed {{\"event\":\"ready\"}}; if it never will, give {} a `ready` condition, \
                 like {{ port: N }} or start",
                group.name
            ),
            condition => format!("is not ready, and waits for {condition}"),
        }
    }
}
