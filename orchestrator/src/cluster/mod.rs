//! One run across the machines of a Slurm job.
//!
//! ```text
//! testbed up --slurm N        the coordinator: the plan, the director and the event log
//! └─ srun ─┬─ agent           a sandbox and a core, for its share of the nodes and pipes
//!          └─ agent
//! ```
//!
//! Orders and reports go over TCP between the coordinator and each agent, and packets over UDP from core to
//! core. All of it is sealed with the run's secret. An agent ends when its connection does.

mod agent;
mod bundle;
mod clock;
mod connection;
mod coordinator;
mod message;

mod remote;

pub mod slurm;
mod split;

use testbed_input::{Problem, Result};
use testbed_model::feature::{Feature, Support};
use testbed_model::plan::Plan;
use testbed_model::scenario::EngineKind;

pub use self::agent::{AGENT_ARGUMENT, agent_main};
pub use self::coordinator::Cluster;

const SUPPORT: Support = Support { name: "a run across machines", remedy: "leave out --slurm", has };

fn has(feature: Feature) -> bool {
    use Feature::*;
    match feature {
        Ipv6 | Nat | Addresses | GlobalAddresses | NewAddress | Lan | Sysctl | Ecn | Files | Setup
        | Operations | LogPatterns | Reorder | Mtu | LinkTraces | BurstLoss | Duplicate | Corrupt | Codel
        | LongJitter => true,
        Balance | Capture | Image | SharedFolder | Limits | CpuLimit | OwnDisk | Skew => false,
    }
}

/// Refuses what cannot be done across machines, and returns warnings.
pub fn check(plan: &Plan, machines: u16) -> Result<Vec<String>> {
    let engine = plan.scenario.engine;
    if engine != EngineKind::Core {
        return Err(Problem::new(format!("{} does not have the {} engine", SUPPORT.name, engine.name()))
            .help(SUPPORT.remedy));
    }
    SUPPORT.check(plan)?;
    let closest = split::Split::new(&plan.graph, machines).closest;
    let too_close = closest
        .filter(|(delay, _)| delay.as_secs_f64() < plan.scenario.tolerance.lateness_s)
        .map(|(delay, nodes)| {
            let [a, b] = nodes.map(|node| &plan.node(node).name);
            let delay = testbed_input::words::duration(delay.as_secs_f64());
            format!(
                "{a} and {b} are on different machines and only {delay} apart, too little to hide the real \
            network's delay in"
            )
        });
    Ok(too_close.into_iter().chain(bundle::warnings(plan)).collect())
}
