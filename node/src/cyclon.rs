//! Cyclon (Voulgaris, Gavidia and van Steen): a small view of the members, kept random by swapping
//! parts of it, with an estimate of how many members there are.

use std::time::Duration;

use rand::seq::{IndexedRandom, SliceRandom};
use serde::{Deserialize, Serialize};

use crate::PeerId;
use crate::node::{Context, Protocol};

/// As in the PULP paper.
const VIEW: usize = 25;
const SHUFFLE: usize = 5;
pub(crate) const PERIOD: Duration = Duration::from_secs(5);
/// How far a newcomer's walks go, which is about the overlay's diameter.
const WALK: u8 = 4;
/// How many of the lowest hashes the estimate rests on; its error is about a quarter.
const LOWEST: usize = 16;
/// A hash whose owner has not vouched for it in so many periods is forgotten.
const HASH_LIFETIME: u16 = 24;

/// A member, and how many periods ago it made this entry.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    peer: PeerId,
    age: u16,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Join,
    Walk { newcomer: PeerId, hops: u8 },
    Shuffle { entries: Vec<Entry>, lowest: Vec<Entry> },
    Reply { entries: Vec<Entry>, lowest: Vec<Entry> },
}

#[derive(Debug, Default)]
pub(crate) struct Cyclon {
    view: Vec<Entry>,
    /// What we gave away in the last shuffle, and may replace with what comes back.
    offered: Vec<PeerId>,
    /// The live members with the lowest hashes, in order.
    lowest: Vec<Entry>,
}

/// SplitMix64's finaliser, as a number from zero to one.
pub(crate) fn hash(peer: PeerId) -> f64 {
    let mix = |x: u64, shift: u32, factor: u64| (x ^ (x >> shift)).wrapping_mul(factor);
    let x = mix(
        mix(u64::from(peer.0).wrapping_add(0x9e37_79b9_7f4a_7c15), 30, 0xbf58_476d_1ce4_e5b9),
        27,
        0x94d0_49bb_1331_11eb,
    );
    (x ^ (x >> 31)) as f64 / u64::MAX as f64
}

fn ask_to_join<P: Protocol<Message: From<Message>>>(cx: &mut Context<P>) {
    if let Some(contact) = cx.roster.contact(cx.me, &mut cx.rng) {
        cx.tell(contact, &Message::Join.into());
    }
}

impl Cyclon {
    #[cfg(test)]
    pub fn peers(&self) -> impl ExactSizeIterator<Item = PeerId> {
        self.view.iter().map(|entry| entry.peer)
    }

    pub fn sample(&self, count: usize, rng: &mut impl rand::Rng) -> Vec<PeerId> {
        self.view.sample(rng, count).map(|entry| entry.peer).collect()
    }

    /// The interval density estimate: how closely the lowest hashes lie tells how many there are.
    pub fn size_estimate(&self) -> f64 {
        self.lowest
            .get(LOWEST - 1)
            .map_or(self.lowest.len() as f64, |last| (LOWEST - 1) as f64 / hash(last.peer))
    }

    /// Bootstrap nodes begin with one another in view. Each would otherwise gather its own newcomers,
    /// and a group that is large enough to stop asking might never meet the rest.
    pub fn start<P: Protocol<Message: From<Message>>>(&mut self, cx: &mut Context<P>) {
        self.note_hashes(&[Entry { peer: cx.me, age: 0 }]);
        if cx.roster.bootstrap.contains(&cx.me) {
            let others = cx.roster.bootstrap.iter().filter(|&&peer| cx.is_other_member(peer));
            self.view = others.map(|&peer| Entry { peer, age: 0 }).collect();
            self.view.shuffle(&mut cx.rng);
        }
        ask_to_join(cx);
    }

    /// To be called once a [`PERIOD`].
    pub fn tick<P: Protocol<Message: From<Message>>>(&mut self, cx: &mut Context<P>) {
        self.view
            .iter_mut()
            .chain(&mut self.lowest)
            .for_each(|entry| entry.age = entry.age.saturating_add(1));
        let me = Entry { peer: cx.me, age: 0 };
        self.note_hashes(&[me]);
        if self.view.len() < SHUFFLE.min(cx.roster.members.len() / 2).max(1) {
            ask_to_join(cx);
        }
        // The oldest leaves the view for good, which is how the dead are forgotten.
        let Some((oldest, _)) = self.view.iter().enumerate().max_by_key(|(_, entry)| entry.age) else {
            return;
        };
        let partner = self.view.swap_remove(oldest).peer;
        let mut entries: Vec<_> = self.view.sample(&mut cx.rng, SHUFFLE - 1).copied().collect();
        self.offered = entries.iter().map(|entry| entry.peer).collect();
        entries.push(me);
        cx.tell(partner, &Message::Shuffle { entries, lowest: self.lowest.clone() }.into());
    }

    pub fn on_message<P: Protocol<Message: From<Message>>>(
        &mut self,
        cx: &mut Context<P>,
        from: PeerId,
        message: Message,
    ) {
        match message {
            Message::Join => (0..SHUFFLE).for_each(|_| self.walk(cx, from, WALK)),
            Message::Walk { newcomer, hops } => self.walk(cx, newcomer, hops.min(WALK)),
            Message::Shuffle { entries, lowest } => {
                let given: Vec<_> = self.view.sample(&mut cx.rng, SHUFFLE).copied().collect();
                cx.tell(from, &Message::Reply { entries: given.clone(), lowest: self.lowest.clone() }.into());
                self.merge(cx, &entries, given.iter().map(|entry| entry.peer).collect());
                self.note_hashes(&lowest);
            }
            Message::Reply { mut entries, lowest } => {
                // With room to spare there is no need to lose a partner that has just answered.
                entries
                    .extend((self.view.len() + entries.len() < VIEW).then_some(Entry { peer: from, age: 0 }));
                let offered = std::mem::take(&mut self.offered);
                self.merge(cx, &entries, offered);
                self.note_hashes(&lowest);
            }
        }
    }

    /// At a walk's end the newcomer takes the place of an entry, and gets that entry in return.
    fn walk<P: Protocol<Message: From<Message>>>(&mut self, cx: &mut Context<P>, newcomer: PeerId, hops: u8) {
        self.view.shuffle(&mut cx.rng);
        match self.view.iter().copied().find(|entry| entry.peer != newcomer) {
            Some(next) if hops > 0 => cx.tell(next.peer, &Message::Walk { newcomer, hops: hops - 1 }.into()),
            given => {
                cx.tell(
                    newcomer,
                    &Message::Reply { entries: given.into_iter().collect(), lowest: self.lowest.clone() }
                        .into(),
                );
                self.merge(
                    cx,
                    &[Entry { peer: newcomer, age: 0 }],
                    given.map(|entry| entry.peer).into_iter().collect(),
                );
            }
        }
    }

    fn merge<P: Protocol>(&mut self, cx: &Context<P>, entries: &[Entry], mut replaceable: Vec<PeerId>) {
        let entries = &entries[..entries.len().min(SHUFFLE + 1)];
        for &entry in entries.iter().filter(|entry| cx.is_other_member(entry.peer)) {
            let place_of = |peer| self.view.iter().position(|known| known.peer == peer);
            if let Some(known) = place_of(entry.peer) {
                self.view[known].age = self.view[known].age.min(entry.age);
            } else if self.view.len() < VIEW {
                self.view.push(entry);
            } else if let Some(place) = std::iter::from_fn(|| replaceable.pop()).find_map(place_of) {
                self.view[place] = entry;
            }
        }
        self.note_hashes(entries);
    }

    fn note_hashes(&mut self, entries: &[Entry]) {
        self.lowest.extend(entries.iter().take(LOWEST));
        self.lowest.retain(|entry| entry.age < HASH_LIFETIME);
        self.lowest.sort_by(|a, b| hash(a.peer).total_cmp(&hash(b.peer)).then(a.age.cmp(&b.age)));
        self.lowest.dedup_by_key(|entry| entry.peer);
        self.lowest.truncate(LOWEST);
    }
}
