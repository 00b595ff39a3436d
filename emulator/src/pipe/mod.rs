//! One direction of a link: loss, then a queue, then a transmitter, then a delay line.

mod codel;
mod spec;
mod trace;

use std::collections::VecDeque;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::codel::Codel;
pub use self::spec::{BurstLoss, PipeSpec, Queue};
pub use self::trace::LinkTrace;
use self::trace::Replay;
use crate::time::nanos;
use crate::{Probability, Rate, Time};

/// Why the model dropped a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropCause {
    /// The pipe's random loss.
    Loss,
    /// The pipe's queue was full, or CoDel made room in it.
    Queue,
    /// The pipe was down.
    Down,
    /// The router at the pipe's end knew no way on.
    NoRoute,
    /// A [`Cut`](crate::Cut) separates the sender from the receiver.
    Partition,
    /// The receiver was offline.
    Offline,
    /// The packet's time to live had run out.
    Expired,
    /// The packet was larger than the pipe's MTU, and could not be fragmented.
    TooBig,
}

/// What a pipe has done. Each packet offered to it is passed on, dropped, or still inside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[repr(C)]
pub struct Counters {
    /// Packets passed on.
    pub packets: u64,
    /// The bytes of the packets passed on.
    pub bytes: u64,
    /// The most bytes that ever waited in the queue.
    pub peak_queue: u64,
    drops: [u64; 8],
}

impl Counters {
    /// Packets dropped for `cause`.
    pub fn dropped(&self, cause: DropCause) -> u64 {
        self.drops[cause as usize]
    }

    #[inline]
    pub(crate) fn count_passage(&mut self, size: u16) {
        self.packets += 1;
        self.bytes += u64::from(size);
    }

    pub(crate) fn count_drop(&mut self, cause: DropCause) {
        self.drops[cause as usize] += 1;
    }
}

/// The state of the behaviours that few pipes have, kept apart so that the rest stay small.
#[derive(Debug)]
struct Extras {
    spec: PipeSpec,
    is_bad: bool,
    codel: Codel,
    replay: Option<Replay>,
}

/// What a pipe has in store for a packet that it has accepted.
pub(crate) struct Passage {
    pub exit: Time,
    pub is_corrupted: bool,
    pub is_marked: bool,
}

#[inline(always)]
fn happens(chance: Probability, rng: &mut Xoshiro256PlusPlus) -> bool {
    chance.fraction() > 0.0 && rng.random::<f64>() < chance.fraction()
}

/// Decides, as each packet enters, whether and when it leaves.
///
/// Fixing the exit at entry costs one event a hop. The price is that a change of spec applies only
/// to packets that enter after it, as it does in netem.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Pipe {
    extras: Option<Box<Extras>>,
    rate: Rate,
    /// The delay line takes `shortest` nanoseconds plus up to `spread`.
    shortest: u64,
    spread: u64,
    loss: Probability,
    /// When the transmitter will have sent all that it has accepted.
    free_at: u64,
    last_exit: u64,
    down: bool,
    pub(crate) counters: Counters,
    room: u64,
    /// When each waiting packet reaches the transmitter, and its size.
    waiting: VecDeque<(u64, u16)>,
    waiting_bytes: u64,
    /// A stream per pipe, so that traffic elsewhere does not change which packets this one loses.
    rng: Xoshiro256PlusPlus,
}

impl Pipe {
    pub(crate) fn new(spec: &PipeSpec, traces: &[LinkTrace], seed: u64) -> Self {
        let mut pipe = Self {
            rate: Rate::UNLIMITED,
            room: 0,
            shortest: 0,
            spread: 0,
            loss: Probability::default(),
            extras: None,
            down: false,
            free_at: 0,
            last_exit: 0,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            counters: Counters::default(),
        };
        pipe.configure(spec, traces, Time::ZERO);
        pipe
    }

    /// `origin` is when traces start.
    pub(crate) fn configure(&mut self, spec: &PipeSpec, traces: &[LinkTrace], origin: Time) {
        let jitter = nanos(spec.jitter.min(spec.delay));
        self.rate = spec.rate;
        self.room = spec.queue_size().map_or(u64::MAX, |size| size.0);
        self.shortest = nanos(spec.delay) - jitter;
        self.spread = jitter.saturating_mul(2);
        self.loss = spec.loss;
        self.down = spec.down;
        let old = self.extras.take().map(|old| (old.is_bad, old.codel, old.replay));
        self.extras = (!spec.is_plain()).then(|| {
            let (is_bad, codel, replay) = old.unwrap_or_default();
            let follow = |trace: &LinkTrace| {
                replay
                    .filter(|old| old.trace == *trace)
                    .unwrap_or_else(|| Replay::new(trace.clone(), origin.as_nanos()))
            };
            Box::new(Extras {
                spec: *spec,
                is_bad,
                codel,
                replay: spec.trace.map(|id| &traces[id.index()]).map(follow),
            })
        });
    }

    pub(crate) fn restart_trace(&mut self, origin: Time) {
        if let Some(replay) = self.extras.as_mut().and_then(|extras| extras.replay.as_mut()) {
            *replay = Replay::new(replay.trace.clone(), origin.as_nanos());
        }
    }

    #[inline]
    pub(crate) fn least_delay(&self) -> Duration {
        Duration::from_nanos(self.shortest)
    }

    fn follows_trace(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.replay.is_some())
    }

    /// No packet of this size gets through quicker.
    pub(crate) fn least_transit(&self, size: u16) -> Duration {
        let sending = if self.follows_trace() { 0 } else { self.rate.nanos_to_send(size) };
        Duration::from_nanos(sending.saturating_add(self.shortest))
    }

    /// No packet that enters at `now` or later leaves before this.
    pub(crate) fn earliest_exit(&self, now: Time, size: u16) -> Time {
        let start = if self.follows_trace() { now } else { now.max(Time::from_nanos(self.free_at)) };
        start + self.least_transit(size)
    }

    /// Whether the next packet is to enter twice.
    #[inline]
    pub(crate) fn duplicates(&mut self) -> bool {
        self.extras.as_ref().is_some_and(|extras| happens(extras.spec.duplicate, &mut self.rng))
    }

    /// Decides the fate of a packet that enters at `now`.
    /// Unless reordering is asked for, exits never go back in time.
    #[inline(always)]
    pub(crate) fn admit(&mut self, now: Time, size: u16, may_mark: bool) -> Result<Passage, DropCause> {
        if self.down {
            return Err(DropCause::Down);
        }
        if let Some(mut extras) = self.extras.take() {
            let passage = self.admit_with(&mut extras, now.as_nanos(), size, may_mark);
            self.extras = Some(extras);
            return passage;
        }
        Ok(Passage { exit: self.admit_plainly(now, size)?, is_corrupted: false, is_marked: false })
    }

    /// Admits a packet to a pipe that is known to be plain and up.
    #[inline(always)]
    pub(crate) fn admit_plainly(&mut self, now: Time, size: u16) -> Result<Time, DropCause> {
        if happens(self.loss, &mut self.rng) {
            return Err(DropCause::Loss);
        }
        let start = self.free_at.max(now.as_nanos());
        let sending = self.rate.nanos_to_send(size);
        if start > now.as_nanos() {
            self.enqueue(now.as_nanos(), start, size)?;
        }
        Ok(self.propagate(start.saturating_add(sending), sending))
    }

    #[cold]
    fn admit_with(
        &mut self,
        extras: &mut Extras,
        now: u64,
        size: u16,
        may_mark: bool,
    ) -> Result<Passage, DropCause> {
        let Extras { spec, is_bad, codel, replay } = extras;
        *is_bad = spec.burst_loss.is_some_and(|burst| {
            *is_bad != happens(if *is_bad { burst.leave } else { burst.enter }, &mut self.rng)
        });
        if happens(spec.burst_loss.filter(|_| *is_bad).map_or(self.loss, |burst| burst.loss), &mut self.rng) {
            return Err(DropCause::Loss);
        }
        let start = replay.as_mut().map_or(self.free_at.max(now), |replay| replay.next_start(now));
        self.forget_started(now);
        let is_marked = spec.codel && codel.drops(start, start - now, !self.waiting.is_empty());
        if is_marked && !(spec.ecn && may_mark) {
            return Err(DropCause::Queue);
        }
        if start > now {
            self.enqueue(now, start, size)?;
        }
        let sending = if replay.is_some() { 0 } else { self.rate.nanos_to_send(size) };
        let exit = self.propagate(
            replay.as_mut().map_or(start.saturating_add(sending), |replay| replay.send(size)),
            sending,
        );
        let exit = if happens(spec.reorder, &mut self.rng) { exit + spec.reorder_by } else { exit };
        Ok(Passage { exit, is_marked, is_corrupted: happens(spec.corrupt, &mut self.rng) })
    }

    /// When a packet leaves the delay line, if the transmitter is done with it at `sent`.
    #[inline(always)]
    fn propagate(&mut self, sent: u64, sending: u64) -> Time {
        self.free_at = sent;
        let jitter = if self.spread == 0 { 0 } else { self.rng.random_range(0..=self.spread) };
        // Keeping a packet's sending time behind the last one preserves order, and stops jitter
        // from bunching packets into a burst faster than the rate.
        self.last_exit = sent
            .saturating_add(self.shortest)
            .saturating_add(jitter)
            .max(self.last_exit.saturating_add(sending));
        Time::from_nanos(self.last_exit)
    }

    fn forget_started(&mut self, now: u64) {
        while let Some(&(start, bytes)) = self.waiting.front()
            && start <= now
        {
            self.waiting.pop_front();
            self.waiting_bytes -= u64::from(bytes);
        }
    }

    /// Finds room for a packet that must wait from `now` until `start`.
    fn enqueue(&mut self, now: u64, start: u64, size: u16) -> Result<(), DropCause> {
        self.forget_started(now);
        if self.waiting_bytes + u64::from(size) > self.room {
            return Err(DropCause::Queue);
        }
        self.waiting.push_back((start, size));
        self.waiting_bytes += u64::from(size);
        self.counters.peak_queue = self.counters.peak_queue.max(self.waiting_bytes);
        Ok(())
    }
}
