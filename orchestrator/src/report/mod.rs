//! A run's results, in the forms that people and their tools read.

mod tables;
mod text;
mod words;

pub use self::tables::{csv_text, links_csv};
pub use self::text::summary_text;
pub use self::words::{counted, duration, percent, printable, some_of};
use crate::host::Result;
use crate::metrics::{Ledger, Summary};
use crate::run::folder::{self, Folder};

/// Writes everything that follows from the event log.
pub fn write_all(folder: &Folder, ledger: &Ledger) -> Result<Summary> {
    let summary = Summary::of(ledger);
    folder.write(folder::NODES, tables::nodes_csv(ledger))?;
    // Last, so that a folder with a summary is a whole one.
    folder.write(folder::SUMMARY, format!("{:#}\n", summary.to_value()))?;
    Ok(summary)
}
