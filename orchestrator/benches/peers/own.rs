//! The figures that have no peer: lateness, set-up at scale, and the packet rate that stays faithful.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::tools::testbed;
use crate::{ROUNDS, is_wanted, median};

const INET: &str = "network: { generate: { model: inet, routers: 20000 }, defaults: { rate: 1gbit } }";

fn summary(scenario: &str) -> Option<Value> {
    testbed(scenario).map(|(summary, _)| summary)
}

fn show(name: &str, figure: Option<f64>, unit: &str) {
    println!("  {name:44} {}", figure.map_or("failed".to_owned(), |figure| format!("{figure:10.2} {unit}")));
}

fn lateness() {
    println!("lateness of 500 pings a second through 10 ms");
    for (company, busy) in [("idle", 0), ("beside eight busy nodes", 8)] {
        let scenario = format!(
            "
nodes:
  a: {{ link: {{ delay: 10ms }}, run: ping -q -i 0.002 b }}
  b: {{}}
  busy: {{ count: {busy}, run: 'while :; do :; done' }}
stop: {{ after: 3s }}"
        );
        let runs: Vec<_> = (0..ROUNDS).map(|_| summary(&scenario)).collect();
        let priority = if runs.iter().flatten().all(|run| run["fidelity"]["realtime"] == true) {
            "real-time"
        } else {
            "ordinary"
        };
        for percentile in ["p50", "p99"] {
            let late =
                median(runs.iter().map(|run| run.as_ref()?["fidelity"]["lateness_us"][percentile].as_f64()));
            show(&format!("{company}, {priority} priority, {percentile}"), late, "µs");
        }
    }
    let spent = |seconds: u32| {
        let cpu =
            || getrusage(UsageWho::RUSAGE_CHILDREN).map(|usage| usage.user_time() + usage.system_time()).ok();
        let before = cpu()?;
        summary(&format!("nodes: {{ idle: {{ count: 10 }} }}\nstop: {{ after: {seconds}s }}"))?;
        Some(nix::sys::time::TimeValLike::num_microseconds(&(cpu()? - before)) as f64 / 1e6)
    };
    show(
        "an idle network",
        spent(5).zip(spent(0)).map(|(long, short)| (long - short) / 5.0 * 100.0),
        "% of a core",
    );
}

fn scale() {
    println!("scale: from the command until every program runs, on 20,000 routers");
    for nodes in [1000, 5000] {
        let scenario = format!(
            "{INET}\nnodes: {{ n: {{ count: {nodes}, run: [sleep, 999], complete: start }} }}\nstop: {{ when: complete }}"
        );
        let time =
            summary(&scenario).and_then(|run| Some(run["setup_s"].as_f64()? + run["duration_s"].as_f64()?));
        show(&format!("{nodes} nodes"), time, "s");
        std::thread::sleep(Duration::from_millis(nodes * 2));
    }
}

fn packet_rate() {
    println!("rate: 64-byte datagrams among 1,000 nodes on 20,000 routers");
    let program = std::env::current_exe().expect("a program has a path");
    for rate in [15, 30, 60, 120] {
        let scenario = format!(
            "{INET}\nnodes: {{ n: {{ count: 1000, run: [{program:?}], env: {{ PACKETS_A_SECOND: {rate} }} }} }}\nstop: {{ after: 10s }}"
        );
        let Some(run) = summary(&scenario) else { return show("a run", None, "") };
        let fidelity = &run["fidelity"];
        println!(
            "  {rate:3},000 a second: {} with p99 lateness {} µs {}",
            fidelity["verdict"], fidelity["lateness_us"]["p99"], fidelity["reasons"]
        );
        if fidelity["verdict"] != "faithful" {
            return;
        }
    }
}

/// As a node: sends `rate` datagrams a second to random peers, ten at a time, and reads what comes.
pub fn chatter(rate: f64) {
    const BURST: u32 = 10;
    let variable = |name| std::env::var(name).expect("testbed sets it");
    let peers = std::fs::read_to_string(variable("TESTBED_PEERS")).expect("the file is there");
    let peers: Vec<Ipv4Addr> =
        peers.lines().filter_map(|line| line.split('\t').nth(1)?.parse().ok()).collect();
    let mut rng =
        Xoshiro256PlusPlus::seed_from_u64(variable("TESTBED_NODE_SEED").parse().expect("it is a number"));
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 9))
        .and_then(|socket| socket.set_nonblocking(true).map(|()| socket))
        .expect("the port is free");
    let period = Duration::from_secs_f64(f64::from(BURST) / rate);
    // The others get a moment to start, or their kernels would answer with errors.
    let mut next = Instant::now() + Duration::from_secs(2) + period.mul_f64(rng.random());
    loop {
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
        next += period;
        for peer in peers.sample(&mut rng, BURST as usize) {
            socket.send_to(&[0; 64], (*peer, 9)).expect("a datagram can be sent");
        }
        while socket.recv(&mut [0; 64]).is_ok() {}
    }
}

pub fn measure_all() {
    let measurements: [(&str, fn()); 3] = [("lateness", lateness), ("scale", scale), ("rate", packet_rate)];
    measurements.into_iter().filter(|(name, _)| is_wanted(name)).for_each(|(_, measure)| measure());
}
