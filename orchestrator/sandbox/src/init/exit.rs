//! How processes end. nix cannot tell of a child that a real-time signal ended, having no names for those.
#![allow(unsafe_code)]

use nix::errno::Errno;
use nix::sys::wait::WaitPidFlag;
use nix::unistd::Pid;

pub(super) struct Exit {
    pub pid: Pid,
    pub code: Option<i32>,
    pub signal: Option<i32>,
}

fn wait(kind: libc::idtype_t, id: libc::id_t, flags: WaitPidFlag) -> nix::Result<Option<Exit>> {
    // SAFETY: the structure is plain numbers, and outlives the call. Its fields are those of SIGCHLD, or still zero.
    let (how, pid, status) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        Errno::result(libc::waitid(kind, id, &raw mut info, (flags | WaitPidFlag::WEXITED).bits()))?;
        (info.si_code, info.si_pid(), info.si_status())
    };
    let (code, signal) = if how == libc::CLD_EXITED { (Some(status), None) } else { (None, Some(status)) };
    Ok((pid != 0).then_some(Exit { pid: Pid::from_raw(pid), code, signal }))
}

/// Leaves the process in place, so that its usage can still be read.
pub(super) fn peek(flags: WaitPidFlag) -> nix::Result<Option<Exit>> {
    wait(libc::P_ALL, 0, flags | WaitPidFlag::WNOWAIT)
}

pub(super) fn collect(pid: Pid) -> nix::Result<()> {
    wait(libc::P_PID, pid.as_raw() as libc::id_t, WaitPidFlag::empty()).map(drop)
}

/// Ends the init without freeing anything. Most of its memory is the keeper's, and each page would have to be copied first.
pub(super) fn now(status: i32) -> ! {
    // SAFETY: the call takes only a number.
    unsafe { libc::_exit(status) }
}
