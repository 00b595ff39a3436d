//! `report.html` for a study.

use indexmap::IndexSet;
use maud::{Markup, html};
use testbed_results::report::chart::Chart;
use testbed_results::report::ci::{Check, Outcome};
use testbed_results::report::page::{badge, charts, checks, page, table};

use super::design::Plot;
use super::results::step_times;
use crate::study::{Cell, Experiment, Results};

/// `all_charts` are by experiment.
pub fn render(results: &Results, all_checks: &[Check], all_charts: &[Vec<Chart>]) -> String {
    let outcome = Outcome::worst(all_checks.iter().map(|check| check.outcome));
    let body = html! {
        h1 { (results.design.name) " " (badge(outcome, ["passed", "failed", "unsettled"][outcome as usize])) }
        p.quiet { (results.tally()) ". Figures are means over seeds, with 95% intervals. A CDF has the \
            samples of all seeds together." }
        (checks(all_checks, ["holds", "fails", "unsettled"]))
        @for ((name, experiment), own_charts) in results.design.experiments.iter().zip(all_charts) {
            h2 { (name) }
            @for chart in own_charts.iter().filter(|chart| chart.is_empty()) {
                p { "There is no chart “" (chart.title) "”, because no run has a value for it." }
            }
            (charts(own_charts))
            (table_of_cells(results, experiment))
        }
    };
    page(&results.design.name, &body)
}

fn table_of_cells(results: &Results, experiment: &Experiment) -> Markup {
    let summaries =
        experiment.cells.iter().flat_map(|cell| &cell.runs).filter_map(|run| results.summary(run));
    let figures: IndexSet<_> =
        experiment.plots.iter().flat_map(Plot::figures).chain(summaries.flat_map(step_times)).collect();
    let titles: Vec<_> = figures.iter().map(|figure| experiment.title_of(figure)).collect();
    let axes = experiment.axes.iter().map(|axis| experiment.title_of_axis(axis).with_unit());
    let header =
        axes.chain(titles.iter().map(|title| title.with_unit())).chain(["Engine".into(), "Runs".into()]);
    let row = |cell: &Cell| {
        let labels = cell.labels.values().map(|label| experiment.words_for(label).to_owned());
        let values =
            figures.iter().zip(&titles).map(|(figure, title)| describe(results, cell, figure, title.factor));
        labels.chain(values).chain([cell.engine.clone(), results.tally_of(cell.runs.iter())]).collect()
    };
    table(&header.collect::<Vec<_>>(), &experiment.cells.iter().map(row).collect::<Vec<_>>())
}

/// A cell's mean. What is missing comes first,
/// since the mean of the other runs may look better than the truth.
fn describe(results: &Results, cell: &Cell, figure: &str, factor: f64) -> String {
    let estimate = results.estimate(cell, figure).times(factor);
    let all = cell.runs.len();
    let never = results.readings(cell, figure).iter().flatten().filter(|value| value.is_infinite()).count();
    let lacks = [(never, "never finished"), (estimate.missing - never, "had no value")];
    let lacks = lacks
        .into_iter()
        .filter(|&(count, _)| count > 0)
        .map(|(count, how)| format!("{count} of {all} {how}"));
    match (lacks.collect::<Vec<_>>().join(", "), estimate.mean_in_words()) {
        (lacks, Some(mean)) if lacks.is_empty() => mean,
        (lacks, Some(mean)) => format!("{lacks}; the rest: {mean}"),
        (lacks, None) => lacks,
    }
}
