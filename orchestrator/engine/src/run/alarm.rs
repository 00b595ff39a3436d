//! A timer without the millisecond's rounding of the runtime's own.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use testbed_host::clock::HostTime;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

struct Timer(TimerFd);

impl AsRawFd for Timer {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

pub(super) struct Alarm {
    timer: AsyncFd<Timer>,
    set_for: Option<HostTime>,
}

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let timer = Timer(TimerFd::new(
            ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK,
        )?);
        // SAFETY: the timer owns its descriptor, and never changes or closes it before it is dropped.
        let timer = unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?;
        Ok(Self { timer, set_for: None })
    }

    /// It may return early, if an earlier time has passed unheeded.
    pub async fn wait_until(&mut self, time: HostTime) -> io::Result<()> {
        if self.set_for.replace(time) != Some(time) {
            self.timer.get_ref().0.set(
                Expiration::OneShot((time - HostTime::default()).into()),
                TimerSetTimeFlags::TFD_TIMER_ABSTIME,
            )?;
        }
        // Setting the timer again clears it, which spares a read.
        self.timer.readable().await?.clear_ready();
        self.set_for = None;
        Ok(())
    }
}
