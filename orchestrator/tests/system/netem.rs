//! What only the `netem` engine has. The conformance and fault tests cover the rest of it.

use std::process::Command;

use serde_json::Value;

use crate::support::{Lab, assert_within, skip};

/// In a node of a guest, whose kernel has netem: starts a run,
/// and asks iproute2 about every namespace that it holds.
const ASK: &str = r#"PATH=$PATH:/usr/sbin:/sbin
"$1" up "$TESTBED_DIR/inner.yaml" --engine netem --out inner &
until grep -qs '"ready"' inner/events.jsonl; do sleep 0.1; done
for namespace in /proc/$!/fd/*; do
    case $(readlink "$namespace") in net:*) ;; *) continue ;; esac
    for device in $(nsenter --net="$namespace" ip -br link | grep -o '^pipe[0-9]*'); do
        nsenter --net="$namespace" tc class show dev "$device" >>classes
        nsenter --net="$namespace" tc -json qdisc show dev "$device" >>disciplines
    done
done"#;

#[test]
fn every_link_carries_packets_from_the_first_moment() {
    let scenario = "nodes:
  target: {}
  pinger: { count: 150, link: { delay: 10ms }, run: ping -q -c 1 -W 1 target, complete: exit }
stop: { when: complete, timeout: 5s }";
    let run = Lab::new().with_kernel().up(scenario, &["--engine=netem", "--clock=virtual"]).passed();
    assert_eq!((run.figure("traffic.packets"), run.figure("fidelity.host_drops")), (300.0, 0.0));
    assert!(run.log("pinger-150").contains("1 received"));
}

#[test]
fn packets_over_the_mtu_are_counted_even_once_their_node_has_gone() {
    let scenario = "nodes:
  target: {}
  jumbo:
    count: 2
    privileged: true
    run: [bash, -c, 'ip link set eth0 mtu 9000; for _ in 1 2 3; do head -c 4000 /dev/zero >/dev/udp/target/9; done; sleep 99']
timeline: [{ at: 700ms, crash: jumbo-1 }]
stop: { after: 1500ms }";
    let run = Lab::new().with_kernel().up(scenario, &["--engine=netem", "--clock=virtual"]).passed();
    assert_eq!((run.figure("drops.too_big"), run.figure("fidelity.host_drops")), (6.0, 0.0));
    run.said.expect(0, &["6 packets were too big to be counted"]);
}

#[test]
fn packets_for_no_node_are_counted() {
    let scenario =
        "nodes: { a: { run: ping -c 2 -i 0.2 -W 1 203.0.113.9; sleep 9 }, b: {} }\nstop: { after: 2s }";
    let run = Lab::new().with_kernel().up(scenario, &["--engine=netem", "--clock=virtual"]).passed();
    assert_eq!((run.figure("drops.no_route"), run.figure("fidelity.host_drops")), (2.0, 0.0));
}

#[test]
fn iproute2_reads_back_what_was_asked_for() {
    let scenario = "
network:
  routers: [west, east]
  links:
    - between: [west, east]
      forward: { rate: 100gbit, delay: 6s, jitter: 1500ms, loss: 2.5%, queue: 7000000B }
      reverse: { rate: 64kbit, delay: 250us, queue: 3000B }
nodes: { a: { at: west, run: sleep 99, ready: start }, b: { at: east } }
stop: { after: 60s }";
    let lab = Lab::new().with_kernel();
    lab.write("inner.yaml", scenario);
    lab.write("ask.sh", ASK);
    let outer = format!(
        "nodes: {{ host: {{ privileged: true, complete: exit, run: sh $TESTBED_DIR/ask.sh {} }} }}\nstop: {{ \
         when: complete, timeout: 30s }}",
        env!("CARGO_BIN_EXE_testbed")
    );
    let run = lab.up(&outer, &["--clock=virtual"]).passed();

    let classes = run.read("nodes/host/classes");
    for rate in ["rate 100Gbit ceil 100Gbit", "rate 64Kbit ceil 64Kbit"] {
        assert!(classes.contains(rate), "`{rate}` is missing from\n{classes}");
    }
    let listing = run.read("nodes/host/disciplines");
    let options: Vec<Value> = serde_json::Deserializer::from_str(&listing)
        .into_iter::<Vec<Value>>()
        .flat_map(Result::unwrap)
        .map(|discipline| discipline["options"].clone())
        .collect();
    let with = |pointer: &str, value: f64| {
        let is_it = |options: &&Value| {
            options
                .pointer(pointer)
                .and_then(Value::as_f64)
                .is_some_and(|found| (found / value - 1.0).abs() < 0.01)
        };
        options.iter().find(is_it).unwrap_or_else(|| panic!("nothing has {pointer} {value} in\n{listing}"))
    };
    let far = with("/delay/delay", 6.0);
    assert_within("the jitter", far["delay"]["jitter"].as_f64().unwrap(), 1.499, 1.501);
    assert_within("the loss", far["loss-random"]["loss"].as_f64().unwrap(), 0.0249, 0.0251);
    with("/delay/delay", 250e-6);
    with("/limit", 7e6);
    with("/limit", 3000.0);
}

#[test]
fn a_kernel_without_netem_is_refused_with_the_remedy() {
    let lab = Lab::new();
    let has_netem = Command::new("unshare")
        .args(["--map-root-user", "--net", "sh", "-c", "PATH=$PATH:/sbin tc qdisc add dev lo root netem"])
        .output()
        .is_ok_and(|output| output.status.success());
    if has_netem {
        skip!("this kernel has netem");
    }
    let run = lab.up("nodes: { a: {}, b: {} }\nstop: { after: 1s }", &["--engine", "netem"]);
    run.said.expect(3, &["has no netem", "--engine core", "modprobe"]);
}

#[test]
fn what_only_the_core_has_is_refused_by_name() {
    let lab = Lab::new();
    for (nodes, phrase) in [
        ("{ count: 501 }", "at most 500"),
        ("{ link: { rate: 1mbit, discipline: codel } }", "CoDel"),
        ("{ link: { delay: 9s, jitter: 3s } }", "jitter above"),
    ] {
        let run = lab.up(&format!("nodes: {{ a: {nodes} }}\nstop: {{ after: 1s }}"), &["--engine", "netem"]);
        run.said.expect(2, &[phrase, "--engine core"]);
    }
}
