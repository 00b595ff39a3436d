//! Keeps the state of each node's clock and disk, which outlasts the node's machines.

use std::collections::BTreeMap;

use testbed_emulator::{NodeId, Time};
use testbed_model::hardware::Hardware;
use testbed_model::plan::Plan;

#[derive(Clone, Copy)]
struct Change {
    at: Time,
    hardware: Hardware,
    /// The nanoseconds that the clock had gained by drifting.
    gain: i64,
}

/// The last change to each node that a fault has touched.
#[derive(Default)]
pub(super) struct HardwareStates(BTreeMap<NodeId, Change>);

impl HardwareStates {
    /// The node's hardware, and the nanoseconds that its clock has gained by `now`.
    pub fn get(&self, plan: &Plan, node: NodeId, now: Time) -> (Hardware, i64) {
        let first = || Change {
            at: Time::ZERO,
            hardware: Hardware { skew: plan.skew_of(node), ..Hardware::default() },
            gain: 0,
        };
        let Change { at, hardware, gain } = self.0.get(&node).copied().unwrap_or_else(first);
        (hardware, gain + hardware.skew.drift.gain_in(now - at))
    }

    pub fn set(&mut self, plan: &Plan, node: NodeId, now: Time, hardware: Hardware) {
        self.0.insert(node, Change { at: now, hardware, gain: self.get(plan, node, now).1 });
    }
}
