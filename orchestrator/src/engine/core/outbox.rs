//! The frames that leave in one system call.
//!
//! TCP segments that the model delivers all but at once are joined, as a network card's receive offload
//! would join them. The model has by then delayed, dropped and counted each on its own.

use std::ops::Range;
use std::time::Duration;

use testbed_emulator::Time;

use crate::engine::packet::join_segment;

/// A full packet takes longer than this at 1 Gbit/s, so none that has crossed such a link is joined.
const GAP: Duration = Duration::from_micros(10);

struct Entry {
    port: u32,
    /// When its last segment was due.
    due: Time,
    bytes: Range<usize>,
}

#[derive(Default)]
pub(super) struct Outbox {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
}

impl Outbox {
    pub fn push(&mut self, port: u32, due: Time, frame: &[u8]) {
        if let Some(last) = self.entries.last_mut().filter(|last| last.port == port && due - last.due <= GAP)
            && let Some(payload) = join_segment(&mut self.bytes[last.bytes.clone()], frame)
        {
            self.bytes.extend_from_slice(payload);
            (last.due, last.bytes.end) = (due, self.bytes.len());
        } else {
            self.entries.push(Entry { port, due, bytes: self.bytes.len()..self.bytes.len() + frame.len() });
            self.bytes.extend_from_slice(frame);
        }
    }

    pub fn frames(&self) -> impl Iterator<Item = (u32, &[u8])> {
        self.entries.iter().map(|entry| (entry.port, &self.bytes[entry.bytes.clone()]))
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.bytes.clear();
    }
}
