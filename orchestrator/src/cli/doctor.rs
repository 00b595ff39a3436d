//! `testbed doctor`: finds out what this host can do by doing it.

use console::style;
use serde::Serialize;
use testbed_host::{HostError, Step};
use testbed_input::words::{counted, duration};
use testbed_model::scenario::{ClockKind, EngineKind};
use testbed_sandbox::{Caller, bundled_node, limits};

use super::{HOST_CANNOT, SUCCESS, Status, print, print_json};
use crate::capacity::{Capacity, try_out};

/// Two nodes pass a few items over a shaped link, which takes every step that a real run does.
const TRIAL: &str = "
nodes:
  receiver: { run: testbed-node gossip }
  sender:
    link: { rate: 10mbit, delay: 5ms }
    after: [receiver]
    run: testbed-node gossip --publish 8KiB --count 20 --interval 20ms
stop: { when: complete, items: 20, timeout: 10s }
";

#[derive(clap::Args)]
pub(super) struct Doctor {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    /// Also measure what this host can carry, and remember it for `up`. Takes about a minute
    #[arg(long)]
    bench: bool,
}

#[derive(Serialize)]
struct Finding {
    check: String,
    ok: bool,
    detail: String,
    remedy: Option<String>,
}

impl Finding {
    fn new(check: &str, outcome: testbed_host::Result<String>) -> Self {
        let (ok, detail, remedy) =
            outcome.map_or_else(|error| (false, error.what, error.remedy), |detail| (true, detail, None));
        Self { check: check.to_owned(), ok, detail, remedy }
    }
}

impl Doctor {
    pub fn run(self) -> Status {
        let mut caller = Caller::detect();
        caller.own_new_files().step("take the caller's identity")?;
        let rights = if nix::unistd::geteuid().is_root() {
            "as root"
        } else {
            "without root, through user namespaces"
        };
        let mut findings = vec![Finding::new(
            "host",
            Ok(format!(
                "Linux {}, {}, {rights}",
                testbed_host::kernel(),
                counted(testbed_host::cpus(), "processor")
            )),
        )];
        let missing = HostError::new("it is not beside testbed").remedy("install both with `make install`");
        findings.push(Finding::new(
            "testbed-node",
            bundled_node().map(|path| path.display().to_string()).ok_or(missing),
        ));

        let core = try_out(TRIAL, EngineKind::Core, ClockKind::Real, &caller);
        let works = core.is_ok();
        findings.push(Finding::new(
            "core engine",
            core.clone().map(|summary| {
                let [p50, p99] = [summary.fidelity.lateness_us.p50, summary.fidelity.lateness_us.p99]
                    .map(|late| duration(late.unwrap_or(0) as f64 / 1e6));
                format!("works; packets were late by {p50} (median), {p99} (p99)")
            }),
        ));
        if let Ok(summary) = core {
            let ordinary = HostError::new("not allowed, so busy nodes can make packets late")
                .remedy("run under sudo, or raise `ulimit -r` to 1");
            findings.push(Finding::new(
                "real-time priority",
                summary.fidelity.realtime.filter(|&has| has).map(|_| "allowed".to_owned()).ok_or(ordinary),
            ));
        }
        findings.push(Finding::new(
            "netem engine",
            try_out(TRIAL, EngineKind::Netem, ClockKind::Real, &caller).map(|_| "works".to_owned()),
        ));
        findings.push(Finding::new(
            "sim engine",
            try_out(TRIAL, EngineKind::Sim, ClockKind::Real, &caller).map(|_| "works".to_owned()),
        ));
        let limit = limits::tightest(0)?;
        findings.push(Finding::new(
            "limits",
            Ok(format!("room for {} at once; past that, {}", counted(limit.nodes(), "node"), limit.remedy)),
        ));

        let capacity = (self.bench && works).then(|| Capacity::measure(&caller)).transpose()?;
        findings.extend(
            capacity
                .iter()
                .flat_map(Capacity::in_words)
                .map(|(check, detail)| Finding::new(check, Ok(detail))),
        );

        // Last, since a guest has only the caller's rights.
        caller.give_up_root().step("take the caller's identity")?;
        let in_guest = try_out(TRIAL, EngineKind::Core, ClockKind::Virtual, &caller);
        let works_virtually = in_guest.is_ok();
        findings.push(Finding::new(
            "virtual clock",
            in_guest.map(|_| "works, for core and netem, and needs no root: use --clock virtual".to_owned()),
        ));
        if self.json {
            print_json(&serde_json::json!({
                "ok": works,
                "virtual_clock": works_virtually,
                "findings": findings,
                "capacity": capacity,
            }))?;
        } else {
            for Finding { check, ok, detail, remedy } in &findings {
                print(format_args!(
                    "{} {check:<19} {detail}\n",
                    if *ok { style("✓").green() } else { style("✗").yellow() }
                ))?;
                remedy.iter().try_for_each(|remedy| print(format_args!("{:21} {remedy}\n", "")))?;
            }
        }
        Ok(if works { SUCCESS } else { HOST_CANNOT })
    }
}
