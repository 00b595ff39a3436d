//! The event log as it is being written, with the ledger that follows it.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::time::Duration;

use testbed_emulator::{Bytes, Time};
use testbed_input::host::{Result, Step};
use testbed_results::folder::{EVENTS, Folder};
use testbed_results::metrics::{Event, Header, LEAD_S, Ledger, Record, Traffic};

use crate::{Notice, ProgramEvent};

/// A run that has logged this much says so, and again at each doubling.
const LARGE_LOG: u64 = 250_000_000;

pub fn seconds(time: Time) -> f64 {
    (time.as_nanos() / 1000) as f64 / 1e6
}

pub struct Journal {
    pub ledger: Ledger,
    file: Box<dyn Write>,
    /// The first failure to write, kept for the next flush to report.
    failure: Option<io::Error>,
    written: u64,
    /// The size at which to say how large the log has grown.
    next_warning: u64,
}

impl Journal {
    pub fn create(folder: &Folder, header: Header) -> Result<Self> {
        let file = File::create(folder.path.join(EVENTS)).step("create the event log")?;
        Ok(Self::new(Box::new(BufWriter::with_capacity(1 << 16, file)), header))
    }

    pub fn new(file: Box<dyn Write>, header: Header) -> Self {
        let mut journal = Self {
            ledger: Ledger::new(header.clone()),
            file,
            failure: None,
            written: 0,
            next_warning: LARGE_LOG,
        };
        journal.log(Time::ZERO, Event::Run(Box::new(header)));
        journal
    }

    pub fn log(&mut self, at: Time, event: Event) {
        let record = Record { t: seconds(at), event };
        self.ledger.record(&record);
        let line = record.to_line();
        self.written += line.len() as u64;
        if self.failure.is_none() {
            self.failure = self.file.write_all(&line).err();
        }
        if self.written >= self.next_warning {
            let size = Bytes(self.next_warning);
            self.next_warning *= 2;
            self.warn(at, format!("the event log has grown to {size}; see which node prints so many events"));
        }
    }

    pub fn warn(&mut self, at: Time, message: String) {
        self.log(at, Event::Warning { message });
    }

    pub fn flush(&mut self) -> Result<()> {
        self.failure.take().map_or_else(|| self.file.flush(), Err).step("write the event log")
    }
}

/// Decides which samples of the traffic go into the log: one a second, and those that bracket the
/// events between which overhead is counted.
#[derive(Default)]
pub struct TrafficLog {
    recent: VecDeque<(Time, Traffic)>,
    next_regular: Time,
    is_wanted: bool,
    has_published: bool,
}

impl TrafficLog {
    const PERIOD: Duration = Duration::from_secs(1);
    /// How far back an event may lie by the time we hear of it.
    const MEMORY: usize = 1000;

    /// Whether [`Self::note`] may yet have to log the traffic of a moment ago. If not, a sample each second
    /// is enough.
    pub fn needs_recent_samples(&self, journal: &Journal) -> bool {
        !self.has_published || journal.ledger.header.measure.content_bytes.is_some()
    }

    pub fn sample(&mut self, now: Time, traffic: Traffic, journal: &mut Journal) {
        if self.recent.len() == Self::MEMORY {
            self.recent.pop_front();
        }
        self.recent.push_back((now, traffic));
        if std::mem::take(&mut self.is_wanted) || now >= self.next_regular {
            self.next_regular = now + Self::PERIOD;
            journal.log(now, Event::Traffic(traffic));
        }
    }

    pub fn note(&mut self, at: Time, notice: &Notice, journal: &mut Journal) {
        let opens = match notice {
            Notice::Event(ProgramEvent::Publish { .. }) => !std::mem::replace(&mut self.has_published, true),
            // A program may have started, and with it the clock of a `complete` condition.
            Notice::Done => journal.ledger.header.measure.content_bytes.is_some(),
            _ => false,
        };
        if opens
            && let Some(&(time, traffic)) =
                self.recent.iter().rfind(|(time, _)| seconds(*time) <= seconds(at) - LEAD_S)
        {
            journal.log(time, Event::Traffic(traffic));
        }
        self.is_wanted |=
            matches!(notice, Notice::Event(ProgramEvent::Deliver { .. } | ProgramEvent::Complete));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_that_grows_large_says_so_at_each_doubling() {
        let mut journal = Journal::new(Box::new(io::sink()), Header::default());
        let node = String::new();
        let id = "x".repeat(1000);
        journal.next_warning = 100_000;
        for _ in 0..250 {
            journal.log(Time::ZERO, Event::Deliver { node: node.clone(), id: id.clone() });
        }
        assert!(matches!(&journal.ledger.warnings[..], [_, second] if second.contains("grown to 200 kB")));
    }
}
