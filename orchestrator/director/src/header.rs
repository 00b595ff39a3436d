//! The log's first line, and its account of the links' load.

use std::collections::BTreeMap;

use testbed_emulator::Vertex;
use testbed_model::plan::Plan;
use testbed_model::scenario::Isolation;
use testbed_model::scenario::{EngineKind, Group, Pattern};
use testbed_results::metrics::{Event, FORMAT, GroupFacts, Header, NodeFacts};
use testbed_results::totals::PipeTotals;

pub fn header(plan: &Plan) -> Header {
    let scenario = &plan.scenario;
    let group = |group: &Group| GroupFacts {
        name: group.name.clone(),
        has_condition: group.complete.is_some(),
        churn: group.churn.as_ref().map(|churn| churn.label.clone()),
        is_built_in: group.run.as_ref().is_some_and(|run| run.to_string().contains("testbed-node")),
        line_counts: group.patterns.iter().filter_map(Pattern::line_count).cloned().collect(),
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
            skew: plan.group_of(id).skew.iter().flat_map(|_| plan.skew_of(id).amounts()).collect(),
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
        tcp_buffers: (scenario.engine != EngineKind::Sim).then(|| plan.tcp_buffers()).flatten(),
        host: None,
        setup_s: 0.0,
        clock: scenario.runs_in_guest().then_some(scenario.clock),
        wall_s: None,
        paced: None,
        isolation: Some(plan.scenario.guest.isolation)
            .filter(|&isolation| isolation == Isolation::Shared && plan.scenario.runs_in_guest()),
        groups: scenario.groups.iter().map(group).collect(),
        nodes: plan.graph.nodes().map(node).collect(),
        measure: scenario.measure.clone(),
        tolerance: scenario.tolerance,
        expect: scenario.rules().collect(),
    }
}

/// How much each link between routers carried, and how much left each domain.
pub fn load(plan: &Plan, totals: &[PipeTotals]) -> Event {
    let backbone = || plan.graph.pipes().zip(totals).take(plan.topology.links.len() * 2);
    let domains = |vertex| match vertex {
        Vertex::Router(router) => plan.topology.routers[router.index()].domains().collect(),
        Vertex::Node(_) => Vec::new(),
    };
    let mut leaving = BTreeMap::<_, u64>::new();
    for (pipe, totals) in backbone() {
        let (left, entered) = (domains(plan.graph.tail(pipe)), domains(plan.graph.head(pipe)));
        for domain in left.into_iter().filter(|domain| !entered.contains(domain)) {
            *leaving.entry(domain).or_default() += totals.bytes;
        }
    }
    let link_bytes = backbone().map(|(_, totals)| totals.bytes).filter(|&bytes| bytes > 0).collect();
    Event::Load { link_bytes, boundary_bytes: leaving.into_values().collect() }
}
