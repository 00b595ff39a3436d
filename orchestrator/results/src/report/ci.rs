//! Results for CI systems: JUnit XML and Markdown.

use serde::{Deserialize, Serialize};
use testbed_input::words::printable;

use super::figures::number;
use super::markup::{markdown, xml};
use super::operations::behind_rule;
use super::text::{ending_words, figures};
use crate::metrics::{Ending, Summary, Verdict};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Passed,
    Failed,
    /// The data cannot tell, or calls for caution.
    Unsettled,
}

impl Outcome {
    pub fn of(passed: bool) -> Self {
        if passed { Self::Passed } else { Self::Failed }
    }

    /// The outcome of a whole, from those of its parts.
    pub fn worst(outcomes: impl IntoIterator<Item = Self>) -> Self {
        let severity = |outcome: &Self| (*outcome == Self::Failed, *outcome == Self::Unsettled);
        outcomes.into_iter().max_by_key(severity).unwrap_or(Self::Passed)
    }

    pub fn mark(self) -> &'static str {
        ["✓", "✗", "?"][self as usize]
    }
}

/// One thing that was required of a run or a study.
#[derive(Clone, Debug)]
pub struct Check {
    pub name: String,
    pub outcome: Outcome,
    pub detail: String,
    pub log: String,
}

impl Check {
    pub fn new(name: impl Into<String>, outcome: Outcome, detail: impl Into<String>) -> Self {
        Self { name: name.into(), outcome, detail: detail.into(), log: String::new() }
    }
}

pub fn run_checks(summary: &Summary) -> Vec<Check> {
    let has_ended = matches!(summary.end, Some(Ending::Complete | Ending::Elapsed | Ending::Stopped));
    let fidelity = &summary.fidelity;
    let caution: Vec<_> = fidelity
        .reasons
        .iter()
        .cloned()
        .chain(fidelity.remedy.iter().map(|remedy| format!("remedy: {remedy}")))
        .collect();
    let mut checks = vec![
        Check::new("the run comes to its end", Outcome::of(has_ended), ending_words(summary)),
        Check::new(
            format!("the run is {}", fidelity.verdict.name()),
            if fidelity.verdict == Verdict::Faithful { Outcome::Passed } else { Outcome::Unsettled },
            caution.join("; "),
        ),
    ];
    checks.extend(summary.failures.iter().take(20).map(|failure| Check {
        log: failure.log.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n"),
        ..Check::new(
            format!("{} does not fail", failure.node.as_deref().unwrap_or("the run")),
            Outcome::Failed,
            &failure.reason,
        )
    }));
    checks.extend(summary.expect.iter().map(|rule| {
        // A rule can fail by a hair, so then every digit is given.
        let found =
            rule.value.as_f64().filter(|_| rule.passed).map_or_else(|| rule.value.to_string(), number);
        let log = behind_rule(summary, &rule.rule).filter(|_| !rule.passed).unwrap_or_default();
        Check { log, ..Check::new(&rule.rule, Outcome::of(rule.passed), format!("it is {found}")) }
    }));
    checks
}

pub fn junit(name: &str, seconds: f64, checks: &[Check]) -> String {
    let count = |outcome| checks.iter().filter(|check| check.outcome == outcome).count();
    let case = |check: &Check| {
        let detail = xml(&check.detail);
        // Some readers show a failure's message, and others only its body.
        let whole = xml(format!("{}: {}\n{}", check.name, check.detail, check.log).trim_end());
        let body = match check.outcome {
            Outcome::Passed => format!("<system-out>{detail}</system-out>"),
            Outcome::Failed => format!("<failure message=\"{detail}\">{whole}</failure>"),
            Outcome::Unsettled => format!("<skipped message=\"{detail}\">{whole}</skipped>"),
        };
        format!("    <testcase classname=\"{}\" name=\"{}\">{body}</testcase>\n", xml(name), xml(&check.name))
    };
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n  <testsuite name=\"{}\" tests=\"{}\" \
         failures=\"{}\" skipped=\"{}\" errors=\"0\" time=\"{seconds}\">\n{}  \
         </testsuite>\n</testsuites>\n",
        xml(name),
        checks.len(),
        count(Outcome::Failed),
        count(Outcome::Unsettled),
        checks.iter().map(case).collect::<String>()
    )
}

/// The title is marked as passed only if every check has passed.
pub fn checks_markdown(title: &str, checks: &[Check]) -> String {
    titled_markdown(Outcome::worst(checks.iter().map(|check| check.outcome)), title, checks)
}

fn titled_markdown(outcome: Outcome, title: &str, checks: &[Check]) -> String {
    let rows: String = checks
        .iter()
        .map(|check| {
            format!(
                "| {} | {} | {} |\n",
                check.outcome.mark(),
                markdown(&check.name),
                markdown(&check.detail)
            )
        })
        .collect();
    format!("### {} {}\n\n| | Check | Found |\n|---|---|---|\n{rows}", outcome.mark(), markdown(title))
}

pub fn run_markdown(summary: &Summary, checks: &[Check]) -> String {
    let rows: String =
        figures(summary).iter().map(|(label, line)| format!("| {label} | {} |\n", markdown(line))).collect();
    let checks = titled_markdown(Outcome::of(summary.passed), &summary.name, checks);
    format!("{checks}\n| Figure | Value |\n|---|---|\n{rows}")
}
