//! SARO's messages and timers.

use serde::{Deserialize, Serialize};

use super::probe::RootPath;
use super::ransub::Subset;
use crate::context::{Context, Wire};
use crate::interface::Conn;
use crate::item::Item;
use crate::peer::PeerId;

pub(super) type Cx = Context<Message, Timer>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Collect {
    pub epoch: u32,
    pub subset: Subset,
    /// The delay from the sender to its furthest descendant, and from its parent to it.
    pub height_us: u32,
    pub link_us: u32,
    /// What the sender would lose in delay by moving to its best other parent, if it could.
    pub loss_us: Option<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Distribute {
    pub epoch: u32,
    pub subset: Subset,
    pub reshuffle: bool,
    pub depth: u32,
    pub tree_height_us: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Asks for a place. A move names the epoch in whose order it is safe.
    Join {
        redirects: u8,
        moving_in: Option<u32>,
    },
    Adopted(RootPath),
    Redirect(Option<PeerId>),
    /// Opens a child's second connection to its parent, which carries the stream and nothing else.
    Subscribe,
    /// The child has another parent, and wants the stream only a little longer.
    Leave,
    Distribute(Distribute),
    /// The paper's dummy Distribute: the subtree is cut off, and must not move or adopt.
    Orphaned,
    /// The sender's path to the root has changed.
    RootPath(RootPath),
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
        found: Option<(RootPath, bool)>,
    },
}

impl Wire for Message {
    fn carries_content(&self) -> bool {
        matches!(self, Message::Data(_))
    }
}

/// A timer that carries a number belongs to the epoch with that number.
#[derive(Debug)]
pub(crate) enum Timer {
    NewEpoch,
    Probe(u32, PeerId),
    Decide(u32),
    CollectDeadline(u32),
    WatchParent,
    Rejoin,
    EndStream(Conn),
}
