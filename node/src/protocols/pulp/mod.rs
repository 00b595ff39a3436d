//! PULP, from Felber et al., "PULP: an adaptive gossip-based dissemination protocol for multi-source
//! message streams", and the two baselines of its section 4.5.
//!
//! A short push seeds each item. Every message carries the sender's trading window, from which
//! nodes learn what they miss, and they pull that at a period which follows the rate of items.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use testbed_emulator::Time;

use crate::common_options::CommonOptions;
use crate::context::{Context, Wire};
use crate::cyclon::{self, Cyclon};
use crate::history::History;
use crate::item::{Item, ItemId};
use crate::parse::period;
use crate::peer::PeerId;
use crate::protocol::{Framing, Protocol};

type Cx = Context<Message, Timer>;

const FANOUT: u16 = 3;
/// The share of the members that a push should reach.
const PUSH_COVERAGE: f64 = 0.045;
/// The margins around the trading window, which the paper does not give: an item enters once its push is
/// over, and is kept a while after it has left.
const PUSH_MARGIN: Duration = Duration::from_secs(1);
const HISTORY_MARGIN: Duration = Duration::from_secs(30);
/// The most names in one message, which keeps it inside a datagram.
const LONGEST_LIST: usize = 1000;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "pulp")]
pub(crate) struct Options {
    /// PULP, or one of its halves
    #[arg(long, default_value = "hybrid")]
    phases: Phases,
    /// How many hops a push goes [default: as many as reach 4.5% of the estimated members]
    #[arg(long, value_name = "HOPS")]
    ttl: Option<u8>,
    /// The shortest time between pulls
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = period)]
    pull_min: Duration,
    /// The longest time between pulls
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = period)]
    pull_max: Duration,
    /// How often a node adjusts the time between its pulls
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = period)]
    adjust_period: Duration,
    /// For how long after an item's arrival a node offers it. A burst needs as long as its pulls will take
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = period)]
    window: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Phases {
    Hybrid,
    /// No push
    PullOnly,
    /// No periodic pull; a node that is pushed to asks the pusher for one item that it lacks
    PushOnly,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Cyclon(cyclon::Message),
    Push { item: Item, hops: u8, window: Vec<ItemId> },
    Pull { requested: Vec<ItemId>, window: Vec<ItemId> },
    PullReply { item: Option<Item>, window: Vec<ItemId> },
}

impl Wire for Message {
    fn carries_content(&self) -> bool {
        matches!(self, Message::Push { .. } | Message::PullReply { item: Some(_), .. })
    }
}

impl From<cyclon::Message> for Message {
    fn from(message: cyclon::Message) -> Self {
        Self::Cyclon(message)
    }
}

#[derive(Debug)]
pub(crate) enum Timer {
    Shuffle,
    /// Counts only if it is still the time of the next pull.
    Pull(Time),
    Adjust,
}

pub(crate) struct Pulp {
    options: Options,
    fanout: usize,
    cyclon: Cyclon,
    history: History,
    /// Each with when it was last on offer.
    missing: BTreeMap<ItemId, Time>,
    pull_period: Duration,
    next_pull: Time,
    previously_missing: usize,
    useful: usize,
    useless: usize,
}

impl Pulp {
    fn window(&self, now: Time) -> Vec<ItemId> {
        let trading = self
            .history
            .kept()
            .rev()
            .filter(|&(came, _)| (PUSH_MARGIN..=self.options.window).contains(&(now - came)));
        let mut window: Vec<_> = trading.map(|(_, id)| id).take(LONGEST_LIST).collect();
        window.reverse();
        window
    }

    fn learn(&mut self, now: Time, window: &[ItemId]) {
        let room = (4 * LONGEST_LIST).saturating_sub(self.missing.len());
        self.missing
            .extend(window.iter().filter(|&&id| !self.history.contains(id)).take(room).map(|&id| (id, now)));
    }

    fn receive(&mut self, cx: &mut Cx, item: &Item) -> bool {
        self.missing.remove(&item.id);
        let is_new = self.history.receive(cx, item);
        if is_new {
            self.history.keep(cx.now, item.clone());
        }
        is_new
    }

    /// Mixes two neighbouring values so that the expected reach is the target.
    fn ttl(&self, cx: &mut Cx) -> u8 {
        let mut wanted = self.cyclon.size_estimate() * PUSH_COVERAGE;
        let mut level = 1.0;
        let is_last = |_: &u8| {
            level *= self.fanout as f64;
            let is_last = wanted < level * cx.rng.random::<f64>();
            wanted -= level;
            is_last
        };
        (0..u8::MAX).find(is_last).unwrap_or(u8::MAX).max(1)
    }

    fn push(&mut self, cx: &mut Cx, item: Item, ttl: u8) {
        let Some(hops) = ttl.checked_sub(1) else { return };
        let push = Message::Push { item, hops, window: self.window(cx.now) };
        for peer in self.cyclon.sample(self.fanout, &mut cx.rng) {
            cx.send_datagram(peer, &push);
        }
    }

    fn pull(&mut self, cx: &mut Cx, peer: PeerId, requested: Vec<ItemId>) {
        cx.count("pulls", 1);
        cx.send_datagram(peer, &Message::Pull { requested, window: self.window(cx.now) });
    }

    fn pull_at(&mut self, cx: &mut Cx, time: Time) {
        self.next_pull = time.max(cx.now);
        cx.set_timer(time - cx.now, Timer::Pull(self.next_pull));
    }

    /// The paper's ADAPTFREQ.
    fn adjust(&mut self, cx: &mut Cx) {
        let lifetime = self.options.window + HISTORY_MARGIN;
        self.history.forget_older_than(cx.now, lifetime);
        self.missing.retain(|_, offered| cx.now - *offered < lifetime);
        let before = self.pull_period;
        let missing = self.missing.len();
        let period = match missing.saturating_sub(self.previously_missing) {
            0 if missing > 0 && self.useless <= self.useful => before.mul_f64(0.9),
            0 => before.mul_f64(1.1),
            growth => self.options.adjust_period / (growth + self.useful) as u32,
        };
        self.pull_period = period.max(self.options.pull_min).min(self.options.pull_max);
        (self.useful, self.useless, self.previously_missing) = (0, 0, missing);
        if self.options.phases != Phases::PushOnly && self.pull_period != before {
            cx.gauge("pull_period_s", self.pull_period.as_secs_f64());
            if self.next_pull - cx.now > self.pull_period {
                let wait = self.pull_period.mul_f64(cx.rng.random());
                self.pull_at(cx, cx.now + wait);
            }
        }
    }
}

impl Protocol for Pulp {
    type Options = Options;
    type Message = Message;
    type Timer = Timer;
    const FRAMING: Framing = Framing::Datagram;

    fn new(options: &Options, common: &CommonOptions) -> Self {
        let (cyclon, history, missing, next_pull) = Default::default();
        let fanout = common.fanout.unwrap_or(FANOUT).into();
        let pull_period = options.pull_max;
        Self {
            options: options.clone(),
            fanout,
            cyclon,
            history,
            missing,
            pull_period,
            next_pull,
            previously_missing: 0,
            useful: 0,
            useless: 0,
        }
    }

    fn start(&mut self, cx: &mut Cx) {
        self.cyclon.start(cx);
        cx.set_timer_within(cyclon::PERIOD, Timer::Shuffle);
        cx.set_timer_within(self.options.adjust_period, Timer::Adjust);
        if self.options.phases != Phases::PushOnly {
            let wait = self.pull_period.mul_f64(cx.rng.random());
            self.pull_at(cx, cx.now + wait);
        }
    }

    fn publish(&mut self, cx: &mut Cx, item: Item) {
        self.history.insert(item.id);
        self.history.keep(cx.now, item.clone());
        if self.options.phases != Phases::PullOnly {
            let ttl = self.options.ttl.unwrap_or_else(|| self.ttl(cx));
            self.push(cx, item, ttl);
        }
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.history.insert(item.id);
    }

    fn on_datagram(&mut self, cx: &mut Cx, from: PeerId, message: Message) {
        match message {
            Message::Cyclon(message) => {
                self.cyclon.on_message(cx, from, message);
                cx.ready();
            }
            Message::Push { item, hops, window } => {
                let is_new = self.receive(cx, &item);
                cx.count("reached_by_push", is_new.into());
                cx.count("push_duplicates", (!is_new).into());
                if is_new {
                    self.push(cx, item, hops);
                }
                match window.iter().find(|&&id| !self.history.contains(id)) {
                    Some(&oldest) if self.options.phases == Phases::PushOnly => {
                        self.pull(cx, from, vec![oldest])
                    }
                    _ => self.learn(cx.now, &window),
                }
            }
            Message::Pull { requested, window } => {
                let item =
                    requested.into_iter().take(LONGEST_LIST).find_map(|id| self.history.get(id)).cloned();
                cx.send_datagram(from, &Message::PullReply { item, window: self.window(cx.now) });
                self.learn(cx.now, &window);
            }
            Message::PullReply { item, window } => {
                let is_useful = item.is_some_and(|item| self.receive(cx, &item));
                *(if is_useful { &mut self.useful } else { &mut self.useless }) += 1;
                cx.count("useless_pulls", (!is_useful).into());
                self.learn(cx.now, &window);
            }
        }
    }

    fn on_timer(&mut self, cx: &mut Cx, timer: Timer) {
        match timer {
            Timer::Shuffle => {
                self.cyclon.tick(cx);
                cx.set_timer(cyclon::PERIOD, Timer::Shuffle);
            }
            Timer::Adjust => {
                self.adjust(cx);
                cx.set_timer(self.options.adjust_period, Timer::Adjust);
            }
            Timer::Pull(time) if time == self.next_pull => {
                let mut requested: Vec<_> = self.missing.keys().copied().collect();
                requested.shuffle(&mut cx.rng);
                requested.truncate(LONGEST_LIST);
                if let Some(&peer) = self.cyclon.sample(1, &mut cx.rng).first() {
                    self.pull(cx, peer, requested);
                }
                self.pull_at(cx, cx.now + self.pull_period);
            }
            Timer::Pull(_) => {}
        }
    }

    fn on_stop(&mut self, cx: &mut Cx) {
        cx.gauge("size_estimate", self.cyclon.size_estimate());
    }
}
