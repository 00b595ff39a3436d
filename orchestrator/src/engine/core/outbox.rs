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
use crate::engine::packet::{MTU, train};
use crate::engine::socket::{BATCH, Transmitter};
use crate::host::{Clock, Result, Step};

/// Waking a thread takes longer than sending fewer frames than this.
const WORTH_A_THREAD: usize = 4;
/// The batches that may wait for one thread before the core waits too.
const BACKLOG: usize = 64;
/// Fewer datagrams than this are no flood, and go one by one.
const SHORTEST_TRAIN: usize = 8;
const _: () = assert!(BATCH * MTU <= u16::MAX as usize, "the longest train must fit in one IP packet");

struct Letter {
    port: u32,
    bytes: Range<usize>,
    may_join_train: bool,
}

#[derive(Default)]
struct Batch {
    frames: Vec<Letter>,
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
    /// Room to couple a train in, until the kernel refuses one, as older ones do.
    train: Option<Vec<u8>>,
}

impl Sender {
    fn new(intake: &Intake, clock: &Clock) -> Result<Self> {
        Ok(Self { socket: intake.transmitter()?, clock: clock.clone(), train: Some(Vec::new()) })
    }

    fn send(&mut self, batch: &mut Batch) {
        let Batch { frames, bytes, refused, left, .. } = batch;
        let bytes_of = |letter: &Letter| &bytes[letter.bytes.clone()];
        let mut send_each = |letters: &[Letter]| {
            for letters in letters.chunks(BATCH) {
                *refused += self.socket.send(letters.iter().map(|letter| (letter.port, bytes_of(letter))));
            }
        };
        let takes_trains = self.train.is_some();
        let is_coupled = |first: &Letter, next: &Letter| {
            takes_trains
                && first.port == next.port
                && first.may_join_train
                && train::can_follow(bytes_of(first), bytes_of(next))
        };
        let (mut sent, mut seen) = (0, 0);
        for run in frames.chunk_by(is_coupled).flat_map(|run| run.chunks(BATCH)) {
            if let Some(train) = self.train.as_mut().filter(|_| run.len() >= SHORTEST_TRAIN) {
                send_each(&frames[sent..seen]);
                train::couple(run.iter().map(bytes_of), train);
                let has_gone = self.socket.send(std::iter::once((run[0].port, &train[..]))) == 0;
                self.train.take_if(|_| !has_gone);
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
    sender: Sender,
    /// A port always takes the same lane, which keeps its packets in order.
    lanes: Vec<(Batch, Option<Helper>)>,
    spare: Vec<Batch>,
}

impl Outbox {
    pub fn new(intake: &Intake, clock: &Clock, threads: usize) -> Result<Self> {
        let helper = |_| {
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
            Ok((Batch::default(), Some(Helper { work, done, outstanding: 0 })))
        };
        let lanes = if threads == 0 {
            vec![Default::default()]
        } else {
            (0..threads).map(helper).collect::<Result<_>>()?
        };
        Ok(Self { sender: Sender::new(intake, clock)?, lanes, spare: Vec::new() })
    }

    /// Adds a run of segments, as one frame.
    pub fn push(&mut self, port: u32, run: &[Packet<Slot>], network: &mut Network) {
        let lane = port as usize % self.lanes.len();
        let batch = &mut self.lanes[lane].0;
        let start = batch.bytes.len();
        if network.write(run, &mut batch.bytes) {
            let may_join_train = network.takes_trains(run[0].to);
            batch.frames.push(Letter { port, bytes: start..batch.bytes.len(), may_join_train });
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
                    self.sender.send(batch);
                    batch.settle(tally);
                }
            }
        }
    }
}
