//! Errors that are the host's doing, where a [`Problem`](crate::Problem) is the input's.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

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
            let remedy = error.raw_os_error().and_then(remedy_for);
            HostError { what: format!("cannot {step}: {error}"), remedy: remedy.map(str::to_owned) }
        })
    }
}

/// What to do about a system error, if it means that the host has run short of something.
pub fn remedy_for(errno: i32) -> Option<&'static str> {
    Some(match errno {
        libc::EMFILE | libc::ENFILE => "raise the host's limit on open files (ulimit -n), or use fewer nodes",
        libc::EAGAIN => {
            "raise the host's limit on processes (ulimit -u, or the cgroup's pids.max), or use fewer nodes"
        }
        libc::ENOSPC | libc::EDQUOT => {
            "free some disk space on the host, or put the results elsewhere with --out"
        }
        libc::EFBIG => "raise the host's limit on the size of a file (ulimit -f)",
        libc::ENOMEM => {
            "raise the host's limit on memory (ulimit -v and -d, or the cgroup's), or use fewer nodes"
        }
        _ => return None,
    })
}
