//! The names that nodes can look up.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};
use testbed_emulator::NodeId;

use super::Plan;
use super::address::{NAME_SERVER, router_address, to_ipv6};

/// Each lookup in a hosts file reads all of it.
const MOST_NAMED_ROUTERS: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Zone {
    pub server: IpAddr,
    /// The nodes in their order, and then the routers.
    pub hosts: Vec<Host>,
    /// The groups that have `balance`, in lower case, and the seed for the order of their answers.
    pub balanced: Vec<String>,
    pub seed: u64,
}

/// A node or a router.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    /// A name that it shares with others.
    pub group: Option<String>,
    /// What others get for its name.
    pub public: Vec<IpAddr>,
    /// What its interface has.
    pub own: Vec<IpAddr>,
    /// No hosts file lists it then, and no answer about it may be cached.
    pub changes_address: bool,
}

impl Host {
    /// What it gets for its own name: addresses that it can listen on.
    pub fn inner(&self) -> &[IpAddr] {
        &self.own[..self.public.len()]
    }
}

/// A node with `churn.new_address` has a new machine, and with it another address.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddressChange {
    pub node: NodeId,
    /// The IPv4 address that leads to it, from which its IPv6 address follows.
    pub address: Ipv4Addr,
    pub host: Host,
}

impl Plan {
    /// A node that has booted `boots` times before.
    fn host(&self, node: NodeId, boots: u32) -> Host {
        let group = self.group_of(node);
        Host {
            name: self.node(node).name.clone(),
            group: group.count.map(|_| group.name.clone()),
            public: self.public_addresses(node, boots),
            own: self.own_addresses(node, boots),
            changes_address: group.changes_address(),
        }
    }

    /// What changes when a node that has booted `boots` times before comes online.
    pub fn address_change(&self, node: NodeId, boots: u32) -> Option<AddressChange> {
        let change =
            || AddressChange { node, address: self.address_after(node, boots), host: self.host(node, boots) };
        (boots > 0 && self.group_of(node).changes_address()).then(change)
    }

    pub fn zone(&self) -> Zone {
        let nodes = self.graph.nodes().map(|node| self.host(node, 0));
        let routers = self.graph.routers().filter(|_| self.topology.routers.len() <= MOST_NAMED_ROUTERS);
        let routers = routers.map(|router| {
            let name = self.topology.routers[router.index()].name.chars().take(56);
            let name: String = name.map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect();
            let own: Vec<_> = self.in_each_version(router_address(router), router_address(router)).collect();
            Host { name: name + ".router", group: None, public: own.clone(), own, changes_address: false }
        });
        let server =
            if self.scenario.network.ip.has_v4() { NAME_SERVER.into() } else { to_ipv6(NAME_SERVER).into() };
        let balanced = self.scenario.groups.iter().filter(|group| group.balance);
        Zone {
            server,
            hosts: nodes.chain(routers).collect(),
            balanced: balanced.map(|group| group.name.to_lowercase()).collect(),
            seed: self.scenario.seed,
        }
    }
}
