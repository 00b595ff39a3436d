//! Notices when the host runs short of something during a run, so that no node takes the blame.
//!
//! A program that cannot fork, or cannot write, fails as if by a fault of its own. Some shortages leave
//! proof, such as a control group's count of refusals, and spoil a run even if no node fails. Others leave
//! none. They are taken for the cause only if a node has failed with the matching complaint,
//! and the host does have such a limit.

mod processes;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::statvfs::statvfs;
use nix::unistd::Pid;
use testbed_emulator::Bytes;
use testbed_host::{HostError, Result, Step, read_field};
use testbed_input::host::remedy_for;
use testbed_results::folder::Folder;
use testbed_results::metrics::Ledger;

use self::processes::ProcessCount;
use crate::Caller;
use crate::cgroups::own_groups;
use crate::limits::OPEN_FILES_FOR_PROGRAMS;

const LOOK_PERIOD: Duration = Duration::from_millis(100);
/// A file system refuses writes a little before its last block has gone.
const FULL: u64 = 64 << 10;
/// With more room than this, a program that finds no space has met something other than the results' disk.
const NEARLY_FULL: u64 = 1 << 30;
const OWN_LIMIT: &str = "the program had lowered its own limit on open files";

/// A shortage, with the remedy for the system error that goes with it.
pub fn shortage(what: impl Into<String>, errno: i32) -> HostError {
    HostError { what: what.into(), remedy: remedy_for(errno).map(str::to_owned) }
}

/// The limit that this process has, and that the run's processes inherit.
pub fn limit_on(resource: Resource) -> Option<u64> {
    getrlimit(resource).ok().map(|(soft, _)| soft).filter(|&soft| soft != RLIM_INFINITY)
}

/// A remark for the log of a program that has ended, if it had less room for open files than its init gave
/// it. The host is then not blamed for what the program says of them.
pub(crate) fn own_limit_on_files(program: Pid) -> Option<String> {
    let own = read_field(format!("/proc/{program}/limits"), "Max open files")?;
    (own < limit_on(Resource::RLIMIT_NOFILE)?).then(|| format!("{OWN_LIMIT} to {own}"))
}

/// Watches the host from a thread of its own.
pub struct Watch {
    stop: Sender<()>,
    thread: JoinHandle<Readings>,
}

impl Watch {
    pub fn start(folder: &Folder, caller: &Caller) -> Result<Self> {
        let mut readings = Readings {
            folder: folder.path.clone(),
            refusals: Refusals::all(),
            census: ProcessCount::of(caller.uid),
            least_room: u64::MAX,
        };
        let (stop, stopped) = mpsc::channel();
        let watch = move || {
            readings.take();
            while stopped.recv_timeout(LOOK_PERIOD) == Err(RecvTimeoutError::Timeout) {
                readings.take();
            }
            readings.take();
            readings
        };
        Ok(Self { stop, thread: thread::Builder::new().spawn(watch).step("start a thread")? })
    }

    /// The shortage that has spoilt the run, if any has. There is no ledger if the run could not begin.
    pub fn finish(self, folder: &Folder, ledger: Option<&Ledger>) -> Option<HostError> {
        drop(self.stop);
        let readings = self.thread.join().ok()?;
        readings.proof().or_else(|| readings.explain(&last_output(folder, ledger?)))
    }
}

struct Readings {
    folder: PathBuf,
    refusals: Vec<Refusals>,
    census: ProcessCount,
    /// On the disk of the results, in bytes.
    least_room: u64,
}

impl Readings {
    fn take(&mut self) {
        self.census.take();
        self.least_room = self.least_room.min(room_in(&self.folder).unwrap_or(u64::MAX));
    }

    fn full_disk(&self) -> HostError {
        shortage(format!("the disk that holds {} ran out of space", self.folder.display()), libc::ENOSPC)
    }

    fn proof(&self) -> Option<HostError> {
        let cut_file = || {
            let limit = limit_on(Resource::RLIMIT_FSIZE)?;
            let file = file_of_size(&self.folder, limit)?;
            let what = format!(
                "its limit of {} on the size of a file has cut {} short",
                Bytes(limit),
                file.display()
            );
            Some(shortage(what, libc::EFBIG))
        };
        (self.refusals.iter().find_map(Refusals::proof))
            .or_else(|| self.census.proof())
            .or_else(|| (self.least_room < FULL).then(|| self.full_disk()))
            .or_else(cut_file)
    }

    /// The limit of the host's that a program's `last_output`, in lower case, complains of.
    fn explain(&self, last_output: &str) -> Option<HostError> {
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| last_output.contains(phrase));
        let met = |limit: String, errno| shortage(format!("its limit of {limit} stopped a program"), errno);
        let memory = [Resource::RLIMIT_AS, Resource::RLIMIT_DATA].into_iter().filter_map(limit_on).min();
        let files = limit_on(Resource::RLIMIT_NOFILE).filter(|&files| files < OPEN_FILES_FOR_PROGRAMS);
        if says(&["disk quota exceeded"]) || (says(&["no space left"]) && self.least_room < NEARLY_FULL) {
            Some(self.full_disk())
        } else if says(&["too many open files in system"]) {
            Some(HostError::new("it ran out of open files").remedy("raise the sysctl fs.file-max"))
        } else if let Some(files) = files.filter(|_| says(&["too many open files"]) && !says(&[OWN_LIMIT])) {
            Some(met(format!("{files} open files"), libc::EMFILE))
        } else if says(&["temporarily unavailable", "fork", "thread", "eagain"])
            && let Some(suspicion) = self.census.suspicion()
        {
            Some(suspicion)
        } else if let Some(size) = limit_on(Resource::RLIMIT_FSIZE)
            && says(&["sigxfsz", "file size limit exceeded", "file too large"])
        {
            Some(met(format!("{} on the size of a file", Bytes(size)), libc::EFBIG))
        } else if let Some(memory) = memory.filter(|_| says(&["memory", "alloc", "failed to map", "reserve"]))
        {
            Some(met(format!("{} of memory", Bytes(memory)), libc::ENOMEM))
        } else {
            let seconds = limit_on(Resource::RLIMIT_CPU)
                .filter(|_| says(&["sigxcpu", "cpu time limit exceeded", "sigkill", "status 137"]))?;
            let error =
                HostError::new(format!("its limit of {seconds} s of processor time stopped a program"));
            Some(error.remedy("raise the host's limit on processor time (ulimit -t)"))
        }
    }
}

/// Why the run's nodes failed, and the ends of their logs, in lower case.
fn last_output(folder: &Folder, ledger: &Ledger) -> String {
    let lines = ledger.failures.iter().flat_map(|failure| {
        failure.node.iter().flat_map(|node| folder.log_tail(node)).chain([failure.reason.clone()])
    });
    lines.collect::<Vec<_>>().join("\n").to_lowercase()
}

/// How many bytes can still be written. `None` for a file system that does not say.
fn room_in(folder: &Path) -> Option<u64> {
    let facts = statvfs(folder).ok().filter(|facts| facts.blocks() > 0)?;
    // Root may use the blocks that are reserved for it, unless it writes as the user who ran sudo.
    let is_root = nix::unistd::geteuid().is_root() && testbed_input::sudo_ids().is_none();
    let blocks = if is_root { facts.blocks_free() } else { facts.blocks_available() };
    let has_inodes = facts.files() == 0 || facts.files_available() > 0;
    Some(if has_inodes { blocks.saturating_mul(facts.fragment_size()) } else { 0 })
}

fn file_of_size(folder: &Path, size: u64) -> Option<PathBuf> {
    fs::read_dir(folder).ok()?.filter_map(io::Result::ok).find_map(|entry| match entry.metadata().ok()? {
        facts if facts.is_dir() => file_of_size(&entry.path(), size),
        facts => (facts.is_file() && facts.len() == size).then(|| entry.path()),
    })
}

/// A control group's count of the times that it refused a process, or killed one for its memory.
struct Refusals {
    file: PathBuf,
    field: &'static str,
    at_start: u64,
    meaning: HostError,
}

impl Refusals {
    fn all() -> Vec<Self> {
        let processes = shortage("its control group reached its limit on processes", libc::EAGAIN);
        let memory = shortage("it ran out of memory, and killed a process", libc::ENOMEM);
        let count = |file: PathBuf, field, meaning: &HostError| {
            Some(Self { at_start: read_field(&file, field)?, file, field, meaning: meaning.clone() })
        };
        let mut all = Vec::new();
        for own in own_groups() {
            // A refusal may be counted in the group whose limit it was, which can be any above ours.
            all.extend(
                own.ancestors().filter_map(|group| count(group.join("pids.events"), "max ", &processes)),
            );
            // These files leave out the groups of nodes, whose kills are their own `limits` at work.
            let kills = ["memory.events.local", "memory.oom_control"].map(|name| own.join(name));
            all.extend(kills.into_iter().filter_map(|file| count(file, "oom_kill ", &memory)));
        }
        all
    }

    fn proof(&self) -> Option<HostError> {
        (read_field(&self.file, self.field)? > self.at_start).then(|| self.meaning.clone())
    }
}
