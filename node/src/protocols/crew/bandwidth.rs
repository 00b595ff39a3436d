//! The bandwidth manager (sections 3.2.2 and 6), for one direction of a node's link.
//!
//! The maximum bandwidth is the highest use seen in any epoch. A program cannot see when TCP sends
//! its bytes, so each chunk counts when it has arrived, spread over the epochs that it took. For the same
//! reason the current use is taken to be the transfers under way, each at the rate that the last few had.

use std::collections::BTreeMap;
use std::time::Duration;

use testbed_emulator::Time;

const EPOCH: Duration = Duration::from_millis(300);
/// The weight of the latest transfer in the recent rate.
const GAIN: f64 = 0.5;
/// Asking for a little more than has been seen is what lets the estimate grow.
const HEADROOM: f64 = 1.25;
/// How many epochs are remembered.
const HISTORY: u64 = 200;

#[derive(Debug, Default)]
pub(super) struct Bandwidth {
    bytes_by_epoch: BTreeMap<u64, f64>,
    /// In bytes a second, like `recent`.
    maximum: f64,
    /// The rate that single transfers have had of late.
    recent: Option<f64>,
}

impl Bandwidth {
    pub fn record(&mut self, started: Time, ended: Time, bytes: usize) {
        let epoch = EPOCH.as_nanos() as u64;
        let start = started.as_nanos();
        let end = ended.as_nanos().max(started.as_nanos() + 1);
        let per_nano = bytes as f64 / (end - start) as f64;
        let oldest = (end / epoch).saturating_sub(HISTORY);
        for number in (start / epoch).max(oldest)..=end / epoch {
            let overlap = end.min((number + 1) * epoch) - start.max(number * epoch);
            let total = self.bytes_by_epoch.entry(number).or_default();
            *total += per_nano * overlap as f64;
            self.maximum = self.maximum.max(*total / EPOCH.as_secs_f64());
        }
        let rate = per_nano * 1e9;
        self.recent = Some(self.recent.map_or(rate, |recent| recent + GAIN * (rate - recent)));
        self.bytes_by_epoch = self.bytes_by_epoch.split_off(&oldest);
    }

    /// Whether there is bandwidth to spare beside `running` transfers.
    pub fn has_spare(&self, running: usize) -> bool {
        self.recent.is_some_and(|rate| running as f64 * rate < self.maximum * HEADROOM)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many transfers there is room for after each of `rounds`: so many transfers at once of 8,000 bytes,
    /// in so many milliseconds.
    fn room_after(rounds: &[(usize, u64)]) -> usize {
        let mut bandwidth = Bandwidth::default();
        let mut now = Time::ZERO;
        for &(transfers, millis) in rounds {
            let end = now + Duration::from_millis(millis);
            for _ in 0..transfers {
                bandwidth.record(now, end, 8000);
            }
            now = end;
        }
        (0..).find(|&running| !bandwidth.has_spare(running)).unwrap()
    }

    #[test]
    fn there_is_room_for_a_little_more_than_has_been_seen() {
        assert_eq!([&[][..], &[(2, 600)], &[(10, 600)]].map(room_after), [0, 3, 13]);
    }

    #[test]
    fn one_fast_transfer_does_not_keep_out_many_slow_ones() {
        assert_eq!(room_after(&[(1, 300)]), 2);
        assert_eq!(room_after(&[(1, 300), (2, 3000), (2, 3000), (2, 3000), (2, 3000)]), 13);
    }
}
