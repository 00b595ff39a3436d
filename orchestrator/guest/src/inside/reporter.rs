//! Tells the host what it cannot read in the event log.

use testbed_director::{Activity, Observer, Snapshot};
use testbed_emulator::NodeId;
use testbed_engine::run::control::InForce;
use testbed_host::clock::HostTime;
use testbed_model::plan::Plan;
use testbed_results::metrics::Ledger;

use crate::mailbox::{FromGuest, Mailbox};

/// The host hears of every so many machines that have booted.
const BOOTS_PER_MESSAGE: usize = 16;

/// It remembers what the host has been told, and sends only changes.
pub(super) struct Reporter<'a> {
    outbox: &'a Mailbox<FromGuest>,
    blocked: Option<(usize, NodeId)>,
    states: Vec<&'static str>,
    in_force: Vec<InForce>,
}

impl<'a> Reporter<'a> {
    pub fn new(outbox: &'a Mailbox<FromGuest>, plan: &Plan) -> Self {
        Self { outbox, blocked: None, states: vec![""; plan.nodes.len()], in_force: Vec::new() }
    }

    fn tell(&self, message: &FromGuest) {
        // Should the mailbox fail for good, the host sees the guest end without a word.
        let _ = self.outbox.send(message, &[]);
    }
}

impl Observer for Reporter<'_> {
    fn booting(&mut self, done: usize, total: usize) {
        if done.is_multiple_of(BOOTS_PER_MESSAGE) {
            self.tell(&FromGuest::Booting { done, total });
        }
    }

    fn network_is_up(&mut self, _: &Ledger) {
        self.tell(&FromGuest::Up(HostTime::now() - HostTime::default()));
    }

    fn update(&mut self, run: &dyn Snapshot) {
        let blocked = run.blocked_group();
        if std::mem::replace(&mut self.blocked, blocked) != blocked {
            self.tell(&FromGuest::Blocked(blocked));
        }
    }

    fn note_activity(&mut self, run: &dyn Activity) {
        let mut changed = Vec::new();
        let in_force = InForce::all_of(run);
        for (node, told) in (0..).map(NodeId).zip(&mut self.states) {
            let state = run.state_of(node);
            // This runs for each node at each tick, and the same word nearly always has the same address.
            if !std::ptr::eq(*told, state) && std::mem::replace(told, state) != state {
                changed.push((node.index(), state.to_owned()));
            }
        }
        if !changed.is_empty() || in_force != self.in_force {
            self.tell(&FromGuest::States(changed, in_force.clone()));
            self.in_force = in_force;
        }
    }

    fn is_held(&mut self) {
        self.tell(&FromGuest::Held);
    }
}
