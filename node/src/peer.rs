//! The nodes of a scenario.

use serde::{Deserialize, Serialize};

/// A node's line in the peers file, from zero. Messages name nodes this way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId(pub u32);

impl PeerId {
    /// A hash that all nodes agree on: SplitMix64's finaliser.
    pub(crate) fn hashed(self) -> u64 {
        let mix = |x: u64, shift: u32, factor: u64| (x ^ (x >> shift)).wrapping_mul(factor);
        let x = u64::from(self.0).wrapping_add(0x9e37_79b9_7f4a_7c15);
        let x = mix(mix(x, 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb);
        x ^ (x >> 31)
    }

    /// The peer's hash, as a number from zero to one.
    pub(crate) fn unit_hash(self) -> f64 {
        self.hashed() as f64 / u64::MAX as f64
    }
}

/// What a line of the peers file says of a node's part in a protocol.
#[derive(Clone, Copy, Debug)]
pub struct Peer<'a> {
    /// The group in the scenario.
    pub group: &'a str,
    /// The part of the network that the node is in.
    pub domain: &'a str,
}
