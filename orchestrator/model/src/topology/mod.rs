//! Routers and the links between them, before settings are drawn and nodes attached.

pub mod import;
mod inet;
mod shapes;
mod transit_stub;
mod waxman;
mod world;

use std::time::Duration;

use petgraph::unionfind::UnionFind;
use rand::Rng;
use testbed_emulator::RouterId;

pub use self::inet::Inet;
pub use self::shapes::Shape;
pub use self::transit_stub::TransitStub;
pub use self::waxman::Waxman;
use crate::link::{LinkSettings, PipeSettings, Spread};

pub const MAX_ROUTERS: u32 = 200_000;

#[derive(Clone, Debug, Default)]
pub struct Topology {
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    pub placement: Placement,
    /// Routes take the fewest hops, unless the scenario says otherwise.
    pub is_direct: bool,
    pub origin: Option<import::Origin>,
}

/// Where nodes go that are not told.
#[derive(Clone, Debug, Default)]
pub enum Placement {
    /// At random among the routers with one link, or among all if fewer than two are such.
    #[default]
    Leaves,
    /// At random, with these weights.
    Weighted(Vec<(RouterId, f64)>),
    InTurn(Vec<RouterId>),
}

#[derive(Clone, Debug, Default)]
pub struct Router {
    pub name: String,
    /// For drawing: x grows to the right and y upwards.
    pub position: Option<[f64; 2]>,
    /// Other names that it goes by, which other routers may share.
    pub aliases: Vec<String>,
    /// The domains that it is in, from the largest, with `/` between them.
    pub domain: Option<String>,
    /// Settings for the links of its nodes.
    pub access: Option<Box<LinkSettings>>,
}

impl Router {
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Each domain that it is in: for `t0/s3`, `t0` and `t0/s3`.
    pub fn domains(&self) -> impl Iterator<Item = &str> {
        self.domain
            .iter()
            .flat_map(|path| path.match_indices('/').map(|(end, _)| &path[..end]).chain([path.as_str()]))
    }

    fn at(name: impl Into<String>, position: [f64; 2]) -> Self {
        Self { position: Some(position), ..Self::named(name) }
    }
}

#[derive(Clone, Debug)]
pub struct Link {
    pub ends: [RouterId; 2],
    /// What the link itself says. Next come its class, then the network's defaults.
    pub settings: Option<Box<LinkSettings>>,
    /// The link's delay each way, in place of `settings` that would hold nothing else:
    /// a matrix has millions of links.
    pub measured: Option<[Duration; 2]>,
    pub class: Option<&'static str>,
    /// The delay that its length gives, for when nothing else gives one.
    pub length: Duration,
}

impl Link {
    pub fn between(ends: [RouterId; 2]) -> Self {
        Self { ends, settings: None, measured: None, class: None, length: Duration::ZERO }
    }

    pub fn own_settings(&self) -> LinkSettings {
        let pipe = |delay| PipeSettings { delay: Some(Spread::fixed(delay)), ..PipeSettings::default() };
        let measured = || self.measured.map(|delays| LinkSettings(delays.map(pipe)));
        self.settings.as_deref().cloned().or_else(measured).unwrap_or_default()
    }
}

impl Topology {
    pub fn degrees(&self) -> Vec<usize> {
        let mut degrees = vec![0; self.routers.len()];
        for end in self.links.iter().flat_map(|link| link.ends) {
            degrees[end.index()] += 1;
        }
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

    /// Adds a link whose delay follows from its length on a plane that takes `span` to cross.
    fn join(&mut self, ends: [u32; 2], class: Option<&'static str>, span: Duration) {
        let [a, b] = ends.map(|end| self.routers[end as usize].position.unwrap_or_default());
        self.links.push(Link {
            class,
            length: span.mul_f64(distance(a, b)),
            ..Link::between(ends.map(RouterId))
        });
    }
}

fn distance([ax, ay]: [f64; 2], [bx, by]: [f64; 2]) -> f64 {
    ((ax - bx).powi(2) + (ay - by).powi(2)).sqrt()
}

/// The seconds that light takes through so much fibre.
fn in_fibre(kilometres: f64) -> f64 {
    kilometres / 200_000.0
}

/// The time that light in fibre takes along the great circle between two places,
/// each a longitude and a latitude.
fn great_circle(a: [f64; 2], b: [f64; 2]) -> Duration {
    const EARTH_RADIUS_KM: f64 = 6371.0;
    let [[a_east, a_north], [b_east, b_north]] = [a, b].map(|place| place.map(f64::to_radians));
    let haversine = |angle: f64| libm::sin(angle / 2.0).powi(2);
    let chord =
        haversine(b_north - a_north) + libm::cos(a_north) * libm::cos(b_north) * haversine(b_east - a_east);
    Duration::from_secs_f64(in_fibre(2.0 * libm::asin(chord.clamp(0.0, 1.0).sqrt()) * EARTH_RADIUS_KM))
}

/// A model of networks, with its parameters.
#[derive(Clone, Debug)]
pub enum Generator {
    Inet(Inet),
    TransitStub(TransitStub),
    Waxman(Waxman),
    World,
    /// With its number of routers.
    Shape(Shape, u32),
}

/// The classes of link by how many of their ends are transit routers.
const TRANSIT_CLASSES: [&str; 3] = ["stub-stub", "transit-stub", "transit-transit"];

impl Generator {
    pub fn classes(&self) -> &'static [&'static str] {
        match self {
            Self::Inet(_) | Self::TransitStub(_) => &TRANSIT_CLASSES,
            Self::Shape(Shape::Dumbbell, _) => &[shapes::BOTTLENECK],
            _ => &[],
        }
    }

    pub fn generate(&self, rng: &mut impl Rng) -> Topology {
        match self {
            Self::Inet(inet) => inet.generate(rng),
            Self::TransitStub(model) => model.generate(rng),
            Self::Waxman(waxman) => waxman.generate(rng),
            Self::World => world::generate(),
            Self::Shape(shape, routers) => shape.generate(*routers),
        }
    }
}
