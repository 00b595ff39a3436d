//! Checks a replay against its record while it runs, so that a long one need not go on once it has differed.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io};

use nix::sys::signal::{Signal, kill};
use nix::unistd::getpid;
use testbed_results::folder::{EVENTS, LOGS};
use testbed_results::metrics::Record;

use super::difference::{Cursor, Difference, compare_files};

const PERIOD: Duration = Duration::from_millis(500);

pub struct Watch {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Option<Difference>>,
}

struct Comparison {
    /// The record's folder, and the replay's.
    runs: [PathBuf; 2],
    /// The record's events from this time on are left to the end, since the host adds some of them then.
    until_s: f64,
    cursors: HashMap<PathBuf, Cursor>,
}

impl Watch {
    /// At the first difference in the events or the logs, this interrupts the run as Ctrl-C would.
    pub fn start(record: &Path, replay: &Path, until_s: f64) -> io::Result<Self> {
        let mut comparison =
            Comparison { runs: [record.into(), replay.into()], until_s, cursors: HashMap::new() };
        let (stop, stopped) = mpsc::channel();
        let watch = move || {
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                if let Some(difference) = comparison.catch_up() {
                    let _ = kill(getpid(), Signal::SIGINT);
                    return Some(difference);
                }
            }
            None
        };
        Ok(Self { stop, thread: thread::Builder::new().spawn(watch)? })
    }

    /// The difference for which the run was interrupted, if it was.
    pub fn finish(self) -> Option<Difference> {
        drop(self.stop);
        self.thread.join().expect("comparing does not panic")
    }
}

/// Looks once at what a replay has written so far.
pub fn difference_so_far(record: &Path, replay: &Path, until_s: f64) -> Option<Difference> {
    Comparison { runs: [record.into(), replay.into()], until_s, cursors: HashMap::new() }.catch_up()
}

impl Comparison {
    /// A file that cannot be read may not be there yet. If it stays so, the comparison at the end says that.
    fn catch_up(&mut self) -> Option<Difference> {
        let logs = fs::read_dir(self.runs[1].join(LOGS)).into_iter().flatten().flatten();
        let mut names: Vec<_> = logs.map(|log| Path::new(LOGS).join(log.file_name())).collect();
        names.sort_unstable();
        names.insert(0, EVENTS.into());
        names.into_iter().find_map(|name| self.compare(name).ok()?)
    }

    fn compare(&mut self, name: PathBuf) -> io::Result<Option<Difference>> {
        let runs = [&*self.runs[0], &self.runs[1]];
        let is_events = name == Path::new(EVENTS);
        let is_settled = |[recorded, new]: &[Vec<u8>; 2]| {
            let is_due =
                || recorded == new || Record::parse(recorded).is_ok_and(|record| record.t < self.until_s);
            new.ends_with(b"\n") && (!is_events || is_due())
        };
        compare_files(runs, &name, self.cursors.entry(name.clone()).or_default(), is_settled)
    }
}
