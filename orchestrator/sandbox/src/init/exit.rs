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

pub(super) enum Change {
    Ended(Exit),
    /// A thread that a pause has attached to has come to a halt.
    Stopped(Pid),
}

fn wait(kind: libc::idtype_t, id: libc::id_t, flags: WaitPidFlag) -> nix::Result<Option<Change>> {
    // SAFETY: the structure is plain numbers, and outlives the call.
    // Its fields are those of SIGCHLD, or still zero.
    let (how, pid, status) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        Errno::result(libc::waitid(kind, id, &raw mut info, flags.bits()))?;
        (info.si_code, Pid::from_raw(info.si_pid()), info.si_status())
    };
    Ok((pid.as_raw() != 0).then_some(match how {
        libc::CLD_TRAPPED => Change::Stopped(pid),
        libc::CLD_EXITED => Change::Ended(Exit { pid, code: Some(status), signal: None }),
        _ => Change::Ended(Exit { pid, code: None, signal: Some(status) }),
    }))
}

/// Leaves the process in place, so that its usage can still be read.
pub(super) fn peek(flags: WaitPidFlag) -> nix::Result<Option<Change>> {
    wait(libc::P_ALL, 0, flags | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT)
}

pub(super) fn collect(pid: Pid) -> nix::Result<()> {
    wait(libc::P_PID, pid.as_raw() as libc::id_t, WaitPidFlag::WEXITED).map(drop)
}

/// Has [`peek`] tell of this stop no more. The thread may have been killed since.
pub(super) fn acknowledge_stop(thread: Pid) {
    let _ = wait(libc::P_PID, thread.as_raw() as libc::id_t, WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG);
}

/// Ends the init without freeing anything.
/// Most of its memory is the keeper's, and each page would have to be copied first.
pub(super) fn now(status: i32) -> ! {
    // SAFETY: the call takes only a number.
    unsafe { libc::_exit(status) }
}
