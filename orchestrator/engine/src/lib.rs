//! The `core` and `netem` engines, which move the packets of real processes, and the supervisor of a [`run`]
//! on them.
//!
//! This crate is internal to `testbed`, and its items may change in any release.
#![allow(missing_docs)]

mod cables;
pub mod core;
pub mod huge_pages;
mod netem;
mod packet;
pub mod run;
mod socket;

use std::path::Path;
use std::rc::Rc;
use std::task::{Context, Poll};

use testbed_director::{NetworkChange, sim};
use testbed_emulator::{NodeId, Rate, Routes};
use testbed_host::Result;
use testbed_host::clock::HostTime;
use testbed_model::feature::{Feature, Support};
use testbed_model::plan::Plan;
use testbed_model::plan::zone::AddressChange;
use testbed_model::scenario::EngineKind;
use testbed_results::metrics::{Audit, Traffic};
use testbed_results::totals::PipeTotals;
use testbed_sandbox::Sandbox;

use self::core::{Capture, Core, CoreConfig, CoreOptions};

/// With this in its environment the core never spins, which leaves more time to other runs.
pub const NO_SPIN: &str = "TESTBED_NO_SPIN";

/// With this, nodes hand over wire-sized packets only. It changes the cost of a run, and not its results.
pub const NO_AGGREGATES: &str = "TESTBED_NO_AGGREGATES";

/// Whether a node may hand the core many TCP segments at once.
/// On a slower link they would only be taken apart.
pub fn sends_aggregates(plan: &Plan, node: NodeId) -> bool {
    plan.scenario.engine == EngineKind::Core
        && plan.graph.spec(plan.graph.access_link(node).pipes()[0]).rate
            > Rate::from_bits_per_second(1_000_000_000)
        && plan.group_of(node).nat.is_none()
        && std::env::var_os(NO_AGGREGATES).is_none()
}

/// The host's kernel has one clock and its own disks, whatever the engine.
const REAL_CLOCK: Support = Support {
    name: "the real clock",
    remedy: "use `--clock virtual`",
    has: |feature| !matches!(feature, Feature::OwnDisk | Feature::Skew),
};

/// What a plan's engine has, and what the real clock has if the plan runs on it.
pub fn support(plan: &Plan) -> impl Iterator<Item = &'static Support> {
    let engine = match plan.scenario.engine {
        EngineKind::Core => &core::SUPPORT,
        EngineKind::Netem => &netem::SUPPORT,
        EngineKind::Sim => &sim::SUPPORT,
    };
    std::iter::once(engine).chain((!plan.scenario.runs_in_guest()).then_some(&REAL_CLOCK))
}

/// Refuses a plan that its engine cannot run on any host.
pub fn check(plan: &Plan) -> testbed_input::Result<()> {
    support(plan).try_for_each(|support| support.check(plan))?;
    match plan.scenario.engine {
        EngineKind::Core => Ok(()),
        EngineKind::Netem => netem::check(plan),
        EngineKind::Sim => sim::check(plan),
    }
}

/// Starts the engine of a plan that runs in real time on this machine.
/// `capture` is where captured packets go.
pub fn start<'a>(
    plan: &'a Plan,
    routes: Routes,
    sandbox: &Rc<Sandbox>,
    capture: &Path,
) -> Result<Box<dyn Engine + 'a>> {
    if plan.scenario.engine == EngineKind::Netem {
        return Ok(Box::new(netem::Netem::start(plan, &routes, Rc::clone(sandbox))?));
    }
    let options = CoreOptions { capture: Capture::create(plan, capture)?, ..CoreOptions::default() };
    Ok(Box::new(Core::start(&CoreConfig::of(plan), routes, sandbox, options)?))
}

/// An engine that carries the packets of real processes. A change is in force when its call returns.
pub trait Engine {
    /// Connects a node, whose cable ends in the hub's interface number `port`.
    fn plug(&mut self, node: NodeId, port: u32) -> Result<()>;
    /// From now on nothing passes to or from the node.
    fn unplug(&mut self, node: NodeId) -> Result<()>;
    /// From now on only its new address leads to the node, which is unplugged.
    /// Packets for an old one count as `offline`.
    fn readdress(&mut self, change: &AddressChange) -> Result<()>;
    /// The run starts at `origin`, and link traces with it.
    fn begin(&mut self, origin: HostTime) -> Result<()>;
    fn apply(&mut self, change: NetworkChange) -> Result<()>;
    /// Cheap enough to ask for a hundred times a second.
    fn traffic(&mut self) -> Result<Traffic>;
    /// Ready once a node may have sent something since [`Self::traffic`] was last asked for.
    fn poll_traffic(&mut self, _: &mut Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }
    fn audit(&mut self) -> Result<Audit>;
    /// By pipe. Asked for once, as the run ends.
    fn totals(&mut self) -> Result<Vec<PipeTotals>>;
}
