//! The core's loop: take in what has arrived, send out what is due, wait.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use nix::sys::eventfd::EventFd;
use testbed_emulator::{NodeId, Packet, Time};
use testbed_host::clock::{Clock, wall_clock};
use testbed_host::{Result, Step};

use super::Job;
use super::audit::{SharedTraffic, Statistics};
use super::forwarder::Forwarder;
use super::intake::Intake;
use super::outbox::Outbox;
use super::pacer::{Pacer, WakeUp, has_rung, watching};
use super::pool::Slot;
use super::tunnel::Tunnel;
use crate::packet::MTU;
use crate::socket::{BATCH, ThenWait};

/// The most bytes taken in, and packets sent out, before the other side has its turn. A frame counts as at
/// least a full packet.
const INTAKE: usize = 128 * MTU;
const OUTPUT: usize = 256;
/// Segments of an aggregate that the model delivers this close together stay one frame, as through a network
/// card's receive offload. A full packet takes longer at 1 Gbit/s, so none that has crossed such a link does.
const GAP: Duration = Duration::from_micros(10);
/// With fewer packets on their way, each may be all that some program is waiting for.
const CROWD: usize = 16;
/// The longest sleep, so that a stall shows even while no packet is on its way.
const HEARTBEAT: Duration = Duration::from_millis(50);
const LONGEST_IN_GUEST: Duration = Duration::from_secs(3600);

pub(super) struct Switch {
    pub forwarder: Forwarder,
    pub intake: Intake,
    pub outbox: Outbox,
    pub tunnel: Option<Tunnel>,
    pub clock: Clock,
    pub traffic: Arc<SharedTraffic>,
    /// By port. A node that comes back has a new one, since its old sockets may linger behind the old.
    pub senders: Vec<Option<NodeId>>,
    /// By node.
    pub ports: Vec<Option<u32>>,
    /// The entry time of the last packet taken in.
    pub entered: Time,
    pub due: Vec<Packet<Slot>>,
    /// The forwarder's, unless the network may have changed since.
    pub least_reaction: Option<Duration>,
}

fn is_joined(forwarder: &Forwarder, [first, next]: [&Packet<Slot>; 2]) -> bool {
    first.payload.is_followed_by(next.payload)
        && next.due - first.due <= GAP
        && forwarder.is_untouched(first)
        && forwarder.is_untouched(next)
}

impl Switch {
    pub fn connect(&mut self, node: NodeId, port: Option<u32>) {
        if let Some(old) = std::mem::replace(&mut self.ports[node.index()], port) {
            self.senders[old as usize] = None;
        }
        if let Some(port) = port.map(|port| port as usize) {
            self.senders.resize(self.senders.len().max(port + 1), None);
            self.senders[port] = Some(node);
        }
        self.forwarder.emulator.set_online(node, port.is_some());
    }

    pub fn statistics(&mut self) -> Result<Statistics> {
        self.forwarder.statistics.host_drops += self.intake.take_drops()?;
        Ok(self.forwarder.statistics.clone())
    }

    /// Runs until the sender of `jobs` is dropped.
    /// A guest has no `pacer`: there timers are exact and work takes no time.
    pub fn run(mut self, mut pacer: Option<Pacer>, jobs: &Receiver<Job>, doorbell: &EventFd) -> Result<()> {
        let mut expected = self.clock.now();
        loop {
            let now = self.clock.now();
            self.forwarder.statistics.stalled(now - expected);
            expected = now;
            if let Some(pacer) = &mut pacer {
                pacer.guard();
            }
            // The model may not run past a packet that is still in the ring.
            let has_all = self.take_in();
            let horizon = if has_all { now } else { self.entered };
            if let Some(tunnel) = &mut self.tunnel {
                tunnel.receive(&mut self.forwarder, now)?;
            }
            // Frames that have come since do not count. To chase each would keep the thread busy at any load.
            let has_caught_up = self.take_due(horizon, pacer.as_mut()) && has_all;
            let job = jobs.try_recv();
            let will_wait = has_caught_up && matches!(job, Err(TryRecvError::Empty));
            // In a guest every system call is dear, so one sends and waits.
            if !(will_wait && pacer.is_none() && self.outbox.has_few()) {
                self.outbox.flush(&mut self.forwarder.statistics);
            }
            if let Some(tunnel) = &mut self.tunnel {
                tunnel.send(&mut self.forwarder, now);
            }
            match job {
                Ok(job) => {
                    job(&mut self);
                    self.least_reaction = None;
                }
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) if will_wait => {
                    let latest = now + if pacer.is_some() { HEARTBEAT } else { LONGEST_IN_GUEST };
                    let event = self.forwarder.next_event(pacer.is_none()).filter(|&event| event < latest);
                    expected = event.unwrap_or(latest);
                    let rang = match &mut pacer {
                        Some(pacer) => self.wait(pacer, expected, event.is_some(), doorbell.as_fd())?,
                        None => self.send_and_wait(expected - now, doorbell.as_fd()),
                    };
                    if rang {
                        doorbell.read().step("answer the supervisor")?;
                    }
                }
                Err(TryRecvError::Empty) => {}
            }
        }
    }

    /// Says whether the bell rang.
    fn wait(&self, pacer: &mut Pacer, until: Time, is_exact: bool, doorbell: BorrowedFd<'_>) -> Result<bool> {
        let is_crowded = self.forwarder.emulator.in_flight() >= CROWD;
        let wait = WakeUp { until: self.clock.to_local(until), is_exact, is_crowded };
        let sources = self.intake.descriptors().chain(self.tunnel.as_ref().map(AsFd::as_fd));
        pacer.wait(wait, doorbell, sources, || self.intake.has_arrival())
    }

    /// Like [`Self::wait`], but in a guest. A frame is stamped as it is sent, so the core can stay asleep
    /// when a new frame cannot have any effect before the planned wake-up.
    fn send_and_wait(&mut self, time: Duration, doorbell: BorrowedFd<'_>) -> bool {
        let Self { forwarder, intake, outbox, least_reaction, .. } = self;
        let must_watch = time > *least_reaction.get_or_insert_with(|| forwarder.least_reaction());
        let mut fds = watching(doorbell, intake.descriptors().filter(|_| must_watch));
        outbox.flush_and_wait(&mut forwarder.statistics, ThenWait { fds: &mut fds, time: time.into() });
        has_rung(&fds)
    }

    /// Gives the network the frames in the rings, and says whether that was all of them.
    fn take_in(&mut self) -> bool {
        if !self.intake.has_arrival() {
            return true;
        }
        let Self { forwarder, intake, senders, entered, .. } = self;
        // The kernel stamps frames by the real-time clock. Reading that one first errs on the late
        // side, so that no packet is ever early.
        let wall = wall_clock().as_nanos() as u64;
        let now = self.clock.now().as_nanos();
        let mut taken = 0;
        while taken < INTAKE
            && let Some(length) = intake.receive(|arrival| {
                if let Some(&Some(from)) = senders.get(arrival.port as usize) {
                    let stamp = (now + arrival.stamp).saturating_sub(wall);
                    // The upper bound guards against the real-time clock being set back.
                    *entered = Time::from_nanos(stamp.min(now + 1_000_000)).max(*entered);
                    forwarder.accept(*entered, from, arrival.bytes);
                }
                arrival.bytes.len()
            })
        {
            taken += length.max(MTU);
        }
        self.traffic.write(forwarder.statistics.traffic);
        taken < INTAKE
    }

    /// Gives the outbox a batch of the packets that are due by `horizon`,
    /// and says whether that was all of them.
    fn take_due(&mut self, horizon: Time, pacer: Option<&mut Pacer>) -> bool {
        let Self { forwarder, outbox, ports, due, .. } = self;
        let mut frames = 0;
        while frames < BATCH
            && due.len() < OUTPUT
            && let Some(packet) = forwarder.next_arrival(horizon)
        {
            frames += usize::from(due.last().is_none_or(|last| !is_joined(forwarder, [last, &packet])));
            due.push(packet);
        }
        if let Some(pacer) = pacer.filter(|_| frames > 0) {
            pacer.note_delivery();
        }
        let is_all = frames < BATCH && due.len() < OUTPUT;
        // Each node's packets keep their order, and come to lie side by side.
        due.sort_by_key(|packet| packet.to);
        let mut rest = &due[..];
        while let Some(run) = rest.chunk_by(|first, next| is_joined(forwarder, [first, next])).next() {
            if let Some(port) = ports[run[0].to.index()] {
                outbox.push(port, run, forwarder);
            }
            rest = &rest[run.len()..];
        }
        for packet in due.drain(..) {
            forwarder.release(&packet);
        }
        is_all
    }
}
