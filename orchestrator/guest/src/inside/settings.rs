//! The guest kernel's settings and limits.
//! A bare kernel's are those of a small computer that runs one program.

use std::fs;

use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use testbed_host::{Result, Step};

/// Each is a path under `/proc/sys`. All nodes share these, so each limit is the kernel's largest or far
/// beyond a server's: the guest's memory, which grows with the nodes, is what bounds them.
const SYSCTLS: [(&str, &str); 16] = [
    // Else the kernel would kill some node's program, and the run would go on as if that had crashed.
    ("vm/panic_on_oom", "1"),
    // Nothing may depend on how the guest's memory compares with a program's wishes.
    ("vm/overcommit_memory", "1"),
    // A scenario cannot set these, so a program gets the socket buffers that it asks for,
    // up to TCP's largest window.
    ("net/core/rmem_max", "1073741823"),
    ("net/core/wmem_max", "1073741823"),
    ("vm/max_map_count", "1048576"),
    ("kernel/pid_max", "4194304"),
    ("kernel/threads-max", "4194304"),
    ("kernel/pty/max", "1048576"),
    ("fs/file-max", "2147483647"),
    ("fs/aio-max-nr", "2147483647"),
    ("fs/epoll/max_user_watches", "2147483647"),
    ("fs/inotify/max_user_instances", "2147483647"),
    ("fs/inotify/max_user_watches", "2147483647"),
    // Past this, a user's new pipes are small. Zero is no limit.
    ("fs/pipe-user-pages-soft", "0"),
    ("net/netfilter/nf_conntrack_max", "0"),
    // A node's traffic must not be cut because another has filled the one table of neighbours.
    ("net/ipv4/neigh/default/gc_thresh3", "1048576"),
];
const LIMITS: [(Resource, u64); 3] = [
    (Resource::RLIMIT_NOFILE, 1 << 20),
    (Resource::RLIMIT_NPROC, RLIM_INFINITY),
    (Resource::RLIMIT_SIGPENDING, 1 << 20),
];

pub(super) fn apply() -> Result<()> {
    let write = |path: &str, value| fs::write(path, value).step(format_args!("write {path}"));
    write("/sys/fs/cgroup/cgroup.subtree_control", "+cpu +memory")?;
    SYSCTLS.iter().try_for_each(|&(name, value)| write(&format!("/proc/sys/{name}"), value))?;
    LIMITS
        .iter()
        .try_for_each(|&(resource, most)| setrlimit(resource, most, most).step("raise a limit in the guest"))
}
