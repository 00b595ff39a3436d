//! What this host can carry: `doctor --bench` measures it,
//! and `up` warns of a scenario that is plainly past it.

mod load;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_emulator::Rate;
use testbed_guest::{Guest, Kernel};
use testbed_host::{HostError, Result, Step, cpus};
use testbed_input::cache_folder;
use testbed_input::words::counted;
use testbed_model::fault::Action;
use testbed_model::plan::Plan;
use testbed_model::scenario::{ClockKind, EngineKind, Overrides, Scenario};
use testbed_results::metrics::{Ending, Summary, Verdict};
use testbed_sandbox::Caller;

pub use self::load::Load;
use crate::progress::Progress;
use crate::run::Launch;

const NODES: u32 = 200;
/// The rates tried are this one, doubled again and again.
const LEAST_RATE: u32 = 7500;
/// Joins are counted over this long, since a queue of them soon clears.
const WINDOW: Duration = Duration::from_secs(2);

/// Runs a scenario of ours in a temporary folder.
pub fn try_out(text: &str, engine: EngineKind, clock: ClockKind, caller: &Caller) -> Result<Summary> {
    let internal = |problem: testbed_input::Problem| HostError::new(problem.in_full());
    let overrides = Overrides { engine: Some(engine), clock: Some(clock), ..Overrides::default() };
    let plan = Scenario::from_text("doctor", text, &overrides).and_then(Plan::new).map_err(internal)?;
    let scratch = tempfile::tempdir().step("make a temporary folder")?;
    let folder =
        testbed_sandbox::folder::create_folder(Some(scratch.path()), "doctor", caller).map_err(internal)?;
    let guest = plan.scenario.runs_in_guest().then(Kernel::find).transpose()?.map(|kernel| Guest {
        kernel,
        is_attended: false,
        replay: None,
    });
    let summary = Launch { guest: guest.as_ref(), ..Launch::new(&folder, caller) }
        .run(&plan, &mut Progress::new(true, false))?;
    match summary.failures.first() {
        _ if summary.end == Some(Ending::Interrupted) => Err(HostError::interrupted()),
        Some(failure) => {
            Err(HostError::new(format!("a trial node {}: {}", failure.reason, failure.log.join(" "))))
        }
        None if !summary.passed => Err(HostError::new("the trial's packets did not arrive in time")),
        None => Ok(summary),
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Capacity {
    /// The highest rate tried that was faithful, among many nodes.
    pub packets_per_s: Option<u32>,
    /// The most that one TCP flow gets, faithful or not.
    pub tcp_bit_s: f64,
    pub starts_per_s: f64,
    #[serde(skip)]
    is_guess: bool,
}

fn stored() -> PathBuf {
    cache_folder().join("capacity.json")
}

impl Capacity {
    /// What was measured here, or else more than any machine is likely to reach.
    pub fn known() -> Self {
        let measured = std::fs::read(stored()).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        measured.unwrap_or(Self {
            packets_per_s: None,
            tcp_bit_s: 4e10,
            starts_per_s: 500.0 * cpus() as f64,
            is_guess: true,
        })
    }

    pub fn measure(caller: &Caller) -> Result<Self> {
        let program = std::env::current_exe().step("find this program")?;
        let program = serde_json::Value::from(program.to_string_lossy()).to_string();
        let run = |text: String| try_out(&text, EngineKind::Core, ClockKind::Real, caller);

        let starts = run(format!(
            "nodes: {{ n: {{ count: {NODES}, run: [sleep, 60], complete: start }} }}\nstop: {{ when: \
             complete }}"
        ))?;
        let stream = run(format!(
            "nodes:
  sink: {{ run: [{program}, load, sink] }}
  source: {{ link: {{ delay: 1ms }}, after: [sink], run: [{program}, load, stream, sink] }}
stop: {{ after: 3s }}"
        ))?;
        let mut packets_per_s = None;
        for rate in (0..8).map(|doublings| LEAST_RATE << doublings) {
            let chatter = run(format!(
                "network: {{ generate: {{ model: inet, routers: 2000 }} }}
nodes: {{ n: {{ count: {NODES}, run: [{program}, load, chatter, {}] }} }}
stop: {{ after: 7s }}",
                f64::from(rate) / f64::from(NODES)
            ))?;
            if chatter.fidelity.verdict != Verdict::Faithful {
                break;
            }
            packets_per_s = Some(rate);
        }
        let capacity = Self {
            packets_per_s,
            tcp_bit_s: (stream.traffic.wire_bytes as f64 * 8.0 / stream.duration_s).round(),
            starts_per_s: (f64::from(NODES) / (starts.setup_s + starts.duration_s)).round(),
            is_guess: false,
        };
        let json = serde_json::to_vec(&capacity).expect("it is plain data");
        std::fs::create_dir_all(cache_folder())
            .and_then(|()| std::fs::write(stored(), json))
            .step(format_args!("write {}", stored().display()))?;
        Ok(capacity)
    }

    pub fn in_words(&self) -> [(&'static str, String); 3] {
        let packets = match self.packets_per_s {
            Some(rate) => format!(
                "faithful at {} a second among {NODES} nodes, and not at twice that",
                counted(rate as usize, "packet")
            ),
            None => format!(
                "not faithful even at {} a second; is the host busy?",
                counted(LEAST_RATE as usize, "packet")
            ),
        };
        [
            ("packets", packets),
            ("one TCP flow", format!("{:.1} Gbit/s at most, with a processor full", self.tcp_bit_s / 1e9)),
            ("starting", format!("{} a second", counted(self.starts_per_s as usize, "node"))),
        ]
    }

    /// How much the programs will send cannot be known beforehand, so this looks at links and joins.
    pub fn warnings(&self, plan: &Plan) -> Vec<String> {
        if plan.scenario.engine != EngineKind::Core {
            return Vec::new();
        }
        let host =
            if self.is_guess { "a host like this is unlikely to pass" } else { "`doctor --bench` found" };
        let mut warnings = Vec::new();
        // A node's rate is there to be reached, where a backbone's is often only meant to be ample.
        let pipes = plan.graph.nodes().flat_map(|node| plan.graph.access_link(node).pipes());
        let fastest = pipes.filter_map(|pipe| plan.graph.spec(pipe).rate.bits_per_second()).max();
        if let Some(bits) = fastest.filter(|&bits| bits as f64 > self.tcp_bit_s) {
            let rate = Rate::from_bits_per_second(bits);
            let most = self.tcp_bit_s / 1e9;
            warnings.push(format!("no node can fill a link of {rate} here: {host} {most:.1} Gbit/s"));
        }
        let joins = plan.schedule.iter().filter(|step| matches!(step.action, Action::Churn(_, None)));
        let joins: Vec<_> = joins.map(|step| step.at.offset).collect();
        let busiest = (0..joins.len())
            .map(|first| joins[first..].partition_point(|&at| at < joins[first] + WINDOW))
            .max();
        let rate = busiest.unwrap_or(0) as f64 / WINDOW.as_secs_f64();
        if rate > self.starts_per_s {
            warnings.push(format!(
                "churn brings in up to {rate:.0} nodes a second, and {host} {:.0}, so joins will be late; \
                 lower its `speed`, or use `--engine sim`",
                self.starts_per_s
            ));
        }
        warnings
    }
}
