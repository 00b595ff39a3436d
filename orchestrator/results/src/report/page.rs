//! What the report of a run and that of a study have in common: one file that needs nothing else.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart::Chart;
use super::ci::{Check, Outcome};

pub fn page(title: &str, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (title) " · testbed" }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body { main { (body) } script { (PreEscaped(include_str!("page.js"))) } }
        }
    };
    page.into_string()
}

pub fn badge(outcome: Outcome, word: &str) -> Markup {
    html! { span class={ "badge " (["passed", "failed", "unsettled"][outcome as usize]) } { (word) } }
}

/// `pictures` is SVG of our own making, with its text escaped.
/// The buttons that save it are driven by `page.js`.
fn figure(pictures: &Markup, has_wide_layout: bool, csv: Option<String>) -> Markup {
    html! { figure {
        (pictures)
        button data-layout="narrow" title="For one column of a paper" { "Save as SVG" }
        @if has_wide_layout {
            button data-layout="wide" title="For the width of a page" { "Save as wide SVG" }
        }
        @if let Some(csv) = csv { button data-csv=(csv) { "Save as CSV" } }
    } }
}

pub fn picture(svg: String) -> Markup {
    figure(&PreEscaped(svg), false, None)
}

/// A picture whose parts of the class `wide` are for a wide screen or page,
/// and whose `narrow` parts for a phone or a column.
pub(super) fn picture_in_two_layouts(pictures: &Markup, csv: Option<String>) -> Markup {
    figure(pictures, true, csv)
}

pub fn charts(charts: &[Chart]) -> Markup {
    html! { .charts { @for chart in charts.iter().filter(|chart| !chart.is_empty()) {
        (figure(&PreEscaped(chart.to_svg()), false, Some(chart.to_csv())))
    } } }
}

pub fn table(header: &[impl AsRef<str>], rows: &[Vec<String>]) -> Markup {
    html! {
        .card.scroll { table.grid {
            tr { @for name in header { th { (name.as_ref()) } } }
            @for row in rows { tr { @for cell in row { td { (cell) } } } }
        } }
    }
}

/// `words` name the outcomes: passed, failed and unsettled.
pub fn checks(checks: &[Check], words: [&str; 3]) -> Markup {
    html! {
        .card { @for check in checks {
            p {
                (badge(check.outcome, words[check.outcome as usize])) " " (check.name)
                @if !check.detail.is_empty() { br; small { (check.detail) } }
            }
            @if !check.log.is_empty() { pre { (check.log) } }
        } }
    }
}
