//! Percentiles that do not forget those who never finished.

use serde::{Deserialize, Serialize};

/// A percentile that falls among the unfinished has no value,
/// and neither has the mean while the maximum has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Quantiles {
    pub p50: Option<f64>,
    pub p90: Option<f64>,
    pub p99: Option<f64>,
    pub max: Option<f64>,
    pub mean: Option<f64>,
    pub count: usize,
    pub unfinished: usize,
}

/// Rounds to a millionth, which is past what is measured and keeps the files readable.
pub(super) fn tidy(value: f64) -> f64 {
    // From here on a float has no fraction, and scaling it could overflow.
    if value.abs() >= 1e16 { value } else { (value * 1e6).round() / 1e6 }
}

/// What is known of the time that something takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Observation {
    Finished(f64),
    /// The task had this long, and needed longer. Statisticians call that right-censored.
    CutShort(f64),
    /// The task counts as slower than all that finish.
    Never,
}

/// The Kaplan–Meier estimate of how long something takes.
///
/// Each observation starts with a weight of one. One that was cut short hands its weight, in equal parts, to
/// all that lasted longer. If none was cut short, that leaves the ordinary distribution.
pub struct Completion {
    /// The time and the weight of each that finished, the quickest first.
    finished: Vec<(f64, f64)>,
    count: usize,
    /// The longest observation is one that finished, so those that finished have all the weight.
    is_whole: bool,
}

impl FromIterator<Observation> for Completion {
    fn from_iter<I: IntoIterator<Item = Observation>>(observations: I) -> Self {
        let time_and_is_open = |observation| match observation {
            Observation::Finished(time) => (time, false),
            Observation::CutShort(time) => (time, true),
            Observation::Never => (f64::INFINITY, true),
        };
        let mut all: Vec<_> = observations.into_iter().map(time_and_is_open).collect();
        // One that was cut short at the very time that another finished needs longer than that other.
        all.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        let count = all.len();
        let mut weight = 1.0;
        let mut finished = Vec::new();
        for (&(time, is_open), longer) in all.iter().zip((0..count).rev()) {
            match is_open {
                true => weight += weight / longer.max(1) as f64,
                false => finished.push((time, weight)),
            }
        }
        Self { finished, count, is_whole: all.last().is_some_and(|&(_, is_open)| !is_open) }
    }
}

impl Completion {
    /// Each time at which one finished, with the share that is estimated to have finished by then.
    fn shares(&self) -> impl Iterator<Item = (f64, f64)> {
        self.finished.iter().enumerate().scan(0.0, |sum, (index, &(time, weight))| {
            *sum += weight;
            let is_all = self.is_whole && index + 1 == self.finished.len();
            Some((time, if is_all { 1.0 } else { *sum / self.count as f64 }))
        })
    }

    /// The corners of the CDF, in percent. It ends below 100% if some are not known to finish.
    pub fn cdf(&self) -> impl Iterator<Item = (f64, f64)> {
        let start = self.finished.first().map(|&(time, _)| (time, 0.0));
        start.into_iter().chain(self.shares().map(|(time, share)| (time, share * 100.0)))
    }

    /// The share that finishes.
    pub fn coverage(&self) -> Option<f64> {
        (self.count > 0).then(|| self.shares().last().map_or(0.0, |(_, share)| share))
    }

    /// A percentile is the first time by which that share has finished, which is the nearest rank.
    pub fn quantiles(&self) -> Quantiles {
        // The margin is for rounding in the weights, and far less than the share of one observation.
        let at = |wanted: f64| self.shares().find(|&(_, share)| share >= wanted - 1e-12);
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|share| at(share).map(|(time, _)| tidy(time)));
        let max = self.finished.last().filter(|_| self.is_whole).map(|&(time, _)| tidy(time));
        let total: f64 = self.finished.iter().map(|(time, weight)| time * weight).sum();
        let mean = max.map(|_| tidy(total / self.count as f64));
        Quantiles {
            p50,
            p90,
            p99,
            max,
            mean,
            count: self.count,
            unfinished: self.count - self.finished.len(),
        }
    }
}

impl FromIterator<Option<f64>> for Quantiles {
    /// `None` stands for one that never finished.
    fn from_iter<I: IntoIterator<Item = Option<f64>>>(times: I) -> Self {
        let observe = |time: Option<f64>| time.map_or(Observation::Never, Observation::Finished);
        Completion::from_iter(times.into_iter().map(observe)).quantiles()
    }
}

#[cfg(test)]
mod tests {
    use super::Observation::*;
    use super::*;

    /// The product over all times of the share of those at risk that did not finish then,
    /// as Kaplan and Meier define it.
    fn product_limit(all: &[(u64, bool)], until: u64) -> f64 {
        let going_on = |time| {
            let at_risk = all.iter().filter(|&&(own, _)| own >= time).count().max(1);
            1.0 - all.iter().filter(|&&one| one == (time, true)).count() as f64 / at_risk as f64
        };
        (0..=until).map(going_on).product()
    }

    #[test]
    fn the_weights_give_the_product_limit_estimate_for_every_small_case() {
        // Five observations, each at one of three times, and each finished or not.
        for case in 0..6_u64.pow(5) {
            let digits = (0..5).map(|place| case / 6_u64.pow(place) % 6);
            let all: Vec<_> = digits.map(|digit| (digit / 2, digit % 2 == 0)).collect();
            let observe =
                |&(time, has_finished)| [CutShort, Finished][usize::from(has_finished)](time as f64);
            let completion: Completion = all.iter().map(observe).collect();
            let shares = [0, 1, 2].map(|until| 1.0 - product_limit(&all, until));
            assert!((completion.coverage().unwrap() - shares[2]).abs() < 1e-12, "{all:?}");

            let first_with = |wanted: f64| shares.iter().position(|&share| share > wanted - 1e-9);
            let Quantiles { p50, p90, max, mean, .. } = completion.quantiles();
            assert_eq!(
                [p50, p90, max],
                [0.5, 0.9, 1.0].map(|share| Some(first_with(share)? as f64)),
                "{all:?}"
            );
            assert_eq!(mean, max.map(|_| tidy(2.0 - shares[0] - shares[1])), "{all:?}");
        }
    }
}
