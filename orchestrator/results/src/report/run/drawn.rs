//! The faults of a run, with the times and victims that were drawn for them.

use maud::{Markup, html};
use testbed_input::words::{counted, duration};

use crate::metrics::Ledger;
use crate::report::page::table;

const ROWS_SHOWN: usize = 100;
/// A fault can name thousands of nodes.
const LONGEST_ENTRY: usize = 300;

pub fn section(ledger: &Ledger) -> Markup {
    let mut rows = ledger.drawn.iter().flat_map(|(at, drawn)| {
        let nothing = drawn.plain.is_empty().then_some("nothing, since it found no victim");
        drawn.plain.iter().map(String::as_str).chain(nothing).map(|entry| {
            let shown = match entry.char_indices().nth(LONGEST_ENTRY) {
                Some((end, _)) => format!("{}…", &entry[..end]),
                None => entry.to_owned(),
            };
            vec![duration(*at), (drawn.entry + 1).to_string(), shown]
        })
    });
    let shown = Vec::from_iter(rows.by_ref().take(ROWS_SHOWN));
    let left = rows.count();
    html! {
        @if !shown.is_empty() {
            h2 { "The faults as they were drawn" }
            (table(&["Time", "Entry of the timeline", "What it came to"], &shown))
            @if left > 0 {
                p.quiet { "The drawn events of events.jsonl have " (counted(left, "more row")) "." }
            }
        }
    }
}
