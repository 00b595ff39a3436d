//! Attaches the nodes to routers.

use rand::RngExt;
use rand::seq::IndexedRandom;
use testbed_emulator::RouterId;
use testbed_input::{Result, Yaml};

use super::{Node, Plan, Stream, names, stream};
use crate::link::Dice;
use crate::topology::Placement;

/// The routers that are open to nodes without `at`.
enum Pool {
    Uniform(Vec<RouterId>),
    /// Each with the sum of the weights up to it.
    Weighted(Vec<(RouterId, f64)>),
    InTurn(std::iter::Cycle<std::vec::IntoIter<RouterId>>),
}

impl Pool {
    fn next(&mut self, rng: &mut Stream) -> Option<RouterId> {
        match self {
            Self::Uniform(routers) => routers.choose(rng).copied(),
            Self::InTurn(routers) => routers.next(),
            Self::Weighted(routers) => {
                let dice = rng.random::<f64>() * routers.last()?.1;
                routers.get(routers.partition_point(|&(_, sum)| sum <= dice)).map(|&(router, _)| router)
            }
        }
    }
}

impl Plan {
    fn routers_named(&self, names: &[Yaml]) -> Result<Vec<RouterId>> {
        names.iter().map(|name| self.router_named(name)).collect()
    }

    /// In a network that falls apart, nodes go where those with `at` are, or else to the largest part.
    fn pool(&self) -> Result<Pool> {
        let components = self.topology.components();
        let mut sizes = vec![0; components.len()];
        for &component in components.iter() {
            sizes[component] += 1;
        }
        let placed = self
            .scenario
            .groups
            .iter()
            .find_map(|group| group.at.first())
            .map(|name| self.router_named(name))
            .transpose()?;
        let home = placed.map_or_else(
            || (0..sizes.len()).rev().max_by_key(|&component| sizes[component]),
            |router| Some(components[router.index()]),
        );
        let is_home = |router: &RouterId| Some(components[router.index()]) == home;

        let in_turn = |routers: Vec<_>| Pool::InTurn(routers.into_iter().cycle());
        Ok(match &self.topology.placement {
            _ if !self.scenario.network.attach.is_empty() => {
                in_turn(self.routers_named(&self.scenario.network.attach)?)
            }
            Placement::InTurn(routers) if routers.iter().any(is_home) => {
                in_turn(routers.iter().copied().filter(is_home).collect())
            }
            Placement::Weighted(routers) if routers.iter().any(|(router, _)| is_home(router)) => {
                let add_up = |sum: &mut f64, &(router, weight): &(_, f64)| {
                    *sum += weight;
                    Some((router, *sum))
                };
                Pool::Weighted(
                    routers.iter().filter(|(router, _)| is_home(router)).scan(0.0, add_up).collect(),
                )
            }
            _ => {
                let degrees = self.topology.degrees();
                let all = || self.graph.routers().filter(is_home);
                let leaves: Vec<_> = all().filter(|router| degrees[router.index()] == 1).collect();
                Pool::Uniform(if leaves.len() < 2 { all().collect() } else { leaves })
            }
        })
    }

    pub(super) fn attach_nodes(&mut self) -> Result<()> {
        let mut pool = self.pool()?;
        for (index, group) in self.scenario.groups.iter().enumerate() {
            let mut chosen = self.routers_named(&group.at)?.into_iter().cycle();
            let mut places = stream(self.scenario.seed, &format!("attach {}", group.name));
            let mut settings = stream(self.scenario.seed, &format!("access {}", group.name));
            let first = self.nodes.len() as u32;
            for number in 1..=group.size() {
                let router =
                    chosen.next().or_else(|| pool.next(&mut places)).expect("a network has a router");
                let link = self.topology.routers[router.index()]
                    .access
                    .as_ref()
                    .map_or_else(|| group.link.clone(), |access| group.link.or_each(access));
                let [up, down] = link.draw(Dice::roll(&mut settings), &mut self.graph);
                self.graph.add_node(router, up, down);
                self.nodes.push(Node {
                    name: names::node_name(group, number),
                    group: index,
                    number,
                    host: None,
                    online_at_start: true,
                });
            }
            self.members.push(first..self.nodes.len() as u32);
        }
        Ok(())
    }
}
