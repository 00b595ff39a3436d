//! Quantities, and the way people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// A quantity that could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{text}` {problem}")]
pub struct UnitError {
    text: String,
    problem: &'static str,
    remedy: &'static str,
}

impl UnitError {
    /// How to write this kind of quantity.
    pub fn remedy(&self) -> &'static str {
        self.remedy
    }
}

/// One kind of quantity: its units, as multiples of the base unit, and its largest value.
struct Dimension {
    scale: fn(&str) -> Option<f64>,
    max: f64,
    remedy: &'static str,
}

impl Dimension {
    fn error(&self, text: &str, problem: &'static str) -> UnitError {
        UnitError { text: text.to_owned(), problem, remedy: self.remedy }
    }

    fn read(&self, text: &str) -> Result<f64, UnitError> {
        self.read_term(text.trim()).map_err(|problem| self.error(text, problem))
    }

    fn read_term(&self, text: &str) -> Result<f64, &'static str> {
        if text.starts_with('-') {
            return Err("is negative");
        }
        if text.contains(',') {
            return Err("has a comma, where decimals take a point and thousands nothing");
        }
        let (number, unit) = text.split_at(text.find(|c| !is_numeral(c)).unwrap_or(text.len()));
        let number: f64 = number.parse().map_err(|_| "does not start with a number")?;
        let value = match unit.trim() {
            "" if number == 0.0 => 0.0,
            "" => return Err("has no unit"),
            unit => number * (self.scale)(unit).ok_or("has an unknown unit")?,
        };
        if value > self.max { Err("is too large") } else { Ok(value) }
    }
}

fn is_numeral(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

/// The factor of an SI or IEC prefix, in either case.
fn prefix(prefix: &str) -> Option<f64> {
    let prefix = prefix.to_ascii_lowercase();
    let (letter, base) = prefix.strip_suffix('i').map_or((&*prefix, 1000_f64), |letter| (letter, 1024.0));
    match ["k", "m", "g", "t"].iter().position(|known| *known == letter) {
        Some(index) => Some(base.powi(index as i32 + 1)),
        None => prefix.is_empty().then_some(1.0),
    }
}

/// Writes `value` with the largest of `units` that keeps it at one or more.
fn write_scaled(f: &mut fmt::Formatter<'_>, value: u64, units: &[(u64, &str)]) -> fmt::Result {
    let (scale, unit) = units.iter().rfind(|(scale, _)| value >= *scale).unwrap_or(&units[0]);
    let rounded = (value as f64 / *scale as f64 * 1000.0).round() / 1000.0;
    f.pad(&format!("{rounded} {unit}"))
}

/// The speed of a pipe, in bits of IP packets a second. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Rate(u64);

const RATE: Dimension = Dimension {
    scale: |unit| {
        // Only the case of the B tells bits from bytes in the short forms.
        let short = [("bps", 1.0), ("b/s", 1.0), ("Bps", 8.0), ("B/s", 8.0)];
        let long = ["bit", "bits", "bit/s", "bits/s"];
        let lower = unit.to_ascii_lowercase();
        let short = short.iter().find_map(|(name, bits)| Some(prefix(unit.strip_suffix(name)?)? * bits));
        short.or_else(|| long.iter().find_map(|name| prefix(lower.strip_suffix(name)?)))
    },
    max: 1e15,
    remedy: "write a rate like 200kbit, 10mbit, 1gbit, 10Mbps (bits), 2MB/s (bytes) or unlimited",
};

impl Rate {
    /// Packets take no time to send.
    pub const UNLIMITED: Self = Self(u64::MAX);

    /// A rate of at least one bit a second.
    pub fn from_bits_per_second(bits: u64) -> Self {
        Self(bits.max(1))
    }

    /// Bits a second, or `None` if unlimited.
    pub fn bits_per_second(self) -> Option<u64> {
        (self != Self::UNLIMITED).then_some(self.0)
    }

    /// Nanoseconds to send `bytes`, rounded up so that no pipe beats its rate.
    #[inline]
    pub(crate) fn nanos_to_send(self, bytes: u16) -> u64 {
        // Below 2^53 a float's quotient has the right whole part,
        // and older processors find it six times as fast.
        let work = i64::from(bytes) * 8_000_000_000;
        let bits = self.0.min(1 << 52) as i64;
        if self == Self::UNLIMITED { 0 } else { ((work + bits - 1) as f64 / bits as f64) as i64 as u64 }
    }

    pub(crate) fn bytes_in(self, time: Duration) -> Bytes {
        Bytes((self.0 as f64 * time.as_secs_f64() / 8.0).round() as u64)
    }
}

impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        if text.trim().eq_ignore_ascii_case("unlimited") {
            return Ok(Self::UNLIMITED);
        }
        match RATE.read(text)?.round() as u64 {
            0 => Err(RATE.error(text, "would carry nothing")),
            bits => Ok(Self(bits)),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(1, "bit/s"), (1000, "kbit/s"), (1_000_000, "Mbit/s"), (1_000_000_000, "Gbit/s")];
        match self.bits_per_second() {
            Some(bits) => write_scaled(f, bits, &units),
            None => f.pad("unlimited"),
        }
    }
}

/// An amount of data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Bytes(pub u64);

const SIZE: Dimension = Dimension {
    scale: |unit| prefix(["B", "bytes", "byte"].iter().find_map(|name| unit.strip_suffix(name))?),
    max: 1e15,
    remedy: "write a size like 1500B, 100kB (1000 bytes each), 100KiB (1024 each) or 2MiB",
};

impl FromStr for Bytes {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        Ok(Self(SIZE.read(text)?.round() as u64))
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, &[(1, "B"), (1000, "kB"), (1_000_000, "MB"), (1_000_000_000, "GB")])
    }
}

/// A number from zero to one.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Probability(f64);

const SHARE: Dimension = Dimension {
    scale: |unit| (unit == "%").then_some(1.0),
    max: 100.0,
    remedy: "write a percentage from 0% to 100%, like 0.5%",
};

impl Probability {
    /// The probability nearest to `fraction`; zero if that is not a number.
    pub fn clamped(fraction: f64) -> Self {
        Self(if fraction.is_nan() { 0.0 } else { fraction.clamp(0.0, 1.0) })
    }

    /// The value, from zero to one.
    pub fn fraction(self) -> f64 {
        self.0
    }
}

impl FromStr for Probability {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        Ok(Self(SHARE.read(text)? / 100.0))
    }
}

impl fmt::Display for Probability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}%", (self.0 * 1e8).round() / 1e6))
    }
}

const DURATION: Dimension = Dimension {
    scale: |unit| {
        Some(match &*unit.to_lowercase() {
            "ns" => 1.0,
            "us" | "µs" | "μs" => 1e3,
            "ms" | "msec" => 1e6,
            "s" | "sec" | "secs" | "second" | "seconds" => 1e9,
            "m" | "min" | "mins" | "minute" | "minutes" => 60e9,
            "h" | "hour" | "hours" => 3600e9,
            "d" | "day" | "days" => 86_400e9,
            _ => return None,
        })
    },
    // Ten years: sums of such times stay far inside 64 bits of nanoseconds.
    max: 3653.0 * 86_400e9,
    remedy: "write a time like 250us, 20ms, 5s, 2m, 1m30s or 4h",
};

/// Reads a time such as `20ms` or `1m30s`.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let mut nanos = 0.0;
    let mut rest = text.trim();
    loop {
        let unit = rest.find(char::is_alphabetic).unwrap_or(rest.len());
        let end = rest[unit..].find(is_numeral).map_or(rest.len(), |next| unit + next);
        nanos += DURATION.read_term(&rest[..end]).map_err(|problem| DURATION.error(text, problem))?;
        rest = &rest[end..];
        if rest.is_empty() {
            return Ok(Duration::from_nanos(nanos.round() as u64));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_case_of_the_b_tells_bits_from_bytes() {
        let bits = |text: &str| text.parse::<Rate>().unwrap().bits_per_second().unwrap();
        for text in ["10mbit", "10Mbit/s", "10 Mbps", "10mbps", "10Mb/s", "1.25MB/s", "10000KBIT"] {
            assert_eq!(bits(text), 10_000_000, "{text}");
        }
        assert_eq!(bits("1KiB/s"), 8192);
    }

    #[test]
    fn sizes_and_times_are_read_exactly() {
        assert_eq!("100KiB".parse(), Ok(Bytes(102_400)));
        assert_eq!("100 KB".parse(), Ok(Bytes(100_000)));
        assert_eq!(parse_duration("1m 30s"), Ok(Duration::from_secs(90)));
        assert_eq!(parse_duration("0.1ms"), Ok(Duration::from_micros(100)));
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
    }

    #[test]
    fn doubtful_quantities_are_refused() {
        for text in ["20", "1m30", "-1s", "1,5s", "ms", "", "1e9s", "99999d", "1.2.3s"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        for text in ["10", "10M", "10MB", "0mbit", "10MBPS"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
        assert!("100kb".parse::<Bytes>().is_err());
        assert!("0.1".parse::<Probability>().is_err());
        assert!("101%".parse::<Probability>().is_err());
    }
}
