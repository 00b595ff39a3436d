//! The event log of a run that may still be writing it.

use std::fs::File;
use std::io::{BufRead, BufReader};

use crate::folder::{EVENTS, Folder};
use crate::metrics::{Event, Ledger, Record};

/// Follows a run's events in order to show progress.
/// Unlike [`Folder::read_ledger`], it skips what it cannot read.
#[derive(Default)]
pub struct Follower {
    pub ledger: Ledger,
    file: Option<BufReader<File>>,
    /// As much of the next line as has been written.
    line: Vec<u8>,
}

impl Follower {
    /// Adds to the ledger what has been written since the last call.
    pub fn catch_up(&mut self, folder: &Folder) {
        if self.file.is_none() {
            self.file = File::open(folder.path.join(EVENTS)).ok().map(BufReader::new);
        }
        let Some(file) = &mut self.file else { return };
        while file.read_until(b'\n', &mut self.line).is_ok() && self.line.ends_with(b"\n") {
            match Record::parse(&self.line) {
                Ok(Record { event: Event::Run(header), .. }) => self.ledger = Ledger::new(*header),
                Ok(record) => self.ledger.record(&record),
                Err(_) => {}
            }
            self.line.clear();
        }
    }
}
