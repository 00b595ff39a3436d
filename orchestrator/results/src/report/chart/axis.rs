//! The range of an axis, and its ticks.

use crate::report::figures::number;

/// Sizes beyond these are drawn at the axis's end, so that no tick overflows or vanishes.
const SMALLEST: f64 = 1e-300;
const LARGEST: f64 = 1e306;
/// About how many ticks fit along an axis.
const TICKS: f64 = 5.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scale {
    #[default]
    Linear,
    Log,
}

pub(super) struct Axis {
    scale: Scale,
    ends: [f64; 2],
    pub ticks: Vec<f64>,
}

impl Axis {
    /// An axis between round values that takes in all of `values` that it can show.
    pub fn over(scale: Scale, values: impl Iterator<Item = f64>) -> Self {
        let ticks = match scale {
            Scale::Linear => ticks(values),
            Scale::Log => return Self::logarithmic(values),
        };
        Self { scale, ends: [ticks[0], ticks[ticks.len() - 1]], ticks }
    }

    /// A logarithmic axis ends at 1, 2 or 5 times a power of ten.
    /// Over a wide range, only the powers have ticks.
    fn logarithmic(values: impl Iterator<Item = f64>) -> Self {
        let sizes = values.filter(|&value| value > 0.0).map(|value| value.clamp(SMALLEST, LARGEST));
        let range =
            sizes.map(|size| (size, size)).reduce(|(low, high), (size, _)| (low.min(size), high.max(size)));
        let (low, high) = range.unwrap_or((1.0, 10.0));
        let powers = low.log10().floor() as i32 - 1..=high.log10().floor() as i32 + 1;
        let round = powers
            .flat_map(|power| [1.0, 2.0, 5.0].map(|factor| (power, factor, factor * 10_f64.powi(power))));
        let round: Vec<_> = round.collect();
        // The margins are for the rounding of negative powers.
        let first = round.partition_point(|&(.., value)| value <= low * (1.0 + 1e-9)) - 1;
        let last = round.partition_point(|&(.., value)| value < high * (1.0 - 1e-9)).max(first + 1);
        let steps = (last - first) as f64;
        let stride = (steps / 3.0 / TICKS).ceil() as i32;
        let is_tick = |power: i32, factor| steps <= TICKS + 2.0 || (factor == 1.0 && power % stride == 0);
        let ticks = round[first..=last].iter().filter(|tick| is_tick(tick.0, tick.1)).map(|tick| tick.2);
        Self { scale: Scale::Log, ends: [round[first].2, round[last].2], ticks: ticks.collect() }
    }

    pub fn of_categories(count: usize) -> Self {
        let ticks = (0..count).map(|index| index as f64).collect();
        Self { scale: Scale::Linear, ends: [-0.5, count as f64 - 0.5], ticks }
    }

    pub fn can_show(&self, value: f64) -> bool {
        self.scale == Scale::Linear || value > 0.0
    }

    /// Where a value lies along the axis, from 0 to 1.
    pub fn fraction(&self, value: f64) -> f64 {
        let [low, high] = self.ends;
        let [low, high, value] =
            [low, high, value.clamp(low, high)].map(|at| if self.scale == Scale::Log { at.ln() } else { at });
        (value - low) / (high - low)
    }
}

/// Round values at even steps that take in zero and all of `values`.
pub(in crate::report) fn ticks(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let (low, high) = values
        .filter(|value| value.is_finite())
        .map(|value| value.clamp(-LARGEST, LARGEST))
        .fold((0.0_f64, 0.0_f64), |(low, high), value| (low.min(value), high.max(value)));
    let (low, high) = if high - low > SMALLEST { (low, high) } else { (0.0, 1.0) };
    let rough = (high - low) / TICKS;
    let power = 10_f64.powf(rough.log10().floor());
    let step = [1.0, 2.0, 2.5, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|&step| step >= rough * 0.85)
        .unwrap_or(10.0 * power);
    // A run of a minute ends a moment after it. That is too little to see, and is not worth another tick.
    ((low / step).floor() as i32..=(high / step - 0.005).ceil() as i32)
        .map(|index| f64::from(index) * step)
        .collect()
}

/// A tick's label: "0.25", "5,000", "20k", "1e-9".
pub(super) fn label(value: f64) -> String {
    let (scale, suffix) = [(1e9_f64, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|&(scale, _)| value.abs() >= scale.max(1e4))
        .unwrap_or((1.0, ""));
    match value.abs() {
        0.0 | 1e-4..1e12 => format!("{}{suffix}", number(value / scale)),
        _ => format!("{value:.1e}").replace(".0e", "e"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logarithmic_axis_has_a_few_round_ticks() {
        let labels = |low, high| {
            Vec::from_iter(Axis::over(Scale::Log, [0.0, low, high].into_iter()).ticks.into_iter().map(label))
                .join(" ")
        };
        assert_eq!(labels(10.0, 60.0), "10 20 50 100");
        assert_eq!(labels(0.003, 40.0), "0.01 0.1 1 10");
        assert_eq!(labels(0.1, 0.1), "0.1 0.2");
        assert_eq!(labels(1e-6, 1e6), "1e-6 0.001 1 1,000 1M");
        assert!((Axis::over(Scale::Log, [1.0, 100.0].into_iter()).fraction(10.0) - 0.5).abs() < 1e-12);
    }
}
