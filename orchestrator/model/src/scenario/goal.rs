//! The `measure`, `tolerance` and `stop` sections: what a run is about, and when it is over.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_emulator::{Bytes, Probability};
use testbed_input::{FromYaml, Result, Yaml, one_of};

use super::group::{self, Group};
use super::keys;
use crate::fault::{Anchor, Anchors, Moment};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stop {
    #[default]
    Never,
    After(Duration),
    /// At a moment that counts from something that happens in the run.
    At {
        moment: Moment,
        timeout: Option<Duration>,
    },
    Complete {
        timeout: Option<Duration>,
        items: usize,
    },
}

impl Stop {
    /// The longest that the run can last.
    pub fn horizon(self) -> Option<Duration> {
        match self {
            Self::Never => None,
            Self::After(time) => Some(time),
            Self::At { timeout, .. } | Self::Complete { timeout, .. } => timeout,
        }
    }

    /// The moments that the run does not outlast.
    pub(super) fn ends(self) -> Vec<Moment> {
        let horizon = self.horizon().map(|offset| Moment { anchor: Anchor::Start, offset });
        let own = if let Self::At { moment, .. } = self { Some(moment) } else { None };
        horizon.into_iter().chain(own).collect()
    }

    pub(super) fn read(yaml: Option<&Yaml>, anchors: &Anchors) -> Result<Self> {
        let Some(yaml) = yaml else { return Ok(Self::Never) };
        let fields = yaml.fields(&keys::STOP)?;
        let timeout = fields.get("timeout").map(Yaml::period).transpose()?;
        match fields.choose(&[("when", false), ("after", true)])? {
            (true, time) => {
                fields.forbid(&["items"], "with `after`")?;
                match anchors.read(time)? {
                    Moment { anchor: Anchor::Start, offset } => fields
                        .forbid(&["timeout"], "with a fixed time in `after`")
                        .map(|()| Self::After(offset)),
                    moment => Ok(Self::At { moment, timeout }),
                }
            }
            (false, when) => {
                when.choice("something to wait for", &[("complete", ())])?;
                let items = fields.integer("items", 1..=u32::MAX)?.unwrap_or(0) as usize;
                Ok(Self::Complete { timeout, items })
            }
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Measure {
    pub groups: Vec<String>,
    pub audience: Audience,
    pub since: Since,
    pub content_bytes: Option<u64>,
}

/// Which of the measured nodes should have an item, when nodes come and go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Audience {
    /// Those online at the end, whenever they joined
    #[default]
    Survivors,
    /// Those online without a break from the publication to the end
    Stable,
    /// Those online at any time from the publication on
    All,
    /// The same, but only a node's time online counts, and the figures are Kaplan–Meier estimates
    Online,
}

impl Audience {
    const NAMES: [(&str, Self); 4] = [
        ("survivors", Self::Survivors),
        ("stable", Self::Stable),
        ("all", Self::All),
        ("online", Self::Online),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

/// What `complete` conditions are timed from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Since {
    #[default]
    OwnStart,
    Publish,
    Group(String),
    Ready,
    Step(String),
}

fn read_since(yaml: &Yaml, groups: &[Group], anchors: &Anchors) -> Result<Since> {
    let name = yaml.text()?;
    let groups = groups.iter().map(|group| &*group.name);
    match (groups.clone().any(|group| group == name), anchors.get(name)) {
        (true, Some(Anchor::Step(_))) => {
            Err(yaml.problem(format!("`{name}` is both a group and a step")).help("rename the step"))
        }
        (true, _) => Ok(Since::Group(name.to_owned())),
        (false, Some(Anchor::Publish)) => Ok(Since::Publish),
        (false, Some(Anchor::Ready)) => Ok(Since::Ready),
        (false, Some(_)) => Ok(Since::Step(name.to_owned())),
        (false, None) => Err(yaml
            .problem(format!("there is no group or step `{name}`"))
            .help(one_of(name, groups.chain(anchors.names())))),
    }
}

pub fn read_measure(yaml: Option<&Yaml>, groups: &[Group], anchors: &Anchors) -> Result<Measure> {
    let find = |name| group::find(name, groups.iter().map(|group| &*group.name)).map(|index| &groups[index]);
    let running = groups.iter().filter(|group| group.run.is_some()).map(|group| group.name.clone());
    let mut measure = Measure { groups: running.collect(), ..Measure::default() };
    let mut named = yaml;
    if let Some(yaml) = yaml.filter(|yaml| yaml.is_map()) {
        let fields = yaml.fields(&keys::MEASURE)?;
        if groups.iter().all(|group| group.complete.is_none()) {
            fields.forbid(&["since", "content"], "unless a group has a `complete` condition")?;
        }
        named = fields.get("groups");
        if let Some(audience) = fields.get("audience") {
            measure.audience = audience.choice("an audience", &Audience::NAMES)?;
        }
        measure.since = fields
            .get("since")
            .map(|since| read_since(since, groups, anchors))
            .transpose()?
            .unwrap_or_default();
        measure.content_bytes = fields.optional::<Bytes>("content")?.map(|size| size.0);
    }
    if let Some(names) = named {
        let measurable = |name| match find(name)? {
            group if group.run.is_some() => Ok(group.name.clone()),
            group => {
                Err(name.problem(format!("`{}` runs no program, so it has nothing to measure", group.name)))
            }
        };
        measure.groups = names.one_or_more().iter().map(measurable).collect::<Result<_>>()?;
    }
    Ok(measure)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tolerance {
    pub lateness_s: f64,
    pub transit_share: f64,
    pub stall_s: f64,
    pub faults_s: f64,
    pub cpu_wait_share: f64,
}

impl Default for Tolerance {
    fn default() -> Self {
        Self { lateness_s: 0.001, transit_share: 0.05, stall_s: 0.1, faults_s: 0.05, cpu_wait_share: 0.1 }
    }
}

impl FromYaml for Tolerance {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&keys::TOLERANCE)?;
        let default = Self::default();
        let time =
            |key, default| Ok(fields.optional(key)?.map_or(default, |time: Duration| time.as_secs_f64()));
        let share = |key, default| Ok(fields.optional(key)?.map_or(default, Probability::fraction));
        Ok(Self {
            lateness_s: time("lateness", default.lateness_s)?,
            transit_share: share("transit", default.transit_share)?,
            stall_s: time("stall", default.stall_s)?,
            faults_s: time("faults", default.faults_s)?,
            cpu_wait_share: share("cpu_wait", default.cpu_wait_share)?,
        })
    }
}
