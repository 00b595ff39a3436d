//! How far the coordinator's clock is from an agent's.
//!
//! The coordinator read its clock somewhere within a ping's round trip, so the middle is wrong by at most
//! half of it. The quickest recent ping therefore counts, and old ones are dropped because clocks drift.

use std::collections::VecDeque;
use std::time::Duration;

use testbed_host::clock::HostTime;

pub(super) const PING_PERIOD: Duration = Duration::from_millis(50);
/// This many pings go in quick succession before the agent takes part.
pub(super) const WINDOW: usize = 64;

#[derive(Default)]
pub(super) struct Estimate {
    /// Each ping's error, and its offset in nanoseconds.
    samples: VecDeque<(Duration, i64)>,
}

impl Estimate {
    pub fn add(&mut self, sent: HostTime, remote: HostTime, received: HostTime) {
        let error = (received - sent) / 2;
        self.samples.truncate(WINDOW - 1);
        self.samples.push_front((error, remote.as_nanos() as i64 - (sent + error).as_nanos() as i64));
    }

    /// The error and the offset, once there have been enough pings.
    pub fn best(&self) -> Option<(Duration, i64)> {
        self.samples.iter().copied().min().filter(|_| self.samples.len() == WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn the_offset_is_within_the_stated_error_however_uneven_the_paths() {
        let mut rng = testbed_model::plan::stream(1, "test");
        let mut estimate = Estimate::default();
        let offset = -7_000_000_000;
        for ping in 0..1000 {
            let sent = 9_000_000_000 + ping * 50_000_000;
            let [there, back] = [3_000_000, 100_000].map(|most| rng.random_range(20_000..most));
            let [sent, remote, received] = [sent, sent + there + offset, sent + there + back]
                .map(|nanos: i64| HostTime::default() + Duration::from_nanos(nanos as u64));
            estimate.add(sent, remote, received);
            assert!(
                estimate
                    .best()
                    .is_none_or(|(error, found)| u128::from(found.abs_diff(offset)) <= error.as_nanos() + 1)
            );
        }
        assert!(estimate.best().unwrap().0 < Duration::from_micros(300));
    }
}
