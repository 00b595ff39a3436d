//! Plumtree (Leitão, Pereira and Rodrigues, "Epidemic Broadcast Trees"), as a baseline for CRP.
//!
//! Items flood HyParView's overlay, and each duplicate prunes its link until a tree is left. Pruned
//! links carry only the items' names, by which a node finds out that the tree has failed it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::common_options::CommonOptions;
use crate::context::{Context, Wire};
use crate::history::History;
use crate::hyparview::{self, HyParView};
use crate::interface::Conn;
use crate::item::{Item, ItemId};
use crate::peer::PeerId;
use crate::protocol::{Framing, NoOptions, Protocol};

type Cx = Context<Message, Timer>;

/// The size of HyParView's active view in the paper.
const NEIGHBOURS: u16 = 5;
/// How long a node waits for an item that it has heard of, and then for each graft.
const GRAFT_TIMEOUTS: [Duration; 2] = [Duration::from_secs(2), Duration::from_millis(500)];
const HISTORY: Duration = Duration::from_secs(60);
const MOST_MISSING: usize = 10_000;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Membership(hyparview::Message),
    Gossip(Item),
    IHave(ItemId),
    Graft(ItemId),
    Prune,
}

impl Wire for Message {
    fn carries_content(&self) -> bool {
        matches!(self, Message::Gossip(_))
    }
}

impl From<hyparview::Message> for Message {
    fn from(message: hyparview::Message) -> Self {
        Self::Membership(message)
    }
}

#[derive(Debug)]
pub(crate) enum Timer {
    Shuffle,
    Missing(ItemId),
}

pub(crate) struct Plumtree {
    membership: HyParView,
    /// The links that have been pruned. A new link is a new connection, and so starts as part of the tree.
    lazy: BTreeSet<Conn>,
    history: History,
    /// For each item not yet here, those who have announced it.
    missing: BTreeMap<ItemId, VecDeque<PeerId>>,
}

impl Plumtree {
    fn forward(&mut self, cx: &mut Cx, item: Item, from: PeerId) {
        let eager = Message::Gossip(item.clone());
        let lazy = Message::IHave(item.id);
        for (_, conn) in self.membership.neighbours().iter().filter(|&(&peer, _)| peer != from) {
            cx.send(*conn, if self.lazy.contains(conn) { &lazy } else { &eager });
        }
        self.history.keep(cx.now, item);
    }

    /// Asks the next neighbour that has announced an item for it, and takes that link into the tree.
    fn graft(&mut self, cx: &mut Cx, id: ItemId) {
        let Some(mut announcers) = self.missing.remove(&id) else { return };
        let neighbours = self.membership.neighbours();
        if let Some(&conn) =
            std::iter::from_fn(|| announcers.pop_front()).find_map(|peer| neighbours.get(&peer))
        {
            self.lazy.remove(&conn);
            cx.count("grafts", 1);
            cx.send(conn, &Message::Graft(id));
            cx.set_timer(GRAFT_TIMEOUTS[1], Timer::Missing(id));
            self.missing.insert(id, announcers);
        }
    }
}

impl Protocol for Plumtree {
    type Options = NoOptions;
    type Message = Message;
    type Timer = Timer;
    const FRAMING: Framing = Framing::Message;

    fn new(_: &NoOptions, common: &CommonOptions) -> Self {
        let (lazy, history, missing) = Default::default();
        Self {
            membership: HyParView::new(common.fanout.unwrap_or(NEIGHBOURS).into()),
            lazy,
            history,
            missing,
        }
    }

    fn start(&mut self, cx: &mut Cx) {
        self.membership.join(cx);
        cx.set_timer_within(hyparview::PERIOD, Timer::Shuffle);
    }

    fn publish(&mut self, cx: &mut Cx, item: Item) {
        self.history.insert(item.id);
        self.forward(cx, item, cx.me);
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.history.insert(item.id);
    }

    fn on_datagram(&mut self, cx: &mut Cx, _: PeerId, message: Message) {
        if let Message::Membership(message) = message {
            self.membership.on_datagram(cx, message);
        }
    }

    fn on_message(&mut self, cx: &mut Cx, conn: Conn, from: PeerId, message: Message) {
        match message {
            Message::Membership(message) => self.membership.on_message(cx, conn, from, message),
            Message::Gossip(item) => {
                if self.history.receive(cx, &item) {
                    self.lazy.remove(&conn);
                    self.missing.remove(&item.id);
                    self.forward(cx, item, from);
                } else {
                    self.lazy.insert(conn);
                    cx.send(conn, &Message::Prune);
                }
            }
            Message::IHave(id) if self.history.contains(id) || self.missing.len() >= MOST_MISSING => {}
            Message::IHave(id) => {
                let announcers = self.missing.entry(id).or_insert_with(|| {
                    cx.set_timer(GRAFT_TIMEOUTS[0], Timer::Missing(id));
                    VecDeque::new()
                });
                announcers.extend(Some(from).filter(|from| !announcers.contains(from)));
            }
            Message::Graft(id) => {
                self.lazy.remove(&conn);
                if let Some(item) = self.history.get(id) {
                    cx.send(conn, &Message::Gossip(item.clone()));
                }
            }
            Message::Prune => {
                self.lazy.insert(conn);
            }
        }
    }

    fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        self.membership.on_closed(cx, conn);
    }

    fn on_timer(&mut self, cx: &mut Cx, timer: Timer) {
        match timer {
            Timer::Shuffle => {
                self.membership.tick(cx);
                self.history.forget_older_than(cx.now, HISTORY);
                self.lazy.retain(|conn| self.membership.neighbours().values().any(|link| link == conn));
                cx.set_timer(hyparview::PERIOD, Timer::Shuffle);
            }
            Timer::Missing(id) => self.graft(cx, id),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::harness::{World, seconds};

    #[test]
    fn the_first_item_leaves_a_tree_that_mends_after_failures() {
        let mut world =
            World::<Plumtree>::new(200, "", "--publish 100B --count 4 --interval 30s --warmup 100s", 1);
        world.run_for(seconds(129));
        let flooding = world.total("duplicates");
        assert!(flooding > 300.0);
        world.run_for(seconds(30));
        assert_eq!((world.deliveries(), world.total("duplicates")), (2 * 199, flooding));
        for node in 20..40 {
            world.crash(node);
        }
        world.run_for(seconds(100));
        assert_eq!(world.deliveries(), 2 * 199 + 2 * 179);
        assert!(world.total("grafts") > 0.0);
    }

    /// Panics unless the active views are symmetric and within their size, and connect all live nodes.
    fn assert_one_overlay(world: &World<Plumtree>) {
        let views: BTreeMap<_, _> =
            world.nodes().map(|(id, node)| (id, node.membership.neighbours())).collect();
        let mut frontier = vec![*views.keys().next().unwrap()];
        let mut reached = BTreeSet::from([frontier[0]]);
        while let Some(node) = frontier.pop() {
            assert!(
                views[&node].len() <= 5 && views[&node].keys().all(|peer| views[peer].contains_key(&node))
            );
            frontier.extend(views[&node].keys().filter(|&&peer| reached.insert(peer)));
        }
        assert_eq!(reached.len(), views.len());
    }

    #[test]
    fn hyparview_forms_one_overlay_whoever_starts_first() {
        for (nodes, seed) in
            [2, 4, 12, 60].into_iter().flat_map(|nodes| (0..20).map(move |seed| (nodes, seed)))
        {
            let mut world =
                World::<Plumtree>::staggered(nodes, "", Duration::from_millis(seed % 4 * 20), seed);
            world.run_for(seconds(100));
            assert_one_overlay(&world);
        }
    }

    #[test]
    fn hyparview_mends_after_most_nodes_fail() {
        let mut world = World::<Plumtree>::new(300, "", "", 1);
        world.run_for(seconds(150));
        for node in 0..200 {
            world.crash(node);
        }
        world.run_for(seconds(400));
        assert_one_overlay(&world);
    }

    #[test]
    fn damaged_messages_do_no_harm() {
        crate::fuzz::withstands_damage::<Plumtree>("");
    }
}
