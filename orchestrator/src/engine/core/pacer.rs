//! How the core's thread waits: precisely, and without ever taking over the machine.
#![allow(unsafe_code)]

use std::os::fd::BorrowedFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use testbed_emulator::Time;

use crate::engine::NO_SPIN;
use crate::host::{Result, Step, cpus, monotonic};

/// A processor takes about this long to wake at worst, so the thread spins for the last stretch.
const SPIN: Duration = Duration::from_micros(150);
/// Spinning may take one part in so many of the time, and save up so much.
const SPIN_SHARE: u32 = 10;
const SPIN_RESERVE: Duration = Duration::from_millis(5);
/// After this long without a pause the thread gives up real-time priority until its next one. The
/// kernel's own guard would stop it dead for 50 ms instead.
const LONGEST_SPRINT: Duration = Duration::from_millis(500);
/// The lowest: above every ordinary thread, below the kernel's own.
const REALTIME_PRIORITY: u32 = 1;
/// The shortest time slice that an ordinary thread may ask for. From Linux 6.12 on, that lets it
/// preempt the others when it wakes.
const SHORT_SLICE_NS: u64 = 100_000;

pub(super) struct Pacer {
    pub may_be_realtime: bool,
    is_realtime: bool,
    may_spin: bool,
    spin_credit: Duration,
    last_wait: Time,
    last_sleep: Time,
}

/// Sets the calling thread's scheduling class, and says whether that was allowed.
fn schedule(realtime: bool) -> bool {
    // SAFETY: the structure is plain numbers.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    attributes.size = size_of::<libc::sched_attr>() as u32;
    if realtime {
        (attributes.sched_policy, attributes.sched_priority) = (libc::SCHED_FIFO as u32, REALTIME_PRIORITY);
    } else {
        (attributes.sched_nice, attributes.sched_runtime) =
            (crate::sandbox::limits::niceness(), SHORT_SLICE_NS);
    }
    // SAFETY: the pointer is to a structure of the size that it states.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) == 0 }
}

impl Pacer {
    /// Takes the best priority that the calling thread may have.
    pub fn new() -> Self {
        // The default slack of 50 µs only makes timers late.
        let _ = nix::sys::prctl::set_timerslack(1);
        let is_realtime = schedule(true);
        if !is_realtime {
            schedule(false);
        }
        let now = monotonic();
        Self {
            may_be_realtime: is_realtime,
            is_realtime,
            may_spin: cpus() > 1 && std::env::var_os(NO_SPIN).is_none(),
            spin_credit: SPIN_RESERVE,
            last_wait: now,
            last_sleep: now,
        }
    }

    /// Called on every turn of the loop.
    pub fn guard(&mut self, now: Time) {
        if self.is_realtime && now - self.last_sleep > LONGEST_SPRINT {
            self.is_realtime = !schedule(false);
        }
    }

    /// Waits for one of `sources`, or until `deadline`. With `exactly` it may spin, while
    /// `has_work` says no. It may also return early. Says which of the sources are ready.
    pub fn wait(
        &mut self,
        sources: [BorrowedFd<'_>; 2],
        deadline: Time,
        exactly: bool,
        has_work: impl Fn() -> bool,
    ) -> Result<[bool; 2]> {
        let now = monotonic();
        self.spin_credit = (self.spin_credit + (now - self.last_wait) / SPIN_SHARE).min(SPIN_RESERVE);
        self.last_wait = now;
        let margin = if exactly && self.may_spin && self.spin_credit >= SPIN { SPIN } else { Duration::ZERO };
        if deadline - now <= margin {
            while monotonic() < deadline && !has_work() {
                std::hint::spin_loop();
            }
            self.spin_credit = self.spin_credit.saturating_sub(monotonic() - now);
            return Ok([false; 2]);
        }
        if self.may_be_realtime && !self.is_realtime {
            self.is_realtime = schedule(true);
        }
        let mut fds = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let polled = ppoll(&mut fds, Some((deadline - now - margin).into()), None);
        self.last_sleep = monotonic();
        match polled {
            Ok(_) | Err(Errno::EINTR) => Ok(fds.map(|fd| fd.any() == Some(true))),
            Err(error) => Err(error).step("wait for packets"),
        }
    }
}
