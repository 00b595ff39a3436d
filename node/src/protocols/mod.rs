//! The list of protocols. A new one needs a `mod` line and an entry in the list at the end.

mod crew;
mod crp;
mod gossip;
mod hierarchy;
mod plumtree;
mod pulp;
mod saro;
mod splitstream;

use crate::driver::{AnyDriver, Driver, Setup};
use crate::protocol::{Framing, Protocol};

/// Gives each `module::Type` its name on the command line, its options and its start.
macro_rules! protocols {
    ($($module:ident::$protocol:ident $help:literal,)*) => {
        #[derive(Clone, Copy, Debug, clap::ValueEnum)]
        #[value(rename_all = "lower")]
        pub(crate) enum ProtocolName {
            $(#[value(help = $help)] $protocol,)*
        }

        #[derive(Clone, Debug, clap::Args)]
        pub(crate) struct ProtocolOptions {
            $(
                #[command(flatten, next_help_heading = stringify!($module))]
                $module: <$module::$protocol as Protocol>::Options,
            )*
        }

        impl ProtocolName {
            pub fn framing(self) -> Framing {
                match self {
                    $(Self::$protocol => $module::$protocol::FRAMING,)*
                }
            }

            pub fn start(self, options: &ProtocolOptions, setup: Setup<'_>) -> Box<dyn AnyDriver> {
                match self {
                    $(Self::$protocol => {
                        Box::new(Driver::<$module::$protocol>::start(&options.$module, setup))
                    })*
                }
            }
        }
    };
}

protocols! {
    crew::Crew "Concurrent pulls of chunks, over the Bounce overlay",
    gossip::Gossip "Asynchronous push gossip over TCP",
    pulp::Pulp "A short push, then adaptive pulls, over Cyclon",
    saro::Saro "A tree that improves itself with RanSub's random subsets",
    crp::Crp "Scoped flooding and a shared tree, on a ring with chords",
    hierarchy::Hierarchy "Flat, hierarchical or adaptive gossip in the Leaf Box Hierarchy",
    plumtree::Plumtree "Epidemic broadcast trees, over HyParView",
    splitstream::SplitStream "Sixteen stripes, each on a tree of its own, over Pastry",
}
