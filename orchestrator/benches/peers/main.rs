//! `make bench`: testbed beside the peers that are on the `PATH`, in one run.
//!
//! All but the longest figures are the median of several rounds, in which the tools take turns.
//! `make bench ONLY=tcp` runs the measurements whose names contain that word.

mod own;
mod tools;
mod virtual_clock;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use self::tools::{Tool, up_and_down};

const ROUNDS: usize = 3;

/// What a measurement's client must do, and how to read its output.
struct Trial {
    name: &'static str,
    unit: &'static str,
    one_way_ms: u32,
    client: &'static str,
    read: fn(&str) -> Option<f64>,
}

fn iperf3(output: &str) -> Option<serde_json::Value> {
    let mut report: serde_json::Value =
        serde_json::Deserializer::from_str(&output[output.find('{')?..]).into_iter().next()?.ok()?;
    Some(report["end"].take())
}

const TRIALS: [Trial; 3] = [
    Trial {
        name: "tcp through 1 ms each way",
        unit: "Gbit/s",
        one_way_ms: 1,
        client: "iperf3 -c $SERVER -C cubic -t 3 -O 1 -J",
        read: |output| Some(iperf3(output)?["sum_received"]["bits_per_second"].as_f64()? / 1e9),
    },
    Trial {
        name: "udp of 64 bytes, delivered",
        unit: "thousand packets/s",
        one_way_ms: 1,
        client: "iperf3 -c $SERVER -u -b 0 -l 64 -w 2M -t 2 -J",
        read: |output| Some(iperf3(output)?["sum_received"]["bits_per_second"].as_f64()? / 8.0 / 64.0 / 1e3),
    },
    Trial {
        name: "ping, mean error on 20 ms",
        unit: "ms",
        one_way_ms: 10,
        // The first may wait for an address to be resolved.
        client: "ping -c 1 $SERVER >/dev/null; ping -q -c 60 -i 0.05 $SERVER",
        read: |output| Some(output.split("mdev = ").nth(1)?.split('/').nth(1)?.parse::<f64>().ok()? - 20.0),
    },
];

fn median(values: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    let mut values: Vec<_> = values.collect::<Option<_>>()?;
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// The median for each of `cases`, which take turns so that a slow spell hits them alike.
fn in_turn<T: Copy>(cases: &[T], measure: impl Fn(T) -> Option<f64>) -> Vec<Option<f64>> {
    let rounds: Vec<Vec<_>> = (0..ROUNDS).map(|_| cases.iter().copied().map(&measure).collect()).collect();
    (0..cases.len()).map(|case| median(rounds.iter().map(|round| round[case]))).collect()
}

fn is_wanted(name: &str) -> bool {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    words.is_empty() || words.iter().any(|word| name.contains(word))
}

fn compare(name: &str, unit: &str, tools: &[Tool], measure: impl Fn(Tool) -> Option<f64>) {
    if !is_wanted(name) {
        return;
    }
    println!("{name} ({unit})");
    let figures = in_turn(tools, |tool| tool.obstacle().is_none().then(|| measure(tool)).flatten());
    let measured = || tools.iter().zip(&figures);
    for (tool, figure) in measured() {
        let name = format!("{tool:?}");
        let Some(figure) = figure else {
            println!("  {name:14} {}", tool.obstacle().unwrap_or("failed"));
            continue;
        };
        let ratios: String = measured()
            .filter(|(ours, _)| ours.is_this_build() && !tool.is_this_build())
            .filter_map(|(ours, own)| Some(format!("   {ours:?} has {:.3} times that", (*own)? / figure)))
            .collect();
        println!("  {name:14} {figure:10.3}{ratios}");
    }
}

/// The processor time of all the processes that have ended and been waited for.
fn processor_seconds() -> Option<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).ok()?;
    Some((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}

fn main() {
    if std::env::args().any(|word| word == "soak") {
        return own::soak();
    }
    for trial in TRIALS {
        let tools = [Tool::Testbed, Tool::Rattan, Tool::Veth];
        // A bare veth has no delay to be wrong about.
        let tools = &tools[..if trial.unit == "ms" { 2 } else { 3 }];
        compare(trial.name, trial.unit, tools, |tool| {
            (trial.read)(&tool.run(trial.one_way_ms, trial.client)?)
        });
    }
    compare("setup of 250 idle nodes, up and down", "s", &[Tool::Testbed, Tool::Mininet], |tool| {
        up_and_down(tool, 250)
    });
    own::measure_all();
    virtual_clock::measure_all();
}
