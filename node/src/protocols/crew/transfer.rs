//! The pull and push managers (sections 3.1, 3.2 and 6), and the side that serves them.
//!
//! One connection moves at most one chunk, and its receiver closes it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use testbed_emulator::Time;

use super::bandwidth::Bandwidth;
use super::message::{Cx, Exchange, Message, Refusal, Timer};
use super::walker::Walker;
use crate::interface::Conn;
use crate::item::{ChunkSet, Chunks, ItemId, Manifest};
use crate::peer::PeerId;

/// The back-off after refusals doubles between these. The paper gives no figures.
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_millis(100);
/// How many transfers may always run in each direction. They provide the first estimate.
const ALWAYS_ALLOWED: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Variant {
    /// Two-phase pulls, as many at once as there is bandwidth for (the paper's figure 2)
    Concurrent,
    /// One pull at a time, in one phase (figure 1)
    Basic,
    /// Concurrent, and a node that has finished also pushes
    Push,
}

#[derive(Debug)]
struct Download {
    item: ItemId,
    /// The chunk that no other download may ask for while this one lasts. The paper's figure 2
    /// marks it as received instead, and so would never fetch it again after a failure.
    claim: Option<u32>,
    /// When its present phase began.
    started: Time,
}

#[derive(Debug)]
struct Upload {
    item: ItemId,
    /// When its present phase began.
    started: Time,
    /// The size of the chunk, once it has been sent.
    sent: Option<usize>,
    is_push: bool,
}

#[derive(Debug)]
pub(super) struct Transfers {
    variant: Variant,
    items: BTreeMap<ItemId, Chunks>,
    incomplete: BTreeSet<ItemId>,
    /// The items being pushed, each with the paper's count of rejects.
    pushing: BTreeMap<ItemId, u32>,
    downloads: BTreeMap<Conn, Download>,
    uploads: BTreeMap<Conn, Upload>,
    inbound: Bandwidth,
    outbound: Bandwidth,
    refusals_in_a_row: u32,
    backoff_until: Time,
}

impl Transfers {
    pub fn new(variant: Variant) -> Self {
        Self {
            variant,
            items: BTreeMap::new(),
            incomplete: BTreeSet::new(),
            pushing: BTreeMap::new(),
            downloads: BTreeMap::new(),
            uploads: BTreeMap::new(),
            inbound: Bandwidth::default(),
            outbound: Bandwidth::default(),
            refusals_in_a_row: 0,
            backoff_until: Time::ZERO,
        }
    }

    /// Says whether the item was new.
    pub fn add(&mut self, chunks: Chunks) -> bool {
        let Entry::Vacant(slot) = self.items.entry(chunks.manifest.id) else { return false };
        if !chunks.is_complete() {
            self.incomplete.insert(chunks.manifest.id);
            self.refusals_in_a_row = 0;
        }
        slot.insert(chunks);
        true
    }

    pub fn items(&self) -> impl ExactSizeIterator<Item = ItemId> {
        self.items.keys().copied()
    }

    pub fn manifest(&self, item: ItemId) -> Option<Manifest> {
        self.items.get(&item).map(|chunks| chunks.manifest)
    }

    pub fn is_under_way(&self, conn: Conn) -> bool {
        self.downloads.contains_key(&conn) || self.uploads.contains_key(&conn)
    }

    pub fn start_pushing(&mut self, item: ItemId) {
        if self.variant == Variant::Push {
            self.pushing.insert(item, 1);
        }
    }

    pub fn start_more(&mut self, cx: &mut Cx, walker: &mut Walker) {
        while self.may_download()
            && cx.now >= self.backoff_until
            && let Some(item) = self
                .incomplete
                .iter()
                .copied()
                .filter(|&item| self.wanted(item).next().is_some())
                .choose(&mut cx.rng)
            && let Some((_, conn)) = walker.take()
        {
            let have =
                (0..self.items[&item].manifest.chunks()).filter(|&chunk| !self.wants(item, chunk)).collect();
            let pull = match self.variant {
                Variant::Basic => Exchange::GossipPull { item, have },
                Variant::Concurrent | Variant::Push => Exchange::IntentToPull { item, have },
            };
            cx.ask(conn, &Message::Transfer(pull));
            cx.count("pulls", 1);
            self.downloads.insert(conn, Download { item, claim: None, started: cx.now });
        }
        if let Some(&item) = self.pushing.keys().next()
            && self.may_upload()
            && self.uploads.values().all(|upload| !upload.is_push)
            && let Some((_, conn)) = walker.take()
        {
            cx.ask(conn, &Message::Transfer(Exchange::IntentToPush { item }));
            self.uploads.insert(conn, Upload { item, started: cx.now, sent: None, is_push: true });
        }
    }

    /// A pull that is still in its first phase uses next to no bandwidth.
    fn may_download(&self) -> bool {
        let fetching = self.downloads.values().filter(|download| download.claim.is_some()).count();
        match self.variant {
            Variant::Basic => self.downloads.is_empty(),
            Variant::Concurrent | Variant::Push => {
                self.downloads.len() < ALWAYS_ALLOWED || self.inbound.has_spare(fetching)
            }
        }
    }

    /// An offer counts from the start, since it is a promise to send.
    fn may_upload(&self) -> bool {
        self.uploads.len() < ALWAYS_ALLOWED || self.outbound.has_spare(self.uploads.len())
    }

    /// Whether a chunk is neither here nor on its way.
    fn wants(&self, item: ItemId, chunk: u32) -> bool {
        self.items
            .get(&item)
            .is_some_and(|chunks| chunk < chunks.manifest.chunks() && chunks.get(chunk).is_none())
            && !self.downloads.values().any(|download| download.item == item && download.claim == Some(chunk))
    }

    fn wanted(&self, item: ItemId) -> impl Iterator<Item = u32> {
        (0..self.manifest(item).map_or(0, |manifest| manifest.chunks()))
            .filter(move |&chunk| self.wants(item, chunk))
    }

    /// `next` is the neighbour to name in a first reply.
    pub fn on_message(&mut self, cx: &mut Cx, conn: Conn, exchange: Exchange, next: Option<PeerId>) {
        let refuse =
            |cx: &mut Cx, reason| cx.send(conn, &Message::Transfer(Exchange::Refusal { reason, next }));
        match exchange {
            Exchange::IntentToPull { item, have } => match self.admit_pull(cx, conn, item, &have) {
                Ok(chunk) => cx.ask(conn, &Message::Transfer(Exchange::Offer { chunk, next })),
                Err(reason) => refuse(cx, reason),
            },
            Exchange::GossipPull { item, have } => match self.admit_pull(cx, conn, item, &have) {
                Ok(chunk) => self.upload(cx, conn, chunk),
                Err(reason) => refuse(cx, reason),
            },
            Exchange::IntentToPush { item } => match self.wanted(item).choose(&mut cx.rng) {
                Some(chunk) if self.may_download() => {
                    self.downloads.insert(conn, Download { item, claim: None, started: cx.now });
                    self.fetch(cx, conn, chunk);
                }
                Some(_) => refuse(cx, Refusal::Busy),
                None => refuse(cx, Refusal::NoChunks),
            },
            Exchange::Offer { chunk, .. } => self.fetch(cx, conn, chunk),
            Exchange::Refusal { reason, .. } => self.on_refusal(cx, conn, reason),
            Exchange::GetChunk { chunk } => self.upload(cx, conn, chunk),
            Exchange::Chunk { chunk, data } => self.on_chunk(cx, conn, chunk, data),
        }
    }

    /// Picks a chunk that the puller lacks, and sets bandwidth aside for it.
    fn admit_pull(&mut self, cx: &mut Cx, conn: Conn, item: ItemId, have: &ChunkSet) -> Result<u32, Refusal> {
        if !self.may_upload() {
            return Err(Refusal::Busy);
        }
        let chunks = self.items.get(&item).ok_or(Refusal::NoChunks)?;
        let useful = (0..chunks.manifest.chunks())
            .filter(|&chunk| chunks.get(chunk).is_some() && !have.contains(chunk));
        let chunk = useful.choose(&mut cx.rng).ok_or(Refusal::NoChunks)?;
        self.uploads.insert(conn, Upload { item, started: cx.now, sent: None, is_push: false });
        Ok(chunk)
    }

    fn upload(&mut self, cx: &mut Cx, conn: Conn, chunk: u32) {
        let Some(upload) = self.uploads.get_mut(&conn).filter(|upload| upload.sent.is_none()) else { return };
        let Some(data) = self.items[&upload.item].get(chunk) else { return };
        upload.sent = Some(data.len());
        upload.started = cx.now;
        if upload.is_push {
            self.pushing.insert(upload.item, 1);
        }
        cx.ask(conn, &Message::Transfer(Exchange::Chunk { chunk, data: data.to_vec() }));
    }

    /// The second phase of a pull: asks for the offered chunk unless another pull has got there first.
    fn fetch(&mut self, cx: &mut Cx, conn: Conn, chunk: u32) {
        let Some(download) = self.downloads.remove(&conn) else { return };
        if self.wants(download.item, chunk) {
            self.downloads.insert(conn, Download { claim: Some(chunk), started: cx.now, ..download });
            self.refusals_in_a_row = 0;
            cx.ask(conn, &Message::Transfer(Exchange::GetChunk { chunk }));
        } else {
            cx.count("useless_pulls", 1);
            cx.close(conn);
        }
    }

    fn on_refusal(&mut self, cx: &mut Cx, conn: Conn, reason: Refusal) {
        cx.close(conn);
        if let Some(push) = self.uploads.remove(&conn) {
            self.on_push_rejected(cx, push.item);
        } else if self.downloads.remove(&conn).is_some() {
            cx.count("useless_pulls", 1);
            cx.count("busy_replies", matches!(reason, Refusal::Busy).into());
            // One refusal says little; several in a row are a sample of the whole system.
            if let Some(doublings) = self.refusals_in_a_row.checked_sub(1) {
                let backoff = (FIRST_BACKOFF * (1 << doublings.min(16))).min(LONGEST_BACKOFF);
                let backoff = backoff.mul_f64(cx.rng.random_range(0.5..1.0));
                self.backoff_until = cx.now + backoff;
                cx.set_timer(backoff, Timer::BackoffEnded);
            }
            self.refusals_in_a_row += 1;
        }
    }

    /// A push walk stops with chance 1 - 1/rejects.
    fn on_push_rejected(&mut self, cx: &mut Cx, item: ItemId) {
        if let Some(rejects) = self.pushing.remove(&item).filter(|&rejects| cx.rng.random_ratio(1, rejects)) {
            self.pushing.insert(item, rejects + 1);
        }
    }

    fn on_chunk(&mut self, cx: &mut Cx, conn: Conn, chunk: u32, data: Vec<u8>) {
        let Some(Download { item, started, .. }) = self.downloads.remove(&conn) else { return };
        cx.close(conn);
        self.inbound.record(started, cx.now, data.len());
        self.refusals_in_a_row = 0;
        let chunks = self.items.get_mut(&item).expect("downloads are of known items");
        let is_new = chunks.insert(chunk, data);
        cx.count("copies", 1);
        cx.count("duplicates", (!is_new).into());
        if is_new && let Some(whole) = chunks.join() {
            if cx.deliver(whole) {
                self.incomplete.remove(&item);
                self.start_pushing(item);
            } else {
                chunks.clear();
            }
        }
    }

    pub fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        if self.downloads.remove(&conn).is_some() {
            cx.count("failed_pulls", 1);
        }
        match self.uploads.remove(&conn) {
            Some(Upload { started, sent: Some(bytes), .. }) => self.outbound.record(started, cx.now, bytes),
            Some(Upload { item, is_push: true, .. }) => self.on_push_rejected(cx, item),
            _ => {}
        }
    }
}
