//! What `up` leaves for the other commands to follow when the control socket has closed: whether the run is
//! still writing its results, whether the host failed it, and which run was last detached from a folder.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use testbed_host::HostError;
use testbed_input::words::hex;
use testbed_results::folder::{EVENTS, Folder};
use testbed_sandbox::Caller;

/// In the folder of a run that the host could not finish: why not.
const HOST_ERROR: &str = "error.json";

/// A lock on a run's folder, which the kernel releases however the run ends.
pub(in crate::cli) struct Trail<'a> {
    folder: &'a Folder,
    _lock: Option<File>,
}

impl<'a> Trail<'a> {
    /// A run needs none of this for itself, so nothing here stops it.
    pub fn begin(folder: &'a Folder, name: &str, is_detached: bool) -> Self {
        let lock = File::open(&folder.path).ok().filter(|file| {
            // A command that looks at the lock holds it for an instant.
            testbed_host::patience::lock(file, std::time::Duration::from_secs(1)).is_ok()
        });
        if is_detached {
            let name = name.to_owned();
            let folder = folder.path.clone();
            Detached { name, pid: std::process::id(), folder, is_reported: false }.remember();
        }
        Self { folder, _lock: lock }
    }

    pub fn note(&self, error: &HostError) {
        if self.folder.path.join(EVENTS).exists() {
            let _ = self.folder.write(HOST_ERROR, serde_json::to_vec(error).expect("an error is plain data"));
        }
    }
}

/// Whether a run has yet to finish with `folder`.
pub(super) fn is_in_use(folder: &Folder) -> bool {
    File::open(&folder.path).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

pub(super) fn host_error(folder: &Folder) -> Option<HostError> {
    read_json(&folder.path.join(HOST_ERROR))
}

fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_slice(&fs::read(path).ok()?).ok()
}

/// The run that was last detached from a working folder. Jobs that share a home do not see each other's.
#[derive(Serialize, Deserialize)]
pub(in crate::cli) struct Detached {
    pub name: String,
    pub pid: u32,
    pub folder: PathBuf,
    /// `wait` or `down` has said how it ended.
    pub is_reported: bool,
}

impl Detached {
    fn shelf() -> PathBuf {
        testbed_input::cache_folder().join("detached")
    }

    fn file() -> PathBuf {
        let here = std::env::current_dir().unwrap_or_default();
        Self::shelf().join(hex(&Sha256::digest(here.as_os_str().as_encoded_bytes())[..16]))
    }

    /// Returns the records of all working folders whose results are still there. The others are forgotten.
    pub(super) fn all() -> Vec<Self> {
        let read = |file: PathBuf| {
            let run: Self = read_json(&file)?;
            (run.folder.exists() || fs::remove_file(file).is_err()).then_some(run)
        };
        Self::shelf()
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| read(entry.path()))
            .collect()
    }

    pub(super) fn from_here() -> Option<Self> {
        read_json(&Self::file()).filter(|run: &Self| run.folder.exists())
    }

    pub(super) fn remember(&self) {
        Self::all();
        let write = || {
            fs::create_dir_all(Self::shelf())?;
            fs::write(Self::file(), serde_json::to_vec(self)?)
        };
        if let Err(error) = write() {
            tracing::debug!("once this run has ended, only --run will find it: {error}");
        }
    }

    /// For before a new one starts, so that an earlier run's success cannot be taken for its own.
    pub fn forget() {
        if Caller::detect().own_new_files().is_ok() {
            let _ = fs::remove_file(Self::file());
        }
    }
}
