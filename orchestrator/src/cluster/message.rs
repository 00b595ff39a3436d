//! What passes between the coordinator and an agent. Times are on the coordinator's clock.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_emulator::{Cut, NodeId, PipeId, PipeSpec};
use testbed_engine::core::Statistics;
use testbed_host::clock::HostTime;
use testbed_host::relay::Relayed;
use testbed_host::secret::Secret;
use testbed_host::{HostError, Result};
use testbed_model::plan::zone::AddressChange;
use testbed_results::metrics::Traffic;
use testbed_results::totals::PipeTotals;
use testbed_sandbox::{Report, Site, ToInit};

/// An agent's standard input.
#[derive(Serialize, Deserialize)]
pub(super) struct AgentSetup {
    pub secret: Secret,
    pub port: u16,
}

/// Why an agent ends without a connection to say so on. It goes as a line of its standard error.
#[derive(Serialize, Deserialize)]
pub(super) struct AgentFailure {
    pub machine: String,
    pub error: HostError,
}

impl AgentFailure {
    const PREFIX: &str = "testbed agent: ";

    pub fn to_line(&self) -> String {
        format!("{}{}\n", Self::PREFIX, serde_json::to_string(self).expect("it is plain data"))
    }

    pub fn in_line(line: &str) -> Option<Self> {
        serde_json::from_str(line.split_once(Self::PREFIX)?.1).ok()
    }
}

#[derive(Serialize, Deserialize)]
pub(super) enum ToAgent {
    /// `sent` is from the ping, on the agent's own clock.
    Pong {
        sent: HostTime,
        at: HostTime,
    },
    /// With an archive to unpack in the agent's folder.
    Bundle,
    Call(Call),
    /// `terminal` has the rows and columns for a command that is attached to one.
    Order {
        node: NodeId,
        order: ToInit,
        terminal: Option<[u16; 2]>,
    },
    Relay(Relayed),
}

/// Each has an [`Answer`].
#[derive(Serialize, Deserialize)]
pub(super) enum Call {
    /// With the config and the pipes' owners.
    Setup {
        machines: Vec<(String, SocketAddr)>,
        site: Box<Site>,
        nodes: usize,
    },
    Plug(NodeId, Option<u32>),
    Readdress(AddressChange),
    Links {
        pipes: Vec<(PipeId, PipeSpec)>,
        around: Option<Vec<PipeId>>,
    },
    Cuts(Vec<Cut>),
    Begin(HostTime),
    Statistics,
    Totals,
    /// Send the rest of the logs, and the nodes' folders.
    Gather,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Answer {
    Done,
    Statistics(Box<Statistics>),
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
        sent: HostTime,
        clock_error: Duration,
    },
    Hello(Hello),
    Answer(Result<Answer>),
    Received(NodeId, u32, Option<Report>),
    Traffic(Traffic),
    /// With more of this node's log.
    Log(NodeId),
    /// With more of an archive of the nodes' folders.
    Folders,
    Relay(Relayed),
    Failed(HostError),
}
