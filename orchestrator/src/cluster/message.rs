//! What passes between the coordinator and an agent. Times are on the coordinator's clock.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_emulator::{Cut, LinkId, NodeId, PipeId, PipeSpec, Time};

use super::Secret;
use super::relay::Relayed;
use crate::engine::PipeTotals;
use crate::engine::core::Tally;
use crate::host::{HostError, Result};
use crate::metrics::Traffic;
use crate::sandbox::{Order, Report};

/// An agent's standard input.
#[derive(Serialize, Deserialize)]
pub(super) struct Invitation {
    pub secret: Secret,
    pub port: u16,
}

#[derive(Serialize, Deserialize)]
pub(super) enum ToAgent {
    /// `sent` is from the ping, on the agent's own clock.
    Pong {
        sent: Time,
        at: Time,
    },
    /// With an archive to unpack in the agent's folder.
    Kit,
    Call(Call),
    /// `terminal` has the rows and columns for a command that is attached to one.
    Order {
        node: NodeId,
        order: Order,
        terminal: Option<[u16; 2]>,
    },
    Relay(Relayed),
}

/// Each has an [`Answer`].
#[derive(Serialize, Deserialize)]
pub(super) enum Call {
    /// With the blueprint and the pipes' owners.
    Setup {
        machines: Vec<(String, SocketAddr)>,
        hosts: String,
        nodes: usize,
    },
    Plug(NodeId, Option<u32>),
    Links {
        pipes: Vec<(PipeId, PipeSpec)>,
        around: Option<Vec<LinkId>>,
    },
    Cuts(Vec<Cut>),
    Origin(Time),
    Tally,
    Totals,
    /// Send the rest of the logs, and the nodes' folders.
    Gather,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Answer {
    Done,
    Tally(Box<Tally>),
    /// Of the pipes that have seen anything.
    Totals(Vec<(usize, PipeTotals)>),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub rank: u16,
    pub name: String,
    pub job: String,
    pub udp_port: u16,
}

#[derive(Serialize, Deserialize)]
pub(super) enum FromAgent {
    Ping {
        sent: Time,
        clock_error: Duration,
    },
    Hello(Hello),
    Answer(Result<Answer>),
    Heard(NodeId, u32, Option<Report>),
    Traffic(Traffic),
    /// With more of this node's log.
    Log(NodeId),
    /// With more of an archive of the nodes' folders.
    Folders,
    Relay(Relayed),
    Failed(HostError),
}
