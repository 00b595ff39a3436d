//! `report.html` for a study.

use indexmap::{IndexMap, IndexSet};
use maud::{Markup, html};
use testbed_emulator::{Bytes, Probability, Rate, parse_duration};
use testbed_results::report::chart::{Chart, Series, Style};
use testbed_results::report::ci::{Check, Outcome};
use testbed_results::report::page::{badge, charts, checks, page, table};

use super::results::step_times;
use crate::study::{Cell, Experiment, Plot, Results};

pub fn render(results: &Results, all_checks: &[Check]) -> String {
    let outcome = Outcome::worst(all_checks.iter().map(|check| check.outcome));
    let body = html! {
        h1 { (results.design.name) " " (badge(outcome, ["passed", "failed", "unsettled"][outcome as usize])) }
        p.quiet { (results.tally()) ". Figures are means over seeds, with 95% intervals." }
        (checks(all_checks, ["holds", "fails", "unsettled"]))
        @for (name, experiment) in &results.design.experiments { h2 { (name) } (section(results, experiment)) }
    };
    page(&results.design.name, &body)
}

fn section(results: &Results, experiment: &Experiment) -> Markup {
    let summaries =
        experiment.cells.iter().flat_map(|cell| &cell.runs).filter_map(|run| results.summary(run));
    let plotted = experiment.plots.iter().map(|plot| plot.y.clone());
    let figures: IndexSet<_> = plotted.chain(summaries.flat_map(step_times)).collect();
    let header: Vec<_> =
        experiment.axes.iter().chain(&figures).map(String::as_str).chain(["engine", "runs"]).collect();
    let row = |cell: &Cell| {
        let estimates = figures.iter().map(|path| results.estimate(cell, path).to_string());
        cell.labels
            .values()
            .cloned()
            .chain(estimates)
            .chain([cell.engine.clone(), results.tally_of(cell.runs.iter())])
            .collect()
    };
    html! {
        (charts(&experiment.plots.iter().map(|plot| chart(results, experiment, plot)).collect::<Vec<_>>()))
        (table(&header, &experiment.cells.iter().map(row).collect::<Vec<_>>()))
    }
}

/// A label as a number, and the unit that it is then in.
fn position(label: &str) -> Option<(f64, &'static str)> {
    let number = || label.parse().ok().filter(|number: &f64| number.is_finite()).map(|number| (number, ""));
    let share = || Some((label.parse::<Probability>().ok()?.fraction() * 100.0, " (%)"));
    let size = || Some((label.parse::<Bytes>().ok()?.0 as f64 / 1024.0, " (KiB)"));
    let time = || Some((parse_duration(label).ok()?.as_secs_f64(), " (s)"));
    let rate = || Some((label.parse::<Rate>().ok()?.bits_per_second()? as f64 / 1e6, " (Mbit/s)"));
    number().or_else(share).or_else(size).or_else(time).or_else(rate)
}

fn chart(results: &Results, experiment: &Experiment, plot: &Plot) -> Chart {
    let label_of = |cell: &Cell| cell.labels.get(&plot.x).cloned().unwrap_or_default();
    let labels: IndexSet<_> = experiment.cells.iter().map(label_of).collect();
    let positions: Option<Vec<_>> = labels.iter().map(|label| position(label)).collect();
    let mut series = IndexMap::<String, Series>::new();
    for cell in &experiment.cells {
        let others: Vec<_> =
            cell.labels.iter().filter(|(axis, _)| **axis != plot.x).map(|(_, label)| &**label).collect();
        let line =
            series.entry(others.join(", ")).or_insert_with_key(|name| Series::new(name, Style::Dots, []));
        let (index, estimate) =
            (labels.get_index_of(&label_of(cell)).unwrap_or(0), results.estimate(cell, &plot.y));
        // A mean of only those runs that finished would look better than it is.
        if let Some(mean) = estimate.mean.filter(|_| estimate.missing == 0) {
            line.points.push((positions.as_ref().map_or(index as f64, |positions| positions[index].0), mean));
            line.intervals.push(estimate.interval);
        }
    }
    let unit = positions.iter().flatten().last().map_or("", |position| position.1);
    let categories = if positions.is_some() { Vec::new() } else { labels.into_iter().collect() };
    let title = plot.title.clone().unwrap_or_else(|| plot.y.clone());
    Chart {
        categories,
        ..Chart::new(&title, &format!("{}{unit}", plot.x), &plot.y, series.into_values().collect())
    }
}
