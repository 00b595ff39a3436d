//! A group's `publish`, `deliver` and `metrics`: lines of an ordinary program's log, read as events.

use serde::{Deserialize, Serialize};
use testbed_emulator::Bytes;
use testbed_input::Shape::Scalar;
use testbed_input::{Fields, Key, Result, Section, Yaml};

use crate::condition::read_regex;

const REGEX: testbed_input::Shape = Scalar("regular expression");

pub static PUBLISH: Section = Section {
    name: "`publish`",
    keys: &[
        Key(
            "log",
            REGEX,
            "the line; its group `id`, or its only group, names the item, and a group `bytes` gives its size",
        ),
        Key("bytes", Scalar("size"), "the size of each item, for the overhead"),
    ],
};

pub static DELIVER: Section = Section {
    name: "`deliver`",
    keys: &[Key("log", REGEX, "the line; its group `id`, or its only group, names the item")],
};

pub static METRIC: Section = Section {
    name: "a metric",
    keys: &[Key(
        "log",
        REGEX,
        "the line; its group `value`, or its only group, is the number; with no group, lines are counted",
    )],
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pattern {
    pub regex: String,
    /// The number of the group that holds the item's id or the metric's value.
    pub group: Option<usize>,
    pub meaning: Meaning,
}

impl Pattern {
    /// The name of its metric, if that counts the lines that match.
    pub fn line_count(&self) -> Option<&String> {
        match (&self.meaning, self.group) {
            (Meaning::Metric(name), None) => Some(name),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Meaning {
    Publish { bytes: Option<u64> },
    Deliver,
    Metric(String),
}

pub(super) fn read_all(group: Fields<'_>) -> Result<Vec<Pattern>> {
    let fields = |key, section| group.get(key).map(|yaml| yaml.fields(section)).transpose();
    let mut patterns = Vec::new();
    if let Some(publish) = fields("publish", &PUBLISH)? {
        let bytes = publish.optional("bytes")?.map(|Bytes(bytes)| bytes);
        patterns.push(read(publish, "id", Meaning::Publish { bytes })?);
    }
    if let Some(deliver) = fields("deliver", &DELIVER)? {
        patterns.push(read(deliver, "id", Meaning::Deliver)?);
    }
    for (name, metric) in group.get("metrics").map(Yaml::entries).transpose()?.unwrap_or_default() {
        patterns.push(read(metric.fields(&METRIC)?, "value", Meaning::Metric(name.read()?))?);
    }
    Ok(patterns)
}

fn read(fields: Fields<'_>, wanted: &str, meaning: Meaning) -> Result<Pattern> {
    let yaml = fields.need("log")?;
    let regex = read_regex(yaml)?;
    let is_size = |name| name == Some("bytes") && matches!(meaning, Meaning::Publish { .. });
    let groups: Vec<_> =
        regex.capture_names().enumerate().skip(1).filter(|&(_, name)| !is_size(name)).collect();
    let group = match (groups.iter().find(|&&(_, name)| name == Some(wanted)), &groups[..]) {
        (Some(&(number, _)), _) | (None, &[(number, _)]) => Some(number),
        (None, []) => None,
        (None, _) => {
            let problem = yaml.problem(format!("it is not clear which of these groups holds the {wanted}"));
            return Err(problem.help(format!("write that one as (?<{wanted}>...)")));
        }
    };
    Ok(Pattern { regex: yaml.read()?, group, meaning })
}
