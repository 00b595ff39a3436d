//! Makes many runs for a sweep or a hunt, each as a `testbed up` of its own: on this machine,
//! or as a Slurm job array.

mod array;
mod meter;
mod pool;

use std::fs::File;
use std::path::Path;

use testbed_host::{Result, Step};
use testbed_input::Problem;
use testbed_results::folder::Folder;
use testbed_results::metrics::{Ending, Summary};
use testbed_sandbox::Caller;

pub use self::array::Array;
pub use self::meter::Meter;
pub use self::pool::{POLL, Pool};

const LOCK: &str = ".lock";

/// How a run ended.
pub enum Ended {
    /// As its scenario says, whether it passed or not.
    Finished(Box<Summary>),
    Interrupted,
    /// The run left no results. The text is printed after the run's name, and includes the run's complaints.
    Unfinished(String),
}

/// A run's summary, unless something other than its scenario ended it.
pub fn finished(out: &Path) -> Option<Summary> {
    Folder::at(out)
        .read_summary()
        .filter(|summary| !matches!(summary.end, Some(Ending::Interrupted | Ending::Cut | Ending::Stopped)))
        .filter(|summary| !summary.host_failed)
}

fn complaint(printed: &str) -> &str {
    printed.trim().trim_start_matches("× ")
}

/// Makes the folder for a `kind` of command, like "sweep",
/// unless it is empty or has the file `mark` that such a command leaves.
pub fn make_folder(folder: &Folder, kind: &str, mark: &str, caller: &Caller) -> anyhow::Result<()> {
    let Ok(mut entries) = folder.path.read_dir() else {
        let made = testbed_sandbox::folder::make(&folder.path, caller);
        return Ok(made.step(format_args!("make {}", folder.shown.display()))?);
    };
    if folder.path.join(mark).exists()
        || entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == LOCK))
    {
        return Ok(());
    }
    let problem = Problem::new(format!("{} holds something other than a {kind}", folder.shown.display()));
    Err(problem.help("give --out a new folder").into())
}

/// Waits until no other command of that `kind` uses the folder.
pub fn lock(folder: &Folder, kind: &str) -> Result<File> {
    let step = format!("lock {}", folder.shown.display());
    let lock = File::create(folder.path.join(LOCK)).step(&step)?;
    if lock.try_lock().is_err() {
        eprintln!("waiting for another {kind} in {} to end", folder.shown.display());
        lock.lock().step(&step)?;
    }
    Ok(lock)
}
