//! The times of a timeline entry, each of which may be a range to draw from.

use std::time::Duration;

use rand::{Rng, RngExt};
use testbed_input::{Result, Yaml};

use crate::link::Spread;

/// A time, or a range like `1s..5s`.
pub type Times = Spread<Duration>;

/// A range has at least this many times to draw from.
const LEAST_STEPS: u64 = 1000;
const COARSEST_STEP_NANOS: u64 = 1_000_000;

impl Times {
    /// For `for` and `every`. A range may begin at zero, but zero is never drawn from it.
    pub(super) fn period(yaml: &Yaml) -> Result<Self> {
        Some(yaml.read::<Self>()?)
            .filter(|times| !times.high.is_zero())
            .ok_or_else(|| yaml.problem("this must be above zero"))
    }

    pub fn is_range(self) -> bool {
        self.low < self.high
    }

    /// A time in the range. It is a whole number of milliseconds above the lower end, so that it is easy to
    /// read, unless the range is narrow enough to need finer steps.
    pub fn draw(self, rng: &mut impl Rng) -> Duration {
        let width = (self.high - self.low).as_nanos() as u64;
        let step = 10_u64.pow((width / LEAST_STEPS).max(1).ilog10()).min(COARSEST_STEP_NANOS);
        let first = u64::from(self.low.is_zero() && self.is_range());
        self.low + Duration::from_nanos(step * rng.random_range(first..=width / step))
    }
}

/// A time as a scenario has it, with every digit.
pub fn exact_time(time: Duration) -> String {
    match time.as_nanos() as f64 {
        nanos @ 1.0..1e9 => format!("{}ms", nanos / 1e6),
        nanos => format!("{}s", nanos / 1e9),
    }
}
