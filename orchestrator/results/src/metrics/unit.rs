//! The unit of a figure, which its key gives: `completion_s.p50` is in seconds,
//! and `metrics.lookup_ms.mean` in milliseconds.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Milliseconds,
    Microseconds,
    Bytes,
    /// A part of a whole, from 0 to 1.
    Share,
    Plain,
}

impl Unit {
    /// A key without the ending that gives its unit, and that unit.
    pub fn split(key: &str) -> (&str, Self) {
        const ENDINGS: [(&str, Unit); 5] = [
            ("_s", Unit::Seconds),
            ("_ms", Unit::Milliseconds),
            ("_us", Unit::Microseconds),
            ("_bytes", Unit::Bytes),
            ("_share", Unit::Share),
        ];
        let split = ENDINGS.into_iter().find_map(|(ending, unit)| Some((key.strip_suffix(ending)?, unit)));
        split.unwrap_or((key, if key.ends_with("coverage") { Self::Share } else { Self::Plain }))
    }

    /// `path` is a dotted path into the summary, or the name of a metric.
    pub fn of(path: &str) -> Self {
        if matches!(path.rsplit('.').next(), Some("count" | "unfinished")) {
            return Self::Plain;
        }
        // The last key with a unit decides, since those before it may be names that the user chose.
        let mut units = path.rsplit('.').map(|key| Self::split(key).1);
        units.find(|&unit| unit != Self::Plain).unwrap_or(Self::Plain)
    }

    /// How many seconds one of it is, if it is a unit of time.
    pub fn seconds(self) -> Option<f64> {
        match self {
            Self::Seconds => Some(1.0),
            Self::Milliseconds => Some(1e-3),
            Self::Microseconds => Some(1e-6),
            Self::Bytes | Self::Share | Self::Plain => None,
        }
    }

    /// For an axis that shows the figure as it is. That leaves a share as a fraction, which has no symbol.
    pub fn symbol(self) -> Option<&'static str> {
        match self {
            Self::Seconds => Some("s"),
            Self::Milliseconds => Some("ms"),
            Self::Microseconds => Some("µs"),
            Self::Bytes => Some("bytes"),
            Self::Share | Self::Plain => None,
        }
    }
}
