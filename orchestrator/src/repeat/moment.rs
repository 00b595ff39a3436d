//! The moment at which `replay --until` holds a run.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::Duration;

use testbed_input::words::duration;
use testbed_input::{Problem, one_of};
use testbed_results::folder::{EVENTS, Folder};
use testbed_results::metrics::{Event, Ledger, Record, Summary};

const FAILURE: &str = "failure";
/// A failure is noticed a few microseconds after its cause.
/// So much earlier, the program that is about to fail is still there.
const BEFORE_FAILURE: Duration = Duration::from_millis(1);
/// A step, or the end of a run, is logged a few microseconds after it is due.
const BEFORE_STEP: Duration = Duration::from_micros(100);

/// `text` is a time, a step's name or `failure`.
pub fn find(text: &str, folder: &Folder, ledger: &Ledger) -> Result<Duration, Problem> {
    let end = Duration::from_secs_f64(ledger.now);
    let seconds = Duration::from_secs_f64;
    let steps = || ledger.steps.iter().filter_map(|(_, step)| Some((step.name.as_deref()?, step.began)));
    if let Some((_, began)) = steps().find(|&(name, _)| name == text) {
        return Ok(seconds(began).saturating_sub(BEFORE_STEP));
    }
    if text == FAILURE {
        if Summary::of(ledger).passed {
            return Err(
                Problem::new("--until failure: this run passed").help("give a time, or a step's name")
            );
        }
        // A rule that is not met, or a timeout, fails the run at its end.
        let failed = first_failure(folder).map_or(end, seconds);
        return Ok(failed - BEFORE_FAILURE.min(failed / 2));
    }
    match testbed_emulator::parse_duration(text) {
        Ok(time) if time <= end => Ok(time.min(end.saturating_sub(BEFORE_STEP))),
        Ok(_) => Err(Problem::new(format!("--until {text}: the run ended after {}", duration(ledger.now)))
            .help("give an earlier time")),
        Err(_) => Err(Problem::new(format!(
            "--until {text}: that is neither a time nor a step that this run came to"
        ))
        .help(format!(
            "write a time like 12.5s, or {}",
            one_of(text, steps().map(|(name, _)| name).chain([FAILURE]))
        ))),
    }
}

fn first_failure(folder: &Folder) -> Option<f64> {
    let lines = BufReader::new(File::open(folder.path.join(EVENTS)).ok()?).split(b'\n').map_while(Result::ok);
    let mut records = lines.filter_map(|line| Record::parse(&line).ok());
    records.find(|record| matches!(record.event, Event::Failure(_))).map(|record| record.t)
}
