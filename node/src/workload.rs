//! What a node publishes, and when. All protocols share this vocabulary.

use std::collections::VecDeque;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::item::{Item, ItemId, MAX_SIZE};
use crate::parse::{size_up_to, time};
use crate::peer::PeerId;
use crate::roster::Roster;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "workload")]
pub(crate) struct Options {
    /// Publish items of this size, made of seeded random bytes
    #[arg(long, value_name = "SIZE", value_parser = size_up_to(MAX_SIZE))]
    pub publish: Option<u32>,
    /// How many items
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1,
        value_parser = clap::value_parser!(u32).range(1..=1_000_000),
    )]
    count: u32,
    /// The time from one item to the next. `50x2s,20x100ms,2s` varies it; the last entry goes on
    #[arg(long, value_name = "TIMES", default_value = "1s", value_delimiter = ',', value_parser = phase)]
    interval: Vec<Phase>,
    /// Share the items at random among the nodes of these groups, which must all have these options
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    pub sources: Vec<String>,
    /// Publish nothing until this long after the node's start
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    pub warmup: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Phase {
    items: usize,
    gap: Duration,
}

fn phase(text: &str) -> Result<Phase, String> {
    let (items, gap) = text.split_once('x').unwrap_or(("1", text));
    let items = items.trim().parse().map_err(|_| format!("`{items}` is not a number of items"))?;
    Ok(Phase { items, gap: time(gap)? })
}

/// The items that one node has yet to publish.
#[derive(Debug)]
pub(crate) struct Workload {
    /// Each with its time after the first item of the whole workload.
    pending: VecDeque<(Duration, ItemId)>,
    size: usize,
    seed: u64,
}

impl Workload {
    /// `seed` is the run's, so that the sources agree on who publishes what without a word.
    pub fn new(options: &Options, roster: &Roster, me: PeerId, seed: u64) -> Self {
        let phases = options.interval.iter().flat_map(|phase| std::iter::repeat_n(phase.gap, phase.items));
        let gaps = phases.chain(options.interval.last().map(|last| last.gap).into_iter().cycle());
        let count = if options.publish.is_some() { options.count } else { 0 };
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut pending = VecDeque::new();
        let mut offset = Duration::ZERO;
        for (serial, gap) in (0..count).zip(gaps) {
            if roster.sources.choose(&mut rng).is_none_or(|&source| source == me) {
                pending.push_back((offset, ItemId { origin: me, serial }));
            }
            offset += gap;
        }
        Self { pending, size: options.publish.unwrap_or(0) as usize, seed }
    }

    pub fn next_offset(&self) -> Option<Duration> {
        self.pending.front().map(|&(offset, _)| offset)
    }

    pub fn take(&mut self) -> Option<Item> {
        let (_, id) = self.pending.pop_front()?;
        let mut data = vec![0; self.size];
        let stream = u64::from(id.origin.0) << 32 | u64::from(id.serial);
        Xoshiro256PlusPlus::seed_from_u64(self.seed.rotate_left(17) ^ stream).fill_bytes(&mut data);
        Some(Item::new(id, data))
    }

    /// Drops an item that was published before a restart.
    pub fn skip(&mut self, published: ItemId) {
        self.pending.retain(|&(_, id)| id != published);
    }
}
