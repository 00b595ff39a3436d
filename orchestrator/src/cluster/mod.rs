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
mod clock;
mod coordinator;
mod kit;
mod line;
mod message;
mod relay;
mod remote;
mod secret;
pub mod slurm;
mod split;

use std::time::Duration;

pub use self::agent::{AGENT_ARGUMENT, agent_main};
pub use self::coordinator::Cluster;
pub use self::secret::{Key, Secret, TAG};
use crate::engine::EngineKind;
use crate::input::{Problem, Result};
use crate::plan::Plan;
use crate::scenario::Quota;

/// A machine that says nothing for this long is taken for lost.
pub const SILENCE: Duration = Duration::from_secs(5);

/// Refuses what cannot be done across machines, and returns warnings.
pub fn check(plan: &Plan, machines: u16) -> Result<Vec<String>> {
    let lacking = |what: &str| {
        Problem::new(format!("a run across machines does not have {what}")).help("leave out --slurm")
    };
    if plan.scenario.engine != EngineKind::Core {
        return Err(lacking(&format!("the {} engine", plan.scenario.engine.name())));
    }
    if plan.graph.pipes().any(|pipe| plan.graph.spec(pipe).is_tapped) {
        return Err(lacking("`capture`"));
    }
    for group in &plan.scenario.groups {
        let features = [(group.image.is_some(), "`image`"), (group.quota != Quota::default(), "`limits`")];
        if let Some((_, what)) = features.into_iter().find(|&(is_used, _)| is_used) {
            return Err(lacking(what).or_at(&group.place));
        }
    }
    let closest = split::Split::new(&plan.graph, machines).closest;
    let too_close = closest.filter(|(delay, _)| delay.as_secs_f64() < plan.scenario.tolerance.lateness_s).map(|(delay, nodes)| {
        let ([a, b], delay) = (nodes.map(|node| &plan.node(node).name), crate::report::duration(delay.as_secs_f64()));
        format!("{a} and {b} are on different machines and only {delay} apart, too little to hide the real network's delay in")
    });
    Ok(too_close.into_iter().chain(kit::warnings(plan)).collect())
}
