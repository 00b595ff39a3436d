//! SARO on RanSub, from Kostić et al., "Using Random Subsets to Build Scalable Network Services".
//!
//! Each epoch a Distribute goes down the tree. A node probes the subset that it brings, perhaps
//! moves under a better parent, and only then sends its Collect, to whichever parent it has by that
//! time. So the collect sets are true of the next epoch's tree, and that epoch's order holds.

mod collect;
mod epoch;
mod join;
mod message;
mod probe;
mod ransub;
mod state;
mod stream;
#[cfg(test)]
mod tests;

use std::time::Duration;

use self::message::{Cx, Message, Timer};
use self::probe::RootPath;
pub(super) use self::state::Saro;
use self::state::{Options, Phase, root};
use crate::common_options::CommonOptions;
use crate::interface::Conn;
use crate::item::Item;
use crate::peer::PeerId;
use crate::protocol::{Framing, Protocol};

impl Saro {
    fn on_parents_message(&mut self, cx: &mut Cx, message: Message) {
        match message {
            Message::Distribute(distribute) => self.on_distribute(cx, distribute),
            Message::RootPath(theirs) => self.set_root_path(
                cx,
                RootPath { root_delay_us: theirs.root_delay_us.saturating_add(self.link_us), ..theirs },
            ),
            Message::Orphaned => self.cut_off(cx),
            Message::Wean => self.weaned_until = Some(self.epoch.saturating_add(epoch::WEAN_EPOCHS)),
            _ => {}
        }
    }
}

impl Protocol for Saro {
    type Options = Options;
    type Message = Message;
    type Timer = Timer;
    const FRAMING: Framing = Framing::Message;
    const TIMEOUT: Duration = Duration::from_secs(2);

    fn new(options: &Options, _: &CommonOptions) -> Self {
        Self::with_options(options.clone())
    }

    fn start(&mut self, cx: &mut Cx) {
        self.started = cx.now;
        cx.count("parent_failures", 0);
        if cx.me == root(cx) {
            self.root_path = Some(RootPath { root_delay_us: 0, has_bandwidth: true });
            // The figure starts at zero, so that it is reported even if no node is ever off target.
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
        self.streams.forward(cx, item, None);
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.history.insert(item.id);
    }

    fn on_datagram(&mut self, cx: &mut Cx, from: PeerId, message: Message) {
        match message {
            Message::Probe { number, .. } => cx.send_datagram(
                from,
                &Message::ProbeReply {
                    number,
                    found: self.root_path.map(|root_path| (root_path, self.has_room())),
                },
            ),
            Message::ProbeReply { number, found } => self.probes.on_reply(from, number, cx.now, found),
            _ => {}
        }
    }

    fn on_message(&mut self, cx: &mut Cx, conn: Conn, from: PeerId, message: Message) {
        match message {
            Message::Data(item) if self.history.receive(cx, &item) => {
                self.streams.forward(cx, item, Some(conn))
            }
            Message::Join { redirects, moving_in } => self.on_join(cx, conn, from, redirects, moving_in),
            Message::Adopted(theirs) => self.on_adopted(cx, conn, from, theirs),
            Message::Redirect(to) => self.on_refused(cx, conn, to),
            Message::Subscribe if self.children.iter().any(|child| child.peer == from) => {
                self.streams.add(cx, conn, from)
            }
            Message::Subscribe => cx.close(conn),
            Message::Leave => {
                cx.close(conn);
                for child in self.children.extract_if(.., |child| child.conn == conn) {
                    self.streams.hand_over(cx, child.peer);
                }
                self.collect_if_due(cx);
            }
            Message::Collect(collect) => self.on_collect(cx, conn, collect),
            message if self.parent == Some((from, conn)) => self.on_parents_message(cx, message),
            _ => {}
        }
    }

    fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        self.streams.end(cx, conn);
        self.drop_children(cx, |child| child.conn == conn);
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
            Timer::CollectDeadline(epoch) if epoch == self.epoch => self.stop_waiting(cx),
            Timer::Probe(..) | Timer::Decide(_) | Timer::CollectDeadline(_) => {}
            Timer::WatchParent => {
                // A node that is cut off further up hears so, and leaves the repair to the subtree's top.
                let patience = self.options.epoch * if self.root_path.is_some() { 5 } else { 10 } / 2;
                if self.parent.is_some() && cx.now - self.parent_heard > patience {
                    self.lose_parent(cx);
                }
                if let Some((parent, _)) = self.parent.filter(|&(parent, _)| !self.streams.has(parent)) {
                    self.streams.subscribe(cx, parent);
                }
                cx.set_timer(self.options.epoch / 4, Timer::WatchParent);
            }
            Timer::Rejoin => self.rejoin(cx),
            Timer::EndStream(conn) => self.streams.end(cx, conn),
        }
    }

    fn on_stop(&mut self, cx: &mut Cx) {
        cx.gauge("peers_learned", self.learned.len() as f64);
        cx.gauge("epochs", self.epoch.into());
    }
}
