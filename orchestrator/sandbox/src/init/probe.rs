//! Watches for one condition, from inside the node.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use regex::bytes::Regex;
use testbed_director::{Notice, ProgramEvent};
use testbed_host::clock::HostTime;
use testbed_model::scenario::Condition;
use url::{Position, Url};

use super::attempts::Attempts;
use crate::message::NodeCondition;

const HTTP_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause after an attempt that failed, to keep the probe's traffic small.
const HTTP_PAUSE: Duration = Duration::from_millis(40);
/// For each kind of socket in `/proc/net`: the file and line that count them, the file that lists
/// them, and the state of one that listens.
const TABLES: [(&str, &str, &str, &str); 4] = [
    ("sockstat", "TCP:", "tcp", "0A"),
    ("sockstat6", "TCP6:", "tcp6", "0A"),
    ("sockstat", "UDP:", "udp", "07"),
    ("sockstat6", "UDP6:", "udp6", "07"),
];

/// What it means when the condition is met.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Ready,
    Complete,
    /// A step of the timeline. It outlasts the program, where the others end with it.
    Wait(u64),
}

pub(super) struct Probe {
    pub purpose: Purpose,
    pub condition: NodeCondition,
    pattern: Option<Regex>,
    /// With when it was made.
    request: Option<(JoinHandle<bool>, HostTime)>,
    pub attempts: Option<Attempts>,
    pub began: HostTime,
    misses: u64,
    /// When the last of them began, or else the watch.
    last_miss: HostTime,
    /// The log says why its command fails.
    pub is_explained: bool,
    /// The condition's command has been tried since the node's last process went.
    pub has_had_last_chance: bool,
}

impl Probe {
    pub fn new(purpose: Purpose, condition: NodeCondition) -> Self {
        let began = HostTime::now();
        Self {
            purpose,
            pattern: if let Condition::Log(pattern) = &condition { Regex::new(pattern).ok() } else { None },
            attempts: if let Condition::Run(_, retry) = condition {
                Some(Attempts::new(retry, began))
            } else {
                None
            },
            condition,
            request: None,
            began,
            misses: 0,
            last_miss: began,
            is_explained: false,
            has_had_last_chance: false,
        }
    }

    pub fn is_wait(&self) -> bool {
        matches!(self.purpose, Purpose::Wait(_))
    }

    /// What to say of its having been met `at` that time.
    pub fn notice(&self, at: HostTime) -> Notice {
        match self.purpose {
            Purpose::Ready => Notice::Event(ProgramEvent::Ready),
            Purpose::Complete => Notice::Event(ProgramEvent::Complete),
            Purpose::Wait(id) if self.pattern.is_some() => {
                Notice::Met { id, attempts: 0, uncertainty: Duration::ZERO }
            }
            Purpose::Wait(id) => {
                Notice::Met { id, attempts: self.misses + 1, uncertainty: at - self.last_miss }
            }
        }
    }

    pub fn miss(&mut self, began: HostTime) {
        self.misses += 1;
        self.last_miss = began;
    }

    /// Whether nothing will tell us of this condition, so that we must [`look`](Self::look).
    pub fn is_polled(&self) -> bool {
        matches!(self.condition, Condition::Port(_) | Condition::File(_) | Condition::Http(_))
    }

    /// `lines` are one line as it was last written, with its colours, and as a person sees it.
    pub fn is_met_by(&self, lines: [&[u8]; 2], notice: Option<&Notice>) -> bool {
        match self.condition {
            Condition::Event => notice == Some(&self.notice(self.began)),
            _ => self.pattern.as_ref().is_some_and(|pattern| lines.iter().any(|line| pattern.is_match(line))),
        }
    }

    pub fn look(&mut self) -> bool {
        let now = HostTime::now();
        let outcome = match &self.condition {
            Condition::Port(port) => Some((is_listening(*port), now)),
            Condition::File(path) => Some((path.exists(), now)),
            Condition::Http(url) => {
                let finished = self.request.take_if(|(request, _)| request.is_finished());
                let outcome = finished.map(|(request, made)| (request.join().is_ok_and(|ok| ok), made));
                if self.request.is_none() && !matches!(outcome, Some((true, _))) {
                    self.request = request(url.clone()).map(|request| (request, now));
                }
                outcome
            }
            _ => None,
        };
        if let Some((false, began)) = outcome {
            self.miss(began);
        }
        matches!(outcome, Some((true, _)))
    }
}

/// A request can hang, so it has a thread to itself.
fn request(url: String) -> Option<JoinHandle<bool>> {
    let attempt = move || {
        let is_up = get(&url).is_some();
        if !is_up {
            thread::sleep(HTTP_PAUSE);
        }
        is_up
    };
    thread::Builder::new().spawn(attempt).ok()
}

/// Reads the kernel's tables, since a trial connection would be the first client of a server.
fn is_listening(port: u16) -> bool {
    let suffix = format!(":{port:04X}");
    TABLES.iter().any(|&(counts, protocol, table, state)| {
        // Listing walks a hash table that all namespaces share, which an empty one can skip.
        let counts = fs::read_to_string(format!("/proc/self/net/{counts}")).unwrap_or_default();
        let is_empty = counts.lines().any(|line| line.split(' ').take(3).eq([protocol, "inuse", "0"]));
        if is_empty {
            return false;
        }
        let Ok(table) = File::open(format!("/proc/self/net/{table}")) else { return false };
        BufReader::new(table).lines().map_while(Result::ok).any(|line| {
            let columns: Vec<_> = line.split_whitespace().collect();
            matches!(columns[..], [_, local, _, found, ..] if found == state && local.ends_with(&suffix))
        })
    })
}

/// `Some` if the answer's status is from 200 to 299.
fn get(url: &str) -> Option<()> {
    let url = Url::parse(url).ok()?;
    let addresses = url.socket_addrs(|| None).ok()?;
    let mut stream =
        addresses.iter().find_map(|address| TcpStream::connect_timeout(address, HTTP_TIMEOUT).ok())?;
    stream.set_read_timeout(Some(HTTP_TIMEOUT)).ok()?;
    let target = &url[Position::BeforePath..Position::AfterQuery];
    let host = &url[Position::BeforeHost..Position::AfterPort];
    stream
        .write_all(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n").as_bytes())
        .ok()?;
    let mut status = [0; b"HTTP/1.1 2".len()];
    stream.read_exact(&mut status).ok()?;
    // Servers log an error for a client that leaves before the end.
    let _ = std::io::copy(&mut stream.take(1 << 16), &mut std::io::sink());
    (status.starts_with(b"HTTP/") && status.ends_with(b" 2")).then_some(())
}
