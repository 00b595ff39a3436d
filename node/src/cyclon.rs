//! Cyclon (Voulgaris, Gavidia and van Steen): a small view of the members, kept random by swapping
//! parts of it, with an estimate of how many members there are.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use serde::{Deserialize, Serialize};

use crate::context::{Context, Wire};
use crate::peer::PeerId;

/// As in the PULP paper.
const VIEW: usize = 25;
const SHUFFLE: usize = 5;
pub(crate) const PERIOD: Duration = Duration::from_secs(5);
/// How far a newcomer's walks go, which is about the overlay's diameter.
const WALK: u8 = 4;
/// A node joins anew once in so many periods, on average. After a partition that has outlasted every entry
/// from the other side, nothing else would bring the two together.
const REJOIN_PERIODS: u32 = 60;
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

fn ask_to_join<M: Wire + From<Message>, T>(cx: &mut Context<M, T>) {
    if let Some(contact) = cx.roster.contact(cx.me, &mut cx.rng) {
        cx.send_datagram(contact, &Message::Join.into());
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
            .map_or(self.lowest.len() as f64, |last| (LOWEST - 1) as f64 / last.peer.unit_hash())
    }

    /// Bootstrap nodes begin with one another in view. Each would otherwise gather its own newcomers,
    /// and a group that is large enough to stop asking might never meet the rest.
    pub fn start<M: Wire + From<Message>, T>(&mut self, cx: &mut Context<M, T>) {
        self.note_hashes(&[Entry { peer: cx.me, age: 0 }]);
        if cx.roster.bootstrap.contains(&cx.me) {
            let others = cx.roster.bootstrap.iter().filter(|&&peer| cx.is_other_member(peer));
            self.view = others.map(|&peer| Entry { peer, age: 0 }).collect();
            self.view.shuffle(&mut cx.rng);
        }
        ask_to_join(cx);
    }

    /// To be called once a [`PERIOD`].
    pub fn tick<M: Wire + From<Message>, T>(&mut self, cx: &mut Context<M, T>) {
        for entry in self.view.iter_mut().chain(&mut self.lowest) {
            entry.age = entry.age.saturating_add(1);
        }
        let me = Entry { peer: cx.me, age: 0 };
        self.note_hashes(&[me]);
        let is_short = self.view.len() < SHUFFLE.min(cx.roster.members.len() / 2).max(1);
        if is_short || cx.rng.random_ratio(1, REJOIN_PERIODS) {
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
        cx.send_datagram(partner, &Message::Shuffle { entries, lowest: self.lowest.clone() }.into());
    }

    pub fn on_message<M: Wire + From<Message>, T>(
        &mut self,
        cx: &mut Context<M, T>,
        from: PeerId,
        message: Message,
    ) {
        match message {
            Message::Join => (0..SHUFFLE).for_each(|_| self.walk(cx, from, WALK)),
            Message::Walk { newcomer, hops } => self.walk(cx, newcomer, hops.min(WALK)),
            Message::Shuffle { entries, lowest } => {
                let given: Vec<_> = self.view.sample(&mut cx.rng, SHUFFLE).copied().collect();
                cx.send_datagram(
                    from,
                    &Message::Reply { entries: given.clone(), lowest: self.lowest.clone() }.into(),
                );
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
    fn walk<M: Wire + From<Message>, T>(&mut self, cx: &mut Context<M, T>, newcomer: PeerId, hops: u8) {
        self.view.shuffle(&mut cx.rng);
        match self.view.iter().copied().find(|entry| entry.peer != newcomer) {
            Some(next) if hops > 0 => {
                cx.send_datagram(next.peer, &Message::Walk { newcomer, hops: hops - 1 }.into())
            }
            given => {
                cx.send_datagram(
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

    fn merge<M: Wire, T>(&mut self, cx: &Context<M, T>, entries: &[Entry], mut replaceable: Vec<PeerId>) {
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
        self.lowest.sort_by(|a, b| a.peer.unit_hash().total_cmp(&b.peer.unit_hash()).then(a.age.cmp(&b.age)));
        self.lowest.dedup_by_key(|entry| entry.peer);
        self.lowest.truncate(LOWEST);
    }
}
