//! Waxman's random networks, grown one router at a time so that they are connected.

use std::time::Duration;

use rand::{Rng, RngExt};

use super::{Router, Topology, distance};

#[derive(Clone, Debug)]
pub struct Waxman {
    pub routers: u32,
    pub span: Duration,
    /// A link's chance falls by a factor of e with each such share of the plane's diagonal.
    pub beta: f64,
    /// How many links each new router makes.
    pub degree: u32,
}

impl Waxman {
    pub(super) fn generate(&self, rng: &mut impl Rng) -> Topology {
        let places: Vec<[f64; 2]> = (0..self.routers).map(|_| [rng.random(), rng.random()]).collect();
        let routers = places.iter().enumerate().map(|(n, &place)| Router::at(format!("r{n}"), place));
        let mut topology = Topology { routers: routers.collect(), ..Topology::default() };
        for new in 1..self.routers {
            // Adding Gumbel noise to the logarithms of the weights and taking the best is a weighted draw.
            let mut score = |old: u32| {
                distance(places[old as usize], places[new as usize]) / (self.beta * 2_f64.sqrt())
                    + libm::log(-libm::log(1.0 - rng.random::<f64>()))
            };
            let mut candidates: Vec<_> = (0..new).map(|old| (score(old), old)).collect();
            let count = self.degree.min(new) as usize;
            candidates.select_nth_unstable_by(count - 1, |a, b| a.0.total_cmp(&b.0));
            let mut chosen: Vec<_> = candidates[..count].iter().map(|&(_, old)| old).collect();
            chosen.sort_unstable();
            for old in chosen {
                topology.join([old, new], None, self.span);
            }
        }
        topology
    }
}
