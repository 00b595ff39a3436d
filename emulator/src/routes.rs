//! Shortest routes by delay.
//!
//! There is one tree of next hops per router that has a node, at two bytes a router: 1,000 nodes
//! on 20,000 routers take at most 40 MB. Two things shrink that. Dead ends with no node on them
//! are left out, and nodes behind a router's only link share the tree of the router beyond it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use prefetch_index::prefetch_index;

use crate::time::nanos;
use crate::{Graph, LinkId, NodeId, PipeId, RouterId, Vertex};

/// Which of its exits a router uses.
type Port = u16;
const NO_PORT: Port = Port::MAX;
/// Searching fewer exits than this is not worth a thread.
const EXITS_PER_THREAD: usize = 1_000_000;
/// A search may pass through a byway once for each of its links.
const MOST_BYWAY_LINKS: usize = 8;
/// Ten hours: more than any delay that a detour could save.
const HOP_PENALTY: u64 = 36_000_000_000_000;

/// The next hop from every router towards every node. Cheap to clone.
///
/// Of two routes with the same delay the one with fewer hops wins, and after that, at each router,
/// the link that was added first.
#[derive(Clone, Debug)]
pub struct Routes {
    map: Arc<Map>,
    /// Parallel to `map.roots`.
    trees: Vec<Arc<[Port]>>,
    /// By node: all that a packet needs to know of it, side by side.
    goals: Arc<[(Goal, Arc<[Port]>)]>,
}

/// A router's number among those that routes can pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place(u32);

impl Place {
    /// A node, or a router on a dead end.
    pub const NOWHERE: Self = Self(u32::MAX);
}

/// The graph without its dead ends, laid out for searching.
#[derive(Debug)]
struct Map {
    /// By router; `None` on a dead end.
    place: Vec<Option<u32>>,
    /// The exits of place `p` are `exits[first_exit[p]..first_exit[p + 1]]`.
    first_exit: Vec<u32>,
    exits: Vec<Exit>,
    /// The pipes of `exits` alone, which is all that a packet needs of them.
    pipes: Vec<PipeId>,
    /// The places that have a tree.
    roots: Vec<u32>,
    /// By node.
    goals: Vec<Goal>,
    /// The pipes that are down in the graph itself.
    closed: Vec<PipeId>,
}

#[derive(Clone, Copy, Debug)]
struct Exit {
    pipe: PipeId,
    to: u32,
    /// The port and delay of the way back, since a search runs outwards from the destination.
    back_port: Port,
    back_delay: u64,
    /// `to` has few links, and none to another such place,
    /// so a search can pass through it without queueing it.
    is_to_byway: bool,
}

#[derive(Clone, Copy, Debug)]
struct Goal {
    /// The node's router.
    place: Place,
    downlink: PipeId,
    tree: u32,
    root: Place,
    /// The pipe from `root` to `place`, if they differ.
    spur: Option<PipeId>,
    /// The pipe from `place` to itself, or else the downlink.
    hairpin: PipeId,
}

impl Routes {
    /// Computes the routes to every node of `graph`, around the pipes that are down in it.
    pub fn new(graph: &Graph) -> Self {
        let map = Map::new(graph);
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let share = map.roots.len().div_ceil(threads).max(EXITS_PER_THREAD / map.exits.len().max(1)).max(1);
        let shut = flags(graph, &map.closed);
        let grow = |roots: &[u32]| roots.iter().map(|&root| map.tree(root, &shut)).collect::<Vec<_>>();
        let trees = std::thread::scope(|scope| {
            let mut shares = map.roots.chunks(share);
            let own = shares.next().unwrap_or_default();
            let others: Vec<_> = shares.map(|roots| scope.spawn(move || grow(roots))).collect();
            grow(own)
                .into_iter()
                .chain(others.into_iter().flat_map(|other| other.join().expect("it cannot fail")))
                .collect()
        });
        Self::of(Arc::new(map), trees)
    }

    fn of(map: Arc<Map>, trees: Vec<Arc<[Port]>>) -> Self {
        let goals = map.goals.iter().map(|&goal| (goal, Arc::clone(&trees[goal.tree as usize]))).collect();
        Self { map, trees, goals }
    }

    /// The pipes from one node to another, without computing any other route.
    pub fn single(graph: &Graph, from: NodeId, to: NodeId) -> Option<Vec<PipeId>> {
        let map = Map::new(graph);
        let wanted = map.goals[to.index()].tree as usize;
        let mut trees = vec![Arc::from([]); map.roots.len()];
        trees[wanted] = map.tree(map.roots[wanted], &flags(graph, &map.closed));
        Self::of(Arc::new(map), trees).path(graph, from, to)
    }

    /// Returns routes that avoid `links` and the pipes that are down in `graph`.
    #[must_use]
    pub fn avoiding(&self, graph: &Graph, links: &[LinkId]) -> Self {
        let pipes = links.iter().flat_map(|link| link.pipes()).chain(self.map.closed.iter().copied());
        self.avoiding_pipes(graph, &pipes.collect::<Vec<_>>())
    }

    /// Returns routes that avoid `pipes` and no others. Only the trees that use one of them are computed
    /// again, unless a pipe that is down in `graph` has opened.
    #[must_use]
    pub fn avoiding_pipes(&self, graph: &Graph, pipes: &[PipeId]) -> Self {
        let shut = flags(graph, pipes);
        let has_opened = self.map.closed.iter().any(|pipe| shut.get(pipe.index()) != Some(&true));
        let uses =
            |tree: &[Port], pipe: PipeId| self.map.exit(tree, self.place(graph.tail(pipe))) == Some(pipe);
        let trees = self.trees.iter().zip(&self.map.roots).map(|(tree, &root)| {
            let broken = has_opened || pipes.iter().any(|&pipe| uses(tree, pipe));
            if broken { self.map.tree(root, &shut) } else { Arc::clone(tree) }
        });
        Self::of(Arc::clone(&self.map), trees.collect())
    }

    /// The pipes from one node to another, both access links included.
    pub fn path(&self, graph: &Graph, from: NodeId, to: NodeId) -> Option<Vec<PipeId>> {
        let mut path = vec![graph.access_link(from).pipes()[0]];
        while let router @ Vertex::Router(_) = graph.head(path[path.len() - 1]) {
            path.push(self.next_hop(self.place(router), to, path.len() == 1)?);
        }
        Some(path)
    }

    /// A vertex has the same place in all routes of one graph.
    pub(crate) fn place(&self, vertex: Vertex) -> Place {
        match vertex {
            Vertex::Router(router) => self.map.place[router.index()].map_or(Place::NOWHERE, Place),
            Vertex::Node(_) => Place::NOWHERE,
        }
    }

    /// Has the processor fetch what `next_hop` will need.
    #[inline(always)]
    pub(crate) fn prefetch(&self, at: Place, to: NodeId) {
        prefetch_index(&*self.goals[to.index()].1, at.0 as usize);
        prefetch_index(&self.map.first_exit, at.0 as usize);
    }

    #[inline(always)]
    pub(crate) fn next_hop(&self, at: Place, to: NodeId, is_first: bool) -> Option<PipeId> {
        let (goal, tree) = &self.goals[to.index()];
        match self.map.exit(tree, at) {
            _ if at == goal.place => Some(if is_first { goal.hairpin } else { goal.downlink }),
            None if at == goal.root => goal.spur,
            exit => exit,
        }
    }
}

impl Map {
    fn new(graph: &Graph) -> Self {
        let live = live_routers(graph);
        let mut place = vec![None; graph.routers().len()];
        for (router, number) in live.iter().zip(0..) {
            place[router.index()] = Some(number);
        }
        let live_exits =
            |router| graph.neighbours(router).filter_map(|(pipe, next)| Some((pipe, place[next.index()]?)));

        let mut port_of = vec![NO_PORT; graph.pipes().len()];
        for (port, (pipe, _)) in live.iter().flat_map(|&router| (0..).zip(live_exits(router))) {
            port_of[pipe.index()] = port;
        }
        let mut is_byway = vec![false; live.len()];
        for (place, &router) in live.iter().enumerate().rev() {
            is_byway[place] = live_exits(router).count() <= MOST_BYWAY_LINKS
                && live_exits(router).all(|(_, to)| !is_byway[to as usize]);
        }
        let mut first_exit = vec![0];
        let mut exits = Vec::new();
        for &router in &live {
            exits.extend(live_exits(router).map(|(pipe, to)| Exit {
                pipe,
                to,
                back_port: port_of[pipe.reverse().index()],
                back_delay:
                    nanos(graph.spec(pipe.reverse()).delay).saturating_add(if graph.prefers_few_hops {
                        HOP_PENALTY
                    } else {
                        0
                    }),
                is_to_byway: is_byway[to as usize],
            }));
            first_exit.push(exits.len() as u32);
        }

        let (mut roots, mut tree_of) = (Vec::new(), BTreeMap::new());
        let goals = graph.nodes().map(|node| {
            let router = graph.router_of(node);
            let own = place[router.index()].expect("a router with a node is live");
            let mut ways = live_exits(router);
            let (root, spur) = match (ways.next(), ways.next()) {
                (Some((pipe, beyond)), None) => (beyond, Some(pipe.reverse())),
                _ => (own, None),
            };
            let tree = *tree_of.entry(root).or_insert_with(|| {
                roots.push(root);
                roots.len() as u32 - 1
            });
            let downlink = graph.access_link(node).pipes()[1];
            let hairpin =
                graph.neighbours(router).find(|&(_, next)| next == router).map_or(downlink, |(pipe, _)| pipe);
            Goal { place: Place(own), downlink, tree, root: Place(root), spur, hairpin }
        });
        let goals = goals.collect();
        let closed = graph.pipes().filter(|&pipe| graph.spec(pipe).down).collect();
        Self {
            place,
            first_exit,
            pipes: exits.iter().map(|exit| exit.pipe).collect(),
            exits,
            roots,
            goals,
            closed,
        }
    }

    #[inline(always)]
    fn exit(&self, tree: &[Port], Place(place): Place) -> Option<PipeId> {
        let port = *tree.get(place as usize).filter(|&&port| port != NO_PORT)?;
        Some(self.pipes[self.first_exit[place as usize] as usize + usize::from(port)])
    }

    /// Dijkstra's search outwards from `root`, over the pipes that are not `shut`.
    fn tree(&self, root: u32, shut: &[bool]) -> Arc<[Port]> {
        let places = self.first_exit.len() - 1;
        let mut ports = vec![NO_PORT; places];
        let mut best = vec![u128::MAX; places];
        best[root as usize] = 0;
        // A cost is the delay and then the hops, with room below them for the place that the frontier adds.
        let mut frontier = BinaryHeap::from([Reverse(u128::from(root))]);
        let mut byways = Vec::new();
        while let Some(Reverse(entry)) = byways.pop().or_else(|| frontier.pop()) {
            let place = entry as u32 as usize;
            let so_far = entry >> 32 << 32;
            if so_far > best[place] {
                continue;
            }
            for exit in &self.exits[self.first_exit[place] as usize..self.first_exit[place + 1] as usize] {
                let step = u128::from(exit.back_delay) << 64 | 1 << 32;
                let next = exit.to as usize;
                let cost = so_far.saturating_add(step) >> 32 << 32;
                if cost > best[next] || shut.get(exit.pipe.reverse().index()) == Some(&true) {
                    continue;
                }
                if cost < best[next] {
                    best[next] = cost;
                    ports[next] = exit.back_port;
                    let entry = Reverse(cost | u128::from(exit.to));
                    if exit.is_to_byway { byways.push(entry) } else { frontier.push(entry) }
                } else {
                    ports[next] = ports[next].min(exit.back_port);
                }
            }
        }
        ports.into()
    }
}

/// By pipe, whether it is one of `pipes`. It is empty if there are none.
fn flags(graph: &Graph, pipes: &[PipeId]) -> Vec<bool> {
    let mut flags = vec![false; if pipes.is_empty() { 0 } else { graph.pipes().len() }];
    for pipe in pipes.iter() {
        flags[pipe.index()] = true;
    }
    flags
}

/// The routers that remain once dead ends without a node have been peeled off. Those with a node or many
/// links come first, so that the part of each tree that most packets ask about lies together.
fn live_routers(graph: &Graph) -> Vec<RouterId> {
    let mut degree: Vec<_> = graph.routers().map(|router| graph.neighbours(router).len()).collect();
    for node in graph.nodes() {
        degree[graph.router_of(node).index()] = usize::MAX;
    }
    let mut dead: Vec<_> = graph.routers().filter(|router| degree[router.index()] <= 1).collect();
    while let Some(router) = dead.pop() {
        for (_, next) in graph.neighbours(router) {
            degree[next.index()] = degree[next.index()].saturating_sub(1);
            if degree[next.index()] == 1 {
                dead.push(next);
            }
        }
    }
    let mut live: Vec<_> = graph.routers().filter(|router| degree[router.index()] > 1).collect();
    live.sort_by_key(|router| Reverse(degree[router.index()]));
    live
}
