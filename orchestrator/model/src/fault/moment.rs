//! When a step happens.

use std::time::Duration;

use testbed_input::Shape::Scalar;
use testbed_input::{Result, Shape, Yaml, one_of};

use super::times::Times;

pub const MOMENT: Shape = Scalar("time, or `NAME + time`");
/// The moments that every run may have. A step cannot take their names.
const BUILT_IN: [(&str, Anchor); 2] = [("ready", Anchor::Ready), ("publish", Anchor::Publish)];

/// What a time counts from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anchor {
    #[default]
    Start,
    /// The first publication.
    Publish,
    /// All nodes that start by themselves are ready.
    Ready,
    /// The end of the timeline's entry with this number.
    Step(usize),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    pub anchor: Anchor,
    pub offset: Duration,
}

/// The names that a moment can go by.
#[derive(Debug)]
pub struct Anchors(Vec<(String, Anchor)>);

impl Anchors {
    pub(super) fn of(entries: &[Yaml]) -> Result<Self> {
        let mut anchors = Self(BUILT_IN.map(|(name, anchor)| (name.to_owned(), anchor)).into());
        for (number, entry) in entries.iter().enumerate() {
            let Some(yaml) = entry.get("name").filter(|name| !name.is_null()) else { continue };
            let name = yaml.text()?;
            // A rule must be able to spell it, and `at` to tell it from a time.
            if !is_name(name) || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-') {
                let help = "use letters, digits, hyphens and underscores, starting with a letter";
                return Err(yaml.problem(format!("`{name}` cannot be the name of a step")).help(help));
            } else if anchors.get(name).is_some() {
                return Err(yaml
                    .problem(format!("`{name}` names another moment"))
                    .help("choose another name"));
            }
            anchors.0.push((name.to_owned(), Anchor::Step(number)));
        }
        Ok(anchors)
    }

    pub fn get(&self, name: &str) -> Option<Anchor> {
        self.0.iter().find(|(known, _)| known == name).map(|&(_, anchor)| anchor)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.iter().map(|(name, _)| &**name)
    }

    /// Reads a moment, or a range of them like `ready + 1s..5s`. Both ends count from the same anchor.
    pub(super) fn read_range(&self, yaml: &Yaml) -> Result<(Anchor, Times)> {
        let text = yaml.text()?;
        let (first, last) = text.split_once("..").unwrap_or((text, text));
        let [low, high] = [first, last].map(|end| self.read(&Yaml::from_text(end, &yaml.place)));
        let (low, high) = (low?, high?);
        if ![low.anchor, Anchor::Start].contains(&high.anchor) || low.offset > high.offset {
            let problem =
                yaml.problem("a range must go from an earlier time to a later one, after one moment");
            return Err(problem.help("write it like 10s..20s, or `ready + 1s..5s`"));
        }
        Ok((low.anchor, Times { low: low.offset, high: high.offset }))
    }

    pub fn read(&self, yaml: &Yaml) -> Result<Moment> {
        let text = yaml.text()?.trim();
        if text.contains("..") {
            let help = "give one time; a timeline entry's `at`, `for` and `every` take ranges";
            return Err(yaml.problem("this cannot be a range").help(help));
        }
        if !is_name(text) {
            return Ok(Moment { anchor: Anchor::Start, offset: yaml.read()? });
        }
        let (name, time) =
            text.split_once('+').map_or((text, "0s"), |(name, time)| (name.trim(), time.trim()));
        let anchor = self.get(name).ok_or_else(|| match name.split_once(' ') {
            Some((first, _)) if self.get(first).is_some() => yaml
                .problem(format!("this is not a time after `{first}`"))
                .help(format!("write `{first} + 5s`")),
            _ => yaml
                .problem(format!("`{name}` is neither a time nor the name of a step"))
                .help(one_of(name, self.names())),
        })?;
        Ok(Moment { anchor, offset: Yaml::from_text(time, &yaml.place).read()? })
    }
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
}
