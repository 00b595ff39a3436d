//! How the core's thread waits: precisely, and without ever taking over the machine.
#![allow(unsafe_code)]

use std::os::fd::BorrowedFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use testbed_host::clock::HostTime;
use testbed_host::{Result, Step, cpus};

use crate::NO_SPIN;

/// A processor takes about this long to wake at worst, so the thread spins for the last stretch.
const SPIN: Duration = Duration::from_micros(150);
/// Spinning may take one part in so many of the time, and save up so much.
const SPIN_SHARE: u32 = 10;
const SPIN_RESERVE: Duration = Duration::from_millis(5);
/// How many wake-ups may come in a burst before the thread starts to nap.
const WAKE_RESERVE: u32 = 25;
/// After this long without a pause the thread gives up real-time priority until its next one. The
/// kernel's own guard would stop it dead for 50 ms instead.
const LONGEST_SPRINT: Duration = Duration::from_millis(500);
/// The lowest: above every ordinary thread, below the kernel's own.
const REALTIME_PRIORITY: u32 = 1;
/// The shortest time slice that an ordinary thread may ask for. From Linux 6.12 on, that lets it
/// preempt the others when it wakes.
const SHORT_SLICE_NS: u64 = 100_000;

/// When the forwarding thread must next be awake, and what decides how it waits until then.
pub(super) struct WakeUp {
    pub until: HostTime,
    /// A packet is due at `until`.
    pub is_exact: bool,
    /// Many packets are on their way, so that it pays to deal with several at once.
    pub is_crowded: bool,
}

pub(super) struct Pacer {
    may_be_realtime: bool,
    is_realtime: bool,
    may_spin: bool,
    spin_credit: Duration,
    /// Packets have gone out since the last sleep, and the programs that they woke may be waiting for this
    /// very processor. To spin on through a whole TCP window would keep its reader from reading,
    /// and Linux then never lets the window grow.
    owes_a_pause: bool,
    /// Under load the thread wakes once in this time, and not for each packet and hop, which would leave the
    /// nodes no processor. Packets still enter at their true times, and leave up to this much late.
    nap: Duration,
    wake_credit: Duration,
    last_wait: HostTime,
    last_sleep: HostTime,
}

/// Sets the calling thread's scheduling class, and says whether that was allowed.
fn schedule(realtime: bool) -> bool {
    // SAFETY: the structure is plain numbers.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    attributes.size = size_of::<libc::sched_attr>() as u32;
    if realtime {
        attributes.sched_policy = libc::SCHED_FIFO as u32;
        attributes.sched_priority = REALTIME_PRIORITY;
    } else {
        attributes.sched_nice = testbed_sandbox::limits::niceness();
        attributes.sched_runtime = SHORT_SLICE_NS;
    }
    // SAFETY: the pointer is to a structure of the size that it states.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) == 0 }
}

/// Takes the best priority that the calling thread may have, and says whether that is real-time.
pub(super) fn take_priority() -> bool {
    // The default slack of 50 µs only makes timers late.
    let _ = nix::sys::prctl::set_timerslack(1);
    let is_realtime = schedule(true);
    if !is_realtime {
        schedule(false);
    }
    is_realtime
}

impl Pacer {
    /// `is_realtime` is what [`take_priority`] has said.
    pub fn new(nap: Duration, is_realtime: bool) -> Self {
        let now = HostTime::now();
        Self {
            may_be_realtime: is_realtime,
            is_realtime,
            may_spin: cpus() > 1 && std::env::var_os(NO_SPIN).is_none(),
            spin_credit: SPIN_RESERVE,
            owes_a_pause: false,
            nap,
            wake_credit: nap * WAKE_RESERVE,
            last_wait: now,
            last_sleep: now,
        }
    }

    pub fn note_delivery(&mut self) {
        self.owes_a_pause = true;
    }

    /// Called on every turn of the loop.
    pub fn guard(&mut self) {
        if self.is_realtime && HostTime::now() - self.last_sleep > LONGEST_SPRINT {
            self.is_realtime = !schedule(false);
        }
    }

    /// Waits for `doorbell`, one of `sources`, or the time. It may spin while `has_work` says no, and it may
    /// return early. Says whether the bell rang.
    pub fn wait<'a>(
        &mut self,
        WakeUp { until, is_exact, is_crowded }: WakeUp,
        doorbell: BorrowedFd<'a>,
        sources: impl Iterator<Item = BorrowedFd<'a>>,
        has_work: impl Fn() -> bool,
    ) -> Result<bool> {
        let now = HostTime::now();
        let passed = now - std::mem::replace(&mut self.last_wait, now);
        self.spin_credit = (self.spin_credit + passed / SPIN_SHARE).min(SPIN_RESERVE);
        self.wake_credit = (self.wake_credit + passed).min(self.nap * WAKE_RESERVE);
        let is_hard_pressed = is_crowded && self.wake_credit < self.nap * WAKE_RESERVE / 2;
        if is_hard_pressed && (until - now < self.nap || has_work()) {
            // Naps earn no credit, so that it returns only once the load has gone.
            self.wake_credit = self.wake_credit.saturating_sub(passed.min(2 * self.nap));
            return self.sleep(self.nap, doorbell, std::iter::empty());
        }
        let has_time = !self.owes_a_pause || until - now > 2 * SPIN;
        let may_spin = is_exact && has_time && self.may_spin && !is_hard_pressed && self.spin_credit >= SPIN;
        let margin = if may_spin { SPIN } else { Duration::ZERO };
        self.wake_credit = self.wake_credit.saturating_sub(if may_spin { self.nap / 2 } else { self.nap });
        if until - now > margin && !has_work() {
            return self.sleep(until - now - margin, doorbell, sources);
        }
        while HostTime::now() < until && !has_work() {
            std::hint::spin_loop();
        }
        self.spin_credit = self.spin_credit.saturating_sub(HostTime::now() - now);
        Ok(false)
    }

    fn sleep<'a>(
        &mut self,
        time: Duration,
        doorbell: BorrowedFd<'a>,
        sources: impl Iterator<Item = BorrowedFd<'a>>,
    ) -> Result<bool> {
        if self.may_be_realtime && !self.is_realtime {
            self.is_realtime = schedule(true);
        }
        let mut fds = watching(doorbell, sources);
        let polled = ppoll(&mut fds, Some(time.into()), None);
        self.last_sleep = HostTime::now();
        self.owes_a_pause = false;
        match polled {
            Ok(_) | Err(Errno::EINTR) => Ok(has_rung(&fds)),
            Err(error) => Err(error).step("wait for packets"),
        }
    }
}

pub(super) fn watching<'a>(
    doorbell: BorrowedFd<'a>,
    sources: impl Iterator<Item = BorrowedFd<'a>>,
) -> Vec<PollFd<'a>> {
    [doorbell].into_iter().chain(sources).map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect()
}

pub(super) fn has_rung(watched: &[PollFd<'_>]) -> bool {
    watched[0].any() == Some(true)
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use nix::sys::eventfd::EventFd;

    use super::*;

    fn sleeps_for_a_packet_that_is_almost_due(has_delivered: bool) -> bool {
        let mut pacer = Pacer::new(Duration::ZERO, take_priority());
        let doorbell = EventFd::new().unwrap();
        (pacer.may_spin, pacer.owes_a_pause) = (true, has_delivered);
        let before = pacer.last_sleep;
        let now = HostTime::now();
        let wait = WakeUp { until: now + SPIN, is_exact: true, is_crowded: false };
        pacer.wait(wait, doorbell.as_fd(), std::iter::empty(), || false).unwrap();
        pacer.last_sleep != before
    }

    #[test]
    fn it_never_spins_straight_after_a_delivery() {
        // On a busy host the packet may be due before the wait has begun.
        assert!((0..100).any(|_| sleeps_for_a_packet_that_is_almost_due(true)));
        assert!(!(0..100).any(|_| sleeps_for_a_packet_that_is_almost_due(false)));
    }
}
