//! The command line of `testbed-node`.

use clap::Parser;
use testbed_emulator::Bytes;

use crate::common_options::CommonOptions;
use crate::error::SetupError;
use crate::item::{MAX_CHUNK, MAX_CHUNKS};
use crate::peer::Peer;
use crate::protocol::Framing;
use crate::protocols::{ProtocolName, ProtocolOptions};
use crate::roster::Roster;

/// Leaves room in a datagram for what goes with an item.
const MAX_DATAGRAM_ITEM: u64 = 50_000;

/// Runs one of testbed's reference protocols, as a node of a scenario.
///
/// Every protocol accepts every option and ignores those of the others, so that one `run` line
/// serves a comparison.
#[derive(Clone, Debug, Parser)]
#[command(name = "testbed-node", version)]
pub struct Options {
    /// The protocol to run
    pub(crate) protocol: ProtocolName,
    #[command(flatten)]
    pub(crate) common: CommonOptions,
    #[command(flatten)]
    pub(crate) by_protocol: ProtocolOptions,
}

impl Options {
    /// Whether a node that is restarted finds the items that it had.
    pub fn saves_items(&self) -> bool {
        !self.common.no_save
    }

    /// Checks what no single option can.
    pub fn validate(&self) -> Result<(), SetupError> {
        let size = u64::from(self.common.workload.publish.unwrap_or(0));
        let (most, remedy) = match self.protocol.framing() {
            Framing::Chunks => (MAX_CHUNKS * u64::from(self.common.chunk), "raise --chunk"),
            Framing::Message => (MAX_CHUNK, "publish more and smaller items"),
            Framing::Datagram => {
                (MAX_DATAGRAM_ITEM, "it sends each in one datagram, so publish more and smaller items")
            }
        };
        if size > most {
            Err(SetupError(format!("this protocol takes items of up to {}; {remedy}", Bytes(most))))
        } else {
            Ok(())
        }
    }
}

impl Roster {
    /// Picks from `peers` the groups that `options` name.
    pub fn new(peers: &[Peer<'_>], options: &Options) -> Result<Self, SetupError> {
        Self::of_groups(peers, &options.common.groups, &options.common.workload.sources)
    }
}
