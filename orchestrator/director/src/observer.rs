//! How a run shows its progress.

use testbed_emulator::{NodeId, Time};
use testbed_model::plan::Plan;
use testbed_results::metrics::Ledger;

/// A run as it stands.
pub trait Snapshot {
    fn plan(&self) -> &Plan;
    fn ledger(&self) -> &Ledger;
    fn now(&self) -> Time;
    /// What the timeline is waiting for, in a few words.
    fn awaited_step(&self) -> Option<String> {
        None
    }
    /// On the virtual clock: the node that has had most of the host's processor lately, and its share.
    fn busiest_node(&self) -> Option<(&str, f64)> {
        None
    }
    /// A group that has not started, and a node that it waits for.
    fn blocked_group(&self) -> Option<(usize, NodeId)>;
}

/// What `testbed ps` shows beside the event log.
pub trait Activity {
    /// A word on what a node is doing.
    fn state_of(&self, node: NodeId) -> &'static str;
    /// The faults in force and the steps under way, in words, each with when it began.
    fn in_force(&self) -> Vec<(Time, String)>;
}

pub trait Observer {
    fn booting(&mut self, done: usize, total: usize);
    fn network_is_up(&mut self, ledger: &Ledger);
    /// Called at every tick.
    fn update(&mut self, run: &dyn Snapshot);
    /// Called at every tick of a run of real processes.
    fn note_activity(&mut self, _: &dyn Activity) {}
    /// The run has reached the moment at which it is to be held.
    fn is_held(&mut self) {}
}
