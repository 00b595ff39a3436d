//! The lines of `events.jsonl`. Stored runs must stay readable: add, and never rename or remove.

use std::fmt;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use testbed_emulator::DropCause;
use testbed_input::words::some_of;
use testbed_model::plan::TcpBuffers;
use testbed_model::scenario::{ClockKind, Isolation, Measure, Pacing, Tolerance};

use super::{Call, MetricKind, Return, StepRecord};

/// The version of the run's folder, in the log's first line and in the summary.
pub const FORMAT: u32 = 1;

/// A program's word reaches us a moment after the packets that follow it may have left, so bytes
/// count from this long before the dissemination's first event.
pub const LEAD_S: f64 = 0.01;

/// The name of each cause of a drop, in the log, the summary and `links.csv`.
pub const DROP_CAUSES: [(&str, DropCause); 8] = [
    ("loss", DropCause::Loss),
    ("queue", DropCause::Queue),
    ("down", DropCause::Down),
    ("no_route", DropCause::NoRoute),
    ("partition", DropCause::Partition),
    ("offline", DropCause::Offline),
    ("expired", DropCause::Expired),
    ("too_big", DropCause::TooBig),
];
/// The cause for packets that a NAT or a firewall turned away, which no link does.
pub const FILTERED: &str = "filtered";

/// One line. Lines are in the order they were written, which is only roughly that of `t`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// Seconds since the network came up.
    pub t: f64,
    #[serde(flatten)]
    pub event: Event,
}

/// These functions are not generic, so that serde's code for every event is compiled once, and not in each
/// crate that meets a log.
impl Record {
    pub fn parse(line: &[u8]) -> serde_json::Result<Self> {
        serde_json::from_slice(line)
    }

    pub fn to_line(&self) -> Vec<u8> {
        let mut line = serde_json::to_vec(self).expect("an event is plain data");
        line.push(b'\n');
        line
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Run(Box<Header>),
    /// The node's program was started.
    Start {
        node: String,
    },
    Ready {
        node: String,
    },
    Complete {
        node: String,
    },
    Publish {
        node: String,
        id: String,
        bytes: Option<u64>,
    },
    Deliver {
        node: String,
        id: String,
    },
    Metric {
        node: String,
        name: String,
        value: f64,
    },
    Call {
        node: String,
        #[serde(flatten)]
        call: Call,
    },
    Return {
        node: String,
        #[serde(flatten)]
        answer: Return,
    },
    /// The node's program ended, with a status or by a signal; `asked` if we ended it.
    Exit {
        node: String,
        code: Option<i32>,
        signal: Option<i32>,
        asked: bool,
    },
    Failure(Failure),
    /// A limit or a failure of the host has spoilt the run, and explains its other failures. This may follow
    /// the end.
    HostFailure {
        reason: String,
        remedy: Option<String>,
    },
    /// The node is about to come online with another address.
    Address {
        node: String,
        address: String,
    },
    Join(NodeChange),
    Leave(NodeChange),
    Pause(NodeChange),
    Resume(NodeChange),
    Drawn(Drawn),
    Fault(FaultRecord),
    /// For the first time, all nodes that start by themselves are ready.
    AllReady,
    Step(StepRecord),
    /// A command from the timeline ended.
    Exec {
        node: String,
        command: String,
        status: i32,
    },
    Usage {
        node: String,
        #[serde(flatten)]
        usage: Usage,
    },
    Traffic(Traffic),
    Audit(Box<Audit>),
    /// The bytes on each used pipe between routers, and those that left each domain.
    Load {
        link_bytes: Load,
        boundary_bytes: Load,
    },
    Warning {
        message: String,
    },
    End {
        reason: Ending,
    },
    /// From a later release.
    #[serde(other)]
    Unknown,
}

/// What the summary needs to know of the scenario.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Header {
    pub format: u32,
    pub name: String,
    pub engine: String,
    pub seed: u64,
    pub params: IndexMap<String, String>,
    pub routers: usize,
    pub links: usize,
    pub congestion_control: String,
    /// Absent where no path is long enough for them to matter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp_buffers: Option<TcpBuffers>,
    /// Absent on the sim engine, where one seed gives one log.
    pub host: Option<HostFacts>,
    pub setup_s: f64,
    /// Only of a run in a guest: that its clock was virtual, and the real time that it took.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clock: Option<ClockKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wall_s: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paced: Option<Pacing>,
    /// Absent unless it is `shared`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub isolation: Option<Isolation>,
    pub groups: Vec<GroupFacts>,
    pub nodes: Vec<NodeFacts>,
    pub measure: Measure,
    pub tolerance: Tolerance,
    pub expect: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostFacts {
    pub testbed: String,
    pub kernel: String,
    pub cpus: usize,
    pub date: String,
    /// Past this, `tcp_mem` has the kernel hold back all the TCP on the host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp_memory_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guest_kernel: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GroupFacts {
    pub name: String,
    /// The group's nodes finish by a `complete` condition, not by delivering items.
    pub has_condition: bool,
    pub churn: Option<String>,
    /// The group's nodes run one of the built-in protocols.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_built_in: bool,
    /// The metrics that count its lines.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub line_counts: Vec<String>,
}

impl GroupFacts {
    pub(super) fn kind_of(&self, metric: &String) -> MetricKind {
        match (self.line_counts.contains(metric), self.is_built_in) {
            (true, _) => MetricKind::Lines,
            (false, true) => MetricKind::BuiltIn,
            (false, false) => MetricKind::Values,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeFacts {
    pub name: String,
    /// An index into the groups.
    pub group: usize,
    pub address: String,
    pub router: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    pub online: bool,
    /// What its group's `skew` gave it.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub skew: IndexMap<String, String>,
}

/// A node went away or came back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeChange {
    pub node: String,
    /// For a leave: crash, power_cut, kill or stop.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub how: Option<String>,
    pub cause: Cause,
    /// When it should have happened, unless it had to wait for the program itself.
    pub due: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Timeline,
    Injected,
    Churn,
}

/// What one repetition of a timeline entry came to, once all its random choices were made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Drawn {
    /// The entry's place in the timeline, and the choice's place in its `any`. Both count from zero.
    pub entry: usize,
    pub choice: usize,
    /// Timeline entries that do the same with any seed, each as a line of YAML. There are none if it found no
    /// victim.
    pub plain: Vec<String>,
}

/// A step of the timeline. What it does to each node follows in events of their own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FaultRecord {
    pub action: String,
    pub cause: Cause,
    pub due: f64,
    /// One set of nodes, or those of a partition.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<Vec<String>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<[String; 2]>,
    /// For a fault of clocks or disks: what was drawn for these nodes, as a scenario would give it.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub amounts: IndexMap<String, String>,
}

impl fmt::Display for FaultRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let links: Vec<_> = self.links.iter().map(|ends| ends.join("–")).collect();
        let sets = self.nodes.iter().chain(Some(&links)).filter(|set| !set.is_empty());
        let sets: Vec<_> = sets.take(4).map(|set| some_of(set, set.len(), 3)).collect();
        f.write_str(format!("{} {}", self.action.replace('_', " "), sets.join(" | ")).trim_end())?;
        self.amounts.iter().try_for_each(|(key, value)| write!(f, ", {key} {value}"))?;
        f.write_str(if self.cause == Cause::Injected { " (injected)" } else { "" })
    }
}

/// Why a run failed, and at which node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub node: Option<String>,
    pub reason: String,
    /// The end of the node's log.
    pub log: Vec<String>,
}

/// What one life of a node's program took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub alive_s: f64,
    pub cpu_s: f64,
    /// How long it could have run, had there been a processor for it.
    pub cpu_wait_s: f64,
    /// The part of that which fell between the same two samples as a delivery, and how many deliveries there
    /// were.
    pub delivery_wait_s: f64,
    pub deliveries: u64,
    pub peak_memory_bytes: u64,
    /// How often the node's TCP has left slow start because a round trip grew.
    #[serde(skip_serializing_if = "is_zero")]
    pub slow_start_exits: u64,
    /// The longest that its output lay unread while its log was being written.
    #[serde(skip_serializing_if = "is_zero")]
    pub log_wait_s: f64,
}

fn is_zero<T: Default + PartialEq>(figure: &T) -> bool {
    *figure == T::default()
}

/// All that the nodes have sent so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    pub packets: u64,
    pub wire_bytes: u64,
    pub payload_bytes: u64,
}

impl Traffic {
    pub fn count(&mut self, size: u16, payload: usize) {
        self.packets += 1;
        self.wire_bytes += u64::from(size);
        self.payload_bytes += payload as u64;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Load {
    pub mean: Option<f64>,
    pub max: Option<f64>,
}

impl FromIterator<u64> for Load {
    fn from_iter<I: IntoIterator<Item = u64>>(amounts: I) -> Self {
        let (count, sum, max) = amounts
            .into_iter()
            .fold((0, 0, 0), |(count, sum, max), amount| (count + 1, sum + amount, amount.max(max)));
        Self {
            mean: (count > 0).then(|| sum as f64 / f64::from(count)),
            max: (count > 0).then_some(max as f64),
        }
    }
}

/// The engine's account of itself so far.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Audit {
    /// Absent if the engine cannot see when packets arrive.
    pub timing: Option<Timing>,
    /// Packets lost by the host, not by the model.
    pub host_drops: u64,
    /// Packets lost by the model, by cause.
    pub drops: IndexMap<String, u64>,
    /// Absent on one machine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterAudit>,
    /// What the engine cannot tell, or is known to do otherwise than the model.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub caveats: Vec<String>,
}

/// How the real network between machines has done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClusterAudit {
    pub machines: Vec<String>,
    /// The most by which two machines' clocks may have disagreed.
    pub clock_error_us: u64,
    /// How many machines were lost, or could not go on.
    pub failed: usize,
    #[serde(flatten)]
    pub crossings: Crossings,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Crossings {
    /// Packets that came over from another machine.
    pub crossed: u64,
    /// Packets that came later than the tolerance allows, for the next link that they were to enter.
    pub late: u64,
    /// Packets that the real network lost.
    pub lost: u64,
    /// Datagrams and connections that lacked the run's secret.
    pub rejected: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timing {
    pub delivered: u64,
    /// Packets that were later than the tolerance allows.
    pub late: u64,
    /// Packets so late that TCP could take it for a queue.
    #[serde(skip_serializing_if = "is_zero")]
    pub like_queued: u64,
    pub lateness_us: Lateness,
    pub longest_stall_us: u64,
    pub realtime: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lateness {
    pub p50: Option<u64>,
    pub p99: Option<u64>,
    pub max: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// The audience finished.
    Complete,
    /// The time in `stop: { after }` came.
    Elapsed,
    /// By `testbed down`.
    Stopped,
    Timeout,
    Failed,
    Interrupted,
    /// The log has no end: testbed itself was killed.
    Cut,
}
