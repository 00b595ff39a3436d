//! `expect` rules: a dotted path into the summary, a comparison, and a value.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use testbed_emulator::{Bytes, parse_duration};
use testbed_input::{Problem, Result};

use super::Unit;

/// Each comparison, and the orderings that satisfy it. Longer signs come first.
const COMPARISONS: [(&str, &[Ordering]); 6] = [
    ("==", &[Ordering::Equal]),
    ("!=", &[Ordering::Less, Ordering::Greater]),
    ("<=", &[Ordering::Less, Ordering::Equal]),
    (">=", &[Ordering::Greater, Ordering::Equal]),
    ("<", &[Ordering::Less]),
    (">", &[Ordering::Greater]),
];

#[derive(Clone, Debug)]
pub(super) struct Rule {
    pub path: String,
    pub accepts: &'static [Ordering],
    pub wanted: String,
}

/// A rule's outcome, as the summary has it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Checked {
    pub rule: String,
    pub value: Value,
    pub passed: bool,
}

/// The value at a dotted path. Keys may have dots of their own.
pub fn lookup<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    value.get(path).or_else(|| {
        path.match_indices('.').find_map(|(dot, _)| lookup(value.get(&path[..dot])?, &path[dot + 1..]))
    })
}

/// Adds the dotted path of every number and word under `value` to `found`.
pub fn leaves(value: &Value, path: &str, found: &mut Vec<String>) {
    match value {
        Value::Object(entries) => {
            entries.iter().for_each(|(key, value)| leaves(value, &format!("{path}{key}."), found))
        }
        Value::Array(_) => {}
        _ => found.push(path.trim_end_matches('.').to_owned()),
    }
}

/// Reads `text` as a number in the unit of the key at `path`, which its name gives.
pub fn quantity(path: &str, text: &str) -> Result<f64> {
    let unit = Unit::of(path);
    let is_share = unit == Unit::Share;
    let wrong = |help: &str| Problem::new(format!("`{text}` cannot be compared with `{path}`")).help(help);
    match (
        text.parse::<f64>(),
        text.strip_suffix('%').map(|number| number.trim().parse::<f64>()),
        unit.seconds(),
    ) {
        (Ok(number), ..) if is_share && number > 1.0 => {
            Err(wrong("write a percentage with its sign, like 99%"))
        }
        (Ok(number), ..) if number.is_finite() => Ok(number),
        (_, Some(Ok(percent)), None)
            if is_share || matches!(path.split('.').next(), Some("overhead" | "metrics")) =>
        {
            Ok(percent / 100.0)
        }
        (.., Some(seconds)) => parse_duration(text)
            .map(|time| time.as_nanos() as f64 / (seconds * 1e9))
            .map_err(|error| wrong(error.remedy())),
        _ if unit == Unit::Bytes => {
            text.parse().map(|Bytes(bytes)| bytes as f64).map_err(|error| wrong(error.remedy()))
        }
        _ => Err(wrong("write a plain number")),
    }
}

/// Splits `a <= b` into its sides and the orderings that satisfy it.
pub fn split_comparison(text: &str) -> Result<(&str, &'static [Ordering], &str)> {
    let split = COMPARISONS.iter().find_map(|&(sign, accepts)| {
        text.split_once(sign).map(|(left, right)| (left.trim(), accepts, right.trim()))
    });
    split.ok_or_else(|| {
        Problem::new(format!("`{text}` is not a rule"))
            .help("write a key of the summary, one of == != < <= > >=, and a value, like `coverage >= 99%`")
    })
}

impl Rule {
    pub fn parse(text: &str) -> Result<Self> {
        let (path, accepts, wanted) = split_comparison(text)?;
        Ok(Self { path: path.to_owned(), accepts, wanted: wanted.trim_matches(['"', '\'']).to_owned() })
    }

    /// A rule about a value that the run did not produce fails.
    pub(super) fn check_text(text: &str, summary: &Value) -> Checked {
        let rule = Self::parse(text).ok();
        let value = rule.as_ref().and_then(|rule| lookup(summary, &rule.path)).cloned().unwrap_or_default();
        let passed = rule.is_some_and(|rule| {
            rule.compare(&value).is_some_and(|ordering| rule.accepts.contains(&ordering))
        });
        Checked { rule: text.to_owned(), value, passed }
    }

    fn compare(&self, value: &Value) -> Option<Ordering> {
        match value {
            Value::Number(number) => {
                let number = number.as_f64()?;
                let wanted = quantity(&self.path, &self.wanted).ok()?;
                // 7% is not quite 0.07 in binary.
                let is_equal = (number - wanted).abs() <= wanted.abs() * 1e-12;
                if is_equal { Some(Ordering::Equal) } else { number.partial_cmp(&wanted) }
            }
            Value::String(word) => Some(word.cmp(&self.wanted)),
            Value::Bool(flag) => Some(flag.to_string().cmp(&self.wanted)),
            _ => None,
        }
    }
}
