//! A group's `nat`.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_emulator::NodeId;
use testbed_input::{Result, Yaml};

use super::keys;

/// Each member of a shared NAT has a block of its ports, as in RFC 7422. This many get 64 each.
const MAX_SHARING: u32 = 1000;
const DYNAMIC_PORTS: Range<u32> = 1024..65_536;
/// The least that RFC 4787 allows for UDP, and RFC 5382 for TCP.
const UDP_TIMEOUT: Duration = Duration::from_secs(2 * 60);
const TCP_TIMEOUT: Duration = Duration::from_secs(124 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NatKind {
    FullCone,
    Restricted,
    PortRestricted,
    Symmetric,
    Firewall,
}

impl NatKind {
    const NAMES: [(&str, Self); 5] = [
        ("full-cone", Self::FullCone),
        ("restricted", Self::Restricted),
        ("port-restricted", Self::PortRestricted),
        ("symmetric", Self::Symmetric),
        ("firewall", Self::Firewall),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Nat {
    pub kind: NatKind,
    pub timeout: Duration,
    pub tcp_timeout: Duration,
    pub has_hairpin: bool,
    pub is_shared: bool,
    /// The outer port of the first member, and the inner port.
    pub forwards: Vec<(u16, u16)>,
}

impl Nat {
    pub fn translates(&self) -> bool {
        self.kind != NatKind::Firewall
    }

    /// For a group of `size` nodes.
    pub(super) fn read(yaml: &Yaml, size: u32) -> Result<Self> {
        let mut nat = Self {
            kind: NatKind::Firewall,
            timeout: UDP_TIMEOUT,
            tcp_timeout: TCP_TIMEOUT,
            has_hairpin: true,
            is_shared: false,
            forwards: Vec::new(),
        };
        if !yaml.is_map() {
            return Ok(Self { kind: read_kind(yaml)?, ..nat });
        }
        let fields = yaml.fields(&keys::NAT)?;
        nat.kind = read_kind(fields.need("type")?)?;
        if !nat.translates() {
            fields.forbid(&["hairpin", "shared"], "for a firewall, which changes no address")?;
        }
        nat.timeout = fields.get("timeout").map_or(Ok(nat.timeout), Yaml::period)?;
        nat.tcp_timeout = fields.get("tcp_timeout").map_or(Ok(nat.tcp_timeout), Yaml::period)?;
        nat.has_hairpin = fields.optional("hairpin")?.unwrap_or(true);
        nat.is_shared = fields.or_default("shared")?;
        let members = if nat.is_shared { size.max(1) } else { 1 };
        if members > MAX_SHARING {
            let problem =
                fields.need("shared")?.problem(format!("at most {MAX_SHARING} nodes can share a NAT"));
            return Err(problem.help("split the group"));
        }
        let pairs: Vec<_> = match fields.get("forward") {
            Some(map) if map.is_map() => map.entries()?.iter().map(|(outer, inner)| (outer, inner)).collect(),
            list => list.map(Yaml::one_or_more).unwrap_or_default().iter().map(|port| (port, port)).collect(),
        };
        for (written, inner) in pairs {
            let outer = written.integer(1..=65_536 - members)?;
            let inner = inner.integer(1..=65_535)?;
            if !nat.translates() && outer != inner {
                return Err(written.problem("a firewall changes no port").help("give the ports as a list"));
            }
            let clashes = |&(other_outer, other_inner): &(u16, u16)| {
                outer.abs_diff(other_outer.into()) < members || inner == u32::from(other_inner)
            };
            if nat.forwards.iter().any(clashes) {
                return Err(written.problem("this forward uses a port that an earlier one does").help(
                    format!(
                        "forward each inner port once, and keep the outer ports at least {members} apart"
                    ),
                ));
            }
            nat.forwards.push((outer as u16, inner as u16));
        }
        Ok(nat)
    }
}

fn read_kind(yaml: &Yaml) -> Result<NatKind> {
    yaml.choice("a type of NAT", &NatKind::NAMES)
}

/// One NAT, and the nodes behind it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gateway {
    pub nat: Nat,
    pub first: NodeId,
    pub size: u32,
    /// What the first of them would have without it.
    pub address: Ipv4Addr,
}

impl Gateway {
    fn block_size(&self) -> u32 {
        DYNAMIC_PORTS.len() as u32 / self.size
    }

    /// The outer ports that a member's mappings are drawn from.
    pub fn ports_of(&self, member: NodeId) -> Range<u32> {
        let start = DYNAMIC_PORTS.start + (member.0 - self.first.0) * self.block_size();
        start..start + self.block_size()
    }

    /// The member and inner port that an outer port is forwarded to.
    pub fn forwarded(&self, port: u16) -> Option<(NodeId, u16)> {
        self.nat.forwards.iter().find_map(|&(outer, inner)| {
            let rank = u32::from(port.checked_sub(outer)?);
            (rank < self.size).then_some((NodeId(self.first.0 + rank), inner))
        })
    }

    /// The inverse of [`Self::forwarded`].
    pub fn forward_of(&self, member: NodeId, port: u16) -> Option<u16> {
        let &(outer, _) = self.nat.forwards.iter().find(|&&(_, inner)| inner == port)?;
        Some(outer + (member.0 - self.first.0) as u16)
    }

    /// The only member that a packet for this outer port can be meant for.
    pub fn member_at(&self, port: u16) -> NodeId {
        let rank = u32::from(port).saturating_sub(DYNAMIC_PORTS.start) / self.block_size();
        self.forwarded(port).map_or(NodeId(self.first.0 + rank.min(self.size - 1)), |(member, _)| member)
    }
}
