//! The distribution of any number of samples, in memory that does not grow with their number.
//!
//! Each distinct value is counted by itself until there are more than [`MOST_EXACT`] of them. From then on,
//! values that differ by less than 0.1% share a bin, of which there are 1,024 for each power of two in use. A
//! bin stands for the largest value in it, so a percentile is always a value that was reported,
//! and is never too low.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

const MOST_EXACT: usize = 10_000;
/// Of the 52 bits in a float's fraction, a bin ignores all but the first ten.
const IGNORED_BITS: u32 = 42;

/// The figures of a distribution, as the summary has them. All but `count` are absent if there is no sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Samples {
    pub count: u64,
    pub mean: Option<f64>,
    pub min: Option<f64>,
    pub p50: Option<f64>,
    pub p90: Option<f64>,
    pub p99: Option<f64>,
    pub max: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
struct Bin {
    count: u64,
    largest: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Distribution {
    /// In the order of their values.
    bins: BTreeMap<i64, Bin>,
    is_binned: bool,
    count: u64,
    min: Option<f64>,
    sum: f64,
    /// What rounding has taken from `sum`, as in Neumaier's summation.
    rounding: f64,
}

impl Distribution {
    /// A value that is not finite is not a sample.
    pub fn add(&mut self, value: f64) {
        if value.is_finite() {
            // Adding zero turns a negative zero into the ordinary one.
            let value = value + 0.0;
            self.add_totals(1, value, value);
            self.add_bin(Bin { count: 1, largest: value });
        }
    }

    pub fn merge(&mut self, other: &Self) {
        let Some(min) = other.min else { return };
        self.add_totals(other.count, min, other.sum);
        self.rounding += other.rounding;
        if other.is_binned {
            self.start_binning();
        }
        for &bin in other.bins.values() {
            self.add_bin(bin);
        }
    }

    fn add_totals(&mut self, count: u64, min: f64, sum: f64) {
        self.count += count;
        self.min = Some(self.min.map_or(min, |own| own.min(min)));
        let (larger, smaller) = if self.sum.abs() >= sum.abs() { (self.sum, sum) } else { (sum, self.sum) };
        self.sum = larger + smaller;
        self.rounding += (larger - self.sum) + smaller;
    }

    fn add_bin(&mut self, Bin { count, largest }: Bin) {
        // The bits of a positive float are in the order of its value.
        // Rounding them up leaves zero a bin of its own.
        let size =
            largest.abs().to_bits().div_ceil(if self.is_binned { 1 << IGNORED_BITS } else { 1 }) as i64;
        let bin =
            self.bins.entry(if largest < 0.0 { -size } else { size }).or_insert(Bin { count: 0, largest });
        *bin = Bin { count: bin.count + count, largest: bin.largest.max(largest) };
        if self.bins.len() > MOST_EXACT {
            self.start_binning();
        }
    }

    fn start_binning(&mut self) {
        if !std::mem::replace(&mut self.is_binned, true) {
            for bin in std::mem::take(&mut self.bins).into_values() {
                self.add_bin(bin);
            }
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Values in rising order, each with how many samples are at most that.
    fn ranks(&self) -> impl Iterator<Item = (f64, u64)> {
        self.bins.values().scan(0, |rank, bin| {
            *rank += bin.count;
            Some((bin.largest, *rank))
        })
    }

    /// The corners of the CDF: values in rising order, each with the percentage of samples that are at most
    /// that. The first is the least value, at 0%.
    pub fn cdf(&self) -> impl Iterator<Item = (f64, f64)> {
        let corners = self.ranks().map(|(value, rank)| (value, rank as f64 * 100.0 / self.count as f64));
        self.min.map(|min| (min, 0.0)).into_iter().chain(corners)
    }

    /// Takes percentiles by nearest rank.
    pub fn summary(&self) -> Samples {
        let [p50, p90, p99, max] = [50, 90, 99, 100].map(|percent| {
            self.ranks().find(|&(_, rank)| rank * 100 >= self.count * percent).map(|(value, _)| value)
        });
        let mean = self.min.zip(max).map(|(min, max)| self.mean().clamp(min, max));
        Samples { count: self.count, mean, min: self.min, p50, p90, p99, max }
    }

    /// A sum that has overflowed is made again from the bins, in parts that cannot.
    fn mean(&self) -> f64 {
        let count = self.count as f64;
        match self.sum + self.rounding {
            sum if sum.is_finite() => sum / count,
            _ => self.bins.values().map(|bin| bin.largest * (bin.count as f64 / count)).sum(),
        }
    }
}

impl FromIterator<f64> for Distribution {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut distribution = Self::default();
        for value in values {
            distribution.add(value);
        }
        distribution
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary(values: &[f64]) -> Samples {
        Distribution::from_iter(values.iter().copied()).summary()
    }

    /// Numbers from 0 to 1 that are spread evenly, and come in no order.
    fn scattered(count: u32) -> impl Iterator<Item = f64> + Clone {
        (1..=count).map(|index| (f64::from(index) * std::f64::consts::SQRT_2).fract())
    }

    #[test]
    fn a_few_samples_give_exact_figures_whatever_their_size_and_sign() {
        let Samples { count, mean, min, p50, p90, max, .. } = summary(&[4.0, 100.0, 1.0, 3.0, 2.0]);
        assert_eq!((count, [mean, min, p50, p90, max]), (5, [22.0, 1.0, 3.0, 100.0, 100.0].map(Some)));
        assert_eq!(summary(&[-5.0, -0.0, 0.0, -7.5, 5e-324]).p50.map(f64::to_bits), Some(0));
        assert_eq!(summary(&[3e-300, 1e-300, 2e-300]).p50, Some(2e-300));
        assert_eq!(summary(&[1e20, 3.0, -1e20]).mean, Some(1.0));
        assert_eq!(summary(&[f64::MAX, f64::MAX, 0.0, 0.0]).mean, Some(f64::MAX / 2.0));
        assert_eq!(summary(&[f64::NAN, f64::INFINITY]), Samples::default());
    }

    #[test]
    fn a_percentile_of_many_samples_is_at_most_a_thousandth_too_high() {
        let shapes: [fn(f64) -> f64; 5] = [
            |share| share,
            |share| -1e-12 / share,
            |share| (share - 0.7) * 1e300,
            |share| 10_f64.powf(share * 600.0 - 300.0),
            |share| (share - 0.6).max(0.0),
        ];
        for shape in shapes {
            let mut values: Vec<_> = scattered(50_000).map(shape).collect();
            let all = summary(&values);
            let mut merged = Distribution::default();
            for part in [&values[..5], &values[5..30_000], &values[30_000..]] {
                merged.merge(&part.iter().copied().collect());
            }
            assert_eq!(Samples { mean: all.mean, ..merged.summary() }, all);

            values.sort_by(f64::total_cmp);
            assert_eq!((all.count, all.min, all.max), (50_000, Some(values[0]), Some(values[49_999])));
            for (found, exact) in
                [(all.p50, values[24_999]), (all.p90, values[44_999]), (all.p99, values[49_499])]
            {
                let excess = found.unwrap() - exact;
                assert!((0.0..=exact.abs() / 1000.0).contains(&excess), "{found:?} for {exact}");
            }
        }
    }

    #[test]
    fn more_samples_take_no_more_memory() {
        let bins =
            |count| Distribution::from_iter(scattered(count).map(|share| 1.0 + share * 15.0)).bins.len();
        assert_eq!([bins(10_000), bins(100_000), bins(400_000)], [10_000, 4096, 4096]);
    }
}
