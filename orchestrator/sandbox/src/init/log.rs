//! A node's log, and beside it the index of when each part was written.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use testbed_director::journal::seconds;
use testbed_emulator::Bytes;
use testbed_host::clock::HostTime;

/// Output that follows a mark this closely shares it, which bounds what a chatty program costs.
const GRAIN: Duration = Duration::from_micros(500);

pub(super) struct Log {
    file: File,
    length: u64,
    limit: u64,
    /// The node's own output is no longer kept.
    is_full: bool,
    /// As [`testbed_results::log`] reads it.
    times: File,
    /// When the run began, once the node has been told.
    pub origin: Option<HostTime>,
    next_mark: HostTime,
}

impl Log {
    pub fn open(path: &Path, times: &Path, limit: u64) -> io::Result<Self> {
        let open = |path| File::options().create(true).append(true).open(path);
        times.parent().map_or(Ok(()), fs::create_dir_all)?;
        let (file, times) = (open(path)?, open(times)?);
        let length = file.metadata()?.len();
        Ok(Self {
            file,
            length,
            limit,
            is_full: length > limit,
            times,
            origin: None,
            next_mark: HostTime::default(),
        })
    }

    /// Adds a line of our own.
    pub fn note(&mut self, text: &str) {
        // A log that cannot be written is reported when the node's own output fails.
        let _ = self.append(format!("testbed: {text}\n").as_bytes());
    }

    /// Adds the node's output. Returns a warning at the moment that the log is full.
    pub fn keep(&mut self, bytes: &[u8]) -> io::Result<Option<String>> {
        if self.is_full {
            return Ok(None);
        }
        let room = self.limit.saturating_sub(self.length) as usize;
        self.append(&bytes[..bytes.len().min(room)])?;
        self.is_full = bytes.len() > room;
        Ok(self.is_full.then(|| {
            let limit = Bytes(self.limit);
            let warning =
                format!("its log reached {limit}, and the rest is not kept; raise `log_limit` to keep more");
            self.note(&warning);
            warning
        }))
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let now = HostTime::now();
        if let Some(origin) = self.origin.filter(|_| now >= self.next_mark) {
            self.next_mark = now + GRAIN;
            self.times.write_all(format!("{}\t{}\n", self.length, seconds(now.since(origin))).as_bytes())?;
        }
        self.length += bytes.len() as u64;
        self.file.write_all(bytes)
    }
}
