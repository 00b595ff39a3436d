//! SARO on RanSub, from Kostić et al., "Using Random Subsets to Build Scalable Network Services".
//!
//! Each epoch a Distribute goes down the tree. A node probes the subset that it brings, perhaps
//! moves under a better parent, and only then sends its Collect, to whichever parent it has by that
//! time. So the collect sets are true of the next epoch's tree, and that epoch's order holds.

mod epoch;
mod join;
mod probe;
mod ransub;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_emulator::{Rate, Time};

use self::probe::{Probes, Standing};
use self::ransub::{Flavour, Subset};
use crate::history::History;
use crate::node::{Context, Protocol};
use crate::options::{period, rate};
use crate::{Conn, Item, PeerId};

type Cx = Context<Saro>;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "saro")]
pub(crate) struct Options {
    /// Whom RanSub's subsets are drawn from
    #[arg(long, default_value = "ordered")]
    flavour: Flavour,
    /// How many nodes a subset holds
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = clap::value_parser!(u8).range(1..))]
    subset: u8,
    /// The most children that a node takes
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..))]
    degree: u8,
    /// The time from one subset to the next
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = period)]
    epoch: Duration,
    /// The delay from the root that no node should exceed
    #[arg(long, value_name = "TIME", default_value = "382ms", value_parser = period)]
    delay_target: Duration,
    /// The bandwidth from the root that every node should have
    #[arg(long, value_name = "RATE", default_value = "64kbit", value_parser = rate)]
    bandwidth_target: Rate,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Collect {
    epoch: u32,
    subset: Subset,
    /// The delay from the sender to its furthest descendant, and from its parent to it.
    height_us: u32,
    link_us: u32,
    /// What the sender would lose in delay by moving to its best other parent, if it could.
    loss_us: Option<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Distribute {
    epoch: u32,
    subset: Subset,
    reshuffle: bool,
    depth: u32,
    tree_height_us: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Asks for a place. A move names the epoch in whose order it is safe.
    Join {
        redirects: u8,
        moving_in: Option<u32>,
    },
    Adopted(Standing),
    Redirect(Option<PeerId>),
    /// The child has another parent, and wants the stream only a little longer.
    Leave,
    Distribute(Distribute),
    /// The paper's dummy Distribute: the subtree is cut off, and must not move or adopt.
    Orphaned,
    /// The sender's standing has changed.
    Standing(Standing),
    Collect(Collect),
    Wean,
    Data(Item),
    Probe {
        number: u8,
        #[serde(with = "serde_bytes")]
        padding: Vec<u8>,
    },
    ProbeReply {
        number: u8,
        found: Option<(Standing, bool)>,
    },
}

/// Those with a number belong to that epoch.
#[derive(Debug)]
pub(crate) enum Timer {
    NewEpoch,
    Probe(u32, PeerId),
    Decide(u32),
    CollectDeadline(u32),
    WatchParent,
    Rejoin,
    Close(Conn),
}

#[derive(Debug)]
struct Child {
    peer: PeerId,
    conn: Conn,
    collect: Collect,
    /// It has had this epoch's Distribute, and has not answered.
    is_awaited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Probing,
    Moving,
    Collecting,
    /// Until the next Distribute. The node may not move.
    Resting,
}

/// A request for a place that awaits its answer.
#[derive(Debug)]
struct Request {
    conn: Conn,
    redirects: u8,
}

pub(crate) struct Saro {
    options: Options,
    parent: Option<(PeerId, Conn)>,
    children: Vec<Child>,
    /// Links that are no longer in the tree, and still carry the stream for a moment.
    leaving: Vec<Conn>,
    request: Option<Request>,
    /// `None` while there is no way to the root.
    standing: Option<Standing>,
    link_us: u32,
    epoch: u32,
    /// When its Distribute came.
    epoch_began: Time,
    phase: Phase,
    /// When the parent last showed that it is alive.
    parent_heard: Time,
    tree_height_us: u32,
    /// This epoch's subset.
    subset: Vec<PeerId>,
    /// Whom to ask for a place, should the parent fail.
    fallbacks: Vec<PeerId>,
    probes: Probes,
    loss_us: Option<i64>,
    /// The last epoch in which the parent wants this node to move away.
    weaned_until: Option<u32>,
    history: History,
    /// Only to be reported: every peer that a subset has named, and the root's view of convergence.
    learned: BTreeSet<PeerId>,
    started: Time,
    first_on_target: Option<Time>,
    on_target_since: Option<Time>,
}

fn root(cx: &Cx) -> PeerId {
    cx.roster.bootstrap[0]
}

impl Saro {
    fn has_room(&self) -> bool {
        self.children.len() < self.options.degree.into()
    }

    fn target_us(&self) -> u32 {
        self.options.delay_target.as_micros().try_into().unwrap_or(u32::MAX)
    }

    fn tell_children(&self, cx: &mut Cx, message: &Message) {
        self.children.iter().for_each(|child| cx.send(child.conn, message));
    }

    fn set_standing(&mut self, cx: &mut Cx, standing: Standing) {
        self.standing = Some(standing);
        self.tell_children(cx, &Message::Standing(standing));
    }

    /// The stream goes along every link of the tree, so that any node can publish.
    fn forward(&self, cx: &mut Cx, item: Item, except: Option<Conn>) {
        let links = self
            .children
            .iter()
            .map(|child| child.conn)
            .chain(self.parent.map(|(_, conn)| conn))
            .chain(self.leaving.iter().copied());
        let data = Message::Data(item);
        links.filter(|&conn| Some(conn) != except).for_each(|conn| cx.send(conn, &data));
    }

    fn on_parents_message(&mut self, cx: &mut Cx, message: Message) {
        match message {
            Message::Distribute(distribute) => self.on_distribute(cx, distribute),
            Message::Standing(theirs) => self.set_standing(
                cx,
                Standing { root_delay_us: theirs.root_delay_us.saturating_add(self.link_us), ..theirs },
            ),
            Message::Orphaned => self.cut_off(cx),
            Message::Wean => self.weaned_until = Some(self.epoch.saturating_add(epoch::WEAN_EPOCHS)),
            _ => {}
        }
    }
}

impl Protocol for Saro {
    type Message = Message;
    type Timer = Timer;
    const PATIENCE: Duration = Duration::from_secs(2);

    fn new(options: &crate::Options) -> Self {
        Self {
            options: options.saro.clone(),
            parent: None,
            children: Vec::new(),
            leaving: Vec::new(),
            request: None,
            standing: None,
            link_us: 0,
            epoch: 0,
            epoch_began: Time::ZERO,
            phase: Phase::Resting,
            parent_heard: Time::ZERO,
            tree_height_us: 0,
            subset: Vec::new(),
            fallbacks: Vec::new(),
            probes: Probes::default(),
            loss_us: None,
            weaned_until: None,
            history: History::default(),
            learned: BTreeSet::new(),
            started: Time::ZERO,
            first_on_target: None,
            on_target_since: None,
        }
    }

    fn carries_content(message: &Message) -> bool {
        matches!(message, Message::Data(_))
    }

    fn start(&mut self, cx: &mut Cx) {
        self.started = cx.now;
        if cx.me == root(cx) {
            self.standing = Some(Standing { root_delay_us: 0, has_bandwidth: true });
            // So that the figure is there even if no node is ever off target.
            cx.gauge("last_off_target_s", 0.0);
            cx.set_timer(self.options.epoch, Timer::NewEpoch);
            cx.ready();
        } else {
            // The paper's nodes join at a random point, to start from a poor tree.
            self.fallbacks = cx.roster.sample(cx.me, join::FIRST_CONTACTS, &mut cx.rng);
            self.rejoin(cx);
            cx.set_timer(self.options.epoch, Timer::WatchParent);
        }
    }

    fn publish(&mut self, cx: &mut Cx, item: Item) {
        self.history.insert(item.id);
        self.forward(cx, item, None);
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.history.insert(item.id);
    }

    fn on_datagram(&mut self, cx: &mut Cx, from: PeerId, message: Message) {
        match message {
            Message::Probe { number, .. } => cx.tell(
                from,
                &Message::ProbeReply {
                    number,
                    found: self.standing.map(|standing| (standing, self.has_room())),
                },
            ),
            Message::ProbeReply { number, found } => self.probes.on_reply(from, number, cx.now, found),
            _ => {}
        }
    }

    fn on_message(&mut self, cx: &mut Cx, conn: Conn, from: PeerId, message: Message) {
        match message {
            Message::Data(item) if self.history.receive(cx, &item) => self.forward(cx, item, Some(conn)),
            Message::Join { redirects, moving_in } => self.on_join(cx, conn, from, redirects, moving_in),
            Message::Adopted(theirs) => self.on_adopted(cx, conn, from, theirs),
            Message::Redirect(to) => self.on_refused(cx, conn, to),
            Message::Leave => {
                self.leaving
                    .extend(self.children.extract_if(.., |child| child.conn == conn).map(|child| child.conn));
                self.collect_if_due(cx);
            }
            Message::Collect(collect) => self.on_collect(cx, conn, collect),
            message if self.parent == Some((from, conn)) => self.on_parents_message(cx, message),
            _ => {}
        }
    }

    fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        self.leaving.retain(|&leaving| leaving != conn);
        self.children.retain(|child| child.conn != conn);
        self.collect_if_due(cx);
        self.on_refused(cx, conn, None);
        if self.parent.is_some_and(|(_, link)| link == conn) {
            self.lose_parent(cx);
        }
    }

    fn on_timer(&mut self, cx: &mut Cx, timer: Timer) {
        match timer {
            Timer::NewEpoch => self.begin_epoch(cx),
            Timer::Probe(epoch, peer) if epoch == self.epoch => self.probe(cx, peer),
            Timer::Decide(epoch) if epoch == self.epoch && self.phase == Phase::Probing => self.decide(cx),
            Timer::CollectDeadline(epoch) if epoch == self.epoch => self.give_up_on_children(cx),
            Timer::Probe(..) | Timer::Decide(_) | Timer::CollectDeadline(_) => {}
            Timer::WatchParent => {
                // A node that is cut off further up hears so, and leaves the repair to the subtree's top.
                let patience = self.options.epoch * if self.standing.is_some() { 5 } else { 10 } / 2;
                if self.parent.is_some() && cx.now - self.parent_heard > patience {
                    self.lose_parent(cx);
                }
                cx.set_timer(self.options.epoch / 4, Timer::WatchParent);
            }
            Timer::Rejoin => self.rejoin(cx),
            Timer::Close(conn) => cx.close(conn),
        }
    }

    fn last_words(&mut self, cx: &mut Cx) {
        cx.gauge("peers_learned", self.learned.len() as f64);
        cx.gauge("epochs", self.epoch.into());
    }
}
