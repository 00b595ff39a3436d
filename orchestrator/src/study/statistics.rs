//! Means over seeds, and how far they can be trusted.

use std::fmt;

use serde::Serialize;
use statrs::distribution::{ContinuousCDF, StudentsT};
use testbed_input::words::figure;
use testbed_results::metrics::Unit;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Estimate {
    /// How many runs gave a value, and how many did not.
    pub n: usize,
    pub missing: usize,
    pub mean: Option<f64>,
    /// Student's interval for the mean, which takes two values.
    pub interval: Option<[f64; 2]>,
}

impl Estimate {
    pub const CONFIDENCE: f64 = 0.95;

    pub fn of(values: &[Option<f64>], confidence: f64) -> Self {
        let known: Vec<_> = values.iter().flatten().copied().filter(|value| value.is_finite()).collect();
        let n = known.len() as f64;
        // Summing the differences from the first keeps the mean of equal values exact.
        let mean =
            known.first().map(|first| first + known.iter().map(|value| value - first).sum::<f64>() / n);
        let interval = mean.zip(StudentsT::new(0.0, 1.0, n - 1.0).ok()).map(|(mean, student)| {
            let variance = known.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (n - 1.0);
            let margin = student.inverse_cdf(0.5 + confidence / 2.0) * (variance / n).sqrt();
            [mean - margin, mean + margin]
        });
        Self { n: known.len(), missing: values.len() - known.len(), mean, interval }
    }

    /// For the figure at `path`. If that is a share, the interval is cut off at 0 and 100%,
    /// beyond which its mean cannot lie.
    pub fn of_figure(path: &str, values: &[Option<f64>]) -> Self {
        let estimate = Self::of(values, Self::CONFIDENCE);
        // A sum of shares is none, and a program can give any metric such a name.
        let is_share = Unit::of(path.split(' ').next().unwrap_or(path)) == Unit::Share
            && !path.contains(".sum")
            && values.iter().flatten().all(|value| (0.0..=1.0).contains(value));
        let cut = |ends: [f64; 2]| if is_share { ends.map(|end| end.clamp(0.0, 1.0)) } else { ends };
        Self { interval: estimate.interval.map(cut), ..estimate }
    }

    /// In another unit. `factor` is positive.
    pub fn times(self, factor: f64) -> Self {
        let interval = self.interval.map(|ends| ends.map(|end| end * factor));
        Self { mean: self.mean.map(|mean| mean * factor), interval, ..self }
    }

    /// "4.2 ± 0.3", or "0.98 (0.93 to 1)" if the interval has been cut off.
    pub fn mean_in_words(&self) -> Option<String> {
        let mean = self.mean?;
        Some(match self.interval.filter(|[low, high]| low < high) {
            Some([low, high]) if figure(high - mean) == figure(mean - low) => {
                format!("{} ± {}", figure(mean), figure(high - mean))
            }
            Some([low, high]) => format!("{} ({} to {})", figure(mean), figure(low), figure(high)),
            None => figure(mean),
        })
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(mean) = self.mean_in_words() else { return f.write_str("no value") };
        f.write_str(&mean)?;
        if self.missing > 0 {
            write!(f, " ({} of {} runs gave no value)", self.missing, self.missing + self.n)
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_of_a_share_stays_within_0_and_100_percent() {
        let words = |path, values: [f64; 3]| Estimate::of_figure(path, &values.map(Some)).to_string();
        assert_eq!(words("groups.a.coverage during 1s..2s", [1.0, 1.0, 0.7]), "0.9 (0.47 to 1)");
        assert_eq!(words("operations.read.ok_share", [0.0, 0.0, 0.3]), "0.1 (0 to 0.53)");
        assert_eq!(words("overhead.wire", [1.0, 1.0, 0.7]), "0.9 ± 0.43");
    }

    #[test]
    fn intervals_agree_with_the_tables() {
        let margin = |values: &[f64]| {
            let estimate = Estimate::of(&values.iter().copied().map(Some).collect::<Vec<_>>(), 0.95);
            estimate.interval.map(|[_, high]| high - estimate.mean.unwrap())
        };
        // Student's t is 12.706 with one degree of freedom, and 2.776 with four.
        assert!((margin(&[0.0, 2.0]).unwrap() - 12.706).abs() < 1e-3);
        assert!((margin(&[1.0, 2.0, 3.0, 4.0, 5.0]).unwrap() - 2.7764 * 0.5_f64.sqrt()).abs() < 1e-3);
        // The differences in Student's own sleep data, whose interval is from 0.700 to 2.460.
        assert!((margin(&[1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4]).unwrap() - 0.880).abs() < 1e-3);
        assert_eq!((margin(&[0.1; 3]), margin(&[7.0])), (Some(0.0), None));
    }
}
