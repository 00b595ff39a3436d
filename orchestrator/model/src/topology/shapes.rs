//! Regular networks. Their links have no length, so their delay is what `defaults` gives.

use std::f64::consts::TAU;

use testbed_emulator::RouterId;

use super::{Link, Placement, Router, Topology};

pub(super) const BOTTLENECK: &str = "bottleneck";

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// `r0` is the hub.
    Star,
    /// `west` and `east`, with any other routers on them in turn.
    Dumbbell,
    Line,
    Ring,
    /// `r0` is the root.
    Tree {
        degree: u32,
    },
    Grid {
        columns: u32,
    },
}

impl Shape {
    pub(super) fn generate(self, count: u32) -> Topology {
        let router = |n: u32| {
            let name = if let (Self::Dumbbell, 0 | 1) = (self, n) {
                ["west", "east"][n as usize].to_owned()
            } else {
                format!("r{n}")
            };
            let turn = TAU * f64::from(n) / f64::from(count);
            let position = match self {
                Self::Line => Some([n.into(), 0.0]),
                Self::Ring => Some([turn.sin(), turn.cos()]),
                Self::Grid { columns } => Some([(n % columns).into(), -f64::from(n / columns)]),
                Self::Star | Self::Dumbbell | Self::Tree { .. } => None,
            };
            Router { position, ..Router::named(name) }
        };
        let earlier_neighbours = |n: u32| match self {
            Self::Star => [Some(0), None],
            Self::Dumbbell => [Some(if n == 1 { 0 } else { n % 2 }), None],
            Self::Line => [Some(n - 1), None],
            Self::Ring => [Some(n - 1), (n == count - 1).then_some(0)],
            Self::Tree { degree } => [Some((n - 1) / degree), None],
            Self::Grid { columns } => [(!n.is_multiple_of(columns)).then(|| n - 1), n.checked_sub(columns)],
        };
        let link = |ends: [u32; 2]| Link {
            class: matches!((self, ends), (Self::Dumbbell, [0, 1])).then_some(BOTTLENECK),
            ..Link::between(ends.map(RouterId))
        };
        let links: Vec<_> = (1..count)
            .flat_map(|n| earlier_neighbours(n).into_iter().flatten().map(move |earlier| link([earlier, n])))
            .collect();

        let mut topology =
            Topology { routers: (0..count).map(router).collect(), links, ..Topology::default() };
        let degrees = topology.degrees();
        let has_leaves = matches!(self, Self::Star | Self::Dumbbell | Self::Tree { .. });
        topology.placement = Placement::InTurn(
            (0..count).map(RouterId).filter(|router| !has_leaves || degrees[router.index()] == 1).collect(),
        );
        topology
    }
}
