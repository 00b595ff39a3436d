//! The summary's `operations` in words, for the terminal, the report and CI.

use testbed_input::words::{counted, duration, percent};

use super::figures::count;
use crate::metrics::operations::{Anomaly, Check, Evidence, KindSummary, OperationsSummary};
use crate::metrics::{CAS, READ, Summary, WRITE};

const KINDS_SHOWN: usize = 8;

/// A line for each kind of operation, and then what the checks say, each with its label.
pub fn figures(operations: &OperationsSummary) -> Vec<(&'static str, String)> {
    let shown = || operations.kinds.iter().take(KINDS_SHOWN);
    let width = shown().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    let kinds = shown().map(|(name, kind)| format!("{name:width$}  {}", kind_words(kind)));
    let more = operations.kinds.len().saturating_sub(KINDS_SHOWN);
    let more = (more > 0).then(|| format!("and {}, in summary.json", counted(more, "other kind")));
    let labels = |first| std::iter::once(first).chain(std::iter::repeat(""));
    let mut lines: Vec<_> = labels("operations").zip(kinds.chain(more)).collect();
    if [READ, WRITE, CAS].iter().any(|&kind| operations.kinds.contains_key(kind)) {
        lines.extend(labels("answers").zip([order_words(operations), loss_words(operations)]));
    }
    lines
}

fn kind_words(&KindSummary { count: all, ok_share, took_s, found, .. }: &KindSummary) -> String {
    let shares = [(ok_share, "ok"), (found.and_then(|found| found.found_share), "found")];
    let shares = shares.into_iter().filter_map(|(share, name)| Some(format!("{} {name}", percent(share?))));
    let times = [("median", took_s.p50), ("p90", took_s.p90), ("p99", took_s.p99), ("max", took_s.max)];
    let times = times.into_iter().filter_map(|(name, time)| Some(format!("{name} {}", duration(time?))));
    Vec::from_iter(std::iter::once(count(all as u64)).chain(shares).chain(times)).join(" · ")
}

fn order_words(operations: &OperationsSummary) -> String {
    match operations.linearizable {
        Some(true) => "linearizable".to_owned(),
        Some(false) => "not linearizable".to_owned(),
        None => format!("not known to be linearizable: {}", reason(operations, Check::Linearizable)),
    }
}

fn loss_words(operations: &OperationsSummary) -> String {
    match operations.lost {
        Some(0) => "no acknowledged write was lost".to_owned(),
        Some(keys) => format!("{} lost an acknowledged write", counted(keys, "key")),
        None => format!("not known whether writes were lost: {}", reason(operations, Check::Lost)),
    }
}

fn reason(operations: &OperationsSummary, check: Check) -> &str {
    operations.undecided.get(check.name()).map_or("", String::as_str)
}

/// The first anomaly that a check found: its description, and then a line for each of its operations.
pub fn first_anomaly(summary: &Summary, check: Check) -> Option<(&str, Vec<String>)> {
    let anomalies = &summary.operations.as_ref()?.anomalies;
    let Anomaly { description, operations, .. } = anomalies.iter().find(|anomaly| anomaly.check == check)?;
    let width = |text: fn(&Evidence) -> &str| operations.iter().map(|one| text(one).chars().count()).max();
    let (nodes, words) = (width(|one| &one.node)?, width(|one| &one.operation)?);
    let line = |one: &Evidence| {
        let remark = if one.unexplained { "  ← cannot be explained" } else { "" };
        format!("{:nodes$}  {:words$}  {}{remark}", one.node, one.operation, span_words(one))
    };
    Some((description, operations.iter().map(line).collect()))
}

/// What lies behind a rule about one of the checks: the reason that it has no value, or its first anomaly.
pub fn behind_rule(summary: &Summary, rule: &str) -> Option<String> {
    let path = crate::metrics::split_comparison(rule).ok()?.0.strip_prefix("operations.")?;
    let check = Check::ALL.into_iter().find(|check| check.name() == path)?;
    let anomaly = first_anomaly(summary, check)
        .map(|(description, lines)| format!("{description}\n{}", lines.join("\n")));
    summary.operations.as_ref()?.undecided.get(path).cloned().or(anomaly)
}

/// To the microsecond, since operations can follow each other that closely.
pub fn span_words(evidence: &Evidence) -> String {
    match evidence.returned_s {
        Some(returned) => format!("from {:.6} to {returned:.6} s", evidence.called_s),
        None => format!("from {:.6} s, outcome unknown", evidence.called_s),
    }
}
