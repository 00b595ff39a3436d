//! Having a run again: the command for that, and whether it came out the same.

mod difference;
pub mod moment;
pub mod pack;
pub mod record;
pub mod watch;

use std::borrow::Cow;
use std::path::Path;
use std::time::Instant;

use testbed_host::Step;
use testbed_input::words::printable;
use testbed_model::plan::Plan;
use testbed_results::folder::Folder;
use testbed_results::metrics::{Ending, Event, Failure, Record, Summary};
use testbed_results::report;
use testbed_sandbox::folder::create_folder;

pub use self::difference::Difference;
use self::difference::first_difference;
use crate::progress::Progress;
use crate::run::Launch;

/// Within the first run's folder: that of the second.
const AGAIN: &str = "again";

fn quoted(word: &str) -> String {
    shlex::try_quote(word).map_or_else(|_| printable(word), Cow::into_owned)
}

/// `testbed replay` of the run in `folder`, for a shell.
pub fn replay_command(folder: &Path) -> String {
    format!("testbed replay {}", quoted(&folder.to_string_lossy()))
}

/// `testbed up` with these arguments, for a shell.
pub fn command(arguments: &[String]) -> String {
    let word = |word: &String| match word.split_once('=').filter(|_| word.starts_with("--")) {
        Some((flag, value)) => format!("{flag} {}", quoted(value)),
        None => quoted(word),
    };
    format!("testbed up {}", arguments.iter().map(word).collect::<Vec<_>>().join(" "))
}

/// What came of making a run again.
pub enum Verification {
    Same,
    /// With the first run's summary, which now has this among its failures.
    Differs(Box<Summary>),
    Interrupted,
}

/// Makes the run again. The second is kept unless it is the same.
///
/// Whatever keeps the first from being verified becomes a failure in its results,
/// so that no report says that it passed.
pub fn verify(plan: &Plan, first: &Launch<'_>, progress: &mut Progress) -> anyhow::Result<Verification> {
    let fail = |why: &str, log| add_failure(first.folder, format!("not verified: {why}"), log);
    let again = first.folder.shown.join(AGAIN);
    let mut run_again = || {
        let folder = create_folder(Some(&again), &plan.scenario.name, first.caller)?;
        let summary = Launch { folder: &folder, began: Instant::now(), ..*first }.run(plan, progress)?;
        let difference = first_difference([&first.folder.path, &folder.path]).step("compare the runs")?;
        anyhow::Ok((summary.end, difference))
    };
    match run_again() {
        Err(error) => fail(&error.to_string(), Vec::new()).and(Err(error)),
        Ok((Some(Ending::Interrupted), _)) => {
            fail("the second run was interrupted", Vec::new()).map(|_| Verification::Interrupted)
        }
        Ok((_, None)) => {
            testbed_host::remove(&again).step("remove the second run")?;
            Ok(Verification::Same)
        }
        Ok((_, Some(Difference { place, sides }))) => {
            let sides = sides
                .into_iter()
                .flat_map(|[first, second]| [format!("first   {first}"), format!("second  {second}")]);
            let why = format!(
                "{place} in a second run, which is in {}; docs/replay.md lists what can make runs differ",
                again.display()
            );
            Ok(Verification::Differs(Box::new(fail(&why, sides.collect())?)))
        }
    }
}

/// Adds a failure to the event log of a run that has ended, and writes its results again.
fn add_failure(folder: &Folder, reason: String, log: Vec<String>) -> anyhow::Result<Summary> {
    let mut ledger = folder.read_ledger()?;
    let record = Record { t: ledger.now, event: Event::Failure(Failure { node: None, reason, log }) };
    folder.append(&record).step("write the event log")?;
    ledger.record(&record);
    Ok(report::write_all(folder, &ledger)?)
}
