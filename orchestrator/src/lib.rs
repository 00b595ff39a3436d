//! Builds an emulated Internet on one Linux machine, runs real programs on it, disturbs them, and
//! reports what happened and how far the report can be trusted.
//!
//! Most people use the `testbed` command. This library lets a Rust test drive it:
//!
//! ```no_run
//! let network = testbed::Network::from_yaml("nodes: { a: { link: { delay: 20ms } }, b: {} }").start()?;
//! let reaches_b = || {
//!     network.command("a", "ping").args(["-c1", "-W1", "b"]).output().map(|ran| ran.status.success())
//! };
//! assert!(reaches_b()?);
//!
//! network.inject("partition: [[a], [b]]")?;
//! assert!(!reaches_b()?);
//!
//! assert_eq!(network.stop()?.number("drops.partition"), Some(1.0));
//! # Ok::<(), testbed::Error>(())
//! ```

#![forbid(unsafe_code)]

mod capacity;
mod cli;
mod cluster;
mod fetch;
mod hunt;
mod import;
mod library;
mod progress;
mod repeat;
mod run;
mod runner;
mod study;

#[doc(hidden)]
pub use cli::main;
pub use library::{Builder, Error, Network, Summary};
