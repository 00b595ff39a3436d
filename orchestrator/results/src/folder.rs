//! A run's folder.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use testbed_input::host::{self, Step};
use testbed_input::{Problem, Result};

use crate::metrics::{Ledger, Record, Summary};

pub const EVENTS: &str = "events.jsonl";
pub const SUMMARY: &str = "summary.json";
pub const SCENARIO: &str = "scenario.yaml";
pub const NODES: &str = "nodes.csv";
pub const LINKS: &str = "links.csv";
pub const ROUTERS: &str = "routers.csv";
pub const REPORT: &str = "report.html";
pub const JUNIT: &str = "junit.xml";
pub const MARKDOWN: &str = "summary.md";
/// What a run on the virtual clock took from its host.
pub const RECORDING: &str = "replay.json";
pub const PEERS: &str = "peers.tsv";
pub const CAPTURE: &str = "capture.pcapng";
/// Where a detached run's own output goes.
pub const DETACHED_LOG: &str = "testbed.log";
pub const LOGS: &str = "logs";
/// See [`crate::log`].
pub const LOG_TIMES: &str = "log-times";
/// What `TESTBED_SHARED` names.
pub const SHARED: &str = "shared";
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

    /// Writes a file whole or not at all.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> host::Result<()> {
        let partial = self.path.join(format!(".{name}.partial"));
        let written = fs::write(&partial, content).and_then(|()| fs::rename(&partial, self.path.join(name)));
        written
            .inspect_err(|_| {
                let _ = fs::remove_file(&partial);
            })
            .step(format_args!("write {}", self.shown.join(name).display()))
    }

    /// Adds a line to the event log of a run that is over.
    pub fn append(&self, record: &Record) -> io::Result<()> {
        File::options().append(true).open(self.path.join(EVENTS))?.write_all(&record.to_line())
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

    /// The rows of one of its CSV files, or none if that is missing.
    pub fn read_table<T: DeserializeOwned>(&self, name: &str) -> Vec<T> {
        let rows = csv::Reader::from_path(self.path.join(name)).map(csv::Reader::into_deserialize);
        rows.into_iter().flatten().flatten().collect()
    }

    pub fn log_of(&self, node: &str) -> PathBuf {
        self.path.join(LOGS).join(format!("{node}.log"))
    }

    pub fn log_times_of(&self, node: &str) -> PathBuf {
        self.path.join(LOG_TIMES).join(format!("{node}.tsv"))
    }

    /// The last few lines of a node's log.
    pub fn log_tail(&self, node: &str) -> Vec<String> {
        const LINES: usize = 10;
        const BYTES: u64 = 4096;
        let read = || {
            let mut file = File::open(self.log_of(node))?;
            let mut bytes = Vec::new();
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
            for name in [SCENARIO, ROUTERS, PEERS, CAPTURE] {
                let _ = fs::remove_file(self.path.join(name));
            }
            for name in [LOGS, LOG_TIMES, SHARED, NODE_FOLDERS] {
                let _ = fs::remove_dir_all(self.path.join(name));
            }
            let _ = fs::remove_dir(&self.path);
        }
    }
}
