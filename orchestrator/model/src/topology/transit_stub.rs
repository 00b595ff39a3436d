//! Zegura, Calvert and Bhattacharjee's transit-stub networks: transit domains that carry traffic
//! between stub domains, each a small random graph in a part of the plane of its own.

use std::time::Duration;

use rand::{Rng, RngExt};
use testbed_emulator::RouterId;

use super::{Placement, Router, TRANSIT_CLASSES, Topology};

/// The sides of the squares that a transit domain, the stubs of one transit router, and a stub
/// domain lie in, as shares of the plane's.
const TRANSIT_SIDE: f64 = 0.25;
const STUBS_SIDE: f64 = 0.1;
const STUB_SIDE: f64 = 0.02;

#[derive(Clone, Debug)]
pub struct TransitStub {
    pub span: Duration,
    pub domains: u32,
    pub transit_routers: u32,
    pub stubs: u32,
    pub stub_routers: u32,
}

fn near(centre: [f64; 2], side: f64, rng: &mut impl Rng) -> [f64; 2] {
    centre.map(|middle| middle + side * (rng.random::<f64>() - 0.5))
}

/// A connected graph on `count` vertices in which each has links to up to two earlier ones.
fn mesh(count: u32, rng: &mut impl Rng) -> Vec<[u32; 2]> {
    let links = (1..count).flat_map(|new| {
        let [first, second] = [rng.random_range(0..new), rng.random_range(0..new)];
        [Some([first, new]), (second != first).then_some([second, new])]
    });
    links.flatten().collect()
}

impl TransitStub {
    pub fn routers(&self) -> u64 {
        u64::from(self.domains * self.transit_routers) * u64::from(1 + self.stubs * self.stub_routers)
    }

    pub(super) fn generate(&self, rng: &mut impl Rng) -> Topology {
        let [stub_stub, transit_stub, transit_transit] = TRANSIT_CLASSES.map(Some);
        let mut topology = Topology::default();
        for domain in 0..self.domains {
            let centre = [rng.random(), rng.random()];
            self.add_domain(
                &mut topology,
                &format!("t{domain}"),
                self.transit_routers,
                (centre, TRANSIT_SIDE),
                transit_transit,
                rng,
            );
        }
        for domains in mesh(self.domains, rng) {
            topology.join(
                domains
                    .map(|domain| domain * self.transit_routers + rng.random_range(0..self.transit_routers)),
                transit_transit,
                self.span,
            );
        }
        let transit = topology.routers.len() as u32;
        for (router, stub) in (0..transit).flat_map(|router| (0..self.stubs).map(move |stub| (router, stub)))
        {
            let name = format!(
                "t{}/s{}",
                router / self.transit_routers,
                router % self.transit_routers * self.stubs + stub
            );
            let first = topology.routers.len() as u32;
            let centre =
                near(topology.routers[router as usize].position.unwrap_or_default(), STUBS_SIDE, rng);
            self.add_domain(&mut topology, &name, self.stub_routers, (centre, STUB_SIDE), stub_stub, rng);
            topology.join([router, first], transit_stub, self.span);
        }
        topology.placement = Placement::Weighted(
            (transit..topology.routers.len() as u32).map(|router| (RouterId(router), 1.0)).collect(),
        );
        topology
    }

    fn add_domain(
        &self,
        topology: &mut Topology,
        name: &str,
        count: u32,
        (centre, side): ([f64; 2], f64),
        class: Option<&'static str>,
        rng: &mut impl Rng,
    ) {
        let first = topology.routers.len() as u32;
        let router = |n| Router {
            domain: Some(name.to_owned()),
            ..Router::at(format!("{}.r{n}", name.replace('/', ".")), near(centre, side, rng))
        };
        topology.routers.extend((0..count).map(router));
        for ends in mesh(count, rng) {
            topology.join(ends.map(|end| first + end), class, self.span);
        }
    }
}
