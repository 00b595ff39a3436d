//! Room for the frames that are on their way.

use crate::packet::{Frame, LONGEST_FRAME};

/// 10 Gbit/s fills this in over a second. Past it, packets are host drops.
const MAX_BYTES: usize = 1_600_000_000;

/// One wire-sized packet of a stored frame. Each clone must be made known with [`Pool::share`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    buffer: u32,
    pub segment: u16,
}

impl Slot {
    pub fn with_segment(self, segment: usize) -> Self {
        Self { segment: segment as u16, ..self }
    }

    pub fn is_followed_by(self, next: Self) -> bool {
        (self.buffer, self.segment + 1) == (next.buffer, next.segment)
    }
}

struct Buffer {
    bytes: Vec<u8>,
    holders: u32,
}

#[derive(Default)]
pub(super) struct Pool {
    buffers: Vec<Buffer>,
    /// By class of size. The last released is the first reused, while it is still in the cache.
    free: [Vec<u32>; 7],
    allocated: usize,
}

/// A buffer of class n holds a full packet, doubled n times.
fn class_of(length: usize) -> usize {
    length.div_ceil(LONGEST_FRAME).next_power_of_two().ilog2() as usize
}

impl Pool {
    /// Returns the frame's first slot. Each of its segments must be released.
    #[inline]
    pub fn store(&mut self, frame: Frame<'_>) -> Option<Slot> {
        let class = class_of(frame.bytes().len());
        if self.free[class].is_empty() && self.allocated < MAX_BYTES {
            self.allocated += LONGEST_FRAME << class;
            self.free[class].push(self.buffers.len() as u32);
            self.buffers.push(Buffer { bytes: Vec::with_capacity(LONGEST_FRAME << class), holders: 0 });
        }
        let slot = Slot { buffer: self.free[class].pop()?, segment: 0 };
        let buffer = &mut self.buffers[slot.buffer as usize];
        buffer.holders = frame.segments().len() as u32;
        buffer.bytes.clear();
        buffer.bytes.extend_from_slice(frame.bytes());
        Some(slot)
    }

    pub fn get(&self, slot: Slot) -> Frame<'_> {
        Frame::new(&self.buffers[slot.buffer as usize].bytes).expect("it was stored as a frame")
    }

    pub fn share(&mut self, slot: Slot) {
        self.buffers[slot.buffer as usize].holders += 1;
    }

    #[inline]
    pub fn release(&mut self, slot: Slot) {
        let buffer = &mut self.buffers[slot.buffer as usize];
        buffer.holders -= 1;
        if buffer.holders == 0 {
            self.free[class_of(buffer.bytes.len())].push(slot.buffer);
        }
    }
}
