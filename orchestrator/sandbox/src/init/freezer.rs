//! Holds a node's processes still for a `pause`, in a way that they cannot see.
//!
//! SIGSTOP would show: a parent hears that its child has stopped, SIGCONT runs a handler, and it also wakes a
//! child that the program itself had stopped. A control group's freezer needs root. So the init attaches to
//! each thread as a debugger would, which it may do without root, and lets go of it at the end.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::time::Duration;
use std::{fs, mem, ptr, thread};

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::usage::numbered;

/// A thread has to get a processor before it stops. It is looked at this often, and at most so many times.
const LOOK_PERIOD: Duration = Duration::from_micros(100);
const MOST_LOOKS: usize = 10_000;

#[derive(Default)]
pub(super) struct Freezer {
    /// Empty unless the node is paused.
    threads: BTreeSet<u32>,
    /// The processes that could not be attached to, and have had SIGSTOP.
    signalled: BTreeSet<u32>,
}

impl Freezer {
    /// Stops every thread that is not stopped yet, and says whether there was any.
    pub fn freeze(&mut self) -> bool {
        let before = self.threads.len();
        for process in numbered("/proc").filter(|&process| process != 1) {
            for thread in numbered(&format!("/proc/{process}/task")) {
                if !self.threads.insert(thread) {
                    continue;
                }
                // This fails for a thread that the last pause still holds.
                // The interrupt tells whether it is ours.
                let _ = trace(libc::PTRACE_SEIZE, thread, 0);
                if trace(libc::PTRACE_INTERRUPT, thread, 0).is_err()
                    && state_of(thread).is_some_and(|state| "RSD".contains(state))
                {
                    self.signalled.insert(process);
                    let _ = kill(Pid::from_raw(process as i32), Signal::SIGSTOP);
                }
            }
        }
        self.threads.len() > before
    }

    /// Also stops what a thread was just starting when it was frozen.
    pub fn settle(&mut self) {
        for _ in 0..MOST_LOOKS {
            if self.threads.iter().any(|&thread| state_of(thread) == Some('R')) {
                thread::sleep(LOOK_PERIOD);
            } else if !self.freeze() {
                return;
            }
        }
    }

    /// Whether some process had to be stopped in a way that it can see.
    pub fn has_signalled(&self) -> bool {
        !self.signalled.is_empty()
    }

    pub fn thaw(&mut self) {
        mem::take(&mut self.threads).into_iter().for_each(release);
        for process in mem::take(&mut self.signalled) {
            let _ = kill(Pid::from_raw(process as i32), Signal::SIGCONT);
        }
    }

    /// A thread can be let go only once it has stopped.
    /// That may be after the pause, as for one that waited in `vfork`.
    pub fn on_stopped(&self, thread: Pid) {
        if !self.threads.contains(&(thread.as_raw() as u32)) {
            release(thread.as_raw() as u32);
        }
    }
}

/// For the requests whose `data` is a number.
fn trace(request: libc::c_uint, thread: u32, data: libc::c_int) -> nix::Result<()> {
    // SAFETY: no pointer is passed.
    Errno::result(unsafe { libc::ptrace(request, thread, ptr::null::<u8>(), data as libc::c_long) }).map(drop)
}

/// Does nothing to a thread that has ended, or has not stopped yet.
fn release(thread: u32) {
    // SAFETY: the structure is plain numbers, and outlives the call.
    let cause = unsafe {
        let mut cause: libc::siginfo_t = mem::zeroed();
        let read = libc::ptrace(libc::PTRACE_GETSIGINFO, thread, ptr::null::<u8>(), &raw mut cause);
        Errno::result(read).map(|_| cause)
    };
    let Ok(cause) = cause else { return };
    // A thread that stopped as it took a signal must be handed that signal back.
    let signal = if cause.si_code >> 8 == libc::PTRACE_EVENT_STOP { 0 } else { cause.si_signo };
    // A signal that the thread ignores wakes it only because it is traced.
    // If the program had stopped it, the error is its due.
    #[cfg(target_arch = "x86_64")]
    if signal != 0 || cause.si_signo == libc::SIGTRAP {
        resume_endless_wait(thread);
    }
    let _ = trace(libc::PTRACE_DETACH, thread, signal);
}

/// Linux takes up most system calls again after a stop, but has a few fail with `EINTR`. This has it take
/// those up too, if they have no timeout.
/// One that has would start it anew and end late, where after `EINTR` a program works out what is left.
#[cfg(target_arch = "x86_64")]
fn resume_endless_wait(thread: u32) {
    /// The kernel's own result for a call that is to be made again, unless a signal's handler runs first.
    const ERESTARTNOHAND: libc::c_long = 514;
    // SAFETY: the structure is plain numbers, and outlives the call. Should that fail, it stays zero.
    let registers = unsafe {
        let mut registers: libc::user_regs_struct = mem::zeroed();
        libc::ptrace(libc::PTRACE_GETREGS, thread, ptr::null::<u8>(), &raw mut registers);
        registers
    };
    // A call's third and fourth arguments are in rdx and r10.
    let is_endless = match registers.orig_rax as libc::c_long {
        libc::SYS_epoll_wait | libc::SYS_epoll_pwait => (registers.r10 as i32) < 0,
        libc::SYS_epoll_pwait2 | libc::SYS_semtimedop => registers.r10 == 0,
        libc::SYS_rt_sigtimedwait => registers.rdx == 0,
        call => call == libc::SYS_semop,
    };
    if is_endless && registers.rax as i64 == -i64::from(libc::EINTR) {
        let result = mem::offset_of!(libc::user_regs_struct, rax);
        // SAFETY: no pointer is passed.
        unsafe { libc::ptrace(libc::PTRACE_POKEUSER, thread, result, -ERESTARTNOHAND) };
    }
}

/// The letter that `ps` shows.
fn state_of(thread: u32) -> Option<char> {
    let facts = fs::read(format!("/proc/{thread}/task/{thread}/stat")).ok()?;
    facts.rsplit(|&byte| byte == b')').next()?.get(1).map(|&state| state.into())
}
