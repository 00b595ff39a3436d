//! The `testbed-node` command: one of the reference protocols, as a node of a scenario.

use std::process::ExitCode;

use clap::Parser;
use testbed_node::{Options, RuntimeError};

fn main() -> ExitCode {
    let Err(error) = testbed_node::run(&Options::parse()) else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::from(if matches!(error, RuntimeError::Setup(_)) { 2 } else { 1 })
}
