//! Runs a protocol: turns bytes into its messages, and the passing of time into its timers and publications.

use std::sync::Arc;

use testbed_emulator::Time;

use crate::common_options::CommonOptions;
use crate::context::Context;
use crate::interface::{Conn, Input, Output, Report};
use crate::item::Item;
use crate::metrics::Metrics;
use crate::peer::PeerId;
use crate::protocol::Protocol;
use crate::roster::Roster;
use crate::workload::Workload;

/// [`Driver`] without its type parameter.
pub(crate) trait AnyDriver {
    fn accept(&mut self, now: Time, from: PeerId) -> Conn;
    fn handle(&mut self, now: Time, input: Input<'_>);
    fn poll_output(&mut self) -> Option<Output>;
    fn deadline(&self) -> Option<Time>;
}

/// What a node is started with, whatever its protocol.
pub(crate) struct Setup<'a> {
    pub common: &'a CommonOptions,
    pub roster: Arc<Roster>,
    pub me: PeerId,
    pub seed: u64,
    pub now: Time,
}

pub(crate) struct Driver<P: Protocol> {
    pub protocol: P,
    cx: Context<P::Message, P::Timer>,
    workload: Workload,
    warm_at: Time,
}

impl<P: Protocol> Driver<P> {
    pub fn start(options: &P::Options, setup: Setup<'_>) -> Self {
        let Setup { common, roster, me, seed, now } = setup;
        let workload = Workload::new(&common.workload, &roster, me, seed);
        let mut protocol = P::new(options, common);
        let mut cx = Context::new(roster, me, seed, now, P::TIMEOUT, Metrics::new(common.metrics_period));
        protocol.start(&mut cx);
        Self { protocol, cx, workload, warm_at: now + common.workload.warmup }
    }

    fn next_publication(&self) -> Option<Time> {
        Some(self.cx.ready_at?.max(self.warm_at) + self.workload.next_offset()?)
    }

    fn wake(&mut self) {
        let Self { protocol, cx, .. } = self;
        while let Some(timer) = cx.take_due_timer() {
            protocol.on_timer(cx, timer);
        }
        while let Some(conn) = cx.abort_one_overdue() {
            protocol.on_closed(cx, conn);
        }
        cx.report_due_metrics();
        while self.next_publication().is_some_and(|due| due <= self.cx.now)
            && let Some(item) = self.workload.take()
        {
            self.cx.report(Report::Publish(item.clone()));
            self.protocol.publish(&mut self.cx, item);
        }
    }

    fn receive(&mut self, conn: Conn, bytes: &[u8]) {
        let Self { protocol, cx, .. } = self;
        // An empty message is a sign of life from a peer that is still receiving ours.
        let Some(from) = cx.heard(conn, !bytes.is_empty()).filter(|_| !bytes.is_empty()) else { return };
        match postcard::from_bytes(bytes) {
            Ok(message) => protocol.on_message(cx, conn, from, message),
            Err(_) => {
                cx.close(conn);
                protocol.on_closed(cx, conn);
            }
        }
    }

    fn receive_datagram(&mut self, from: PeerId, bytes: &[u8]) {
        if let Ok(message) = postcard::from_bytes(bytes) {
            self.protocol.on_datagram(&mut self.cx, from, message);
        }
    }

    fn restore(&mut self, item: Item) {
        self.workload.skip(item.id);
        self.protocol.restore(&mut self.cx, item);
    }
}

impl<P: Protocol> AnyDriver for Driver<P> {
    fn accept(&mut self, now: Time, from: PeerId) -> Conn {
        self.cx.now = now;
        self.cx.open(from)
    }

    fn handle(&mut self, now: Time, input: Input<'_>) {
        self.cx.now = now;
        match input {
            Input::Wake => self.wake(),
            Input::Message(conn, bytes) => self.receive(conn, bytes),
            Input::Datagram(from, bytes) => self.receive_datagram(from, bytes),
            Input::Progress(conn) => self.cx.progress(conn),
            Input::Closed(conn) if self.cx.forget(conn) => self.protocol.on_closed(&mut self.cx, conn),
            Input::Closed(_) => {}
            Input::Saved(item) => self.restore(item),
            Input::Ending => {
                self.protocol.on_stop(&mut self.cx);
                self.cx.report_metrics();
            }
        }
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    fn deadline(&self) -> Option<Time> {
        self.cx.deadline().into_iter().chain(self.next_publication()).min()
    }
}
