//! A trace, whatever file it came from.

use indexmap::IndexMap;
use testbed_input::{Place, Problem, Reading, Result};

/// Times past this are dates, not offsets: it is three years in, or March 1973.
pub(super) const EPOCH_LIKE: f64 = 1e8;
/// A century. A longer trace has its times in some other unit than we read.
const LONGEST_SPAN: f64 = 3.2e9;

/// A stretch of being online, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Session {
    pub up: f64,
    /// Infinite if the host stays.
    pub down: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub name: String,
    /// In order, and apart from each other.
    pub sessions: Vec<Session>,
}

#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub hosts: Vec<Host>,
    /// The time observed, from zero.
    pub span: f64,
    /// How many sessions the file had, before any repair.
    pub recorded_sessions: usize,
    /// What was wrong with the file, and what was done about it.
    pub repairs: Vec<String>,
    /// Which column became what, in a file that has columns.
    pub columns: Vec<String>,
    /// The comment by which a generated file says how it was made.
    pub synthetic: Option<String>,
}

impl Trace {
    fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.hosts.iter().flat_map(|host| &host.sessions)
    }

    /// When each of a host's sessions starts and ends, in seconds to the millisecond.
    pub(super) fn written_times(&self, host: &Host) -> Vec<String> {
        let times = host.sessions.iter().flat_map(|session| [session.up, session.down]);
        times.map(|time| ((time.min(self.span) * 1e3).round() / 1e3).to_string()).collect()
    }

    pub fn uptime(&self) -> f64 {
        self.sessions().map(|session| session.down.min(self.span) - session.up).sum()
    }

    pub fn mean_online(&self) -> f64 {
        if self.span > 0.0 { self.uptime() / self.span } else { 0.0 }
    }

    /// Joins and leaves, other than those that only mark the start and end of observation.
    pub fn changes(&self) -> usize {
        let times = self.sessions().flat_map(|session| [session.up, session.down]);
        times.filter(|&time| time > 0.0 && time < self.span).count()
    }

    /// The mean number online in each of `slices` equal parts of the span.
    pub fn population(&self, slices: usize) -> Vec<f64> {
        let mut means = vec![0.0; slices];
        for session in self.sessions().filter(|_| self.span > 0.0) {
            let [up, down] =
                [session.up, session.down].map(|time| time.min(self.span) / self.span * slices as f64);
            for (slice, mean) in means.iter_mut().enumerate().take(down.ceil() as usize).skip(up as usize) {
                *mean += down.min(slice as f64 + 1.0) - up.max(slice as f64);
            }
        }
        means
    }
}

/// Collects sessions in any order, and makes a trace of them.
#[derive(Default)]
pub(super) struct Builder {
    hosts: IndexMap<String, Vec<(Session, Place)>>,
    /// The earliest and latest times that the file mentions.
    observed: Option<(f64, f64)>,
    /// Each kind of repair, with how often it was made and the first place.
    repairs: IndexMap<&'static str, (usize, Place)>,
    pub reading: Reading,
}

impl Builder {
    /// Notes a host, which may turn out never to be online, and returns its number.
    pub fn host(&mut self, name: &str) -> usize {
        self.hosts.get_index_of(name).unwrap_or_else(|| self.hosts.insert_full(name.to_owned(), Vec::new()).0)
    }

    pub fn observe(&mut self, time: f64) {
        if time.is_finite() {
            let (first, last) = self.observed.unwrap_or((time, time));
            self.observed = Some((first.min(time), last.max(time)));
        }
    }

    pub fn session(&mut self, host: usize, up: f64, down: f64, place: Place) -> Result<()> {
        if up < 0.0 {
            return Err(place.problem("this session starts before time zero"));
        } else if down < up {
            let help = "if the file was cut short, remove this line or fetch the file again";
            return Err(place
                .problem(format!("this session ends at {down}, before it starts at {up}"))
                .help(help));
        }
        self.observe(up);
        self.observe(down);
        if self.hosts[host].last().is_some_and(|(last, _)| last.up > up) {
            self.repair("sessions out of order were sorted", &place);
        }
        self.hosts[host].push((Session { up, down }, place));
        Ok(())
    }

    pub fn repair(&mut self, what: &'static str, place: &Place) {
        self.repairs.entry(what).or_insert_with(|| (0, place.clone())).0 += 1;
    }

    pub fn finish(mut self, name: &str) -> Result<Trace> {
        let (first, last) = self.observed.ok_or_else(|| Problem::new(format!("{name} has no sessions")))?;
        let origin = if first > EPOCH_LIKE { first } else { 0.0 };
        if last - origin > LONGEST_SPAN || origin > LONGEST_SPAN * 10.0 {
            let help = "give times in seconds, or for a CSV name the unit in the header, like start_ms, or \
                with `units`";
            return Err(Problem::new(format!(
                "the times in {name} run to {last} seconds, which is centuries"
            ))
            .help(help));
        }
        let mut trace = Trace { span: last - origin, ..Trace::default() };
        for (name, mut recorded) in std::mem::take(&mut self.hosts) {
            trace.recorded_sessions += recorded.len();
            recorded.sort_by(|(a, _), (b, _)| a.up.total_cmp(&b.up));
            let mut sessions: Vec<Session> = Vec::new();
            for (session, place) in recorded {
                let session = Session { up: session.up - origin, down: session.down - origin };
                match sessions.last_mut() {
                    Some(last) if session.up <= last.down => {
                        let touches = session.up == last.down;
                        self.repair(
                            if touches {
                                "sessions that touch were merged"
                            } else {
                                "sessions that overlap were merged"
                            },
                            &place,
                        );
                        last.down = last.down.max(session.down);
                    }
                    _ if session.up == session.down => {
                        self.repair("sessions of no length were dropped", &place)
                    }
                    _ => sessions.push(session),
                }
            }
            trace.hosts.push(Host { name, sessions });
        }
        trace.repairs = self
            .repairs
            .iter()
            .map(|(what, (count, place))| format!("{count} {what} (the first at {place})"))
            .chain(self.reading.left_out)
            .collect();
        trace.columns = self.reading.summary;
        Ok(trace)
    }
}
