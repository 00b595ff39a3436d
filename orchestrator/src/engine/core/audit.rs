//! What the core counts as it works.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hdrhistogram::Histogram;
use testbed_emulator::Time;

use crate::engine::Drops;
use crate::metrics::{Audit, Lateness, Timing, Tolerance, Traffic};

const AN_HOUR_IN_MICROSECONDS: u64 = 3_600_000_000;

/// The traffic so far, where the supervisor can read it without waking the core.
#[derive(Default)]
pub(super) struct SharedTraffic([AtomicU64; 3]);

impl SharedTraffic {
    pub fn read(&self) -> Traffic {
        let [packets, wire_bytes, payload_bytes] =
            self.0.each_ref().map(|count| count.load(Ordering::Relaxed));
        Traffic { packets, wire_bytes, payload_bytes }
    }
}

pub(super) struct Auditor {
    tolerance: Tolerance,
    pub traffic: Traffic,
    shared: Arc<SharedTraffic>,
    lateness_us: Histogram<u64>,
    late: u64,
    latest: Duration,
    longest_stall: Duration,
    pub drops: Drops,
    pub host_drops: u64,
}

impl Auditor {
    pub fn new(tolerance: Tolerance, shared: Arc<SharedTraffic>) -> Self {
        Self {
            tolerance,
            traffic: Traffic::default(),
            shared,
            lateness_us: Histogram::new_with_max(AN_HOUR_IN_MICROSECONDS, 2).expect("the bounds are valid"),
            late: 0,
            latest: Duration::ZERO,
            longest_stall: Duration::ZERO,
            drops: Default::default(),
            host_drops: 0,
        }
    }

    pub fn share_traffic(&self) {
        let Traffic { packets, wire_bytes, payload_bytes } = self.traffic;
        self.shared
            .0
            .iter()
            .zip([packets, wire_bytes, payload_bytes])
            .for_each(|(shared, count)| shared.store(count, Ordering::Relaxed));
    }

    pub fn delivered(&mut self, sent: Time, due: Time, now: Time) {
        let lateness = now - due;
        self.lateness_us.saturating_record(lateness.as_micros() as u64);
        self.latest = self.latest.max(lateness);
        let allowed = || (due - sent).as_secs_f64() * self.tolerance.transit_share;
        self.late += u64::from(
            lateness.as_secs_f64() > self.tolerance.lateness_s && lateness.as_secs_f64() > allowed(),
        );
    }

    /// A stall holds TCP up too, so that few packets are late however long it lasts.
    pub fn stalled(&mut self, time: Duration) {
        self.longest_stall = self.longest_stall.max(time);
    }

    pub fn report(&self, realtime: bool) -> Audit {
        let max = (!self.lateness_us.is_empty()).then_some(self.latest.as_micros() as u64);
        let at = |quantile| max.map(|max| self.lateness_us.value_at_quantile(quantile).min(max));
        let timing = Timing {
            delivered: self.lateness_us.len(),
            late: self.late,
            lateness_us: Lateness { p50: at(0.5), p99: at(0.99), max },
            longest_stall_us: self.longest_stall.max(self.latest).as_micros() as u64,
            realtime,
        };
        Audit {
            timing: Some(timing),
            host_drops: self.host_drops,
            drops: self.drops.by_name(),
            caveats: Vec::new(),
        }
    }
}
