//! The `netem` engine: the kernel forwards and shapes the packets.
//!
//! The hub is a patch panel. One table for each node sends what comes from its port up its access
//! link, and another sends what comes down that link to its port. Partitions and crashes are routes
//! in those tables, into sinks that count what they swallow.

mod fabric;
mod tc;

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use testbed_director::NetworkChange;
use testbed_emulator::{Cut, Graph, NodeId, PipeSpec, Routes};
use testbed_host::clock::HostTime;
use testbed_host::{HostError, Result, Step};
use testbed_input::Problem;
use testbed_model::feature::{Feature, Support};
use testbed_model::plan::Plan;
use testbed_model::plan::address::{Addresses, Mac, NAME_SERVER, is_for_many};
use testbed_model::plan::zone::AddressChange;
use testbed_results::metrics::{Audit, DROP_CAUSES, Traffic};
use testbed_results::totals::PipeTotals;
use testbed_sandbox::Sandbox;
use testbed_sandbox::netlink::{Prefix, port_name};
use tokio::io::unix::AsyncFd;

use self::fabric::{FIRST_DEVICE, Fabric, device, device_name};
use super::Engine;
use super::cables::Cables;
use super::packet::{Frame, Side};
use super::socket::{Arrival, FrameFilter, PacketSocket};

/// The hub tries its rules one by one, two for each node, and a partition takes a route for each pair.
const MAX_NODES: usize = 500;
/// The hub's interfaces that swallow packets: the two ends of one veth, below the first port.
const SINKS: [(&str, u32); 2] = [("partition", 50), ("offline", 51)];
const PARTITION: u32 = SINKS[0].1;
const OFFLINE: u32 = SINKS[1].1;
const USUAL_TTL: u8 = 64;
const NOBODY: Mac = [2, 0, 0, 0, 0, 1];
/// Above the kernel's own tables.
const FIRST_TABLE: u32 = 1000;

const CAVEAT: &str = "netem lets a packet go at the start of its turn on a link, not at the end, so each \
    link with a rate is quicker than the model by one packet's sending time";

pub(super) const SUPPORT: Support = Support { name: "the netem engine", remedy: "use `--engine core`", has };

fn has(feature: Feature) -> bool {
    use Feature::*;
    match feature {
        NewAddress | Balance | Sysctl | Image | Files | Setup | Operations | LogPatterns | SharedFolder
        | Limits | CpuLimit | OwnDisk | Skew => true,
        Ipv6 | Nat | Addresses | GlobalAddresses | Lan | Ecn | Reorder | Mtu | Capture | LinkTraces
        | BurstLoss | Duplicate | Corrupt | Codel | LongJitter => false,
    }
}

pub(super) fn check(plan: &Plan) -> testbed_input::Result<()> {
    let refuse = |why: String| Err(Problem::new(why).help("use `--engine core`"));
    if plan.nodes.len() > MAX_NODES {
        return refuse(format!(
            "the scenario has {} nodes, and the netem engine takes at most {MAX_NODES}",
            plan.nodes.len()
        ));
    }
    let has_loop = |router| plan.graph.neighbours(router).any(|(_, next)| next == router);
    let mut routers = BTreeSet::new();
    if plan
        .graph
        .nodes()
        .map(|node| plan.graph.router_of(node))
        .any(|router| !routers.insert(router) && has_loop(router))
    {
        return refuse(
            "the netem engine does not have links from a router to itself, which two nodes here would use"
                .to_owned(),
        );
    }
    Ok(())
}

/// The tables for what a node sends, and for what comes to it.
fn tables(node: NodeId) -> [u32; 2] {
    [0, 1].map(|direction| FIRST_TABLE + node.0 * 2 + direction)
}

pub(super) struct Netem<'a> {
    graph: &'a Graph,
    /// As they are now.
    addresses: Addresses,
    fabric: Fabric<'a>,
    /// Only to count what the nodes send. It takes no part in forwarding.
    tap: AsyncFd<PacketSocket>,
    cables: Cables,
    ports: HashMap<u32, NodeId>,
    blocked: BTreeSet<(NodeId, NodeId)>,
    traffic: Traffic,
    /// The packets that were sent to no node, and those that may have too few hops to reach theirs.
    /// No counter sees their end.
    unroutable: u64,
    short_lived: u64,
    /// What ports that are gone had passed to their nodes.
    delivered_earlier: u64,
    missed_by_tap: u64,
    backlog_drops_at_start: u64,
}

impl<'a> Netem<'a> {
    pub fn start(plan: &'a Plan, routes: &Routes, sandbox: Rc<Sandbox>) -> Result<Self> {
        let mut fabric = Fabric::new(plan, Rc::clone(&sandbox))?;
        let hub = &fabric.hub.netlink;
        fabric::join(SINKS.map(|(name, index)| (&fabric.hub, name, index)))?;
        for (_, sink) in SINKS {
            // Frames for an address that the other end does not have go no further.
            hub.add_neighbour(sink, NOBODY).step("create a sink")?;
            tc::shape(hub, sink, &PipeSpec::default(), true).map_err(|error| {
                let what = if error.kind() == std::io::ErrorKind::NotFound {
                    "has no netem, htb or bfifo".to_owned()
                } else {
                    format!("cannot shape links: {error}")
                };
                HostError::new(format!("this kernel {what}")).remedy(
                    "use `--engine core` or `--clock virtual`, which work on any kernel; or run `sudo \
                     modprobe -a sch_netem sch_htb`, which on Ubuntu and Fedora may need the package of \
                     extra kernel modules",
                )
            })?;
        }
        fabric.follow(routes)?;
        let hub = &fabric.hub.netlink;
        for node in plan.graph.nodes() {
            let [sent, received] = tables(node);
            let uplink = plan.graph.access_link(node).pipes()[0];
            hub.set_route(Prefix::NETWORK.in_table(sent), device(uplink), None)
                .and_then(|()| hub.set_route(Prefix::NETWORK.in_table(received), OFFLINE, None))
                .and_then(|()| hub.set_rule(&device_name(uplink), received, true))
                .step("route a node's link")?;
        }
        let tap = PacketSocket::new(sandbox.packet_socket()?, FrameFilter::Everything, false)?;
        let backlog_drops_at_start = backlog_drops();
        let (ports, blocked, traffic) = Default::default();
        Ok(Self {
            graph: &plan.graph,
            addresses: plan.addresses.clone(),
            fabric,
            tap: tap.watch().step("watch the packet socket")?,
            cables: Cables::new(sandbox.interface_counts()?),
            ports,
            blocked,
            traffic,
            unroutable: 0,
            short_lived: 0,
            delivered_earlier: 0,
            missed_by_tap: 0,
            backlog_drops_at_start,
        })
    }

    /// Checks that every packet is accounted for: whatever a node or a pipe has passed on must have entered a
    /// pipe, a sink or a port. Packets move while the counters are read, so the first side is from an
    /// `earlier` reading, and the result is never too high.
    fn missing(
        &self,
        sent: u64,
        earlier: &HashMap<u32, tc::Counts>,
        later: &HashMap<u32, tc::Counts>,
    ) -> u64 {
        let is_pipe = |device: u32| device >= FIRST_DEVICE;
        let passed_on: u64 =
            earlier.iter().filter(|&(&device, _)| is_pipe(device)).map(|(_, counts)| counts.packets).sum();
        let takes_part = |device: u32| {
            is_pipe(device) || [PARTITION, OFFLINE].contains(&device) || self.ports.contains_key(&device)
        };
        let entered: u64 =
            later.iter().filter(|&(&device, _)| takes_part(device)).map(|(_, counts)| counts.entered()).sum();
        (sent + passed_on).saturating_sub(entered + self.delivered_earlier)
    }

    /// Of what comes down a node's link, the part that goes to its port while it is plugged in.
    /// The rest is for old addresses.
    fn route_to_port(&self, node: NodeId) -> Prefix {
        Prefix::host(self.addresses.of(node, 0)).in_table(tables(node)[1])
    }

    fn partition(&mut self, cuts: &[Cut]) -> Result<()> {
        let pairs = self.graph.nodes().flat_map(|from| self.graph.nodes().map(move |to| (from, to)));
        let blocked: BTreeSet<_> =
            pairs.filter(|&(from, to)| cuts.iter().any(|cut| cut.blocks(from, to))).collect();
        let hub = &self.fabric.hub.netlink;
        let prefix = |&(from, to): &(NodeId, NodeId)| {
            Prefix::new(self.addresses.subnet_of(to)).in_table(tables(from)[0])
        };
        blocked
            .difference(&self.blocked)
            .try_for_each(|pair| hub.set_route(prefix(pair), PARTITION, None))
            .step("make a partition")?;
        self.blocked
            .difference(&blocked)
            .try_for_each(|pair| hub.remove_route(prefix(pair)))
            .step("heal a partition")?;
        self.blocked = blocked;
        Ok(())
    }
}

/// The packets that found a processor's receive queue full, anywhere on the host.
fn backlog_drops() -> u64 {
    let table = std::fs::read_to_string("/proc/net/softnet_stat").unwrap_or_default();
    table.lines().filter_map(|line| u64::from_str_radix(line.split(' ').nth(1)?, 16).ok()).sum()
}

impl Engine for Netem<'_> {
    fn plug(&mut self, node: NodeId, port: u32) -> Result<()> {
        let hub = &self.fabric.hub.netlink;
        let [sent, _] = tables(node);
        let own = self.route_to_port(node);
        self.ports.insert(port, node);
        tc::activate(hub, port)
            .and_then(|()| hub.set_route(own, port, None))
            .and_then(|()| hub.set_rule(&port_name(port), sent, true))
            .step("plug a node in")
    }

    fn unplug(&mut self, node: NodeId) -> Result<()> {
        self.traffic()?;
        let hub = &self.fabric.hub.netlink;
        let [sent, _] = tables(node);
        let own = self.route_to_port(node);
        let Some((port, _)) = self.ports.extract_if(|_, plugged| *plugged == node).next() else {
            return Ok(());
        };
        hub.set_rule(&port_name(port), sent, false)
            .and_then(|()| hub.set_route(own, OFFLINE, None))
            .step("unplug a node")?;
        let counts = tc::counts(hub).step("read a port's counters")?;
        self.delivered_earlier += counts.get(&port).map_or(0, tc::Counts::entered);
        self.cables.count().step("read a port's counters")
    }

    fn readdress(&mut self, change: &AddressChange) -> Result<()> {
        self.addresses.set(change.node, change.address);
        Ok(())
    }

    fn begin(&mut self, _: HostTime) -> Result<()> {
        Ok(())
    }

    fn apply(&mut self, change: NetworkChange) -> Result<()> {
        match change {
            NetworkChange::Cuts(cuts) => self.partition(&cuts),

            NetworkChange::Links { pipes, detour } => {
                pipes.into_iter().try_for_each(|(pipe, spec)| self.fabric.set_pipe(pipe, spec))?;
                detour.map_or(Ok(()), |detour| self.fabric.follow(&detour.routes))
            }
        }
    }

    fn traffic(&mut self) -> Result<Traffic> {
        let Self { tap, ports, traffic, unroutable, short_lived, graph, addresses, .. } = self;
        let mut count = |arrival: Arrival<'_>| {
            if let Some(frame) = Frame::new(arrival.bytes).filter(|_| ports.contains_key(&arrival.port)) {
                let destination = frame.ip().address(Side::Destination);
                // Neither goes further than the sender's cable.
                if destination == NAME_SERVER || is_for_many(destination) {
                    return;
                }
                for (size, payload) in frame.segments() {
                    traffic.count(size, payload);
                }
                let is_for_a_node = addresses
                    .node_at(destination)
                    .is_some_and(|(node, which)| which == 0 && node.index() < graph.nodes().len())
                    || addresses.pool_owner(destination).is_some();
                *unroutable += u64::from(!is_for_a_node);
                *short_lived += u64::from(is_for_a_node && frame.ip().ttl() < USUAL_TTL);
            }
        };
        // Bounded, or a flood could keep us here.
        for _ in 0..FrameFilter::Everything.slots() {
            if tap.get_mut().receive(&mut count).is_none() {
                break;
            }
        }
        Ok(*traffic)
    }

    fn poll_traffic(&mut self, context: &mut Context<'_>) -> Poll<()> {
        while self.tap.get_ref().peek().is_none() {
            let Ok(mut readiness) = ready!(self.tap.poll_read_ready(context)) else { break };
            readiness.clear_ready();
        }
        Poll::Ready(())
    }

    fn audit(&mut self) -> Result<Audit> {
        let sent = self.traffic()?.packets - self.unroutable - self.short_lived;
        let (earlier, devices) = (self.fabric.counts()?, self.fabric.counts()?);
        let totals = self.fabric.totals(&devices);
        let on_links = DROP_CAUSES.iter().enumerate().filter_map(|(index, &(name, _))| {
            Some((name, totals.iter().map(|pipe| pipe.drops[index]).sum::<Option<u64>>()?))
        });
        let swallowed =
            SINKS.map(|(name, sink)| (name, devices.get(&sink).map_or(0, |counts| counts.packets)));
        self.missed_by_tap += self.tap.get_ref().take_drops().step("read the packet socket's counters")?;
        self.cables.count().step("read the ports' counters")?;
        let overflowed = backlog_drops().saturating_sub(self.backlog_drops_at_start);
        // A port refuses a frame that is over its MTU before the tap sees it.
        let too_big = self.cables.dropped().saturating_sub(overflowed);
        let uncounted = [(self.missed_by_tap, "came too fast"), (too_big, "were too big")]
            .into_iter()
            .filter(|&(count, _)| count > 0)
            .map(|(count, why)| {
                format!("{count} packets {why} to be counted, so traffic and overhead are too low")
            });
        let drops = on_links.chain(swallowed).chain([("no_route", self.unroutable), ("too_big", too_big)]);
        Ok(Audit {
            timing: None,
            cluster: None,
            host_drops: self.missing(sent, &earlier, &devices).max(overflowed),
            drops: drops.map(|(name, count)| (name.to_owned(), count)).collect(),
            caveats: std::iter::once(CAVEAT.to_owned()).chain(uncounted).collect(),
        })
    }

    fn totals(&mut self) -> Result<Vec<PipeTotals>> {
        Ok(self.fabric.totals(&self.fabric.counts()?))
    }
}
