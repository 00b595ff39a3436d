//! How much TCP must be allowed to buffer to fill the plan's paths.
//!
//! Left to the host's settings, one flow's rate on a long path would tell of the host and not of the
//! scenario.

use std::time::Duration;

use petgraph::graph::{DiGraph, NodeIndex};
use serde::{Deserialize, Serialize};
use testbed_emulator::{PipeSpec, Vertex};

use super::Plan;
use crate::fault::{Action, Effect};

/// Linux 6.1's limits. They hold where the paths need less, and where no link has a rate.
const STOCK: TcpBuffers = TcpBuffers { send_bytes: 4 << 20, receive_bytes: 6 << 20 };
/// Any host's settings allow a window of this size.
const SMALL_WINDOW: f64 = 64e3;
/// A limit counts the kernel's overhead too, and recovery from a loss takes a second window.
const HEADROOM: f64 = 4.0;
/// TCP's largest window.
const LARGEST: u64 = 1 << 30;

/// The last figures of `tcp_wmem` and `tcp_rmem` in every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TcpBuffers {
    pub send_bytes: u64,
    pub receive_bytes: u64,
}

fn longest_delay(spec: &PipeSpec) -> Duration {
    spec.delay + spec.jitter.min(spec.delay)
}

impl Plan {
    /// `None` where no path is long enough for any host's limits to matter.
    pub fn tcp_buffers(&self) -> Option<TcpBuffers> {
        let (changed, added_delay) = self.changed_pipes();
        let specs = || self.graph.pipes().map(|pipe| self.graph.spec(pipe)).chain(&changed);
        let round_trip = 2 * (self.longest_path() + added_delay);
        let rate_of = |spec: &PipeSpec| spec.rate.bits_per_second().unwrap_or(u64::MAX);
        // No flow is faster than its sender's link.
        let uplinks = self.graph.nodes().map(|node| self.graph.spec(self.graph.access_link(node).pipes()[0]));
        let fastest = uplinks.chain(&changed).map(rate_of).max()?;
        let in_flight = |spec: &PipeSpec| {
            let queue = spec.queue_size().filter(|_| rate_of(spec) <= fastest)?;
            Some(rate_of(spec) as f64 / 8.0 * round_trip.as_secs_f64() + queue.0 as f64)
        };
        let window = specs().filter_map(in_flight).fold(0.0, f64::max);
        let is_unbounded = fastest == u64::MAX && !round_trip.is_zero();
        let limit = (((window * HEADROOM) as u64).min(LARGEST)).next_multiple_of(1 << 20);
        (is_unbounded || window > SMALL_WINDOW).then(|| TcpBuffers {
            send_bytes: limit.max(STOCK.send_bytes),
            receive_bytes: limit.max(STOCK.receive_bytes),
        })
    }

    /// The pipes as the timeline's faults leave them, and the most delay that one fault adds to a link.
    fn changed_pipes(&self) -> (Vec<PipeSpec>, Duration) {
        let mut changed = Vec::new();
        let mut added = Duration::ZERO;
        for step in &self.schedule {
            let Action::Begin(_, Effect::Links(change, links)) = &step.action else { continue };
            for &(link, _, dice) in links {
                let before = link.pipes().map(|pipe| *self.graph.spec(pipe));
                let set = change.set.as_ref().map_or(before, |set| set.apply(dice, before));
                for (before, after) in before.iter().zip(set) {
                    let after = change.scale.as_ref().map_or(after, |scale| scale.apply(dice, after));
                    added = added.max(longest_delay(&after).saturating_sub(longest_delay(before)));
                    changed.push(after);
                }
            }
        }
        // A path has two access links.
        (changed, 2 * added)
    }

    /// At least the delay between any two nodes:
    /// no route is longer than the way through the first node's router.
    fn longest_path(&self) -> Duration {
        let (graph, mut routers) = (&self.graph, DiGraph::<(), Duration>::new());
        for _ in graph.routers() {
            routers.add_node(());
        }
        let (mut access, mut longest_link) = (Duration::ZERO, Duration::ZERO);
        for pipe in graph.pipes() {
            let delay = longest_delay(graph.spec(pipe)).max(longest_delay(graph.spec(pipe.reverse())));
            if let (Vertex::Router(from), Vertex::Router(to)) = (graph.tail(pipe), graph.head(pipe)) {
                routers.add_edge(NodeIndex::new(from.index()), NodeIndex::new(to.index()), delay);
                longest_link = longest_link.max(delay);
            } else {
                access = access.max(delay);
            }
        }
        let homes = || graph.nodes().map(|node| NodeIndex::new(graph.router_of(node).index()));
        let first = homes().next().unwrap_or_default();
        let distances = petgraph::algo::dijkstra(&routers, first, None, |link| *link.weight());
        let farthest = homes().filter_map(|home| distances.get(&home)).max().copied().unwrap_or_default();
        // Routes by fewest hops, and detours, can take a link that is longer than that.
        2 * access + (2 * farthest).max(longest_link)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::{Overrides, Scenario};

    fn send_limit(text: &str) -> Option<u64> {
        let plan = Plan::new(Scenario::from_text("test", text, &Overrides::default()).unwrap()).unwrap();
        plan.tcp_buffers().map(|buffers| buffers.send_bytes)
    }

    #[test]
    fn the_limits_cover_the_longest_fat_path_and_are_left_alone_where_they_cannot_matter() {
        assert_eq!(send_limit("nodes: { a: {}, b: {} }"), None);
        assert_eq!(send_limit("nodes: { a: { count: 9, link: { rate: 1mbit, delay: 20ms } } }"), None);
        assert_eq!(send_limit("nodes: { a: { link: { delay: 20ms } }, b: {} }"), Some(4 << 20));
        // Each has 500 Mbit/s for a round trip of 200 ms, which is 12.5 MB.
        for text in [
            "nodes: { a: { link: { rate: 500mbit, delay: 100ms } }, b: {} }",
            "network: { routers: [x, y], links: [{ between: [x, y], rate: 500mbit, delay: 100ms }] }
nodes: { a: { at: x }, b: { at: y } }",
            "nodes: { a: { count: 2, link: { rate: 1mbit } } }
timeline: [{ at: 1s, link: { node: a, set: { rate: 500mbit, delay: 50ms } } }]",
        ] {
            assert!((50_000_000..200_000_000).contains(&send_limit(text).unwrap()), "{text}");
        }
    }
}
