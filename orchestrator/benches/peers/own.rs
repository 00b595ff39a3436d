//! The figures that have no peer: lateness, set-up at scale, and the packet rate that stays faithful.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use serde_json::Value;

use crate::tools::{PROGRAM, Rights, testbed_with};
use crate::{ROUNDS, growth, is_wanted, median};

const INET: &str = "network: { generate: { model: inet, routers: 20000 }, defaults: { rate: 1gbit } }";

fn summary(scenario: &str) -> Option<Value> {
    testbed_with(Rights::Own, &[], scenario).map(|(summary, _)| summary)
}

fn show(name: &str, figure: Option<f64>, unit: &str) {
    println!("  {name:52} {}", figure.map_or("failed".to_owned(), |figure| format!("{figure:10.2} {unit}")));
}

fn lateness() {
    println!("lateness of 500 pings a second through 10 ms");
    let users =
        [Rights::Own, Rights::Nobody].into_iter().take(1 + usize::from(nix::unistd::geteuid().is_root()));
    let cases =
        [("idle", 0, &[][..]), ("idle with --spin", 0, &["--spin"]), ("beside eight busy nodes", 8, &[])];
    for (rights, (load, busy, flags)) in users.flat_map(|rights| cases.map(|case| (rights, case))) {
        let scenario = format!(
            "
nodes:
  a: {{ link: {{ delay: 10ms }}, run: ping -q -i 0.002 b }}
  b: {{}}
  busy: {{ count: {busy}, run: 'while :; do :; done' }}
stop: {{ after: 3s }}"
        );
        let runs: Vec<_> = (0..ROUNDS).map(|_| Some(testbed_with(rights, flags, &scenario)?.0)).collect();
        let priority = if runs.iter().flatten().all(|run| run["fidelity"]["realtime"] == true) {
            "real-time"
        } else {
            "ordinary"
        };
        for percentile in ["p50", "p99"] {
            let late =
                median(runs.iter().map(|run| run.as_ref()?["fidelity"]["lateness_us"][percentile].as_f64()));
            show(&format!("{load}, {priority} priority, {percentile}"), late, "µs");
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

fn kibibytes(file: &str, name: &str) -> Option<f64> {
    let text = std::fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// Runs a scenario, and shows `look` its process id five times a second.
fn watch(scenario: &str, mut look: impl FnMut(u32)) -> Option<()> {
    let folder = tempfile::tempdir().ok()?;
    std::fs::write(folder.path().join("bench.yaml"), scenario).ok()?;
    let mut command = Command::new(PROGRAM);
    command.args(["up", "bench.yaml", "--quiet"]).current_dir(folder.path()).env_remove("SUDO_UID");
    let mut child = command.stdout(Stdio::null()).spawn().ok()?;
    loop {
        match child.try_wait().ok()? {
            Some(status) => return status.success().then_some(()),
            None => look(child.id()),
        }
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// It takes twenty minutes, so only `make soak` runs it.
pub fn soak() {
    println!("soak: testbed's own memory, while 150 PULP nodes come and go and 20 stay");
    let scenario = "
nodes:
  steady: { count: 20, link: dsl, run: testbed-node pulp --no-save --publish 1kB --count 100 --interval 10s --sources steady }
  peers: { count: 150, link: dsl, run: testbed-node pulp --no-save, churn: { model: exponential, up: 1m, down: 1m } }
stop: { after: 1205s }";
    let (began, mut minute) = (Instant::now(), 2);
    let ended = watch(scenario, |pid| {
        if began.elapsed().as_secs() >= minute * 60 {
            show(
                &format!("after {minute} minutes"),
                kibibytes(&format!("/proc/{pid}/status"), "RssAnon:").map(|size| size * 1024.0 / 1e6),
                "MB",
            );
            minute += 3;
        }
    });
    ended.expect("the run should end as planned");
}

fn time_to_start(nodes: u32) -> Option<f64> {
    let run = summary(&format!(
        "{INET}\nnodes: {{ n: {{ count: {nodes}, run: [sleep, 999], complete: start }} }}\nstop: {{ when: \
         complete }}"
    ))?;
    // The kernel takes the namespaces apart afterwards.
    std::thread::sleep(Duration::from_millis(2) * nodes);
    Some(run["setup_s"].as_f64()? + run["duration_s"].as_f64()?)
}

fn scale() {
    growth(
        "scale: from the command until every program runs, on 20,000 routers",
        &[1000, 10_000],
        ROUNDS,
        time_to_start,
    );
    let taken = |nodes: u32| {
        let free = || kibibytes("/proc/meminfo", "MemAvailable:");
        let (before, mut least) = (free()?, f64::MAX);
        watch(&format!("nodes: {{ n: {{ count: {nodes} }} }}\nstop: {{ after: 2s }}"), |_| {
            least = least.min(free().unwrap_or(least))
        })?;
        std::thread::sleep(Duration::from_secs(3));
        Some((before - least) * 1024.0)
    };
    show(
        "the host's memory for each idle node",
        median((0..ROUNDS).map(|_| Some((taken(1001)? - taken(1)?) / 1e9))),
        "MB",
    );
}

fn packet_rate() {
    println!("rate: 64-byte datagrams among 1,000 nodes on 20,000 routers");
    let is_faithful = |rate: &u32| {
        let scenario = format!(
            "{INET}\nnodes: {{ n: {{ count: 1000, run: [{PROGRAM:?}, load, chatter, {rate}] }} }}\nstop: {{ \
             after: 15s }}"
        );
        let run = |_: &usize| {
            let fidelity = &summary(&scenario).expect("the run should end as planned")["fidelity"];
            println!(
                "  {rate:3},000 a second: {} with p99 lateness {} µs {}",
                fidelity["verdict"], fidelity["lateness_us"]["p99"], fidelity["reasons"]
            );
            fidelity["verdict"] == "faithful"
        };
        (0..ROUNDS).filter(run).count() > ROUNDS / 2
    };
    let best = [15, 30, 45, 60, 90, 120].into_iter().take_while(is_faithful).last();
    show("the most that is faithful in most rounds", best.map(f64::from), "thousand packets/s");
}

pub fn measure_all() {
    let measurements: [(&str, fn()); 3] = [("lateness", lateness), ("scale", scale), ("rate", packet_rate)];
    for (_, measure) in measurements.into_iter().filter(|(name, _)| is_wanted(name)) {
        measure();
    }
}
