//! One node's way from the state it is in to the state it should be in.

use std::collections::VecDeque;

use testbed_emulator::Time;
use testbed_model::fault::Outage;
use testbed_results::metrics::Cause;

use crate::Order;

/// A state that a node should reach. Targets are reached in turn, so that even the briefest absence
/// really happens.
#[derive(Clone, Copy, Debug)]
pub(super) struct Target {
    pub outage: Option<Outage>,
    pub cause: Cause,
    /// `None` if the node has had to wait for the program itself.
    pub due: Option<Time>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Program {
    #[default]
    Idle,
    /// The group's `setup` command is running.
    SettingUp,
    Running,
    /// The program has been sent SIGTERM, and has not ended yet.
    Stopping,
    /// The program ended by itself, and stays so until a fault starts it again.
    Ended,
}

#[derive(Debug, Default)]
pub(super) struct NodeState {
    pub has_machine: bool,
    pub is_plugged: bool,
    /// The node is away, and should have a machine ready for its return.
    pub is_expected: bool,
    pub program: Program,
    pub is_paused: bool,
    /// The node's turn to start has come. Never true of an idle host.
    pub is_released: bool,
    /// The group has a `setup`, which has yet to succeed in the node's current folder.
    pub needs_setup: bool,
    pub has_started: bool,
    pub is_ready: bool,
    pub is_complete: bool,
    pub wants_fresh_folder: bool,
    /// The order that has yet to be confirmed.
    pub pending: Option<Order>,
    pub targets: VecDeque<Target>,
    /// The last target reached, which is what the log shows.
    pub outage: Option<Outage>,
    /// When it crashed. Whatever it says after that was said in the time it took us to end it.
    pub silenced_at: Option<Time>,
}

pub(super) fn is_online(outage: Option<Outage>) -> bool {
    outage <= Some(Outage::Pause)
}

pub(super) enum Next {
    Order(Order),
    Plug,
    WaitForProgram,
    Arrived,
}

impl NodeState {
    /// The state that it will be in once every target is reached.
    pub fn destination(&self) -> Option<Outage> {
        self.targets.back().map_or(self.outage, |target| target.outage)
    }

    pub fn next_towards(&self, outage: Option<Outage>) -> Next {
        use {Outage::*, Program::*};
        Next::Order(match (outage, self.program) {
            (Some(Crash), _) if self.is_plugged => Order::Halt,
            (Some(PowerCut), _) if self.is_plugged => Order::CutPower,
            (Some(Crash | PowerCut), _) if self.is_expected && !self.has_machine => Order::Boot,
            (Some(Crash | PowerCut), _) => return Next::Arrived,
            _ if !self.has_machine => Order::Boot,
            _ if !self.is_plugged => return Next::Plug,
            (Some(Kill), SettingUp | Running | Stopping | Ended) | (Some(Stop), SettingUp | Ended) => {
                Order::Kill
            }
            (Some(Stop), Running) => Order::Stop,
            (Some(Pause), SettingUp | Running) if !self.is_paused => Order::Pause,
            (None, _) if self.is_paused => Order::Resume,
            (None, Stopping) => return Next::WaitForProgram,
            (None, Idle) if self.is_released && self.needs_setup => {
                Order::SetUp { fresh_folder: self.wants_fresh_folder }
            }
            (None, Idle) if self.is_released => Order::Start { fresh_folder: self.wants_fresh_folder },
            _ => return Next::Arrived,
        })
    }

    /// Notes that an order is on its way. Notices about the program may overtake its confirmation.
    pub fn give(&mut self, order: Order) {
        self.pending = Some(order);
        match order {
            Order::Boot => self.silenced_at = None,
            Order::SetUp { .. } => (self.program, self.wants_fresh_folder) = (Program::SettingUp, false),
            Order::Start { .. } => (self.program, self.wants_fresh_folder) = (Program::Running, false),
            Order::Stop => (self.program, self.is_paused) = (Program::Stopping, false),
            Order::Kill | Order::Halt | Order::CutPower => {
                (self.program, self.is_paused) = (Program::Idle, false)
            }
            Order::Pause => self.is_paused = true,
            Order::Resume => self.is_paused = false,
        }
        if order.ends_machine() {
            (self.has_machine, self.is_plugged) = (false, false);
        }
    }
}
