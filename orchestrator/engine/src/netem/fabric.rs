//! The routers and links that the kernel holds: those that some route uses.
//!
//! Every pipe is the sending side of a veth, shaped by [`tc`]. Pipes up from a node start in the
//! hub, one hop from the node, so that a program never sees its own packets queue or drop.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::fd::AsFd;
use std::rc::Rc;

use testbed_emulator::{Graph, LinkId, NodeId, PipeId, PipeSpec, RouterId, Routes, Vertex};
use testbed_host::{HostError, Result, Step};
use testbed_model::plan::Plan;
use testbed_model::plan::address::{Addresses, GATEWAY_MAC};
use testbed_results::totals::PipeTotals;
use testbed_sandbox::netlink::{End, LOOPBACK, Prefix};
use testbed_sandbox::{Namespace, Sandbox, limits};

use super::tc;

/// Each takes two descriptors and about a megabyte.
pub(super) const MAX_ROUTERS: usize = 4000;
/// Above any port of the hub, however long churn goes on.
pub(super) const FIRST_DEVICE: u32 = 1 << 30;

pub(super) fn device(pipe: PipeId) -> u32 {
    FIRST_DEVICE + pipe.0
}

pub(super) fn device_name(pipe: PipeId) -> String {
    format!("pipe{}", pipe.0)
}

/// What the kernel's one count of lost packets was made of while a pipe was down.
#[derive(Clone, Copy, Debug, Default)]
struct Downtime {
    dropped: u64,
    /// While it is down: the count when it went down.
    since: Option<u64>,
}

pub(super) struct Fabric<'a> {
    graph: &'a Graph,
    addresses: &'a Addresses,
    pub hub: Namespace,
    routers: BTreeMap<RouterId, Namespace>,
    links: BTreeSet<LinkId>,
    next_hops: BTreeMap<(RouterId, NodeId), PipeId>,
    /// The pipes that differ from the graph's, built or not.
    changed: HashMap<PipeId, PipeSpec>,
    downtime: HashMap<PipeId, Downtime>,
    sandbox: Rc<Sandbox>,
}

/// Makes a veth pair that both namespaces can route over.
pub(super) fn join(ends: [(&Namespace, &str, u32); 2]) -> Result<()> {
    let [near, far] = ends.map(|(_, name, index)| End { name, index, mac: GATEWAY_MAC, mtu: None });
    let build = || {
        ends[0].0.netlink.add_veth(&near, &far, ends[1].0.handle.as_fd())?;
        ends[1].0.netlink.set_up(far.index)?;
        ends[0].0.netlink.wait_until_operational(near.index)?;
        ends.iter().try_for_each(|(namespace, _, index)| namespace.netlink.add_neighbour(*index, GATEWAY_MAC))
    };
    build().step("create a link")
}

impl<'a> Fabric<'a> {
    pub fn new(Plan { graph, addresses, .. }: &'a Plan, sandbox: Rc<Sandbox>) -> Result<Self> {
        let hub = sandbox.router(true)?;
        hub.netlink.set_up(LOOPBACK).step("set up the hub")?;
        let (routers, links, next_hops, changed, downtime) = Default::default();
        Ok(Self { graph, addresses, hub, routers, links, next_hops, changed, downtime, sandbox })
    }

    /// The namespace that a pipe starts in.
    fn home(&self, pipe: PipeId) -> &Namespace {
        match self.graph.tail(pipe) {
            Vertex::Router(router) => &self.routers[&router],
            Vertex::Node(_) => &self.hub,
        }
    }

    /// Builds whatever `routes` need that is not there yet, and then switches to them.
    pub fn follow(&mut self, routes: &Routes) -> Result<()> {
        let graph = self.graph;
        let mut next_hops = BTreeMap::new();
        for (from, to) in graph.nodes().flat_map(|from| graph.nodes().map(move |to| (from, to))) {
            for pipe in routes.path(graph, from, to).unwrap_or_default() {
                if let Vertex::Router(router) = graph.tail(pipe)
                    && graph.head(pipe) != graph.tail(pipe)
                {
                    next_hops.insert((router, to), pipe);
                }
            }
        }
        let routers: BTreeSet<_> =
            next_hops.keys().map(|&(router, _)| router).chain(self.routers.keys().copied()).collect();
        if routers.len() > MAX_ROUTERS {
            let error = HostError::new(format!(
                "the routes use {} routers, and the netem engine builds at most {MAX_ROUTERS}",
                routers.len()
            ));
            return Err(error.remedy("use `--engine core`"));
        }
        limits::make_room_for(graph.nodes().len() + 2 * routers.len())?;
        routers.into_iter().try_for_each(|router| self.build_router(router))?;
        next_hops.values().try_for_each(|pipe| self.build_link(pipe.link()))?;

        let host = |node| Prefix::new(self.addresses.subnet_of(node));
        for (&(router, to), &pipe) in
            next_hops.iter().filter(|&(key, pipe)| self.next_hops.get(key) != Some(pipe))
        {
            self.routers[&router].netlink.set_route(host(to), device(pipe), None).step("add a route")?;
        }
        // Routes that nobody starts on any more stay for the packets that are on their way, unless
        // their link is down, where those packets are dropped and counted.
        self.next_hops.extend(next_hops);
        Ok(())
    }

    fn build_router(&mut self, router: RouterId) -> Result<()> {
        if let Entry::Vacant(slot) = self.routers.entry(router) {
            let netlink = &slot.insert(self.sandbox.router(false)?).netlink;
            netlink
                .set_up(LOOPBACK)
                .and_then(|()| netlink.set_blackhole(Prefix::NETWORK))
                .step("set up a router")?;
        }
        Ok(())
    }

    fn build_link(&mut self, link: LinkId) -> Result<()> {
        if !self.links.insert(link) {
            return Ok(());
        }
        let pipes = link.pipes();
        let names = link.pipes().map(device_name);
        join([0, 1].map(|end| (self.home(pipes[end]), &*names[end], device(pipes[end]))))?;
        pipes.into_iter().try_for_each(|pipe| self.shape(pipe, true))
    }

    pub fn set_pipe(&mut self, pipe: PipeId, spec: PipeSpec) -> Result<()> {
        self.changed.insert(pipe, spec);
        if self.links.contains(&pipe.link()) { self.shape(pipe, false) } else { Ok(()) }
    }

    fn shape(&mut self, pipe: PipeId, is_new: bool) -> Result<()> {
        let spec = self.changed.get(&pipe).unwrap_or(self.graph.spec(pipe));
        let netlink = &self.home(pipe).netlink;
        let mut downtime = self.downtime.get(&pipe).copied().unwrap_or_default();
        tc::shape(netlink, device(pipe), spec, is_new).step("shape a link")?;
        if spec.down != downtime.since.is_some() {
            let counts =
                tc::counts(netlink).step("read a link's counters")?.remove(&device(pipe)).unwrap_or_default();
            let lost = counts.dropped.saturating_sub(counts.overflowed);
            downtime = Downtime { dropped: downtime.total(lost), since: spec.down.then_some(lost) };
            self.downtime.insert(pipe, downtime);
        }
        Ok(())
    }

    /// By device, in all namespaces.
    pub fn counts(&self) -> Result<HashMap<u32, tc::Counts>> {
        let mut devices = HashMap::new();
        for namespace in self.routers.values().chain([&self.hub]) {
            devices.extend(tc::counts(&namespace.netlink).step("read the links' counters")?);
        }
        Ok(devices)
    }

    /// By pipe.
    pub fn totals(&self, devices: &HashMap<u32, tc::Counts>) -> Vec<PipeTotals> {
        let totals = |pipe| {
            let tc::Counts { packets, bytes, dropped, overflowed, .. } =
                devices.get(&device(pipe)).copied().unwrap_or_default();
            let lost = dropped.saturating_sub(overflowed);
            let down = self.downtime.get(&pipe).map_or(0, |downtime| downtime.total(lost));
            PipeTotals {
                packets,
                bytes,
                peak_queue_bytes: None,
                drops: [
                    Some(lost.saturating_sub(down)),
                    Some(overflowed),
                    Some(down),
                    None,
                    None,
                    None,
                    None,
                    None,
                ],
            }
        };
        self.graph.pipes().map(totals).collect()
    }
}

impl Downtime {
    fn total(self, lost: u64) -> u64 {
        self.dropped + self.since.map_or(0, |since| lost.saturating_sub(since))
    }
}
