//! Packets between the cores of several machines, over UDP.
//!
//! A batch of packets is cut into sealed datagrams that fit the real path's MTU. Each packet carries its time
//! in the model, so the real journey counts only if it takes longer than the emulated one.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use testbed_emulator::{Packet, PipeId, Time};
use testbed_host::secret::{Key, Secret, TAG};
use testbed_host::{HostError, Result, Step};

use super::forwarder::Forwarder;

/// A machine that says nothing for this long is taken for lost.
pub const SILENCE: Duration = Duration::from_secs(5);
/// In the clear: the sender's rank, and the datagram's number. Then, sealed: its place in the batch.
const HEADER: usize = 2 + 8;
const FIRST: u8 = 1;
const LAST: u8 = 2;
const IP_AND_UDP: usize = 28;
/// One lost datagram takes its whole batch with it, so batches stay small.
const BATCH_BYTES: usize = 16 * 1024;
/// An empty batch goes at least this often, so that silence, and the loss of a last packet, both show.
const KEEP_ALIVE: Duration = Duration::from_millis(100);
const BUFFER: usize = 16 << 20;

struct Peer {
    name: String,
    address: SocketAddr,
    /// The payload of one datagram.
    room: usize,
    sealing: Key,
    opening: Key,
    /// How many packets went before it, and then the packets.
    outgoing: Vec<u8>,
    packets_sent: u64,
    datagrams_sent: u64,
    last_sent: Time,
    /// `None` unless every datagram of the present batch has come so far.
    incoming: Option<Vec<u8>>,
    packets_expected: u64,
    datagram_expected: u64,
    last_heard: Option<Time>,
}

pub struct Tunnel {
    socket: UdpSocket,
    rank: u16,
    /// By rank, with `None` for this machine.
    peers: Vec<Option<Peer>>,
    /// By pipe: the rank of the machine that has it.
    owners: Vec<u16>,
    is_watching: bool,
    datagram: Vec<u8>,
}

impl Tunnel {
    /// `machines` are the name and address of each rank.
    pub fn new(
        socket: UdpSocket,
        secret: &Secret,
        rank: u16,
        machines: &[(String, SocketAddr)],
        owners: Vec<u16>,
    ) -> Result<Self> {
        socket.set_nonblocking(true).step("set up the socket between machines")?;
        // The kernel quietly gives what it allows. Whatever is lost for lack of room is counted.
        let _ =
            setsockopt(&socket, sockopt::RcvBuf, &BUFFER).and(setsockopt(&socket, sockopt::SndBuf, &BUFFER));
        let key = |from, to| secret.key(format!("packets from {from} to {to}").as_bytes());
        let peer = |other, (name, address): &(String, SocketAddr)| {
            let mtu = path_mtu(*address).step(format_args!("find a route to {name} at {address}"))?;
            Ok(Peer {
                name: name.clone(),
                address: *address,
                room: mtu.min(9000) - IP_AND_UDP - HEADER - 1 - TAG,
                sealing: key(rank, other),
                opening: key(other, rank),
                outgoing: 0_u64.to_le_bytes().into(),
                packets_sent: 0,
                datagrams_sent: 0,
                last_sent: Time::ZERO,
                incoming: None,
                packets_expected: 0,
                datagram_expected: 0,
                last_heard: None,
            })
        };
        let peers = (0..)
            .zip(machines)
            .map(|(other, machine)| (other != rank).then(|| peer(other, machine)).transpose());
        Ok(Self {
            socket,
            rank,
            peers: peers.collect::<Result<_>>()?,
            owners,
            is_watching: false,
            datagram: vec![0; 9000],
        })
    }

    pub(super) fn foreign_pipes(&self) -> impl Iterator<Item = PipeId> {
        (0..).map(PipeId).zip(&self.owners).filter(|&(_, &owner)| owner != self.rank).map(|(pipe, _)| pipe)
    }

    /// While this is on, a machine that falls silent is an error.
    pub(super) fn watch(&mut self, is_on: bool) {
        self.is_watching = is_on;
    }

    pub(super) fn send(&mut self, forwarder: &mut Forwarder, now: Time) {
        let Self { socket, rank, peers, owners, .. } = self;
        forwarder.hand_over(|pipe, packet| {
            let peer = peers[usize::from(owners[pipe.index()])].as_mut().expect("the pipe is foreign");
            postcard::to_io(&(pipe, packet), &mut peer.outgoing).expect("memory can be written to");
            peer.packets_sent += 1;
            if peer.outgoing.len() >= BATCH_BYTES {
                peer.flush(socket, *rank, now);
            }
        });
        for peer in peers.iter_mut().flatten() {
            if peer.outgoing.len() > size_of::<u64>() || now - peer.last_sent >= KEEP_ALIVE {
                peer.flush(socket, *rank, now);
            }
        }
    }

    pub(super) fn receive(&mut self, forwarder: &mut Forwarder, now: Time) -> Result<()> {
        // Bounded, or a flood could keep us here.
        for _ in 0..1024 {
            let length = match self.socket.recv(&mut self.datagram) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return self.check_silence(now),
                received => received.step("hear from another machine")?,
            };
            match open(&mut self.peers, &mut self.datagram[..length]) {
                Some((peer, number, piece)) => peer.take(number, piece, forwarder, now),
                None => forwarder.statistics.crossings.rejected += 1,
            }
        }
        Ok(())
    }

    fn check_silence(&mut self, now: Time) -> Result<()> {
        for peer in self.peers.iter_mut().flatten().filter(|_| self.is_watching) {
            if now - *peer.last_heard.get_or_insert(now) > SILENCE {
                let what = format!("no packet has come from {} for {} s", peer.name, SILENCE.as_secs());
                return Err(
                    HostError::new(what).remedy("see whether the machines can reach each other by UDP")
                );
            }
        }
        Ok(())
    }
}

/// The sender, number and content of a datagram, if it was sealed with the run's secret.
fn open<'a>(peers: &'a mut [Option<Peer>], datagram: &'a mut [u8]) -> Option<(&'a mut Peer, u64, &'a [u8])> {
    let (&mut [low, high, number @ ..], sealed) = datagram.split_first_chunk_mut::<HEADER>()?;
    let peer = peers.get_mut(usize::from(u16::from_le_bytes([low, high])))?.as_mut()?;
    let number = u64::from_le_bytes(number);
    let piece = peer.opening.open(number, sealed)?;
    Some((peer, number, piece))
}

impl Peer {
    fn flush(&mut self, socket: &UdpSocket, rank: u16, now: Time) {
        let count = self.outgoing.len().div_ceil(self.room);
        for (index, piece) in self.outgoing.chunks(self.room).enumerate() {
            let place = if index == 0 { FIRST } else { 0 } | if index + 1 == count { LAST } else { 0 };
            let mut datagram =
                [&rank.to_le_bytes()[..], &self.datagrams_sent.to_le_bytes(), &[place], piece].concat();
            self.sealing.seal(self.datagrams_sent, &mut datagram, HEADER);
            self.datagrams_sent += 1;
            // The receiver counts what does not reach it, for whatever reason.
            let _ = socket.send_to(&datagram, self.address);
        }
        self.outgoing.clear();
        self.outgoing.extend(self.packets_sent.to_le_bytes());
        self.last_sent = now;
    }

    /// A datagram that was overtaken or is replayed counts for nothing.
    fn take(&mut self, number: u64, piece: &[u8], forwarder: &mut Forwarder, now: Time) {
        let Some((&place, piece)) = piece.split_first().filter(|_| number >= self.datagram_expected) else {
            return;
        };
        if place & FIRST != 0 {
            self.incoming = Some(Vec::new());
        } else if number > self.datagram_expected {
            self.incoming = None;
        }
        self.datagram_expected = number + 1;
        self.last_heard = Some(now);
        if let Some(batch) = self.incoming.as_mut() {
            batch.extend_from_slice(piece);
        }
        let batch = self.incoming.take_if(|_| place & LAST != 0).unwrap_or_default();
        let Some((&before, mut rest)) = batch.split_first_chunk() else { return };
        let before = u64::from_le_bytes(before);
        forwarder.statistics.crossings.lost += before - std::mem::replace(&mut self.packets_expected, before);
        while let Ok(((pipe, packet), more)) = postcard::take_from_bytes::<(PipeId, Packet<&[u8]>)>(rest) {
            forwarder.statistics.crossed(packet.sent, packet.due, now);
            forwarder.take_over(pipe, &packet);
            self.packets_expected += 1;
            rest = more;
        }
    }
}

impl AsFd for Tunnel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn path_mtu(to: SocketAddr) -> io::Result<usize> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    socket.connect(to)?;
    Ok(getsockopt(&socket, sockopt::IpMtu)? as usize)
}
