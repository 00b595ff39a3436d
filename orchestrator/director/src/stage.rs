//! What passes between the director and the world that a run takes place in.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_emulator::{Cut, Emulator, NodeId, PipeId, PipeSpec, Routes, Time};
use testbed_input::host::{HostError, Result};
use testbed_model::command::Command;
use testbed_model::hardware::Hardware;
use testbed_model::scenario::Condition;
use testbed_results::metrics::{Call, Return, Usage};

/// The world that a run takes place in.
pub trait Stage {
    /// The time since the network came up.
    fn now(&self) -> Time;
    fn order(&mut self, node: NodeId, order: Order);
    /// The node's next order has a time to keep, so its last must not wait in any queue.
    fn hurry(&mut self, _: NodeId) {}
    /// Answered with `Notice::ExecEnded`, under the id that this returns.
    fn exec(&mut self, node: NodeId, command: &Command) -> u64;
    /// Answered with `Notice::Met` once the condition holds, unless the node's machine ends first.
    fn watch(&mut self, node: NodeId, id: u64, condition: &Condition);
    /// Answered with the events `Call` and `Return`, unless an order ends the node's processes first.
    fn operate(&mut self, node: NodeId, call: &Call, command: &Command, timeout: Duration);
    /// If the machine that a node has booted has another address than its last,
    /// puts that in force and returns it.
    fn renew_address(&mut self, _: NodeId) -> Result<Option<IpAddr>> {
        Ok(None)
    }
    /// Connects a node that has booted, or disconnects it.
    fn set_plugged(&mut self, node: NodeId, plugged: bool) -> Result<()>;
    fn change(&mut self, change: NetworkChange) -> Result<()>;
    /// Holds from now on, also for the machines that the node has later.
    /// Only the virtual clock has such faults.
    fn set_hardware(&mut self, _: NodeId, _: Hardware) {}
    fn log_tail(&self, node: NodeId) -> Vec<String>;
}

/// What a node can be told to do. It answers each with `Notice::Done`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Build its machine.
    Boot,
    /// Run its group's `setup`, which ends with `Notice::SetUp`.
    SetUp {
        fresh_folder: bool,
    },
    Start {
        fresh_folder: bool,
    },
    Kill,
    /// SIGTERM now, and SIGKILL for whatever is slow to go.
    Stop,
    Pause,
    Resume,
    /// End its processes at once, and then its machine.
    Halt,
    /// Like `Halt`, and the node's disk loses its power too.
    CutPower,
}

impl Order {
    pub fn ends_machine(self) -> bool {
        matches!(self, Self::Halt | Self::CutPower)
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Notice {
    Done,
    Event(ProgramEvent),
    /// The program ended; `asked` if an order ended it.
    Exited {
        code: Option<i32>,
        signal: Option<i32>,
        asked: bool,
    },
    /// The last of the node's processes has gone.
    Quiet,
    ExecEnded {
        id: u64,
        status: i32,
    },
    SetUp {
        status: i32,
    },
    /// The condition that it was to watch for holds, and has for `uncertainty` at most.
    Met {
        id: u64,
        attempts: u64,
        uncertainty: Duration,
    },
    AttemptFailed {
        id: u64,
        attempt: Attempt,
    },
    /// One of its `limits` has killed a process.
    LimitKill(String),
    Usage(Usage),
    Warning(String),
    /// The machine cannot go on.
    Broken(HostError),
}

/// How a command that is tried until it succeeds did not.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attempt {
    /// `None` if it took too long, and was killed.
    pub status: Option<i32>,
    pub last_line: String,
}

impl fmt::Display for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.status {
            Some(status) => write!(f, "ended with status {status}")?,
            None => f.write_str("was killed for taking too long")?,
        }
        if self.last_line.is_empty() { Ok(()) } else { write!(f, ": {}", self.last_line) }
    }
}

/// What a node says of itself, by an event or by meeting a condition.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum ProgramEvent {
    Ready,
    Complete,
    Publish { id: String, bytes: Option<u64> },
    Deliver { id: String },
    Metric { name: String, value: f64 },
    Call(Call),
    Return(Return),
}

/// A change to the network. Each part is a whole new state, never a difference from the old.
#[derive(Debug)]
pub enum NetworkChange {
    Links { pipes: Vec<(PipeId, PipeSpec)>, detour: Option<Detour> },
    Cuts(Vec<Cut>),
}

/// New routes, and the pipes that they avoid.
#[derive(Debug)]
pub struct Detour {
    pub around: Vec<PipeId>,
    pub routes: Routes,
}

impl NetworkChange {
    pub fn apply_to<P: Clone>(self, emulator: &mut Emulator<P>) {
        match self {
            Self::Links { pipes, detour } => {
                for (pipe, spec) in pipes.iter() {
                    emulator.set_pipe(*pipe, spec);
                }
                if let Some(detour) = detour {
                    emulator.set_routes(detour.routes);
                }
            }
            Self::Cuts(cuts) => emulator.set_cuts(cuts),
        }
    }
}
