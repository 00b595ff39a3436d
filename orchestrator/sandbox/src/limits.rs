//! What a run needs of the host, worked out before anything starts.
#![allow(unsafe_code)]

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::geteuid;
use testbed_host::{HostError, Result, Step, read_field, read_number};

/// What testbed itself needs of each.
const SPARE: u64 = 128;
/// A node's init and its program.
const PROCESSES_PER_NODE: u64 = 2;
/// The kernel's share of a node and its init's, before the program takes any.
const KIBIBYTES_PER_NODE: u64 = 600;
/// Some programs close every possible descriptor, one by one, so they get no more than this.
pub(super) const OPEN_FILES_FOR_PROGRAMS: u64 = 65_536;

/// Something of the host's that each node takes a share of.
pub struct Limit {
    what: &'static str,
    available: u64,
    per_node: u64,
    pub remedy: String,
}

impl Limit {
    pub fn nodes(&self) -> usize {
        (self.available.saturating_sub(SPARE) / self.per_node) as usize
    }
}

/// Raises what may be raised for `nodes` nodes at once, and returns the limit that binds first.
pub fn tightest(nodes: usize) -> Result<Limit> {
    let limit = |what, available, per_node, remedy: &str| Limit {
        what,
        available,
        per_node,
        remedy: remedy.to_owned(),
    };
    let sysctl = |what, name: &str, per_node| {
        let available = read_number(&format!("/proc/sys/{}", name.replace('.', "/"))).unwrap_or(u64::MAX);
        limit(what, available, per_node, &format!("raise the sysctl {name}"))
    };
    let files = raise(Resource::RLIMIT_NOFILE, nodes as u64 + SPARE)?;
    let processes = raise(Resource::RLIMIT_NPROC, nodes as u64 * PROCESSES_PER_NODE + SPARE)?;
    let memory = read_field("/proc/meminfo", "MemAvailable:").unwrap_or(u64::MAX);
    let mut limits = vec![
        limit("open files", files, 1, "raise the hard limit on open files (ulimit -Hn)"),
        limit("KiB of memory", memory, KIBIBYTES_PER_NODE, "add memory"),
        sysctl("processes", "kernel.pid_max", PROCESSES_PER_NODE),
        sysctl("processes", "kernel.threads-max", PROCESSES_PER_NODE),
    ];
    limits.extend(
        ["net", "pid", "mnt", "uts", "ipc"]
            .map(|kind| sysctl("namespaces", &format!("user.max_{kind}_namespaces"), 1)),
    );
    if !geteuid().is_root() {
        limits.push(limit(
            "processes",
            processes,
            PROCESSES_PER_NODE,
            "raise the hard limit on processes (ulimit -Hu)",
        ));
    }
    Ok(limits.into_iter().min_by_key(Limit::nodes).expect("there are limits"))
}

/// Refuses, with the figures, if the host cannot hold `nodes` nodes at once.
pub fn make_room_for(nodes: usize) -> Result<()> {
    let limit @ Limit { what, available, per_node, .. } = &tightest(nodes)?;
    if nodes <= limit.nodes() {
        return Ok(());
    }
    let error = HostError::new(format!(
        "{nodes} nodes need {} {what}, and this host has {available}",
        nodes as u64 * per_node + SPARE
    ));
    Err(error.remedy(format!("{}, or use at most {} nodes", limit.remedy, limit.nodes())))
}

/// Raises a limit as far as it goes, past the hard limit if `needed` and allowed, and returns it.
fn raise(resource: Resource, needed: u64) -> Result<u64> {
    let (_, hard) = getrlimit(resource).step("read a resource limit")?;
    if needed > hard && setrlimit(resource, needed, needed).is_ok() {
        return Ok(needed);
    }
    setrlimit(resource, hard, hard).step("raise a resource limit")?;
    Ok(hard)
}

pub fn niceness() -> i32 {
    // SAFETY: the call takes no pointers, and cannot fail for the calling thread.
    unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) }
}

/// Sets the calling thread's niceness, if that is allowed.
pub(super) fn set_niceness(niceness: i32) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, niceness) };
}
