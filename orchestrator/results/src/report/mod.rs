//! A run's results, in the forms that people and their tools read.

pub mod chart;
pub mod ci;
pub mod drawing;
mod export;
mod figures;
mod labels;
mod layout;
pub mod markup;
mod operations;
pub mod page;
mod run;
mod tables;
mod text;
pub mod title;

use testbed_input::host::Result;

pub use self::export::{to_dot, to_graphml, to_yaml};
pub use self::figures::size;
pub use self::tables::{links_csv, routers_csv};
pub use self::text::{ending_words, summary_text};
use crate::folder::{self, Folder};
use crate::metrics::{Ledger, Summary};

/// Writes everything that follows from the event log.
pub fn write_all(folder: &Folder, ledger: &Ledger) -> Result<Summary> {
    let summary = Summary::of(ledger);
    folder.write(folder::NODES, tables::nodes_csv(ledger))?;
    folder.write(folder::REPORT, run::render(&summary, ledger, folder))?;
    let checks = ci::run_checks(&summary);
    folder.write(folder::JUNIT, ci::junit(&summary.name, summary.duration_s, &checks))?;
    folder.write(folder::MARKDOWN, ci::run_markdown(&summary, &checks))?;
    // Last, so that a folder with a summary is a whole one.
    folder.write(folder::SUMMARY, format!("{:#}\n", summary.to_value()))?;
    Ok(summary)
}
