//! A run's figures as curves.

use indexmap::{IndexMap, IndexSet};

use crate::metrics::{LastValues, Ledger, Metric, MetricKind, Quantiles, Task, Traffic};
use crate::report::chart::{Chart, Series, Style};
use crate::report::title::Title;

const GROUPS_DRAWN: usize = 8;
const METRICS_DRAWN: usize = 12;

pub fn of_run(ledger: &Ledger, tasks: &[Task]) -> [Chart; 5] {
    [
        coverage(ledger, tasks),
        completion_by_group(ledger, tasks),
        delays(ledger, tasks),
        traffic(ledger),
        drops(ledger),
    ]
}

/// A chart over the run's time, with its faults.
pub fn over_time(ledger: &Ledger, title: &str, unit: &str, series: Vec<Series>) -> Chart {
    let marks = ledger.faults.iter().map(|(at, fault)| (*at, fault.action.replace('_', " "))).collect();
    Chart { marks, ..Chart::new(title, "Time in the run (s)", unit, series) }
}

/// The share of `total` that `times` add up to, as they pass.
fn cumulative(mut times: Vec<f64>, total: usize) -> impl Iterator<Item = (f64, f64)> {
    times.sort_by(f64::total_cmp);
    std::iter::once((0.0, 0.0)).chain(
        times
            .into_iter()
            .enumerate()
            .map(move |(index, time)| (time, (index + 1) as f64 * 100.0 / total as f64)),
    )
}

fn until(end: f64, points: impl Iterator<Item = (f64, f64)>) -> Vec<(f64, f64)> {
    let mut points: Vec<_> = points.collect();
    points.extend(points.last().map(|&(last, value)| (end.max(last), value)));
    points
}

fn coverage(ledger: &Ledger, tasks: &[Task]) -> Chart {
    let spans = ledger.nodes.iter().flat_map(|node| &node.spans);
    let mut changes: Vec<_> = spans
        .flat_map(|&(joined, left)| [Some((joined, 1.0)), left.map(|left| (left, -1.0))])
        .flatten()
        .collect();
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut online = 0.0;
    let population = changes.chunk_by(|a, b| a.0 == b.0).map(|moment| {
        online += moment.iter().map(|change| change.1).sum::<f64>();
        (moment[0].0, online * 100.0 / ledger.nodes.len() as f64)
    });
    let mut series = vec![Series::new("nodes online", Style::DashedSteps, until(ledger.now, population))];
    if !tasks.is_empty() {
        // An estimated coverage is not the share that was seen to finish.
        let name = if ledger.counts_time_online() { "finished" } else { "coverage" };
        let done = cumulative(tasks.iter().filter_map(|task| task.done).collect(), tasks.len());
        series.insert(0, Series::new(name, Style::Steps, until(ledger.now, done)));
    }
    over_time(ledger, "Coverage and population", "Share (%)", series)
}

fn completion_by_group(ledger: &Ledger, tasks: &[Task]) -> Chart {
    let series = ledger.header.groups.iter().enumerate().filter_map(|(index, group)| {
        let completion =
            ledger.completion(tasks.iter().filter(|task| ledger.header.nodes[task.node].group == index));
        let curve = std::iter::once((0.0, 0.0)).chain(completion.cdf().skip(1));
        completion.coverage().map(|_| Series::new(&group.name, Style::Steps, curve))
    });
    let [title, x_label] = match ledger.counts_time_online() {
        true => ["Completion by group, Kaplan–Meier estimate", "Time online (s)"],
        false => ["Completion by group", "Time to complete (s)"],
    };
    Chart::cdf(title, x_label, series.take(GROUPS_DRAWN).collect())
}

/// Only for a stream. An item's percentile is left out where it falls among the unfinished.
fn delays(ledger: &Ledger, tasks: &[Task]) -> Chart {
    let items = tasks.chunk_by(|a, b| a.opened == b.opened);
    let items = items.filter(|item| item.len() > 1 && !ledger.nodes[item[0].node].has_condition);
    let mut items: Vec<_> =
        items.filter_map(|item| Some((item[0].opened?, ledger.completion(item).quantiles()))).collect();
    items.sort_by(|a, b| a.0.total_cmp(&b.0));
    let line = |name, pick: fn(&Quantiles) -> Option<f64>| {
        Series::new(name, Style::Line, items.iter().filter_map(|(at, times)| Some((*at, pick(times)?))))
    };
    let series = [
        line("median", |times| times.p50),
        line("90th percentile", |times| times.p90),
        line("last", |times| times.max),
    ];
    Chart::new(
        "Delay of each item",
        "Time of publication (s)",
        "Delay (s)",
        series.into_iter().filter(|_| items.len() > 1).collect(),
    )
}

fn traffic(ledger: &Ledger) -> Chart {
    let mut samples = ledger.traffic.clone();
    samples.dedup_by(|next, kept| next.0 - kept.0 < (ledger.now / 200.0).max(0.9));
    let line = |name, bytes: fn(&Traffic) -> u64| {
        let rate = |pair: &[(f64, Traffic)]| {
            (
                pair[1].0,
                bytes(&pair[1].1).saturating_sub(bytes(&pair[0].1)) as f64 * 8e-6 / (pair[1].0 - pair[0].0),
            )
        };
        Series::new(name, Style::Line, samples.windows(2).map(rate))
    };
    let series = vec![
        line("on the wire", |traffic| traffic.wire_bytes),
        line("payload", |traffic| traffic.payload_bytes),
    ];
    over_time(ledger, "What the nodes sent", "Rate (Mbit/s)", series)
}

fn drops(ledger: &Ledger) -> Chart {
    let start = (0.0, IndexMap::new());
    let mut audits: Vec<_> = std::iter::once(&start).chain(&ledger.course.drops).collect();
    audits.dedup_by(|next, kept| next.0 - kept.0 < (ledger.now / 200.0).max(0.1));
    // One audit, at the end, does not say when anything was dropped.
    let is_timed = ledger.course.drops.len() > 1;
    let causes: IndexSet<_> =
        audits.iter().filter(|_| is_timed).flat_map(|(_, drops)| drops.keys()).collect();
    let line = |cause: &String| {
        let rates = audits.windows(2).map(|pair| {
            let [before, after] = [0, 1].map(|end| pair[end].1.get(cause).copied().unwrap_or(0));
            (pair[0].0, after.saturating_sub(before) as f64 / (pair[1].0 - pair[0].0))
        });
        Series::new(&cause.replace('_', " "), Style::Steps, until(ledger.now, rates))
    };
    let title = match causes.first() {
        Some(only) if causes.len() == 1 => format!("Drops: {}", only.replace('_', " ")),
        _ => "Drops, by cause".to_owned(),
    };
    over_time(ledger, &title, "Packets a second", causes.into_iter().map(line).collect())
}

/// The CDF of each metric whose samples are not all the same.
pub fn of_samples(ledger: &Ledger) -> Vec<Chart> {
    let metrics = ledger.metrics.iter().filter(|(_, metric)| metric.kind == MetricKind::Values);
    let curves = metrics.map(|(name, metric)| Series::new(name, Style::Steps, metric.samples.cdf()));
    let varied = curves.filter(|curve| curve.points.len() > 2).take(METRICS_DRAWN);
    let chart = |curve: Series| {
        Chart::cdf(&format!("CDF of {}", curve.name), &Title::of_name(&curve.name).with_unit(), vec![curve])
    };
    varied.map(chart).collect()
}

/// Charts the metrics that changed during the run: a curve for each of a few nodes, or the range of many.
pub fn of_metrics(ledger: &Ledger) -> Vec<Chart> {
    let held =
        |name: &str, points: Vec<_>| Series::new(name, Style::Steps, until(ledger.now, points.into_iter()));
    let series = |metric: &Metric| match metric.history_by_node() {
        Some(nodes) => {
            nodes.iter().map(|(&node, own)| held(&ledger.header.nodes[node].name, own.clone())).collect()
        }
        None => {
            let line = |name, pick: fn(LastValues) -> f64| {
                held(name, metric.history().map(|(at, all)| (at, pick(all))).collect())
            };
            vec![line("mean", |all| all.mean), line("most", |all| all.max), line("least", |all| all.min)]
        }
    };
    let changing = ledger.metrics.iter().filter(|(_, metric)| metric.has_changed).take(METRICS_DRAWN);
    changing
        .map(|(name, metric)| over_time(ledger, name, &Title::of_name(name).with_unit(), series(metric)))
        .collect()
}
