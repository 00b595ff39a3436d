//! What can be wrong with a node's own clock and its own disk.

use std::fmt;
use std::time::Duration;

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};
use testbed_emulator::Probability;
use testbed_input::Shape::Scalar;
use testbed_input::{Fields, FromYaml, Key, Result, Section, Yaml};

use crate::link::{Continuous, Spread};

const BILLION: i64 = 1_000_000_000;
/// A process cannot be killed while it waits for its disk, so this is also how late a `kill` can be.
const SLOWEST_SYNC: Duration = Duration::from_secs(60);

pub(crate) const OFFSET: Key =
    Key("offset", Scalar("time or range"), "how far the calendar is ahead, or with a minus sign behind");
pub(crate) const DRIFT: Key = Key(
    "drift",
    Scalar("percentage, ppm or range"),
    "how much too fast all of the node's clocks run, or with a minus sign too slow; from -50% to 100%",
);
pub static SKEW: Section = Section { name: "a group's `skew`", keys: &[OFFSET, DRIFT] };

/// Settings as a scenario would have them: each key that differs from its default, with its value.
pub type Amounts = Vec<(String, String)>;

/// The state of a node's clock and disk. By default both are sound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Hardware {
    pub skew: Skew,
    pub disk: DiskTrouble,
}

/// In nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Serialize, Deserialize)]
pub struct Offset(pub i64);

impl Offset {
    /// Fifty years. However many faults add up, the calendar stays within what the kernel can count.
    const LARGEST: i64 = 50 * 365 * 86_400 * BILLION;
}

impl FromYaml for Offset {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let text = yaml.text()?.trim();
        let size: Duration =
            Yaml::from_text(text.strip_prefix(['-', '+']).unwrap_or(text), &yaml.place).read()?;
        let nanos = size.as_nanos().min(Self::LARGEST as u128) as i64;
        Ok(Self(if text.starts_with('-') { -nanos } else { nanos }))
    }
}

impl Continuous for Offset {
    fn to_f64(self) -> f64 {
        self.0 as f64
    }

    /// To a microsecond, so that what was drawn is short to write.
    fn from_f64(nanos: f64) -> Self {
        Self((nanos / 1e3).round() as i64 * 1000)
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}s", self.0 as f64 / 1e9)
    }
}

/// The nanoseconds that a clock gains in each true second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Serialize, Deserialize)]
pub struct Drift(pub i64);

impl Drift {
    const SLOWEST: i64 = -BILLION / 2;
    const FASTEST: i64 = BILLION;

    /// The nanoseconds that it gains in so much true time.
    pub fn gain_in(self, time: Duration) -> i64 {
        (time.as_nanos() as i128 * i128::from(self.0) / i128::from(BILLION)) as i64
    }
}

impl FromYaml for Drift {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let text = yaml.text()?.trim();
        let in_unit =
            |(unit, scale): (&str, f64)| Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale);
        let gain = [("%", 1e7), ("ppm", 1e3), ("", 0.0)].into_iter().find_map(in_unit);
        gain.filter(|_| text == "0" || text.ends_with(['%', 'm']))
            .filter(|gain| (Self::SLOWEST as f64..=Self::FASTEST as f64).contains(gain))
            .map(Self::from_f64)
            .ok_or_else(|| {
                yaml.problem(format!("`{text}` is not a drift from -50% to 100%"))
                    .help("write it like 0.01%, -2% or 50ppm")
            })
    }
}

impl Continuous for Drift {
    fn to_f64(self) -> f64 {
        self.0 as f64
    }

    fn from_f64(gain: f64) -> Self {
        Self(gain.round() as i64)
    }
}

impl fmt::Display for Drift {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", self.0 as f64 / 1e7)
    }
}

/// How a node's clock differs from the run's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Skew {
    pub offset: Offset,
    pub drift: Drift,
}

impl Skew {
    /// Both at once.
    pub fn and(self, other: Self) -> Self {
        Self {
            offset: Offset((self.offset.0 + other.offset.0).clamp(-Offset::LARGEST, Offset::LARGEST)),
            drift: Drift((self.drift.0 + other.drift.0).clamp(Drift::SLOWEST, Drift::FASTEST)),
        }
    }

    pub fn amounts(self) -> Amounts {
        let has_drift = self.drift != Drift::default();
        let offset = (self.offset != Offset::default() || !has_drift)
            .then(|| ("offset".into(), self.offset.to_string()));
        offset.into_iter().chain(has_drift.then(|| ("drift".into(), self.drift.to_string()))).collect()
    }
}

/// A skew as it was written, to be drawn for each node.
#[derive(Clone, Copy, Debug)]
pub struct SkewRange {
    offset: Spread<Offset>,
    drift: Spread<Drift>,
}

impl SkewRange {
    pub(crate) fn from_fields(fields: Fields<'_>) -> Result<Self> {
        let (offset, drift) = (fields.optional("offset")?, fields.optional("drift")?);
        if offset.is_none() && drift.is_none() {
            return Err(fields
                .map
                .problem("`skew` needs `offset` or `drift`")
                .help("add one, like `offset: 30s`"));
        }
        Ok(Self { offset: or_none(offset), drift: or_none(drift) })
    }

    pub fn draw(self, rng: &mut impl Rng) -> Skew {
        Skew { offset: self.offset.at(rng.random()), drift: self.drift.at(rng.random()) }
    }
}

impl FromYaml for SkewRange {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        Self::from_fields(yaml.fields(&SKEW)?)
    }
}

fn or_none<T: Continuous + Default>(amount: Option<Spread<T>>) -> Spread<T> {
    amount.unwrap_or(Spread::fixed(T::default()))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskTrouble {
    pub is_full: bool,
    /// The probability that a request to read or write a file's data fails.
    pub errors: Probability,
    /// How long each flush takes.
    pub sync: Duration,
}

impl DiskTrouble {
    /// Both at once: the worse of each.
    pub fn and(self, other: Self) -> Self {
        Self {
            is_full: self.is_full || other.is_full,
            errors: if self.errors > other.errors { self.errors } else { other.errors },
            sync: self.sync.max(other.sync),
        }
    }

    pub fn amounts(self) -> Amounts {
        let amounts = [
            (self.is_full, "full", self.is_full.to_string()),
            (self.errors.fraction() > 0.0, "errors", self.errors.to_string()),
            (
                !self.sync.is_zero() || self == Self::default(),
                "sync",
                format!("{}s", self.sync.as_nanos() as f64 / 1e9),
            ),
        ];
        amounts.into_iter().filter_map(|(is_set, key, value)| is_set.then_some((key.into(), value))).collect()
    }
}

/// A disk's trouble as it was written, to be drawn for each node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DiskTroubleRange {
    is_full: bool,
    errors: Spread<Probability>,
    sync: Spread<Duration>,
}

impl DiskTroubleRange {
    pub fn from_fields(fields: Fields<'_>) -> Result<Self> {
        let is_full = fields.or_default::<bool>("full")?;
        let errors = fields.optional("errors")?;
        let sync = fields.optional("sync")?;
        if !is_full && errors.is_none() && sync.is_none() {
            let problem = fields.map.problem("`disk` needs `full: true`, `errors` or `sync`");
            return Err(problem.help("to end a fault of the disk, give that fault a `for`"));
        }
        let sync = or_none(sync);
        if sync.high > SLOWEST_SYNC {
            return Err(fields.need("sync")?.problem("a sync can take a minute at most"));
        }
        Ok(Self { is_full, errors: or_none(errors), sync })
    }

    /// To the precision that [`DiskTrouble::amounts`] writes.
    pub fn draw(self, rng: &mut impl Rng) -> DiskTrouble {
        let (errors, sync) = (self.errors.at(rng.random()), self.sync.at(rng.random()));
        DiskTrouble {
            is_full: self.is_full,
            errors: Probability::clamped((errors.fraction() * 1e8).round() / 1e6 / 100.0),
            sync: Duration::from_micros(sync.as_micros() as u64),
        }
    }
}
