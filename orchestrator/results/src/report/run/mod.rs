//! `report.html` for one run.

mod curves;
mod drawn;
mod lanes;
mod links;
mod map;
mod nodes;
mod operations;
mod story;

use maud::{Markup, PreEscaped, html};
use testbed_input::words::{counted, duration, percent};

use super::ci::{Outcome, run_checks};
use super::figures::{LARGE_OVERHEAD, number, overhead};
use super::page::{badge, charts, checks, page, table};
use super::text::{ending_words, figures, word_for_unfinished};
use crate::folder::Folder;
use crate::metrics::{LastValues, Ledger, MetricKind, Samples, Summary, Verdict};

const METRICS_LISTED: usize = 100;
const STEPS_IN_TILES: usize = 4;

pub fn render(summary: &Summary, ledger: &Ledger, folder: &Folder) -> String {
    let (tasks, stories): (Vec<_>, _) = (ledger.tasks().collect(), story::of_each_node(ledger));
    let pipes = links::read(folder);
    let fidelity =
        if summary.fidelity.verdict == Verdict::Faithful { Outcome::Passed } else { Outcome::Unsettled };
    let body = html! {
        h1 {
            (summary.name) " "
            (badge(Outcome::of(summary.passed), if summary.passed { "passed" } else { "failed" })) " "
            (badge(fidelity, summary.fidelity.verdict.name()))
        }
        p.quiet {
            (ending_words(summary)) " · " (counted(summary.nodes, "node")) " on "
            (counted(summary.routers, "router")) " · " (summary.engine) " engine · seed " (summary.seed)
            @for (name, value) in &summary.params { " · " (name) " = " (value) }
        }
        .tiles { @for (label, value) in headlines(summary) { .card { small { (label) } b { (value) } } } }
        (checks(&run_checks(summary), ["passed", "failed", "caution"]))
        .card { table {
            @for (label, line) in figures(summary) { tr { th { (label) } td { (line) } } }
            @for warning in &summary.warnings { tr { th { "warning" } td { (warning) } } }
        } }
        (lanes::section(ledger, &stories))
        (drawn::section(ledger))
        (operations::section(summary, ledger))
        @if summary.operations.is_some() { h2 { "Nodes and traffic" } }
        (charts(&curves::of_run(ledger, &tasks)))
        (nodes::section(ledger, &stories, &pipes, folder))
        (links::section(&pipes, summary.duration_s))
        (map::section(ledger, &pipes, folder))
        (metrics(summary, ledger))
        script { (PreEscaped(include_str!("run.js"))) }
    };
    page(&summary.name, &body)
}

fn headlines(summary: &Summary) -> impl Iterator<Item = (String, String)> {
    let time = |time: Option<f64>| {
        summary.coverage.map(|_| time.map_or(word_for_unfinished(summary).to_owned(), duration))
    };
    let usual = [
        ("coverage", summary.coverage.map(percent)),
        ("median completion", time(summary.completion_s.p50)),
        ("last completion", time(summary.completion_s.max)),
        // Beside so little content, it says nothing of how well that was spread.
        ("overhead on the wire", summary.overhead.wire.filter(|&share| share < LARGE_OVERHEAD).map(overhead)),
    ];
    let steps = summary.steps.iter().filter(|(_, step)| step.took_s != Some(0.0)).take(STEPS_IN_TILES);
    let steps = steps.map(|(name, step)| (name.clone(), step.took_s.map_or("failed".to_owned(), duration)));
    steps.chain(usual.into_iter().filter_map(|(label, value)| Some((label.to_owned(), value?))))
}

fn metrics(summary: &Summary, ledger: &Ledger) -> Markup {
    fn row(name: &str, values: &[Option<f64>]) -> Vec<String> {
        let cells = values.iter().map(|value| value.map(number).unwrap_or_default());
        std::iter::once(name.to_owned()).chain(cells).collect()
    }
    let listed = || summary.metrics.iter().take(METRICS_LISTED);
    let last_values = Vec::from_iter(listed().map(|(name, metric)| {
        let LastValues { count, sum, mean, min, max } = metric.last;
        row(name, &[Some(count as f64), sum, Some(mean), Some(min), Some(max)])
    }));
    let samples = Vec::from_iter(listed().filter_map(|(name, metric)| {
        let Samples { count, mean, min, p50, p90, p99, max } =
            metric.samples.filter(|_| metric.kind == MetricKind::Values)?;
        Some(row(name, &[Some(count as f64), mean, min, p50, p90, p99, max]))
    }));
    html! {
        @if !last_values.is_empty() {
            h2 { "The nodes' own metrics" }
            @if !samples.is_empty() {
                p.quiet { "Over every value that was reported:" }
                (table(&["Metric", "Samples", "Mean", "Least", "Median", "p90", "p99", "Most"], &samples))
                (charts(&curves::of_samples(ledger)))
            }
            p.quiet { "Over each node's last value. A node that was restarted has one for each life." }
            (table(&["Metric", "Values", "Sum", "Mean", "Least", "Most"], &last_values))
            (charts(&curves::of_metrics(ledger)))
        }
    }
}
