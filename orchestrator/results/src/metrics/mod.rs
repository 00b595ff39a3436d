//! From the event log to the summary. Nothing here knows which engine wrote the log.

mod audience;
mod call;
mod course;
mod distribution;
mod doubts;
mod event;
mod expect;
mod fidelity;
mod ledger;
mod metric;
pub mod operations;
mod paths;
mod quantiles;
mod recovery;
mod step;
mod summary;
#[cfg(test)]
mod tests;
mod unit;

pub use self::audience::{Progress, Task};
pub use self::call::{CAS, Call, READ, RESERVED_KINDS, Return, TESTBED_ID, WRITE};
pub use self::course::{Course, Phase};
pub use self::distribution::{Distribution, Samples};
pub use self::event::*;
pub use self::expect::{Checked, leaves, lookup, quantity, split_comparison};
pub use self::fidelity::{Fidelity, Verdict};
pub use self::ledger::{Ledger, NodeRecord};
pub use self::metric::{LastValues, Metric, MetricKind, MetricSummary};
pub use self::paths::{check_path, check_rules};
pub use self::quantiles::{Completion, Observation, Quantiles};
pub use self::step::{Polling, StepRecord, StepSummary};
pub use self::summary::Summary;
pub use self::unit::Unit;
