//! The command line of `testbed-node`.

use std::time::Duration;

use clap::{Parser, ValueEnum};
use testbed_emulator::{Bytes, Rate, UnitError, parse_duration};

use crate::item::{MAX_CHUNK, MAX_CHUNKS};
use crate::{crew, crp, gossip, hierarchy, pulp, saro, workload};

/// Leaves room in a datagram for what goes with an item.
const MAX_DATAGRAM_ITEM: u64 = 50_000;

/// Options that do not fit together, or do not fit the scenario.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(pub(crate) String);

/// Runs one of testbed's reference protocols, as a node of a scenario.
///
/// Every protocol accepts every option and ignores those of the others, so that one `run` line
/// serves a comparison.
#[derive(Clone, Debug, Parser)]
#[command(name = "testbed-node", version)]
pub struct Options {
    /// The protocol to run
    pub(crate) protocol: ProtocolName,
    /// The groups whose nodes take part [default: all]
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    pub(crate) members: Vec<String>,
    /// The groups whose first ten nodes a newcomer contacts; the very first is the root or founder, where there is one [default: the first sixth of the members, two to ten]
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    pub(crate) bootstrap: Vec<String>,
    /// The size of the pieces that crew and gossip cut an item into
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = size_up_to(MAX_CHUNK))]
    pub(crate) chunk: u32,
    /// How many members a node passes a new item to, or in plumtree keeps as neighbours [default: the paper's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub(crate) fanout: Option<u16>,
    /// Keep delivered items in memory only, not in the node's folder
    #[arg(long)]
    pub(crate) no_save: bool,

    #[command(flatten, next_help_heading = "What to publish")]
    pub(crate) workload: workload::Options,
    #[command(flatten, next_help_heading = "crew")]
    pub(crate) crew: crew::Options,
    #[command(flatten, next_help_heading = "gossip")]
    pub(crate) gossip: gossip::Options,
    #[command(flatten, next_help_heading = "pulp")]
    pub(crate) pulp: pulp::Options,
    #[command(flatten, next_help_heading = "saro")]
    pub(crate) saro: saro::Options,
    #[command(flatten, next_help_heading = "crp")]
    pub(crate) crp: crp::Options,
    #[command(flatten, next_help_heading = "hierarchy")]
    pub(crate) hierarchy: hierarchy::Options,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum ProtocolName {
    /// Concurrent pulls of chunks, over the Bounce overlay
    Crew,
    /// Asynchronous push gossip over TCP
    Gossip,
    /// A short push, then adaptive pulls, over Cyclon
    Pulp,
    /// A tree that improves itself with RanSub's random subsets
    Saro,
    /// Scoped flooding and a shared tree, on a ring with chords
    Crp,
    /// Flat, hierarchical or adaptive gossip in the Leaf Box Hierarchy
    Hierarchy,
    /// Epidemic broadcast trees
    Plumtree,
}

impl Options {
    /// Whether a node that is restarted finds the items that it had.
    pub fn saves_items(&self) -> bool {
        !self.no_save
    }

    /// Checks what no single option can.
    pub fn validate(&self) -> Result<(), SetupError> {
        let size = u64::from(self.workload.publish.unwrap_or(0));
        let (most, remedy) = match self.protocol {
            ProtocolName::Crew | ProtocolName::Gossip => {
                (MAX_CHUNKS * u64::from(self.chunk), "raise --chunk")
            }
            ProtocolName::Saro => (MAX_CHUNK, "publish more and smaller items"),
            _ => (MAX_DATAGRAM_ITEM, "it sends each in one datagram, so publish more and smaller items"),
        };
        if size > most {
            Err(SetupError(format!("this protocol takes items of up to {}; {remedy}", Bytes(most))))
        } else {
            Ok(())
        }
    }
}

fn with_remedy(error: UnitError) -> String {
    format!("{error}; {}", error.remedy())
}

pub(crate) fn size_up_to(most: u64) -> impl Fn(&str) -> Result<u32, String> + Clone {
    move |text| match text.parse().map_err(with_remedy)? {
        Bytes(size) if (1..=most).contains(&size) => Ok(size as u32),
        _ => Err(format!("the size must be from 1 B to {}", Bytes(most))),
    }
}

pub(crate) fn time(text: &str) -> Result<Duration, String> {
    parse_duration(text).map_err(with_remedy)
}

/// A time between repetitions, which would spin a node if it were zero.
pub(crate) fn period(text: &str) -> Result<Duration, String> {
    Some(time(text)?).filter(|time| *time >= Duration::from_millis(1)).ok_or("the least is 1ms".to_owned())
}

pub(crate) fn rate(text: &str) -> Result<Rate, String> {
    text.parse().map_err(with_remedy)
}

pub(crate) fn fraction(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number| (0.0..=1.0).contains(number)).ok_or("give a number from 0 to 1")
}
