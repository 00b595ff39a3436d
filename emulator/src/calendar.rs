//! A priority queue for things that are mostly due soon.
//!
//! A heap of every packet in a large network costs more than the rest of a hop. So the near future is a
//! ring of short slots, each sorted only when its turn comes, and the heap holds just what misses the ring.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::mem::replace;

use crate::Time;

/// A slot is 16 µs long, and the ring 134 ms.
const SLOT_BITS: u32 = 14;
const SLOTS: usize = 1 << 13;
const WORDS: usize = SLOTS / 64;
const NO_SLOT: u64 = u64::MAX;
const NO_CELL: u32 = u32::MAX;
/// Slots are sorted early to show so many items, but only so many slots early, since whatever then comes for
/// them goes to the heap.
pub(crate) const PREVIEW: usize = 16;
const PREVIEW_SLOTS: u64 = 16;

#[derive(Clone, Copy, Debug)]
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

impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(&other.key())
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }

    fn lt(&self, other: &Self) -> bool {
        self.key() < other.key()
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
    /// The slots up to the cursor, sorted.
    /// Those before `gone` have left, and all have only if the ring is empty.
    open: Vec<Entry<T>>,
    gone: usize,
    /// The first cell of each slot's list.
    ring: Box<[u32; SLOTS]>,
    /// A bit for each slot of the ring that has entries, and the first such slot or else `NO_SLOT`.
    taken: [u64; WORDS],
    first_taken: u64,
    /// By cell: its entry, and the next cell of its list.
    /// Apart, so that following a list waits for no memory.
    cells: Vec<Entry<T>>,
    links: Vec<u32>,
    /// The list of unused cells. The last freed are the first reused, while they are still in the cache.
    free: u32,
    /// The cells of the slot that is being opened.
    opening: Vec<u32>,
    heap: BinaryHeap<Reverse<Entry<T>>>,
    arrivals: u64,
    len: usize,
}

impl<T: Copy> Calendar<T> {
    /// How many bits of a rank are used. The rest of the word numbers the arrivals, and has room for 10^12.
    const RANK_BITS: u32 = 24;

    pub fn new() -> Self {
        Self {
            cursor: 0,
            open: Vec::new(),
            gone: 0,
            ring: Box::new([NO_CELL; SLOTS]),
            taken: [0; WORDS],
            first_taken: NO_SLOT,
            cells: Vec::new(),
            links: Vec::new(),
            free: NO_CELL,
            opening: Vec::new(),
            heap: BinaryHeap::new(),
            arrivals: 0,
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Of items with one time, those of lower rank leave first, and then those that came first.
    #[inline(always)]
    pub fn push(&mut self, time: Time, rank: u32, item: T) {
        self.arrivals = (self.arrivals + 1) & (u64::MAX >> Self::RANK_BITS);
        self.insert(Entry { time, tie: u64::from(rank) << (64 - Self::RANK_BITS) | self.arrivals, item });
    }

    #[inline(always)]
    fn insert(&mut self, entry: Entry<T>) {
        self.len += 1;
        if !(1..SLOTS as u64).contains(&entry.slot().wrapping_sub(self.cursor)) {
            return self.heap.push(Reverse(entry));
        }
        if self.gone == self.open.len() {
            (self.cursor, self.gone) = (entry.slot(), 0);
            self.open.clear();
            return self.open.push(entry);
        }
        let index = entry.slot() as usize % SLOTS;
        if self.free == NO_CELL {
            self.add_cell(entry);
        }
        let cell = self.free;
        self.cells[cell as usize] = entry;
        self.free = replace(&mut self.links[cell as usize], replace(&mut self.ring[index], cell));
        self.taken[index / 64] |= 1 << (index % 64);
        self.first_taken = self.first_taken.min(entry.slot());
    }

    #[cold]
    fn add_cell(&mut self, entry: Entry<T>) {
        self.free = self.cells.len() as u32;
        self.cells.push(entry);
        self.links.push(NO_CELL);
    }

    pub fn next_time(&self) -> Option<Time> {
        self.open
            .get(self.gone)
            .into_iter()
            .chain(self.heap.peek().map(|first| &first.0))
            .map(|first| first.time)
            .min()
    }

    /// A time no later than the least `bound` of any item, found from the first `N` at most.
    /// An item's bound must not be before its own time.
    pub fn least<const N: usize>(&mut self, bound: impl Fn(T) -> Time) -> Option<Time> {
        let mut least = Time::MAX;
        let mut seen = [None; N];
        for place in &mut seen {
            let Some(entry) = self.pop_entry(least) else { break };
            *place = Some(entry);
            least = least.min(bound(entry.item));
        }
        let least = self.next_time().map_or(least, |next| next.min(least));
        for entry in seen.into_iter().flatten() {
            self.insert(entry);
        }
        seen[0].map(|_| least)
    }

    /// The items at these places in the queue, if that is cheap to tell.
    /// Others may yet push in front of them.
    #[inline(always)]
    pub fn preview<const N: usize>(&self, places: [usize; N]) -> Option<[T; N]> {
        let ahead = self.open.get(self.gone..)?.first_chunk::<PREVIEW>()?;
        Some(places.map(|place| ahead[place].item))
    }

    /// The first item, if it is due by `now`.
    #[inline(always)]
    pub fn pop(&mut self, now: Time) -> Option<T> {
        self.pop_entry(now).map(|entry| entry.item)
    }

    #[inline(always)]
    fn pop_entry(&mut self, now: Time) -> Option<Entry<T>> {
        let first =
            self.open.get(self.gone).filter(|&open| self.heap.peek().is_none_or(|first| *open < first.0));
        let entry = match first {
            Some(entry) if entry.time > now => return None,
            Some(&entry) => {
                self.gone += 1;
                entry
            }
            None => PeekMut::pop(self.heap.peek_mut().filter(|first| first.0.time <= now)?).0,
        };
        self.len -= 1;
        let left = self.open.len() - self.gone;
        if left == 0 || (left < PREVIEW && self.first_taken <= entry.slot() + PREVIEW_SLOTS) {
            self.open_next(entry.slot());
        }
        Some(entry)
    }

    /// With an empty ring, the cursor goes to `present`.
    #[inline(never)]
    fn open_next(&mut self, present: u64) {
        if self.first_taken == NO_SLOT {
            return self.cursor = present;
        }
        if self.gone >= 4 * PREVIEW {
            self.open.drain(..std::mem::take(&mut self.gone));
        }
        self.cursor = self.first_taken;
        let index = self.cursor as usize % SLOTS;
        self.taken[index / 64] &= !(1 << (index % 64));
        self.opening.clear();
        let first = replace(&mut self.ring[index], NO_CELL);
        let next = |&cell: &u32| Some(self.links[cell as usize]).filter(|&next| next != NO_CELL);
        self.opening.extend(std::iter::successors(Some(first), next));
        let last = self.opening[self.opening.len() - 1];
        self.links[last as usize] = replace(&mut self.free, first);
        append_sorted(&mut self.open, &mut self.opening, &self.cells);
        self.find_first_taken();
    }

    fn find_first_taken(&mut self) {
        if self.len == self.open.len() - self.gone + self.heap.len() {
            return self.first_taken = NO_SLOT;
        }
        loop {
            let index = self.first_taken as usize % SLOTS;
            match self.taken[index / 64] >> (index % 64) {
                0 => self.first_taken += 64 - index as u64 % 64,
                bits => return self.first_taken += u64::from(bits.trailing_zeros()),
            }
        }
    }
}

/// Appends the entries in the cells of one slot, in order.
#[inline(always)]
fn append_sorted<T: Copy>(list: &mut Vec<Entry<T>>, slot: &mut [u32], cells: &[Entry<T>]) {
    match slot.len() {
        3..=16 => presort::<16, T>(slot, cells),
        17..=32 => presort::<32, T>(slot, cells),
        _ => {}
    }
    let start = list.len();
    list.extend(slot.iter().map(|&cell| cells[cell as usize]));
    if !list[start..].is_sorted_by(|first, next| first.time < next.time) {
        list[start..].sort_unstable();
    }
}

/// Orders up to `N` cells of one slot by their time's leading bits, which nearly always settles it.
///
/// A comparison sort of random times costs the processor a wrong guess for each. Counting how many are
/// earlier takes no guess, and goes eight at a time.
#[inline(always)]
fn presort<const N: usize, T>(slot: &mut [u32], cells: &[Entry<T>]) {
    let (mut keys, mut places, mut sorted) = ([0_i16; N], [0_u16; N], [0; N]);
    for (index, (key, &cell)) in keys.iter_mut().zip(&*slot).enumerate() {
        let within_slot = (cells[cell as usize].time.as_nanos() << (16 - SLOT_BITS)) as i16 ^ i16::MIN;
        *key = within_slot & -(N as i16) | index as i16;
    }
    for &other in &keys[..slot.len()] {
        for (place, key) in places.iter_mut().zip(keys) {
            *place += u16::from(other < key);
        }
    }
    for (&cell, place) in slot.iter().zip(places) {
        sorted[usize::from(place) % N] = cell;
    }
    slot.copy_from_slice(&sorted[..slot.len()]);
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
            let mut calendar = Calendar::new();
            let mut model = BTreeSet::new();
            let mut now = 1_u64 << 40;
            for number in 0..5000 {
                // From ties, and the recent past, to well beyond the ring.
                let reach = 1_u64 << rng.random_range(0..31);
                let time = now - reach / 8 + rng.random_range(0..reach);
                let rank = rng.random_range(0..3);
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
