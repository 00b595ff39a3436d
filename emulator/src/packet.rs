//! A packet on its way, and what can become of it.

use crate::{DropCause, NodeId, PipeId, RouterId, Time};

/// How a packet's journey ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The packet reached its destination.
    Delivered,
    /// The model dropped it.
    Dropped(DropCause),
    /// A pipe has made a copy of the packet.
    /// The packet travels on, and one more outcome will carry its payload.
    Duplicated,
}

/// A packet that has left the network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome<P> {
    /// What the sender gave to [`Emulator::send`](crate::Emulator::send).
    pub payload: P,
    /// The node that the packet is addressed to.
    pub to: NodeId,
    /// When it entered the network.
    pub sent: Time,
    /// When it left, by the model, however late the caller came to ask.
    pub at: Time,
    /// Whether it arrived.
    pub fate: Fate,
    /// A pipe has damaged it. What that means for its bytes is up to the caller.
    pub is_corrupted: bool,
}

/// What [`Emulator::step`](crate::Emulator::step) has to tell of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// What [`Emulator::poll`](crate::Emulator::poll) would have said.
    Met(Fate),
    /// The packet has come out of a tapped pipe, and travels on.
    Crossed(PipeId),
    /// The packet was to [fan out](Packet::fans_out) at this router, which
    /// [sends](crate::Emulator::send_from) the copies.
    Reached(RouterId),
    /// The packet's time to live ran out at this router.
    Expired(RouterId),
    /// The packet is larger than a pipe's MTU. This counts as a drop unless the packet may be fragmented.
    TooBig {
        /// Where its fragments are to [`enter`](crate::Emulator::enter).
        pipe: PipeId,
        /// The most that fits.
        mtu: u16,
        /// The router that the pipe starts at, or for a node's uplink ends at.
        router: RouterId,
    },
}

/// A packet's part in explicit congestion notification (RFC 3168).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Ecn {
    /// A congested pipe cannot mark the packet, and can only drop it.
    #[default]
    Incapable,
    /// A pipe may mark it.
    Capable,
    /// A pipe has marked it.
    Marked,
}

/// A packet inside the network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Packet<P> {
    /// The caller's own data, which travels with the packet.
    pub payload: P,
    /// The node that sent the packet.
    pub from: NodeId,
    /// The node that the packet is addressed to.
    pub to: NodeId,
    /// The packet's size in bytes.
    pub size: u16,
    /// The time to live. Each router lowers it by one, but not below one.
    pub ttl: u8,
    /// Whether a router drops the packet when it cannot lower the time to live any further.
    pub may_expire: bool,
    /// Whether the caller will fragment the packet if it is too big.
    pub may_fragment: bool,
    /// A pipe has damaged it.
    pub is_corrupted: bool,
    /// Whether a pipe may mark it, or has.
    pub ecn: Ecn,
    /// The packet goes no further than its first router, where the caller makes a copy for each receiver.
    pub fans_out: bool,
    /// When it entered the network.
    pub sent: Time,
    /// When it leaves the pipe that it is in, or left the last one.
    pub due: Time,
}

impl<P> Packet<P> {
    /// A packet that enters at `at`, and never expires.
    pub fn new(at: Time, from: NodeId, to: NodeId, size: u16, payload: P) -> Self {
        Self {
            payload,
            from,
            to,
            size,
            ttl: 64,
            may_expire: false,
            may_fragment: false,
            is_corrupted: false,
            ecn: Ecn::Incapable,
            fans_out: false,
            sent: at,
            due: at,
        }
    }

    /// The same packet with another payload.
    pub fn carrying<Q>(&self, payload: Q) -> Packet<Q> {
        let Self {
            from,
            to,
            size,
            ttl,
            may_expire,
            may_fragment,
            is_corrupted,
            ecn,
            fans_out,
            sent,
            due,
            ..
        } = *self;
        Packet {
            payload,
            from,
            to,
            size,
            ttl,
            may_expire,
            may_fragment,
            is_corrupted,
            ecn,
            fans_out,
            sent,
            due,
        }
    }

    pub(crate) fn expires_here(&self) -> bool {
        self.may_expire && self.ttl <= 1
    }

    pub(crate) fn end(self, fate: Fate) -> Outcome<P> {
        let Self { payload, to, sent, due: at, is_corrupted, .. } = self;
        Outcome { payload, to, sent, at, fate, is_corrupted }
    }
}
