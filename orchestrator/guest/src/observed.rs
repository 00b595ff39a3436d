//! A run in the guest as the host sees it, from its event log and its messages.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use testbed_director::Snapshot;
use testbed_emulator::{NodeId, Time};
use testbed_engine::run::control::{InForce, Reply};
use testbed_model::plan::Plan;
use testbed_results::follower::Follower;
use testbed_results::metrics::Ledger;

/// About ten seconds' worth.
const LOOKS_KEPT: usize = 1000;

pub(super) struct Observed<'a> {
    plan: &'a Plan,
    pub log: Follower,
    /// The guest's uptime at the start of the run, and now.
    pub started: Duration,
    pub uptime: Duration,
    /// How long the set-up took, in real time.
    pub setup: Duration,
    pub blocked: Option<(usize, NodeId)>,
    /// By node.
    states: Vec<String>,
    pub in_force: Vec<InForce>,
    /// The host name of whatever was running, at each of the host's latest looks. A paced guest mostly waits,
    /// and has none.
    recently_running: VecDeque<String>,
}

impl<'a> Observed<'a> {
    pub fn new(plan: &'a Plan, log: Follower, started: Duration, setup: Duration) -> Self {
        let states = vec!["waiting".to_owned(); plan.nodes.len()];
        Self {
            plan,
            log,
            started,
            uptime: started,
            setup,
            blocked: None,
            states,
            in_force: Vec::new(),
            recently_running: VecDeque::new(),
        }
    }

    pub fn note_running(&mut self, host_name: &str) {
        if self.recently_running.len() == LOOKS_KEPT {
            self.recently_running.pop_front();
        }
        self.recently_running.push_back(host_name.to_owned());
    }

    pub fn note_states(&mut self, changed: Vec<(usize, String)>, in_force: Vec<InForce>) {
        for (node, state) in changed {
            self.states[node] = state;
        }
        self.in_force = in_force;
    }

    pub fn nodes(&self, first: usize) -> Reply {
        Reply::nodes(&self.log.ledger, first, |node| &self.states[node.index()])
    }
}

impl Snapshot for Observed<'_> {
    fn plan(&self) -> &Plan {
        self.plan
    }

    fn ledger(&self) -> &Ledger {
        &self.log.ledger
    }

    fn now(&self) -> Time {
        Time::ZERO + self.uptime.saturating_sub(self.started)
    }

    fn busiest_node(&self) -> Option<(&str, f64)> {
        let mut looks = BTreeMap::<&str, usize>::new();
        for name in &self.recently_running {
            *looks.entry(name).or_default() += 1;
        }
        // testbed's own processes have the guest's host name, which is no node's.
        let nodes = looks.into_iter().filter(|(name, _)| self.plan.node_named(name).is_ok());
        let (name, count) = nodes.max_by_key(|&(_, count)| count)?;
        Some((name, count as f64 / self.recently_running.len() as f64))
    }

    fn blocked_group(&self) -> Option<(usize, NodeId)> {
        self.blocked
    }
}
