//! `report.html` for a hunt.

use maud::html;
use testbed_input::words::{counted, duration};
use testbed_results::folder::{Folder, REPORT, SCENARIO};
use testbed_results::report::ci::Outcome;
use testbed_results::report::page::{badge, checks, page, table};

use super::record::{Record, State, failure_folder};
use super::report::{TALLY_HEADER, failure_checks, other_checks, tally, tally_rows};

pub fn render(record: &Record, folder: &Folder) -> String {
    let (failures, others) = (failure_checks(record, folder), other_checks(record, folder));
    let outcome = Outcome::worst(failures.iter().chain(&others).map(|check| check.outcome));
    let words = ["passed", "failed", "caution"];
    let tiles = [
        ("seeds", record.seeds_tried().to_string()),
        ("seeds that failed", record.failed_seeds.to_string()),
        ("faults tried", record.faults_tried().to_string()),
        ("virtual time", duration(record.virtual_s)),
    ];
    let body = html! {
        h1 { "Hunt: " (record.name) " " (badge(outcome, words[outcome as usize])) }
        p.quiet { (tally(record)) ". The first seed is " (record.first_seed) "." }
        .tiles { @for (label, value) in tiles { .card { small { (label) } b { (value) } } } }
        @if !others.is_empty() { (checks(&others, words)) }
        @if !failures.is_empty() { h2 { (counted(failures.len(), "cause")) " of failure" } }
        @for (index, (check, failure)) in failures.iter().zip(&record.failures).enumerate() {
            (checks(std::slice::from_ref(check), words))
            @if failure.state != State::NotKept {
                @let kept = failure_folder(index);
                p {
                    a href={ (kept) "/" (REPORT) } {
                        "The report of this run"
                    }
                    " · " a href={ (kept) "/" (SCENARIO) } { "its scenario" }
                }
            }
        }
        h2 { "The faults that were tried" }
        p.quiet { "Each seed uses only some of them. Runs that were inconclusive, and those made for \
            shrinking, are not counted." }
        (table(&TALLY_HEADER, &tally_rows(record)))
    };
    page(&record.name, &body)
}
