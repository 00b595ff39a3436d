//! Routers and the links between them, before settings are drawn and nodes attached.

mod inet;

use std::time::Duration;

use petgraph::unionfind::UnionFind;
use rand::Rng;
use testbed_emulator::RouterId;

pub use self::inet::Inet;
use crate::scenario::LinkSettings;

pub const MAX_ROUTERS: u32 = 200_000;

#[derive(Clone, Debug, Default)]
pub struct Topology {
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
}

#[derive(Clone, Debug)]
pub struct Router {
    pub name: String,
    /// For drawing: x grows to the right and y upwards.
    pub position: Option<[f64; 2]>,
}

impl Router {
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), position: None }
    }
}

#[derive(Clone, Debug)]
pub struct Link {
    pub ends: [RouterId; 2],
    /// What the link itself says. Next come its class, then the network's defaults.
    pub settings: Option<Box<LinkSettings>>,
    pub class: Option<&'static str>,
    /// The delay that its length gives, for when nothing else gives one.
    pub length: Duration,
}

impl Link {
    pub fn between(ends: [RouterId; 2]) -> Self {
        Self { ends, settings: None, class: None, length: Duration::ZERO }
    }
}

impl Topology {
    pub fn degrees(&self) -> Vec<usize> {
        let mut degrees = vec![0; self.routers.len()];
        self.links.iter().flat_map(|link| link.ends).for_each(|end| degrees[end.index()] += 1);
        degrees
    }

    /// For each router, a number that it shares with exactly those that it is connected to.
    pub fn components(&self) -> Vec<usize> {
        let mut sets = UnionFind::new(self.routers.len());
        for link in &self.links {
            sets.union(link.ends[0].index(), link.ends[1].index());
        }
        sets.into_labeling()
    }

    /// Where nodes attach unless told: the routers with one link, or all if fewer than two are such.
    pub fn edge_routers(&self) -> Vec<RouterId> {
        let degrees = self.degrees();
        let routers = || (0..self.routers.len() as u32).map(RouterId);
        let leaves: Vec<_> = routers().filter(|router| degrees[router.index()] == 1).collect();
        if leaves.len() < 2 { routers().collect() } else { leaves }
    }
}

/// A model of networks, with its parameters.
#[derive(Clone, Debug)]
pub enum Generator {
    Inet(Inet),
}

/// The classes of link by how many of their ends are transit routers.
const TRANSIT_CLASSES: [&str; 3] = ["stub-stub", "transit-stub", "transit-transit"];

impl Generator {
    pub fn classes(&self) -> &'static [&'static str] {
        match self {
            Self::Inet(_) => &TRANSIT_CLASSES,
        }
    }

    pub fn generate(&self, rng: &mut impl Rng) -> Topology {
        match self {
            Self::Inet(inet) => inet.generate(rng),
        }
    }
}
