//! What the core counts as it works.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use testbed_emulator::Time;
use testbed_model::scenario::Tolerance;
use testbed_results::metrics::{Audit, Crossings, FILTERED, Lateness, Timing, Traffic};
use testbed_results::totals::Drops;

const AN_HOUR_IN_MICROSECONDS: u64 = 3_600_000_000;
/// Linux's CUBIC sees a queue once a round trip has grown by an eighth, within these bounds.
const QUEUE_TO_TCP: [Duration; 2] = [Duration::from_millis(4), Duration::from_millis(16)];

/// The traffic so far, where the supervisor can read it without waking the core.
#[derive(Default)]
pub(super) struct SharedTraffic {
    counts: [AtomicU64; 3],
    /// Whom to wake when they next change.
    waker: Mutex<Option<Waker>>,
}

impl SharedTraffic {
    pub fn read(&self) -> Traffic {
        let [packets, wire_bytes, payload_bytes] =
            self.counts.each_ref().map(|count| count.load(Ordering::Relaxed));
        Traffic { packets, wire_bytes, payload_bytes }
    }

    pub fn write(&self, Traffic { packets, wire_bytes, payload_bytes }: Traffic) {
        for (shared, count) in self.counts.iter().zip([packets, wire_bytes, payload_bytes]) {
            shared.store(count, Ordering::Relaxed);
        }
        if let Some(waker) = self.waker.lock().unwrap_or_else(PoisonError::into_inner).take() {
            waker.wake();
        }
    }

    pub fn poll_change(&self, since: Traffic, context: &Context<'_>) -> Poll<()> {
        *self.waker.lock().unwrap_or_else(PoisonError::into_inner) = Some(context.waker().clone());
        if self.read() == since { Poll::Pending } else { Poll::Ready(()) }
    }
}

#[derive(Clone, Debug)]
struct Microseconds(Histogram<u64>);

impl Default for Microseconds {
    fn default() -> Self {
        Self(Histogram::new_with_max(AN_HOUR_IN_MICROSECONDS, 2).expect("the bounds are valid"))
    }
}

impl Microseconds {
    fn counts(&self) -> Vec<(u64, u64)> {
        self.0.iter_recorded().map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value())).collect()
    }

    fn add(&mut self, counts: Vec<(u64, u64)>) {
        for (value, count) in counts {
            self.0.saturating_record_n(value, count);
        }
    }
}

impl Serialize for Microseconds {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.counts().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Microseconds {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut histogram = Self::default();
        histogram.add(Vec::deserialize(deserializer)?);
        Ok(histogram)
    }
}

/// One core's counts, or the sum of several.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Statistics {
    tolerance: Tolerance,
    pub(super) traffic: Traffic,
    lateness: Microseconds,
    late: u64,
    like_queued: u64,
    latest: Duration,
    longest_stall: Duration,
    pub(super) drops: Drops,
    pub(super) filtered: u64,
    pub(super) host_drops: u64,
    pub(super) is_realtime: bool,
    pub crossings: Crossings,
}

impl Statistics {
    pub(super) fn new(tolerance: Tolerance) -> Self {
        Self { tolerance, ..Self::default() }
    }

    /// Whether `now` is past the tolerance, for a packet that set out at `sent`.
    #[inline]
    fn is_late(&self, sent: Time, due: Time, now: Time) -> bool {
        let lateness = now.as_nanos().saturating_sub(due.as_nanos()) as f64;
        lateness > self.tolerance.lateness_s * 1e9
            && lateness > (due - sent).as_nanos() as f64 * self.tolerance.transit_share
    }

    #[inline]
    pub(super) fn delivered(&mut self, sent: Time, due: Time, now: Time) {
        self.lateness.0.saturating_record(now.as_nanos().saturating_sub(due.as_nanos()) / 1000);
        self.latest = self.latest.max(now - due);
        self.late += u64::from(self.is_late(sent, due, now));
        if now - due > QUEUE_TO_TCP[0] {
            self.like_queued += u64::from(now - due > ((due - sent) / 4).min(QUEUE_TO_TCP[1]));
        }
    }

    pub(super) fn crossed(&mut self, sent: Time, due: Time, now: Time) {
        self.crossings.crossed += 1;
        self.crossings.late += u64::from(self.is_late(sent, due, now));
    }

    /// A stall holds TCP up too, so that few packets are late however long it lasts.
    pub(super) fn stalled(&mut self, time: Duration) {
        self.longest_stall = self.longest_stall.max(time);
    }

    pub fn merge(mut self, other: &Self) -> Self {
        self.lateness.add(other.lateness.counts());
        self.late += other.late;
        self.like_queued += other.like_queued;
        self.latest = self.latest.max(other.latest);
        self.stalled(other.longest_stall);
        for (ours, theirs) in self.drops.0.iter_mut().zip(other.drops.0) {
            *ours += theirs;
        }
        self.filtered += other.filtered;
        self.host_drops += other.host_drops;
        self.is_realtime &= other.is_realtime;
        self.crossings.crossed += other.crossings.crossed;
        self.crossings.late += other.crossings.late;
        self.crossings.lost += other.crossings.lost;
        self.crossings.rejected += other.crossings.rejected;
        self
    }

    pub fn report(&self) -> Audit {
        let histogram = &self.lateness.0;
        let max = (!histogram.is_empty()).then_some(self.latest.as_micros() as u64);
        let at = |quantile| max.map(|max| histogram.value_at_quantile(quantile).min(max));
        let timing = Timing {
            delivered: histogram.len(),
            late: self.late,
            like_queued: self.like_queued,
            lateness_us: Lateness { p50: at(0.5), p99: at(0.99), max },
            longest_stall_us: self.longest_stall.max(self.latest).as_micros() as u64,
            realtime: self.is_realtime,
        };
        let mut drops = self.drops.by_name();
        drops.insert(FILTERED.to_owned(), self.filtered);
        Audit { timing: Some(timing), host_drops: self.host_drops, drops, ..Audit::default() }
    }
}
