//! How fast a run on a virtual clock is going, and how long it has left.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use testbed_input::words::duration;

/// A run that is over sooner says nothing of its speed.
const FIRST_READING: Duration = Duration::from_secs(4);
/// The speed is that of about this much real time, since the start of a run is usually its slowest part.
const WINDOW: Duration = Duration::from_secs(60);

pub(super) struct Speedometer {
    /// Real times, each with the run's time in seconds.
    readings: VecDeque<(Instant, f64)>,
}

impl Speedometer {
    pub fn new(start: Instant) -> Self {
        Self { readings: [(start, 0.0)].into() }
    }

    /// The run's seconds for each real one.
    pub fn read(&mut self, real: Instant, run_s: f64) -> Option<f64> {
        while self.readings.get(1).is_some_and(|&(then, _)| real - then >= WINDOW) {
            self.readings.pop_front();
        }
        self.readings.push_back((real, run_s));
        let (then, then_s) = self.readings[0];
        (real - then >= FIRST_READING).then(|| (run_s - then_s) / (real - then).as_secs_f64())
    }
}

/// `end_s` is when the run will end, if that is known.
pub(super) fn speed_words(speed: f64, now_s: f64, end_s: Option<f64>) -> Vec<String> {
    let decimals = if speed >= 10.0 {
        0
    } else if speed >= 1.0 {
        1
    } else {
        2
    };
    let mut words = vec![format!("{speed:.decimals$} times real time")];
    if let Some(end_s) = end_s.filter(|&end_s| now_s < end_s) {
        words.insert(0, format!("{}% of the run", (100.0 * now_s / end_s).floor()));
        if speed > 0.0 {
            words.push(format!("{} left", duration(((end_s - now_s) / speed).ceil())));
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_from_the_speed_of_the_last_minute() {
        let start = Instant::now();
        let mut meter = Speedometer::new(start);
        let mut read = |real_s, run_s| meter.read(start + Duration::from_secs(real_s), run_s);
        assert_eq!([read(1, 1.0), read(10, 5.0), read(70, 6005.0)], [None, Some(0.5), Some(100.0)]);
        assert_eq!(
            speed_words(100.0, 6000.0, Some(9000.0)),
            ["66% of the run", "100 times real time", "30 s left"]
        );
        assert_eq!(speed_words(0.0, 1.0, Some(2.0)), ["50% of the run", "0.00 times real time"]);
        assert_eq!(speed_words(2.5, 1.0, None), ["2.5 times real time"]);
    }
}
