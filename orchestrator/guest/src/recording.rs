//! `replay.json`: all that a run on the virtual clock took from its host,
//! so that it can be made again and changes can be named.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_host::{THIS_PROGRAM, sha256};
use testbed_input::Problem;
use testbed_input::words::hex;
use testbed_results::folder::{Folder, RECORDING};

use crate::kernel::Kernel;
use crate::relocation::Relocation;
use crate::surroundings::Surroundings;
use crate::view::{Use, Uses};

const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recording {
    format: u32,
    pub tools: Tools,
    pub surroundings: Surroundings,
    /// The guest's uptime when the run started.
    pub(crate) started: Duration,
    /// A live command reached the run, and may have changed it.
    pub was_touched: bool,
    /// By their paths on the host, which have no links in them.
    pub files: BTreeMap<PathBuf, HostFile>,
}

/// What ran the run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tools {
    /// The release, and the start of the program's SHA-256.
    pub testbed: String,
    pub guest_kernel: String,
    /// The host's.
    pub processor: String,
    /// Whether the host can hide that model from programs.
    pub traps_cpuid: bool,
}

impl Tools {
    pub fn here(kernel: &Kernel) -> io::Result<Self> {
        let facts = fs::read_to_string("/proc/cpuinfo")?;
        let field = |name| {
            let values = facts.lines().filter_map(|line| line.split_once(':'));
            values.into_iter().find(|(key, _)| key.trim() == name).map_or("", |(_, value)| value.trim())
        };
        let build = hex(&sha256(&File::open(THIS_PROGRAM)?)?[..8]);
        Ok(Self {
            testbed: format!("{} {build}", env!("CARGO_PKG_VERSION")),
            guest_kernel: kernel.name.clone(),
            processor: format!(
                "{} (family {}, model {})",
                field("model name"),
                field("cpu family"),
                field("model")
            ),
            traps_cpuid: field("flags").split(' ').any(|flag| flag == "cpuid_fault"),
        })
    }
}

/// One of the host's files that the run has read, looked at, or seen in a listing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum HostFile {
    Folder {
        mode: u32,
    },
    Link {
        target: PathBuf,
    },
    File {
        mode: u32,
        bytes: u64,
        /// In nanoseconds since 1970.
        modified: i64,
        /// Only if the run has read it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        sha256: Option<String>,
        /// The run has written to it, so these facts are those of afterwards.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        was_written: bool,
    },
}

impl HostFile {
    fn at(path: &Path, was_read: bool, was_written: bool) -> io::Result<Self> {
        let facts = path.symlink_metadata()?;
        let mode = facts.mode() & 0o1777;
        Ok(if facts.is_dir() {
            Self::Folder { mode }
        } else if facts.is_symlink() {
            Self::Link { target: fs::read_link(path)? }
        } else {
            let modified = facts.mtime().saturating_mul(1_000_000_000).saturating_add(facts.mtime_nsec());
            let sha256 = (was_read && facts.is_file()).then(|| hash_of(path)).transpose()?;
            Self::File { mode, bytes: facts.len(), modified, sha256, was_written }
        })
    }

    /// The hash of its content, if the run has read it.
    pub fn sha256(&self) -> Option<&str> {
        if let Self::File { sha256, .. } = self { sha256.as_deref() } else { None }
    }

    pub fn was_written(&self) -> bool {
        matches!(self, Self::File { was_written: true, .. })
    }
}

fn hash_of(path: &Path) -> io::Result<String> {
    Ok(hex(&sha256(&File::open(path)?)?))
}

/// What has become of a file that a run has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Missing,
    Changed,
}

/// What the run found on the host. That leaves out what it made there, and what has gone since.
fn describe(uses: &Uses, relocation: &Relocation) -> BTreeMap<PathBuf, HostFile> {
    let has = |path: &Path, kind| uses.get(path).is_some_and(|kinds| kinds.contains(&kind));
    let listed = uses.keys().filter(|path| has(path, Use::Listed));
    let entries = listed.filter_map(|folder| fs::read_dir(folder).ok()).flatten().flatten();
    let paths = uses.keys().cloned().chain(entries.map(|entry| entry.path()));
    let mut files = BTreeMap::new();
    for path in paths.filter(|path| path.to_str().is_some() && !has(path, Use::Made)) {
        let original = relocation.original(&path);
        if !files.contains_key(&original)
            && let Ok(file) = HostFile::at(&path, has(&path, Use::Read), has(&path, Use::Written))
        {
            files.insert(original, file);
        }
    }
    files
}

impl Recording {
    pub(crate) fn new(
        tools: Tools,
        surroundings: Surroundings,
        uses: &Uses,
        relocation: &Relocation,
    ) -> Self {
        let files = describe(uses, relocation);
        Self { format: FORMAT, tools, surroundings, started: Duration::ZERO, was_touched: false, files }
    }

    pub(crate) fn write(&self, folder: &Folder) -> testbed_host::Result<()> {
        let text = serde_json::to_vec(self).map_err(io::Error::from);
        folder.write(RECORDING, testbed_host::Step::step(text, format_args!("write {RECORDING}"))?)
    }

    /// `None` for a run that was killed, or made by a release that kept no recording.
    pub fn read(folder: &Folder) -> Result<Option<Self>, Problem> {
        #[derive(Deserialize)]
        struct Format {
            format: u32,
        }
        let shown = folder.shown.join(RECORDING);
        let unreadable =
            |why: &dyn std::fmt::Display| Problem::new(format!("cannot read {}: {why}", shown.display()));
        let text = match fs::read(folder.path.join(RECORDING)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| unreadable(&error))?,
        };
        match serde_json::from_slice(&text) {
            Ok(Format { format }) if format > FORMAT => {
                Err(unreadable(&format_args!("it has format {format}, from a later release"))
                    .help("upgrade testbed"))
            }
            _ => serde_json::from_slice(&text).map(Some).map_err(|error| unreadable(&error)),
        }
    }

    /// The files that the run has read, and that are no longer as they were.
    pub fn changed_files(&self, relocation: &Relocation) -> Vec<(&Path, Change)> {
        let change =
            |path: &Path, recorded: &str| match relocation.locate(path).and_then(|path| hash_of(&path)) {
                Ok(hash) => (hash != recorded).then_some(Change::Changed),
                Err(_) => Some(Change::Missing),
            };
        self.files.iter().filter_map(|(path, file)| Some((&**path, change(path, file.sha256()?)?))).collect()
    }
}
