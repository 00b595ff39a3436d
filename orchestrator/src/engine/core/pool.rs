//! Room for the packets that are on their way.

use std::collections::HashMap;

use crate::engine::packet::LONGEST_FRAME;

/// The pool grows by so many slots at a time, and never moves those it has.
const SLOTS_PER_BLOCK: usize = 1024;
/// About 1.6 GB, which 10 Gbit/s fills in over a second. Past it, packets are host drops.
const MAX_BLOCKS: usize = 1024;

/// A stored frame. Each clone must be made known with [`Pool::share`].
#[derive(Clone, Debug)]
pub(super) struct Slot {
    index: u32,
    length: u16,
}

#[derive(Default)]
pub(super) struct Pool {
    blocks: Vec<Box<[u8]>>,
    /// The last released is the first reused, while it is still in the cache.
    free: Vec<u32>,
    /// For the few slots that have more than one holder: how many more.
    shares: HashMap<u32, u32>,
}

impl Pool {
    pub fn store(&mut self, frame: &[u8]) -> Option<Slot> {
        if self.free.is_empty() && self.blocks.len() < MAX_BLOCKS {
            let first = self.blocks.len() * SLOTS_PER_BLOCK;
            self.free.extend((first as u32..(first + SLOTS_PER_BLOCK) as u32).rev());
            self.blocks.push(vec![0; SLOTS_PER_BLOCK * LONGEST_FRAME].into());
        }
        let slot = Slot { index: self.free.pop()?, length: frame.len() as u16 };
        self.get_mut(&slot).copy_from_slice(frame);
        Some(slot)
    }

    pub fn get(&self, slot: &Slot) -> &[u8] {
        let index = slot.index as usize;
        &self.blocks[index / SLOTS_PER_BLOCK][index % SLOTS_PER_BLOCK * LONGEST_FRAME..][..slot.length.into()]
    }

    pub fn get_mut(&mut self, slot: &Slot) -> &mut [u8] {
        let index = slot.index as usize;
        &mut self.blocks[index / SLOTS_PER_BLOCK][index % SLOTS_PER_BLOCK * LONGEST_FRAME..]
            [..slot.length.into()]
    }

    pub fn share(&mut self, slot: &Slot) {
        *self.shares.entry(slot.index).or_default() += 1;
    }

    pub fn release(&mut self, slot: Slot) {
        match self.shares.get_mut(&slot.index) {
            None => self.free.push(slot.index),
            Some(1) => drop(self.shares.remove(&slot.index)),
            Some(shares) => *shares -= 1,
        }
    }
}
