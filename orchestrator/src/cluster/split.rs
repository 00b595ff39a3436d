//! Which machine has each node and each pipe.
//!
//! The nodes are lined up so that neighbours in the network are neighbours in the line, which is then cut
//! into equal parts. A node's own link goes with it,
//! and every other pipe with the node that is nearest its start.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use testbed_emulator::{Graph, LinkId, NodeId, RouterId, Vertex};

pub(super) struct Split {
    /// By node, and by pipe.
    pub nodes: Vec<u16>,
    pub pipes: Vec<u16>,
    /// The least delay between two nodes on different machines.
    pub closest: Option<(Duration, [NodeId; 2])>,
}

/// The quicker way's.
fn delay(graph: &Graph, link: LinkId) -> Duration {
    let [there, back] = link.pipes().map(|pipe| graph.spec(pipe).delay);
    there.min(back)
}

/// By router: its place in the order in which Prim's algorithm reaches them, which finishes one tight cluster
/// before it takes a long link to the next.
fn line_up(graph: &Graph) -> Vec<usize> {
    let mut places = vec![usize::MAX; graph.routers().len()];
    let mut frontier = BinaryHeap::from([(Reverse(Duration::ZERO), 0, graph.router_of(NodeId(0)))]);
    let mut reached = 0;
    while let Some((_, _, router)) = frontier.pop() {
        if places[router.index()] == usize::MAX {
            places[router.index()] = reached;
            reached += 1;
            frontier.extend(
                graph
                    .neighbours(router)
                    .map(|(pipe, next)| (Reverse(delay(graph, pipe.link())), reached, next)),
            );
        }
    }
    places
}

/// By router: the nearest node, and how far away that is.
fn nearest_nodes(graph: &Graph) -> Vec<Option<(Duration, NodeId)>> {
    let mut nearest = vec![None; graph.routers().len()];
    let start = |node| Reverse((delay(graph, graph.access_link(node)), node, graph.router_of(node)));
    let mut frontier: BinaryHeap<Reverse<(_, _, RouterId)>> = graph.nodes().map(start).collect();
    while let Some(Reverse((distance, node, router))) = frontier.pop() {
        if nearest[router.index()].is_none() {
            nearest[router.index()] = Some((distance, node));
            frontier.extend(
                graph
                    .neighbours(router)
                    .map(|(pipe, next)| Reverse((distance + delay(graph, pipe.link()), node, next))),
            );
        }
    }
    nearest
}

impl Split {
    pub fn new(graph: &Graph, machines: u16) -> Self {
        let places = line_up(graph);
        let mut line = graph.nodes().collect::<Vec<_>>();
        line.sort_by_key(|&node| places[graph.router_of(node).index()]);
        let mut nodes = vec![0; line.len()];
        for (place, node) in line.iter().enumerate() {
            nodes[node.index()] = (place * usize::from(machines) / line.len()) as u16;
        }
        let nearest = nearest_nodes(graph);
        let nearest = |vertex| match vertex {
            Vertex::Node(node) => Some((Duration::ZERO, node)),
            Vertex::Router(router) => nearest[router.index()],
        };
        let owner = |pipe| {
            let end = if let node @ Vertex::Node(_) = graph.head(pipe) { node } else { graph.tail(pipe) };
            nearest(end).map_or(0, |(_, node)| nodes[node.index()])
        };
        let crossings = graph.pipes().filter_map(|pipe| {
            let ((before, a), (after, b)) = (nearest(graph.tail(pipe))?, nearest(graph.head(pipe))?);
            (nodes[a.index()] != nodes[b.index()])
                .then(|| (before + delay(graph, pipe.link()) + after, [a, b]))
        });
        Self { pipes: graph.pipes().map(owner).collect(), closest: crossings.min(), nodes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testbed_model::plan::Plan;
    use testbed_model::scenario::{Overrides, Scenario};

    #[test]
    fn each_site_stays_on_one_machine() {
        let scenario = "
network:
  routers: [a1, b1, c1, a2, b2, c2]
  links:
    - { between: [a1, b1], delay: 30ms }
    - { between: [b1, c1], delay: 20ms }
    - { between: [a1, a2], delay: 1ms }
    - { between: [b1, b2], delay: 1ms }
    - { between: [c1, c2], delay: 1ms }
nodes: { n: { count: 12, at: [a1, b1, c1, a2, b2, c2], link: { delay: 2ms } } }";
        let graph =
            Plan::new(Scenario::from_text("test", scenario, &Overrides::default()).unwrap()).unwrap().graph;
        let split = Split::new(&graph, 3);
        assert_eq!(split.nodes, [0, 1, 2].repeat(4));
        assert_eq!(split.closest.unwrap().0, Duration::from_millis(24));
        for node in graph.nodes() {
            assert_eq!(
                graph.access_link(node).pipes().map(|pipe| split.pipes[pipe.index()]),
                [split.nodes[node.index()]; 2]
            );
        }
        assert_eq!(Split::new(&graph, 1).closest, None);
    }
}
