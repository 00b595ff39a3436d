//! From a scenario to a folder of results, on whichever engine and machines it asks for.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use testbed_director::{Outcome, sim};
use testbed_engine::huge_pages;
use testbed_engine::run::{Setting, Starting};
use testbed_guest::Guest;
use testbed_host::{HostError, Result, Step};
use testbed_model::plan::Plan;
use testbed_model::scenario::{EngineKind, Scenario};
use testbed_results::folder::{self, Folder};
use testbed_results::metrics::{Event, Record, Summary, check_rules};
use testbed_results::report;
use testbed_sandbox::image::Unpacked;
use testbed_sandbox::shortage::Watch;
use testbed_sandbox::{Caller, Channel};

use crate::cluster::Cluster;
use crate::progress::Progress;

/// The nodes' memory grows as they run, so it is moved to huge pages this often, in real time.
const GATHERING: Duration = Duration::from_secs(1);

/// Makes a scenario's plan, and refuses one that no host could run.
pub fn plan(scenario: Scenario) -> testbed_input::Result<Plan> {
    check_rules(&scenario)?;
    let plan = Plan::new(scenario)?;
    testbed_engine::check(&plan)?;
    if plan.scenario.runs_in_guest() {
        testbed_guest::SUPPORT.check(&plan)?;
    }
    Ok(plan)
}

/// Where and how a plan is run.
pub struct Launch<'a> {
    pub folder: &'a Folder,
    pub caller: &'a Caller,
    /// By group, or empty.
    pub images: &'a [Option<Unpacked>],
    /// How many machines to spread the run over.
    pub slurm: Option<u16>,
    /// For a plan that runs in one.
    pub guest: Option<&'a Guest>,
    /// When the command began, for the set-up time.
    pub began: Instant,
    /// Called once the network is up.
    pub on_up: &'a dyn Fn(&Path),
}

impl<'a> Launch<'a> {
    pub fn new(folder: &'a Folder, caller: &'a Caller) -> Self {
        Self { folder, caller, images: &[], slurm: None, guest: None, began: Instant::now(), on_up: &|_| {} }
    }

    /// Runs `plan` to its end, and writes the results.
    pub fn run(&self, plan: &Plan, progress: &mut Progress) -> Result<Summary> {
        let folder = self.folder;
        let recorded =
            self.guest.and_then(|guest| guest.replay.as_ref()).map(|replay| replay.scenario.clone());
        folder.write(folder::SCENARIO, recorded.unwrap_or_else(|| plan.scenario.to_yaml()))?;
        folder.write(folder::ROUTERS, report::routers_csv(plan))?;
        let mut callers = Vec::new();
        let watch = (plan.scenario.engine != EngineKind::Sim)
            .then(|| Watch::start(folder, self.caller))
            .transpose()?;
        let outcome = match plan.scenario.engine {
            EngineKind::Sim => simulate(plan, folder, progress),
            EngineKind::Core | EngineKind::Netem => self.emulate(plan, progress, &mut callers),
        };
        progress.finish();
        let ledger = outcome.as_ref().ok().map(|outcome| &outcome.ledger);
        let shortage = watch.and_then(|watch| watch.finish(folder, ledger));
        let Outcome { mut ledger, totals, failure } = match outcome {
            Err(error) if error == HostError::interrupted() => return Err(error),
            Err(error) => return Err(shortage.map_or(error, blame_host)),
            Ok(outcome) => outcome,
        };
        // A shortage is the cause of whatever else the host could not do.
        let failure = shortage.or(failure).map(blame_host);
        if let Some(HostError { what: reason, remedy }) = failure.clone() {
            let record = Record { t: ledger.now, event: Event::HostFailure { reason, remedy } };
            ledger.record(&record);
            // The failure may well be that nothing more can be written.
            let _ = folder.append(&record);
        }
        let written = folder
            .write(folder::LINKS, report::links_csv(plan, &totals))
            .and_then(|()| report::write_all(folder, &ledger));
        tracing::debug!("wrote the results");
        // Whoever asked for the end may now read the results.
        drop(callers);
        failure.map_or(written, Err)
    }

    fn emulate(&self, plan: &Plan, observer: &mut Progress, callers: &mut Vec<Channel>) -> Result<Outcome> {
        let &Self { folder, caller, images, slurm, guest, began, on_up } = self;
        let start = slurm.map(|machines| {
            move |reports| -> Starting<'_> { Box::pin(Cluster::start(plan, machines, folder, reports)) }
        });
        let remote = start.as_ref().map(|start| start as _);
        let mut setting = Setting {
            folder,
            caller,
            images,
            remote,
            fixed_paths: &[],
            hold_at: None,
            began,
            observer,
            on_up,
        };
        match guest {
            Some(guest) => guest.run(plan, &mut setting, callers),
            None => testbed_engine::run::run(plan, &mut setting, callers),
        }
    }
}

fn blame_host(error: HostError) -> HostError {
    HostError { what: format!("the host failed: {error}"), ..error }
}

fn simulate(plan: &Plan, folder: &Folder, progress: &mut Progress) -> Result<Outcome> {
    let interrupted = interrupt_flag()?;
    let mut gathered = Instant::now();
    sim::simulate(plan, folder, progress, &mut || {
        if gathered.elapsed() > GATHERING {
            huge_pages::gather();
            gathered = Instant::now();
        }
        interrupted.load(Ordering::Relaxed)
    })
}

/// A flag that a request to stop raises.
pub fn interrupt_flag() -> Result<Arc<AtomicBool>> {
    let interrupted = Arc::default();
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted)).step("catch signals")?;
    }
    Ok(interrupted)
}
