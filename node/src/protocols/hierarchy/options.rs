//! The options of all three schemes.

use std::time::Duration;

use super::boxes::Layout;
use crate::parse::period;

#[derive(Clone, Copy, Debug, clap::Args)]
#[group(id = "hierarchy")]
pub(crate) struct Options {
    /// How an item spreads
    #[arg(long, default_value = "hierarchical")]
    pub(super) scheme: Scheme,
    #[command(flatten)]
    pub(super) layout: Layout,
    /// The length of a round of gossip
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = period)]
    pub(super) round: Duration,
    /// Play the rounds in step, as the paper's simulations do.
    /// Real processes are in step as far as they started together
    #[arg(long)]
    pub(super) synchronous: bool,
    /// Gossip an item only once to each member of one's own leaf box (the paper's section 5.2)
    #[arg(long)]
    pub(super) optimised: bool,
    /// How many members of a subtree an adaptive node tries as its child, before it gossips
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    pub(super) child_tries: u8,
    /// Do without the second acknowledgement, which guards against members that fail during a dissemination
    #[arg(long)]
    pub(super) single_ack: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Scheme {
    /// Gossip to anyone
    Flat,
    /// Gossip mostly to members that are near in the hierarchy
    Hierarchical,
    /// Build a tree for each item, and gossip only where that fails
    Adaptive,
}
