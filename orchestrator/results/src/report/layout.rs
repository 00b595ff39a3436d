//! Where the routers of a network go in its picture.

use std::collections::VecDeque;
use std::f64::consts::TAU;

pub struct Spot<'a> {
    pub name: &'a str,
    pub position: Option<[f64; 2]>,
    /// How many nodes are attached.
    pub nodes: usize,
}

/// Two spots, and the share of the busiest link's load that lies between them.
pub type Line = ([usize; 2], f64);

/// `None` unless most spots have a position.
pub fn by_place(spots: &[Spot<'_>]) -> Option<Vec<[f64; 2]>> {
    let known: Vec<_> = spots.iter().filter_map(|spot| spot.position).collect();
    (known.len() * 2 > spots.len())
        .then(|| spots.iter().map(|spot| spot.position.unwrap_or(known[0])).collect())
}

/// Rings around the best-connected router, each subtree in a wedge of its own.
pub fn radial(count: usize, lines: &[Line]) -> Vec<[f64; 2]> {
    let mut neighbours = vec![Vec::new(); count];
    for &([a, b], _) in lines {
        neighbours[a].push(b);
        neighbours[b].push(a);
    }
    let mut by_degree: Vec<_> = (0..count).collect();
    by_degree.sort_by_key(|&spot| std::cmp::Reverse(neighbours[spot].len()));
    // The parts of a network that falls apart hang from the first as if linked to it.
    let mut order = Vec::new();
    let mut parent = vec![None; count];
    let mut depth = vec![None; count];
    for &root in &by_degree {
        let mut frontier = VecDeque::from([(root, order.first().copied())]);
        while let Some((spot, from)) = frontier.pop_front() {
            if depth[spot].is_none() {
                parent[spot] = from;
                depth[spot] = Some(from.and_then(|from| depth[from]).map_or(0.0, |above: f64| above + 1.0));
                order.push(spot);
                frontier.extend(neighbours[spot].iter().map(|&next| (next, Some(spot))));
            }
        }
    }
    let mut leaves = vec![0.0_f64; count];
    for &spot in order.iter().rev() {
        leaves[spot] = leaves[spot].max(1.0);
        if let Some(parent) = parent[spot] {
            leaves[parent] += leaves[spot];
        }
    }
    let mut next_free = vec![0.0; count];
    let mut places = vec![[0.0; 2]; count];
    for &spot in &order {
        let Some(parent) = parent[spot] else { continue };
        next_free[spot] = next_free[parent];
        next_free[parent] += leaves[spot];
        let angle = TAU * (next_free[spot] + leaves[spot] / 2.0) / leaves[order[0]];
        let radius = depth[spot].unwrap_or(0.0);
        places[spot] = [radius * angle.cos(), radius * angle.sin()];
    }
    places
}
