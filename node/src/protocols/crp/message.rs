//! CRP's messages and timers.

use serde::{Deserialize, Serialize};

use super::ring::{Position, RingView};
use super::weight::Profile;
use crate::context::{Context, Wire};
use crate::item::Item;
use crate::peer::PeerId;

pub(super) type Cx = Context<Message, Timer>;

/// Later trees, and later beats of one tree, compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Beat {
    pub round: u32,
    pub root: PeerId,
    pub number: u32,
}

/// Node x's proposal to a node two hops away, that they swap their farthest neighbours.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Adjustment {
    pub origin: (PeerId, Profile),
    pub farthest: (PeerId, Profile),
    pub is_last_hop: bool,
}

/// A heartbeat.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub position: Position,
    pub profile: Profile,
    pub degree: u8,
    pub beat: Option<Beat>,
    pub ancestors: Vec<PeerId>,
    /// Of the successor list, and how much of that the sender has just passed to the receiver.
    pub list_size: f32,
    pub handed_over: f32,
    /// What the receiver is to the sender.
    pub is_chord: bool,
    pub is_parent: bool,
    pub is_child: bool,
    pub is_successor: bool,
    /// Only for the sender's predecessor, or a node that takes itself for that.
    pub ring: Option<RingView>,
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
    /// The sender is about to stop.
    Leave,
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
    ElectRoot(u32),
    /// `Build` and `Beat` carry the sender's ancestors.
    Build(Beat, Vec<PeerId>),
    Beat(Beat, Vec<PeerId>),
    /// The sender has lost this ancestor, and takes its successor as its parent.
    ForceParent(PeerId),
    Data {
        item: Item,
        flood: f32,
    },
}

impl Wire for Message {
    fn carries_content(&self) -> bool {
        matches!(self, Message::Data { .. })
    }
}

#[derive(Debug)]
pub(crate) enum Timer {
    PingLandmarks,
    Join,
    Heartbeat,
    Manage,
    ChangeCapacity,
}
