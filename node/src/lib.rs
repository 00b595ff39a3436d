//! The reference dissemination protocols of testbed.
//!
//! Each protocol is a state machine that reads no clock and opens no socket. A [`Node`] wraps one:
//! [`Input`] goes in, [`Output`] comes out, and [`Node::deadline`] says when to come back. [`run`]
//! puts a node on real sockets.
//!
//! The supported interface is the `testbed-node` command. The hidden items exist for the `testbed`
//! package and change with it.
#![forbid(unsafe_code)]

mod crew;
mod crp;
mod cyclon;
#[cfg(test)]
mod fuzz;
mod gossip;
#[cfg(test)]
mod harness;
mod hierarchy;
mod history;
mod item;
mod node;
mod options;
mod plumtree;
mod pulp;
mod roster;
mod runtime;
mod saro;
mod workload;

#[doc(hidden)]
pub use {
    item::{Item, ItemId},
    node::{Conn, Input, Node, Output, Report},
    options::{Options, SetupError},
    roster::{Peer, PeerId, Roster},
    runtime::{RuntimeError, run},
};
