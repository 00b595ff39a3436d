//! What a node's processes take of the host, and how long they wait for it.

use std::collections::HashMap;
use std::fs;
use std::time::Duration;

use nix::unistd::Pid;
use testbed_host::clock::HostTime;
use testbed_host::read_field;
use testbed_results::metrics::Usage;

/// A thread's time on a processor and in the queue for one, in nanoseconds.
type Times = [u64; 2];

/// Samples the scheduler's statistics. A process that starts and ends between two samples is seen
/// only if init collects it.
pub(super) struct Meter {
    started: HostTime,
    period: Duration,
    next_sample: HostTime,
    threads: HashMap<u32, Times>,
    /// The longest wait of any thread since the last sample. Threads wait side by side, so adding
    /// their waits up would overstate the delay.
    longest_wait: u64,
    has_delivered: bool,
    usage: Usage,
    is_closed: bool,
    throttled_before_s: f64,
}

/// The numbers among the names in a folder of `/proc`.
pub(super) fn numbered(folder: &str) -> impl Iterator<Item = u32> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

fn times(process: u32, thread: u32) -> Option<Times> {
    let text = fs::read_to_string(format!("/proc/{process}/task/{thread}/schedstat")).ok()?;
    let mut numbers = text.split(' ').map(|number| number.parse().ok());
    Some([numbers.next()??, numbers.next()??])
}

/// How often TCP has left slow start for a growing delay, in the life of this machine.
pub(super) fn slow_start_exits() -> Option<u64> {
    let text = fs::read_to_string("/proc/net/netstat").ok()?;
    let mut rows = text.lines().map(str::split_whitespace);
    rows.next()?.zip(rows.next()?).find(|&(name, _)| name == "TCPHystartDelayDetect")?.1.parse().ok()
}

impl Meter {
    /// `started` must be from before the fork, since a process's wait counts from there. `throttled_s` is how
    /// long the node's CPU limit has held it back so far. Without a `period` nothing is measured.
    pub fn start(started: HostTime, period: Option<Duration>, throttled_s: f64) -> Self {
        Self {
            started,
            period: period.unwrap_or_default(),
            next_sample: started + period.unwrap_or_default(),
            threads: HashMap::new(),
            longest_wait: 0,
            has_delivered: false,
            usage: Usage::default(),
            is_closed: period.is_none(),
            throttled_before_s: throttled_s,
        }
    }

    pub fn next_sample(&self) -> HostTime {
        if self.is_closed { HostTime::NEVER } else { self.next_sample }
    }

    pub fn sample_all(&mut self) {
        let mut seen = HashMap::new();
        let mut memory = 0;
        for process in numbered("/proc").filter(|&process| process != 1) {
            // Only the process's own pages count, not those of files that every node shares.
            memory += read_field(format!("/proc/{process}/status"), "RssAnon:").unwrap_or(0) * 1024;
            for thread in numbered(&format!("/proc/{process}/task")) {
                seen.extend(self.sample(process, thread).map(|times| (thread, times)));
            }
        }
        self.threads = seen;
        self.usage.peak_memory_bytes = self.usage.peak_memory_bytes.max(memory);
        self.end_period();
    }

    pub fn note_delivery(&mut self) {
        if !self.is_closed {
            self.has_delivered = true;
            self.usage.deliveries += 1;
        }
    }

    /// Keeps the wait of starting up apart from that of the first delivery.
    pub fn note_readiness(&mut self) {
        if !self.is_closed {
            self.sample_all();
        }
    }

    /// Takes a last look at a process that has ended.
    pub fn sample_last(&mut self, process: Pid) {
        if !self.is_closed {
            self.sample(process.as_raw() as u32, process.as_raw() as u32);
        }
    }

    fn sample(&mut self, process: u32, thread: u32) -> Option<Times> {
        let [ran, waited] = times(process, thread)?;
        let [ran_before, waited_before] = self.threads.remove(&thread).unwrap_or_default();
        self.usage.cpu_s += ran.saturating_sub(ran_before) as f64 / 1e9;
        self.longest_wait = self.longest_wait.max(waited.saturating_sub(waited_before));
        Some([ran, waited])
    }

    fn end_period(&mut self) {
        let now = HostTime::now();
        let wait_s = std::mem::take(&mut self.longest_wait) as f64 / 1e9;
        self.usage.cpu_wait_s += wait_s;
        if std::mem::take(&mut self.has_delivered) {
            self.usage.delivery_wait_s += wait_s;
        }
        self.usage.alive_s = (now - self.started).as_secs_f64();
        self.next_sample = now + self.period;
    }

    /// Takes the last sample.
    pub fn close(&mut self) {
        if !self.is_closed {
            self.sample_all();
            self.is_closed = true;
        }
    }

    pub fn finish(mut self, throttled_s: f64) -> Usage {
        self.close();
        // Waiting that the scenario asked for is no fault of the host's.
        let unasked_s = self.usage.cpu_wait_s - (throttled_s - self.throttled_before_s);
        // Threads that waited side by side can be counted in different periods.
        self.usage.cpu_wait_s = unasked_s.clamp(0.0, self.usage.alive_s);
        self.usage.delivery_wait_s = self.usage.delivery_wait_s.min(self.usage.cpu_wait_s);
        self.usage
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn this_kernel_counts_exits_from_slow_start() {
        assert!(super::slow_start_exits().is_some());
    }
}
