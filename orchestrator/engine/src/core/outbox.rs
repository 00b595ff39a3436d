//! Collects the frames that are due together, and sends them with as few system calls as possible.

use std::ops::Range;

use testbed_emulator::{Packet, Time};
use testbed_host::Result;
use testbed_host::clock::Clock;

use super::audit::Statistics;
use super::forwarder::Forwarder;
use super::intake::Intake;
use super::pool::Slot;
use crate::packet::{MTU, udp_gso};
use crate::socket::{BATCH, ThenWait, Transmitter};

/// Fewer datagrams than this are no flood, and go one by one.
const FEWEST_MERGED: usize = 8;
const _: () = assert!(BATCH * MTU <= u16::MAX as usize, "merged datagrams must fit in one IP packet");

struct Outgoing {
    port: u32,
    bytes: Range<usize>,
    may_merge: bool,
}

pub(super) struct Outbox {
    socket: Transmitter,
    clock: Clock,
    frames: Vec<Outgoing>,
    bytes: Vec<u8>,
    /// When each packet set out, and when it was due.
    times: Vec<(Time, Time)>,
    /// Room to merge datagrams in, until the kernel refuses such a frame, as older ones do.
    merged: Option<Vec<u8>>,
}

impl Outbox {
    pub fn new(intake: &Intake, clock: &Clock) -> Result<Self> {
        Ok(Self {
            socket: intake.transmitter()?,
            clock: clock.clone(),
            frames: Vec::new(),
            bytes: Vec::new(),
            times: Vec::new(),
            merged: Some(Vec::new()),
        })
    }

    /// Adds a run of segments, as one frame.
    pub fn push(&mut self, port: u32, run: &[Packet<Slot>], forwarder: &mut Forwarder) {
        let start = self.bytes.len();
        if forwarder.write(run, &mut self.bytes) {
            let may_merge = forwarder.takes_udp_gso(run[0].to);
            self.frames.push(Outgoing { port, bytes: start..self.bytes.len(), may_merge });
            self.times.extend(run.iter().map(|packet| (packet.sent, packet.due)));
        }
    }

    /// Whether there is so little to send that one plain call will do.
    pub fn has_few(&self) -> bool {
        self.frames.len() < FEWEST_MERGED
    }

    /// Like [`Self::flush`], for a guest that [`Self::has_few`] or has just flushed.
    pub fn flush_and_wait(&mut self, statistics: &mut Statistics, wait: ThenWait<'_, '_>) {
        let left = self.clock.now();
        let frames = self.frames.iter().map(|frame| (frame.port, &self.bytes[frame.bytes.clone()]));
        statistics.host_drops += self.socket.send_and_wait(frames, wait);
        self.count_and_clear(statistics, left);
    }

    /// Sends what has been added, and counts what has gone.
    pub fn flush(&mut self, statistics: &mut Statistics) {
        if !self.frames.is_empty() {
            statistics.host_drops += self.send();
            self.count_and_clear(statistics, self.clock.now());
        }
    }

    /// Returns how many frames the kernel refused.
    fn send(&mut self) -> u64 {
        let Self { socket, frames, bytes, .. } = self;
        let bytes_of = |frame: &Outgoing| &bytes[frame.bytes.clone()];
        let mut refused = 0;
        let mut send_each = |frames: &[Outgoing]| {
            for frames in frames.chunks(BATCH) {
                refused += socket.send(frames.iter().map(|frame| (frame.port, bytes_of(frame))));
            }
        };
        let takes_udp_gso = self.merged.is_some();
        let is_mergeable = |first: &Outgoing, next: &Outgoing| {
            takes_udp_gso
                && first.port == next.port
                && first.may_merge
                && udp_gso::can_follow(bytes_of(first), bytes_of(next))
        };
        let (mut sent, mut seen) = (0, 0);
        for run in frames.chunk_by(is_mergeable).flat_map(|run| run.chunks(BATCH)) {
            if let Some(merged) = self.merged.as_mut().filter(|_| run.len() >= FEWEST_MERGED) {
                send_each(&frames[sent..seen]);
                udp_gso::merge(run.iter().map(bytes_of), merged);
                let has_gone = socket.send(std::iter::once((run[0].port, &merged[..]))) == 0;
                self.merged.take_if(|_| !has_gone);
                sent = if has_gone { seen + run.len() } else { seen };
            }
            seen += run.len();
        }
        send_each(&frames[sent..]);
        refused
    }

    /// Counts the packets as delivered at the time `left`, and empties the outbox.
    fn count_and_clear(&mut self, statistics: &mut Statistics, left: Time) {
        for (sent, due) in self.times.drain(..) {
            statistics.delivered(sent, due, left);
        }
        self.frames.clear();
        self.bytes.clear();
    }
}
