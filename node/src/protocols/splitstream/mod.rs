//! SplitStream (Castro et al.), as a baseline for CREW. Our reconstruction, from public descriptions.
//!
//! An item's chunks are dealt among sixteen stripes. Each goes to its stripe's root, and from there down a
//! tree of the [`forest`]. Nothing fetches a chunk that a node has missed.

mod forest;
mod message;
mod pastry;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use self::forest::{Forest, HEARTBEAT};
use self::message::{Chunk, Cx, Message, Stripe, Timer};
use crate::common_options::CommonOptions;
use crate::interface::Conn;
use crate::item::{Chunks, Item, ItemId};
use crate::peer::PeerId;
use crate::protocol::{Framing, NoOptions, Protocol};

/// The most children of one node, as in FreePastry. Sixteen would do in theory, with no room to spare.
const CAPACITY: u16 = 24;

pub(crate) struct SplitStream {
    chunk_size: u32,
    forest: Forest,
    items: BTreeMap<ItemId, Chunks>,
    /// The chunks that this node has published, by the connection that is taking them to a root.
    publishing: BTreeMap<Conn, (PeerId, ItemId, Vec<u32>)>,
}

impl SplitStream {
    fn chunk(&self, item: ItemId, number: u32) -> Option<Message> {
        let chunks = self.items.get(&item)?;
        Some(Message::Chunk(Chunk { manifest: chunks.manifest, number, data: chunks.get(number)?.to_vec() }))
    }

    fn send_to_roots(&mut self, cx: &mut Cx, item: ItemId, numbers: impl IntoIterator<Item = u32>) {
        let manifest = self.items[&item].manifest;
        let roots: Vec<_> =
            Stripe::all().map(|stripe| self.forest.pastry.root(&cx.roster, stripe.key())).collect();
        let mut by_root = BTreeMap::<_, Vec<_>>::new();
        for number in numbers {
            by_root.entry(roots[Stripe::of(&manifest, number).index()]).or_default().push(number);
        }
        for number in by_root.remove(&cx.me).unwrap_or_default() {
            self.forward(cx, item, number);
        }
        for (root, numbers) in by_root {
            let conn = cx.connect(root);
            for chunk in numbers.iter().filter_map(|&number| self.chunk(item, number)) {
                cx.send(conn, &chunk);
            }
            cx.ask(conn, &Message::Ping);
            self.publishing.insert(conn, (root, item, numbers));
        }
    }

    fn forward(&self, cx: &mut Cx, item: ItemId, number: u32) {
        let Some(chunk) = self.chunk(item, number) else { return };
        let stripe = Stripe::of(&self.items[&item].manifest, number);
        for (_, conn) in self.forest.children(stripe) {
            cx.send(conn, &chunk);
        }
    }

    fn receive(&mut self, cx: &mut Cx, Chunk { manifest, number, data }: Chunk) {
        let Some(chunks) = Chunks::entry(&mut self.items, manifest) else { return };
        let is_new = chunks.insert(number, data);
        cx.count("copies", 1);
        cx.count("duplicates", (!is_new).into());
        if is_new && chunks.join().is_some_and(|item| !cx.deliver(item)) {
            chunks.clear();
        }
        // The publisher has its own chunks already, and may have children all the same.
        if is_new || manifest.id.origin == cx.me {
            self.forward(cx, manifest.id, number);
        }
    }
}

impl Protocol for SplitStream {
    type Options = NoOptions;
    type Message = Message;
    type Timer = Timer;
    const FRAMING: Framing = Framing::Chunks;
    /// For a publisher, whose sixteen flows through one slow link leave some of them in long retransmission
    /// time-outs.
    const TIMEOUT: Duration = Duration::from_secs(120);

    fn new(_: &NoOptions, common: &CommonOptions) -> Self {
        let forest = Forest::new(common.fanout.unwrap_or(CAPACITY).into());
        Self { chunk_size: common.chunk, forest, items: BTreeMap::new(), publishing: BTreeMap::new() }
    }

    fn start(&mut self, cx: &mut Cx) {
        for stripe in Stripe::all() {
            self.forest.subscribe(cx, stripe);
        }
        cx.set_timer(HEARTBEAT, Timer::Heartbeat);
    }

    fn publish(&mut self, cx: &mut Cx, item: Item) {
        let id = item.id;
        self.restore(cx, item);
        self.send_to_roots(cx, id, 0..self.items[&id].manifest.chunks());
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.items.insert(item.id, Chunks::split(&item, self.chunk_size));
    }

    fn on_datagram(&mut self, cx: &mut Cx, from: PeerId, message: Message) {
        self.forest.heard(cx, from);
        if matches!(message, Message::Ping) {
            cx.send_datagram(from, &Message::Pong);
        }
    }

    fn on_message(&mut self, cx: &mut Cx, conn: Conn, from: PeerId, message: Message) {
        self.forest.heard(cx, from);
        match message {
            Message::Subscribe(stripe, search) => self.forest.on_subscribe(cx, conn, from, stripe, search),
            Message::Path(path) => self.forest.on_path(cx, conn, path),
            Message::Orphaned(siblings) => self.forest.on_orphaned(cx, conn, &siblings),
            Message::Chunk(chunk) => self.receive(cx, chunk),
            Message::Ping => cx.send(conn, &Message::Pong),
            Message::Pong => {
                if self.publishing.remove(&conn).is_some() {
                    cx.close(conn);
                }
            }
        }
    }

    fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        self.forest.on_closed(cx, conn);
        if let Some((root, item, numbers)) = self.publishing.remove(&conn) {
            self.forest.suspect(cx, root);
            self.send_to_roots(cx, item, numbers);
        }
    }

    fn on_timer(&mut self, cx: &mut Cx, timer: Timer) {
        match timer {
            Timer::Heartbeat => {
                self.forest.heartbeat(cx);
                cx.set_timer(HEARTBEAT, Timer::Heartbeat);
            }
            Timer::Probe(peer) => cx.send_datagram(peer, &Message::Ping),
            Timer::Subscribe(stripe) => self.forest.subscribe(cx, stripe),
        }
    }
}
