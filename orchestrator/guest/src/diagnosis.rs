//! What the host has done to a guest.
//!
//! Each of the guest's programs is a process on the host, and each file that it has open is a descriptor
//! there. When the host refuses or kills one, the guest goes on, and only the program fails.
//! The kernel does say so in its log.

use std::io;

use nix::sys::resource::Resource;
use testbed_emulator::Bytes;
use testbed_host::{HostError, Result};
use testbed_sandbox::shortage::{limit_on, shortage};

use super::process::GuestProcess;

/// Parts of the lines in which the kernel reports that a call to the host has failed.
const HOST_TROUBLE: [&str; 3] = ["errno = ", "child stopped with signal", "on the host side"];
/// What kernel/disk.c says before the number of the host's error.
const DISK_TROUBLE: &str = "the host cannot keep the nodes' disk: error ";

/// Refuses a guest whose memory the host's limits rule out.
/// That memory is a file, which the kernel maps whole.
pub(super) fn check_limits(memory: Bytes) -> Result<()> {
    let limits = [
        (Resource::RLIMIT_FSIZE, "the size of a file", libc::EFBIG),
        (Resource::RLIMIT_AS, "address space", libc::ENOMEM),
    ];
    for (resource, what, errno) in limits {
        if let Some(limit) = limit_on(resource).filter(|&limit| limit <= memory.0) {
            let limit = Bytes(limit);
            let what = format!(
                "the host's limit of {limit} on {what} leaves no room for the guest's {memory} of memory"
            );
            return Err(shortage(what, errno));
        }
    }
    Ok(())
}

/// The first thing that the host has refused the guest, or done to one of its processes.
pub(super) fn interference(kernel_log: &str) -> Option<HostError> {
    let line = kernel_log.lines().find(|line| HOST_TROUBLE.iter().any(|part| line.contains(part)))?;
    let errno = line.split_once("errno = ").and_then(|(_, rest)| rest.split(',').next()?.trim().parse().ok());
    Some(match errno {
        Some(errno @ (libc::EAGAIN | libc::ENOMEM | libc::EMFILE)) if !line.contains("failed to wait") => {
            shortage(format!("it refused the guest a process, and the guest kernel said: {line}"), errno)
        }
        _ if line.contains("on the host side") => {
            shortage(format!("it refused the guest memory, and the guest kernel said: {line}"), libc::ENOMEM)
        }
        _ => HostError::new(format!(
            "one of the guest's processes was killed, and the guest kernel said: {line}"
        ))
        .remedy("see whether the host ran out of memory, or something on it sent a signal"),
    })
}

/// Why the guest has gone without a word. `errors` is what testbed printed inside it.
pub(super) fn post_mortem(guest: &GuestProcess, memory: Bytes, errors: &str, was_up: bool) -> HostError {
    let console = guest.console();
    if console.contains("Out of memory") {
        return HostError::new(format!("the guest ran out of its {memory} of memory"))
            .remedy("give it more with `guest: { memory: SIZE }`");
    } else if console.contains("Bus error") {
        return HostError::new(format!("the host has no room for the guest's {memory} of memory"))
            .remedy("free some in /dev/shm or $TMPDIR, or lower `guest.memory`");
    } else if let Some((_, rest)) = console.split_once(DISK_TROUBLE) {
        let errno = rest.split_whitespace().next().and_then(|errno| errno.parse().ok()).unwrap_or(libc::EIO);
        let cause = io::Error::from_raw_os_error(errno);
        return shortage(format!("the nodes' files cannot be kept beside the results: {cause}"), errno);
    } else if let Some(error) = interference(&console) {
        return error;
    }
    // The kernel starts its own lines with their level.
    let is_grave = |line: &&str| {
        !line.contains('\t') && ["<4>", "<5>", "<6>", "<7>"].iter().all(|level| !line.starts_with(level))
    };
    let lines: Vec<_> = console.lines().filter(is_grave).chain(errors.lines()).collect();
    let last_lines: String =
        lines[lines.len().saturating_sub(6)..].iter().map(|line| format!("\n{line}")).collect();
    let error = HostError::new(match guest.fatal_signal() {
        Some(signal) => format!("the guest kernel was killed by {signal}{last_lines}"),
        None => format!("the guest kernel has ended before the run did{last_lines}"),
    });
    if console.contains("ptrace") && !was_up {
        error.remedy(
            "the guest must be allowed to trace its own children: see kernel.yama.ptrace_scope, and \
            the container's seccomp profile",
        )
    } else {
        error.remedy("see whether something on the host sent it a signal, and the host's limits (ulimit -a)")
    }
}
