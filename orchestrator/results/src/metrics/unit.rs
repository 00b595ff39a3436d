//! The unit of a figure, which its key gives: `completion_s.p50` is in seconds, and `metrics.lookup_ms.mean` in milliseconds.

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
    /// `path` is a dotted path into the summary, or the name of a metric.
    pub fn of(path: &str) -> Self {
        const SUFFIXES: [(&str, Unit); 6] = [
            ("_s", Unit::Seconds),
            ("_ms", Unit::Milliseconds),
            ("_us", Unit::Microseconds),
            ("_bytes", Unit::Bytes),
            ("coverage", Unit::Share),
            ("_share", Unit::Share),
        ];
        if matches!(path.rsplit('.').next(), Some("count" | "unfinished")) {
            return Self::Plain;
        }
        // The last key with a unit decides, since those before it may be names that the user chose.
        let unit = |key: &str| SUFFIXES.into_iter().find(|(suffix, _)| key.ends_with(suffix));
        path.rsplit('.').find_map(unit).map_or(Self::Plain, |(_, unit)| unit)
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
