//! What a sweep does before it makes runs, on this machine or by Slurm.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use testbed_host::{HostError, Result, Step};
use testbed_input::words::{counted, printable};
use testbed_results::folder::Folder;

use super::design::{Design, Run, Sharing};
use super::results::DESIGN;
use crate::runner::{self, finished};

/// How often a run is tried before it is kept, marked as degraded. The last try runs alone.
pub(super) const TRIES: u32 = 3;

/// A request for a study's runs.
pub struct Order<'a> {
    pub design: &'a Design,
    pub folder: &'a Folder,
    /// The most at once.
    pub jobs: Option<usize>,
    /// Runs that an earlier sweep has made are made again.
    pub is_fresh: bool,
}

impl<'a> Order<'a> {
    /// Takes the study's folder. Returns its lock, and a flag that a request to stop raises.
    pub(super) fn begin(&self) -> Result<(File, Arc<AtomicBool>)> {
        let lock = runner::lock(self.folder, "sweep")?;
        let interrupted = crate::run::interrupt_flag()?;
        self.folder
            .write(DESIGN, serde_json::to_string_pretty(self.design).expect("the design is plain data"))?;
        Ok((lock, interrupted))
    }

    /// The runs to make, each with how far it may share the machine. Their folders are cleared now, so that a
    /// fresh sweep that is interrupted has no old run left to go on with.
    pub(super) fn open_runs(&self) -> Result<Vec<(&'a Run, Sharing)>> {
        let all = self.design.runs();
        let mut open = Vec::new();
        for &(run, sharing) in all.values() {
            let out = self.folder.path.join(&run.folder);
            if self.is_fresh || finished(&out).is_none() {
                clear(&out)?;
                open.push((run, sharing));
            }
        }
        eprintln!("{}: {} of {} runs to make", printable(&self.design.name), open.len(), all.len());
        if open.len() < all.len() {
            eprintln!(
                "{} reused from an earlier sweep: the scenarios and the files that they name are unchanged, \
                 but what a program loads by itself is not checked; --fresh makes every run again",
                counted(all.len() - open.len(), "run")
            );
        }
        Ok(open)
    }
}

/// The error for a run that has ended without results.
pub(super) fn unfinished(run: &Run, how: &str) -> HostError {
    HostError::new(format!("the run {} {how}", run.folder))
        .remedy("the finished runs are kept; give the same command again to go on")
}

pub(super) fn clear(run: &Path) -> Result<()> {
    if run.exists() { fs::remove_dir_all(run).step("clear an earlier run") } else { Ok(()) }
}

/// Keeps a degraded run under another name.
pub(super) fn set_aside(run: &Path) -> Result<()> {
    let aside =
        (1..).map(|copy| run.with_added_extension(format!("degraded{copy}"))).find(|path| !path.exists());
    fs::rename(run, aside.expect("the names never end")).step("set a degraded run aside")
}
