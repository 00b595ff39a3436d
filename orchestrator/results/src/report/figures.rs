//! Measured amounts, to the three figures that they deserve.

use testbed_input::words::{counted, duration, figure, percent};

use crate::metrics::Unit;

/// Past this, an overhead reads better as a multiple than as a percentage.
pub const LARGE_OVERHEAD: f64 = 10.0;

fn rounded(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}

/// "12,345".
pub fn count(count: u64) -> String {
    counted(count as usize, "").trim_end_matches([' ', 's']).to_owned()
}

/// A whole number is probably a count, and stays exact.
pub fn number(value: f64) -> String {
    let sign = if value < 0.0 { "-" } else { "" };
    let size = value.abs();
    match size {
        0.0 | 1e-6..1000.0 => figure(value),
        1000.0..1e15 => {
            format!("{sign}{}", count(if size.fract() == 0.0 { size } else { rounded(size) } as u64))
        }
        _ => format!("{:e}", rounded(value)),
    }
}

fn scaled(value: f64, unit: &str) -> String {
    let value = rounded(value);
    let prefixes = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (scale, prefix) = prefixes.into_iter().find(|&(scale, _)| value >= scale).unwrap_or((1.0, ""));
    format!("{} {prefix}{unit}", number(rounded(value / scale)))
}

pub fn size(bytes: f64) -> String {
    scaled(bytes, "B")
}

pub fn rate(bits_per_second: f64) -> String {
    scaled(bits_per_second, "bit/s")
}

/// A value in `unit`, written in the unit that suits its size.
pub fn amount(value: f64, unit: Unit) -> String {
    match (unit, unit.seconds().map(|seconds| value * seconds)) {
        (_, Some(seconds @ 1e-6..1e9)) => duration(seconds),
        (Unit::Bytes, _) if (0.0..1e15).contains(&value) => size(value),
        (Unit::Share, _) if (0.0..=1.0).contains(&value) => percent(value),
        _ => unit.symbol().map_or_else(|| number(value), |symbol| format!("{} {symbol}", number(value))),
    }
}

pub fn overhead(share: f64) -> String {
    match share {
        ..1.0 => percent(share),
        ..LARGE_OVERHEAD => format!("{}%", number(rounded(share * 100.0))),
        _ => format!("{} times the content", number(rounded(share))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_have_three_figures() {
        assert_eq!([472_023.0, 999_999.0, 12.0, 0.0].map(size), ["472 kB", "1 MB", "12 B", "0 B"]);
        assert_eq!([0.1024, 1.5038, 1503.8].map(overhead), ["10.2%", "150%", "1,500 times the content"]);
        assert_eq!(
            [1.0, -1234.5, 123_456.0, 0.012_345, 1.5e308].map(number),
            ["1", "-1,230", "123,456", "0.0123", "1.5e308"]
        );
    }
}
