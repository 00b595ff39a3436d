//! A run's results, in the forms that people and their tools read.

mod chart;
pub mod ci;
pub mod drawing;
mod export;
mod markup;
mod page;
mod run_page;
pub mod study_page;
mod tables;
mod text;
mod words;

pub use self::export::{to_dot, to_graphml, to_yaml};
pub use self::tables::{csv_text, links_csv, routers_csv};
pub use self::text::summary_text;
pub use self::words::{counted, duration, figure, hex, percent, printable, some_of};
use crate::host::Result;
use crate::metrics::{Ledger, Summary};
use crate::run::folder::{self, Folder};

/// Writes everything that follows from the event log.
pub fn write_all(folder: &Folder, ledger: &Ledger) -> Result<Summary> {
    let summary = Summary::of(ledger);
    folder.write(folder::NODES, tables::nodes_csv(ledger))?;
    folder.write(folder::REPORT, run_page::render(&summary, ledger, folder))?;
    let checks = ci::run_checks(&summary);
    folder.write(folder::JUNIT, ci::junit(&summary.name, summary.duration_s, &checks))?;
    folder.write(folder::MARKDOWN, ci::run_markdown(&summary, &checks))?;
    // Last, so that a folder with a summary is a whole one.
    folder.write(folder::SUMMARY, format!("{:#}\n", summary.to_value()))?;
    Ok(summary)
}
