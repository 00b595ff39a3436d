//! How long the schedule may be left alone, for a caller to whom waking costs more than a hop.

use std::time::Duration;

use super::Emulator;
use crate::edge::Edge;
use crate::traffic::InFlight;
use crate::{Routes, Time};

/// A forecast looks at so many packets at most, and takes the next to be about to arrive.
const FORESEEN: usize = 16;

impl<P: Clone> Emulator<P> {
    /// Like [`next_event`](Self::next_event), but passes over hops and drops. Until this time no packet
    /// arrives and no router has to act, unless one is sent or the network is changed.
    pub fn next_deadline(&mut self) -> Option<Time> {
        let Self { calendar, traffic, edges, routes, settled, handovers, .. } = self;
        if !settled.is_empty() || handovers.is_some() {
            return self.next_event();
        }
        calendar.least::<FORESEEN>(|turn| earliest_end(&traffic[turn.ticket], edges, routes))
    }

    /// Until the network is changed, a packet of at least `size` bytes brings nothing to any node sooner than
    /// this after it was sent, not even a router's answer.
    pub fn least_transit(&self, size: u16) -> Duration {
        let access = self.uplinks.iter().flat_map(|uplink| [*uplink, uplink.reverse()]);
        access.map(|pipe| self.edges[pipe.index()].pipe.least_transit(size)).min().unwrap_or_default()
    }
}

/// When a packet would arrive, or meet a router that has something to say, if no other got in its way.
fn earliest_end<P>(InFlight { packet, pipe, .. }: &InFlight<P>, edges: &[Edge], routes: &Routes) -> Time {
    let mut edge = &edges[pipe.index()];
    let mut time = packet.due;
    while !(edge.ends_at_node || packet.may_expire || packet.fans_out)
        && let Some(next) = routes.next_hop(edge.place, packet.to, edge.is_access)
        && packet.size <= edges[next.index()].mtu
    {
        edge = &edges[next.index()];
        time = edge.pipe.earliest_exit(time, packet.size);
    }
    time
}
