//! Reads events out of the lines of a program that knows nothing of them.

use regex::bytes::{Captures, Regex};
use testbed_director::{Notice, ProgramEvent};
use testbed_model::scenario::{Meaning, Pattern};

use super::output::LONGEST_NAME;

/// The id of an item whose pattern has no group.
const ONLY_ITEM: &str = "item";

pub(super) struct Matcher<'a> {
    pattern: &'a Pattern,
    regex: Regex,
    /// In this life of the program.
    pub matches: u64,
    has_complained: bool,
}

impl<'a> Matcher<'a> {
    pub fn new(pattern: &'a Pattern) -> Self {
        let regex = Regex::new(&pattern.regex).expect("it was checked with the scenario");
        Self { pattern, regex, matches: 0, has_complained: false }
    }

    pub fn read(&mut self, line: &[u8]) -> Option<Notice> {
        let captures = self.regex.captures(line)?;
        self.matches += 1;
        match self.event(&captures) {
            Ok(event) => Some(Notice::Event(event)),
            Err(lack) => (!std::mem::replace(&mut self.has_complained, true)).then(|| {
                let found: String = String::from_utf8_lossy(&captures[0]).chars().take(80).collect();
                Notice::Warning(format!(
                    "`{found}` matches `{}`, but was ignored: {lack}",
                    self.pattern.regex
                ))
            }),
        }
    }

    fn event(&self, captures: &Captures<'_>) -> Result<ProgramEvent, &'static str> {
        let text = |group: Option<regex::bytes::Match<'_>>| {
            group.map(|group| String::from_utf8_lossy(group.as_bytes()).into_owned()).unwrap_or_default()
        };
        let word = self.pattern.group.map(|group| text(captures.get(group)));
        let id = || {
            let id = word.clone().unwrap_or_else(|| ONLY_ITEM.to_owned());
            Some(id)
                .filter(|id| (1..=LONGEST_NAME).contains(&id.len()))
                .ok_or("an id has from 1 to 256 bytes")
        };
        Ok(match &self.pattern.meaning {
            Meaning::Publish { bytes } => {
                let own = captures.name("bytes").map(|size| text(Some(size)).parse()).transpose();
                ProgramEvent::Publish {
                    id: id()?,
                    bytes: own.map_err(|_| "its `bytes` is not a whole number")?.or(*bytes),
                }
            }
            Meaning::Deliver => ProgramEvent::Deliver { id: id()? },
            Meaning::Metric(name) => {
                let value = word.map_or(Some(self.matches as f64), |word| word.trim().parse().ok());
                let value =
                    value.filter(|value| value.is_finite()).ok_or("its value is not a plain number")?;
                ProgramEvent::Metric { name: name.clone(), value }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::init::screen::as_seen;

    #[test]
    fn a_coloured_line_gives_its_number_and_a_wrong_one_gives_one_warning() {
        let pattern =
            Pattern { regex: r"^term (\S+)$".into(), group: Some(1), meaning: Meaning::Metric("t".into()) };
        let mut matcher = Matcher::new(&pattern);
        let seven = ProgramEvent::Metric { name: "t".into(), value: 7.0 };
        assert_eq!(matcher.read(&as_seen(b"\x1b[1;32mterm\x1b[0m 7\x1b[K")), Some(Notice::Event(seven)));
        assert!(matches!(matcher.read(b"term 1,000"), Some(Notice::Warning(_))));
        assert_eq!(matcher.read(b"term NaN"), None);
    }
}
