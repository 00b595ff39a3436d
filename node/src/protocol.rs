//! What a protocol must implement.

use std::fmt::Debug;
use std::time::Duration;

use crate::common_options::CommonOptions;
use crate::context::{Context, Wire};
use crate::interface::Conn;
use crate::item::Item;
use crate::peer::PeerId;

type Cx<P> = Context<<P as Protocol>::Message, <P as Protocol>::Timer>;

/// A dissemination protocol. It acts on the world only through its [`Context`].
pub(crate) trait Protocol: Sized + 'static {
    /// The protocol's own part of the command line.
    type Options: clap::Args + Clone + Debug;
    type Message: Wire;
    type Timer;
    const FRAMING: Framing;
    /// How long an answer may make no progress before its connection is given up.
    const TIMEOUT: Duration = Duration::from_secs(10);

    fn new(options: &Self::Options, common: &CommonOptions) -> Self;
    fn start(&mut self, cx: &mut Cx<Self>);
    fn publish(&mut self, cx: &mut Cx<Self>, item: Item);
    /// Takes back an item that the node had before a restart.
    fn restore(&mut self, cx: &mut Cx<Self>, item: Item);
    fn on_datagram(&mut self, _: &mut Cx<Self>, _from: PeerId, _: Self::Message) {}
    fn on_message(&mut self, _: &mut Cx<Self>, _: Conn, _from: PeerId, _: Self::Message) {}
    /// Called for every connection that ends other than by [`Context::close`].
    fn on_closed(&mut self, _: &mut Cx<Self>, _: Conn) {}
    fn on_timer(&mut self, cx: &mut Cx<Self>, timer: Self::Timer);
    /// The node is about to stop: the time for figures that are of interest only at the end.
    fn on_stop(&mut self, _: &mut Cx<Self>) {}
}

/// How a protocol sends an item, which sets how large one can be.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Framing {
    /// Cut into chunks of `--chunk`.
    Chunks,
    /// Whole, in one message on a connection.
    Message,
    /// Whole, in one datagram.
    Datagram,
}

/// For a protocol that has no options of its own.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub(crate) struct NoOptions;
