//! What faults come down to once their victims are chosen. The director knows only these.

use std::sync::Arc;
use std::time::Duration;

use testbed_emulator::{Cut, LinkId, NodeId};

use crate::command::Command;
use crate::condition::Condition;
use crate::hardware::{DiskTrouble, Skew};
use crate::link::{Dice, LinkSettings, Scale};

/// Ways for a node to be out of action, from the mildest to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outage {
    Pause,
    Stop,
    Kill,
    Crash,
    PowerCut,
}

impl Outage {
    pub fn name(self) -> &'static str {
        ["pause", "stop", "kill", "crash", "power_cut"][self as usize]
    }

    /// Whether the node's machine goes, and not only its programs.
    pub fn takes_machine(self) -> bool {
        self >= Self::Crash
    }
}

/// What a `link` fault does to each link. All three parts may be there, and apply in this order.
#[derive(Clone, Debug)]
pub struct LinkChange {
    pub set: Option<LinkSettings>,
    pub scale: Option<Scale>,
    pub down: bool,
}

/// A timeline entry's number, and which of its repetitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FaultId(pub usize, pub u32);

/// A departure from the baseline that lasts until something ends it.
#[derive(Clone, Debug)]
pub enum Effect {
    Outage(Outage, Vec<NodeId>),
    Partition {
        cut: Cut,
        sets: Vec<Vec<NodeId>>,
    },
    /// Each link, whether `between` named it from its second end, and its draw from the ranges.
    Links(Arc<LinkChange>, Vec<(LinkId, bool, Dice)>),
    /// Each victim, in order, with its draw from the ranges.
    Skew(Vec<(NodeId, Skew)>),
    Disk(Vec<(NodeId, DiskTrouble)>),
}

/// How a command is meant to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Success,
    Failure,
    Any,
}

#[derive(Debug)]
pub struct Exec {
    pub command: Command,
    pub expect: Option<Expect>,
    pub timeout: Option<Duration>,
}

impl Exec {
    /// Whether the scenario asks how it ends, so that it must end.
    pub fn is_check(&self) -> bool {
        matches!(self.expect, Some(Expect::Success | Expect::Failure)) || self.timeout.is_some()
    }
}

#[derive(Debug)]
pub struct Wait {
    pub condition: Condition,
    pub timeout: Duration,
}

#[derive(Clone, Debug)]
pub enum Action {
    Begin(FaultId, Effect),
    End(FaultId),
    Start(Vec<NodeId>),
    Restart(Vec<NodeId>),
    Resume(Vec<NodeId>),
    Heal(Vec<NodeId>),
    HealLinks,
    LinkUp(Vec<LinkId>),
    Exec(Vec<NodeId>, Arc<Exec>),
    Wait(Vec<NodeId>, Arc<Wait>),
    /// Nothing happens: the entry only gives a name to its moment.
    Mark,
    /// The entry with this number is to repeat no more.
    Close(usize),
    /// The run is over.
    Finish,
    /// These nodes are about to return, so their machines can be built ahead of time.
    Prepare(Vec<NodeId>),
    /// A node leaves by churn, or with `None` returns.
    Churn(NodeId, Option<Outage>),
}

impl Action {
    /// The command that it runs, and where.
    pub fn command(&self) -> Option<(&[NodeId], &Command)> {
        match self {
            Self::Exec(nodes, exec) => Some((nodes, &exec.command)),
            Self::Wait(nodes, wait) => Some((nodes, wait.condition.command()?)),
            _ => None,
        }
    }
}
