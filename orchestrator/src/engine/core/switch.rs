//! The core's loop: take in what has arrived, send out what is due, wait.

use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use nix::sys::eventfd::EventFd;
use nix::time::ClockId;
use testbed_emulator::{DropCause, Emulator, Fate, NodeId, Outcome, Time};

use super::Job;
use super::audit::Auditor;
use super::outbox::Outbox;
use super::pacer::Pacer;
use super::pool::{Pool, Slot};
use crate::engine::packet::{Frame, corrupt, turn_around};
use crate::engine::socket::{BATCH, PacketSocket};
use crate::host::{Result, Step, monotonic, read_clock};
use crate::metrics::Audit;
use crate::plan::node_at;

/// The most frames taken in before those that are due get their turn.
const INTAKE: usize = 4 * BATCH;
/// The longest sleep, so that a stall shows even while no packet is on its way.
const HEARTBEAT: Duration = Duration::from_millis(50);

pub(super) struct Switch {
    pub emulator: Emulator<Slot>,
    socket: PacketSocket,
    pool: Pool,
    auditor: Auditor,
    /// By port. A node that comes back has a new one, since its old sockets may linger behind the old.
    senders: Vec<Option<NodeId>>,
    /// By node.
    ports: Vec<Option<u32>>,
    /// The entry time of the last packet taken in.
    entered: Time,
    due: Vec<Outcome<Slot>>,
    outbox: Outbox,
    realtime: bool,
}

impl Switch {
    pub fn new(mut emulator: Emulator<Slot>, nodes: usize, socket: PacketSocket, auditor: Auditor) -> Self {
        (0..nodes as u32).for_each(|node| emulator.set_online(NodeId(node), false));
        let (pool, senders, due) = (Pool::default(), Vec::new(), Vec::with_capacity(BATCH));
        Self {
            emulator,
            socket,
            pool,
            auditor,
            senders,
            ports: vec![None; nodes],
            entered: Time::ZERO,
            due,
            outbox: Outbox::default(),
            realtime: false,
        }
    }

    pub fn connect(&mut self, node: NodeId, port: Option<u32>) {
        if let Some(old) = std::mem::replace(&mut self.ports[node.index()], port) {
            self.senders[old as usize] = None;
        }
        if let Some(port) = port.map(|port| port as usize) {
            self.senders.resize(self.senders.len().max(port + 1), None);
            self.senders[port] = Some(node);
        }
        self.emulator.set_online(node, port.is_some());
    }

    pub fn audit(&mut self) -> Result<Audit> {
        self.auditor.host_drops += self.socket.take_drops().step("read the packet socket's counters")?;
        Ok(self.auditor.report(self.realtime))
    }

    /// Runs until the sender of `jobs` is dropped.
    pub fn run(mut self, jobs: &Receiver<Job>, doorbell: &EventFd) -> Result<()> {
        let mut pacer = Pacer::new();
        self.realtime = pacer.may_be_realtime;
        let mut expected = monotonic();
        loop {
            let now = monotonic();
            self.auditor.stalled(now - expected);
            expected = now;
            pacer.guard(now);
            // The model may not run past a packet that is still in the ring.
            let horizon = if self.take_in() { now } else { self.entered };
            let is_idle = self.send_out(horizon) && !self.socket.has_arrival();
            match jobs.try_recv() {
                Ok(job) => job(&mut self),
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) if is_idle => {
                    let event = self.emulator.next_event().filter(|&event| event < now + HEARTBEAT);
                    expected = event.unwrap_or(now + HEARTBEAT);
                    let sources = [self.socket.as_fd(), doorbell.as_fd()];
                    if let [_, true] =
                        pacer.wait(sources, expected, event.is_some(), || self.socket.has_arrival())?
                    {
                        doorbell.read().step("answer the supervisor")?;
                    }
                }
                Err(TryRecvError::Empty) => {}
            }
        }
    }

    /// Gives the emulator the frames in the ring, and says whether that was all of them.
    fn take_in(&mut self) -> bool {
        if !self.socket.has_arrival() {
            return true;
        }
        let Self { emulator, socket, pool, auditor, senders, ports, entered, .. } = self;
        // The kernel stamps frames by the real-time clock. Reading that one first errs on the late
        // side, so that no packet is ever early.
        let (wall, now) = (read_clock(ClockId::CLOCK_REALTIME).as_nanos(), monotonic().as_nanos());
        let taken = std::iter::from_fn(|| {
            socket.receive(|arrival| {
                let Some(&Some(from)) = senders.get(arrival.port as usize) else { return };
                let stamp = (now + arrival.stamp).saturating_sub(wall);
                // The upper bound guards against the real-time clock being set back.
                *entered = Time::from_nanos(stamp.min(now + 1_000_000)).max(*entered);
                let Some(frame) = Frame::new(arrival.bytes) else { return auditor.host_drops += 1 };
                auditor.traffic.count(frame.size(), frame.payload());
                let Some(to) = node_at(frame.destination()).filter(|to| to.index() < ports.len()) else {
                    return auditor.drops.count(DropCause::NoRoute);
                };
                let Some(slot) = pool.store(frame.bytes()) else { return auditor.host_drops += 1 };
                turn_around(pool.get_mut(&slot));
                emulator.send(*entered, from, to, frame.size(), slot);
            })
        });
        let count = taken.take(INTAKE).count();
        auditor.share_traffic();
        count < INTAKE
    }

    /// Damages a copy, since an undamaged duplicate may share the original.
    fn damage(&mut self, mut packet: Outcome<Slot>) {
        let mut frame = self.pool.get(&packet.payload).to_vec();
        corrupt(&mut frame, packet.at.as_nanos() as usize);
        match self.pool.store(&frame) {
            Some(copy) => {
                self.pool.release(std::mem::replace(&mut packet.payload, copy));
                self.due.push(packet);
            }
            None => {
                self.pool.release(packet.payload);
                self.auditor.host_drops += 1;
            }
        }
    }

    /// Sends a batch of the packets that are due by `horizon`, and says whether that was all of them.
    fn send_out(&mut self, horizon: Time) -> bool {
        while self.due.len() < BATCH
            && let Some(outcome) = self.emulator.poll(horizon)
        {
            match outcome.fate {
                Fate::Delivered if outcome.is_corrupted => self.damage(outcome),
                Fate::Delivered => self.due.push(outcome),
                Fate::Duplicated => self.pool.share(&outcome.payload),
                Fate::Dropped(cause) => {
                    self.auditor.drops.count(cause);
                    self.pool.release(outcome.payload);
                }
            }
        }
        let count = self.due.len();
        if count > 0 {
            // Each node's packets keep their order, and come to lie side by side.
            self.due.sort_by_key(|packet| packet.to);
            self.outbox.clear();
            for packet in &self.due {
                if let Some(port) = self.ports[packet.to.index()] {
                    self.outbox.push(port, packet.at, self.pool.get(&packet.payload));
                }
            }
            self.auditor.host_drops += self.socket.send(self.outbox.frames());
            let now = monotonic();
            for packet in self.due.drain(..) {
                self.auditor.delivered(packet.sent, packet.at, now);
                self.pool.release(packet.payload);
            }
        }
        count < BATCH
    }
}
