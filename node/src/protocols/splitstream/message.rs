//! SplitStream's messages and timers.

use serde::{Deserialize, Serialize};

use super::pastry::Key;
use crate::context::{Context, Wire};
use crate::item::Manifest;
use crate::peer::PeerId;

pub(super) type Cx = Context<Message, Timer>;

pub(super) const STRIPES: usize = 16;

/// One for each first digit, so that the inner nodes of its tree are the leaves of all the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stripe(u8);

impl Stripe {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..STRIPES as u8).map(Self)
    }

    /// Chunks take the stripes in turn, and each item goes on where the last one ended.
    pub fn of(manifest: &Manifest, chunk: u32) -> Self {
        let number = manifest.id.serial.wrapping_mul(manifest.chunks()).wrapping_add(chunk);
        Self((number as usize % STRIPES) as u8)
    }

    pub fn index(self) -> usize {
        usize::from(self.0) % STRIPES
    }

    /// The middle of its digit's part of the ring.
    pub fn key(self) -> Key {
        (self.index() as Key) << 60 | 1 << 59
    }
}

/// How a node has come upon the one that it asks to be its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Search {
    /// By Pastry's route, or as a former sibling. The child that fits worst must go for it.
    Route,
    /// At random. No child must go for it.
    Spare,
    /// At random, when all that have the stripe seem to be full. A child of another stripe must go for it.
    LastResort,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Asks to be a child.
    Subscribe(Stripe, Search),
    /// Adopts a child, and keeps it informed: the nodes from the root to the sender,
    /// or none while it is cut off.
    Path(Vec<PeerId>),
    /// Refuses or drops a child, and names the siblings that it may try.
    Orphaned(Vec<PeerId>),
    Chunk(Chunk),
    Ping,
    Pong,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub manifest: Manifest,
    pub number: u32,
    #[serde(with = "serde_bytes")]
    pub data: Vec<u8>,
}

impl Wire for Message {
    fn carries_content(&self) -> bool {
        matches!(self, Self::Chunk(_))
    }
}

#[derive(Debug)]
pub(crate) enum Timer {
    Heartbeat,
    Probe(PeerId),
    Subscribe(Stripe),
}
