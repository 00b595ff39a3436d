//! The figures that have no peer: lateness, set-up at scale, and the packet rate that stays faithful.
//!
//! The last two depend much on the host, so only another build beside this one can show a regression.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::tools::{Rights, Tool, testbed_with};
use crate::{ROUNDS, compare, in_turn, is_wanted, median, processor_seconds};

const BUILDS: [Tool; 2] = [Tool::Testbed, Tool::Baseline];
const INET: &str = "network: { generate: { model: inet, routers: 20000 }, defaults: { rate: 1gbit } }";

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
        let before = processor_seconds()?;
        Tool::Testbed
            .summary(&format!("nodes: {{ idle: {{ count: 10 }} }}\nstop: {{ after: {seconds}s }}"))?;
        Some(processor_seconds()? - before)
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
fn watch(build: Tool, scenario: &str, mut look: impl FnMut(u32)) -> Option<()> {
    let folder = tempfile::tempdir().ok()?;
    std::fs::write(folder.path().join("bench.yaml"), scenario).ok()?;
    let mut command = Command::new(build.program()?);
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
    let ended = watch(Tool::Testbed, scenario, |pid| {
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

fn time_to_start(build: Tool, nodes: u32) -> Option<f64> {
    let run = build.summary(&format!(
        "{INET}\nnodes: {{ n: {{ count: {nodes}, run: [sleep, 999], complete: start }} }}\nstop: {{ when: \
         complete }}"
    ))?;
    // The kernel takes the namespaces apart afterwards.
    std::thread::sleep(Duration::from_millis(2) * nodes);
    Some(run["setup_s"].as_f64()? + run["duration_s"].as_f64()?)
}

/// By how many bytes the host's available memory falls while idle nodes are up.
fn memory_taken(build: Tool, nodes: u32) -> Option<f64> {
    let free = || kibibytes("/proc/meminfo", "MemAvailable:");
    let (before, mut least) = (free()?, f64::MAX);
    watch(build, &format!("nodes: {{ n: {{ count: {nodes} }} }}\nstop: {{ after: 2s }}"), |_| {
        least = least.min(free().unwrap_or(least))
    })?;
    std::thread::sleep(Duration::from_secs(3));
    Some((before - least) * 1024.0)
}

fn scale() {
    compare("scale: the host's memory for each idle node", "MB", &BUILDS, |build| {
        Some((memory_taken(build, 1001)? - memory_taken(build, 1)?) / 1e9)
    });
    for nodes in [1000, 10_000] {
        let name = format!("scale: from the command until {nodes} programs run, on 20,000 routers");
        compare(&name, "s", &BUILDS, |build| time_to_start(build, nodes));
    }
}

/// `rate` is for each node, and so in thousands for them all.
fn is_faithful(build: Tool, rate: u32) -> Option<bool> {
    let program = build.program()?;
    let run = build.summary(&format!(
        "{INET}\nnodes: {{ n: {{ count: 1000, run: [{program:?}, load, chatter, {rate}] }} }}\nstop: {{ \
         after: 15s }}"
    ))?;
    let fidelity = &run["fidelity"];
    println!(
        "  {rate:3},000 a second, {build:?}: {} with p99 lateness {} µs {}",
        fidelity["verdict"], fidelity["lateness_us"]["p99"], fidelity["reasons"]
    );
    Some(fidelity["verdict"] == "faithful")
}

/// Raises the rate for each build until most of its rounds are not faithful.
fn packet_rate() {
    println!("rate: 64-byte datagrams among 1,000 nodes on 20,000 routers");
    let mut builds = Vec::from_iter(BUILDS.into_iter().filter(|build| build.obstacle().is_none()));
    for rate in [15, 30, 45, 60, 90, 120] {
        let verdicts = in_turn(&builds, |build| is_faithful(build, rate).map(f64::from));
        let mut verdicts = verdicts.into_iter().map(|most| most.expect("the runs should end as planned"));
        builds.retain(|_| verdicts.next() == Some(1.0));
        println!("  {rate:3},000 a second is faithful in most rounds for {builds:?}");
        if builds.is_empty() {
            break;
        }
    }
}

pub fn measure_all() {
    if is_wanted("lateness") {
        lateness();
    }
    scale();
    if is_wanted("rate") {
        packet_rate();
    }
}
