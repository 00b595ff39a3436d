//! What moves the packets.

mod core;

use testbed_emulator::{Counters, Cut, Emulator, NodeId, PipeId, PipeSpec, Routes};

use crate::host::Result;
use crate::input::{self, FromYaml, Yaml};
use crate::metrics::{Audit, DROP_CAUSES, Traffic};
use crate::plan::Plan;
use crate::sandbox::Sandbox;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum EngineKind {
    /// A scheduler in user space walks every packet hop by hop
    #[default]
    Core,
}

impl EngineKind {
    const NAMES: [(&str, Self); 1] = [("core", Self::Core)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    pub fn start(self, plan: &Plan, routes: Routes, sandbox: &Sandbox) -> Result<Box<dyn Engine>> {
        match self {
            Self::Core => Ok(Box::new(core::Core::start(plan, routes, sandbox)?)),
        }
    }
}

impl FromYaml for EngineKind {
    fn from_yaml(yaml: &Yaml) -> input::Result<Self> {
        yaml.choice("an engine", &Self::NAMES)
    }
}

/// A change to the network. Each part is a whole new state, never a difference from the old.
#[derive(Debug)]
pub enum Change {
    Links { pipes: Vec<(PipeId, PipeSpec)>, routes: Option<Routes> },
    Cuts(Vec<Cut>),
}

impl Change {
    fn apply_to<P>(self, emulator: &mut Emulator<P>) {
        match self {
            Self::Links { pipes, routes } => {
                pipes.iter().for_each(|(pipe, spec)| emulator.set_pipe(*pipe, spec));
                routes.into_iter().for_each(|routes| emulator.set_routes(routes));
            }
            Self::Cuts(cuts) => emulator.set_cuts(cuts),
        }
    }
}

/// What one pipe has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct PipeTotals {
    pub packets: u64,
    pub bytes: u64,
    pub peak_queue_bytes: Option<u64>,
    /// In the order of [`DROP_CAUSES`].
    pub drops: [u64; DROP_CAUSES.len()],
}

impl From<&Counters> for PipeTotals {
    fn from(counters: &Counters) -> Self {
        let drops = DROP_CAUSES.map(|(_, cause)| counters.dropped(cause));
        Self {
            packets: counters.packets,
            bytes: counters.bytes,
            peak_queue_bytes: Some(counters.peak_queue),
            drops,
        }
    }
}

/// An engine that carries the packets of real processes. A change is in force when its call returns.
pub trait Engine {
    /// Connects a node, whose cable ends in the hub's interface number `port`.
    fn plug(&mut self, node: NodeId, port: u32) -> Result<()>;
    /// From now on nothing passes to or from the node.
    fn unplug(&mut self, node: NodeId) -> Result<()>;
    fn apply(&mut self, change: Change) -> Result<()>;
    /// Cheap enough to ask for a hundred times a second.
    fn traffic(&mut self) -> Result<Traffic>;
    fn audit(&mut self) -> Result<Audit>;
    /// By pipe.
    fn totals(&mut self) -> Result<Vec<PipeTotals>>;
}
