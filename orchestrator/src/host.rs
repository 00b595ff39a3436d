//! The machine that testbed runs on: its clock, its files, and the errors that are its doing.

use std::fmt::Display;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use testbed_emulator::Time;

pub type Result<T, E = HostError> = std::result::Result<T, E>;

/// Something that this host cannot do, or failed to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{what}")]
pub struct HostError {
    pub what: String,
    pub remedy: Option<String>,
}

impl HostError {
    pub fn new(what: impl Into<String>) -> Self {
        Self { what: what.into(), remedy: None }
    }

    /// A person asked for the end before there was a run to end.
    pub fn interrupted() -> Self {
        Self::new("interrupted before the run began")
    }

    pub fn remedy(self, remedy: impl Into<String>) -> Self {
        Self { remedy: Some(remedy.into()), ..self }
    }
}

impl miette::Diagnostic for HostError {
    fn help<'a>(&'a self) -> Option<Box<dyn Display + 'a>> {
        self.remedy.as_ref().map(|remedy| Box::new(remedy) as _)
    }
}

/// Names the step that a system error belongs to.
pub trait Step<T> {
    /// `step` completes "cannot ...".
    fn step(self, step: impl Display) -> Result<T>;
}

impl<T, E: Into<std::io::Error>> Step<T> for Result<T, E> {
    fn step(self, step: impl Display) -> Result<T> {
        self.map_err(|error| {
            let error: std::io::Error = error.into();
            let remedy = match error.raw_os_error() {
                Some(libc::EMFILE | libc::ENFILE) => {
                    Some("raise the limit on open files (ulimit -n), or use fewer nodes")
                }
                Some(libc::EAGAIN) => Some(
                    "raise the limit on processes (ulimit -u, or the cgroup's pids.max), or use fewer nodes",
                ),
                Some(libc::ENOSPC | libc::EDQUOT) => {
                    Some("free some disk space, or put the results elsewhere with --out")
                }
                _ => None,
            };
            HostError { what: format!("cannot {step}: {error}"), remedy: remedy.map(str::to_owned) }
        })
    }
}

/// The time on a clock that every process of a run shares.
pub fn monotonic() -> Time {
    read_clock(ClockId::CLOCK_MONOTONIC)
}

/// The monotonic clock of the machine that directs the run, which may be another. Clones share their offset.
#[derive(Clone, Debug, Default)]
pub struct Clock(Arc<AtomicI64>);

impl Clock {
    /// How many nanoseconds that clock is ahead of this machine's.
    pub fn set_offset(&self, nanos: i64) {
        self.0.store(nanos, Ordering::Relaxed);
    }

    pub fn now(&self) -> Time {
        self.to_shared(monotonic())
    }

    pub fn to_shared(&self, local: Time) -> Time {
        Time::from_nanos(local.as_nanos().saturating_add_signed(self.0.load(Ordering::Relaxed)))
    }

    pub fn to_local(&self, shared: Time) -> Time {
        Time::from_nanos(shared.as_nanos().saturating_add_signed(-self.0.load(Ordering::Relaxed)))
    }
}

pub fn read_clock(clock: ClockId) -> Time {
    Time::ZERO + clock_gettime(clock).expect("Linux has this clock").into()
}

/// The number in a file under `/proc` or `/sys`.
pub fn read_number(path: &str) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The number on the line that starts with `name`, in a file like `/proc/meminfo`.
pub fn read_field(path: impl AsRef<Path>, name: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// A name for an open file that holds no comma or colon, and still works once the root has changed.
pub fn alias(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Removes whatever is at `path`, if anything is, and follows no link there.
pub fn remove(path: &Path) -> std::io::Result<()> {
    match path.symlink_metadata() {
        Ok(facts) if facts.is_dir() => std::fs::remove_dir_all(path),
        Ok(_) => std::fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

pub fn kernel() -> String {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().to_owned()
}

pub fn cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
