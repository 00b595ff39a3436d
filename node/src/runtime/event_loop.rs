//! Feeds a [`Node`] from its sockets and its deadline, and carries out what it wants.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, UdpSocket};
use mio::{Events, Interest, Poll, Token};
use signal_hook_mio::v1_0::Signals;
use testbed_emulator::Time;

use super::environment::Environment;
use super::peers::{self, Addresses};
use super::stream::Stream;
use crate::error::{RuntimeError, failed_to};
use crate::interface::{Conn, Input, Output};
use crate::node::Node;
use crate::options::Options;
use crate::peer::PeerId;
use crate::roster::Roster;

/// The port that every protocol listens on.
const PORT: u16 = 7000;
/// Where peers change their addresses, a node sends to none that it read longer ago than this.
const ADDRESSES_LAST: Duration = Duration::from_secs(1);
/// Every other token is a connection's number.
const LISTENER: Token = Token(usize::MAX);
const SIGNALS: Token = Token(usize::MAX - 1);
const DATAGRAMS: Token = Token(usize::MAX - 2);

/// Runs the protocol that `options` name, until SIGTERM.
pub fn run(options: &Options) -> Result<(), RuntimeError> {
    let environment = Environment::read(options.saves_items())?;
    let (roster, addresses) = {
        let text = environment.read_peers()?;
        let (peers, addresses) = peers::parse(&text)?;
        (Arc::new(Roster::new(&peers, options)?), addresses)
    };
    let any: IpAddr =
        if addresses.has_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };

    let poll = Poll::new().map_err(failed_to("create a poller"))?;
    let mut listener = TcpListener::bind((any, PORT).into()).map_err(failed_to("listen"))?;
    let mut datagrams = UdpSocket::bind((any, PORT).into()).map_err(failed_to("listen"))?;
    poll.registry().register(&mut datagrams, DATAGRAMS, Interest::READABLE).map_err(failed_to("listen"))?;
    let mut signals = Signals::new([signal_hook::consts::SIGTERM]).map_err(failed_to("catch SIGTERM"))?;
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE).map_err(failed_to("listen"))?;
    poll.registry()
        .register(&mut signals, SIGNALS, Interest::READABLE)
        .map_err(failed_to("catch SIGTERM"))?;

    let mut node = Node::start(options, roster, environment.me, environment.seed, Time::ZERO)?;
    for item in environment.saved_items().map_err(failed_to("read the saved items"))? {
        node.handle(Time::ZERO, Input::Saved(item));
    }
    let streams = HashMap::new();
    Runtime {
        node,
        environment,
        addresses,
        addresses_read: Instant::now(),
        poll,
        listener,
        datagrams,
        streams,
        buffer: vec![0; 1 << 16],
        started: Instant::now(),
    }
    .run()
}

struct Runtime {
    node: Node,
    environment: Environment,
    addresses: Addresses,
    addresses_read: Instant,
    poll: Poll,
    listener: TcpListener,
    datagrams: UdpSocket,
    streams: HashMap<Conn, Stream>,
    /// For every read. Clearing one each time would cost more than the read, and empty the processor's cache.
    buffer: Vec<u8>,
    started: Instant,
}

impl Runtime {
    fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    fn run(mut self) -> Result<(), RuntimeError> {
        let mut events = Events::with_capacity(64);
        loop {
            self.carry_out()?;
            let timeout = self.node.deadline().map(|deadline| deadline - self.now());
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other.map_err(failed_to("wait for the network"))?,
            }
            for event in &events {
                match event.token() {
                    LISTENER => self.accept()?,
                    DATAGRAMS => self.receive_datagrams()?,
                    SIGNALS => {
                        self.node.handle(self.now(), Input::Ending);
                        return self.carry_out();
                    }
                    Token(conn) => self.serve(Conn(conn as u32)),
                }
            }
            if self.node.deadline().is_some_and(|deadline| deadline <= self.now()) {
                self.node.handle(self.now(), Input::Wake);
            }
        }
    }

    fn read_addresses(&mut self) -> Result<(), RuntimeError> {
        self.addresses = peers::parse(&self.environment.read_peers()?)?.1;
        self.addresses_read = Instant::now();
        Ok(())
    }

    fn address_of(&mut self, peer: PeerId) -> Result<SocketAddr, RuntimeError> {
        if self.environment.peers_change && self.addresses_read.elapsed() > ADDRESSES_LAST {
            self.read_addresses()?;
        }
        Ok((self.addresses.of(peer), PORT).into())
    }

    fn owner(&mut self, address: SocketAddr) -> Result<Option<PeerId>, RuntimeError> {
        if self.environment.peers_change && self.addresses.owner(address.ip()).is_none() {
            self.read_addresses()?;
        }
        Ok(self.addresses.owner(address.ip()))
    }

    fn accept(&mut self) -> Result<(), RuntimeError> {
        loop {
            let (socket, address) = match self.listener.accept() {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                Err(error) => return Err(RuntimeError::Io("accept a connection", error)),
            };
            if let Some(peer) = self.owner(address)? {
                let conn = self.node.accept(self.now(), peer);
                self.adopt(conn, Ok(socket));
            }
        }
    }

    fn receive_datagrams(&mut self) -> Result<(), RuntimeError> {
        loop {
            let (length, address) = match self.datagrams.recv_from(&mut self.buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                received => received.map_err(failed_to("receive a datagram"))?,
            };
            if let Some(peer) = self.owner(address)? {
                self.node.handle(self.now(), Input::Datagram(peer, &self.buffer[..length]));
            }
        }
    }

    fn adopt(&mut self, conn: Conn, socket: io::Result<mio::net::TcpStream>) {
        match socket.and_then(|socket| Stream::new(socket, self.poll.registry(), Token(conn.0 as usize))) {
            Ok(stream) => {
                self.streams.insert(conn, stream);
            }
            Err(_) => self.lose(conn),
        }
    }

    fn lose(&mut self, conn: Conn) {
        self.streams.remove(&conn);
        self.node.handle(self.now(), Input::Closed(conn));
    }

    fn serve(&mut self, conn: Conn) {
        let now = self.now();
        let Some(stream) = self.streams.get_mut(&conn) else { return };
        let read = stream.read(&mut self.buffer, |message| match message {
            Some(bytes) => self.node.handle(now, Input::Message(conn, bytes)),
            None => self.node.handle(now, Input::Progress(conn)),
        });
        if read.and_then(|()| stream.flush()).is_err() {
            self.lose(conn);
        }
    }

    fn carry_out(&mut self) -> Result<(), RuntimeError> {
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Datagram(peer, message) => {
                    let address = self.address_of(peer)?;
                    match self.datagrams.send_to(&message, address) {
                        // A full buffer loses a datagram, as the network may.
                        Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                            return Err(RuntimeError::Io("send a datagram", error));
                        }
                        _ => {}
                    }
                }
                Output::Connect(conn, peer) => {
                    let address = self.address_of(peer)?;
                    self.adopt(conn, mio::net::TcpStream::connect(address));
                }
                Output::Send(conn, message) => {
                    if self.streams.get_mut(&conn).is_some_and(|stream| stream.send(&message).is_err()) {
                        self.lose(conn);
                    }
                }
                Output::Close(conn) => {
                    self.streams.remove(&conn);
                }
                Output::Abort(conn) => {
                    if let Some(stream) = self.streams.remove(&conn) {
                        stream.abort();
                    }
                }
                Output::Report(report) => self.environment.report(&report).map_err(failed_to("report"))?,
            }
        }
        Ok(())
    }
}
