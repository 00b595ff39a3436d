//! A scenario that is being put together, and its text.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde_json::{Map, Value, json};
use testbed_input::words::{printable, some_of};
use testbed_input::{Result, Yaml};
use testbed_model::scenario::{Overrides, Scenario};

use super::{Imported, Target};

pub(super) type Keys = Map<String, Value>;

pub(super) struct Draft {
    pub has_virtual_clock: bool,
    folder: PathBuf,
    /// The scenario's keys that come before `nodes`.
    pub settings: Keys,
    pub nodes: Keys,
    /// With the second at which each happens.
    timeline: Vec<(f64, Value)>,
    pub stop_after: Option<f64>,
    /// The run fails if a node with a `complete` condition has not met it by the end.
    pub must_complete: bool,
    /// What to try next, as a comment at the end.
    pub advice: String,
    /// The group for each of the tool's names.
    names: IndexMap<String, String>,
    /// Each with those that it is about.
    differences: IndexMap<String, Vec<String>>,
}

/// A time as a scenario writes it.
pub(super) fn time(seconds: f64) -> String {
    let nanoseconds = (seconds * 1e9).round();
    if seconds >= 1.0 || seconds == 0.0 {
        format!("{}s", nanoseconds / 1e9)
    } else {
        format!("{}ms", nanoseconds / 1e6)
    }
}

pub(super) fn rate(bits_per_second: f64) -> String {
    let units = [(1e9, "gbit"), (1e6, "mbit"), (1e3, "kbit")];
    let (size, unit) = units.into_iter().find(|(size, _)| bits_per_second >= *size).unwrap_or((1.0, "bit"));
    format!("{}{unit}", bits_per_second.round() / size)
}

/// Text in which a scenario is to find no params.
pub(super) fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

/// Whether a scenario can have this group. The parser is asked, so that its rules stand in one place.
pub(super) fn is_legal(name: &str, group: Value) -> bool {
    Scenario::from_text("a trial", &json!({ "nodes": { name: group } }).to_string(), &Overrides::default())
        .is_ok()
}

/// A link's keys from the settings of its two pipes: what they share, and then the rest under `ways`.
pub(super) fn link(pipes: [Keys; 2], ways: [&str; 2]) -> Keys {
    let mut keys = pipes[0].clone();
    keys.retain(|key, value| pipes[1].get(key) == Some(value));
    let own = pipes.map(|pipe| pipe.into_iter().filter(|(key, _)| !keys.contains_key(key)).collect::<Keys>());
    keys.extend(
        ways.into_iter()
            .zip(own)
            .filter(|(_, own)| !own.is_empty())
            .map(|(way, own)| (way.to_owned(), own.into())),
    );
    keys
}

/// A group, a link or a step, to which keys are added one by one.
pub(super) trait Set {
    fn set(&mut self, key: &str, value: impl Into<Value>);
}

impl Set for Keys {
    /// An empty list or map says nothing, and is left out.
    fn set(&mut self, key: &str, value: impl Into<Value>) {
        let value = value.into();
        if ![Value::Null, json!([]), json!({})].contains(&value) {
            self.insert(key.to_owned(), value);
        }
    }
}

impl Draft {
    pub fn new(target: &Target<'_>) -> Self {
        Self {
            has_virtual_clock: target.has_virtual_clock,
            folder: target.folder.canonicalize().unwrap_or_else(|_| target.folder.to_owned()),
            settings: Keys::from_iter([("version".to_owned(), 3.into())]),
            nodes: Keys::new(),
            timeline: Vec::new(),
            stop_after: None,
            must_complete: false,
            advice: String::new(),
            names: IndexMap::new(),
            differences: IndexMap::new(),
        }
    }

    /// Records a difference. `subject` is the service or host that it is about, or empty.
    pub fn note(&mut self, subject: &str, difference: impl Display) {
        let subjects = self.differences.entry(difference.to_string()).or_default();
        if !subject.is_empty() && subjects.last().is_none_or(|last| last != subject) {
            subjects.push(subject.to_owned());
        }
    }

    /// Gives each of the tool's names a group. Those that are fit for one keep it.
    pub fn name_groups<'a>(&mut self, names: impl Iterator<Item = &'a str> + Clone) {
        for name in names.clone() {
            let mut group = name.to_owned();
            if !is_legal(name, json!({})) {
                let legal = name.chars().map(|c| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' });
                group = legal.take(40).collect();
                if !is_legal(&group, json!({})) {
                    group.insert(0, 'n');
                }
                while names.clone().any(|other| other == group)
                    || self.names.values().any(|other| *other == group)
                {
                    group.push('_');
                }
                self.note(name, format!("is called `{group}` here, and its old name does not resolve"));
            }
            self.names.insert(name.to_owned(), group);
        }
    }

    pub fn group(&self, name: &str) -> Option<&str> {
        self.names.get(name).map(String::as_str)
    }

    pub fn add_group(&mut self, name: &str, keys: Keys) {
        self.nodes.insert(self.names[name].clone(), keys.into());
    }

    pub fn add_step(&mut self, at: f64, fault: &str, value: Value) {
        self.timeline.push((at, json!({ "at": time(at), fault: value })));
    }

    /// A path as the scenario writes it: from the scenario's own folder, if it lies in that.
    pub fn path(&self, path: &Path) -> String {
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let inside =
            path.strip_prefix(&self.folder).map(|inside| Path::new(".").join(inside).components().collect());
        literal(&inside.unwrap_or_else(|_| path.clone()).to_string_lossy())
    }

    pub fn finish(mut self, title: &str) -> Imported {
        let describe = |(difference, subjects): (&String, &Vec<String>)| {
            let subjects =
                if subjects.is_empty() { String::new() } else { some_of(subjects, subjects.len(), 8) + ": " };
            printable(&format!("{subjects}{difference}")).replace(['\u{2028}', '\u{2029}'], " ")
        };
        let differences: Vec<_> = self.differences.iter().map(describe).collect();
        let mut text = format!("# {}\n", printable(title));
        if !differences.is_empty() {
            text += "#\n# What has no equivalent, or differs:\n";
            text.extend(differences.iter().map(|difference| format!("# - {difference}\n")));
        }
        self.timeline.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut keys = self.settings;
        keys.set("nodes", self.nodes);
        keys.set("timeline", self.timeline.into_iter().map(|(_, step)| step).collect::<Vec<_>>());
        keys.set("stop", self.stop_after.map(|after| json!({ "after": time(after) })));
        keys.set("expect", self.must_complete.then_some("coverage == 100%"));
        text += &Yaml::from_json(&keys.into()).to_document();
        text.extend(self.advice.lines().map(|line| format!("# {line}\n")));
        Imported { text, differences }
    }
}

/// The words of a command line, split as a shell would.
pub(super) fn words(command: &Yaml) -> Result<Vec<String>> {
    let Some(line) = command.as_text() else { return command.read() };
    // No shell reads the line, so a `#` starts no comment. NUL cannot be in YAML, and stands in for it.
    let words = shlex::split(&line.replace('#', "\0"))
        .ok_or_else(|| command.problem("a quote in this line is never closed"))?;
    Ok(words.iter().map(|word| word.replace('\0', "#")).collect())
}
