//! The summary, to be read at a glance.

use std::path::Path;

use console::style;
use testbed_input::words::{counted, duration, percent, printable, some_of};
use testbed_model::scenario::{Audience, ClockKind};

use super::figures::{amount, count, number, overhead, size};
use super::operations;
use crate::metrics::operations::Check;
use crate::metrics::{Ending, MetricKind, Quantiles, Samples, StepSummary, Summary, Unit, Verdict};

/// More groups than this are left to the files.
const GROUPS_SHOWN: usize = 8;
const WARNINGS_SHOWN: usize = 5;
const STEPS_SHOWN: usize = 20;
const METRICS_SHOWN: usize = 8;

pub fn ending_words(summary: &Summary) -> String {
    let how = match summary.end.unwrap_or(Ending::Cut) {
        Ending::Complete => "complete",
        Ending::Elapsed => "ended",
        Ending::Stopped => "stopped",
        Ending::Timeout => "timed out",
        Ending::Failed => "failed",
        Ending::Interrupted => "interrupted",
        Ending::Cut => "cut off",
    };
    format!("{how} after {}", duration(summary.duration_s))
}

/// `missing` is the word for a percentile that has no value.
fn quantile_words(quantiles: &Quantiles, missing: &str) -> String {
    let named =
        [("median", quantiles.p50), ("p90", quantiles.p90), ("p99", quantiles.p99), ("max", quantiles.max)];
    let shown = if quantiles.count == 1 { &named[3..] } else { &named[..] };
    let word = |time: Option<f64>| time.map_or(missing.to_owned(), duration);
    match shown {
        [(_, only)] => word(*only),
        _ => {
            shown.iter().map(|&(name, time)| format!("{name} {}", word(time))).collect::<Vec<_>>().join(" · ")
        }
    }
}

/// "mean 22 ms · median 3 ms · p90 100 ms · p99 100 ms · max 100 ms (5 samples)".
pub fn sample_words(samples: &Samples, unit: Unit) -> String {
    let &Samples { count, mean, p50, p90, p99, max, .. } = samples;
    let named = [("mean ", mean), ("median ", p50), ("p90 ", p90), ("p99 ", p99), ("max ", max)];
    let shown = if count == 1 { &[("", max)] } else { &named[..] };
    let words: Vec<_> =
        shown.iter().filter_map(|&(name, value)| Some(format!("{name}{}", amount(value?, unit)))).collect();
    format!("{} ({})", words.join(" · "), counted(count as usize, "sample"))
}

/// A line for each metric but those of the built-in protocols, which have one line together.
fn metric_lines(summary: &Summary) -> Vec<String> {
    let words = summary.metrics.iter().filter_map(|(name, metric)| match metric.kind {
        MetricKind::Values => Some((name, sample_words(metric.samples.as_ref()?, Unit::of(name)))),
        MetricKind::Lines => Some((name, format!("{} in all", number(metric.last.sum?)))),
        MetricKind::BuiltIn => None,
    });
    let shown = Vec::from_iter(words.clone().take(METRICS_SHOWN));
    let all = words.count();
    let width = shown.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    let more = (all > shown.len()).then(|| format!("and {} more, in the report", all - shown.len()));
    shown.iter().map(|(name, words)| format!("{name:width$}  {words}")).chain(more).collect()
}

fn step_words(step: &StepSummary) -> String {
    let mut words = vec![format!("at {}", duration(step.began_s))];
    match step.took_s {
        None => words.push("failed".to_owned()),
        Some(took) => words.extend((took > 0.0).then(|| format!("took {}", duration(took)))),
    }
    if let (Some(attempts @ 1..), Some(resolution)) = (step.attempts, step.resolution_s) {
        words.push(format!("to within {} ({})", duration(resolution), counted(attempts as usize, "attempt")));
    }
    words.join(" · ")
}

/// What stands for a completion time that has no value.
pub fn word_for_unfinished(summary: &Summary) -> &'static str {
    if summary.audience.rule == Audience::Online { "not reached" } else { "never" }
}

fn completion_lines(summary: &Summary) -> Vec<(&'static str, String)> {
    let Summary { completion_s: completion, audience, .. } = summary;
    let replaced = audience.scenario_rule.map(|own| {
        ("audience", format!("{}, in place of the scenario's {}", audience.rule.name(), own.name()))
    });
    let mut lines = Vec::from_iter(replaced);
    let Some(coverage) = summary.coverage.map(percent) else { return lines };
    let finished = completion.count - completion.unfinished;
    let is_estimate = audience.rule == Audience::Online;
    let names = some_of(&audience.unfinished, audience.unfinished_nodes, 4);
    let line = match (is_estimate, completion.unfinished) {
        (_, 0) => format!("{coverage} ({finished} of {})", completion.count),
        (false, _) => format!("{coverage} ({finished} of {}) · unfinished: {names}", completion.count),
        (true, cut_short) => {
            format!(
                "{coverage} by the Kaplan–Meier estimate · {finished} finished · {cut_short} cut short: \
                 {names}"
            )
        }
    };
    let words = |times| quantile_words(times, word_for_unfinished(summary));
    lines.extend([("coverage", line), ("completion", words(completion))]);
    let measured: Vec<_> = summary.groups.iter().filter(|(_, group)| group.coverage.is_some()).collect();
    let width = measured.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    if (2..=GROUPS_SHOWN).contains(&measured.len()) {
        lines.extend(
            measured
                .iter()
                .map(|(name, group)| ("", format!("{name:width$}  {}", words(&group.completion_s)))),
        );
    }
    let only = if is_estimate { ", counting only time online" } else { "" };
    lines.extend(summary.completion_since.iter().map(|since| ("", format!("timed from {since}{only}"))));
    lines
}

/// The headline figures, each with its label.
pub fn figures(summary: &Summary) -> Vec<(&'static str, String)> {
    let churn = &summary.churn;
    let mut lines = completion_lines(summary);
    lines.extend(summary.operations.iter().flat_map(operations::figures));
    let width = summary.steps.keys().map(String::len).max().unwrap_or(0);
    for (index, (name, step)) in summary.steps.iter().take(STEPS_SHOWN).enumerate() {
        lines.push((if index == 0 { "steps" } else { "" }, format!("{name:width$}  {}", step_words(step))));
    }
    lines.extend(std::iter::once("metrics").chain(std::iter::repeat("")).zip(metric_lines(summary)));
    if let (Some(payload), Some(wire)) = (summary.overhead.payload, summary.overhead.wire) {
        lines
            .push(("overhead", format!("{} in payload · {} on the wire", overhead(payload), overhead(wire))));
    }
    if let (Some(duplicates), Some(bytes)) = (summary.duplicate_share, summary.control.payload_bytes) {
        lines.push((
            "protocol",
            format!("{} duplicates · {} of control messages", percent(duplicates), size(bytes)),
        ));
    }
    if churn.joins + churn.leaves > 0 || !churn.sources.is_empty() {
        lines.push((
            "churn",
            format!(
                "{} · {} · {:.1} online on average",
                counted(churn.joins, "join"),
                counted(churn.leaves, "leave"),
                churn.mean_online
            ),
        ));
        lines.extend(churn.sources.iter().map(|(group, source)| ("", format!("{group}: {source}"))));
    }
    for (label, times, noun) in
        [("catch-up", &summary.catch_up_s, "return"), ("recovery", &summary.recovery_s, "heal")]
    {
        lines.extend((times.count > 0).then(|| {
            (label, format!("{} ({})", quantile_words(times, "never"), counted(times.count, noun)))
        }));
    }
    let drops: Vec<_> = summary
        .drops
        .iter()
        .filter(|&(_, &count)| count > 0)
        .map(|(cause, &dropped)| format!("{} {}", count(dropped), cause.replace('_', " ")))
        .collect();
    let dropped =
        if drops.is_empty() { "none dropped".to_owned() } else { format!("dropped: {}", drops.join(", ")) };
    lines.push((
        "network",
        format!(
            "{} · {} · {dropped}",
            counted(summary.traffic.packets as usize, "packet"),
            size(summary.traffic.wire_bytes as f64)
        ),
    ));
    if let Some(wall_s) = summary.wall_s.filter(|_| summary.clock == ClockKind::Virtual) {
        lines.push((
            "clock",
            format!("virtual, on which computing takes no time · {} of real time", duration(wall_s)),
        ));
        lines.extend(summary.paced.map(|pacing| ("", pacing.explain().to_owned())));
        lines.extend(
            summary
                .isolation
                .map(|_| ("", "`isolation: shared`, so the programs' memory was not kept apart".to_owned())),
        );
    }
    if let Some(cluster) = &summary.fidelity.cluster {
        let crossed = counted(cluster.crossings.crossed as usize, "packet");
        let clocks = duration(cluster.clock_error_us as f64 / 1e6);
        let rejected = Some(cluster.crossings.rejected).filter(|&count| count > 0);
        let rejected =
            rejected.map_or_else(String::new, |count| format!(" · {count} without the secret rejected"));
        lines.push((
            "machines",
            format!("{} · {crossed} between them · clocks within {clocks}{rejected}", cluster.machines.len()),
        ));
    }
    lines
}

pub fn summary_text(summary: &Summary, folder: &Path) -> String {
    let mark = |passed| if passed { style("✓").green() } else { style("✗").red() };
    let mut lines: Vec<_> =
        figures(summary).into_iter().map(|(label, line)| (label, printable(&line))).collect();

    let fidelity = &summary.fidelity;
    let verdict = if fidelity.verdict == Verdict::Faithful {
        style("faithful").green()
    } else {
        style(fidelity.verdict.name()).yellow().bold()
    };
    let lateness = fidelity.lateness_us.p50.zip(fidelity.lateness_us.p99).filter(|_| summary.engine != "sim");
    let lateness = lateness.map(|(p50, p99)| {
        format!(
            " · packets late by {} (median), {} (p99)",
            duration(p50 as f64 / 1e6),
            duration(p99 as f64 / 1e6)
        )
    });
    lines.push(("fidelity", format!("{verdict}{}", lateness.unwrap_or_default())));
    lines.extend(fidelity.reasons.iter().map(|reason| ("", reason.clone())));
    lines.extend(fidelity.remedy.iter().map(|remedy| ("", format!("remedy: {remedy}"))));

    for (index, rule) in summary.expect.iter().enumerate() {
        let found = match &rule.value {
            _ if rule.passed => String::new(),
            serde_json::Value::Null => " (the run has no such value)".to_owned(),
            value => format!(" (it is {value})"),
        };
        lines.push((
            if index == 0 { "expect" } else { "" },
            format!("{} {}", mark(rule.passed), printable(&format!("{}{found}", rule.rule))),
        ));
    }
    for (description, evidence) in
        Check::ALL.into_iter().filter_map(|check| operations::first_anomaly(summary, check))
    {
        lines.push(("anomaly", description.to_owned()));
        lines.extend(evidence.iter().map(|line| ("", format!("{} {line}", style("│").dim()))));
    }
    for failure in summary.failures.iter().take(3) {
        lines.push((
            "failure",
            printable(
                &failure
                    .node
                    .as_ref()
                    .map_or(failure.reason.clone(), |node| format!("{node} {}", failure.reason)),
            ),
        ));
        lines
            .extend(failure.log.iter().map(|line| ("", format!("{} {}", style("│").dim(), printable(line)))));
    }
    lines.extend(summary.warnings.iter().take(WARNINGS_SHOWN).map(|warning| ("warning", printable(warning))));
    if summary.warnings.len() > WARNINGS_SHOWN {
        lines.push(("", format!("and {} more, in the report", summary.warnings.len() - WARNINGS_SHOWN)));
    }
    lines.push(("results", folder.display().to_string()));

    let title = format!(
        "{} {} {}",
        mark(summary.passed),
        style(printable(&summary.name)).bold(),
        ending_words(summary)
    );
    let facts = format!(
        "{} on {} · {} engine · seed {}",
        counted(summary.nodes, "node"),
        counted(summary.routers, "router"),
        summary.engine,
        summary.seed
    );
    let body: String = lines
        .iter()
        .map(|(label, line)| format!("  {} {line}\n", style(format!("{label:<11}")).dim()))
        .collect();
    format!("{title} · {facts}\n{body}")
}
