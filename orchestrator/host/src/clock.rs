//! The host's clocks.

use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use testbed_emulator::Time;

/// A reading of the monotonic clock, which all processes of a machine share.
/// A [`Time`] counts from the start of the run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct HostTime(Time);

impl HostTime {
    pub const NEVER: Self = Self(Time::MAX);

    #[inline]
    pub fn now() -> Self {
        Self(Time::ZERO + read(ClockId::CLOCK_MONOTONIC))
    }

    pub fn as_nanos(self) -> u64 {
        self.0.as_nanos()
    }

    /// The time in a run that started at `origin`.
    pub fn since(self, origin: Self) -> Time {
        Time::ZERO + (self - origin)
    }

    fn shifted(self, nanos: i64) -> Self {
        Self(Time::from_nanos(self.as_nanos().saturating_add_signed(nanos)))
    }
}

impl Add<Duration> for HostTime {
    type Output = Self;

    fn add(self, later: Duration) -> Self {
        Self(self.0 + later)
    }
}

impl Sub for HostTime {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0 - earlier.0
    }
}

#[inline]
fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).expect("Linux has this clock").into()
}

/// The time since 1970, by which the kernel stamps packets.
#[inline]
pub fn wall_clock() -> Duration {
    read(ClockId::CLOCK_REALTIME)
}

/// The monotonic clock of the machine that directs the run, which may be another. Clones share their offset.
///
/// The core's model runs on this clock, since it carries packets before the run has started.
#[derive(Clone, Debug, Default)]
pub struct Clock(Arc<AtomicI64>);

impl Clock {
    /// How many nanoseconds that clock is ahead of this machine's.
    pub fn set_offset(&self, nanos: i64) {
        self.0.store(nanos, Ordering::Relaxed);
    }

    pub fn to_shared(&self, local: HostTime) -> HostTime {
        local.shifted(self.0.load(Ordering::Relaxed))
    }

    pub fn localise(&self, shared: HostTime) -> HostTime {
        self.to_local(Self::in_model(shared))
    }

    #[inline]
    pub fn now(&self) -> Time {
        Self::in_model(self.to_shared(HostTime::now()))
    }

    pub fn in_model(shared: HostTime) -> Time {
        shared.0
    }

    pub fn to_local(&self, in_model: Time) -> HostTime {
        HostTime(in_model).shifted(-self.0.load(Ordering::Relaxed))
    }
}
