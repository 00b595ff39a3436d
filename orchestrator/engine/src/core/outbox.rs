//! The frames that leave together, and the threads that may send them.
//!
//! Sending a frame runs the receiver's whole network stack, and is most of the core's work. So with
//! processors to spare, each of several threads sends for a share of the nodes. The model stays on one.

use std::ops::Range;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use testbed_emulator::{Packet, Time};
use testbed_host::clock::Clock;
use testbed_host::{Result, Step};

use super::audit::Statistics;
use super::forwarder::Forwarder;
use super::intake::Intake;
use super::pool::Slot;
use crate::packet::{MTU, udp_gso};
use crate::socket::{BATCH, ThenWait, Transmitter};

/// Waking a thread takes longer than sending fewer frames than this.
const WORTH_A_THREAD: usize = 4;
/// The batches that may wait for one thread before the core waits too.
const BACKLOG: usize = 64;
/// Fewer datagrams than this are no flood, and go one by one.
const FEWEST_MERGED: usize = 8;
const _: () = assert!(BATCH * MTU <= u16::MAX as usize, "merged datagrams must fit in one IP packet");

struct Outgoing {
    port: u32,
    bytes: Range<usize>,
    may_merge: bool,
}

#[derive(Default)]
struct Batch {
    frames: Vec<Outgoing>,
    bytes: Vec<u8>,
    /// When each packet set out, and when it was due.
    times: Vec<(Time, Time)>,
    refused: u64,
    left: Time,
}

/// One thread's means to send.
struct Sender {
    socket: Transmitter,
    clock: Clock,
    /// Room to merge datagrams in, until the kernel refuses such a frame, as older ones do.
    merged: Option<Vec<u8>>,
}

impl Sender {
    fn new(intake: &Intake, clock: &Clock) -> Result<Self> {
        Ok(Self { socket: intake.transmitter()?, clock: clock.clone(), merged: Some(Vec::new()) })
    }

    fn send(&mut self, batch: &mut Batch) {
        let Batch { frames, bytes, refused, left, .. } = batch;
        let bytes_of = |frame: &Outgoing| &bytes[frame.bytes.clone()];
        let mut send_each = |frames: &[Outgoing]| {
            for frames in frames.chunks(BATCH) {
                *refused += self.socket.send(frames.iter().map(|frame| (frame.port, bytes_of(frame))));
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
                let has_gone = self.socket.send(std::iter::once((run[0].port, &merged[..]))) == 0;
                self.merged.take_if(|_| !has_gone);
                sent = if has_gone { seen + run.len() } else { seen };
            }
            seen += run.len();
        }
        send_each(&frames[sent..]);
        *left = self.clock.now();
    }
}

impl Batch {
    /// Counts what was sent, and leaves the batch empty.
    fn settle(&mut self, statistics: &mut Statistics) {
        statistics.host_drops += std::mem::take(&mut self.refused);
        self.times.drain(..).for_each(|(sent, due)| statistics.delivered(sent, due, self.left));
        self.frames.clear();
        self.bytes.clear();
    }
}

struct Worker {
    work: SyncSender<Batch>,
    done: Receiver<Batch>,
    outstanding: usize,
}

pub(super) struct Outbox {
    sender: Sender,
    /// A port always takes the same queue, which keeps its packets in order.
    queues: Vec<(Batch, Option<Worker>)>,
    spare: Vec<Batch>,
}

impl Outbox {
    pub fn new(intake: &Intake, clock: &Clock, threads: usize) -> Result<Self> {
        let worker = |_| {
            let ((work, batches), (finished, done)) = (mpsc::sync_channel::<Batch>(BACKLOG), mpsc::channel());
            let mut sender = Sender::new(intake, clock)?;
            let serve = move || {
                batches.into_iter().try_for_each(|mut batch| {
                    sender.send(&mut batch);
                    finished.send(batch).ok()
                })
            };
            thread::Builder::new()
                .name("core-sender".into())
                .spawn(serve)
                .step("start a thread to send packets")?;
            Ok((Batch::default(), Some(Worker { work, done, outstanding: 0 })))
        };
        let queues = if threads == 0 {
            vec![Default::default()]
        } else {
            (0..threads).map(worker).collect::<Result<_>>()?
        };
        Ok(Self { sender: Sender::new(intake, clock)?, queues, spare: Vec::new() })
    }

    /// Adds a run of segments, as one frame.
    pub fn push(&mut self, port: u32, run: &[Packet<Slot>], forwarder: &mut Forwarder) {
        let queue = port as usize % self.queues.len();
        let batch = &mut self.queues[queue].0;
        let start = batch.bytes.len();
        if forwarder.write(run, &mut batch.bytes) {
            let may_merge = forwarder.takes_udp_gso(run[0].to);
            batch.frames.push(Outgoing { port, bytes: start..batch.bytes.len(), may_merge });
            batch.times.extend(run.iter().map(|packet| (packet.sent, packet.due)));
        }
    }

    /// Whether there is so little to send that one plain call will do.
    pub fn has_few(&self) -> bool {
        matches!(&self.queues[..], [(batch, None)] if batch.frames.len() < FEWEST_MERGED)
    }

    /// Like [`Self::flush`], for a guest that [`Self::has_few`] or has just flushed.
    pub fn flush_and_wait(&mut self, statistics: &mut Statistics, wait: ThenWait<'_, '_>) {
        let batch = &mut self.queues[0].0;
        batch.left = self.sender.clock.now();
        let frames = batch.frames.iter().map(|frame| (frame.port, &batch.bytes[frame.bytes.clone()]));
        batch.refused += self.sender.socket.send_and_wait(frames, wait);
        batch.settle(statistics);
    }

    /// Sends what has been added, and counts what has gone.
    pub fn flush(&mut self, statistics: &mut Statistics) {
        for (batch, worker) in &mut self.queues {
            if let Some(worker) = worker {
                for mut done in worker.done.try_iter() {
                    worker.outstanding -= 1;
                    done.settle(statistics);
                    self.spare.push(done);
                }
            }
            match worker {
                _ if batch.frames.is_empty() => {}
                Some(worker) if worker.outstanding > 0 || batch.frames.len() >= WORTH_A_THREAD => {
                    worker.outstanding += 1;
                    let full = std::mem::replace(batch, self.spare.pop().unwrap_or_default());
                    worker.work.send(full).expect("a worker lasts as long as its channel");
                }
                _ => {
                    self.sender.send(batch);
                    batch.settle(statistics);
                }
            }
        }
    }
}
