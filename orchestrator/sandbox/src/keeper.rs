//! The keeper: holds the run's namespaces, and forks each node's init.
//!
//! The keeper is a fresh copy of `testbed` with one thread and a small heap, which makes forking it safe,
//! quick and cheap.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::net::{IpAddr, Ipv6Addr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::process::ExitCode;

use caps::{CapSet, Capability};
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use nix::sys::wait::waitpid;
use nix::unistd::{self, ForkResult};
use testbed_host::{HostError, Result, Step, read_number};
use tracing::debug;

use super::init::{FromKeeper, Kept, Rights};
use super::leftovers::Leftovers;
use super::message::{KeeperSetup, ToKeeper};
use super::netlink::{LOOPBACK, Netlink, Prefix};
use super::{Channel, firmware, init, name_server};

/// The first argument that makes `testbed` a keeper. Its standard input is then its channel.
pub const KEEPER_ARGUMENT: &str = "--keep-namespaces";

pub fn keeper_main() -> ExitCode {
    let take_stdin = || {
        let channel = Channel::from(std::io::stdin().as_fd().try_clone_to_owned()?);
        unistd::dup2_stdin(File::open("/dev/null")?)?;
        Ok::<_, std::io::Error>(channel)
    };
    let Ok(channel) = take_stdin() else { return ExitCode::FAILURE };
    let Ok(Some((ToKeeper::Setup(setup), _))) = channel.receive() else { return ExitCode::FAILURE };
    if let Some(tracing) = setup.tracing.clone() {
        tracing.install();
    }
    match enter_namespaces(&setup) {
        Ok(Some((from_keeper, services))) => {
            reply(&channel, Ok(services));
            serve(channel, &from_keeper)
        }
        Ok(None) => ExitCode::SUCCESS,
        Err(error) => {
            reply(&channel, Err(error));
            ExitCode::FAILURE
        }
    }
}

/// Returns in two processes: in the keeper with the descriptors that the supervisor needs,
/// and in its parent with `None` once the keeper has ended.
fn enter_namespaces(setup: &KeeperSetup) -> Result<Option<(FromKeeper<'_>, Vec<OwnedFd>)>> {
    // Out of reach of the terminal's Ctrl-C, which is for the supervisor to act on.
    unistd::setsid().step("start a session")?;
    let has = |capability| caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false);
    let is_rootless = !(has(Capability::CAP_SYS_ADMIN) && has(Capability::CAP_NET_ADMIN));
    let explain = |error: HostError| {
        error.remedy(format!("{}; or use `--clock virtual`, which needs none of this", remedy(is_rootless)))
    };
    if is_rootless {
        enter_user_namespace().map_err(explain)?;
    }
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWPID)
        .step("create namespaces")
        .map_err(explain)?;
    debug!(is_rootless, "keeper: made the run's namespaces");
    let _ = SigSet::from(Signal::SIGTERM).thread_block();
    let leftovers = Leftovers::make(setup)?;
    // SAFETY: the process has one thread.
    let forked =
        unsafe { unistd::fork() }.step("start the keeper").inspect_err(|_| leftovers.clear(setup))?;
    if let ForkResult::Parent { child } = forked {
        while waitpid(child, None) == Err(Errno::EINTR) {}
        leftovers.clear(setup);
        debug!("keeper: ended, and cleared its files and control groups");
        return Ok(None);
    }
    // The keeper takes a mount namespace only now, because its parent needs the host's /proc.
    unshare(CloneFlags::CLONE_NEWNS).step("create namespaces").map_err(explain)?;
    firmware::install(setup).map_err(explain)?;
    debug!("keeper: mounted the files that nodes see");
    let mut services = set_up_hub(setup.site.zone.server).step("set up the name server")?;
    let peers = File::options().write(true).open(firmware::PEERS).step("open the list of peers")?;
    services.push(peers.into());
    init::offload::prepare();
    let rights = init::spawn::prepare().and_then(|()| Rights::for_all(setup.site.has_root_programs));
    let rights = rights.step("prepare for the nodes' programs")?;
    // SAFETY: no handler is installed. Ignoring the signal has the kernel reap the inits.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) }.step("ignore SIGCHLD")?;
    let keeper_pid_namespace = File::open("/proc/self/ns/pid").step("open the PID namespace")?;
    Ok(Some((
        FromKeeper { setup, leftovers, kept: Kept::by_all(setup), rights, keeper_pid_namespace },
        services,
    )))
}

/// Returns the name server's sockets, and the counts of the hub's interfaces.
fn set_up_hub(name_server: IpAddr) -> std::io::Result<Vec<OwnedFd>> {
    if name_server.is_ipv4() {
        disable_ipv6();
    } else {
        // Ports then give themselves no address.
        fs::write("/proc/sys/net/ipv6/conf/default/addr_gen_mode", "1")?;
        fs::write("/proc/sys/net/ipv6/conf/default/accept_ra", "0")?;
    }
    // A new namespace inherits the host's setting, and nothing may pass between nodes but by an engine.
    fs::write("/proc/sys/net/ipv4/ip_forward", "0")?;
    let netlink = Netlink::open()?;
    netlink.set_up(LOOPBACK)?;
    netlink.add_address(LOOPBACK, name_server, if name_server.is_ipv4() { 32 } else { 128 }, None)?;
    // An IPv6 address is not usable at once, and the hub has no other to listen on.
    let any = if name_server.is_ipv4() { name_server } else { Ipv6Addr::UNSPECIFIED.into() };
    let udp = UdpSocket::bind((any, name_server::PORT))?;
    let tcp = TcpListener::bind((any, name_server::PORT))?;
    Ok(vec![udp.into(), tcp.into(), File::open("/proc/self/net/dev")?.into()])
}

/// The user keeps their own id inside, so that files and programs see who they really are.
fn enter_user_namespace() -> Result<()> {
    let (uid, gid) = (unistd::geteuid(), unistd::getegid());
    unshare(CloneFlags::CLONE_NEWUSER).step("create a user namespace")?;
    let maps = [
        ("setgroups", "deny".to_owned()),
        ("uid_map", format!("{uid} {uid} 1")),
        ("gid_map", format!("{gid} {gid} 1")),
    ];
    maps.iter()
        .try_for_each(|(file, map)| fs::write(format!("/proc/self/{file}"), map))
        .step("map the user into a user namespace")
}

fn remedy(is_rootless: bool) -> &'static str {
    let is_set = |sysctl: &str, value| read_number(&format!("/proc/sys/{sysctl}")) == Some(value);
    if Path::new("/.dockerenv").exists() || Path::new("/run/.containerenv").exists() {
        "give this container the rights to make namespaces and mounts, as docker/compose.yaml does"
    } else if !is_rootless {
        "this kernel needs network, PID and mount namespaces, and room for more in /proc/sys/user"
    } else if is_set("kernel/apparmor_restrict_unprivileged_userns", 1) {
        "run it under sudo, or set the sysctl kernel.apparmor_restrict_unprivileged_userns to 0"
    } else if is_set("kernel/unprivileged_userns_clone", 0) {
        "run it under sudo, or set the sysctl kernel.unprivileged_userns_clone to 1"
    } else {
        "run it under sudo, or allow user namespaces (the sysctl user.max_user_namespaces)"
    }
}

fn reply(channel: &Channel, outcome: Result<Vec<OwnedFd>>) {
    let fds: Vec<_> = outcome.iter().flatten().map(AsFd::as_fd).collect();
    // If the supervisor has gone, the next receive says so.
    let _ = channel.send(&outcome.as_ref().map(drop), &fds);
}

fn serve(channel: Channel, from_keeper: &FromKeeper<'_>) -> ExitCode {
    while let Ok(Some((order, mut fds))) = channel.receive() {
        match (order, fds.pop().map(Channel::from)) {
            (ToKeeper::PacketSocket, _) => {
                let opened = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None);
                reply(&channel, opened.map(|socket| vec![socket]).step("open a packet socket"));
            }
            (ToKeeper::Router { is_hub }, _) => reply(&channel, make_router(is_hub)),
            (ToKeeper::SpawnInit, Some(theirs)) => {
                match fork_into_new_pid_namespace(&from_keeper.keeper_pid_namespace) {
                    Ok(ForkResult::Child) => {
                        drop(channel);
                        init::main(theirs, from_keeper)
                    }
                    Ok(ForkResult::Parent { .. }) => {}
                    Err(error) => init::report_broken(&theirs, error),
                }
            }
            (ToKeeper::Setup(_) | ToKeeper::SpawnInit, _) => return ExitCode::FAILURE,
        }
    }
    ExitCode::SUCCESS
}

/// Returns the namespace, and a netlink socket in it.
fn make_router(is_hub: bool) -> Result<Vec<OwnedFd>> {
    let current = || File::open("/proc/self/ns/net").step("open a network namespace");
    let hub = current()?;
    if !is_hub {
        unshare(CloneFlags::CLONE_NEWNET).step("create a router's namespace")?;
    }
    let configure = || {
        // A new namespace inherits the host's filter,
        // which drops packets that come by another way than their replies go.
        let settings = [("ip_forward", "1"), ("conf/all/rp_filter", "0"), ("conf/default/rp_filter", "0")];
        settings
            .iter()
            .try_for_each(|(name, value)| fs::write(format!("/proc/sys/net/ipv4/{name}"), value))
            .step("turn on forwarding")?;
        disable_ipv6();
        let netlink = Netlink::open().step("open a netlink socket")?;
        if is_hub {
            // The hub's routes back to the nodes must not serve the packets that it forwards.
            netlink.set_rule("lo", Prefix::HUBS_OWN_TABLE, true).step("add a routing rule")?;
        }
        Ok(vec![current()?.into(), netlink.into()])
    };
    let router = configure();
    setns(hub, CloneFlags::CLONE_NEWNET).step("return to the hub")?;
    router
}

/// Spares each of a namespace's interfaces IPv6 routes and chatter that nothing uses.
fn disable_ipv6() {
    // The kernel may have no IPv6.
    let _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
}

fn fork_into_new_pid_namespace(keeper_pid_namespace: &File) -> Result<ForkResult> {
    // A process can ask for a new namespace only while its children would be born in its own.
    setns(keeper_pid_namespace, CloneFlags::CLONE_NEWPID)
        .and_then(|()| unshare(CloneFlags::CLONE_NEWPID))
        .step("create a PID namespace")?;
    // SAFETY: the process has one thread.
    unsafe { unistd::fork() }.step("start a node")
}
