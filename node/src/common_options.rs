//! The options that all protocols share.

use std::time::Duration;

use crate::item::MAX_CHUNK;
use crate::parse::{period, size_up_to};
use crate::{roster, workload};

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct CommonOptions {
    #[command(flatten)]
    pub groups: roster::Groups,
    /// The size of the pieces that crew, gossip and splitstream cut an item into
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = size_up_to(MAX_CHUNK))]
    pub chunk: u32,
    /// How many members a node passes a new item to, in plumtree keeps as neighbours,
    /// or in splitstream takes as children [default: the paper's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub fanout: Option<u16>,
    /// Keep delivered items in memory only, not in the node's folder
    #[arg(long)]
    pub no_save: bool,
    /// Report all metrics this seldom, to keep a long run's event log small [default: counts every 30s,
    /// and the rest as they change]
    #[arg(long, value_name = "TIME", value_parser = period)]
    pub metrics_period: Option<Duration>,

    #[command(flatten, next_help_heading = "What to publish")]
    pub workload: workload::Options,
}
