//! The rules of a run, and the `sim` engine. It reads no clock and starts no process.
//!
//! This crate is internal to `testbed`, and its items may change in any release.
#![forbid(unsafe_code)]
#![allow(missing_docs)]

mod director;
mod header;
pub mod journal;
mod observer;
pub mod program;
pub mod shell;
pub mod sim;
mod stage;
pub mod variables;

pub use self::director::{Director, Outcome, TICK};
pub use self::header::{header, load};
pub use self::observer::{Activity, Observer, Snapshot};
pub use self::stage::{Attempt, Detour, NetworkChange, Notice, Order, ProgramEvent, Stage};
