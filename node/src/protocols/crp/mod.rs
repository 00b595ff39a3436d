//! CRP, from Li et al., "Churn-Resilient Protocol for Massive Data Dissemination in P2P Networks".
//!
//! Nodes stand on a [`ring`] and add [`chords`] to nodes that are near and alike. An item floods
//! that overlay for a few hops, and then follows a shared [`tree`]. Every link is soft state, kept
//! alive by heartbeats that carry a node's whole [`Status`].

mod chords;
mod join;
mod message;
mod ring;
mod state;
#[cfg(test)]
mod tests;
mod tree;
mod weight;

use std::time::Duration;

use rand::RngExt;

use self::message::{Cx, Message, Status, Timer};
pub(super) use self::state::Crp;
use self::state::{FAILURE_TIMEOUT, HEARTBEAT, MIN_DEGREE, Options};
use self::weight::{DISTANCE_UNIT_US, LANDMARKS, Profile, UNKNOWN};
use crate::common_options::CommonOptions;
use crate::item::Item;
use crate::peer::PeerId;
use crate::protocol::{Framing, Protocol};

/// A newcomer measures the landmarks twice within this, and then joins.
const LANDMARK_TIME: Duration = Duration::from_secs(4);

impl Crp {
    fn on_status(&mut self, cx: &mut Cx, from: PeerId, status: &Status, answer: bool) {
        let neighbour = self.meet(cx.now, from, status.profile);
        neighbour.profile = status.profile;
        neighbour.degree = status.degree;
        neighbour.beat = status.beat;
        neighbour.heard = cx.now;
        (neighbour.is_child, neighbour.list_size) = (status.is_parent, status.list_size);
        neighbour.ancestors.clone_from(&status.ancestors);
        let is_new_chord = status.is_chord && !neighbour.is_chord;
        self.ring.shift_list_size(status.handed_over);
        if is_new_chord {
            self.accept_chord(cx, from, status.profile);
        }
        let must_correct = self.follow_ring(cx, from, status);
        if answer || must_correct || (status.is_child && self.tree.parent != Some(from)) {
            self.send_status(cx, from, false);
        }
        if self.tree.beat.is_none() {
            self.find_parent(cx);
        }
        self.prune();
    }

    fn heartbeat(&mut self, cx: &mut Cx) {
        let dead: Vec<_> = self
            .neighbours
            .extract_if(.., |_, neighbour| cx.now - neighbour.heard > FAILURE_TIMEOUT)
            .map(|(peer, _)| peer)
            .collect();
        self.repair(cx, &dead);
        self.watch_beat(cx);
        let (partner, amount) = self.balance(cx).unzip();
        for &peer in self.neighbours.keys() {
            self.send_status_with(cx, peer, false, amount.filter(|_| partner == Some(peer)).unwrap_or(0.0));
        }
        self.figures = (self.degree(), self.ring.list_size);
        cx.set_timer(HEARTBEAT, Timer::Heartbeat);
    }

    fn repair(&mut self, cx: &mut Cx, gone: &[PeerId]) {
        self.repair_tree(cx, gone);
        self.repair_ring(cx, gone);
        self.prune();
    }

    /// Section 4.1: takes off the successor list what evens it with a random neighbour's,
    /// to hand to that one.
    fn balance(&mut self, cx: &mut Cx) -> Option<(PeerId, f32)> {
        let partner = self.random_neighbour(cx)?;
        let excess = (self.ring.list_size - self.neighbours[&partner].list_size).max(0.0);
        Some((partner, -self.ring.shift_list_size(-excess / 2.0)))
    }

    fn draw_capacity(&mut self, cx: &mut Cx) {
        // Shape 2 and scale c/2, and nothing above 8c.
        let mean = f64::from(self.options.capacity);
        let mut draws = std::iter::repeat_with(|| mean / 2.0 / (1.0 - cx.rng.random::<f64>()).sqrt());
        self.profile.capacity =
            draws.find(|&capacity| capacity <= 8.0 * mean).expect("the draws never end").round() as u8;
        if let Some(period) = self.options.capacity_period {
            cx.set_timer_within(2 * period, Timer::ChangeCapacity);
        }
    }

    /// Equation 10. The successor list stands for the size, and the neighbours' degrees for everyone's.
    fn flooding_hops(&self) -> f32 {
        let degrees = self.overlay().map(|peer| f64::from(self.neighbours[&peer].degree));
        let local_degree = degrees.sum::<f64>() / f64::from(self.degree().max(1));
        let d = self.options.assume_degree.unwrap_or(local_degree).max(MIN_DEGREE);
        let n = self.options.assume_size.unwrap_or(self.ring.size_estimate());
        let q = self.options.redundancy.min(0.99);
        ((n * q / (1.0 - q) * (d - 1.0) / (2.0 * d)).ln() / (d - 1.0).ln()).max(0.0) as f32
    }

    /// Algorithm 2.
    fn forward(&self, cx: &mut Cx, item: Item, flood: f32, from: PeerId) {
        let floods = cx.rng.random::<f32>() < flood;
        let data = Message::Data { item, flood: flood - 1.0 };
        for (&peer, neighbour) in self.neighbours.iter().filter(|&(&peer, _)| peer != from) {
            if floods || neighbour.is_child || self.tree.parent == Some(peer) {
                cx.send_datagram(peer, &data);
            }
        }
    }
}

impl Protocol for Crp {
    type Options = Options;
    type Message = Message;
    type Timer = Timer;
    const FRAMING: Framing = Framing::Datagram;

    fn new(options: &Options, _: &CommonOptions) -> Self {
        let profile = Profile { capacity: 0, landmarks: [UNKNOWN; LANDMARKS], ring_distance: 0, ring_gap: 0 };
        let (pinged, neighbours, ring, chords, tree, history, figures) = Default::default();
        Self { options: options.clone(), profile, pinged, neighbours, ring, chords, tree, history, figures }
    }

    fn start(&mut self, cx: &mut Cx) {
        self.draw_capacity(cx);
        let first = LANDMARK_TIME.mul_f64(cx.rng.random::<f64>() / 4.0);
        for wait in [first, first + LANDMARK_TIME * 3 / 8] {
            cx.set_timer(wait, Timer::PingLandmarks);
        }
        cx.set_timer(LANDMARK_TIME, Timer::Join);
    }

    fn publish(&mut self, cx: &mut Cx, item: Item) {
        self.history.insert(item.id);
        let hops = self.flooding_hops();
        cx.gauge("flooding_hops", hops.into());
        self.forward(cx, item, hops, cx.me);
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.history.insert(item.id);
    }

    fn on_datagram(&mut self, cx: &mut Cx, from: PeerId, message: Message) {
        match message {
            Message::Ping => cx.send_datagram(from, &Message::Pong),
            Message::Pong => {
                let distance = ((cx.now - self.pinged).as_micros() / 2 / DISTANCE_UNIT_US)
                    .min((UNKNOWN - 1).into()) as u16;
                if let Some(known) =
                    cx.roster.rank(from).and_then(|rank| self.profile.landmarks.get_mut(rank))
                {
                    *known = distance.min(*known);
                }
            }
            Message::Welcome { position, successors, list_size } => {
                self.on_welcome(cx, from, position, successors, list_size)
            }
            _ if self.ring.position.is_none() => {}
            Message::Join { newcomer, hops } => self.on_join(cx, newcomer, hops),
            Message::Status { status, answer } => self.on_status(cx, from, &status, answer),
            Message::Leave => {
                self.neighbours.remove(&from);
                self.repair(cx, &[from]);
            }
            Message::Connection { origin, profile, degree, neighbours, hops } => {
                self.on_connection(cx, origin, profile, degree, neighbours, hops)
            }
            Message::Adjustment(adjustment) => self.on_adjustment(cx, adjustment),
            Message::Rewire { old, new, profile } => self.rewire(cx, old, new, profile),
            Message::Unlink => self.drop_chord(from),
            Message::ElectRoot(round) => self.elect_root(cx, round),
            Message::Build(beat, ancestors) => self.on_build(cx, from, beat, &ancestors),
            Message::Beat(beat, ancestors) => self.on_beat(cx, from, beat, &ancestors),
            Message::ForceParent(lost) => self.switch_parent(cx, lost),
            Message::Data { item, flood } => {
                if self.history.receive(cx, &item) {
                    self.forward(cx, item, flood, from);
                }
            }
        }
    }

    fn on_timer(&mut self, cx: &mut Cx, timer: Timer) {
        match timer {
            Timer::PingLandmarks => {
                self.pinged = cx.now;
                for (rank, landmark) in cx.roster.clone().members.iter().copied().take(LANDMARKS).enumerate()
                {
                    if landmark == cx.me {
                        self.profile.landmarks[rank] = 0;
                    }
                    cx.send_datagram(landmark, &Message::Ping);
                }
            }
            Timer::Join => self.try_to_join(cx),
            Timer::Heartbeat => self.heartbeat(cx),
            Timer::Manage => self.manage(cx),
            Timer::ChangeCapacity => {
                self.draw_capacity(cx);
                self.shed_chords(cx);
            }
        }
    }

    fn on_stop(&mut self, cx: &mut Cx) {
        let (degree, list_size) = self.figures;
        cx.gauge("degree", degree.into());
        cx.gauge("successor_list", list_size.into());
        for &peer in self.neighbours.keys() {
            cx.send_datagram(peer, &Message::Leave);
        }
    }
}
