//! A link whose capacity follows a recording, in Mahimahi's manner.

use std::sync::Arc;

use crate::Rate;

/// What may pass at each moment of a trace.
const OPPORTUNITY: u32 = 1500;
const MILLISECOND: u64 = 1_000_000;

/// The moments, in milliseconds, at which 1,500 bytes may pass. It repeats from its last moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct LinkTrace(Arc<[u32]>);

impl LinkTrace {
    /// `None` unless the moments are in order and the last is after zero.
    pub fn new(milliseconds: Vec<u32>) -> Option<Self> {
        (milliseconds.is_sorted() && milliseconds.last() > Some(&0)).then(|| Self(milliseconds.into()))
    }

    /// The capacity over one whole repetition.
    pub fn mean_rate(&self) -> Rate {
        Rate::from_bits_per_second(
            self.0.len() as u64 * u64::from(OPPORTUNITY) * 8000 / (self.period() / MILLISECOND),
        )
    }

    fn period(&self) -> u64 {
        u64::from(self.0[self.0.len() - 1]) * MILLISECOND
    }

    /// The time of an opportunity, counting on through the repetitions.
    fn time_of(&self, index: u64) -> u64 {
        let length = self.0.len() as u64;
        (index / length)
            .saturating_mul(self.period())
            .saturating_add(u64::from(self.0[(index % length) as usize]) * MILLISECOND)
    }

    fn first_from(&self, time: u64) -> u64 {
        // The last moment of one repetition is also the start of the next.
        let round = time.saturating_sub(1) / self.period();
        let within = time - round * self.period();
        round * self.0.len() as u64
            + self.0.partition_point(|&moment| u64::from(moment) * MILLISECOND < within) as u64
    }
}

/// A pipe's place in its trace. An opportunity that no packet is waiting for is lost.
#[derive(Debug)]
pub(super) struct Replay {
    pub trace: LinkTrace,
    origin: u64,
    index: u64,
    /// The bytes left in the opportunity at `index`.
    left: u32,
}

impl Replay {
    pub fn new(trace: LinkTrace, origin: u64) -> Self {
        Self { trace, origin, index: 0, left: OPPORTUNITY }
    }

    /// When a packet that enters at `now` would start to pass.
    pub fn next_start(&mut self, now: u64) -> u64 {
        let now = now.saturating_sub(self.origin);
        if self.left == 0 || self.trace.time_of(self.index) < now {
            self.index = self.trace.first_from(now).max(self.index + 1);
            self.left = OPPORTUNITY;
        }
        self.origin.saturating_add(self.trace.time_of(self.index))
    }

    /// Lets a packet pass from the next start, and returns when its last byte has.
    pub fn send(&mut self, size: u16) -> u64 {
        let beyond = u32::from(size).saturating_sub(self.left).div_ceil(OPPORTUNITY);
        self.index += u64::from(beyond);
        self.left = self.left + beyond * OPPORTUNITY - u32::from(size);
        self.origin.saturating_add(self.trace.time_of(self.index))
    }
}
