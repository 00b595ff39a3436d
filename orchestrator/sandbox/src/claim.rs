//! A folder of one run's among those of others, with a lock that tells whether the run still lives.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use testbed_host::clock::HostTime;
use testbed_host::patience;

const PREFIX: &str = "testbed-";
/// What ends the name of a folder that is locked while in use. Earlier releases took no lock.
const SUFFIX: &str = "-locked";
/// How long another run may take over clearing and claiming.
const TURN: Duration = Duration::from_secs(20);

pub(super) struct Claim {
    pub path: PathBuf,
    _lock: File,
}

impl Claim {
    /// Makes a folder in `parent`, once `clear` has seen to those of runs that have died.
    pub fn make(parent: &Path, clear: impl Fn(&Path) -> io::Result<()>) -> io::Result<Self> {
        // Without this lock, a new folder could be taken for abandoned before its owner has locked it. Anyone
        // who can read `parent` can hold this lock, so a run goes on without it, and then clears nothing.
        let turn = File::open(parent)?;
        if patience::lock(&turn, TURN).is_ok() {
            let is_ours = |name: &str| name.starts_with(PREFIX) && name.ends_with(SUFFIX);
            for entry in fs::read_dir(parent)?
                .flatten()
                .filter(|entry| entry.file_name().to_str().is_some_and(is_ours))
            {
                if File::open(entry.path()).is_ok_and(|folder| folder.try_lock().is_ok()) {
                    // Clearing can fail, since the folder may be another user's.
                    let _ = clear(&entry.path());
                }
            }
        }
        let run = std::os::unix::process::parent_id();
        let path = parent.join(format!("{PREFIX}{run}-{}{SUFFIX}", HostTime::now().as_nanos()));
        fs::create_dir(&path)?;
        let lock = File::open(&path)?;
        lock.lock_shared()?;
        Ok(Self { path, _lock: lock })
    }
}
