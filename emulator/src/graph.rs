//! Routers, the nodes attached to them, and the links between.

use crate::{LinkTrace, PipeSpec};

macro_rules! index {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
        pub struct $name(pub u32);

        impl $name {
            /// The position in a table of these.
            #[inline]
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    };
}

index! {
    /// A router. Routers forward packets and never send any.
    RouterId
}
index! {
    /// A host, with one link to one router.
    NodeId
}
index! {
    /// A pair of pipes, one each way.
    LinkId
}
index! {
    /// One direction of a link.
    PipeId
}

index! {
    /// A recording of a link's capacity.
    TraceId
}

impl LinkId {
    /// The pipe from the link's first end to its second, then the one back.
    pub fn pipes(self) -> [PipeId; 2] {
        [PipeId(self.0 * 2), PipeId(self.0 * 2 + 1)]
    }
}

impl PipeId {
    /// The link that this is one direction of.
    pub fn link(self) -> LinkId {
        LinkId(self.0 / 2)
    }

    /// The other direction.
    pub fn reverse(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// An end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Vertex {
    /// The link ends at a router.
    Router(RouterId),
    /// The link is this node's access link.
    Node(NodeId),
}

/// A network. Methods panic if given an id that is not of this graph.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Graph {
    /// By router: the pipes that lead to other routers.
    exits: Vec<Vec<PipeId>>,
    /// By pipe: where it leads, and how.
    pipes: Vec<(Vertex, PipeSpec)>,
    /// By node: its router and its access link.
    nodes: Vec<(RouterId, LinkId)>,
    pub(crate) traces: Vec<LinkTrace>,
    pub(crate) prefers_few_hops: bool,
}

impl Graph {
    /// The most links to other routers that one router may have.
    pub const MAX_DEGREE: usize = u16::MAX as usize - 1;

    /// A graph of `routers` routers and nothing else.
    pub fn new(routers: u32) -> Self {
        Self {
            exits: vec![Vec::new(); routers as usize],
            pipes: Vec::new(),
            nodes: Vec::new(),
            traces: Vec::new(),
            prefers_few_hops: false,
        }
    }

    /// Has routes take the fewest hops, and only then the least delay, so that routers with a link
    /// between them use it even where a detour is quicker.
    pub fn prefer_few_hops(&mut self) {
        self.prefers_few_hops = true;
    }

    /// Makes a trace available to pipes.
    pub fn add_trace(&mut self, trace: LinkTrace) -> TraceId {
        let known = self.traces.iter().position(|known| *known == trace).unwrap_or_else(|| {
            self.traces.push(trace);
            self.traces.len() - 1
        });
        TraceId(known as u32)
    }

    /// Joins two routers. A router's first link to itself carries the packets between its own nodes.
    /// Panics past [`Self::MAX_DEGREE`].
    pub fn add_link(&mut self, a: RouterId, b: RouterId, a_to_b: PipeSpec, b_to_a: PipeSpec) -> LinkId {
        let link = self.push_link([(Vertex::Router(b), a_to_b), (Vertex::Router(a), b_to_a)]);
        for (router, pipe) in [a, b].into_iter().zip(link.pipes()) {
            let exits = &mut self.exits[router.index()];
            assert!(exits.len() < Self::MAX_DEGREE, "{router:?} has too many links");
            exits.push(pipe);
        }
        link
    }

    /// Attaches a new node to a router.
    pub fn add_node(&mut self, at: RouterId, up: PipeSpec, down: PipeSpec) -> NodeId {
        assert!(at.index() < self.exits.len(), "{at:?} is not in the graph");
        let node = NodeId(self.nodes.len() as u32);
        let link = self.push_link([(Vertex::Router(at), up), (Vertex::Node(node), down)]);
        self.nodes.push((at, link));
        node
    }

    fn push_link(&mut self, pipes: [(Vertex, PipeSpec); 2]) -> LinkId {
        let link = PipeId(self.pipes.len() as u32).link();
        self.pipes.extend(pipes);
        link
    }

    /// Every router, in order.
    pub fn routers(&self) -> impl ExactSizeIterator<Item = RouterId> + use<> {
        (0..self.exits.len() as u32).map(RouterId)
    }

    /// Every node, in order.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + use<> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    /// Every pipe, in order, those of access links included.
    pub fn pipes(&self) -> impl ExactSizeIterator<Item = PipeId> + use<> {
        (0..self.pipes.len() as u32).map(PipeId)
    }

    /// How a pipe treats packets.
    pub fn spec(&self, pipe: PipeId) -> &PipeSpec {
        &self.pipes[pipe.index()].1
    }

    /// Where a pipe leads.
    pub fn head(&self, pipe: PipeId) -> Vertex {
        self.pipes[pipe.index()].0
    }

    /// Where a pipe starts.
    pub fn tail(&self, pipe: PipeId) -> Vertex {
        self.head(pipe.reverse())
    }

    /// The router that a node is attached to.
    pub fn router_of(&self, node: NodeId) -> RouterId {
        self.nodes[node.index()].0
    }

    /// A node's access link. Its first pipe leads up to the router, its second down to the node.
    pub fn access_link(&self, node: NodeId) -> LinkId {
        self.nodes[node.index()].1
    }

    /// The pipes from `router` to other routers, each with the router it leads to.
    pub fn neighbours(&self, router: RouterId) -> impl ExactSizeIterator<Item = (PipeId, RouterId)> {
        self.exits[router.index()].iter().map(|&pipe| match self.head(pipe) {
            Vertex::Router(neighbour) => (pipe, neighbour),
            Vertex::Node(_) => unreachable!("access links are not exits"),
        })
    }
}
