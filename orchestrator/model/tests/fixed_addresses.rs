//! A group's `address`.

use std::net::IpAddr;

use testbed_emulator::NodeId;
use testbed_input::Result;
use testbed_model::plan::Plan;
use testbed_model::scenario::{Overrides, Scenario};

fn plan(nodes: &str) -> Result<Plan> {
    Scenario::from_text("test", &format!("nodes: {{ {nodes} }}"), &Overrides::default()).and_then(Plan::new)
}

#[test]
fn a_fixed_address_leads_to_its_node_and_the_usual_one_no_longer_does() {
    let plan = plan("a: { address: 10.0.0.2 }, b: { address: 100.0.0.1 }, c: {}").unwrap();
    let node_at =
        |address: &str| plan.addresses.node_at(address.parse::<IpAddr>().unwrap()).map(|(node, _)| node.0);
    assert_eq!(
        ["10.0.0.2", "100.0.0.1", "10.0.0.3", "10.0.0.1"].map(node_at),
        [Some(0), Some(1), Some(2), None]
    );
    assert_eq!(plan.public_address(NodeId(1)).to_string(), "100.0.0.1");
}

#[test]
fn an_address_that_cannot_be_had_is_refused() {
    let mistakes = [
        ("a: { address: 10.0.0.2 }, b: {}", "already the address of b"),
        ("a: { address: 11.0.0.1 }, b: { address: 11.0.0.1 }", "already the address of a"),
        ("a: { address: 127.0.0.2 }", "not an address that one host can have"),
        ("a: { address: 10.128.0.1 }", "a router"),
        ("a: { address: 172.16.0.9 }, b: { nat: symmetric }", "behind NATs"),
        ("a: { address: 11.0.0.1, count: 2 }", "several nodes"),
        ("a: { address: '::1' }", "not an IPv4 address"),
    ];
    for (nodes, reason) in mistakes {
        let problem = plan(nodes).unwrap_err().to_string();
        assert!(problem.contains(reason), "{problem}");
    }
}
