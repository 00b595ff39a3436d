//! Checks before a run that its rules speak of figures that the summary will have.

use std::cmp::Ordering;

use serde_json::Value;
use testbed_input::{Problem, Result, one_of};
use testbed_model::scenario::{Audience, Scenario};

use super::expect::{Rule, leaves, lookup, quantity};
use super::operations::OperationsSummary;
use super::{DROP_CAUSES, FILTERED, MetricSummary, Samples, Summary};

/// The words that a key can hold, where they are few.
const WORDS: [(&str, &[&str]); 5] = [
    ("clock", &["real", "virtual"]),
    ("fidelity.verdict", &["faithful", "degraded", "unmeasured"]),
    ("end", &["complete", "elapsed", "stopped", "timeout", "failed", "interrupted", "cut"]),
    ("operations.linearizable", &["true", "false"]),
    ("fidelity.realtime", &["true", "false"]),
];

/// Checks that `path` will lead to a number or a word in the summary of `scenario`,
/// and returns a sample of it.
pub fn check_path(path: &str, scenario: &Scenario) -> Result<Value> {
    let mut sample = Summary { params: scenario.params.clone(), ..Summary::default() };
    sample.groups = scenario.groups.iter().map(|group| (group.name.clone(), Default::default())).collect();
    sample.drops = DROP_CAUSES
        .iter()
        .map(|&(name, _)| name)
        .chain([FILTERED])
        .map(|name| (name.to_owned(), 0))
        .collect();
    sample.steps = scenario
        .timeline
        .iter()
        .filter_map(|entry| Some((entry.name.clone()?, Default::default())))
        .collect();
    if scenario.measure.audience == Audience::Online {
        (sample.audience.finished, sample.audience.cut_short) = (Some(0), Some(0));
    }
    sample.completion_since = Some(String::new());
    sample.fidelity.cluster = Some(Default::default());
    sample.operations = Some(OperationsSummary::sample_for(path, scenario)?);
    // Nodes name their own metrics, so any name may come.
    if let Some(metric) = path.strip_prefix("metrics.") {
        let name =
            metric.rsplit_once(".samples.").or(metric.rsplit_once('.')).map_or(metric, |(name, _)| name);
        let figures = MetricSummary { samples: Some(Samples::default()), ..MetricSummary::default() };
        sample.metrics.insert(name.to_owned(), figures);
    }
    let sample = sample.to_value();
    let mut known = Vec::new();
    leaves(&sample, "", &mut known);
    known.retain(|known| known != "passed");
    match lookup(&sample, path).filter(|_| known.iter().any(|known| known == path)) {
        Some(value) => Ok(value.clone()),
        None => {
            let below: Vec<_> = known
                .iter()
                .filter(|known| {
                    known.starts_with(&format!("{path}.")) || known.replace(".samples.", ".") == path
                })
                .map(String::as_str)
                .collect();
            let help = match below[..] {
                [] => one_of(path, known.iter().map(String::as_str)),
                [only] => format!("did you mean `{only}`?"),
                _ => format!("choose among {}", below.join(", ")),
            };
            Err(Problem::new(format!("the summary has no number or word at `{path}`")).help(help))
        }
    }
}

pub fn check_rules(scenario: &Scenario) -> Result<()> {
    scenario
        .expect
        .iter()
        .try_for_each(|rule| check_rule(rule.text()?, scenario).map_err(|problem| problem.or_at(&rule.place)))
}

fn check_rule(text: &str, scenario: &Scenario) -> Result<()> {
    let rule = Rule::parse(text)?;
    let words = WORDS.iter().find(|(path, _)| *path == rule.path).map(|&(_, words)| words);
    if words.is_none() && !check_path(&rule.path, scenario)?.is_string() {
        quantity(&rule.path, &rule.wanted)?;
    } else if rule.accepts.contains(&Ordering::Less) != rule.accepts.contains(&Ordering::Greater) {
        return Err(Problem::new(format!("`{}` is a word, so only == and != apply", rule.path)));
    } else if let Some(words) = words.filter(|words| !words.contains(&&*rule.wanted)) {
        return Err(Problem::new(format!("`{}` is never `{}`", rule.path, rule.wanted))
            .help(one_of(&rule.wanted, words.iter().copied())));
    }
    Ok(())
}
