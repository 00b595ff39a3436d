//! CREW, from Deshpande et al., "ReCREW: A Reliable Flash-Dissemination System".
//!
//! An item's metadata floods the [`bounce`] overlay. Each node then pulls the chunks it lacks from
//! nodes that a random [`walker`] finds, as many at once as its [`bandwidth`] allows.

mod bandwidth;
mod bounce;
mod census;
mod message;
#[cfg(test)]
mod tests;
mod transfer;
mod walker;

use std::time::Duration;

use self::bounce::Bounce;
use self::census::Census;
use self::message::{Cx, Exchange, Message, Timer};
use self::transfer::{Transfers, Variant};
use self::walker::Walker;
use crate::common_options::CommonOptions;
use crate::interface::Conn;
use crate::item::{Chunks, Item, ItemId};
use crate::parse::period;
use crate::peer::PeerId;
use crate::protocol::{Framing, Protocol};

/// How long a census waits for the neighbours' answers.
const CENSUS_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, clap::Args)]
#[group(id = "crew")]
pub(crate) struct Options {
    /// Which form of CREW
    #[arg(long, default_value = "concurrent")]
    variant: Variant,
    /// How many overlay neighbours a node keeps
    #[arg(
        long,
        value_name = "N",
        default_value_t = 5,
        value_parser = clap::value_parser!(u16).range(1..=100),
    )]
    neighbours: u16,
    /// How often a node with more neighbours than that considers dropping them all
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = period)]
    drop_period: Duration,
    /// Report this often each node's `neighbours`, `neighbours_in_other_domains` and `clustering`
    #[arg(long, value_name = "TIME", value_parser = period)]
    census: Option<Duration>,
}

pub(crate) struct Crew {
    chunk_size: u32,
    overlay: Bounce,
    walker: Walker,
    transfers: Transfers,
    census: Census,
    census_period: Option<Duration>,
}

impl Crew {
    /// Takes on an item that is new here, and floods its metadata.
    fn learn(&mut self, cx: &mut Cx, chunks: Chunks, from: Option<PeerId>) {
        let manifest = chunks.manifest;
        if self.transfers.add(chunks) {
            for (_, conn) in self.overlay.links().filter(|&(neighbour, _)| Some(neighbour) != from) {
                cx.send(conn, &Message::Metadata(manifest));
            }
        }
    }

    /// Section 4.2: a node that missed the flood pulls the metadata from whoever mentions the item.
    fn ask_if_unknown(&self, cx: &mut Cx, conn: Conn, item: ItemId) {
        if self.transfers.manifest(item).is_none() {
            cx.send(conn, &Message::GetMetadata(item));
        }
    }

    /// Starts whatever the last event has made possible.
    fn proceed(&mut self, cx: &mut Cx) {
        self.overlay.seek(cx, &mut self.walker);
        self.transfers.start_more(cx, &mut self.walker);
        self.walker.look_ahead(cx, |cx| self.overlay.random_neighbour(cx, None));
    }
}

impl Protocol for Crew {
    type Options = Options;
    type Message = Message;
    type Timer = Timer;
    const FRAMING: Framing = Framing::Chunks;
    /// Outlasts two lost SYNs in a row, which cost three seconds.
    const TIMEOUT: Duration = Duration::from_secs(6);

    fn new(options: &Options, common: &CommonOptions) -> Self {
        Self {
            chunk_size: common.chunk,
            overlay: Bounce::new(options.neighbours.into(), options.drop_period),
            walker: Walker::default(),
            transfers: Transfers::new(options.variant),
            census: Census::default(),
            census_period: options.census,
        }
    }

    fn start(&mut self, cx: &mut Cx) {
        self.overlay.start(cx);
        if let Some(period) = self.census_period {
            cx.set_timer_within(period, Timer::StartCensus(period));
        }
    }

    fn publish(&mut self, cx: &mut Cx, item: Item) {
        self.learn(cx, Chunks::split(&item, self.chunk_size), None);
        self.transfers.start_pushing(item.id);
        self.proceed(cx);
    }

    fn restore(&mut self, _: &mut Cx, item: Item) {
        self.transfers.add(Chunks::split(&item, self.chunk_size));
    }

    fn on_message(&mut self, cx: &mut Cx, conn: Conn, from: PeerId, message: Message) {
        self.overlay.remember(from);
        match message {
            Message::Bounce(message) => {
                let items = self.transfers.items();
                if self.overlay.on_message(cx, conn, from, message, &mut self.walker) && items.len() > 0 {
                    cx.send(conn, &Message::Known(items.collect()));
                }
            }
            Message::Step => {
                let next = self.overlay.random_neighbour(cx, Some(from));
                cx.send(conn, &Message::Next(next));
            }
            Message::Next(next) => self.walker.on_next(cx, conn, next),
            Message::Known(items) => {
                for item in items {
                    self.ask_if_unknown(cx, conn, item);
                }
            }
            Message::GetMetadata(item) => {
                if let Some(manifest) = self.transfers.manifest(item) {
                    cx.send(conn, &Message::Metadata(manifest));
                }
            }
            Message::Metadata(manifest) => {
                if let Some(chunks) = Chunks::empty(manifest) {
                    self.learn(cx, chunks, Some(from));
                }
            }
            Message::GetNeighbours => {
                cx.send(conn, &Message::Neighbours(self.overlay.links().map(|(peer, _)| peer).collect()));
            }
            Message::Neighbours(list) => self.census.on_list(from, list),
            Message::Transfer(exchange) => {
                match exchange {
                    Exchange::IntentToPull { item, .. }
                    | Exchange::GossipPull { item, .. }
                    | Exchange::IntentToPush { item } => self.ask_if_unknown(cx, conn, item),
                    Exchange::Offer { next, .. } | Exchange::Refusal { next, .. } => {
                        self.walker.suggest(cx, next)
                    }
                    Exchange::GetChunk { .. } | Exchange::Chunk { .. } => {}
                }
                let next = self.overlay.random_neighbour(cx, Some(from));
                self.transfers.on_message(cx, conn, exchange, next);
            }
        }
        // Metadata may come between a request and its answer.
        if self.transfers.is_under_way(conn) {
            cx.keep_waiting(conn);
        }
        self.proceed(cx);
    }

    fn on_closed(&mut self, cx: &mut Cx, conn: Conn) {
        self.overlay.on_closed(conn);
        self.walker.on_closed(cx, conn);
        self.transfers.on_closed(cx, conn);
        self.proceed(cx);
    }

    fn on_timer(&mut self, cx: &mut Cx, timer: Timer) {
        match timer {
            Timer::Bounce(timer) => self.overlay.on_timer(cx, timer, &mut self.walker),
            Timer::BackoffEnded => {}
            Timer::StartCensus(period) => {
                self.census.start(cx, &self.overlay);
                cx.set_timer(CENSUS_WAIT.min(period), Timer::ReportCensus);
                cx.set_timer(period, Timer::StartCensus(period));
            }
            Timer::ReportCensus => self.census.report(cx, &self.overlay),
        }
        self.proceed(cx);
    }
}
