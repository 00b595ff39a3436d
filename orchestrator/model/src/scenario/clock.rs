//! The `clock`, and the settings of the guest that keeps a virtual one.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use testbed_emulator::Bytes;
use testbed_input::{FromYaml, Result, Yaml};

use super::keys::GUEST;

/// Longer than any program takes to start, and short enough to wait for.
const PATIENCE: Duration = Duration::from_secs(20);
/// 2026-01-01. Any date would do, as long as it is always the same.
const DATE: Timestamp = Timestamp::constant(1_767_225_600, 0);
const LEAST_MEMORY: Bytes = Bytes(128 << 20);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum ClockKind {
    /// The host's
    #[default]
    Real,
    /// A guest kernel's, on which computing takes no time and one seed gives one run
    Virtual,
}

impl ClockKind {
    const NAMES: [(&str, Self); 2] = [("real", Self::Real), ("virtual", Self::Virtual)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

impl FromYaml for ClockKind {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        yaml.choice("a clock", &Self::NAMES)
    }
}

/// Why a run on the virtual clock is held to the pace of real time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pacing {
    Asked,
    /// Someone means to act on the run while it lasts.
    Attended,
    NoStop,
}

impl Pacing {
    /// What to tell a person who wonders why the run is slow.
    pub fn explain(self) -> &'static str {
        match self {
            Self::Asked => "held to the pace of real time, as `guest.pace` asks",
            Self::Attended => {
                "held to the pace of real time, to leave time for live commands; `guest: { pace: false }` \
                 lifts that"
            }
            Self::NoStop => "held to the pace of real time, since the scenario has no `stop`",
        }
    }
}

/// The model of processor that programs are shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Processor {
    #[default]
    Fixed,
    Host,
}

impl Processor {
    const NAMES: [(&str, Self); 2] = [("fixed", Self::Fixed), ("host", Self::Host)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

impl FromYaml for Processor {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        yaml.choice("a model of processor", &Self::NAMES)
    }
}

/// Whether the host keeps the memory of the guest's programs apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Isolation {
    #[default]
    Separate,
    Shared,
}

impl Isolation {
    const NAMES: [(&str, Self); 2] = [("separate", Self::Separate), ("shared", Self::Shared)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

impl FromYaml for Isolation {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        yaml.choice("a kind of isolation", &Self::NAMES)
    }
}

#[derive(Clone, Debug)]
pub struct GuestSettings {
    pub isolation: Isolation,
    pub processor: Processor,
    pub memory: Option<Bytes>,
    pub pace: Option<bool>,
    pub patience: Duration,
    pub preempt: bool,
    pub date: Timestamp,
}

impl FromYaml for GuestSettings {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&GUEST)?;
        let memory = fields.optional::<Bytes>("memory")?;
        if memory.is_some_and(|memory| memory.0 < LEAST_MEMORY.0) {
            return Err(fields.need("memory")?.problem("the guest needs at least 128MiB"));
        }
        Ok(Self {
            isolation: fields.or_default("isolation")?,
            processor: fields.or_default("processor")?,
            memory,
            pace: fields.optional("pace")?,
            patience: fields.get("patience").map_or(Ok(PATIENCE), Yaml::period)?,
            preempt: fields.or_default("preempt")?,
            date: fields.get("date").map_or(Ok(DATE), read_date)?,
        })
    }
}

fn read_date(yaml: &Yaml) -> Result<Timestamp> {
    let text = yaml.text()?;
    let civil = || TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    // The kernel counts nanoseconds since 1970 in 63 bits.
    let date = text.parse().ok().or_else(civil).filter(|date| (0..7_000_000_000).contains(&date.as_second()));
    date.ok_or_else(|| {
        yaml.problem(format!("`{text}` is not a date from 1970 to 2190"))
            .help("write it like 2027-03-01 or 2027-03-01T12:00")
    })
}
