//! The plan: a scenario with every random choice made. It is a pure function of the scenario.

pub mod address;
mod churn;
mod hardware;
mod names;
mod picker;
mod placement;
mod plain;
#[cfg(test)]
mod random_tests;
mod schedule;
#[cfg(test)]
mod tests;
mod window;
pub mod zone;

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use sha2::{Digest, Sha256};
use testbed_emulator::{Bytes, Graph, NodeId, PipeSpec, Vertex};
use testbed_input::Result;

use self::address::Addresses;
pub use self::churn::{Population, model_trace};
use self::names::Names;
pub use self::picker::{Draws, Knowledge, Question};
pub use self::schedule::{Source, Step, Successor};
pub use self::window::TcpBuffers;
use crate::fault::{Action, Anchor, Outage};
use crate::link::{Dice, LinkSettings, PipeSettings, Spread};
use crate::scenario::{Group, Layout, Scenario};
use crate::topology::Topology;

/// The most entries in all route tables together, at two bytes each.
const MAX_ROUTE_ENTRIES: usize = 2_000_000_000;

pub type Stream = Xoshiro256PlusPlus;

/// The random numbers for one purpose. Purposes do not share, so that adding to a scenario leaves
/// the rest of its plan as it was.
pub fn stream(seed: u64, purpose: &str) -> Stream {
    Stream::from_seed(Sha256::new().chain_update(seed.to_le_bytes()).chain_update(purpose).finalize().into())
}

#[derive(Debug)]
pub struct Node {
    pub name: String,
    /// An index into the scenario's groups.
    pub group: usize,
    /// The node's place in its group, counting from one.
    pub number: u32,
    /// The host of the trace that it replays.
    pub host: Option<String>,
    pub online_at_start: bool,
}

#[derive(Debug)]
pub struct Plan {
    pub scenario: Scenario,
    pub topology: Rc<Topology>,
    /// The topology's links come first, in its order, then the nodes' own.
    pub graph: Graph,
    pub nodes: Vec<Node>,
    pub addresses: Addresses,
    /// By group: the numbers of its nodes.
    members: Vec<Range<u32>>,
    /// In order of time, for each anchor.
    pub schedule: Vec<Step>,
    pub warnings: Vec<String>,
    names: Names,
    own_disks: BTreeSet<NodeId>,
}

impl Plan {
    pub fn new(scenario: Scenario) -> Result<Self> {
        let topology = match &scenario.network.layout {
            Layout::Given(topology) => Rc::clone(topology),
            Layout::Generated(generator) => generator.generate(&mut stream(scenario.seed, "topology")).into(),
        };
        let graph = backbone(&scenario, &topology)?;
        let names = Names::new(&scenario.groups, &topology)?;
        let (nodes, addresses, members, schedule, warnings, own_disks) = Default::default();
        let mut plan = Self {
            scenario,
            topology,
            graph,
            nodes,
            addresses,
            members,
            schedule,
            warnings,
            names,
            own_disks,
        };
        plan.attach_nodes()?;
        if plan.scenario.network.has_global_addresses {
            plan.addresses = Addresses::global(&plan);
        }
        plan.give_pools()?;
        plan.fix_addresses()?;
        let guesses = plan
            .topology
            .origin
            .iter()
            .flat_map(|origin| origin.guesses(plan.scenario.network.defaults.delay.is_some()));
        plan.warnings.extend(guesses.cloned());
        plan.check_routes()?;
        churn::add_to(&mut plan)?;
        schedule::add_timeline(&mut plan)?;
        plan.schedule.sort_by_key(|step| (step.at.anchor, step.at.offset));
        plan.add_own_disks();
        Ok(plan)
    }

    pub fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node.index()]
    }

    pub fn group_of(&self, node: NodeId) -> &Group {
        &self.scenario.groups[self.node(node).group]
    }

    pub fn members(&self, group: usize) -> impl ExactSizeIterator<Item = NodeId> + use<> {
        self.members[group].clone().map(NodeId)
    }

    pub fn name_of(&self, vertex: Vertex) -> &str {
        match vertex {
            Vertex::Router(router) => &self.topology.routers[router.index()].name,
            Vertex::Node(node) => &self.node(node).name,
        }
    }

    /// The part of the network that a node is in.
    pub fn domain_of(&self, node: NodeId) -> &str {
        let router = &self.topology.routers[self.graph.router_of(node).index()];
        router.domain.as_ref().unwrap_or(&router.name)
    }

    pub fn pipes_seed(&self) -> u64 {
        stream(self.scenario.seed, "pipes").random()
    }

    /// The most nodes that have a machine at once. Only a crash takes a machine away.
    pub fn peak_online(&self) -> usize {
        let mut has_machine: Vec<_> = self.nodes.iter().map(|node| node.online_at_start).collect();
        let mut count = has_machine.iter().filter(|&&has| has).count();
        let mut peak = count;
        for step in &self.schedule {
            if let Action::Churn(node, outage) = step.action {
                let has = !outage.is_some_and(Outage::takes_machine);
                count = count + usize::from(has)
                    - usize::from(std::mem::replace(&mut has_machine[node.index()], has));
                peak = peak.max(count);
            }
        }
        peak
    }

    /// The size of the guest's memory. It follows from the plan and never from the host, since the kernel
    /// sizes its tables by it. Only what is used costs anything.
    pub fn guest_memory(&self) -> Bytes {
        const MEBIBYTE: u64 = 1 << 20;
        /// A few nodes are usually large programs, and thousands small ones.
        const LARGE_NODES: u64 = 64;
        let nodes = self.peak_online() as u64;
        let limits: u64 =
            self.graph.nodes().filter_map(|node| self.group_of(node).quota.memory).map(|limit| limit.0).sum();
        let usual =
            (2048 + 60 * nodes.min(LARGE_NODES) + 4 * nodes) * MEBIBYTE + limits.min(16_384 * MEBIBYTE);
        self.scenario.guest.memory.unwrap_or(Bytes(usual))
    }

    /// The nodes whose machines are built before the run's clock starts: those that are online then, and
    /// those that join too soon after for it to be done in time.
    pub fn first_machines(&self) -> BTreeSet<NodeId> {
        let at_once =
            self.schedule.iter().filter(|step| step.at.anchor == Anchor::Start && step.at.offset.is_zero());
        let expected =
            at_once.flat_map(|step| if let Action::Prepare(nodes) = &step.action { &nodes[..] } else { &[] });
        self.graph.nodes().filter(|&node| self.node(node).online_at_start).chain(expected.copied()).collect()
    }

    fn check_routes(&self) -> Result<()> {
        let components = self.topology.components();
        let component = |node| components[self.graph.router_of(node).index()];
        if let Some(stranded) = self.graph.nodes().find(|&node| component(node) != component(NodeId(0))) {
            let [a, b] = [NodeId(0), stranded].map(|node| {
                format!(
                    "{} (at {})",
                    self.node(node).name,
                    self.name_of(Vertex::Router(self.graph.router_of(node)))
                )
            });
            let problem =
                self.group_of(stranded).place.problem(format!("there is no route between {a} and {b}"));
            return Err(problem.help(
                "link their routers, or attach them elsewhere with `at`; to cut nodes \
                off for a time, use a partition",
            ));
        }
        let routers = self.topology.routers.len();
        if routers * routers.min(self.nodes.len()) > MAX_ROUTE_ENTRIES {
            let message = format!(
                "routes for {} nodes on {routers} routers could take more than 4 GB",
                self.nodes.len()
            );
            return Err(self
                .scenario
                .network
                .place
                .problem(message)
                .help("use fewer routers or fewer nodes"));
        }
        Ok(())
    }
}

/// The routers and their links, with each link's settings drawn.
fn backbone(scenario: &Scenario, topology: &Topology) -> Result<Graph> {
    let network = &scenario.network;
    if let Some(hub) = topology.degrees().iter().position(|&degree| degree > Graph::MAX_DEGREE) {
        let message =
            format!("router {} has more than {} links", topology.routers[hub].name, Graph::MAX_DEGREE);
        return Err(network.place.problem(message));
    }
    let mut graph = Graph::new(topology.routers.len() as u32);
    if network.is_direct.unwrap_or(topology.is_direct) {
        graph.prefer_few_hops();
    }
    let mut rng = stream(scenario.seed, "links");
    let has_defaults = network.defaults != PipeSettings::default();
    for link in &topology.links {
        // A matrix has millions of links, and nothing to draw for them.
        if let (Some(delays), false) = (link.measured, has_defaults) {
            let mut pipes = [PipeSpec::default(); 2];
            (pipes[0].delay, pipes[1].delay) = delays.into();
            graph.add_link(link.ends[0], link.ends[1], pipes[0], pipes[1]);
            continue;
        }
        let by_length =
            PipeSettings { delay: Some(Spread::<Duration>::fixed(link.length)), ..PipeSettings::default() };
        let class = link.class.and_then(|class| network.classes.get(class));
        let fallbacks = class.into_iter().chain([&network.defaults, &by_length]);
        let settings = fallbacks.fold(link.own_settings(), |own: LinkSettings, next| own.or(next));
        let [there, back] = settings.draw(Dice::roll(&mut rng), &mut graph);
        graph.add_link(link.ends[0], link.ends[1], there, back);
    }
    Ok(graph)
}
