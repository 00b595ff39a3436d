//! What one run tells the hunt.

use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;
use testbed_input::words::printable;
use testbed_results::folder::Folder;
use testbed_results::metrics::{Checked, Ending, Failure, Summary, split_comparison};
use testbed_results::report::ci::{Outcome, run_checks};

use crate::study::{reading, reasons_of};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    /// With its cause, in words that are the same for every run that fails in that way.
    Failed(String),
    /// A rule had no value to judge, as when the search for a linearization gives up.
    Undecided(String),
    /// The run says nothing about the programs.
    HostFailed(String),
}

impl Verdict {
    pub fn of(summary: &Summary) -> Self {
        if summary.passed {
            return Self::Passed;
        } else if !summary.failures.is_empty() || summary.end == Some(Ending::Timeout) {
            let reason = PARTICULARS.replace_all(&reasons_of(summary).concat(), "$kind").into_owned();
            let words = summary.failures.first().and_then(dying_words).map(|words| format!(": {words}"));
            return Self::Failed(printable(&(reason + &words.unwrap_or_default())));
        }
        // The time of something that never finished has no value either, and that does break a rule.
        let values = summary.to_value();
        let has_value = |rule: &&Checked| {
            !rule.value.is_null()
                || split_comparison(&rule.rule).is_ok_and(|(path, ..)| reading(&values, path).is_some())
        };
        let (broken, undecided): (Vec<_>, Vec<_>) =
            summary.expect.iter().filter(|rule| !rule.passed).partition(has_value);
        let list = |rules: &[&Checked]| {
            printable(&Vec::from_iter(rules.iter().map(|rule| format!("`{}`", rule.rule))).join(" and "))
        };
        match broken.len() {
            0 => Self::Undecided(format!("the run gave no value for {}", list(&undecided))),
            1 => Self::Failed(format!("the rule {} does not hold", list(&broken))),
            _ => Self::Failed(format!("the rules {} do not hold", list(&broken))),
        }
    }
}

/// The first lines of what the run in `out` says of the checks that it has failed.
pub fn symptoms(out: &Path) -> Vec<String> {
    const MOST_LINES: usize = 14;
    let summary = Folder::at(out).read_summary().unwrap_or_default();
    // The first check is that the run comes to its end, and those that follow say why it did not.
    let failed = run_checks(&summary).into_iter().skip(1).filter(|check| check.outcome == Outcome::Failed);
    let lines = failed.flat_map(|check| {
        let log = check.log.lines().map(|line| format!("  {line}"));
        // A check is named after what should have been so, which for a node's failure would read as its
        // opposite.
        let title = match check.name.strip_suffix(" does not fail") {
            Some(who) => format!("{who} failed: {}", check.detail),
            None => format!("{}: {}", check.name, check.detail),
        };
        Vec::from_iter(std::iter::once(title).chain(log))
    });
    lines.take(MOST_LINES).map(|line| printable(&line)).collect()
}

/// The parts of a failure's reason that differ from run to run: a step's place in its file, how many other
/// nodes it waited for, and how its last attempt went.
static PARTICULARS: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?<kind>the `\w+`) at .+?:\d+:\d+|, as did [\d,]+ other nodes?|(?s:; (at \S+ \S+ an attempt|it is offline|the first attempt).*)";
    Regex::new(pattern).expect("the pattern is valid")
});

/// The line in which a program that has died says why.
/// It tells apart two assertions that end with the same status.
fn dying_words(failure: &Failure) -> Option<String> {
    static ALARM: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?i:panic|assert|fatal|exception)|^\w+Error\b").expect("the pattern is valid")
    });
    // Numbers differ from run to run, except for a place in the source, like `log.c:42`.
    static NUMBERS: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?<place>\w\.[a-z]+(:\d+)+)|\b[[:xdigit:]x]*\d[[:xdigit:]]*")
            .expect("the pattern is valid")
    });
    let has_died = ["exited with", "was killed by"].iter().any(|how| failure.reason.starts_with(how));
    let line =
        failure.log.iter().map(|line| printable(line)).rfind(|line| has_died && ALARM.is_match(line))?;
    let masked = NUMBERS.replace_all(line.trim(), |found: &regex::Captures<'_>| {
        found.name("place").map_or("N", |place| place.as_str()).to_owned()
    });
    Some(masked.chars().take(200).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn failed(node: &str, reason: &str, log: &str) -> Verdict {
        let log = log.lines().map(str::to_owned).collect();
        let failure = Failure { node: Some(node.to_owned()), reason: reason.to_owned(), log };
        Verdict::of(&Summary { failures: vec![failure], ..Summary::default() })
    }

    #[test]
    fn a_cause_leaves_out_the_node_the_time_and_the_place() {
        let waiting = |place, rest| {
            format!("kept the `wait` at {place} waiting past its timeout of 5 s, for `a; b` to succeed{rest}")
        };
        let cause = Verdict::Failed(
            "a node of db kept the `wait` waiting past its timeout of 5 s, for `a; b` to succeed".to_owned(),
        );
        assert_eq!(failed("db-1", &waiting("a b.yaml:3:5", "; it is offline"), "fatal"), cause);
        let attempt = ", as did 2 other nodes; at 7.5 s an attempt ended with status 1: no\nleader";
        assert_eq!(failed("db-3", &waiting("/x/b.yaml:31:3", attempt), ""), cause);
    }

    #[test]
    fn programs_that_die_with_one_status_are_told_apart_by_their_last_words() {
        let died = |log| failed("db-1", "exited with status 101", log);
        let panic = died("12:00:01 thread 7 panicked at src/log.rs:42:5 in 0x7f3a\nnote: 1");
        assert_eq!(panic, died("elected\n12:30:59 thread 12 panicked at src/log.rs:42:5 in 0xffe1"));
        assert_ne!(panic, died("12:00:01 thread 7 panicked at src/log.rs:77:5 in 0x7f3a"));
        assert_ne!(died("KeyError: 3"), died("ValueError: 3"));
        assert_eq!(died("term 3"), died("connection error"));
    }

    #[test]
    fn a_rule_without_a_value_is_undecided_unless_something_never_finished() {
        let verdict = |rules: &[(&str, Value)]| {
            let broken = |(rule, value): &(&str, Value)| Checked {
                rule: (*rule).to_owned(),
                value: value.clone(),
                passed: false,
            };
            let mut summary = Summary { expect: rules.iter().map(broken).collect(), ..Summary::default() };
            summary.completion_s.unfinished = 1;
            Verdict::of(&summary)
        };
        let gave_up = ("operations.linearizable == true", Value::Null);
        assert!(matches!(verdict(std::slice::from_ref(&gave_up)), Verdict::Undecided(_)));
        assert!(matches!(verdict(&[("completion_s.max < 1s", Value::Null)]), Verdict::Failed(_)));
        let lost = Verdict::Failed("the rule `operations.lost == 0` does not hold".to_owned());
        assert_eq!(verdict(&[gave_up, ("operations.lost == 0", json!(2))]), lost);
    }
}
