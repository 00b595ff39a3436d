//! Asynchronous TCP gossip, the baseline of Deshpande et al., "ReCREW", section 7.1.2.
//!
//! A node knows every member, and pushes each chunk to a few of them when it first sees it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::common_options::CommonOptions;
use crate::context::{Context, Wire};
use crate::interface::Conn;
use crate::item::{Chunks, Item, ItemId, Manifest};
use crate::peer::PeerId;
use crate::protocol::{Framing, Protocol};

type Cx = Context<Message, Send>;

/// The paper's fan-out, size of thread pool and number of tries.
const FANOUT: u16 = 4;
const CONCURRENT_SENDS: usize = 10;
const TRIES: u32 = 4;
/// The wait before the second try; it doubles from there. The paper gives no figure.
const FIRST_BACKOFF: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, clap::Args)]
#[group(id = "")]
pub(crate) struct Options {
    /// Whom a node gossips to
    #[arg(long, default_value = "random")]
    targets: Targets,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Targets {
    /// All at random, as in the paper. With four, about 2% of nodes miss each chunk
    Random,
    /// One is the next member in a ring, so that every node gets every chunk
    Ring,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Chunk {
        manifest: Manifest,
        chunk: u32,
        #[serde(with = "serde_bytes")]
        data: Vec<u8>,
    },
    Received,
}

impl Wire for Message {
    fn carries_content(&self) -> bool {
        matches!(self, Message::Chunk { .. })
    }
}

/// One chunk on its way to one target.
#[derive(Debug)]
pub(crate) struct Send {
    item: ItemId,
    chunk: u32,
    to: PeerId,
    failures: u32,
    /// If the target stays silent, the chunk goes to the member after it.
    along_ring: bool,
}

pub(crate) struct Gossip {
    fanout: usize,
    targets: Targets,
    chunk_size: u32,
    items: BTreeMap<ItemId, Chunks>,
    waiting: VecDeque<Send>,
    sending: BTreeMap<Conn, Send>,
}

impl Gossip {
    fn gossip(&mut self, cx: &mut Cx, item: ItemId, chunk: u32) {
        let successor =
            Some(cx.roster.successor(cx.me)).filter(|&next| self.targets == Targets::Ring && next != cx.me);
        let random = cx.roster.sample(cx.me, self.fanout, &mut cx.rng);
        let targets = successor.into_iter().chain(random.into_iter().filter(|&peer| Some(peer) != successor));
        let send = |to| Send { item, chunk, to, failures: 0, along_ring: Some(to) == successor };
        self.waiting.extend(targets.take(self.fanout).map(send));
        self.fill_pool(cx);
    }

    fn fill_pool(&mut self, cx: &mut Cx) {
        while self.sending.len() < CONCURRENT_SENDS
            && let Some(send) = self.waiting.pop_front()
        {
            let chunks = &self.items[&send.item];
            let Some(data) = chunks.get(send.chunk) else { continue };
            let conn = cx.connect(send.to);
            cx.ask(
                conn,
                &Message::Chunk { manifest: chunks.manifest, chunk: send.chunk, data: data.to_vec() },
            );
            self.sending.insert(conn, send);
        }
    }

    fn receive(&mut self, cx: &mut Cx, manifest: Manifest, chunk: u32, data: Vec<u8>) {
        let Some(chunks) = Chunks::entry(&mut self.items, manifest) else { return };
        cx.count("copies", 1);
        if !chunks.insert(chunk, data) {
            return cx.count("duplicates", 1);
        }
        if chunks.join().is_some_and(|item| !cx.deliver(item)) {
            chunks.clear();
        }
        self.gossip(cx, manifest.id, chunk);
    }
}

impl Protocol for Gossip {
    type Options = Options;
    type Message = Message;
    type Timer = Send;
    const FRAMING: Framing = Framing::Chunks;
    /// Ten flows through one slow link leave some of them in long retransmission time-outs.
    const TIMEOUT: Duration = Duration::from_secs(30);

    fn new(options: &Options, common: &CommonOptions) -> Self {
        Self {
            fanout: common.fanout.unwrap_or(FANOUT).into(),
            targets: options.targets,
            chunk_size: common.chunk,
            items: BTreeMap::new(),
            waiting: VecDeque::new(),
            sending: BTreeMap::new(),
        }
    }

    fn start(&mut self, cx: &mut Cx) {
        cx.ready();
    }

    fn publish(&mut self, cx: &mut Cx, item: Item) {
        let id = item.id;
        self.restore(cx, item);
        for chunk in 0..self.items[&id].manifest.chunks() {
            self.gossip(cx, id, chunk);
        }
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.items.insert(item.id, Chunks::split(&item, self.chunk_size));
    }

    fn on_message(&mut self, cx: &mut Cx, conn: Conn, _: PeerId, message: Message) {
        match message {
            Message::Chunk { manifest, chunk, data } => {
                cx.send(conn, &Message::Received);
                self.receive(cx, manifest, chunk, data);
            }
            Message::Received => {
                cx.close(conn);
                self.sending.remove(&conn);
                self.fill_pool(cx);
            }
        }
    }

    fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        let Some(mut send) = self.sending.remove(&conn) else { return };
        send.failures += 1;
        let next = cx.roster.successor(send.to);
        if send.failures < TRIES {
            cx.set_timer(FIRST_BACKOFF * (1 << (send.failures - 1)), send);
        } else if send.along_ring && next != cx.me {
            self.waiting.push_back(Send { to: next, failures: 0, ..send });
        } else {
            cx.count("failed_sends", 1);
        }
        self.fill_pool(cx);
    }

    fn on_timer(&mut self, cx: &mut Cx, retry: Send) {
        self.waiting.push_back(retry);
        self.fill_pool(cx);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Gossip;
    use crate::harness::World;

    #[test]
    fn four_random_targets_miss_about_one_node_in_fifty() {
        let mut world = World::<Gossip>::new(500, "", "--publish 100B --count 20", 1);
        world.run_for(Duration::from_secs(60));
        let missed = 1.0 - world.deliveries() as f64 / (499.0 * 20.0);
        assert!((0.012..0.028).contains(&missed), "{missed}");
    }

    #[test]
    fn the_ring_reaches_everyone_with_four_copies_each() {
        let mut world = World::<Gossip>::new(100, "--targets ring", "--publish 20KiB", 1);
        world.run_for(Duration::from_secs(60));
        assert_eq!(world.deliveries(), 99);
        assert_eq!(world.total("copies"), 100.0 * 3.0 * 4.0);
    }

    #[test]
    fn the_ring_steps_over_dead_members() {
        let mut world =
            World::<Gossip>::new(50, "--targets ring --fanout 1", "--publish 1KiB --warmup 1s", 1);
        for node in [7, 8, 30] {
            world.crash(node);
        }
        world.run_for(Duration::from_secs(600));
        assert_eq!(world.deliveries(), 46);
    }

    #[test]
    fn damaged_messages_do_no_harm() {
        crate::fuzz::withstands_damage::<Gossip>("--targets ring");
    }
}
