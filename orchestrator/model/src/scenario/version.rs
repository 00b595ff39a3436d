//! The versions of the scenario file. They differ in these defaults and in nothing else.

use testbed_input::{FromYaml, Result, Value, Yaml};

use super::environment::Environment;
use super::machine::Storage;
use crate::fault::Among;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Also a file that names no version.
    #[default]
    One,
    Two,
    Three,
}

/// What holds where a scenario does not set the key of the same name.
#[derive(Clone, Copy, Debug)]
pub struct Defaults {
    pub storage: Storage,
    pub terminal: bool,
    pub strict: bool,
    pub among: Among,
    pub environment: Environment,
}

impl Version {
    pub const NEWEST: Self = Self::Three;

    pub fn defaults(self) -> Defaults {
        match self {
            Self::One => Defaults {
                storage: Storage::Host,
                terminal: false,
                strict: false,
                among: Among::All,
                environment: Environment::Inherit,
            },
            Self::Two => Defaults {
                storage: Storage::Private,
                terminal: true,
                strict: true,
                among: Among::Eligible,
                ..Self::One.defaults()
            },
            Self::Three => Defaults { environment: Environment::Clean, ..Self::Two.defaults() },
        }
    }

    /// The defaults that `document` leaves to this version, and that the newest would set otherwise.
    pub(super) fn changes_in_newest(self, document: &Yaml) -> Vec<&'static str> {
        let groups = document.get("nodes").and_then(|nodes| nodes.entries().ok()).unwrap_or_default();
        let has_program = |group: &Yaml| ["run", "image"].iter().any(|key| group.get(key).is_some());
        let is_left = |key| groups.iter().any(|(_, group)| has_program(group) && group.get(key).is_none());
        let changes = [
            (Self::Two, "storage: private", is_left("storage")),
            (Self::Two, "terminal: true", is_left("terminal")),
            (Self::Two, "strict: true", document.get("strict").is_none()),
            (Self::Two, "among: eligible", document.get("timeline").is_some_and(has_open_pick)),
            (
                Self::Three,
                "environment: clean",
                document.get("environment").is_none() && is_left("environment"),
            ),
        ];
        let applies = |(since, change, is_left)| (self < since && is_left).then_some(change);
        changes.into_iter().filter_map(applies).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::One => "1",
            Self::Two => "2",
            Self::Three => "3",
        }
    }
}

/// Whether a random pick of nodes, anywhere in `yaml`, does not say among which.
fn has_open_pick(yaml: &Yaml) -> bool {
    match &yaml.value {
        Value::Map(_) if yaml.get("pick").is_some() => yaml.get("among").is_none(),
        Value::Map(entries) => {
            entries.iter().any(|(key, value)| key.as_text() != Some("link") && has_open_pick(value))
        }
        Value::List(items) => items.iter().any(has_open_pick),
        _ => false,
    }
}

impl FromYaml for Version {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        [Self::One, Self::Two, Self::Three]
            .into_iter()
            .find(|version| yaml.as_text() == Some(version.name()))
            .ok_or_else(|| {
                yaml.problem("this release reads scenarios of version 1, 2 and 3")
                    .help("upgrade testbed, or correct the version")
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::{Overrides, Scenario};

    #[test]
    fn an_older_file_learns_what_the_newest_version_would_change_for_it() {
        let changes = |text: &str| {
            Scenario::from_text("test", text, &Overrides::default())
                .unwrap()
                .changes_in_newest_version()
                .join(", ")
        };
        let file = "nodes: { a: { run: x, terminal: false } }\ntimeline: [{ at: 1s, crash: { pick: 1 } }]";
        assert_eq!(changes(file), "storage: private, strict: true, among: eligible, environment: clean");
        assert_eq!(changes(&format!("version: 2\n{file}")), "environment: clean");
        assert_eq!(changes(&format!("version: 3\n{file}")), "");
        assert_eq!(changes("strict: false\nnodes: { idle: {} }"), "");
    }

    #[test]
    fn a_version_sets_defaults_that_a_key_overrides_and_both_survive_being_written() {
        for (text, expected) in [
            ("nodes: { a: {} }", (Storage::Host, false, false)),
            ("version: 2\nnodes: { a: {} }", (Storage::Private, true, true)),
            ("strict: true\nnodes: { a: { storage: private } }", (Storage::Private, false, true)),
            (
                "version: 2\nstrict: false\nnodes: { a: { terminal: false } }",
                (Storage::Private, false, false),
            ),
        ] {
            let read = |text: &str| Scenario::from_text("test", text, &Overrides::default()).unwrap();
            for scenario in [read(text), read(&read(text).to_yaml())] {
                let group = &scenario.groups[0];
                assert_eq!((group.storage, group.terminal, scenario.strict), expected, "{text}");
            }
        }
    }
}
