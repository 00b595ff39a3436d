//! The name server that every node's `resolv.conf` names (RFC 1035, with EDNS and TCP).
//!
//! Its sockets are in the hub, one cable from each node. So it costs a node no process and leaves its port 53
//! free, and no link or fault touches a lookup, as none touches `/etc/hosts`.

mod message;

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};
use rand::seq::SliceRandom;
use simple_dns::Name;
use simple_dns::rdata::{PTR, RData};
use testbed_emulator::NodeId;
use testbed_model::plan::zone::{Host, Zone};
use testbed_model::plan::{Stream, stream};

use self::message::{LARGEST_DATAGRAM, Records};

pub(super) const PORT: u16 = 53;
/// For how many seconds a record may be cached, unless its host changes its address.
const TTL: u32 = 60;
const MOST_CONNECTIONS: usize = 256;
const IDLE: Duration = Duration::from_secs(10);

/// Answers until it is dropped.
pub(super) struct NameServer(Arc<Shared>);

struct Shared {
    udp: UdpSocket,
    tcp: TcpListener,
    names: Mutex<Names>,
}

impl Shared {
    fn names(&self) -> MutexGuard<'_, Names> {
        self.names.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl NameServer {
    pub fn start(zone: Zone, udp: UdpSocket, tcp: TcpListener) -> io::Result<Self> {
        let this = Self(Arc::new(Shared { udp, tcp, names: Names::new(zone).into() }));
        for serve in [serve_udp, serve_tcp] {
            let shared = Arc::clone(&this.0);
            thread::Builder::new().name("names".into()).spawn(move || serve(&shared))?;
        }
        Ok(this)
    }

    pub fn set_running(&self, node: NodeId, is_running: bool) {
        self.0.names().are_running[node.index()] = is_running;
    }

    pub fn set_host(&self, node: NodeId, host: Host) {
        self.0.names().replace(node.index(), host);
    }
}

impl Drop for NameServer {
    fn drop(&mut self) {
        // This wakes the threads, though it says that the sockets are not connected.
        for socket in [self.0.udp.as_raw_fd(), self.0.tcp.as_raw_fd()] {
            let _ = shutdown(socket, Shutdown::Both);
        }
    }
}

fn serve_udp(shared: &Arc<Shared>) {
    let mut query = [0; LARGEST_DATAGRAM as usize];
    // Only a socket that is shut down gives nothing from nobody.
    while let Ok((length, Some(from))) =
        nix::sys::socket::recvfrom::<nix::sys::socket::SockaddrStorage>(shared.udp.as_raw_fd(), &mut query)
    {
        let from = from
            .as_sockaddr_in()
            .map(|&v4| v4.into())
            .or_else(|| from.as_sockaddr_in6().map(|&v6| v6.into()));
        let Some(from): Option<std::net::SocketAddr> = from else { return };
        let reply = shared.names().answer(&query[..length], from.ip(), false);
        // The node may have gone.
        let _ = reply.map(|reply| shared.udp.send_to(&reply, from));
    }
}

fn serve_tcp(shared: &Arc<Shared>) {
    while let Ok((stream, from)) = shared.tcp.accept() {
        let shared = Arc::clone(shared);
        if Arc::strong_count(&shared) < MOST_CONNECTIONS {
            // A connection that gets no thread is closed, and its client tries again.
            let _ = thread::Builder::new().spawn(move || converse(stream, from.ip(), &shared));
        }
    }
}

fn converse(mut stream: TcpStream, from: IpAddr, shared: &Shared) -> io::Result<()> {
    stream.set_read_timeout(Some(IDLE))?;
    stream.set_write_timeout(Some(IDLE))?;
    loop {
        let mut length = [0; 2];
        stream.read_exact(&mut length)?;
        let mut query = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut query)?;
        let reply = shared.names().answer(&query, from, true).ok_or(io::ErrorKind::InvalidData)?;
        stream.write_all(&[&(reply.len() as u16).to_be_bytes()[..], &reply].concat())?;
    }
}

struct Names {
    hosts: Vec<Host>,
    /// The hosts that each name stands for, be it their own, their group's, or an address's under `arpa`.
    by_name: HashMap<String, Vec<usize>>,
    /// The names that stand for running hosts only, in random order.
    balanced: Vec<String>,
    /// By host.
    are_running: Vec<bool>,
    order: Stream,
}

fn reverse_name(address: IpAddr) -> String {
    match address {
        IpAddr::V4(v4) => {
            v4.octets().iter().rev().map(|octet| format!("{octet}.")).collect::<String>() + "in-addr.arpa"
        }
        IpAddr::V6(v6) => {
            format!("{:032x}", v6.to_bits()).chars().rev().flat_map(|digit| [digit, '.']).collect::<String>()
                + "ip6.arpa"
        }
    }
}

impl Names {
    fn new(Zone { mut hosts, balanced, seed, .. }: Zone) -> Self {
        let own = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        hosts.push(Host {
            name: "localhost".into(),
            group: None,
            public: own.clone(),
            own,
            changes_address: false,
        });
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for (index, host) in hosts.iter().enumerate() {
            for name in std::iter::once(&host.name).chain(&host.group) {
                by_name.entry(name.to_lowercase()).or_default().push(index);
            }
            for &address in host.own.iter().chain(&host.public) {
                by_name.entry(reverse_name(address)).or_insert_with(|| vec![index]);
            }
        }
        let are_running = vec![false; hosts.len()];
        Self { hosts, by_name, balanced, are_running, order: stream(seed, "names") }
    }

    /// Gives a host other addresses. No other host shares the old ones or the new.
    fn replace(&mut self, index: usize, host: Host) {
        let names =
            |host: &Host| Vec::from_iter(host.own.iter().chain(&host.public).copied().map(reverse_name));
        for name in names(&self.hosts[index]).iter() {
            self.by_name.remove(name);
        }
        self.by_name.extend(names(&host).into_iter().map(|name| (name, vec![index])));
        self.hosts[index] = host;
    }

    /// The hosts that a name stands for just now, if there are any.
    fn look_up(&mut self, name: &str) -> Option<Vec<usize>> {
        let mut found = self.by_name.get(name)?.clone();
        if self.balanced.iter().any(|balanced| balanced == name) {
            found.retain(|&index| self.are_running[index]);
            found.shuffle(&mut self.order);
        }
        (!found.is_empty()).then_some(found)
    }

    /// `None` if there is no such name.
    fn records(&mut self, name: &str, asker: IpAddr) -> Option<Records> {
        let hosts = self.look_up(name)?.into_iter().map(|index| &self.hosts[index]);
        let data = if name.ends_with(".arpa") {
            hosts.map(|host| RData::PTR(PTR(Name::new_unchecked(&host.name).into_owned()))).collect()
        } else {
            let is_own_name = |host: &Host| host.own.contains(&asker) && host.name.eq_ignore_ascii_case(name);
            let addresses =
                hosts.flat_map(|host| if is_own_name(host) { host.inner() } else { &host.public });
            let record = |address: &IpAddr| match *address {
                IpAddr::V4(v4) => RData::A(v4.into()),
                IpAddr::V6(v6) => RData::AAAA(v6.into()),
            };
            addresses.map(record).collect()
        };
        let may_change = self.by_name[name].iter().any(|&index| self.hosts[index].changes_address);
        Some(Records { data, ttl: if may_change { 0 } else { TTL } })
    }

    /// `None` if the message is no query.
    fn answer(&mut self, query: &[u8], asker: IpAddr, is_tcp: bool) -> Option<Vec<u8>> {
        message::reply_to(query, is_tcp, |name| self.records(name, asker))
    }
}
