//! The hunt's runs. Each has a scenario file and a folder, which last only until it has been looked at.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use testbed_host::{HostError, Result, Step, cpus, remove};
use testbed_input::words::printable;
use testbed_results::folder::Folder;

use super::verdict::Verdict;
use crate::runner::{Array, Ended, POLL, Pool};

/// In the hunt's folder.
const UNDER_WAY: &str = "under-way";
/// The size of each job array, unless `--jobs` gives it. The next is submitted once the last has ended.
const ARRAY_TASKS: usize = 64;
/// After so many runs in a row that the host has spoilt, the hunt stops.
const MOST_HOST_FAILURES: usize = 5;

/// One run. Dropping it removes its files, apart from any that have been moved away.
pub struct Trial {
    /// The caller's name for it: a seed, or a place in a list.
    pub number: u64,
    pub out: PathBuf,
}

impl Trial {
    pub fn scenario(&self) -> PathBuf {
        self.out.with_extension("yaml")
    }

    fn arguments(&self) -> [String; 1] {
        [self.scenario().display().to_string()]
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        // What cannot be removed now is tried again, and reported, when the hunt is resumed.
        let _ = remove(&self.out).and(remove(&self.scenario()));
    }
}

enum Place<'a> {
    Here(Pool<Trial>),
    /// With the runs for the next array.
    Slurm {
        array: Array<'a>,
        queue: Vec<Trial>,
        _lock: File,
    },
}

pub struct Trials<'a> {
    place: Place<'a>,
    folder: PathBuf,
    /// The most at once.
    pub width: usize,
    interrupted: &'a AtomicBool,
    host_failures_in_a_row: usize,
}

impl<'a> Trials<'a> {
    pub fn new(
        hunt: &'a Folder,
        lock: File,
        jobs: Option<usize>,
        on_slurm: bool,
        interrupted: &'a AtomicBool,
    ) -> Result<Self> {
        let width = jobs.unwrap_or(if on_slurm { ARRAY_TASKS } else { cpus() }).min(Array::MAX_TASKS);
        let array = Array { folder: hunt, jobs: None, is_exclusive: false, interrupted };
        if !array.wait_for_leftover()? {
            return Err(HostError::interrupted());
        }
        let place = match on_slurm {
            true => Place::Slurm { array, queue: Vec::new(), _lock: lock },
            false => Place::Here(Pool::new(lock, width)),
        };
        let folder = hunt.path.join(UNDER_WAY);
        remove(&folder).and_then(|()| fs::create_dir(&folder)).step("make a folder for the hunt's runs")?;
        Ok(Self { place, folder, width, interrupted, host_failures_in_a_row: 0 })
    }

    pub fn under_way(&self) -> usize {
        match &self.place {
            Place::Here(pool) => pool.jobs().len(),
            Place::Slurm { queue, .. } => queue.len(),
        }
    }

    pub fn start(&mut self, number: u64, scenario: &str) -> Result<()> {
        let trial = Trial { number, out: self.folder.join(number.to_string()) };
        fs::write(trial.scenario(), scenario).step("write a scenario for the hunt")?;
        match &mut self.place {
            Place::Here(pool) => {
                let out = trial.out.clone();
                let arguments = trial.arguments();
                pool.start(trial, out, &arguments)?;
            }
            Place::Slurm { queue, .. } => queue.push(trial),
        }
        Ok(())
    }

    /// Waits until one or more of the runs under way have ended.
    pub fn wait(&mut self) -> Result<Vec<(Trial, Verdict)>> {
        let ended = match &mut self.place {
            Place::Here(pool) => loop {
                if self.interrupted.load(Ordering::Relaxed) {
                    return Err(HostError::interrupted());
                }
                match pool.collect()? {
                    Some(ended) => break vec![ended],
                    None => std::thread::sleep(POLL),
                }
            },
            Place::Slurm { array, queue, .. } => {
                let arguments: Vec<_> = queue.iter().map(Trial::arguments).collect();
                let tasks: Vec<_> = queue
                    .iter()
                    .zip(&arguments)
                    .map(|(trial, arguments)| (trial.out.clone(), &arguments[..]))
                    .collect();
                let endings = array.make(&tasks)?.ok_or_else(HostError::interrupted)?;
                array.clear_output()?;
                queue.drain(..).zip(endings).collect()
            }
        };
        ended.into_iter().map(|(trial, ended)| Ok((trial, self.judge(ended)?))).collect()
    }

    fn judge(&mut self, ended: Ended) -> Result<Verdict> {
        match ended {
            Ended::Interrupted => Err(HostError::interrupted()),
            Ended::Finished(summary) => {
                self.host_failures_in_a_row = 0;
                Ok(Verdict::of(&summary))
            }
            Ended::Unfinished(how) if self.host_failures_in_a_row + 1 == MOST_HOST_FAILURES => {
                let what = format!("{MOST_HOST_FAILURES} runs in a row could not be made; the last {how}");
                Err(HostError::new(what)
                    .remedy("what the hunt has found is kept; give the same command again to go on"))
            }
            Ended::Unfinished(how) => {
                self.host_failures_in_a_row += 1;
                Ok(Verdict::HostFailed(printable(&Vec::from_iter(how.split_whitespace()).join(" "))))
            }
        }
    }

    /// Ends the runs that are still under way, and leaves nothing of them.
    pub fn finish(self) {
        drop(self.place);
        let _ = remove(&self.folder);
    }
}
