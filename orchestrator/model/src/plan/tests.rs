use super::address::{address_of, node_at};
use super::*;
use crate::fault::Effect;
use crate::scenario::Overrides;

fn plan(text: &str) -> Plan {
    Scenario::from_text("test", text, &Overrides::default())
        .and_then(Plan::new)
        .unwrap_or_else(|problem| panic!("{problem}"))
}

const NETWORK: &str = "network: { generate: { model: inet, routers: 200 }, defaults: { loss: 0%..1% } }\n";

#[test]
fn adding_a_group_changes_neither_the_graph_nor_the_other_nodes() {
    let group = "a: { count: 5, link: { delay: 1ms..9ms } }";
    let small = plan(&format!("{NETWORK}nodes: {{ {group} }}"));
    let large = plan(&format!("{NETWORK}nodes: {{ b: {{ count: 3 }}, {group} }}"));
    for pipe in small.graph.pipes().take(small.topology.links.len() * 2) {
        assert_eq!(
            (small.graph.head(pipe), small.graph.spec(pipe)),
            (large.graph.head(pipe), large.graph.spec(pipe))
        );
    }
    let attachment = |plan: &Plan, node| {
        (plan.graph.router_of(node), *plan.graph.spec(plan.graph.access_link(node).pipes()[0]))
    };
    assert!(
        small
            .members(0)
            .map(|node| attachment(&small, node))
            .eq(large.members(1).map(|node| attachment(&large, node)))
    );
}

/// Users publish a seed with their figures, so a release must not give it another network.
#[test]
fn a_seed_keeps_its_meaning() {
    let fingerprint = |seed| {
        let plan = plan(&format!(
            "seed: {seed}\n{NETWORK}nodes: {{ a: {{ count: 9, churn: {{ model: overnet, for: 9h }} }} }}"
        ));
        let delay: Duration = plan.graph.pipes().map(|pipe| plan.graph.spec(pipe).delay).sum();
        let routers: u32 = plan.graph.nodes().map(|node| plan.graph.router_of(node).0).sum();
        let changes = plan.schedule.iter().filter(|step| matches!(step.action, Action::Churn(..)));
        (
            plan.topology.links.len(),
            delay.as_micros(),
            routers,
            changes.map(|step| step.at.offset.as_secs()).sum::<u64>(),
        )
    };
    assert_eq!(fingerprint(1), (452, 15_611_300, 1575, 269_983));
    assert_ne!(fingerprint(2), fingerprint(1));
}

#[test]
fn classes_come_before_defaults() {
    let plan = plan(
        "
network:
  generate: { model: inet, routers: 200 }
  defaults: { rate: 1mbit }
  classes: { transit-transit: { rate: 100mbit..155mbit } }
nodes: { a: {} }",
    );
    for (link, pipe) in plan.topology.links.iter().zip(plan.graph.pipes().step_by(2)) {
        let allowed = if link.class == Some("transit-transit") {
            100_000_000..=155_000_000
        } else {
            1_000_000..=1_000_000
        };
        assert!(allowed.contains(&plan.graph.spec(pipe).rate.bits_per_second().unwrap()));
        assert_eq!(plan.graph.spec(pipe), plan.graph.spec(pipe.reverse()));
    }
}

#[test]
fn a_repeated_crash_takes_new_victims_each_time() {
    let plan = plan(
        "nodes: { a: { count: 20 } }\ntimeline: [{ at: 1s, every: 1s, until: 5s, crash: { from: a, pick: 20% \
         } }]",
    );
    let victims = |step: &Step| {
        if let Action::Begin(_, Effect::Outage(_, nodes)) = &step.action { nodes.clone() } else { Vec::new() }
    };
    let mut all: Vec<_> = plan.schedule.iter().flat_map(victims).collect();
    all.sort_unstable();
    assert_eq!((plan.schedule.len(), all), (5, plan.graph.nodes().collect()));
}

#[test]
fn addresses_and_nodes_map_both_ways() {
    assert!((0..100_000).map(NodeId).all(|node| node_at(address_of(node).into()) == Some((node, 0))));
    assert_eq!(address_of(NodeId(250)), std::net::Ipv4Addr::new(10, 0, 1, 1));
    assert_eq!(
        [[10, 0, 0, 255], [10, 0, 1, 0], [9, 0, 0, 1]].map(|address| node_at(address.into())),
        [None; 3]
    );
}

#[test]
fn nodes_that_join_in_the_first_moments_are_built_beforehand() {
    let text = "nodes:
  steady: {}
  soon: { count: 2, churn: { model: flash, at: 100ms, over: 1s } }
  later: { count: 2, churn: { model: flash, at: 5s, over: 1s } }
stop: { after: 10s }";
    assert_eq!(Vec::from_iter(plan(text).first_machines()), [0, 1, 2].map(NodeId));
}
