//! The scenario file, checked once at the edge into types that cannot be wrong.

pub mod churn;
mod clock;
mod document;
mod engine;
mod environment;
mod generator;
mod goal;
mod group;
pub mod keys;
mod machine;
mod nat;
mod network;
mod operations;
mod pattern;
mod version;

use std::path::{Path, PathBuf};
use std::rc::Rc;

use testbed_input::{Result, Source, Value, Yaml};

pub use self::clock::{ClockKind, GuestSettings, Isolation, Pacing};
pub use self::document::{MAX_FILE, Params, expand};
pub use self::engine::EngineKind;
pub use self::environment::{CallersVariables, Environment};
pub use self::goal::{Audience, Measure, Since, Stop, Tolerance};
pub use self::group::{Group, MAX_ADDRESSES};
pub use self::machine::{Fill, Image, ImageSource, Quota, Storage, Template, Volume};
pub use self::nat::{Gateway, NatKind};
pub use self::network::{IpVersions, Layout, NetworkSpec};
pub use self::operations::{Keys, Operations};
pub use self::pattern::{Meaning, Pattern};
pub use self::version::{Defaults, Version};
pub use crate::condition::Condition;
use crate::fault::{Entry, read_timeline};

/// What the command line may change in a scenario.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    pub params: Vec<(String, String)>,
    pub seed: Option<u64>,
    pub engine: Option<EngineKind>,
    pub clock: Option<ClockKind>,
}

#[derive(Debug)]
pub struct Scenario {
    pub version: Version,
    pub name: String,
    pub seed: u64,
    pub engine: EngineKind,
    pub clock: ClockKind,
    pub guest: GuestSettings,
    pub params: Params,
    pub network: NetworkSpec,
    pub groups: Vec<Group>,
    pub timeline: Vec<Rc<Entry>>,
    pub measure: Measure,
    pub stop: Stop,
    pub tolerance: Tolerance,
    /// Whether the run fails at the mishaps that are otherwise only warned of.
    pub strict: bool,
    /// Rules about the summary, which only the layer that makes it can check.
    pub expect: Vec<Yaml>,
    document: Yaml,
}

impl Scenario {
    pub fn load(path: &Path, overrides: &Overrides) -> Result<Self> {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        Self::from_document(document::load(path)?, &stem, overrides)
    }

    /// The scenario of a stored run, whose files may be elsewhere now. `locate` takes a path as it is written
    /// there.
    pub fn load_stored(path: &Path, locate: impl Fn(&Path) -> Option<PathBuf>) -> Result<Self> {
        let mut document = Yaml::parse(&Source::read(path, MAX_FILE)?)?;
        document::change_paths(&mut document, &[], &|written| locate(written.as_text()?.as_ref()));
        Self::from_document(document, "replay", &Overrides::default())
    }

    /// A file that may have only a `network`, in which case it gets one idle node.
    pub fn load_network(path: &Path) -> Result<Self> {
        let mut document = document::load(path)?;
        if document.get("nodes").is_none() {
            document.set("nodes", Yaml::parse(&Source::inline("nodes", "idle: {}"))?);
        }
        Self::from_document(document, "network", &Overrides::default())
    }

    pub fn declares(path: &Path, param: &str) -> Result<bool> {
        Ok(document::load(path)?.get("params").is_some_and(|params| params.get(param).is_some()))
    }

    /// A scenario that is in no file, and so extends none.
    pub fn from_text(name: &str, text: &str, overrides: &Overrides) -> Result<Self> {
        Self::from_document(Yaml::parse(&Source::inline(name, text))?, name, overrides)
    }

    fn from_document(mut document: Yaml, default_name: &str, overrides: &Overrides) -> Result<Self> {
        // Before the keys, since a later version may have some that this release does not know.
        let version: Version = document.get("version").map(Yaml::read).transpose()?.unwrap_or_default();
        document.fields(&keys::SCENARIO)?;
        let params = document::apply_params(&mut document, &overrides.params)?;
        let fields = document.fields(&keys::SCENARIO)?;
        let nothing = Yaml { value: Value::Null, place: document.place.clone() };
        let network: NetworkSpec = fields.get("network").unwrap_or(&nothing).read()?;
        let variables = CallersVariables { environment: version.defaults().environment, passed: Vec::new() }
            .refined_by(fields)?;
        let (timeline, anchors) = read_timeline(fields.get("timeline"))?;
        let groups = group::read_all(
            fields.get("nodes").unwrap_or(&nothing),
            version.defaults(),
            &variables,
            &anchors,
        )?;
        if network.ip == IpVersions::V6
            && let Some(group) =
                groups.iter().find(|group| group.nat.as_ref().is_some_and(|nat| nat.translates()))
        {
            let problem = group.place.problem("a NAT translates IPv4, and this network has only IPv6");
            return Err(problem.help("use `nat: firewall`, or `ip: dual`"));
        }
        let stop = Stop::read(fields.get("stop"), &anchors)?;
        groups
            .iter()
            .flat_map(|group| &group.operations)
            .try_for_each(|made| made.check_end(&stop.ends()))?;
        Ok(Self {
            version,
            name: fields.optional("name")?.unwrap_or_else(|| default_name.to_owned()),
            seed: overrides.seed.or(fields.optional("seed")?).unwrap_or(1),
            engine: overrides.engine.or(fields.optional("engine")?).unwrap_or_default(),
            clock: overrides.clock.or(fields.optional("clock")?).unwrap_or_default(),
            guest: fields.get("guest").unwrap_or(&nothing).read()?,
            network,
            timeline,
            measure: goal::read_measure(fields.get("measure"), &groups, &anchors)?,
            tolerance: fields.or_default("tolerance")?,
            strict: fields.optional("strict")?.unwrap_or(version.defaults().strict),
            stop,
            expect: fields.or_default("expect")?,
            groups,
            params,
            document,
        })
    }

    /// The sim engine has a virtual clock of its own.
    pub fn runs_in_guest(&self) -> bool {
        self.clock == ClockKind::Virtual && self.engine != EngineKind::Sim
    }

    /// Whether every group has `environment: clean`.
    pub fn is_clean(&self) -> bool {
        self.groups.iter().all(|group| group.callers_variables.is_clean())
    }

    /// Why the guest is held to the pace of real time, if it is. An attended run is one that someone means to
    /// act on.
    pub fn pacing(&self, is_attended: bool) -> Option<Pacing> {
        match self.guest.pace {
            Some(pace) => pace.then_some(Pacing::Asked),
            None if is_attended => Some(Pacing::Attended),
            None => (self.stop == Stop::Never).then_some(Pacing::NoStop),
        }
    }

    pub fn changes_in_newest_version(&self) -> Vec<&'static str> {
        self.version.changes_in_newest(&self.document)
    }

    pub fn rules(&self) -> impl Iterator<Item = String> {
        self.expect.iter().filter_map(Yaml::as_text).map(str::to_owned)
    }

    /// The scenario as one file with nothing left to resolve.
    pub fn to_yaml(&self) -> String {
        self.standalone(self.document.clone(), self.seed)
    }

    /// The scenario's text, with another seed and another timeline.
    pub fn variant(&self, seed: u64, timeline: impl IntoIterator<Item = Yaml>) -> String {
        let mut document = self.document.clone();
        document.set("timeline", Yaml::from_items(timeline, &self.document.place));
        self.standalone(document, seed)
    }

    fn standalone(&self, mut document: Yaml, seed: u64) -> String {
        let text = |text: &str| Yaml::from_text(text, &self.document.place);
        let settled = [
            ("version", self.version.name()),
            ("name", &self.name),
            ("seed", &seed.to_string()),
            ("engine", self.engine.name()),
        ];
        if self.clock != ClockKind::Real || document.get("clock").is_some() {
            document.set("clock", text(self.clock.name()));
        }
        for (key, _) in settled.iter() {
            document.remove(key);
        }
        if let Value::Map(entries) = &mut document.value {
            entries.splice(..0, settled.map(|(key, value)| (text(key), text(value))));
        }
        document::to_standalone(document)
    }
}
