//! Builds an emulated Internet on one Linux machine, runs real programs on it, disturbs them, and
//! reports what happened and how far the report can be trusted.
//!
//! Data flows one way: scenario, plan, run, event log, summary. `docs/architecture.md` has the map.

mod churn;
mod cli;
mod engine;
mod host;
mod input;
mod metrics;
mod plan;
mod report;
mod run;
mod sandbox;
mod scenario;
mod study;
mod topology;

#[doc(hidden)]
pub use cli::main;
