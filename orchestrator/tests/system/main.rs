//! The `testbed` command, tested as its users meet it: on real namespaces, with real programs.

mod churn;
mod conformance;
mod faults;
mod fidelity;
mod input;
mod isolation;
mod live;
mod main_job;
mod netem;
mod networks;
mod nodes;
mod reports;
mod sim;
mod studies;
mod support;
