//! The signals that an init sends to its node's processes, and the one by which it hears of their end.
#![allow(unsafe_code)]

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, SigSet, Signal, kill, killpg, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::WaitPidFlag;
use nix::unistd::Pid;

use super::exit;
use super::usage::numbered;
use crate::Root;

/// To `kill`, every process of the namespace but its init.
const EVERYONE: Pid = Pid::from_raw(-1);

pub(super) fn restore_default(which: Signal) -> nix::Result<()> {
    // SAFETY: no handler is installed.
    unsafe { signal(which, SigHandler::SigDfl) }.map(drop)
}

pub(super) fn watch_children() -> nix::Result<SignalFd> {
    restore_default(Signal::SIGCHLD)?;
    let signals = SigSet::from(Signal::SIGCHLD);
    signals.thread_block()?;
    SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)
}

/// Signals every process of the node.
pub(super) fn send_to_all(program: Option<Pid>, signals: &[Signal]) {
    // For `EVERYONE` Linux looks at each process of the host, and most nodes have just their program,
    // or nothing.
    if matches!(exit::peek(WaitPidFlag::WNOHANG), Err(Errno::ECHILD)) {
        return;
    }
    let others = || numbered("/proc").filter(|&pid| pid != 1).map(|pid| Pid::from_raw(pid as i32));
    let alone = program.filter(|&program| !signals.contains(&Signal::SIGKILL) && others().eq([program]));
    for &signal in signals {
        let _ = alone.map_or_else(|| kill(EVERYONE, signal), |program| killpg(program, signal));
    }
}

/// Asks an image's entry point to end, by the image's own signal.
pub(super) fn ask_to_stop(program: Pid, root: &Root) {
    let status = std::fs::read_to_string(format!("/proc/{program}/status")).unwrap_or_default();
    let masks = ["SigBlk:", "SigIgn:", "SigCgt:"].into_iter().filter_map(|name| {
        u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix(name))?.trim(), 16).ok()
    });
    // Linux spares a process 1 the signals that it has made no provision for, and it would sit out the grace.
    let is_deaf = masks.fold(0, |all, mask| all | mask) >> (root.stop_signal - 1) & 1 == 0;
    // SAFETY: the call takes no pointers. The process has not been collected, so its id is still its own.
    unsafe { libc::kill(program.as_raw(), if is_deaf { libc::SIGKILL } else { root.stop_signal }) };
}
