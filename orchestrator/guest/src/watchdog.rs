//! Keeps an eye on the guest's clock: holds it back to the real one's pace if asked, and notices when a program has stopped it.
//!
//! Stalls are measured in processor time, so that a busy host cannot cause one.

use std::time::{Duration, Instant};
use std::{io, mem};

use testbed_input::words::duration;
use testbed_model::scenario::GuestSettings;
use testbed_results::metrics::Failure;

use super::process::GuestProcess;
use super::status::{FIRST_UPTIME, Status, StatusPage};

/// How far a paced guest may be ahead of what it has used of its time.
const MOST_CREDIT: Duration = Duration::from_millis(100);
/// Reading the processor time walks the host's processes, so it is for stalls that have lasted, and done this often.
const READING_PERIOD: Duration = Duration::from_secs(1);
/// A program that makes system calls is more likely to be getting somewhere, and is given so many times as long.
const WITH_SYSTEM_CALLS: u32 = 6;

/// A stretch in which one machine ran and the clock stood still.
struct Stall {
    status: Status,
    next_reading: Instant,
    /// The processor time at the first reading, and at the first since the last system call.
    since: Option<[Duration; 2]>,
}

impl Stall {
    fn new(status: Status) -> Self {
        Self { status, next_reading: Instant::now() + READING_PERIOD, since: None }
    }
}

pub(super) struct Watchdog {
    patience: Duration,
    may_preempt: bool,
    preemptions: u64,
    /// While paced: how far the guest may go, and when that was set.
    limit: Option<(Duration, Instant)>,
    last: Status,
    stall: Stall,
}

impl Watchdog {
    pub fn new(settings: &GuestSettings, is_paced: bool) -> Self {
        Self {
            patience: settings.patience,
            may_preempt: settings.preempt,
            preemptions: 0,
            limit: is_paced.then(|| (Duration::ZERO, Instant::now())),
            last: Status::default(),
            stall: Stall::new(Status::default()),
        }
    }

    /// The run is ending, and nothing is to hold that up.
    pub fn hurry(&mut self) {
        (self.may_preempt, self.limit) = (true, None);
    }

    /// Returns the failure, if a program has stopped the clock for too long.
    pub fn look(
        &mut self,
        status: &Status,
        page: &StatusPage,
        guest: &GuestProcess,
    ) -> io::Result<Option<Failure>> {
        let is_held = self.limit.is_some_and(|(limit, _)| status.uptime > limit);
        if let Some((limit, set)) = &mut self.limit {
            *limit = (*limit + mem::replace(set, Instant::now()).elapsed())
                .min(status.uptime + MOST_CREDIT)
                .max(FIRST_UPTIME);
        }
        page.hold_at(self.limit.map(|(limit, _)| limit))?;

        let last = mem::replace(&mut self.last, status.clone());
        if status.uptime != last.uptime
            || status.host_name != last.host_name
            || is_held
            || status.returns_to_user == 0
        {
            self.stall = Stall::new(status.clone());
        } else if self.may_preempt {
            self.preemptions += 1;
            page.preempt(self.preemptions)?;
            guest.interrupt();
        } else if Instant::now() >= self.stall.next_reading {
            return Ok(self.judge(status, guest.processor_time()));
        }
        Ok(None)
    }

    fn judge(&mut self, status: &Status, used: Duration) -> Option<Failure> {
        let [began, last_call] = self.stall.since.get_or_insert([used; 2]);
        if mem::replace(&mut self.stall.status, status.clone()) != *status {
            *last_call = used;
        }
        self.stall.next_reading = Instant::now() + READING_PERIOD;
        let (time, how) = if used.saturating_sub(*last_call) >= self.patience {
            (self.patience, "without a system call")
        } else if used.saturating_sub(*began) >= self.patience * WITH_SYSTEM_CALLS {
            (self.patience * WITH_SYSTEM_CALLS, "without ever waiting")
        } else {
            return None;
        };
        let reason = format!(
            "stopped the virtual clock by computing for {} {how}; if it spins, set `guest: {{ preempt: true }}`, and if it only needs longer, raise `guest.patience`",
            duration(time.as_secs_f64())
        );
        Some(Failure { node: Some(status.host_name.clone()), reason, log: Vec::new() })
    }
}
