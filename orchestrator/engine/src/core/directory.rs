//! Which node, or nodes, a packet is for.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use testbed_emulator::NodeId;
use testbed_model::plan::Plan;
use testbed_model::plan::address::{
    Addresses, Mac, NAME_SERVER, NETWORK, PRIVATE, is_for_many, is_within, link_local, node_at_private,
    to_ipv4,
};
use testbed_model::scenario::Gateway;

use super::nat::destination_port;
use crate::packet::{Ip, Side};
use crate::sends_aggregates;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Host {
    addresses: u32,
    pub gateway: Option<Gateway>,
    lan: Option<usize>,
    /// What its interface starts with.
    pub mac: Mac,
    pub is_privileged: bool,
    /// Only a privileged program could tell merged datagrams from single ones.
    pub takes_udp_gso: bool,
    /// The last packet that it sent in fragments to a shared NAT, and the node that the first one named.
    fragmenting: Option<(u16, NodeId)>,
}

pub(super) enum Destination {
    /// By its public address.
    Node(NodeId),
    /// By its private address, from behind the same NAT.
    Housemate(NodeId),
    /// By its link-local address, from the same LAN.
    Neighbour(NodeId),
    /// The rest of the sender's LAN.
    Lan,
    /// An address of the emulated network that nobody has, or that the sender cannot reach.
    Vacant,
    /// An address in a node's pool, other than the one that it has now.
    Abandoned,
    /// An address beyond the emulated network.
    Outside,
    /// The frame goes no further than the sender's cable, and does not count as traffic. It is a lookup, a
    /// report of the sender's groups, or a call to an empty LAN.
    Cable,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Directory {
    /// By node.
    pub hosts: Vec<Host>,
    pub addresses: Addresses,
    lans: BTreeMap<usize, Vec<NodeId>>,
}

impl Directory {
    pub fn of(plan: &Plan) -> Self {
        let host = |node| {
            let group = plan.group_of(node);
            Host {
                addresses: group.addresses,
                gateway: plan.gateway_of(node),
                lan: plan.lan_of(node),
                mac: plan.mac_of(node),
                is_privileged: group.privileged,
                takes_udp_gso: sends_aggregates(plan, node) && !group.privileged,
                fragmenting: None,
            }
        };
        let (hosts, mut lans): (Vec<_>, _) =
            (plan.graph.nodes().map(host).collect(), BTreeMap::<_, Vec<_>>::new());
        for (node, host) in plan.graph.nodes().zip(&hosts) {
            if let Some(lan) = host.lan {
                lans.entry(lan).or_default().push(node);
            }
        }
        Self { hosts, addresses: plan.addresses.clone(), lans }
    }

    /// The others on a node's LAN.
    pub fn neighbours(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let members = self.hosts[node.index()].lan.into_iter().flat_map(|lan| &self.lans[&lan]);
        members.copied().filter(move |&member| member != node)
    }

    /// The NAT that changes a node's IPv4 address.
    fn translator(&self, node: NodeId) -> Option<&Gateway> {
        self.hosts.get(node.index())?.gateway.as_ref().filter(|gateway| gateway.nat.translates())
    }

    pub fn share_a_nat(&self, a: NodeId, b: NodeId) -> bool {
        let first = |node| self.translator(node).map(|gateway| gateway.first);
        first(a).is_some() && first(a) == first(b)
    }

    #[inline]
    pub fn resolve(&mut self, from: NodeId, packet: Ip<'_>) -> Destination {
        let address = packet.address(Side::Destination);
        let Some((node, which)) = self.addresses.node_at(address) else {
            return self.resolve_rest(from, packet, address);
        };
        if self.hosts.get(node.index()).is_none_or(|host| which >= host.addresses) {
            return Destination::Vacant;
        }
        let Some(gateway) = self.translator(node).filter(|gateway| gateway.size > 1 && !packet.is_v6())
        else {
            return Destination::Node(node);
        };
        if node != gateway.first {
            return Destination::Vacant;
        }
        let by_port = destination_port(packet).map(|port| gateway.member_at(port));
        let fragmenting = &mut self.hosts[from.index()].fragmenting;
        *fragmenting = packet.fragment_id().zip(by_port).or(*fragmenting);
        let by_first_fragment = fragmenting.filter(|&(id, _)| packet.fragment_id() == Some(id));
        Destination::Node(by_port.or(by_first_fragment.map(|(_, to)| to)).unwrap_or(node))
    }

    #[cold]
    fn resolve_rest(&self, from: NodeId, packet: Ip<'_>, address: IpAddr) -> Destination {
        if is_for_many(address) {
            let is_heard = !packet.is_link_upkeep() && self.neighbours(from).next().is_some();
            return if is_heard { Destination::Lan } else { Destination::Cable };
        }
        match (address, to_ipv4(address)) {
            (IpAddr::V6(address), _) if address.is_unicast_link_local() => {
                let mut neighbours = self.neighbours(from);
                let found = neighbours.find(|other| link_local(self.hosts[other.index()].mac) == address);
                found.map_or(Destination::Vacant, Destination::Neighbour)
            }
            _ if self.addresses.pool_owner(address).is_some() => Destination::Abandoned,
            (_, Some(NAME_SERVER)) => Destination::Cable,
            (_, Some(address)) if is_within(NETWORK, address) => Destination::Vacant,
            (IpAddr::V4(ipv4), _) if is_within(PRIVATE, ipv4) && self.translator(from).is_some() => {
                let found = node_at_private(address).filter(|&to| self.share_a_nat(from, to));
                found.map_or(Destination::Vacant, Destination::Housemate)
            }
            _ => Destination::Outside,
        }
    }
}
