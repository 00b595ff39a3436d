//! A run's folder.

use std::fs::{self, File};
use std::io::{BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use nix::fcntl::AtFlags;
use nix::unistd::{AccessFlags, faccessat};

use crate::host::{self, Step};
use crate::input::{Problem, Result};
use crate::metrics::{Ledger, Summary};
use crate::sandbox::Caller;

pub const EVENTS: &str = "events.jsonl";
pub const SUMMARY: &str = "summary.json";
pub const SCENARIO: &str = "scenario.yaml";
pub const NODES: &str = "nodes.csv";
pub const LINKS: &str = "links.csv";
pub const ROUTERS: &str = "routers.csv";
pub const REPORT: &str = "report.html";
pub const JUNIT: &str = "junit.xml";
pub const MARKDOWN: &str = "summary.md";
pub const PEERS: &str = "peers.tsv";
pub const CAPTURE: &str = "capture.pcapng";
/// Where a detached run's own output goes.
pub const DETACHED_LOG: &str = "testbed.log";
pub const LOGS: &str = "logs";
pub const NODE_FOLDERS: &str = "nodes";

#[derive(Debug)]
pub struct Folder {
    /// Absolute, since nodes work elsewhere.
    pub path: PathBuf,
    /// As the user gave it.
    pub shown: PathBuf,
}

impl Folder {
    /// A folder that exists already.
    pub fn at(path: &Path) -> Self {
        Self { path: std::path::absolute(path).unwrap_or_else(|_| path.to_owned()), shown: path.to_owned() }
    }

    /// Makes `wanted`, or else a new folder under `results/`. Never takes one that has anything in it.
    pub fn create(wanted: Option<&Path>, name: &str, caller: &Caller) -> Result<Self> {
        let Some(wanted) = wanted else {
            let name: String = name
                .chars()
                .take(64)
                .map(|c| if c.is_alphanumeric() || c == '_' { c } else { '-' })
                .collect();
            let stem = format!(
                "results/{name}-{}",
                jiff::tz::TimeZone::system().to_datetime(jiff::Timestamp::now()).strftime("%Y%m%d-%H%M%S")
            );
            let mut names = std::iter::once(stem.clone()).chain((2..).map(|copy| format!("{stem}-{copy}")));
            loop {
                let path = PathBuf::from(names.next().expect("the names never end"));
                match make(&path, caller) {
                    Err(error) if error.kind() == ErrorKind::AlreadyExists && path.exists() => {}
                    made => return Self::claim(&path, made),
                }
            }
        };
        let is_empty = || wanted.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        match make(wanted, caller) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && !is_empty() => Err(in_use(wanted)),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Self::claim(wanted, Ok(())),
            made => Self::claim(wanted, made),
        }
    }

    fn claim(path: &Path, made: std::io::Result<()>) -> Result<Self> {
        let folder = Self::at(path);
        let reach =
            || Ok(faccessat(nix::fcntl::AT_FDCWD, &folder.path, AccessFlags::X_OK, AtFlags::AT_EACCESS)?);
        // Of two runs that were given the same empty folder, only one can make this.
        match made.and_then(|()| reach()).and_then(|()| fs::create_dir(folder.path.join(LOGS))) {
            Ok(()) => Ok(folder),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(in_use(path)),
            Err(error) => Err(Problem::new(format!("cannot put the results in {}: {error}", path.display()))
                .help("choose a folder that you can write to with --out")),
        }
    }

    /// Writes a file whole or not at all.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> host::Result<()> {
        let partial = self.path.join(format!(".{name}.partial"));
        let written = fs::write(&partial, content).and_then(|()| fs::rename(&partial, self.path.join(name)));
        written
            .inspect_err(|_| drop(fs::remove_file(&partial)))
            .step(format_args!("write {}", self.shown.join(name).display()))
    }

    pub fn read_ledger(&self) -> Result<Ledger> {
        let shown = self.shown.join(EVENTS);
        let unreadable = |why: String| {
            Problem::new(format!("cannot read {}: {why}", shown.display()))
                .help("give the folder of a run or a study")
        };
        Ledger::read(BufReader::new(
            File::open(self.path.join(EVENTS)).map_err(|error| unreadable(error.to_string()))?,
        ))
        .map_err(unreadable)
    }

    /// `None` unless the run came to an end and wrote it.
    pub fn read_summary(&self) -> Option<Summary> {
        serde_json::from_slice(&fs::read(self.path.join(SUMMARY)).ok()?).ok()
    }

    pub fn log_of(&self, node: &str) -> PathBuf {
        self.path.join(LOGS).join(format!("{node}.log"))
    }

    /// The last few lines of a node's log.
    pub fn log_tail(&self, node: &str) -> Vec<String> {
        const LINES: usize = 10;
        const BYTES: u64 = 4096;
        let read = || {
            let (mut file, mut bytes) = (File::open(self.log_of(node))?, Vec::new());
            file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(BYTES)))?;
            file.take(BYTES).read_to_end(&mut bytes).map(|_| bytes)
        };
        let bytes = read().unwrap_or_default();
        let lines: Vec<_> = String::from_utf8_lossy(&bytes).lines().map(str::to_owned).collect();
        lines[lines.len().saturating_sub(LINES)..].to_vec()
    }

    /// Takes back a folder in which no run has started, so that a refusal leaves nothing.
    pub fn discard_if_unused(&self) {
        if !self.path.join(EVENTS).exists() {
            // What cannot be removed does no harm.
            [SCENARIO, ROUTERS, PEERS, CAPTURE]
                .iter()
                .for_each(|name| drop(fs::remove_file(self.path.join(name))));
            [LOGS, NODE_FOLDERS].iter().for_each(|name| drop(fs::remove_dir_all(self.path.join(name))));
            let _ = fs::remove_dir(&self.path);
        }
    }
}

fn in_use(path: &Path) -> Problem {
    Problem::new(format!("{} is in use, and results are never written over", path.display()))
        .help("give --out a new folder")
}

/// Under sudo, a folder that the caller could not have made is made for them.
pub fn make(path: &Path, caller: &Caller) -> std::io::Result<()> {
    let create = || path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::create_dir(path));
    match create() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied && caller.through_sudo => {
            caller.as_root(|| create().and_then(|()| caller.take_over(path)))
        }
        made => made,
    }
}
