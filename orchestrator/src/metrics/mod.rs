//! From the event log to the summary. Nothing here knows which engine wrote the log.

mod event;
mod expect;
mod fidelity;
mod ledger;
mod quantiles;
mod summary;
#[cfg(test)]
mod tests;

pub use self::event::*;
pub use self::expect::{Checked, Rule, check_path, leaves, lookup, quantity, split_comparison};
pub use self::fidelity::{Fidelity, Tolerance, Verdict};
pub use self::ledger::{Ledger, Task};
pub use self::quantiles::Quantiles;
pub use self::summary::{LEAD_S, Summary};
