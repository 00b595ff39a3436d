//! Operations: how many succeeded, how long they took, and whether their answers were right.
//!
//! The [`History`] pairs each `call` with its `return`. For the checks it is split into one register for each
//! key, since a history is linearizable exactly if that of each key is.

mod anomaly;
mod history;
mod linearizability;
mod lost;
mod register;
mod search;
mod summary;
#[cfg(test)]
mod tests;
mod zones;

pub use self::anomaly::{Anomaly, Check, Evidence};
pub use self::history::{History, Operation};
pub use self::summary::{KindSummary, OperationsSummary};
