//! The namespaces that nodes live in.
//!
//! ```text
//! testbed up                  stays in the host's namespaces
//! └─ keeper                   first process of the run's PID namespace, in the hub's network
//!    ├─ init ── program       a network, PID, mount, IPC and host-name namespace each
//!    └─ init ── program
//! ```
//!
//! No namespace has a name or a mount on the host. The keeper exits when its channel to `testbed`
//! closes, however that happens, and the kernel then ends everything beneath it.
//!
//! This crate is internal to `testbed`, and its items may change in any release.
#![allow(missing_docs)]

mod account;
mod caller;
mod cgroups;
mod channel;
mod claim;
mod firmware;
pub mod folder;
pub mod guest_kernel;
pub mod image;
mod init;
mod keeper;
mod leftovers;
pub mod limits;
mod message;
mod mounts;
mod name_server;
pub mod netlink;
mod peers;
pub mod programs;
pub mod shortage;
mod user;

use std::env;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use testbed_emulator::NodeId;
use testbed_host::patience;
use testbed_host::trace::Tracing;
use testbed_host::{HostError, Result, Step};
use testbed_model::plan::zone::AddressChange;
use tracing::debug;

pub use self::account::Account;
pub use self::caller::Caller;
pub use self::channel::Channel;
pub use self::firmware::bundled_node;
pub use self::init::{IN_IMAGE, SHARED_FOR_USER, scenario_in_node};
pub use self::keeper::{KEEPER_ARGUMENT, keeper_main};
pub use self::message::{Attachment, Interface, Machine, NodeCondition, Report, Request, Root, Site, ToInit};
use self::message::{KeeperSetup, ToKeeper};
use self::name_server::NameServer;
use self::peers::PeersFiles;
pub use self::user::User;

/// How far ahead of the programs their supervision runs, where that is allowed.
const NICENESS: i32 = -10;
/// How long the keeper or an init may leave a message unread, or the keeper a request unanswered.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// How long the kernel may take to end all the nodes.
const TEARDOWN: Duration = Duration::from_secs(120);

/// A network namespace, which lives as long as this does.
pub struct Namespace {
    pub handle: OwnedFd,
    pub netlink: netlink::Netlink,
}

/// The run's namespaces. Dropping this ends every process in them, and waits for that.
pub struct Sandbox {
    keeper: Child,
    channel: Channel,
    /// `None` until the keeper has set up.
    services: Option<Services>,
}

struct Services {
    names: NameServer,
    /// The hub's `/proc/net/dev`.
    interfaces: File,
    peers: PeersFiles,
}

pub struct Needs<'a> {
    pub folder: &'a Path,
    /// The whole folder is to go with the sandbox.
    pub is_temporary: bool,
    pub site: Site,
}

impl Sandbox {
    pub fn create(Needs { folder, is_temporary, site }: Needs<'_>, caller: &Caller) -> Result<Self> {
        let (zone, peers) = (site.zone.clone(), site.peers.clone());
        let mut users: Vec<_> =
            site.users.iter().copied().chain([caller.uid]).chain(caller.through_sudo.then_some(0)).collect();
        users.sort_unstable();
        users.dedup();
        let setup = KeeperSetup {
            folder: folder.to_owned(),
            is_temporary,
            site,
            passwd: firmware::passwd_with_homes(&users),
            caller: caller.clone(),
            tracing: Tracing::installed(),
            niceness: limits::niceness(),
        };
        limits::set_niceness(setup.niceness + NICENESS);

        let (channel, theirs) = Channel::pair().step("open a channel")?;
        patience::limit_socket(&channel, PATIENCE).step("open a channel")?;
        let mut command = testbed_host::this_program();
        command.arg(KEEPER_ARGUMENT).stdin(OwnedFd::from(theirs)).stdout(Stdio::null());
        command.stderr(if setup.tracing.is_some() { Stdio::inherit() } else { Stdio::null() });
        command.env("PYTHONUNBUFFERED", "1");
        // No proxy can be reached from inside, and programs would try it for every name.
        for (name, _) in
            env::vars_os().filter(|(name, _)| name.to_string_lossy().to_lowercase().ends_with("_proxy"))
        {
            command.env_remove(name);
        }
        let keeper = command.spawn().step("start the keeper")?;
        drop(command);
        let mut sandbox = Self { keeper, channel, services: None };
        let [udp, tcp, interfaces, in_firmware] =
            sandbox.request(&ToKeeper::Setup(setup.into()))?.try_into().map_err(|_| keeper_gone())?;
        let names = NameServer::start(zone, udp.into(), tcp.into()).step("start the name server")?;
        let peers = PeersFiles::new(&peers, in_firmware.into(), folder);
        sandbox.services = Some(Services { names, interfaces: interfaces.into(), peers });
        Ok(sandbox)
    }

    /// Tells the name server whether a node's program runs.
    pub fn set_running(&self, node: NodeId, is_running: bool) {
        if let Some(services) = self.services.as_ref() {
            services.names.set_running(node, is_running);
        }
    }

    /// Makes a node's name and the list of peers lead to its new address.
    pub fn readdress(&self, AddressChange { node, host, .. }: &AddressChange) -> Result<()> {
        let Services { names, peers, .. } = self.services.as_ref().ok_or_else(keeper_gone)?;
        names.set_host(*node, host.clone());
        peers.set_address(*node, host.public[0]).step("update the list of peers")
    }

    /// The hub's `/proc/net/dev`.
    pub fn interface_counts(&self) -> Result<File> {
        self.services.as_ref().ok_or_else(keeper_gone)?.interfaces.try_clone().step("open the hub's counters")
    }

    /// A packet socket in the hub's network namespace, bound to nothing yet.
    pub fn packet_socket(&self) -> Result<OwnedFd> {
        self.request(&ToKeeper::PacketSocket)?.pop().ok_or_else(keeper_gone)
    }

    /// A network namespace that forwards packets: the hub's, or else a new one.
    pub fn router(&self, is_hub: bool) -> Result<Namespace> {
        let [handle, netlink] =
            self.request(&ToKeeper::Router { is_hub })?.try_into().map_err(|_| keeper_gone())?;
        Ok(Namespace { handle, netlink: netlink.into() })
    }

    /// Starts a node's init process. The first order on the channel must be [`ToInit::Boot`].
    pub fn spawn_init(&self) -> Result<Channel> {
        let (ours, theirs) = Channel::pair().step("open a channel")?;
        patience::limit_socket(&ours, PATIENCE).step("open a channel")?;
        self.channel.send(&ToKeeper::SpawnInit, &[theirs.as_fd()]).step("reach the keeper")?;
        Ok(ours)
    }

    fn request(&self, order: &ToKeeper) -> Result<Vec<OwnedFd>> {
        self.channel.send(order, &[]).step("reach the keeper")?;
        let (outcome, fds) =
            self.channel.receive::<Result<()>>().step("hear from the keeper")?.ok_or_else(keeper_gone)?;
        outcome.map(|()| fds)
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.channel.shut_down();
        // The keeper's last act is to clear what the run has on the host.
        let _ = patience::wait(&mut self.keeper, TEARDOWN);
        debug!("the namespaces are gone");
    }
}

fn keeper_gone() -> HostError {
    HostError::new("the process that holds the run's namespaces has died")
}
