//! The report's section on operations: their success and latency over time, and a picture of each anomaly.

use std::collections::BTreeSet;

use maud::{Markup, html};

use super::curves::over_time;
use crate::metrics::operations::{Anomaly, Evidence, Operation};
use crate::metrics::{Distribution, Ledger, Summary};
use crate::report::chart::{Chart, Series, Style, clipped, text};
use crate::report::markup::xml;
use crate::report::operations::span_words;
use crate::report::page::{charts, picture};

const KINDS_DRAWN: usize = 4;
/// The time up to the last call is cut into intervals of about so many operations each,
/// within these limits on their number.
const PER_INTERVAL: usize = 10;
const INTERVALS: (usize, usize) = (20, 100);

/// The measures of an anomaly's picture.
const WIDTH: f64 = 460.0;
const MARGIN: f64 = 12.0;
const ROW: f64 = 38.0;

pub fn section(summary: &Summary, ledger: &Ledger) -> Markup {
    let Some(operations) = &summary.operations else { return html! {} };
    html! {
        h2 { "Operations" }
        p.quiet { "Each operation counts at the time of its call. The times taken are of those that \
            succeeded." }
        (charts(&curves(ledger)))
        @if !operations.anomalies.is_empty() {
            h2 { "Answers that cannot be explained" }
            p.quiet {
                "Each bar runs from an operation's call to its return, in order but not to scale. An \
                 operation takes effect "
                "at one moment within its bar. A dashed bar is one whose outcome is unknown, which may take \
                 effect at any later time."
            }
            .charts { @for anomaly in &operations.anomalies {
                div { p { (anomaly.description) } (picture(draw(anomaly))) }
            } }
        }
    }
}

/// The operations of one kind that have succeeded or failed, by the interval in which they were called.
struct Timeline<'a> {
    kind: &'a str,
    interval_s: f64,
    intervals: Vec<Vec<&'a Operation>>,
}

impl<'a> Timeline<'a> {
    fn new(kind: &'a str, operations: &[&'a Operation], end: f64) -> Self {
        let count = (operations.len() / PER_INTERVAL).clamp(INTERVALS.0, INTERVALS.1);
        let interval_s = end.max(1e-6) / count as f64;
        let mut intervals = vec![Vec::new(); count];
        for &operation in operations {
            intervals[((operation.called_s() / interval_s) as usize).min(count - 1)].push(operation);
        }
        Self { kind, interval_s, intervals }
    }

    /// `figure` gets the times of an interval's successes and the number of its operations.
    /// It gives no point where it has none.
    fn series(&self, name: &str, figure: impl Fn(Distribution, usize) -> Option<f64>) -> Series {
        let point = |(index, operations): (usize, &Vec<&Operation>)| {
            let took_s = operations.iter().filter_map(|operation| operation.took_s()).collect();
            Some(((index as f64 + 0.5) * self.interval_s, figure(took_s, operations.len())?))
        };
        Series::new(name, Style::Line, self.intervals.iter().enumerate().filter_map(point))
    }
}

fn curves(ledger: &Ledger) -> [Chart; 4] {
    let history = &ledger.history;
    let mut kinds = ledger.history.by_kind();
    kinds.truncate(KINDS_DRAWN);
    let end = kinds.iter().flat_map(|(_, all)| all).map(|operation| operation.called_s()).fold(0.0, f64::max);
    let timelines =
        Vec::from_iter(kinds.iter().map(|(kind, all)| Timeline::new(kind, &history.settled(all), end)));
    let shares = timelines.iter().map(|timeline| {
        timeline.series(timeline.kind, |ok, all| (all > 0).then(|| ok.count() as f64 * 100.0 / all as f64))
    });
    let rates = (timelines.iter()).map(|timeline| {
        timeline.series(timeline.kind, |ok, _| Some(ok.count() as f64 / timeline.interval_s))
    });
    let times = timelines.iter().flat_map(|timeline| {
        [
            timeline.series(&format!("{}, median", timeline.kind), |ok, _| Some(ok.summary().p50? * 1e3)),
            timeline.series(&format!("{}, slowest", timeline.kind), |ok, _| Some(ok.summary().max? * 1e3)),
        ]
    });
    let cdfs = kinds.iter().filter_map(|&(kind, _)| {
        let corners =
            Vec::from_iter(history.durations(kind)?.cdf().map(|(took_s, share)| (took_s * 1e3, share)));
        Some(Series::new(kind, Style::Steps, corners))
    });
    [
        over_time(ledger, "Share of operations that succeeded", "Succeeded (%)", shares.collect()),
        over_time(ledger, "Time taken by an operation", "Time (ms)", times.collect()),
        over_time(ledger, "Rate of successful operations", "Operations a second", rates.collect()),
        Chart::cdf("Time taken, over the whole run", "Time (ms)", cdfs.collect()),
    ]
}

/// A row for each operation, with its words above its bar.
fn draw(anomaly: &Anomaly) -> String {
    let ends = |evidence: &Evidence| [Some(evidence.order.0), evidence.order.1];
    let moments: BTreeSet<_> = anomaly.operations.iter().flat_map(ends).flatten().collect();
    let has_open_end = anomaly.operations.iter().any(|evidence| evidence.order.1.is_none());
    let step = (WIDTH - 2.0 * MARGIN) / (moments.len() - usize::from(!has_open_end)) as f64;
    let x = |moment: Option<usize>| {
        MARGIN + step * moment.map_or(moments.len(), |moment| moments.range(..moment).count()) as f64
    };
    let row = |(index, evidence): (usize, &Evidence)| {
        let top = MARGIN + index as f64 * ROW;
        let [from, to] = ends(evidence).map(x);
        let (colour, weight) = if evidence.unexplained { ("#cf222e", 700) } else { ("#0072b2", 400) };
        let paint = match evidence.returned_s {
            Some(_) => format!(r#"fill="{colour}""#),
            None => format!(r#"fill="none" stroke="{colour}" stroke-dasharray="4 3""#),
        };
        let words = clipped(&format!("{}: {}", evidence.node, evidence.operation), 36);
        [
            text(MARGIN, top + 10.0, &format!(r#"font-weight="{weight}""#), &words),
            text(
                WIDTH - MARGIN,
                top + 10.0,
                r##"text-anchor="end" font-size="10" fill="#59636e""##,
                &span_words(evidence),
            ),
            format!(r##"<path d="M{MARGIN} {}H{}" stroke="#e4e8ec"/>"##, top + 21.0, WIDTH - MARGIN),
            format!(
                r#"<rect x="{from:.1}" y="{}" width="{:.1}" height="10" rx="3" {paint}/>"#,
                top + 16.0,
                to - from
            ),
        ]
        .concat()
    };
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {}" font-family="system-ui, sans-serif" font-size="12" fill="#1f2328" role="img" aria-label="{}"><rect width="100%" height="100%" fill="#fff"/>{}</svg>"##,
        MARGIN + anomaly.operations.len() as f64 * ROW,
        xml(&anomaly.description),
        String::from_iter(anomaly.operations.iter().enumerate().map(row)),
    )
}
