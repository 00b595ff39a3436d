//! What passes between the supervisor, the keeper and each node's init.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_director::{Notice, Order};
use testbed_host::clock::HostTime;
use testbed_host::trace::Tracing;
use testbed_model::hardware::Hardware;
use testbed_model::plan::TcpBuffers;
use testbed_model::plan::address::Mac;
use testbed_model::plan::zone::Zone;
use testbed_model::scenario::{CallersVariables, Condition, Fill, Pattern, Quota, Template, Volume};
use testbed_results::metrics::Call;

use super::{Account, Caller, User};

/// Where a node with private storage has its home.
/// It is the same for all, so that one `/etc/passwd` serves them.
pub(super) const HOME: &str = "/run/home";

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum ToKeeper {
    /// The reply has the name server's sockets, the hub's `/proc/net/dev`, and the firmware's list of peers.
    Setup(Box<KeeperSetup>),
    PacketSocket,
    /// Makes the hub, or else a new network namespace, forward packets.
    Router {
        is_hub: bool,
    },
    /// Comes with the init's channel, and has no reply.
    SpawnInit,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct KeeperSetup {
    /// The run's.
    pub folder: PathBuf,
    /// The folder is to go when the run ends, however it does.
    pub is_temporary: bool,
    pub site: Site,
    /// `/etc/passwd` for nodes with private storage.
    pub passwd: String,
    pub caller: Caller,
    pub tracing: Option<Tracing>,
    /// What testbed was started with, and programs go back to.
    pub niceness: i32,
}

/// As much of a plan as a sandbox needs, in a form that can go to another machine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    pub zone: Zone,
    /// What `TESTBED_PEERS` names.
    pub peers: String,
    /// By group.
    pub quotas: Vec<Quota>,
    pub has_images: bool,
    /// Some programs run as another user than the caller, if we are root.
    pub has_root_programs: bool,
    /// The ids of the host's users that groups run as.
    pub users: Vec<u32>,
}

/// With its command as the node is to execute it.
pub type NodeCondition = Condition<Vec<String>>;

/// Everything that a node's init needs to know.
#[derive(Debug, Serialize, Deserialize)]
pub struct Machine {
    pub name: String,
    /// The node's place among the nodes.
    pub index: usize,
    /// For `/etc/machine-id`.
    pub id: String,
    pub boot_id: String,
    pub interface: Interface,
    pub sysctls: Vec<(String, String)>,
    /// The interface index of the far end of its cable, in the hub.
    pub port: u32,
    pub folder: PathBuf,
    pub log: PathBuf,
    pub log_times: PathBuf,
    pub log_limit: u64,
    pub env: Vec<(String, String)>,
    pub callers_variables: CallersVariables,
    pub privileged: bool,
    /// Whom its programs run as, if it has no image and its group says.
    pub user: Option<User>,
    /// The folder that all nodes share, on the host.
    pub shared: PathBuf,
    pub has_terminal: bool,
    /// If its storage is private: the scenario's folder, which is to stay in its sight.
    pub private: Option<PathBuf>,
    /// Empty if the node has only operations, or is an idle host.
    pub program: Vec<String>,
    /// Empty if there is none.
    pub setup: Vec<String>,
    pub ready: NodeCondition,
    pub complete: Option<NodeCondition>,
    pub patterns: Vec<Pattern>,
    /// How often to look at what the node's processes have used.
    /// On a virtual clock that would only tell of the host.
    pub usage_period: Option<Duration>,
    pub root: Option<Root>,
    pub files: Vec<Template>,
    pub fill: Fill,
    pub quota: Quota,
    /// If it has a disk of its own.
    pub disk_seed: Option<u64>,
    /// The node's clock and disk when it boots,
    /// and the nanoseconds that its clock has gained by drifting until then.
    pub hardware: Hardware,
    pub clock_gain: i64,
}

impl Machine {
    /// Where its programs start, as they see it.
    pub fn work_dir(&self) -> &Path {
        match &self.root {
            Some(root) => &root.work_dir,
            // The results may lie in a folder that this user cannot enter.
            None if self.user.is_some() && self.private.is_some() => HOME.as_ref(),
            None => &self.folder,
        }
    }

    /// The user that its group or its image names, if we can become that user.
    pub fn account(&self) -> Option<&Account> {
        self.user.as_ref().map(|user| &user.account).or_else(|| self.root.as_ref()?.account.as_ref())
    }
}

/// A node's `eth0`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interface {
    pub mac: Mac,
    pub addresses: Vec<IpAddr>,
    pub is_on_lan: bool,
    pub sends_aggregates: bool,
    /// The hub's kernel forwards what it sends, and not the core.
    pub is_routed: bool,
    pub congestion_control: String,
    pub tcp_buffers: Option<TcpBuffers>,
}

/// The file system of a node that runs in an image.
#[derive(Debug, Serialize, Deserialize)]
pub struct Root {
    /// The unpacked image, which all its nodes share and none changes.
    pub image: PathBuf,
    /// What the node wrote in an earlier life is to be forgotten.
    pub is_fresh: bool,
    pub work_dir: PathBuf,
    pub volumes: Vec<Volume>,
    /// Without root there is none, and the caller owns every file.
    pub account: Option<Account>,
    /// The node runs the image's own entry point.
    pub is_entry_point: bool,
    pub stop_signal: i32,
}

/// The first three are answered with [`Notice::Done`].
#[derive(Debug, Serialize, Deserialize)]
pub enum ToInit {
    /// [`Order::Boot`], with what to build.
    Boot(Box<Machine>),
    Order(Order),
    /// The run is over. Programs get a moment to end, and then the machine does.
    Shutdown,
    Exec {
        id: u64,
        arguments: Vec<String>,
        attachment: Attachment,
    },
    /// Answered with [`Notice::Met`].
    Watch {
        id: u64,
        condition: NodeCondition,
    },
    Operate(Box<Request>),
    /// The guest's kernel now holds all programs.
    /// Commands that are started from here on are to be let through.
    Hold,
    /// When the run began, for the times in the log.
    Origin(HostTime),
    /// A fault of its clock or its disk has begun or ended.
    Hardware(Hardware),
    /// Whoever was attached to this command has gone.
    HangUp {
        id: u64,
    },
}

/// An operation for a node to make.
#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    pub call: Call,
    pub arguments: Vec<String>,
    pub timeout: Duration,
}

/// Where a command's input and output go. All but the first come with three descriptors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Attachment {
    Log,
    Streams,
    Terminal,
    /// There is no command, and the streams are joined to this TCP port of the node.
    Port(u16),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub at: HostTime,
    pub notice: Notice,
}
