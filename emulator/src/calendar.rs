//! A priority queue for things that are mostly due soon.
//!
//! A heap of every packet in a large network costs more than the rest of a hop. So the near future is a
//! ring of short slots, each sorted only when its turn comes, and the heap holds just what misses the ring.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::Time;

/// A slot is 16 µs long, and the ring 134 ms.
const SLOT_BITS: u32 = 14;
const SLOTS: usize = 1 << 13;
const WORDS: usize = SLOTS / 64;

#[derive(Debug)]
struct Entry<T> {
    time: Time,
    /// The rank, then the order of arrival.
    tie: u64,
    item: T,
}

impl<T> Entry<T> {
    /// As one number, since that compares without a branch.
    fn key(&self) -> u128 {
        u128::from(self.time.as_nanos()) << 64 | u128::from(self.tie)
    }

    fn slot(&self) -> u64 {
        self.time.as_nanos() >> SLOT_BITS
    }
}

/// The earlier entry is the greater, since a heap and the end of a sorted list give the greatest.
impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.key().cmp(&self.key())
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }

    fn lt(&self, other: &Self) -> bool {
        other.key() < self.key()
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl<T> Eq for Entry<T> {}

#[derive(Debug)]
pub(crate) struct Calendar<T> {
    /// The ring holds the slots after this one.
    cursor: u64,
    /// The cursor's slot, sorted. It is empty only if the ring is.
    open: Vec<Entry<T>>,
    ring: Box<[Vec<Entry<T>>]>,
    /// A bit for each slot of the ring that has entries.
    taken: [u64; WORDS],
    /// Lists that have been used up. The last is reused first, while it is still in the cache.
    spare: Vec<Vec<Entry<T>>>,
    heap: BinaryHeap<Entry<T>>,
    /// Nobody has been shown the open slot yet.
    is_fresh: bool,
    arrivals: u64,
    len: usize,
}

impl<T> Calendar<T> {
    /// So many bits of a rank count. The rest of a word numbers a million million arrivals.
    const RANK_BITS: u32 = 24;

    pub fn new() -> Self {
        Self {
            cursor: 0,
            open: Vec::new(),
            ring: std::iter::repeat_with(Vec::new).take(SLOTS).collect(),
            taken: [0; WORDS],
            spare: Vec::new(),
            heap: BinaryHeap::new(),
            is_fresh: false,
            arrivals: 0,
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Of items with one time, those of lower rank leave first, and then those that came first.
    #[inline]
    pub fn push(&mut self, time: Time, rank: u32, item: T) {
        self.arrivals = (self.arrivals + 1) & (u64::MAX >> Self::RANK_BITS);
        self.len += 1;
        let tie = u64::from(rank) << (64 - Self::RANK_BITS) | self.arrivals;
        let entry = Entry { time, tie, item };
        if !(1..SLOTS as u64).contains(&entry.slot().wrapping_sub(self.cursor)) {
            return self.heap.push(entry);
        }
        if self.open.is_empty() {
            self.cursor = entry.slot();
            return self.open.push(entry);
        }
        let index = entry.slot() as usize % SLOTS;
        let slot = &mut self.ring[index];
        if slot.is_empty() {
            *slot = self.spare.pop().unwrap_or_default();
            self.taken[index / 64] |= 1 << (index % 64);
        }
        slot.push(entry);
    }

    pub fn next_time(&self) -> Option<Time> {
        self.open.last().max(self.heap.peek()).map(|first| first.time)
    }

    /// The items that are next in turn, once for each slot.
    #[inline]
    pub fn preview(&mut self) -> Option<impl Iterator<Item = &T> + Clone> {
        std::mem::take(&mut self.is_fresh).then(|| self.open.iter().map(|entry| &entry.item))
    }

    /// The first item, if it is due by `now`.
    #[inline]
    pub fn pop(&mut self, now: Time) -> Option<T> {
        let entry = if self.heap.peek() > self.open.last() {
            PeekMut::pop(self.heap.peek_mut().filter(|first| first.time <= now)?)
        } else {
            self.open.pop_if(|first| first.time <= now)?
        };
        self.len -= 1;
        if self.open.is_empty() {
            self.open_next(entry.slot());
        }
        Some(entry.item)
    }

    /// With an empty ring, the cursor goes to `present`.
    fn open_next(&mut self, present: u64) {
        if self.len == self.heap.len() {
            return self.cursor = present;
        }
        let index = loop {
            let index = self.cursor as usize % SLOTS;
            match self.taken[index / 64] >> (index % 64) {
                0 => self.cursor += 64 - index as u64 % 64,
                bits => {
                    self.cursor += u64::from(bits.trailing_zeros());
                    break self.cursor as usize % SLOTS;
                }
            }
        };
        self.taken[index / 64] &= !(1 << (index % 64));
        self.spare.push(std::mem::replace(&mut self.open, std::mem::take(&mut self.ring[index])));
        self.open.sort_unstable();
        self.is_fresh = true;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_gives_what_a_sorted_set_gives() {
        for seed in 0..40 {
            let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
            let (mut calendar, mut model, mut now) = (Calendar::new(), BTreeSet::new(), 1_u64 << 40);
            for number in 0..5000 {
                // From ties, and the recent past, to well beyond the ring.
                let reach = 1_u64 << rng.random_range(0..31);
                let (time, rank) = (now - reach / 8 + rng.random_range(0..reach), rng.random_range(0..3));
                calendar.push(Time::from_nanos(time), rank, number);
                model.insert((time, rank, number));
                now += rng.random_range(0..1 << (seed * 3 / 4));
                while rng.random_ratio(3, 4) {
                    let due = model.first().is_some_and(|first| first.0 <= now).then(|| model.pop_first());
                    assert_eq!(calendar.pop(Time::from_nanos(now)), due.flatten().map(|first| first.2));
                }
                assert_eq!(calendar.next_time(), model.first().map(|first| Time::from_nanos(first.0)));
                assert_eq!(calendar.len(), model.len());
            }
        }
    }
}
