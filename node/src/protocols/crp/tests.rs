use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::harness::{World, seconds};

/// Panics unless the successors form one ring, and the parents one tree, through all live nodes.
fn assert_whole(world: &World<Crp>) {
    let nodes: BTreeMap<_, _> = world.nodes().collect();
    let first = *nodes.keys().next().unwrap();
    let ring: Vec<_> = std::iter::successors(Some(first), |node| nodes.get(node)?.ring.successor())
        .take(nodes.len() + 1)
        .collect();
    assert_eq!((ring.iter().collect::<BTreeSet<_>>().len(), ring.last()), (nodes.len(), Some(&first)));
    let top = |&node| {
        std::iter::successors(Some(node), |node| nodes.get(node)?.tree.parent)
            .take(nodes.len() + 1)
            .last()
            .unwrap()
    };
    let tops: BTreeSet<_> = nodes.keys().map(top).collect();
    assert!(tops.len() == 1 && nodes[tops.first().unwrap()].tree.parent.is_none(), "{tops:?}");
    assert!(nodes.values().all(|node| node.degree() <= node.profile.capacity));
}

#[test]
fn the_ring_and_the_tree_mend_after_two_in_five_fail() {
    for seed in 1..=4 {
        let mut world =
            World::<Crp>::new(300, "", "--publish 100B --count 2 --interval 150s --warmup 150s", seed);
        world.run_for(seconds(200));
        assert_whole(&world);
        assert_eq!(world.deliveries(), 299);
        let root = world.nodes().find(|(_, node)| node.tree.parent.is_none()).unwrap().0;
        let victims: BTreeSet<_> = (0..299)
            .filter(|node| (node * 7 + seed as u32) % 5 < 2 || (seed % 2 == 0 && *node == root.0))
            .collect();
        for &node in victims.iter() {
            world.crash(node);
        }
        world.run_for(seconds(150));
        assert_whole(&world);
        assert_eq!(world.deliveries(), 299 + 299 - victims.len(), "seed {seed}");
    }
}

#[test]
fn chords_lead_to_nearer_nodes_than_the_ring_does() {
    let mut world = World::<Crp>::new(300, "--alpha 0", "", 1);
    world.run_for(seconds(300));
    let mean_distance = |of_chords: bool| {
        let links = world.nodes().flat_map(|(_, node)| {
            node.neighbours
                .values()
                .filter(move |other| other.is_chord == of_chords)
                .map(|other| node.profile.distance(&other.profile))
        });
        let distances: Vec<_> = links.collect();
        distances.iter().sum::<f64>() / distances.len() as f64
    };
    assert!(
        mean_distance(true) < 0.85 * mean_distance(false),
        "{} against {}",
        mean_distance(true),
        mean_distance(false)
    );
}

#[test]
fn flooding_costs_duplicates_only_when_asked_for() {
    let duplicates = |redundancy| {
        let mut world = World::<Crp>::new(
            300,
            &format!("--redundancy {redundancy} --publish 100B --count 20 --sources all --warmup 150s"),
            "",
            1,
        );
        world.run_for(seconds(220));
        assert_eq!(world.deliveries(), 299 * 20);
        world.total("duplicates") / world.total("copies")
    };
    assert_eq!(duplicates(0.0), 0.0);
    assert!((0.02..0.4).contains(&duplicates(0.1)));
}

#[test]
fn damaged_messages_do_no_harm() {
    crate::fuzz::withstands_damage::<Crp>("");
}

#[test]
fn the_tree_is_whole_again_within_two_seconds_of_a_graceful_leave() {
    let mut world = World::<Crp>::new(200, "--capacity 6", "", 1);
    world.run_for(seconds(150));
    for _ in 0..20 {
        let children = |peer| world.nodes().filter(|(_, node)| node.tree.parent == Some(peer)).count();
        let busiest = world.nodes().map(|(id, _)| id).max_by_key(|&id| children(id)).unwrap();
        world.stop(busiest.0);
        world.run_for(seconds(2));
        assert_whole(&world);
        world.run_for(seconds(10));
    }
    assert!(world.total("forced_parents") > 0.0);
}

#[test]
fn the_lists_agree_on_about_the_logarithm_of_the_size() {
    let errors = (1..=5).map(|seed| {
        let mut world = World::<Crp>::new(400, "", "", seed);
        world.run_for(seconds(200));
        let sizes: Vec<_> = world.last_values("successor_list").collect();
        let mean = sizes.iter().sum::<f64>() / 400.0;
        assert!(sizes.iter().all(|size| (size - mean).abs() < 0.5), "seed {seed}");
        mean - (400_f64.ln() + 0.577)
    });
    let bias = errors.sum::<f64>() / 5.0;
    assert!(bias.abs() < 0.7, "{bias}");
}

#[test]
fn degrees_follow_capacities_that_change() {
    let mut world = World::<Crp>::new(150, "--capacity-period 30s", "", 1);
    let capacities =
        |world: &World<Crp>| world.nodes().map(|(_, node)| node.profile.capacity).collect::<Vec<_>>();
    world.run_for(seconds(100));
    let before = capacities(&world);
    world.run_for(seconds(100));
    assert_ne!(before, capacities(&world));
    assert_whole(&world);
}
