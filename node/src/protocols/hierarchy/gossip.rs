//! Flat and hierarchical gossip (sections 3.1 and 5.2).

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::message::{Cx, Message, Multicast, Timer};
use super::options::{Options, Scheme};
use crate::item::ItemId;
use crate::peer::PeerId;

/// The rounds that the paper adds to log N.
const EXTRA_ROUNDS: u32 = 4;
/// The rounds of flat gossip within a leaf box at the end of a tree. The paper says only "constant".
const LEAF_ROUNDS: u32 = 2;
/// The optimised gossip draws a target so often at most, since a small subtree may have no other.
const MOST_DRAWS: usize = 32;

#[derive(Debug)]
struct Rumour {
    multicast: Multicast,
    rounds_left: u32,
    /// The members of this node's leaf box that it has been sent to.
    told: Vec<PeerId>,
}

#[derive(Debug)]
pub(super) struct Gossip {
    options: Options,
    /// The paper's b.
    targets: u16,
    /// By height: some other members of this node's subtree.
    pub views: Vec<Vec<PeerId>>,
    /// For each item, the height of the largest subtree that this node has gossiped it in.
    pub heights: BTreeMap<ItemId, u32>,
    rumours: BTreeMap<ItemId, Rumour>,
    /// The greatest age at which this node has gossiped any item.
    pub last_round: u32,
}

impl Gossip {
    pub fn new(options: Options, targets: u16) -> Self {
        let (views, heights, rumours) = Default::default();
        Self { options, targets, views, heights, rumours, last_round: 0 }
    }

    /// Starts to gossip within a subtree, unless this node has done so in one as large.
    pub fn start(&mut self, cx: &mut Cx, multicast: Multicast) {
        let id = multicast.item.id;
        let height = multicast.height;
        if self.heights.get(&id).is_some_and(|&before| before >= height) {
            return;
        }
        self.heights.insert(id, height);
        cx.count("gossip_starts", 1);
        let rounds_left = if self.is_end_of_tree(height) { LEAF_ROUNDS } else { height + 1 + EXTRA_ROUNDS };
        if self.rumours.insert(id, Rumour { multicast, rounds_left, told: Vec::new() }).is_some() {
            return;
        }
        let round = self.options.round;
        if self.options.synchronous {
            let gone = Duration::from_nanos(cx.now.as_nanos() % round.as_nanos() as u64);
            cx.set_timer(round - gone, Timer::Round(id));
        } else {
            cx.set_timer_within(round, Timer::Round(id));
        }
    }

    fn is_end_of_tree(&self, height: u32) -> bool {
        height == 0 && self.options.scheme == Scheme::Adaptive
    }

    pub fn play_round(&mut self, cx: &mut Cx, id: ItemId) {
        let Some(mut rumour) = self.rumours.remove(&id) else { return };
        rumour.multicast.age = rumour.multicast.age.saturating_add(1);
        self.last_round = self.last_round.max(rumour.multicast.age);
        let message = Message::Gossip(rumour.multicast.clone());
        let height = rumour.multicast.height;
        for _ in 0..self.targets {
            let mut draws = std::iter::from_fn(|| self.target(cx, height)).take(MOST_DRAWS);
            let Some(target) = draws.find(|target| !rumour.told.contains(target)) else { continue };
            cx.send_datagram(target, &message);
            if self.options.optimised && !self.is_end_of_tree(height) && self.views[0].contains(&target) {
                rumour.told.push(target);
            }
        }
        rumour.rounds_left -= 1;
        if rumour.rounds_left > 0 {
            self.rumours.insert(id, rumour);
            cx.set_timer(self.options.round, Timer::Round(id));
        }
    }

    /// A member of the subtree of `height`. The hierarchical scheme picks the subtree of height j
    /// with a chance that falls by K with each step up.
    fn target(&self, cx: &mut Cx, height: u32) -> Option<PeerId> {
        let levels = 0..=height as usize;
        let weight = |level: usize| f64::from(self.options.layout.branching).powi(-(level as i32));
        let mut dice = cx.rng.random::<f64>() * levels.clone().map(weight).sum::<f64>();
        let is_hit = |&level: &usize| {
            dice -= weight(level);
            dice < 0.0
        };
        let level = levels
            .into_iter()
            .find(is_hit)
            .filter(|_| self.options.scheme != Scheme::Flat)
            .unwrap_or(height as usize);
        self.views[level..].iter().find(|view| !view.is_empty())?.choose(&mut cx.rng).copied()
    }
}
