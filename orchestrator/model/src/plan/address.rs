//! Who has which address. A private one is a function of an index,
//! so the core needs no table to find its node.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use rand::RngExt;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use testbed_emulator::{NodeId, RouterId};
use testbed_input::Result;

use super::{Plan, stream};
use crate::scenario::{Gateway, MAX_ADDRESSES};

/// Addresses end in 1 to this, since some programs take 0 and 255 for something else.
const HOSTS_PER_OCTET: u32 = 250;
const FIRST_NODE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// A node's further addresses are in 10.16.0.0/12, 10.32.0.0/12 and so on.
const BLOCK: u32 = 1 << 20;
const FIRST_ROUTER: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 1);
/// A node with `churn.new_address` has a /24 of its own, its pool.
/// Among private addresses, the pools lie here.
const POOLS: Subnet = (Ipv4Addr::new(10, 64, 0, 0), 10);
/// A node takes the addresses with these last bytes in turn. They are all written with as many digits, in
/// decimal and in hexadecimal, so that one can replace another in a file that programs are reading.
const IN_POOL: Range<u32> = 100..250;
const FIRST_PRIVATE: Ipv4Addr = Ipv4Addr::new(172, 16, 0, 1);
/// Each private IPv6 address is this with an IPv4 address in its last four bytes.
const IPV6_PREFIX: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 0);
/// The first group of each global IPv6 address.
const GLOBAL_IPV6: u16 = 0x2a00;

pub type Mac = [u8; 6];
/// An address with the length of its prefix.
pub type Subnet = (Ipv4Addr, u8);

/// Every cable's far end answers to this, so that no address is ever resolved.
pub const GATEWAY_MAC: Mac = [2, 0, 0, 0, 0, 2];

/// The next hop of every route. Nothing has this address; each interface has a neighbour entry for it.
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 255, 255, 254);

pub const GATEWAY_V6: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);

/// The name server is beside every node, and no link lies between.
pub const NAME_SERVER: Ipv4Addr = Ipv4Addr::new(10, 255, 255, 253);

/// The routers, and the nodes unless they have global addresses.
pub const NETWORK: Subnet = (Ipv4Addr::new(10, 0, 0, 0), 8);
/// The nodes behind NATs.
pub const PRIVATE: Subnet = (Ipv4Addr::new(172, 16, 0, 0), 12);
/// The largest block in which IANA has set nothing aside.
pub const GLOBAL: Subnet = (Ipv4Addr::new(64, 0, 0, 0), 3);

pub fn is_within((network, length): Subnet, address: Ipv4Addr) -> bool {
    (network.to_bits() ^ address.to_bits()) >> (32 - length) == 0
}

pub fn broadcast_of((network, length): Subnet) -> Ipv4Addr {
    Ipv4Addr::from_bits(network.to_bits() | (u32::MAX >> length))
}

/// Whether it is a multicast or a broadcast address.
pub fn is_for_many(address: IpAddr) -> bool {
    let broadcasts = [Ipv4Addr::BROADCAST, broadcast_of(NETWORK), broadcast_of(PRIVATE)];
    address.is_multicast() || broadcasts.iter().any(|&broadcast| address == broadcast)
}

fn nth(first: Ipv4Addr, index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(first.to_bits() + ((index / HOSTS_PER_OCTET) << 8) + index % HOSTS_PER_OCTET)
}

/// The inverse of [`nth`], and the block that the address is in.
fn locate(first: Ipv4Addr, address: Ipv4Addr) -> Option<(NodeId, u32)> {
    let offset = address.to_bits().checked_sub(first.to_bits())?;
    let node = NodeId(((offset % BLOCK) >> 8) * HOSTS_PER_OCTET + (offset & 0xff));
    (offset & 0xff < HOSTS_PER_OCTET).then_some((node, offset / BLOCK))
}

/// A node's address, unless the network has global ones.
pub fn address_of(node: NodeId) -> Ipv4Addr {
    nth(FIRST_NODE, node.0)
}

/// What a node has behind a NAT.
pub fn private_address_of(node: NodeId) -> Ipv4Addr {
    nth(FIRST_PRIVATE, node.0)
}

pub fn router_address(router: RouterId) -> Ipv4Addr {
    nth(FIRST_ROUTER, router.0)
}

/// Among global addresses, a /16 becomes a /32 and a /24 a /48.
pub fn to_ipv6(address: Ipv4Addr) -> Ipv6Addr {
    if is_within(GLOBAL, address) {
        let [a, b, c, d] = address.octets();
        return Ipv6Addr::new(GLOBAL_IPV6, u16::from_be_bytes([a, b]), c.into(), 0, 0, 0, 0, d.into());
    }
    Ipv6Addr::from_bits(IPV6_PREFIX.to_bits() | u128::from(address.to_bits()))
}

/// The inverse of [`to_ipv6`]. An IPv4 address stays as it is.
#[inline]
pub fn to_ipv4(address: IpAddr) -> Option<Ipv4Addr> {
    let address = match address {
        IpAddr::V4(address) => return Some(address),
        IpAddr::V6(address) => address,
    };
    let candidate = match (address.segments()[0], address.octets()) {
        (GLOBAL_IPV6, [_, _, a, b, _, c, .., d]) | (_, [.., a, b, c, d]) => Ipv4Addr::new(a, b, c, d),
    };
    (to_ipv6(candidate) == address).then_some(candidate)
}

/// The inverse of [`address_of`], and which of the node's addresses that would be.
pub fn node_at(address: IpAddr) -> Option<(NodeId, u32)> {
    locate(FIRST_NODE, to_ipv4(address)?).filter(|&(_, block)| block < MAX_ADDRESSES)
}

pub fn node_at_private(address: IpAddr) -> Option<NodeId> {
    let IpAddr::V4(address) = address else { return None };
    locate(FIRST_PRIVATE, address).filter(|&(_, block)| block == 0).map(|(node, _)| node)
}

/// By the modified EUI-64 of RFC 4291.
pub fn link_local([a, b, c, d, e, f]: Mac) -> Ipv6Addr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}

/// The addresses at which the nodes reach each other.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Addresses {
    /// By node, or empty if they are private.
    global: Vec<Ipv4Addr>,
    /// Each node has a /24 of its own.
    by_subnet: BTreeMap<u32, NodeId>,
    /// The addresses that the scenario gives or that come from a pool, in place of the above,
    /// and their inverse.
    fixed: BTreeMap<NodeId, Ipv4Addr>,
    by_fixed: BTreeMap<Ipv4Addr, NodeId>,
    /// By the first 24 bits of its addresses: the node that a pool belongs to.
    pools: BTreeMap<u32, NodeId>,
}

impl Addresses {
    /// Each domain has a /16, or as many as it fills. Where there is but one domain, each node has.
    pub(super) fn global(plan: &Plan) -> Self {
        let mut rng = stream(plan.scenario.seed, "addresses");
        let first = GLOBAL.0.to_bits() >> 16;
        let mut prefixes: Vec<_> = (first..first + (1 << (16 - GLOBAL.1))).collect();
        prefixes.shuffle(&mut rng);
        let is_one = plan.graph.nodes().all(|node| plan.domain_of(node) == plan.domain_of(NodeId(0)));
        let mut this = Self::default();
        let mut taken = vec![0; prefixes.len()];
        let mut current = BTreeMap::new();
        let mut turns = (0..prefixes.len()).cycle();
        for node in plan.graph.nodes() {
            let domain = if is_one { &plan.node(node).name } else { plan.domain_of(node) };
            let has_room = |place: &usize| taken[*place] < 256;
            let place = current.get(domain).copied().filter(has_room).or_else(|| turns.find(has_room));
            let place = place.expect("there are more subnets than nodes");
            current.insert(domain, place);
            let subnet = prefixes[place] << 8 | taken[place];
            taken[place] += 1;
            let host = rng.random_range(1..=HOSTS_PER_OCTET - MAX_ADDRESSES);
            this.global.push(Ipv4Addr::from_bits(subnet << 8 | host));
            this.by_subnet.insert(subnet, node);
        }
        this
    }

    /// `which` counts a node's addresses from zero.
    pub fn of(&self, node: NodeId, which: u32) -> Ipv4Addr {
        if let Some(&fixed) = self.fixed.get(&node) {
            return fixed;
        }
        Ipv4Addr::from_bits(match self.global.get(node.index()) {
            Some(first) => first.to_bits() + which,
            None => address_of(node).to_bits() + which * BLOCK,
        })
    }

    /// The inverse of [`Self::of`]. The node may not exist, or have fewer addresses.
    #[inline]
    pub fn node_at(&self, address: IpAddr) -> Option<(NodeId, u32)> {
        if self.fixed.is_empty() {
            return self.chosen_at(address);
        }
        let fixed = self.by_fixed.get(&to_ipv4(address)?).map(|&node| (node, 0));
        fixed.or_else(|| self.chosen_at(address).filter(|(node, _)| !self.fixed.contains_key(node)))
    }

    /// Gives a node an address from its pool, in place of the one that it has.
    pub fn set(&mut self, node: NodeId, address: Ipv4Addr) {
        self.fixed.insert(node, address).map(|old| self.by_fixed.remove(&old));
        self.by_fixed.insert(address, node);
    }

    /// The node whose pool an address is in, whether or not it has that address now.
    pub fn pool_owner(&self, address: IpAddr) -> Option<NodeId> {
        self.pools.get(&(to_ipv4(address)?.to_bits() >> 8)).copied()
    }

    /// The subnet that holds a node's first address and all that may follow it.
    pub fn subnet_of(&self, node: NodeId) -> Subnet {
        match self.of(node, 0) {
            own if self.pool_owner(own.into()).is_some() => (Ipv4Addr::from_bits(own.to_bits() & !0xff), 24),
            own => (own, 32),
        }
    }

    /// The node for which testbed would choose this address.
    #[inline]
    fn chosen_at(&self, address: IpAddr) -> Option<(NodeId, u32)> {
        if self.global.is_empty() {
            return node_at(address);
        }
        let address = to_ipv4(address)?.to_bits();
        let node = *self.by_subnet.get(&(address >> 8))?;
        Some((node, address.checked_sub(self.global[node.index()].to_bits())?))
    }
}

impl Plan {
    /// Gives each node with `churn.new_address` its pool, and the first address in it.
    pub(super) fn give_pools(&mut self) -> Result<()> {
        const MOST_POOLS: usize = 1 << (24 - POOLS.1);
        for node in self.graph.nodes() {
            let group = self.group_of(node);
            let Some(churn) = group.churn.as_ref().filter(|churn| churn.new_address) else { continue };
            let refuse =
                |what: &str, help: &str| Err(churn.place.problem(format!("`new_address` {what}")).help(help));
            if group.address.is_some() || group.addresses > 1 {
                return refuse("cannot go with `address` or `addresses`", "remove one of them");
            } else if group.nat.as_ref().is_some_and(|nat| nat.is_shared) {
                let what = "cannot go with a shared NAT, whose address does not belong to any one node";
                return refuse(what, "give each node a NAT of its own");
            }
            let pool = match self.addresses.global.get(node.index()) {
                Some(global) => global.to_bits() >> 8,
                None if self.addresses.pools.len() < MOST_POOLS => {
                    (POOLS.0.to_bits() >> 8) + self.addresses.pools.len() as u32
                }
                None => {
                    let what = format!("has private addresses for {MOST_POOLS} nodes at most");
                    return refuse(&what, "set `network.addresses: public`");
                }
            };
            self.addresses.pools.insert(pool, node);
            self.addresses.set(node, Ipv4Addr::from_bits(pool << 8 | IN_POOL.start));
        }
        Ok(())
    }

    /// Gives nodes the `address` of their groups, unless it is taken or no node can have it.
    pub(super) fn fix_addresses(&mut self) -> Result<()> {
        let wanted = |node| Some((node, self.group_of(node).address.clone()?));
        let all: Vec<_> = self.graph.nodes().filter_map(wanted).collect();
        self.addresses.fixed.extend(all.iter().map(|&(node, (address, _))| (node, address)));
        for (node, (address, place)) in all {
            if let Some(obstacle) = self.obstacle_to(address) {
                return Err(place.problem(format!("{address} is {obstacle}")).help("choose another address"));
            }
            self.addresses.by_fixed.insert(address, node);
        }
        Ok(())
    }

    fn obstacle_to(&self, address: Ipv4Addr) -> Option<String> {
        let exists = |&(node, which): &(NodeId, u32)| {
            node.index() < self.nodes.len() && which < self.group_of(node).addresses
        };
        let router = locate(FIRST_ROUTER, address)
            .filter(|&(index, block)| block == 0 && index.index() < self.graph.routers().len());
        let has_nat = self.scenario.groups.iter().any(|group| group.nat.is_some());
        if let Some((node, _)) = self.addresses.node_at(address.into()).filter(exists) {
            Some(format!("already the address of {}", self.node(node).name))
        } else if let Some(node) = self.addresses.pool_owner(address.into()) {
            Some(format!("among the addresses that {} takes in turn", self.node(node).name))
        } else if address.octets()[0] == 0 || address.is_loopback() || is_for_many(address.into()) {
            Some("not an address that one host can have".to_owned())
        } else if router.is_some() || [GATEWAY, NAME_SERVER].contains(&address) {
            Some("the address of a router or of the name server".to_owned())
        } else {
            (has_nat && is_within(PRIVATE, address)).then(|| "among the addresses behind NATs".to_owned())
        }
    }

    pub fn gateway_of(&self, node: NodeId) -> Option<Gateway> {
        let nat = self.group_of(node).nat.clone()?;
        let members = &self.members[self.node(node).group];
        let (first, size) =
            if nat.is_shared { (NodeId(members.start), members.len() as u32) } else { (node, 1) };
        Some(Gateway { nat, first, size, address: self.addresses.of(first, 0) })
    }

    /// One address in each of the network's versions of IP, IPv4 first.
    pub(super) fn in_each_version(
        &self,
        ipv4: Ipv4Addr,
        for_ipv6: Ipv4Addr,
    ) -> impl Iterator<Item = IpAddr> + use<> {
        let ip = self.scenario.network.ip;
        let both = [ip.has_v4().then_some(ipv4.into()), ip.has_v6().then_some(to_ipv6(for_ipv6).into())];
        both.into_iter().flatten()
    }

    /// The first IPv4 address of a node, or of its own NAT. `boots` is how often the node has booted before,
    /// here and below.
    pub fn address_after(&self, node: NodeId, boots: u32) -> Ipv4Addr {
        let turn = if self.group_of(node).changes_address() { boots % IN_POOL.len() as u32 } else { 0 };
        Ipv4Addr::from_bits(self.addresses.of(node, 0).to_bits() + turn)
    }

    /// What a node's name resolves to.
    pub fn public_addresses(&self, node: NodeId, boots: u32) -> Vec<IpAddr> {
        let own = self.address_after(node, boots);
        let shared = self.gateway_of(node).filter(|gateway| gateway.size > 1);
        self.in_each_version(shared.map_or(own, |gateway| gateway.address), own).collect()
    }

    /// The first of them, as the run begins.
    pub fn public_address(&self, node: NodeId) -> IpAddr {
        self.public_addresses(node, 0)[0]
    }

    /// What a node's interface has.
    pub fn own_addresses(&self, node: NodeId, boots: u32) -> Vec<IpAddr> {
        let group = self.group_of(node);
        let is_private = group.nat.as_ref().is_some_and(|nat| nat.translates());
        let in_each = |which| {
            let public =
                if which == 0 { self.address_after(node, boots) } else { self.addresses.of(node, which) };
            self.in_each_version(if is_private { private_address_of(node) } else { public }, public)
        };
        (0..group.addresses).flat_map(in_each).collect()
    }

    /// The LAN that a node is on, named by the index of its first group.
    pub fn lan_of(&self, node: NodeId) -> Option<usize> {
        let group = self.group_of(node);
        match group.lan {
            Some(_) => self.scenario.groups.iter().position(|other| other.lan == group.lan),
            None => group.nat.as_ref().filter(|nat| nat.is_shared).map(|_| self.node(node).group),
        }
    }

    /// Unicast, and marked as locally administered.
    pub fn mac_of(&self, node: NodeId) -> Mac {
        let mut mac: Mac = stream(self.scenario.seed, &format!("mac {}", self.node(node).name)).random();
        mac[0] = mac[0] & !1 | 2;
        mac
    }

    /// What `/etc/machine-id` holds.
    pub fn machine_id_of(&self, node: NodeId) -> u128 {
        stream(self.scenario.seed, &format!("machine id {}", self.node(node).name)).random()
    }

    /// A random UUID, as Linux makes one at each boot. `boots` is how often the node has booted before.
    pub fn boot_id_of(&self, node: NodeId, boots: u32) -> String {
        let bits: u128 =
            stream(self.scenario.seed, &format!("boot {boots} of {}", self.node(node).name)).random();
        // Six of the bits give the UUID's version and variant.
        let hex = format!("{:032x}", bits & !(0xf << 76 | 0x3 << 62) | (0x4 << 76 | 0x2 << 62));
        [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::scenario::{Overrides, Scenario};

    #[test]
    fn every_address_leads_back_to_its_node_and_no_routers_does() {
        for node in (0..100_000).step_by(7).map(NodeId) {
            assert_eq!(node_at(address_of(node).into()), Some((node, 0)));
            assert_eq!(node_at(to_ipv6(address_of(node)).into()), Some((node, 0)));
            assert_eq!(node_at_private(private_address_of(node).into()), Some(node));
            assert_eq!(node_at(private_address_of(node).into()), None);
            assert_eq!(node_at_private(address_of(node).into()), None);
            assert_eq!(node_at(router_address(RouterId(node.0 * 2)).into()), None);
        }
    }

    #[test]
    fn a_pools_addresses_differ_are_as_long_as_each_other_and_lead_to_their_node_only_in_turn() {
        for kind in ["private", "public"] {
            let churn = "{ model: flash, over: 1s, new_address: true }";
            let text = format!(
                "network: {{ ip: dual, addresses: {kind} }}\nnodes: {{ a: {{}}, n: {{ count: 300, churn: \
                 {churn} }} }}"
            );
            let plan = Plan::new(Scenario::from_text("test", &text, &Overrides::default()).unwrap()).unwrap();
            let mut addresses = plan.addresses.clone();
            let mut seen = BTreeSet::new();
            for (node, boots) in plan.members(1).flat_map(|node| (1..=150).map(move |boots| (node, boots))) {
                addresses.set(node, plan.address_after(node, boots));
                for (old, new) in
                    plan.own_addresses(node, boots - 1).into_iter().zip(plan.own_addresses(node, boots))
                {
                    assert!(seen.insert(new) && old.to_string().len() == new.to_string().len());
                    assert_eq!([old, new].map(|address| addresses.node_at(address)), [None, Some((node, 0))]);
                    assert_eq!(addresses.pool_owner(old), Some(node));
                }
            }
            assert_eq!(plan.own_addresses(NodeId(0), 0), plan.own_addresses(NodeId(0), 1));
        }
    }

    #[test]
    fn global_addresses_follow_the_domains_and_lead_back_to_their_nodes() {
        let two = "routers: [a, b], links: [{ between: [a, b] }], attach: [a, b],";
        for (network, count, prefixes) in [(two, 600, 4), ("", 600, 600), ("", 9000, 8192)] {
            let text = format!(
                "network: {{ {network} ip: dual, addresses: public }}\nnodes: {{ n: {{ count: {count}, \
                 addresses: 2 }} }}"
            );
            let plan = Plan::new(Scenario::from_text("test", &text, &Overrides::default()).unwrap()).unwrap();
            let mut seen = BTreeSet::new();
            for node in plan.graph.nodes() {
                let found =
                    plan.own_addresses(node, 0).into_iter().map(|address| plan.addresses.node_at(address));
                assert!(found.eq([0, 0, 1, 1].map(|which| Some((node, which)))));
                assert!(is_within(GLOBAL, plan.addresses.of(node, 1)));
                seen.insert((plan.addresses.of(node, 0).to_bits() >> 16, plan.domain_of(node)));
            }
            assert_eq!(seen.len(), prefixes);
        }
    }
}
