//! What only the `netem` engine has. The conformance and fault tests cover the rest of it.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::{Lab, Said, assert_within, engine, is_root, skip};

/// What iproute2 says of every device in every network namespace that a process holds.
fn tc_in_namespaces_of(pid: u32, object: &str) -> String {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten().map(|entry| entry.path());
    let namespaces = descriptors
        .filter(|path| fs::read_link(path).is_ok_and(|to| to.to_string_lossy().starts_with("net:")));
    let script =
        format!("for device in $(ip -br link | grep -o '^pipe[0-9]*'); do tc {object} dev $device; done");
    let ask = |namespace: std::path::PathBuf| {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", namespace.display())).args(["sh", "-c", &script]);
        Said::from(command.output().unwrap()).expect(0, &[]).out.clone()
    };
    namespaces.map(ask).collect()
}

#[test]
fn iproute2_reads_back_what_was_asked_for() {
    if engine() != "netem" || !is_root() {
        skip!("it needs root and TESTBED_TEST_ENGINE=netem");
    }
    let scenario = "
network:
  routers: [west, east]
  links:
    - between: [west, east]
      forward: { rate: 100gbit, delay: 6s, jitter: 1500ms, loss: 2.5%, queue: 7000000B }
      reverse: { rate: 64kbit, delay: 250us, queue: 3000B }
nodes: { a: { at: west, run: sleep 99, ready: start }, b: { at: east } }
stop: { after: 60s }";
    let lab = Lab::new();
    let running = lab.start(scenario, &["--engine", "netem"]);
    running.wait_for("ready", 1);
    let pid = running.child().id();

    let classes = tc_in_namespaces_of(pid, "class show");
    for rate in ["rate 100Gbit ceil 100Gbit", "rate 64Kbit ceil 64Kbit"] {
        assert!(classes.contains(rate), "`{rate}` is missing from\n{classes}");
    }
    let listing = tc_in_namespaces_of(pid, "-json qdisc show");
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
