//! Live control: the socket by which `ps`, `exec`, `inject` and `down` reach a run.
//!
//! The socket is abstract, so it has no file to leave behind and no node can see it. Both ends
//! check who the other is.

mod client;
mod handler;

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr, sockopt};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use testbed_director::Activity;
use testbed_director::journal::seconds;
use testbed_emulator::NodeId;
use testbed_host::clock::HostTime;
use testbed_host::{Result, Step};
use testbed_input::words::hex;
use testbed_results::metrics::Ledger;
use testbed_sandbox::{Attachment, Caller, Channel};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;

pub use self::client::{ANSWER_WITHIN, Client};
pub(super) use self::handler::Handler;

const PREFIX: &str = "testbed/";
/// As many as are sure to fit in one message.
const NODES_PER_REPLY: usize = 250;
const FAULTS_PER_REPLY: usize = 100;
/// In characters.
const LONGEST_FAULT: usize = 300;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Describe,
    /// The nodes from this one on, as many as fit a reply.
    Nodes(usize),
    InForce,
    /// Comes with three descriptors.
    Exec {
        node: String,
        arguments: Vec<String>,
        attachment: Attachment,
    },
    Inject(String),
    /// The connection closes once the results are written.
    Down,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Run(RunFacts),
    Nodes(Vec<NodeState>),
    InForce(Vec<InForce>),
    Exited(i32),
    Done,
    Refused(String),
}

impl Reply {
    /// The answer to [`Request::Nodes`].
    pub fn nodes<'a>(ledger: &Ledger, first: usize, state_of: impl Fn(NodeId) -> &'a str) -> Self {
        let nodes = (first..ledger.nodes.len()).take(NODES_PER_REPLY);
        Self::Nodes(nodes.map(|node| NodeState::of(ledger, node, state_of(NodeId(node as u32)))).collect())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunFacts {
    pub name: String,
    /// A client puts the id of the process that holds the socket here.
    #[serde(default)]
    pub pid: u32,
    pub folder: PathBuf,
    pub elapsed_s: f64,
    /// It is a replay that waits at a moment.
    #[serde(default)]
    pub is_held: bool,
}

/// A fault, or a step that is under way.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InForce {
    pub since_s: f64,
    pub what: String,
}

impl InForce {
    /// As many as fit in a reply.
    pub fn all_of(run: &dyn Activity) -> Vec<Self> {
        let describe = |(since, what): (_, String)| Self {
            since_s: seconds(since),
            what: what.chars().take(LONGEST_FAULT).collect(),
        };
        run.in_force().into_iter().take(FAULTS_PER_REPLY).map(describe).collect()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeState {
    pub name: String,
    pub address: String,
    pub group: String,
    pub state: String,
    pub delivered: usize,
    pub complete: bool,
}

impl NodeState {
    pub fn of(ledger: &Ledger, node: usize, state: &str) -> Self {
        let facts = &ledger.header.nodes[node];
        Self {
            name: facts.name.clone(),
            address: ledger.nodes[node].new_address.as_ref().unwrap_or(&facts.address).clone(),
            group: ledger.header.groups.get(facts.group).map(|group| group.name.clone()).unwrap_or_default(),
            state: state.to_owned(),
            delivered: ledger.items.values().filter(|item| item.delivered.contains_key(&node)).count(),
            complete: ledger.nodes[node].completed.is_some(),
        }
    }
}

/// Something that a client did.
pub struct Call {
    pub client: Rc<AsyncFd<Channel>>,
    is_root: bool,
    /// `None` once it has gone.
    pub request: Option<(Request, Vec<OwnedFd>)>,
}

/// The last part of a socket's name, by which the run of a folder is known without asking it.
fn tag_of(folder: &Path) -> String {
    let folder = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
    hex(&Sha256::digest(folder.as_os_str().as_encoded_bytes())[..8])
}

fn new_socket(flags: SockFlag) -> nix::Result<OwnedFd> {
    socket::socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC | flags, None)
}

/// The user at the other end, if that is `owner` or root.
fn trusted_peer(socket: &impl AsFd, owner: u32) -> Option<u32> {
    Some(socket::getsockopt(socket, sockopt::PeerCredentials).ok()?.uid())
        .filter(|&uid| uid == owner || uid == 0)
}

pub struct Server {
    listener: AsyncFd<Channel>,
    owner: u32,
    sender: mpsc::Sender<Call>,
    calls: mpsc::Receiver<Call>,
}

impl Server {
    pub fn open(caller: &Caller, folder: &Path) -> Result<Self> {
        let open = || {
            let listener = new_socket(SockFlag::SOCK_NONBLOCK)?;
            // Containers that share a network have process ids in common.
            let pid = std::process::id();
            let now = HostTime::now().as_nanos();
            let name = format!("{PREFIX}{}/{pid}-{now}/{}", caller.uid, tag_of(folder));
            socket::bind(listener.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
            socket::listen(&listener, Backlog::MAXCONN)?;
            Channel::from(listener).watch()
        };
        let (sender, calls) = mpsc::channel(16);
        Ok(Self { listener: open().step("open the control socket")?, owner: caller.uid, sender, calls })
    }

    pub async fn next(&mut self) -> Call {
        loop {
            tokio::select! {
                Some(call) = self.calls.recv() => return call,
                Ok(client) = self.listener.async_io(Interest::READABLE, |listener| {
                    Ok(Channel::accept(listener)?)
                }) => self.admit(client),
            }
        }
    }

    fn admit(&self, client: Channel) {
        let Some(uid) = trusted_peer(&client, self.owner) else { return };
        // A client that has stopped reading must not hold up the run.
        let limited = testbed_host::patience::limit_socket(&client, Duration::from_millis(1));
        let Ok(client) = limited.and_then(|()| client.watch()).map(Rc::new) else { return };
        let calls = self.sender.clone();
        let is_root = uid == 0;
        tokio::task::spawn_local(async move {
            loop {
                let request = Channel::receive_async(&client).await.ok().flatten();
                let is_last = request.is_none();
                if calls.send(Call { client: Rc::clone(&client), is_root, request }).await.is_err() || is_last
                {
                    break;
                }
            }
        });
    }
}
