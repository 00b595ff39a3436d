//! When churn begins, and the address with which a host returns.

use std::collections::BTreeSet;

use crate::support::{Lab, Run};

/// Online for 2 s of every 4.
const TRACE: &str = "host,start,end\nh,0,2\nh,4,6\nh,8,10\n";

#[test]
fn begin_holds_the_first_population_and_check_gives_the_average() {
    let scenario = |begin| {
        format!(
            "engine: sim
nodes: {{ a: {{ count: 50, run: testbed-node gossip, churn: {{ model: exponential, up: 5s, down: 15s, begin: {begin}s }} }} }}
stop: {{ after: {}s }}",
            begin + 20
        )
    };
    let lab = Lab::new();
    let [at_once, held] = [0, 60].map(|begin| lab.up(&scenario(begin), &[]).passed());
    let changes =
        |run: &Run, begin: f64| {
            let all = [run.events("join"), run.events("leave")].concat().into_iter();
            Vec::from_iter(all.map(|change| {
                (change["node"].clone(), ((change["t"].as_f64().unwrap() - begin) * 1e3).round())
            }))
        };
    assert!(changes(&held, 60.0).len() > 50);
    assert_eq!(changes(&held, 60.0), changes(&at_once, 0.0));

    let file = held.file.to_str().unwrap();
    let mean = held.figure("churn.mean_online");
    lab.testbed(&["check", file]).expect(0, &["from 60 s on", &format!("{mean:.1} on average over 80 s")]);
    let foreseen =
        lab.testbed(&["check", file, "--json"]).json()["groups"]["a"]["mean_online"].as_f64().unwrap();
    assert!((foreseen - mean).abs() < 1e-3, "{foreseen} {mean}");
    lab.up(&scenario(60).replace("80s", "60s"), &[]).said.expect(2, &["begins after the run has ended"]);
}

/// Each of `callers` is a group's name, further keys for it, and how it leaves.
fn assert_every_return_has_a_new_address(
    engine: &str,
    network: &str,
    versions: usize,
    callers: &[[&str; 3]],
) {
    let lab = Lab::new().with_kernel();
    lab.write("trace.csv", TRACE);
    lab.write("addresses.py", include_str!("fixtures/addresses.py"));
    let program = "/usr/bin/python3 $TESTBED_DIR/addresses.py";
    let group = |[name, keys, leave]: &[&str; 3]| {
        let churn = format!("{{ trace: trace.csv, new_address: true, leave: {leave} }}");
        format!("  {name}: {{ {keys} run: {program} call, start: 100ms, churn: {churn} }}\n")
    };
    let groups: String = callers.iter().map(group).collect();
    let scenario = format!(
        "network: {{ {network} }}\nnodes:\n  listener: {{ run: {program} listen }}\n{groups}stop: {{ after: \
         9s }}"
    );
    let run = lab.up(&scenario, &["--clock=virtual", "--engine", engine]).passed();
    for [name, ..] in callers {
        let log = run.log(name);
        let seen: BTreeSet<_> = log.lines().filter_map(|line| line.strip_prefix("seen as ")).collect();
        assert!(seen.len() == 3 * versions && !seen.contains("stale"), "{log}");
        let logged = run.events("address").into_iter().filter(|event| event["node"] == *name);
        assert_eq!(logged.filter(|event| seen.contains(event["address"].as_str().unwrap())).count(), 2);
    }
    assert_eq!(run.figure("drops.offline"), (2 * versions * callers.len()) as f64);
    assert_eq!(
        (run.figure("churn.leaves"), run.figure("fidelity.host_drops")),
        (2.0 * callers.len() as f64, 0.0)
    );
}

#[test]
fn names_the_peers_file_nats_and_ipv6_follow_a_new_address() {
    let callers = [["plain", "", "stop"], ["hidden", "nat: port-restricted,", "crash"]];
    assert_every_return_has_a_new_address("core", "ip: dual, addresses: public", 2, &callers);
}

#[test]
fn netem_routes_to_a_new_address() {
    let network = "routers: [a, b], links: [{ between: [a, b] }], attach: [a, b]";
    assert_every_return_has_a_new_address("netem", network, 1, &[["plain", "", "crash"]]);
}

#[test]
fn a_built_in_protocol_finds_a_peer_at_its_new_address() {
    let lab = Lab::new().with_kernel();
    lab.write("trace.csv", TRACE);
    let scenario = "
nodes:
  peers: { run: testbed-node crew, churn: { trace: trace.csv, for: 9s, new_address: true } }
  source: { run: testbed-node crew --publish 10kB --warmup 9s }
stop: { after: 30s }
expect: [coverage == 100%]";
    lab.up(scenario, &["--clock=virtual"]).passed();

    lab.up(scenario, &["--engine=sim"]).said.expect(2, &["the sim engine does not have `churn.new_address`"]);
    for (keys, refusal) in
        [("addresses: 2", "`addresses`"), ("nat: { type: full-cone, shared: true }", "shared NAT")]
    {
        lab.up(&scenario.replace("peers: {", &format!("peers: {{ {keys},")), &[]).said.expect(2, &[refusal]);
    }
}
