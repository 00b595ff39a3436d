//! Shortest routes by delay.
//!
//! There is one tree of next hops per router that has a node, at two bytes a router: 1,000 nodes
//! on 20,000 routers take at most 40 MB. Two things shrink that. Dead ends with no node on them
//! are left out, and nodes behind a router's only link share the tree of the router beyond it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use crate::time::nanos;
use crate::{Graph, LinkId, NodeId, PipeId, RouterId, Vertex};

/// Which of its exits a router uses.
type Port = u16;
const NO_PORT: Port = Port::MAX;
/// Searching fewer exits than this is not worth a thread.
const EXITS_PER_THREAD: usize = 1_000_000;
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
}

/// The graph without its dead ends, laid out for searching. A place is a router's number here.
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
}

#[derive(Clone, Copy, Debug)]
struct Exit {
    pipe: PipeId,
    to: u32,
    /// The port and delay of the way back, since a search runs outwards from the destination.
    back_port: Port,
    back_delay: u64,
}

#[derive(Clone, Copy, Debug)]
struct Goal {
    router: RouterId,
    downlink: PipeId,
    tree: u32,
    /// The pipe from the tree's root to `router`, if they differ.
    spur: Option<PipeId>,
    /// The pipe from `router` to itself, if it has one.
    hairpin: Option<PipeId>,
}

impl Routes {
    /// Computes the routes to every node of `graph`.
    pub fn new(graph: &Graph) -> Self {
        let map = Map::new(graph);
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let share = map.roots.len().div_ceil(threads).max(EXITS_PER_THREAD / map.exits.len().max(1)).max(1);
        let grow = |roots: &[u32]| roots.iter().map(|&root| map.tree(root, &[])).collect::<Vec<_>>();
        let trees = std::thread::scope(|scope| {
            let mut shares = map.roots.chunks(share);
            let own = shares.next().unwrap_or_default();
            let others: Vec<_> = shares.map(|roots| scope.spawn(move || grow(roots))).collect();
            grow(own)
                .into_iter()
                .chain(others.into_iter().flat_map(|other| other.join().expect("it cannot fail")))
                .collect()
        });
        Self { map: Arc::new(map), trees }
    }

    /// The pipes from one node to another, without computing any other route.
    pub fn single(graph: &Graph, from: NodeId, to: NodeId) -> Option<Vec<PipeId>> {
        let map = Map::new(graph);
        let wanted = map.goals[to.index()].tree as usize;
        let mut trees = vec![Arc::from([]); map.roots.len()];
        trees[wanted] = map.tree(map.roots[wanted], &[]);
        Self { map: Arc::new(map), trees }.path(graph, from, to)
    }

    /// These routes, bent around `links`. Only the trees that use one of them are computed again.
    #[must_use]
    pub fn avoiding(&self, graph: &Graph, links: &[LinkId]) -> Self {
        let mut shut = vec![false; graph.pipes().len() / 2];
        links.iter().for_each(|link| shut[link.index()] = true);
        let uses = |tree: &[Port], pipe: PipeId| match graph.tail(pipe) {
            Vertex::Router(router) => self.map.exit(tree, router) == Some(pipe),
            Vertex::Node(_) => false,
        };
        let trees = self.trees.iter().zip(&self.map.roots).map(|(tree, &root)| {
            let broken = links.iter().flat_map(|link| link.pipes()).any(|pipe| uses(tree, pipe));
            if broken { self.map.tree(root, &shut) } else { Arc::clone(tree) }
        });
        Self { map: Arc::clone(&self.map), trees: trees.collect() }
    }

    /// The pipes from one node to another, both access links included.
    pub fn path(&self, graph: &Graph, from: NodeId, to: NodeId) -> Option<Vec<PipeId>> {
        let mut path = vec![graph.access_link(from).pipes()[0]];
        while let Vertex::Router(router) = graph.head(path[path.len() - 1]) {
            path.push(self.next_hop(router, to, path.len() == 1)?);
        }
        Some(path)
    }

    #[inline]
    pub(crate) fn next_hop(&self, at: RouterId, to: NodeId, is_first: bool) -> Option<PipeId> {
        let goal = &self.map.goals[to.index()];
        if at == goal.router {
            return Some(goal.hairpin.filter(|_| is_first).unwrap_or(goal.downlink));
        }
        let tree = goal.tree as usize;
        let at_root = || self.map.place[at.index()] == Some(self.map.roots[tree]);
        self.map.exit(&self.trees[tree], at).or_else(|| goal.spur.filter(|_| at_root()))
    }
}

impl Map {
    fn new(graph: &Graph) -> Self {
        let place = number_live_routers(graph);
        let live_exits =
            |router| graph.neighbours(router).filter_map(|(pipe, next)| Some((pipe, place[next.index()]?)));
        let live_routers = || graph.routers().filter(|router| place[router.index()].is_some());

        let mut port_of = vec![NO_PORT; graph.pipes().len()];
        for (port, (pipe, _)) in live_routers().flat_map(|router| (0..).zip(live_exits(router))) {
            port_of[pipe.index()] = port;
        }
        let (mut first_exit, mut exits) = (vec![0], Vec::new());
        for router in live_routers() {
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
            }));
            first_exit.push(exits.len() as u32);
        }

        let (mut roots, mut tree_of) = (Vec::new(), BTreeMap::new());
        let goals = graph.nodes().map(|node| {
            let router = graph.router_of(node);
            let mut ways = live_exits(router);
            let (root, spur) = match (ways.next(), ways.next()) {
                (Some((pipe, beyond)), None) => (beyond, Some(pipe.reverse())),
                _ => (place[router.index()].expect("a router with a node is live"), None),
            };
            let tree = *tree_of.entry(root).or_insert_with(|| {
                roots.push(root);
                roots.len() as u32 - 1
            });
            let hairpin = graph.neighbours(router).find(|&(_, next)| next == router).map(|(pipe, _)| pipe);
            Goal { router, hairpin, downlink: graph.access_link(node).pipes()[1], tree, spur }
        });
        let goals = goals.collect();
        Self { place, first_exit, pipes: exits.iter().map(|exit| exit.pipe).collect(), exits, roots, goals }
    }

    #[inline]
    fn exit(&self, tree: &[Port], router: RouterId) -> Option<PipeId> {
        let place = self.place[router.index()]? as usize;
        let port = tree[place];
        (port != NO_PORT).then(|| self.pipes[self.first_exit[place] as usize + usize::from(port)])
    }

    /// Dijkstra's search outwards from `root`, over the links that are not `shut`.
    fn tree(&self, root: u32, shut: &[bool]) -> Arc<[Port]> {
        let places = self.first_exit.len() - 1;
        let mut ports = vec![NO_PORT; places];
        let mut best = vec![u128::MAX; places];
        best[root as usize] = 0;
        // A cost is the delay and then the hops, with room below them for the place that the frontier adds.
        let mut frontier = BinaryHeap::from([Reverse(u128::from(root))]);
        while let Some(Reverse(entry)) = frontier.pop() {
            let (place, so_far) = (entry as u32 as usize, entry >> 32 << 32);
            if so_far > best[place] {
                continue;
            }
            for exit in &self.exits[self.first_exit[place] as usize..self.first_exit[place + 1] as usize] {
                let step = u128::from(exit.back_delay) << 64 | 1 << 32;
                let (next, cost) = (exit.to as usize, so_far.saturating_add(step) >> 32 << 32);
                if cost > best[next] || shut.get(exit.pipe.link().index()) == Some(&true) {
                    continue;
                }
                if cost < best[next] {
                    (best[next], ports[next]) = (cost, exit.back_port);
                    frontier.push(Reverse(cost | u128::from(exit.to)));
                } else {
                    ports[next] = ports[next].min(exit.back_port);
                }
            }
        }
        ports.into()
    }
}

/// Numbers the routers that remain once dead ends without a node have been peeled off.
fn number_live_routers(graph: &Graph) -> Vec<Option<u32>> {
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
    let mut numbers = 0..;
    degree.iter().map(|&degree| if degree > 1 { numbers.next() } else { None }).collect()
}
