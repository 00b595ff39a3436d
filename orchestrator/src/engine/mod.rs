//! What moves the packets.

pub mod core;
mod features;
pub mod huge_pages;
mod netem;
mod packet;
pub mod sim;
mod socket;

use std::path::Path;
use std::rc::Rc;

use indexmap::IndexMap;
use rand::RngExt;
use serde::{Deserialize, Serialize};
use testbed_emulator::{
    Counters, Cut, DropCause, Emulator, LinkId, NodeId, PipeId, PipeSpec, Rate, Routes, Time,
};

use self::core::{Blueprint, Capture, Core, Fittings};
pub use self::features::{check, check_steps};
use crate::host::Result;
use crate::input::{self, FromYaml, Yaml};
use crate::metrics::{Audit, DROP_CAUSES, Traffic};
use crate::plan::{Act, Fault, Plan, stream};
use crate::sandbox::Sandbox;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum EngineKind {
    /// A scheduler in user space walks every packet hop by hop
    #[default]
    Core,
    /// The kernel, on router namespaces and veth links shaped by netem
    Netem,
    /// The same scheduler in virtual time, for testbed-node's protocols only
    Sim,
}

impl EngineKind {
    const NAMES: [(&str, Self); 3] = [("core", Self::Core), ("netem", Self::Netem), ("sim", Self::Sim)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

/// With this in its environment the core never spins, which leaves more time to other runs.
pub const NO_SPIN: &str = "TESTBED_NO_SPIN";

/// With this, nodes hand over wire-sized packets only. It changes the cost of a run, and not its results.
const NO_AGGREGATES: &str = "TESTBED_NO_AGGREGATES";

/// Whether a node may hand the core many TCP segments at once. On a slower link they would only be taken apart.
pub fn sends_aggregates(plan: &Plan, node: NodeId) -> bool {
    plan.scenario.engine == EngineKind::Core
        && plan.graph.spec(plan.graph.access_link(node).pipes()[0]).rate
            > Rate::from_bits_per_second(1_000_000_000)
        && plan.group_of(node).nat.is_none()
        && std::env::var_os(NO_AGGREGATES).is_none()
}

/// Starts the engine of a plan that runs in real time on this machine. `capture` is where captured packets go.
pub fn start<'a>(
    plan: &'a Plan,
    routes: Routes,
    sandbox: &Rc<Sandbox>,
    capture: &Path,
) -> Result<Box<dyn Engine + 'a>> {
    if plan.scenario.engine == EngineKind::Netem {
        return Ok(Box::new(netem::Netem::start(plan, &routes, Rc::clone(sandbox))?));
    }
    let fittings = Fittings { capture: Capture::create(plan, capture)?, ..Fittings::default() };
    Ok(Box::new(Core::start(&Blueprint::of(plan), routes, sandbox, fittings)?))
}

fn virtual_emulator<P: Clone>(plan: &Plan, routes: Routes) -> Emulator<P> {
    let mut emulator = Emulator::new(&plan.graph, routes, pipes_seed(plan));
    // Nothing can be injected in virtual time, so the plan has all the faults that there will be.
    if !plan.schedule.iter().any(|step| matches!(step.act, Act::Begin(_, Fault::Links(..)))) {
        emulator.freeze(&plan.graph);
    }
    emulator
}

fn pipes_seed(plan: &Plan) -> u64 {
    stream(plan.scenario.seed, "pipes").random()
}

/// How many packets the model has dropped, in the order of [`DROP_CAUSES`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Drops([u64; DROP_CAUSES.len()]);

impl Drops {
    fn count(&mut self, cause: DropCause) {
        self.0[DROP_CAUSES.iter().position(|&(_, known)| known == cause).expect("every cause has a name")] +=
            1;
    }

    fn by_name(self) -> IndexMap<String, u64> {
        DROP_CAUSES.iter().map(|&(name, _)| name.to_owned()).zip(self.0).collect()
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
    Links {
        pipes: Vec<(PipeId, PipeSpec)>,
        detour: Option<Detour>,
    },
    Cuts(Vec<Cut>),
    /// The run starts at this time on the engine's clock, and link traces with it.
    Origin(Time),
}

/// New routes, and the links that they avoid.
#[derive(Debug)]
pub struct Detour {
    pub around: Vec<LinkId>,
    pub routes: Routes,
}

impl Change {
    fn apply_to<P: Clone>(self, emulator: &mut Emulator<P>) {
        match self {
            Self::Links { pipes, detour } => {
                pipes.iter().for_each(|(pipe, spec)| emulator.set_pipe(*pipe, spec));
                detour.into_iter().for_each(|detour| emulator.set_routes(detour.routes));
            }
            Self::Cuts(cuts) => emulator.set_cuts(cuts),
            Self::Origin(origin) => emulator.start_traces(origin),
        }
    }
}

/// What one pipe has done.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct PipeTotals {
    pub packets: u64,
    pub bytes: u64,
    pub peak_queue_bytes: Option<u64>,
    /// In the order of [`DROP_CAUSES`], where the engine can tell.
    pub drops: [Option<u64>; DROP_CAUSES.len()],
}

impl From<&Counters> for PipeTotals {
    fn from(counters: &Counters) -> Self {
        let drops = DROP_CAUSES.map(|(_, cause)| Some(counters.dropped(cause)));
        Self {
            packets: counters.packets,
            bytes: counters.bytes,
            peak_queue_bytes: Some(counters.peak_queue),
            drops,
        }
    }
}

impl PipeTotals {
    pub fn is_idle(&self) -> bool {
        self.packets == 0
            && self.peak_queue_bytes <= Some(0)
            && self.drops.iter().all(|&drops| drops <= Some(0))
    }

    /// Adds what another machine has counted of the same pipe.
    pub fn add(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.peak_queue_bytes = self.peak_queue_bytes.max(other.peak_queue_bytes);
        for (ours, theirs) in self.drops.iter_mut().zip(other.drops) {
            *ours = ours.zip(theirs).map(|(ours, theirs)| ours + theirs);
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
    /// By pipe. Asked for once, as the run ends.
    fn totals(&mut self) -> Result<Vec<PipeTotals>>;
}
