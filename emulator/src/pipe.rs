//! One direction of a link: loss, then a queue, then a transmitter, then a delay line.

use std::collections::VecDeque;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::time::nanos;
use crate::{Bytes, Probability, Rate, Time};

/// Long enough for one TCP flow to fill a path with this round trip.
const DEFAULT_QUEUE_TIME: Duration = Duration::from_millis(100);
/// Ten full packets: TCP's initial window fits on the slowest link.
const DEFAULT_QUEUE_FLOOR: Bytes = Bytes(15_000);

/// How much may wait for the transmitter. The packet being sent and the delay line do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Queue {
    /// What the pipe sends in 100 ms, and at least 15,000 bytes.
    #[default]
    Auto,
    /// What the pipe sends in this time.
    Time(Duration),
    /// This many bytes.
    Size(Bytes),
}

/// How a pipe treats packets. The default is unlimited, instant and lossless.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PipeSpec {
    /// The transmitter's speed.
    pub rate: Rate,
    /// The room before the transmitter. A packet that does not fit is dropped.
    pub queue: Queue,
    /// Propagation time, one way.
    pub delay: Duration,
    /// Each packet's delay is uniform within this much of `delay`, except that none overtakes
    /// another. More jitter than delay counts as `delay`.
    pub jitter: Duration,
    /// The chance that a packet is lost, independently of others.
    pub loss: Probability,
    /// The pipe takes no packets.
    pub down: bool,
}

impl Default for PipeSpec {
    fn default() -> Self {
        Self {
            rate: Rate::UNLIMITED,
            queue: Queue::Auto,
            delay: Duration::ZERO,
            jitter: Duration::ZERO,
            loss: Probability::default(),
            down: false,
        }
    }
}

impl PipeSpec {
    /// The size of the queue, or `None` if the rate is unlimited and nothing ever waits.
    pub fn queue_size(&self) -> Option<Bytes> {
        self.rate.bits_per_second()?;
        Some(match self.queue {
            Queue::Auto => self.rate.bytes_in(DEFAULT_QUEUE_TIME).max(DEFAULT_QUEUE_FLOOR),
            Queue::Time(time) => self.rate.bytes_in(time),
            Queue::Size(size) => size,
        })
    }
}

/// Why the model dropped a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropCause {
    /// The pipe's random loss.
    Loss,
    /// The pipe's queue was full.
    Queue,
    /// The pipe was down.
    Down,
    /// The router at the pipe's end knew no way on.
    NoRoute,
    /// A [`Cut`](crate::Cut) separates the sender from the receiver.
    Partition,
    /// The receiver was offline.
    Offline,
}

/// What a pipe has done. Each packet offered to it is passed on, dropped, or still inside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Packets passed on.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The most bytes that ever waited in the queue.
    pub peak_queue: u64,
    drops: [u64; 6],
}

impl Counters {
    /// Packets dropped for `cause`.
    pub fn dropped(&self, cause: DropCause) -> u64 {
        self.drops[cause as usize]
    }

    pub(crate) fn count_drop(&mut self, cause: DropCause) {
        self.drops[cause as usize] += 1;
    }
}

/// Decides, as each packet enters, whether and when it leaves.
///
/// Fixing the exit at entry costs one event a hop. The price is that a change of spec applies only
/// to packets that enter after it, as it does in netem.
#[derive(Debug)]
pub(crate) struct Pipe {
    rate: Rate,
    room: u64,
    /// The delay line takes `shortest` nanoseconds plus up to `spread`.
    shortest: u64,
    spread: u64,
    loss: f64,
    down: bool,
    /// When the transmitter will have sent all that it has accepted.
    free_at: u64,
    last_exit: u64,
    /// When each waiting packet reaches the transmitter, and its size.
    waiting: VecDeque<(u64, u16)>,
    waiting_bytes: u64,
    /// A stream per pipe, so that traffic elsewhere does not change which packets this one loses.
    rng: Xoshiro256PlusPlus,
    pub(crate) counters: Counters,
}

impl Pipe {
    pub(crate) fn new(spec: &PipeSpec, seed: u64) -> Self {
        let mut pipe = Self {
            rate: Rate::UNLIMITED,
            room: 0,
            shortest: 0,
            spread: 0,
            loss: 0.0,
            down: false,
            free_at: 0,
            last_exit: 0,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            counters: Counters::default(),
        };
        pipe.configure(spec);
        pipe
    }

    pub(crate) fn configure(&mut self, spec: &PipeSpec) {
        let jitter = nanos(spec.jitter.min(spec.delay));
        self.rate = spec.rate;
        self.room = spec.queue_size().map_or(u64::MAX, |size| size.0);
        self.shortest = nanos(spec.delay) - jitter;
        self.spread = jitter.saturating_mul(2);
        self.loss = spec.loss.fraction();
        self.down = spec.down;
    }

    /// When a packet that enters at `now` leaves. Exits never go back in time.
    #[inline]
    pub(crate) fn admit(&mut self, now: Time, size: u16) -> Result<Time, DropCause> {
        if self.down {
            return Err(DropCause::Down);
        }
        if self.loss > 0.0 && self.rng.random::<f64>() < self.loss {
            return Err(DropCause::Loss);
        }
        let now = now.as_nanos();
        if self.free_at > now {
            self.enqueue(now, size)?;
        }
        let sending = self.rate.nanos_to_send(size);
        self.free_at = self.free_at.max(now).saturating_add(sending);

        let jitter = if self.spread == 0 { 0 } else { self.rng.random_range(0..=self.spread) };
        let drawn = self.free_at.saturating_add(self.shortest).saturating_add(jitter);
        // Keeping a packet's sending time behind the last one preserves order, and stops jitter
        // from bunching packets into a burst faster than the rate.
        self.last_exit = drawn.max(self.last_exit.saturating_add(sending));
        Ok(Time::from_nanos(self.last_exit))
    }

    fn enqueue(&mut self, now: u64, size: u16) -> Result<(), DropCause> {
        while let Some(&(start, bytes)) = self.waiting.front()
            && start <= now
        {
            self.waiting.pop_front();
            self.waiting_bytes -= u64::from(bytes);
        }
        if self.waiting_bytes + u64::from(size) > self.room {
            return Err(DropCause::Queue);
        }
        self.waiting.push_back((self.free_at, size));
        self.waiting_bytes += u64::from(size);
        self.counters.peak_queue = self.counters.peak_queue.max(self.waiting_bytes);
        Ok(())
    }
}
