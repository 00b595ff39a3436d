//! The frames that the nodes send, in the order that they sent them.

use std::os::fd::{AsFd, BorrowedFd};

use testbed_host::{Result, Step};
use testbed_sandbox::Sandbox;

use crate::socket::{Arrival, FrameFilter, PacketSocket, Transmitter};

pub(super) struct Intake {
    packets: PacketSocket,
    /// Only if some node sends them.
    aggregates: Option<PacketSocket>,
    /// By port: how many frames have been taken.
    pub taken: Vec<u64>,
    /// How many have found a ring full.
    pub overflowed: u64,
}

impl Intake {
    pub fn open(sandbox: &Sandbox, has_aggregates: bool) -> Result<Self> {
        let open = |catch| PacketSocket::new(sandbox.packet_socket()?, catch, true);
        Ok(Self {
            packets: open(if has_aggregates { FrameFilter::Packets } else { FrameFilter::Everything })?,
            aggregates: has_aggregates.then(|| open(FrameFilter::Aggregates)).transpose()?,
            taken: Vec::new(),
            overflowed: 0,
        })
    }

    fn sockets(&self) -> impl Iterator<Item = &PacketSocket> {
        std::iter::once(&self.packets).chain(&self.aggregates)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets().map(AsFd::as_fd)
    }

    pub fn transmitter(&self) -> Result<Transmitter> {
        self.packets.transmitter()
    }

    pub fn has_arrival(&self) -> bool {
        self.sockets().any(|socket| socket.peek().is_some())
    }

    /// Shows `take` the earliest frame, if there is one.
    #[inline]
    pub fn receive<T>(&mut self, take: impl FnOnce(Arrival<'_>) -> T) -> Option<T> {
        let taken = &mut self.taken;
        let take = |arrival: Arrival<'_>| {
            let port = arrival.port as usize;
            if taken.len() <= port {
                taken.resize(port + 1, 0);
            }
            taken[port] += 1;
            take(arrival)
        };
        let Some(aggregates) = &mut self.aggregates else { return self.packets.receive(take) };
        let stamp = |socket: &PacketSocket| socket.peek().map(|arrival| arrival.stamp);
        // A ring counts as empty only if it was so after the other's frame was seen. Else a frame that came
        // between the two looks could be overtaken by its successor.
        let aggregate = stamp(aggregates);
        let packet = stamp(&self.packets);
        match (aggregate.or_else(|| packet.and_then(|_| stamp(aggregates))), packet) {
            (Some(aggregate), packet) if packet.is_none_or(|packet| aggregate < packet) => {
                aggregates.receive(take)
            }
            (_, packet) => packet.and_then(|_| self.packets.receive(take)),
        }
    }

    /// How many frames found a ring full since the last call.
    pub fn take_drops(&mut self) -> Result<u64> {
        let drops =
            self.sockets().map(|socket| socket.take_drops().step("read the packet socket's counters"));
        drops.sum::<Result<u64>>().inspect(|drops| self.overflowed += drops)
    }
}
