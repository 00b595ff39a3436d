//! `testbed wait` and `testbed down`: how a run ends.

use std::time::{Duration, Instant};

use testbed_engine::run::control::Request;
use testbed_host::HostError;
use testbed_input::words::{duration, some_of};
use testbed_results::folder::{DETACHED_LOG, Folder};
use testbed_results::follower::Follower;
use testbed_results::metrics::Ledger;

use super::follow::Watch;
use super::trail::{Detached, host_error};
use super::which::{Found, RunChoice, is_same};
use crate::cli::{FAILURE, SUCCESS, Status, conclude, warn};

/// How long `--ready` waits before it says for whom.
const HINT_AFTER: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(in crate::cli) struct WaitForEnd {
    /// Return as soon as all nodes that start by themselves are ready
    #[arg(long)]
    ready: bool,
    /// Give up after this long, with status 1, and leave the run going
    #[arg(long, value_name = "TIME", value_parser = testbed_emulator::parse_duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    which: RunChoice,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

impl WaitForEnd {
    pub fn run(self) -> Status {
        let began = Instant::now();
        let mut events = Follower::default();
        let mut has_hinted = false;
        let run = self.which.find_awaited()?;
        if is_held(&run) && !self.ready {
            return end(run, self.json);
        }
        let mut watch = Watch::new(run);
        while watch.goes_on()? {
            if self.ready {
                events.catch_up(&watch.run.folder);
                if events.ledger.all_ready.is_some() && events.ledger.ending.is_none() {
                    return Ok(SUCCESS);
                }
                if began.elapsed() > HINT_AFTER && !std::mem::replace(&mut has_hinted, true) {
                    warn(&format!(
                        "{}; a node without a `ready` condition is ready when it prints \
                         {{\"event\":\"ready\"}}",
                        unready(&events.ledger)
                    ));
                }
            }
            if let Some(timeout) = self.timeout.filter(|&timeout| began.elapsed() >= timeout) {
                let why = if self.ready { unready(&events.ledger) } else { "the run goes on".to_owned() };
                warn(&format!("gave up after {}: {why}", duration(timeout.as_secs_f64())));
                return Ok(FAILURE);
            }
        }
        let status = report_end(&watch.run.folder, self.json)?;
        if self.ready && status == SUCCESS {
            events.catch_up(&watch.run.folder);
            if events.ledger.all_ready.is_none() {
                warn(&format!("the run ended without having been ready: {}", unready(&events.ledger)));
                return Ok(FAILURE);
            }
        }
        Ok(status)
    }
}

fn unready(ledger: &Ledger) -> String {
    let nodes = ledger.header.nodes.iter().zip(&ledger.nodes);
    let unready =
        nodes.filter(|(_, node)| node.is_online() && node.started.is_some() && node.ready.is_none());
    match Vec::from_iter(unready.map(|(facts, _)| facts.name.clone())) {
        names if names.is_empty() => "not all nodes have started".to_owned(),
        names => format!("no word of readiness from {}", some_of(&names, names.len(), 3)),
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct Down {
    #[command(flatten)]
    which: RunChoice,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

impl Down {
    pub fn run(self) -> Status {
        end(self.which.find()?, self.json)
    }
}

fn is_held(run: &Found) -> bool {
    run.live.as_ref().is_some_and(|live| live.facts.is_held)
}

fn end(mut run: Found, as_json: bool) -> Status {
    let was_held = is_held(&run);
    match &mut run.live {
        // A run that closes the connection instead of answering was ending already.
        Some(live) if live.client.tell(&Request::Down, &[]).is_ok() => {
            live.client.reply(Some(testbed_engine::run::control::ANSWER_WITHIN))?;
        }
        _ => warn("the run had ended already"),
    }
    let mut watch = Watch::ending(run);
    while watch.goes_on()? {}
    if was_held {
        // The run never got to its end, so it has no verdict.
        Detached::forget();
        eprintln!(
            "the visit has ended; the nodes' files and logs are in {}",
            watch.run.folder.shown.display()
        );
        return Ok(SUCCESS);
    }
    report_end(&watch.run.folder, as_json)
}

/// Says what `up` said of the run in `folder`, and returns the status that it did.
fn report_end(folder: &Folder, as_json: bool) -> Status {
    if let Some(run) = Detached::from_here().filter(|run| is_same(&run.folder, &folder.path)) {
        Detached { is_reported: true, ..run }.remember();
    }
    if let Some(error) = host_error(folder) {
        return Err(error.into());
    }
    let shown = folder.shown.display();
    let unwritten = || {
        HostError::new("the run ended without writing its results").remedy(format!(
            "see {DETACHED_LOG} in {shown}; `testbed report {shown}` gives the results so far"
        ))
    };
    conclude(&folder.read_summary().ok_or_else(unwritten)?, &folder.shown, as_json)
}
