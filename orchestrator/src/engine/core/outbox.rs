//! The frames that leave together, and the threads that may send them.
//!
//! Sending a frame runs the receiver's whole network stack, and is most of the core's work. So with
//! processors to spare, each of several threads sends for a share of the nodes. The model stays on one.

use std::ops::Range;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use testbed_emulator::{Packet, Time};

use super::audit::Tally;
use super::intake::Intake;
use super::network::Network;
use super::pool::Slot;
use crate::engine::socket::{BATCH, Transmitter};
use crate::host::{Clock, Result, Step};

/// Waking a thread takes longer than sending fewer frames than this.
const WORTH_A_THREAD: usize = 4;
/// The batches that may wait for one thread before the core waits too.
const BACKLOG: usize = 64;

#[derive(Default)]
struct Batch {
    frames: Vec<(u32, Range<usize>)>,
    bytes: Vec<u8>,
    /// When each packet set out, and when it was due.
    times: Vec<(Time, Time)>,
    refused: u64,
    left: Time,
}

impl Batch {
    fn send(&mut self, socket: &Transmitter, clock: &Clock) {
        for frames in self.frames.chunks(BATCH) {
            self.refused +=
                socket.send(frames.iter().map(|(port, bytes)| (*port, &self.bytes[bytes.clone()])));
        }
        self.left = clock.now();
    }

    /// Counts what was sent, and leaves the batch empty.
    fn settle(&mut self, tally: &mut Tally) {
        tally.host_drops += std::mem::take(&mut self.refused);
        self.times.drain(..).for_each(|(sent, due)| tally.delivered(sent, due, self.left));
        self.frames.clear();
        self.bytes.clear();
    }
}

struct Helper {
    work: SyncSender<Batch>,
    done: Receiver<Batch>,
    outstanding: usize,
}

pub(super) struct Outbox {
    socket: Transmitter,
    clock: Clock,
    /// A port always takes the same lane, which keeps its packets in order.
    lanes: Vec<(Batch, Option<Helper>)>,
    spare: Vec<Batch>,
}

impl Outbox {
    pub fn new(intake: &Intake, clock: &Clock, threads: usize) -> Result<Self> {
        let helper = |_| {
            let ((work, batches), (finished, done)) = (mpsc::sync_channel::<Batch>(BACKLOG), mpsc::channel());
            let (socket, clock) = (intake.transmitter()?, clock.clone());
            let serve = move || {
                batches.into_iter().try_for_each(|mut batch| {
                    batch.send(&socket, &clock);
                    finished.send(batch).ok()
                })
            };
            thread::Builder::new()
                .name("core-sender".into())
                .spawn(serve)
                .step("start a thread to send packets")?;
            Ok((Batch::default(), Some(Helper { work, done, outstanding: 0 })))
        };
        let lanes = if threads == 0 {
            vec![Default::default()]
        } else {
            (0..threads).map(helper).collect::<Result<_>>()?
        };
        Ok(Self { socket: intake.transmitter()?, clock: clock.clone(), lanes, spare: Vec::new() })
    }

    /// Adds a run of segments, as one frame.
    pub fn push(&mut self, port: u32, run: &[Packet<Slot>], network: &mut Network) {
        let lane = port as usize % self.lanes.len();
        let batch = &mut self.lanes[lane].0;
        let start = batch.bytes.len();
        if network.write(run, &mut batch.bytes) {
            batch.frames.push((port, start..batch.bytes.len()));
            batch.times.extend(run.iter().map(|packet| (packet.sent, packet.due)));
        }
    }

    /// Sends what has been added, and counts what has gone.
    pub fn flush(&mut self, tally: &mut Tally) {
        for (batch, helper) in &mut self.lanes {
            if let Some(helper) = helper {
                for mut done in helper.done.try_iter() {
                    helper.outstanding -= 1;
                    done.settle(tally);
                    self.spare.push(done);
                }
            }
            match helper {
                _ if batch.frames.is_empty() => {}
                Some(helper) if helper.outstanding > 0 || batch.frames.len() >= WORTH_A_THREAD => {
                    helper.outstanding += 1;
                    let full = std::mem::replace(batch, self.spare.pop().unwrap_or_default());
                    helper.work.send(full).expect("a helper lasts as long as its channel");
                }
                _ => {
                    batch.send(&self.socket, &self.clock);
                    batch.settle(tally);
                }
            }
        }
    }
}
