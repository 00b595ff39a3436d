//! A run: hands a plan to an engine and a supervisor, and leaves a folder of results.

pub mod control;
mod description;
pub mod director;
mod faults;
pub mod folder;
mod journal;
mod machines;
pub mod program;
mod progress;
mod simulation;
pub mod site;
mod supervisor;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use testbed_emulator::Vertex;

pub use self::description::Paths;
use self::folder::Folder;
pub use self::progress::Progress;
pub use self::supervisor::Interrupts;
use crate::engine::{EngineKind, PipeTotals};
use crate::host::{self, HostError, Step};
use crate::image::Unpacked;
use crate::metrics::{Event, FORMAT, GroupFacts, Header, Ledger, NodeFacts, Summary};
use crate::plan::Plan;
use crate::report;
use crate::sandbox::Caller;
use crate::scenario::Group;

/// How often the traffic is sampled and the director reviews the run.
const TICK: Duration = Duration::from_millis(10);

/// What a run leaves, beside its event log.
struct Outcome {
    ledger: Ledger,
    /// By pipe; empty if the run ended before the network was up.
    totals: Vec<PipeTotals>,
    /// What the host could not do, if that ended the run.
    failure: Option<HostError>,
}

/// What a run needs beside its plan.
pub struct Setting<'a> {
    pub folder: &'a Folder,
    pub caller: &'a Caller,
    /// By group, or empty.
    pub images: &'a [Option<Unpacked>],
    /// How many machines to spread the run over.
    pub slurm: Option<u16>,
    /// When the command began, for the set-up time.
    pub began: Instant,
    pub progress: &'a mut Progress,
    /// Called once the network is up.
    pub on_up: &'a mut dyn FnMut(&Path),
}

/// Runs `plan` to its end, and writes the results.
pub fn run<'a>(plan: &'a Plan, mut setting: Setting<'a>) -> host::Result<Summary> {
    let folder = setting.folder;
    folder.write(folder::SCENARIO, plan.scenario.to_yaml())?;
    folder.write(folder::ROUTERS, report::routers_csv(plan))?;
    let mut callers = Vec::new();
    let outcome = if plan.scenario.engine == EngineKind::Sim {
        simulation::simulate(plan, &mut setting)
    } else {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().step("start a runtime")?;
        tokio::task::LocalSet::new()
            .block_on(&runtime, supervisor::supervise(plan, &mut setting, &mut callers))
    };
    setting.progress.finish();
    let Outcome { ledger, totals, failure } = outcome?;
    let written = folder
        .write(folder::LINKS, report::links_csv(plan, &totals))
        .and_then(|()| report::write_all(folder, &ledger));
    // Whoever asked for the end may now read the results.
    drop(callers);
    failure.map_or(written, Err)
}

/// How much each link between routers carried, and how much left each domain.
fn load(plan: &Plan, totals: &[PipeTotals]) -> Event {
    let backbone = || plan.graph.pipes().zip(totals).take(plan.topology.links.len() * 2);
    let domains = |vertex| match vertex {
        Vertex::Router(router) => plan.topology.routers[router.index()].domains().collect(),
        Vertex::Node(_) => Vec::new(),
    };
    let mut leaving = BTreeMap::<_, u64>::new();
    for (pipe, totals) in backbone() {
        let (left, entered) = (domains(plan.graph.tail(pipe)), domains(plan.graph.head(pipe)));
        left.into_iter()
            .filter(|domain| !entered.contains(domain))
            .for_each(|domain| *leaving.entry(domain).or_default() += totals.bytes);
    }
    let link_bytes = backbone().map(|(_, totals)| totals.bytes).filter(|&bytes| bytes > 0).collect();
    Event::Load { link_bytes, boundary_bytes: leaving.into_values().collect() }
}

fn header(plan: &Plan) -> Header {
    let scenario = &plan.scenario;
    let group = |group: &Group| GroupFacts {
        name: group.name.clone(),
        has_condition: group.complete.is_some(),
        churn: group.churn.as_ref().map(|churn| churn.label.clone()),
    };
    let node = |id| {
        let node = plan.node(id);
        NodeFacts {
            name: node.name.clone(),
            group: node.group,
            address: plan.public_address(id).to_string(),
            router: plan.name_of(Vertex::Router(plan.graph.router_of(id))).to_owned(),
            host: node.host.clone(),
            online: node.online_at_start,
        }
    };
    Header {
        format: FORMAT,
        name: scenario.name.clone(),
        engine: scenario.engine.name().to_owned(),
        seed: scenario.seed,
        params: scenario.params.clone(),
        routers: plan.topology.routers.len(),
        links: plan.topology.links.len(),
        congestion_control: scenario.network.congestion_control.clone(),
        host: None,
        setup_s: 0.0,
        groups: scenario.groups.iter().map(group).collect(),
        nodes: plan.graph.nodes().map(node).collect(),
        measure: scenario.measure.clone(),
        tolerance: scenario.tolerance,
        expect: scenario.expect.iter().map(|rule| rule.text.clone()).collect(),
    }
}
