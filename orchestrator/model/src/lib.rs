//! From a scenario file to a plan, with every random choice made. It reads no clock and starts no process.
//!
//! This crate is internal to `testbed`, and its items may change in any release.
#![forbid(unsafe_code)]
#![allow(missing_docs)]

pub mod churn;
pub mod command;
pub mod condition;
pub mod fault;
pub mod feature;
pub mod hardware;
pub mod link;
pub mod plan;
pub mod scenario;
pub mod topology;
