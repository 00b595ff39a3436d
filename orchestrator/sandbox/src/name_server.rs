//! The name server that every node's `resolv.conf` names (RFC 1035, with EDNS and TCP).
//!
//! Its sockets are in the hub, one cable from each node. So it costs a node no process and leaves its port 53 free,
//! and no link or fault touches a lookup, as none touches `/etc/hosts`.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};
use rand::seq::SliceRandom;
use testbed_emulator::NodeId;
use testbed_model::plan::zone::{Host, Zone};
use testbed_model::plan::{Stream, stream};

pub(super) const PORT: u16 = 53;
const HEADER: usize = 12;
const A: u16 = 1;
const PTR: u16 = 12;
const AAAA: u16 = 28;
const OPT: u16 = 41;
const ANY: u16 = 255;
const FORMAT_ERROR: u8 = 1;
const NO_SUCH_NAME: u8 = 3;
const NOT_IMPLEMENTED: u8 = 4;
/// The class of every record.
const INTERNET: u16 = 1;
/// For how many seconds a record may be cached, unless its host changes its address.
const TTL: u32 = 60;
/// The most that goes in a datagram without EDNS, and with it.
const DATAGRAM: [usize; 2] = [512, 1232];
/// Our own EDNS record, which offers that much.
const OUR_OPT: [u8; 11] = [0, 0, OPT as u8, 4, 208, 0, 0, 0, 0, 0, 0];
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
    let mut query = [0; DATAGRAM[1]];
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

struct Question {
    name: String,
    kind: u16,
    /// Where it ends in its message.
    end: usize,
    /// The size of datagram that its asker takes, if it says.
    edns: Option<usize>,
}

impl Question {
    fn read(query: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u16::from_be_bytes(*query.get(at..)?.first_chunk()?));
        word(4).filter(|&questions| questions == 1)?;
        let (mut labels, mut at) = (Vec::new(), HEADER);
        while let length @ 1.. =
            usize::from(*query.get(at).filter(|&&length| length < 64 && at < HEADER + 256)?)
        {
            labels.push(String::from_utf8_lossy(query.get(at + 1..at + 1 + length)?).to_ascii_lowercase());
            at += 1 + length;
        }
        let (kind, _class, end) = (word(at + 1)?, word(at + 3)?, at + 5);
        let edns = word(end + 3).filter(|_| query[end] == 0 && word(end + 1) == Some(OPT)).map(usize::from);
        Some(Self { name: labels.join("."), kind, end, edns })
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
        names(&self.hosts[index]).iter().for_each(|name| drop(self.by_name.remove(name)));
        self.by_name.extend(names(&host).into_iter().map(|name| (name, vec![index])));
        self.hosts[index] = host;
    }

    /// The hosts that a name stands for just now, if there are any.
    fn look_up(&mut self, name: &String) -> Option<Vec<usize>> {
        let mut found = self.by_name.get(name)?.clone();
        if self.balanced.contains(name) {
            found.retain(|&index| self.are_running[index]);
            found.shuffle(&mut self.order);
        }
        (!found.is_empty()).then_some(found)
    }

    /// The type and data of each record, or `None` if there is no such name.
    fn records(
        &mut self,
        Question { name, kind, .. }: &Question,
        asker: IpAddr,
    ) -> Option<Vec<(u16, Vec<u8>)>> {
        let hosts = self.look_up(name)?.into_iter().map(|index| &self.hosts[index]);
        let mut records: Vec<_> = if name.ends_with(".arpa") {
            let label = |label: &str| [&[label.len() as u8], label.as_bytes()].concat();
            hosts.map(|host| (PTR, host.name.split('.').chain([""]).flat_map(label).collect())).collect()
        } else {
            let is_own_name = |host: &Host| host.own.contains(&asker) && host.name.eq_ignore_ascii_case(name);
            let addresses =
                hosts.flat_map(|host| if is_own_name(host) { host.inner() } else { &host.public });
            let record = |address: &IpAddr| match address {
                IpAddr::V4(v4) => (A, v4.octets().to_vec()),
                IpAddr::V6(v6) => (AAAA, v6.octets().to_vec()),
            };
            addresses.map(record).collect()
        };
        records.retain(|record| *kind == ANY || *kind == record.0);
        // Those behind one NAT have one address.
        records.dedup();
        Some(records)
    }

    /// `None` for what is no query.
    fn answer(&mut self, query: &[u8], asker: IpAddr, is_tcp: bool) -> Option<Vec<u8>> {
        const RESPONSE: u8 = 0x80;
        const OPCODE: u8 = 0x78;
        const AUTHORITATIVE: u8 = 0x04;
        const TRUNCATED: u8 = 0x02;
        const RECURSION_DESIRED: u8 = 0x01;
        const RECURSION_AVAILABLE: u8 = 0x80;
        let &[high, low, flags, ..] =
            query.first_chunk::<HEADER>().filter(|header| header[2] & RESPONSE == 0)?;
        let mut reply = vec![
            high,
            low,
            RESPONSE | AUTHORITATIVE | (flags & (OPCODE | RECURSION_DESIRED)),
            RECURSION_AVAILABLE,
        ];
        reply.resize(HEADER, 0);
        let Some(question) = Question::read(query).filter(|_| flags & OPCODE == 0) else {
            reply[3] |= if flags & OPCODE == 0 { FORMAT_ERROR } else { NOT_IMPLEMENTED };
            return Some(reply);
        };
        reply[5] = 1;
        reply.extend(&query[HEADER..question.end]);
        let records = self.records(&question, asker);
        reply[3] |= if records.is_some() { 0 } else { NO_SUCH_NAME };
        let room =
            if is_tcp { u16::MAX.into() } else { question.edns.unwrap_or(0).clamp(DATAGRAM[0], DATAGRAM[1]) };
        let mut hosts = self.by_name.get(&question.name).into_iter().flatten();
        let ttl = if hosts.any(|&index| self.hosts[index].changes_address) { 0 } else { TTL };
        let mut count = 0_u16;
        for (kind, data) in records.into_iter().flatten() {
            // The name is a pointer to the question's.
            let record = [
                &[0xc0, HEADER as u8][..],
                &kind.to_be_bytes(),
                &INTERNET.to_be_bytes(),
                &ttl.to_be_bytes(),
                &[0, data.len() as u8],
                &data,
            ]
            .concat();
            if reply.len() + record.len() + OUR_OPT.len() > room {
                reply[2] |= if is_tcp { 0 } else { TRUNCATED };
                break;
            }
            reply.extend(record);
            count += 1;
        }
        reply[6..8].copy_from_slice(&count.to_be_bytes());
        if question.edns.is_some() {
            reply[11] = 1;
            reply.extend(OUR_OPT);
        }
        Some(reply)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn a_damaged_query_gets_a_reply_that_fits_or_none(at in 0..38_usize, byte: u8, length in 0..=38_usize) {
            let mut query = [b"id\x01\0\0\x01\0\0\0\0\0\x01\x09localhost\0\0\x01\0\x01".as_slice(), &OUR_OPT].concat();
            query[at] = byte;
            let zone = Zone { server: Ipv4Addr::LOCALHOST.into(), hosts: Vec::new(), balanced: Vec::new(), seed: 1 };
            let reply = Names::new(zone).answer(&query[..length], Ipv4Addr::LOCALHOST.into(), false);
            prop_assert!(reply.is_none_or(|reply| reply[..2] == query[..2] && reply.len() <= DATAGRAM[0]));
        }
    }
}
