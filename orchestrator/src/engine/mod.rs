//! What moves the packets.

mod core;
mod netem;
mod packet;
pub mod sim;
mod socket;

use std::rc::Rc;

use indexmap::IndexMap;
use rand::RngExt;
use testbed_emulator::{
    Counters, Cut, DropCause, Emulator, NodeId, PipeId, PipeSpec, Probability, Routes, Time,
};

use crate::host::Result;
use crate::input::{self, FromYaml, Problem, Yaml};
use crate::metrics::{Audit, DROP_CAUSES, Traffic};
use crate::plan::{Act, Fault, Plan, Step, stream};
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

    fn check_pipe(self, spec: &PipeSpec) -> input::Result<()> {
        let none = Probability::default();
        let only_core = [
            (spec.reorder != none, "`reorder`", true),
            (spec.trace.is_some(), "link traces", false),
            (spec.burst_loss.is_some(), "`burst_loss`", false),
            (spec.duplicate != none, "`duplicate`", false),
            (spec.corrupt != none, "`corrupt`", false),
            (spec.codel, "CoDel", false),
            (spec.jitter.min(spec.delay) > netem::MAX_JITTER, "jitter above 2.1 s", false),
        ];
        match only_core.into_iter().find(|&(is_used, _, sim_lacks)| {
            is_used && (self == Self::Netem || (self == Self::Sim && sim_lacks))
        }) {
            Some((_, what, _)) => {
                Err(Problem::new(format!("the {} engine does not have {what}", self.name()))
                    .help("use `--engine core`"))
            }
            None => Ok(()),
        }
    }

    /// Refuses faults that would give a link something that this engine lacks.
    pub fn check_steps(self, steps: &[Step]) -> input::Result<()> {
        let settings = steps.iter().filter_map(|step| match &step.act {
            Act::Begin(_, Fault::Links(change, links)) => {
                Some(change.set.as_ref()?.apply(links.first()?.2, Default::default()))
            }
            _ => None,
        });
        settings.flatten().try_for_each(|spec| self.check_pipe(&spec))
    }
}

/// Refuses a plan that its engine cannot run on any host.
pub fn check(plan: &Plan) -> input::Result<()> {
    let kind = plan.scenario.engine;
    plan.graph.pipes().try_for_each(|pipe| kind.check_pipe(plan.graph.spec(pipe)))?;
    kind.check_steps(&plan.schedule)?;
    match plan.scenario.engine {
        EngineKind::Core => Ok(()),
        EngineKind::Netem => netem::check(plan),
        EngineKind::Sim => sim::check(plan),
    }
}

/// With this in its environment the core never spins, which leaves more time to other runs.
pub const NO_SPIN: &str = "TESTBED_NO_SPIN";

/// Starts the engine of a plan that runs in real time.
pub fn start<'a>(plan: &'a Plan, routes: Routes, sandbox: &Rc<Sandbox>) -> Result<Box<dyn Engine + 'a>> {
    Ok(match plan.scenario.engine {
        EngineKind::Netem => Box::new(netem::Netem::start(plan, &routes, Rc::clone(sandbox))?),
        EngineKind::Core | EngineKind::Sim => Box::new(core::Core::start(plan, routes, sandbox)?),
    })
}

fn emulator<P: Clone>(plan: &Plan, routes: Routes) -> Emulator<P> {
    Emulator::new(&plan.graph, routes, stream(plan.scenario.seed, "pipes").random())
}

/// How many packets the model has dropped, in the order of [`DROP_CAUSES`].
#[derive(Clone, Copy, Debug, Default)]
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
        routes: Option<Routes>,
    },
    Cuts(Vec<Cut>),
    /// The run starts at this time on the engine's clock, and link traces with it.
    Origin(Time),
}

impl Change {
    fn apply_to<P: Clone>(self, emulator: &mut Emulator<P>) {
        match self {
            Self::Links { pipes, routes } => {
                pipes.iter().for_each(|(pipe, spec)| emulator.set_pipe(*pipe, spec));
                routes.into_iter().for_each(|routes| emulator.set_routes(routes));
            }
            Self::Cuts(cuts) => emulator.set_cuts(cuts),
            Self::Origin(origin) => emulator.start_traces(origin),
        }
    }
}

/// What one pipe has done.
#[derive(Clone, Copy, Debug, Default)]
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
