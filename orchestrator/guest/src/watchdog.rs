//! Watches the guest's clock: holds it back to the real one's pace if asked, and notices when a program has
//! stopped it.
//!
//! A program that stays out of the kernel may be spinning, so the kernel is asked to look (kernel/spin.c). If
//! it is not, it is either computing or in a loop that counts. The user is told, and in the end the run
//! fails. Such a stall is measured in processor time, so that a busy host cannot cause one.

use std::time::{Duration, Instant};
use std::{io, mem};

use testbed_input::words::{duration, printable};
use testbed_model::scenario::GuestSettings;

use super::process::{GuestProcess, Load};
use super::status::{Status, StatusPage};

/// How far a paced guest may be ahead of what it has used of its time.
const MOST_CREDIT: Duration = Duration::from_millis(100);
/// Reading the processor time walks the host's processes, so it is for stalls that have lasted,
/// and done this often.
const READING_PERIOD: Duration = Duration::from_secs(1);
/// A program that makes system calls is more likely to be getting somewhere,
/// and is given so many times as long.
const WITH_SYSTEM_CALLS: u32 = 6;
/// After so much processor time without a system call, the user is told who is holding the run up.
const NOTICE: Duration = Duration::from_secs(3);
/// A search for a spin gets one step for so much of the time that the program has run.
/// A step takes about a quarter of it.
const RUN_PER_STEP: Duration = Duration::from_micros(60);
const REMEDY: &str = "if it waits in a loop that counts, set `guest: { preempt: true }`, and if it only \
    needs longer, raise `guest.patience`";

/// What the watchdog has to say of the node that is running. Each text follows the node's name.
pub(super) enum Finding {
    Slow(String),
    Stuck(String),
}

/// Tells the user if a thread has been charged enough to show in the results.
pub(super) fn charge_warning(status: &Status) -> Option<String> {
    const NOTABLE: Duration = Duration::from_millis(100);
    let program = printable(&status.charged.program);
    let node = printable(&status.charged.host_name);
    let charge = duration(status.charge.as_secs_f64());
    (status.charge >= NOTABLE).then(|| {
        format!(
            "`{program}` in {node} kept busy without resting, so the virtual clock charged it {charge}; \
            that is an estimate of its time to compute"
        )
    })
}

/// A stretch in which one machine ran and the clock stood still.
struct Stall {
    status: Status,
    next_reading: Instant,
    /// The guest's processor time at the first reading.
    began: Option<Duration>,
    /// The program's own at the first reading since its last call.
    last_call: Option<Duration>,
    is_reported: bool,
}

impl Stall {
    fn new(status: Status) -> Self {
        let next_reading = Instant::now() + READING_PERIOD;
        Self { status, next_reading, began: None, last_call: None, is_reported: false }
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
    /// When the running program last left the kernel, and how long it had run at the last search for a spin.
    running: (Instant, Duration),
}

impl Watchdog {
    /// `paced_from` is the uptime from which the guest is to run no faster than real time.
    pub fn new(settings: &GuestSettings, paced_from: Option<Duration>) -> Self {
        Self {
            patience: settings.patience,
            may_preempt: settings.preempt,
            preemptions: 0,
            limit: paced_from.map(|uptime| (uptime, Instant::now())),
            last: Status::default(),
            stall: Stall::new(Status::default()),
            running: (Instant::now(), Duration::ZERO),
        }
    }

    /// The run is ending, and nothing is to hold that up.
    pub fn hurry(&mut self) {
        (self.may_preempt, self.limit) = (true, None);
    }

    /// A paced guest earns no time for the stretch since the last look.
    pub fn withhold_time(&mut self) {
        if let Some((_, set)) = &mut self.limit {
            *set = Instant::now();
        }
    }

    pub fn look(
        &mut self,
        status: &Status,
        page: &StatusPage,
        guest: &GuestProcess,
    ) -> io::Result<Option<Finding>> {
        let is_waiting = self.limit.is_some_and(|(limit, _)| status.uptime > limit);
        if let Some((limit, set)) = &mut self.limit {
            let earned = mem::replace(set, Instant::now()).elapsed();
            *limit = (*limit + earned).min(status.uptime + MOST_CREDIT).max(*limit);
        }
        page.limit_pace(self.limit.map(|(limit, _)| limit))?;

        let last = mem::replace(&mut self.last, status.clone());
        if *status != last || is_waiting {
            self.running = (Instant::now(), Duration::ZERO);
        } else {
            self.search_for_spin(status, page, guest)?;
        }
        if status.uptime != last.uptime
            || status.running.host_name != last.running.host_name
            || is_waiting
            || status.returns_to_user == 0
        {
            self.stall = Stall::new(status.clone());
        } else if self.may_preempt {
            self.preemptions += 1;
            page.preempt(self.preemptions)?;
            guest.interrupt();
        } else if Instant::now() >= self.stall.next_reading {
            return Ok(self.judge(status, guest.load(status.host_process)));
        }
        Ok(None)
    }

    /// Searches come ever more seldom and go ever further,
    /// so they slow a program that is only computing by a fixed share.
    fn search_for_spin(
        &mut self,
        status: &Status,
        page: &StatusPage,
        guest: &GuestProcess,
    ) -> io::Result<()> {
        let (since, at_last_search) = &mut self.running;
        let run = since.elapsed();
        if run >= *at_last_search * 2 {
            page.allow_search((run.as_nanos() / RUN_PER_STEP.as_nanos()) as u64)?;
            guest.ask_for_search(status.host_process);
            *at_last_search = run;
        }
        Ok(())
    }

    fn judge(&mut self, status: &Status, load: Load) -> Option<Finding> {
        if mem::replace(&mut self.stall.status, status.clone()) != *status {
            self.stall.last_call = None;
        }
        self.stall.next_reading = Instant::now() + READING_PERIOD;
        let in_all = load.in_all.saturating_sub(*self.stall.began.get_or_insert(load.in_all));
        // Only the program's own time counts against it. With thousands of nodes, the kernel can work for
        // long while no program runs.
        let without_call =
            load.of_program.saturating_sub(*self.stall.last_call.get_or_insert(load.of_program));
        let describe = |time: Duration, how| {
            let program = printable(&status.running.program);
            let time = duration(time.as_secs_f64());
            format!("stopped the virtual clock: `{program}` has computed for {time} {how}; {REMEDY}")
        };
        if without_call >= self.patience {
            Some(Finding::Stuck(describe(self.patience, "without a system call")))
        } else if in_all >= self.patience * WITH_SYSTEM_CALLS {
            Some(Finding::Stuck(describe(self.patience * WITH_SYSTEM_CALLS, "without ever waiting")))
        } else if without_call >= NOTICE && !mem::replace(&mut self.stall.is_reported, true) {
            Some(Finding::Slow(describe(NOTICE, "without a system call")))
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use testbed_model::scenario::{Overrides, Scenario};

    use super::*;

    /// After how many seconds of processor time a guest is found stuck, if the program has this share.
    fn seconds_until_stuck(programs_share: f64) -> Option<u64> {
        let scenario = Scenario::from_text("test", "nodes: { a: {} }", &Overrides::default()).unwrap();
        let mut watchdog = Watchdog::new(&scenario.guest, None);
        (0..1000).find(|&second| {
            let in_all = Duration::from_secs(second);
            let load = Load { in_all, of_program: in_all.mul_f64(programs_share) };
            matches!(watchdog.judge(&Status::default(), load), Some(Finding::Stuck(_)))
        })
    }

    #[test]
    fn the_kernels_own_work_does_not_count_as_a_programs_loop() {
        assert_eq!(seconds_until_stuck(1.0), Some(20));
        assert_eq!(seconds_until_stuck(0.0), Some(120));
    }
}
