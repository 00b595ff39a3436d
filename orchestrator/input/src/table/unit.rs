//! Units as other people's files spell them, which is more ways than a scenario allows.

use std::fmt;
use std::time::Duration;

use testbed_emulator::Rate;

use super::phrase::is_in;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dimension {
    /// A time that a packet takes, for which minutes are more likely a misreading. In seconds.
    Delay,
    /// In seconds.
    Time,
    /// In bits a second.
    Rate,
    /// From zero to one.
    Share,
    /// In kilometres.
    Length,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unit {
    pub dimension: Dimension,
    /// In the dimension's base unit.
    pub size: f64,
}

/// Each unit's size and spellings, with the one to show first. All may take a plural `s`.
type Spellings = &'static [(f64, &'static str)];

const TIMES: Spellings = &[
    (1e-9, "ns nsec nano nanosec nanosecond"),
    (1e-6, "µs μs us usec µsec μsec micro microsec microsecond"),
    (1e-3, "ms msec milli millisec millisecond"),
    (1.0, "s sec second"),
    (60.0, "min m minute"),
    (3600.0, "h hr hour"),
    (86_400.0, "days d day"),
    (604_800.0, "weeks wk week"),
];
const SHARES: Spellings = &[
    (1.0, "fractions fraction frac"),
    (1e-2, "% pct perc percent percentage"),
    (1e-3, "‰ permil permille"),
    (1e-6, "ppm"),
];
const LENGTHS: Spellings =
    &[(1e-3, "m metre meter"), (1.0, "km kilometre kilometer"), (1.609_344, "miles mi mile")];
const PREFIXES: Spellings = &[
    (1e3, "k kilo"),
    (1e6, "m mega"),
    (1e9, "g giga"),
    (1e12, "t tera"),
    (1024.0, "ki kibi"),
    (1_048_576.0, "mi mebi"),
    (1_073_741_824.0, "gi gibi"),
    (1_099_511_627_776.0, "ti tebi"),
];

/// The prefixes that only units of time take, and that are part of their spellings.
const SMALL_PREFIXES: &str = "n nano u µ μ micro milli";

pub(super) fn is_prefix(word: &str) -> bool {
    is_in(SMALL_PREFIXES, word) || PREFIXES.iter().any(|(_, names)| is_in(names, word))
}

/// Splits `12.5 ms` into its number and what follows.
pub(super) fn split_number(text: &str) -> (&str, &str) {
    let is_exponent = |at: usize| {
        let digits = text[at..].strip_prefix(['e', 'E']).map(|rest| rest.trim_start_matches(['-', '+']));
        at > 0 && digits.is_some_and(|digits| digits.starts_with(|c: char| c.is_ascii_digit()))
    };
    let is_unit = |&(at, c): &(usize, char)| (c.is_alphabetic() || "%‰".contains(c)) && !is_exponent(at);
    let (number, rest) = text.split_at(text.char_indices().find(is_unit).map_or(text.len(), |(at, _)| at));
    (number.trim(), rest)
}

/// Without brackets and spaces.
fn tidy(text: &str) -> String {
    let text = text.trim_matches(|c| matches!(c, '(' | ')' | '[' | ']' | ' ' | '.'));
    if text.contains(' ') { text.replace(" per ", "/").replace(' ', "") } else { text.to_owned() }
}

fn look_up(spellings: Spellings, word: &str) -> Option<f64> {
    let find = |word| spellings.iter().find(|(_, names)| is_in(names, word));
    // `ms` is no plural of metres.
    find(word).or_else(|| find(word.strip_suffix('s').filter(|stem| stem.len() > 1)?)).map(|&(size, _)| size)
}

/// Only the case of the B tells bits from bytes in the short forms.
/// Shouted, `MBPS` is bits by custom, and `MB/S` could be either.
fn rate(text: &str) -> Option<f64> {
    let lower = text.to_ascii_lowercase();
    let per_second = ["/s", "/sec", "/second", "ps"].into_iter().find(|ending| lower.ends_with(ending));
    let (amount, ending) = text.split_at(text.len() - per_second.map_or(0, str::len));
    let names = ["bits", "bit", "bytes", "byte", "octets", "octet", "b"];
    let name = names.into_iter().find(|name| lower[..amount.len()].ends_with(name))?;
    let bits = match name {
        "bits" | "bit" => 1.0,
        _ if per_second.is_none() => return None,
        "b" if amount.ends_with('b') || ending == "PS" => 1.0,
        "b" if ending.starts_with("/S") && !ending.contains(char::is_lowercase) => return None,
        _ => 8.0,
    };
    let prefix = &lower[..amount.len() - name.len()];
    Some(bits * if prefix.is_empty() { 1.0 } else { look_up(PREFIXES, prefix)? })
}

impl Dimension {
    fn spellings(self) -> Spellings {
        match self {
            Self::Delay | Self::Time => TIMES,
            Self::Rate => &[],
            Self::Share => SHARES,
            Self::Length => LENGTHS,
        }
    }

    /// The unit that `text` names.
    pub fn unit(self, text: &str) -> Option<Unit> {
        let text = tidy(text);
        let size =
            if self == Self::Rate { rate(&text) } else { look_up(self.spellings(), &text.to_lowercase()) };
        Some(Unit { dimension: self, size: size? })
    }

    /// A unit or a multiple of one, like `10us`.
    pub fn multiple(self, text: &str) -> Option<Unit> {
        let (number, unit) = split_number(text);
        let factor = if number.is_empty() { 1.0 } else { number.parse().ok()? };
        Some(Unit { dimension: self, size: self.unit(unit)?.size * factor })
            .filter(|unit| unit.size.is_normal() && unit.size > 0.0)
    }

    /// The unit that a title names: `RTT (us)`, `Delays in microseconds`, `rtt_us`.
    pub fn unit_in(self, title: &str) -> Option<Unit> {
        let bracketed = title.split(['(', '[']).skip(1).filter_map(|rest| rest.split([')', ']']).next());
        let last = [" in ", "_", ", ", ": "].into_iter().filter_map(|mark| Some(title.rsplit_once(mark)?.1));
        bracketed
            .chain(last)
            .filter(|&text| text != "US")
            .find_map(|text| self.unit(text))
            .filter(|unit| unit.size <= 1.0)
    }

    pub(super) fn is_any_unit(text: &str) -> bool {
        let text = tidy(text);
        let lower = text.to_lowercase();
        rate(&text).is_some()
            || [TIMES, SHARES, LENGTHS].iter().any(|spellings| look_up(spellings, &lower).is_some())
    }

    /// Some units to suggest, the likeliest first.
    pub(super) fn examples(self) -> &'static [&'static str] {
        match self {
            Self::Delay => &["ms", "us", "s"],
            Self::Time => &["s", "ms", "min", "h", "days"],
            Self::Rate => &["Mbit/s", "kbit/s", "bit/s", "MB/s"],
            Self::Share => &["percent", "fraction"],
            Self::Length => &["km", "m", "miles"],
        }
    }
}

impl Unit {
    pub const MILLISECOND: Self = Self { dimension: Dimension::Delay, size: 1e-3 };
    pub const SECOND: Self = Self { dimension: Dimension::Time, size: 1.0 };
    pub const DAY: Self = Self { dimension: Dimension::Time, size: 86_400.0 };
    pub const BIT_PER_SECOND: Self = Self { dimension: Dimension::Rate, size: 1.0 };
    pub const FRACTION: Self = Self { dimension: Dimension::Share, size: 1.0 };
    pub const KILOMETRE: Self = Self { dimension: Dimension::Length, size: 1.0 };

    pub fn of_delay(delay: Duration) -> Self {
        Self { dimension: Dimension::Delay, size: delay.as_secs_f64() }
    }

    /// Converts `number` from this unit to the base unit.
    pub fn times(self, number: f64) -> f64 {
        // A hundredth has no exact float, so 7% would not come out as 0.07.
        if self.dimension == Dimension::Share { number / self.size.recip() } else { number * self.size }
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spellings = self.dimension.spellings();
        let Some(least) = spellings.first() else {
            let sizes = [(1.0, "bit/s"), (1e3, "kbit/s"), (1e6, "Mbit/s"), (1e9, "Gbit/s")];
            return match sizes.iter().find(|(size, _)| *size == self.size) {
                Some((_, name)) => f.write_str(name),
                None => write!(f, "units of {}", Rate::from_bits_per_second(self.size as u64)),
            };
        };
        let (size, names) = spellings.iter().find(|(size, _)| *size == self.size).unwrap_or(least);
        let name = names.split(' ').next().unwrap_or_default();
        if *size == self.size {
            f.write_str(name)
        } else {
            write!(f, "units of {} {name}", crate::words::figure(self.size / size))
        }
    }
}
