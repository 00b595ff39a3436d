use std::time::Duration;

use super::*;
use crate::harness::{World, seconds};

fn spread(nodes: u32, arguments: &str) -> World<Hierarchy> {
    let mut world = World::new(nodes, arguments, "--publish 100B --count 4", 1);
    world.run_for(seconds(200));
    world
}

#[test]
fn every_scheme_reaches_nearly_everyone_under_every_mapping() {
    for scheme in ["flat", "hierarchical", "adaptive"] {
        for mapping in ["contiguous", "random", "skewed", "overloaded", "underloaded"] {
            let reached = spread(128, &format!("--scheme {scheme} --mapping {mapping}")).deliveries();
            assert!(reached >= 127 * 4 * 9 / 10, "{scheme} with {mapping} reached {reached}");
        }
    }
}

#[test]
fn mappings_fill_the_boxes_as_the_paper_has_them() {
    let sizes = |mapping| {
        let world = World::<Hierarchy>::new(16, &format!("--mask 2 --mapping {mapping}"), "", 1);
        let members: Vec<_> = world.nodes().map(|(id, _)| id).collect();
        let boxes = Boxes::new(&members, world.nodes().next().unwrap().1.options.layout);
        (0..2_usize.pow(boxes.height)).map(|leaf| boxes.members_of(leaf, 0).len()).collect::<Vec<_>>()
    };
    assert_eq!(sizes("contiguous"), [2; 8]);
    assert_eq!(sizes("skewed"), [5, 1, 1, 1, 5, 1, 1, 1]);
    assert_eq!(sizes("overloaded"), [4; 4]);
    assert_eq!(sizes("underloaded"), [1; 16]);
}

#[test]
fn without_faults_adaptive_sends_a_constant_number_of_copies() {
    let copies = |nodes, scheme| {
        let mut world = spread(nodes, &format!("--scheme {scheme}"));
        assert!(scheme != "adaptive" || world.deliveries() == (nodes as usize - 1) * 4);
        world.total("copies") / f64::from(nodes * 4)
    };
    let [small, large] = [128, 2048].map(|nodes| copies(nodes, "adaptive"));
    assert!((large / small - 1.0).abs() < 0.1, "{small} then {large}");
    // Two targets for log N + 4 rounds.
    assert_eq!([128, 2048].map(|nodes| copies(nodes, "flat")), [22.0, 30.0]);
}

#[test]
fn adaptive_falls_back_on_gossip_when_members_fail_before_or_during_a_tree() {
    for crash_after in [Duration::ZERO, Duration::from_millis(1250)] {
        let mut world = World::<Hierarchy>::new(256, "--scheme adaptive", "--publish 100B --warmup 1s", 1);
        world.run_for(crash_after);
        for node in (0..255).step_by(8) {
            world.crash(node);
        }
        world.run_for(seconds(200));
        assert!(world.nodes().all(|(_, node)| node.gossip.heights.len() == 1));
    }
}

#[test]
fn damaged_messages_do_no_harm() {
    crate::fuzz::withstands_damage::<Hierarchy>("--scheme adaptive");
}

#[test]
fn in_synchronous_rounds_the_last_is_the_time_at_which_the_epidemic_dies_out() {
    let mut world = World::<Hierarchy>::new(256, "--synchronous", "--publish 100B", 1);
    world.run_for(Duration::from_millis(500));
    let copies: Vec<_> = (0..150)
        .map(|_| {
            world.run_for(seconds(1));
            world.total("copies")
        })
        .collect();
    let rounds = 1 + copies.iter().position(|count| Some(count) == copies.last()).unwrap();
    assert_eq!(world.last_values("last_round").reduce(f64::max), Some(rounds as f64));
}

#[test]
fn the_optimised_gossip_sends_nothing_twice_within_a_leaf_box() {
    let copies = |arguments| spread(2, arguments).total("copies");
    assert_eq!([copies(""), copies("--optimised")], [4.0 * 2.0 * 10.0, 4.0 * 2.0]);
}

#[test]
fn trying_further_children_spares_gossip_around_dead_members() {
    let copies = |tries| {
        let arguments = format!("--scheme adaptive --child-tries {tries}");
        let mut world = World::<Hierarchy>::new(512, &arguments, "--publish 100B --count 4 --warmup 1s", 1);
        for node in (0..511).step_by(10) {
            world.crash(node);
        }
        world.run_for(seconds(200));
        assert!(world.deliveries() >= 459 * 4 * 99 / 100, "{tries} tries: {}", world.deliveries());
        world.total("copies")
    };
    assert!(copies(3) < 0.7 * copies(1));
}
