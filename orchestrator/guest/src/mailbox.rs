//! Messages between the host and the guest, as numbered files in a private folder.
//!
//! Any device would interrupt the guest at moments of the host's choosing, and so change the run. Files do
//! not.
//!
//! The folder is never among the results, which people publish: the job has the caller's environment, and
//! what is typed into `testbed exec` passes through here.

use std::ffi::OsString;
use std::fs::Permissions;
use std::marker::PhantomData;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{fs, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use testbed_emulator::NodeId;
use testbed_engine::run::control::{InForce, Reply, Request};
use testbed_host::HostError;
use testbed_host::relay::Relayed;
use testbed_host::trace::Tracing;
use testbed_results::totals::PipeTotals;
use testbed_sandbox::Caller;
use testbed_sandbox::image::Unpacked;

/// How the folder's name starts on the host.
pub(super) const FOLDER_PREFIX: &str = "testbed-guest-";
/// Within the folder: the job, until the guest has read it, and what testbed itself prints inside.
pub(super) const JOB: &str = "job";
pub(super) const ERRORS: &str = "errors";

/// Makes the folder, which only the caller can enter. It is in memory if the host allows that.
pub(super) fn make_folder() -> io::Result<TempDir> {
    let mut folder = tempfile::Builder::new();
    folder.prefix(FOLDER_PREFIX).permissions(Permissions::from_mode(0o700));
    folder.tempdir_in("/dev/shm").or_else(|_| folder.tempdir())
}

/// What the guest needs beside the scenario, which is in the run's folder.
#[derive(Serialize, Deserialize)]
pub(super) struct Job {
    pub caller: Caller,
    pub env: Vec<(OsString, OsString)>,
    /// The guest's folders that are not among the host's.
    pub places: Vec<PathBuf>,
    /// As in [`testbed_engine::run::Setting`].
    pub fixed_paths: Vec<(PathBuf, PathBuf)>,
    pub hold_at: Option<Duration>,
    pub images: Vec<Option<Unpacked>>,
    /// The plan's, with their places in the files as the user wrote them.
    pub warnings: Vec<String>,
    pub tracing: Option<Tracing>,
}

/// A `client` is the number of one connection to the host's control socket.
#[derive(Serialize, Deserialize)]
pub(super) enum ToGuest {
    Interrupt,
    /// `terminal` has the rows and columns, if the request's streams are one.
    Request {
        client: u64,
        request: Request,
        has_streams: bool,
        terminal: Option<[u16; 2]>,
    },
    Closed {
        client: u64,
    },
    Relay(Relayed),
}

#[derive(Serialize, Deserialize)]
pub(super) enum FromGuest {
    Booting {
        done: usize,
        total: usize,
    },
    /// The run has started, at about this time since the guest booted.
    Up(Duration),
    Blocked(Option<(usize, NodeId)>),
    /// For `testbed ps`: the nodes whose states have changed, and what is in force.
    States(Vec<(usize, String)>, Vec<InForce>),
    /// The run has reached the moment at which it is held.
    Held,
    Reply {
        client: u64,
        reply: Reply,
    },
    Relay(Relayed),
    /// The pipes' totals, and what the guest could not do, if that ended the run.
    Ended(Vec<PipeTotals>, Option<HostError>),
}

pub(super) trait Message: Serialize + DeserializeOwned {
    const PREFIX: &str;
}

impl Message for ToGuest {
    const PREFIX: &str = "in";
}

impl Message for FromGuest {
    const PREFIX: &str = "out";
}

/// One direction, from one of its ends. A message may have bytes attached.
pub(super) struct Mailbox<M> {
    folder: PathBuf,
    count: Mutex<u64>,
    kind: PhantomData<fn(M)>,
}

impl<M: Message> Mailbox<M> {
    pub fn of(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), count: Mutex::new(0), kind: PhantomData }
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{}-{number}", M::PREFIX))
    }

    /// Returns how many have been sent.
    pub fn send(&self, message: &M, attached: &[u8]) -> io::Result<u64> {
        let mut count = self.count.lock().unwrap_or_else(PoisonError::into_inner);
        let partial = self.folder.join(M::PREFIX);
        fs::write(&partial, [&serde_json::to_vec(message)?[..], b"\n", attached].concat())?;
        fs::rename(partial, self.path(*count))?;
        *count += 1;
        Ok(*count)
    }

    pub fn receive(&self) -> io::Result<Option<(M, Vec<u8>)>> {
        let mut count = self.count.lock().unwrap_or_else(PoisonError::into_inner);
        let mut bytes = match fs::read(self.path(*count)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read?,
        };
        fs::remove_file(self.path(*count))?;
        *count += 1;
        let attached = bytes.split_off(bytes.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1));
        Ok(Some((serde_json::from_slice(&bytes)?, attached)))
    }
}
