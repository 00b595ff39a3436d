//! CRP, from Li et al., "Churn-Resilient Protocol for Massive Data Dissemination in P2P Networks".
//!
//! Nodes stand on a [`ring`] and add [`chords`] to nodes that are near and alike. An item floods
//! that overlay for a few hops, and then follows a shared [`tree`]. Every link is soft state, kept
//! alive by heartbeats that carry a node's whole [`Status`].

mod chords;
mod ring;
#[cfg(test)]
mod tests;
mod tree;
mod weight;

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};
use testbed_emulator::Time;

use self::chords::{Adjustment, Chords};
use self::ring::{Position, Ring};
use self::tree::{Beat, Tree};
use self::weight::{DISTANCE_UNIT_US, LANDMARKS, Profile, UNKNOWN};
use crate::history::History;
use crate::node::{Context, Protocol};
use crate::options::fraction;
use crate::{Item, PeerId};

type Cx = Context<Crp>;

/// The paper gives no period. A neighbour that misses three heartbeats is taken for dead.
const HEARTBEAT: Duration = Duration::from_secs(5);
const SILENCE: Duration = Duration::from_secs(16);
/// A newcomer measures the landmarks twice within this, and then joins.
const SURVEY: Duration = Duration::from_secs(4);

#[derive(Clone, Debug, clap::Args)]
#[group(id = "crp")]
pub(crate) struct Options {
    /// The share of duplicates to spend on flooding, q
    #[arg(long, value_name = "Q", default_value = "0.01", value_parser = fraction)]
    redundancy: f64,
    /// The weight of capacity against distance
    #[arg(long, default_value = "0.3", value_parser = fraction)]
    alpha: f64,
    /// The share of its capacity up to which a node seeks more links
    #[arg(long, default_value = "0.8", value_parser = fraction)]
    beta: f64,
    /// The mean of the nodes' capacities, which follow a bounded Pareto distribution
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u8).range(6..=31))]
    capacity: u8,
}

/// A heartbeat.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    position: Position,
    profile: Profile,
    degree: u8,
    beat: Option<Beat>,
    /// What the receiver is to the sender.
    is_chord: bool,
    is_parent: bool,
    is_child: bool,
    is_successor: bool,
    /// Only for the sender's predecessor, or a node that takes itself for that.
    ring: Option<ring::Outlook>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Ping,
    Pong,
    Join {
        newcomer: PeerId,
        hops: Option<u8>,
    },
    Welcome {
        position: Position,
        successors: Vec<PeerId>,
        list_size: f32,
    },
    /// With `answer`, the receiver is to send its own status back.
    Status {
        status: Box<Status>,
        answer: bool,
    },
    Balance(f32),
    Balanced(f32),
    Connection {
        origin: PeerId,
        profile: Profile,
        degree: u8,
        neighbours: Vec<PeerId>,
        hops: u8,
    },
    Adjustment(Box<Adjustment>),
    /// Swap the chord to `old`, if there is one to name, for a chord to `new`.
    Rewire {
        old: Option<PeerId>,
        new: PeerId,
        profile: Profile,
    },
    Unlink,
    /// Looks for a root of higher capacity, for the tree of this round.
    Crown(u32),
    Build(Beat),
    Beat(Beat),
    Data {
        item: Item,
        flood: f32,
    },
}

#[derive(Debug)]
pub(crate) enum Timer {
    Survey,
    Join,
    Heartbeat,
    Manage,
}

#[derive(Debug)]
struct Neighbour {
    profile: Profile,
    degree: u8,
    beat: Option<Beat>,
    heard: Time,
    is_chord: bool,
    is_child: bool,
}

pub(crate) struct Crp {
    options: Options,
    profile: Profile,
    /// When the landmarks were last pinged.
    surveyed: Time,
    /// Everyone that this node is linked to, by ring, chord or tree.
    neighbours: BTreeMap<PeerId, Neighbour>,
    ring: Ring,
    chords: Chords,
    tree: Tree,
    history: History,
}

impl Crp {
    /// The neighbours by ring or chord.
    fn overlay(&self) -> impl Iterator<Item = PeerId> {
        self.neighbours
            .iter()
            .filter(|&(&peer, neighbour)| neighbour.is_chord || self.ring.is_adjacent(peer))
            .map(|(&peer, _)| peer)
    }

    fn degree(&self) -> u8 {
        self.overlay().count().min(u8::MAX.into()) as u8
    }

    fn random_neighbour(&self, cx: &mut Cx) -> Option<PeerId> {
        self.overlay().choose(&mut cx.rng)
    }

    fn meet(&mut self, now: Time, peer: PeerId, profile: Profile) -> &mut Neighbour {
        self.neighbours.entry(peer).or_insert(Neighbour {
            profile,
            degree: 0,
            beat: None,
            heard: now,
            is_chord: false,
            is_child: false,
        })
    }

    fn send_status(&self, cx: &mut Cx, to: PeerId, answer: bool) {
        let Some(position) = self.ring.position else { return };
        let neighbour = self.neighbours.get(&to);
        let status = Status {
            position,
            profile: self.profile,
            degree: self.degree(),
            beat: self.tree.beat,
            is_chord: neighbour.is_some_and(|neighbour| neighbour.is_chord),
            is_parent: self.tree.parent == Some(to),
            is_child: neighbour.is_some_and(|neighbour| neighbour.is_child),
            is_successor: self.ring.successor() == Some(to),
            ring: self.ring.outlook_for(to),
        };
        cx.tell(to, &Message::Status { status: Box::new(status), answer });
    }

    fn on_status(&mut self, cx: &mut Cx, from: PeerId, status: &Status, answer: bool) {
        let neighbour = self.meet(cx.now, from, status.profile);
        (neighbour.profile, neighbour.degree, neighbour.beat, neighbour.heard) =
            (status.profile, status.degree, status.beat, cx.now);
        neighbour.is_child = status.is_parent;
        if status.is_chord && !neighbour.is_chord {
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

    /// Forgets those who are no longer linked to this node in any way.
    fn prune(&mut self) {
        let Self { neighbours, ring, tree, .. } = self;
        neighbours.retain(|&peer, neighbour| {
            neighbour.is_chord || neighbour.is_child || ring.is_adjacent(peer) || tree.parent == Some(peer)
        });
    }

    fn heartbeat(&mut self, cx: &mut Cx) {
        let dead: Vec<_> = self
            .neighbours
            .extract_if(.., |_, neighbour| cx.now - neighbour.heard > SILENCE)
            .map(|(peer, _)| peer)
            .collect();
        self.tend_tree(cx, &dead);
        self.tend_ring(cx, &dead);
        self.prune();
        self.neighbours.keys().for_each(|&peer| self.send_status(cx, peer, false));
        cx.set_timer(HEARTBEAT, Timer::Heartbeat);
    }

    /// Equation 10, with the successor list's size standing for log n.
    fn flooding_hops(&self) -> f32 {
        let degrees = self.overlay().map(|peer| f64::from(self.neighbours[&peer].degree));
        let (d, q) = (
            (degrees.sum::<f64>() / f64::from(self.degree().max(1))).max(2.5),
            self.options.redundancy.min(0.99),
        );
        ((self.ring.size_estimate() * q / (1.0 - q) * (d - 1.0) / (2.0 * d)).ln() / (d - 1.0).ln()).max(0.0)
            as f32
    }

    /// Algorithm 2.
    fn forward(&self, cx: &mut Cx, item: Item, flood: f32, from: PeerId) {
        let floods = cx.rng.random::<f32>() < flood;
        let data = Message::Data { item, flood: flood - 1.0 };
        for (&peer, neighbour) in self.neighbours.iter().filter(|&(&peer, _)| peer != from) {
            if floods || neighbour.is_child || self.tree.parent == Some(peer) {
                cx.tell(peer, &data);
            }
        }
    }
}

impl Protocol for Crp {
    type Message = Message;
    type Timer = Timer;

    fn new(options: &crate::Options) -> Self {
        let profile = Profile { capacity: 0, landmarks: [UNKNOWN; LANDMARKS], ring_distance: 0, ring_gap: 0 };
        let (surveyed, neighbours, ring, chords, tree, history) = Default::default();
        Self { options: options.crp.clone(), profile, surveyed, neighbours, ring, chords, tree, history }
    }

    fn carries_content(message: &Message) -> bool {
        matches!(message, Message::Data { .. })
    }

    fn start(&mut self, cx: &mut Cx) {
        // Shape 2 and scale c/2, and nothing above 8c.
        let mean = f64::from(self.options.capacity);
        let mut draws = std::iter::repeat_with(|| mean / 2.0 / (1.0 - cx.rng.random::<f64>()).sqrt());
        self.profile.capacity =
            draws.find(|&capacity| capacity <= 8.0 * mean).expect("the draws never end").round() as u8;
        let first = SURVEY.mul_f64(cx.rng.random::<f64>() / 4.0);
        [first, first + SURVEY * 3 / 8].into_iter().for_each(|wait| cx.set_timer(wait, Timer::Survey));
        cx.set_timer(SURVEY, Timer::Join);
    }

    fn publish(&mut self, cx: &mut Cx, item: Item) {
        self.history.insert(item.id);
        self.forward(cx, item, self.flooding_hops(), cx.me);
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.history.insert(item.id);
    }

    fn on_datagram(&mut self, cx: &mut Cx, from: PeerId, message: Message) {
        match message {
            Message::Ping => cx.tell(from, &Message::Pong),
            Message::Pong => {
                let distance = ((cx.now - self.surveyed).as_micros() / 2 / DISTANCE_UNIT_US)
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
            Message::Balance(theirs) => {
                let moved = self.ring.shift_list_size((theirs - self.ring.list_size) / 2.0);
                cx.tell(from, &Message::Balanced(-moved));
            }
            Message::Balanced(amount) => drop(self.ring.shift_list_size(amount)),
            Message::Connection { origin, profile, degree, neighbours, hops } => {
                self.on_connection(cx, origin, profile, degree, neighbours, hops)
            }
            Message::Adjustment(adjustment) => self.on_adjustment(cx, adjustment),
            Message::Rewire { old, new, profile } => self.rewire(cx, old, new, profile),
            Message::Unlink => self.drop_chord(from),
            Message::Crown(round) => self.on_crown(cx, round),
            Message::Build(beat) => self.on_build(cx, from, beat),
            Message::Beat(beat) => self.on_beat(cx, from, beat),
            Message::Data { item, flood } => {
                if self.history.receive(cx, &item) {
                    self.forward(cx, item, flood, from);
                }
            }
        }
    }

    fn on_timer(&mut self, cx: &mut Cx, timer: Timer) {
        match timer {
            Timer::Survey => {
                self.surveyed = cx.now;
                for (rank, landmark) in cx.roster.clone().members.iter().copied().take(LANDMARKS).enumerate()
                {
                    if landmark == cx.me {
                        self.profile.landmarks[rank] = 0;
                    }
                    cx.tell(landmark, &Message::Ping);
                }
            }
            Timer::Join => self.try_to_join(cx),
            Timer::Heartbeat => self.heartbeat(cx),
            Timer::Manage => self.manage(cx),
        }
    }

    fn last_words(&mut self, cx: &mut Cx) {
        cx.gauge("degree", self.degree().into());
        cx.gauge("successor_list", self.ring.list_size.into());
    }
}
