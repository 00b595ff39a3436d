//! A hunt: many seeds of one scenario with random faults, whose failures are grouped by cause and cut down.
//!
//! Every run is an ordinary `testbed up` of a scenario file that the hunt has written, so any of them can be made again
//! without the hunt.

mod mix;
pub mod page;
mod plain;
mod record;
pub mod report;
mod search;
mod shrink;
mod trials;
mod verdict;

pub use self::record::{RECORD, Record};
pub use self::search::{Order, check, hunt};
