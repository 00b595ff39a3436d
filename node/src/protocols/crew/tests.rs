use std::time::Duration;

use super::Crew;
use crate::harness::World;

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn every_variant_reaches_everyone_and_fetches_no_chunk_twice() {
    for (seed, variant) in (1..=9).zip(["concurrent", "basic", "push"].into_iter().cycle()) {
        let mut world = World::<Crew>::new(60, &format!("--variant {variant}"), "--publish 100KiB", seed);
        world.run_for(MINUTE);
        assert_eq!(world.deliveries(), 59, "{variant}, seed {seed}");
        assert_eq!(world.total("copies"), 59.0 * 13.0, "{variant}, seed {seed}");
    }
}

#[test]
fn the_smallest_overlays_work() {
    for nodes in 2..=7 {
        let mut world = World::<Crew>::new(nodes, "", "--publish 9KiB --count 3", 1);
        world.run_for(MINUTE);
        assert_eq!(world.deliveries(), 3 * (nodes as usize - 1));
    }
}

#[test]
fn survivors_finish_when_two_in_five_crash_midway() {
    for seed in 1..=10 {
        let mut world = World::<Crew>::new(100, "", "--publish 200KiB --warmup 10s", seed);
        world.run_for(Duration::from_secs(12));
        assert_eq!(world.deliveries(), 0);
        // The first ten are the bootstrap nodes.
        for node in 0..40 {
            world.crash(node);
        }
        world.run_for(3 * MINUTE);
        assert_eq!(world.deliveries(), 59, "seed {seed}");
        assert_eq!(world.total("duplicates"), 0.0);
    }
}

#[test]
fn a_node_that_joins_after_everyone_has_finished_catches_up() {
    let mut world = World::<Crew>::new(30, "", "--publish 50KiB", 1);
    world.crash(20);
    world.run_for(MINUTE);
    assert_eq!(world.deliveries(), 28);
    world.start(20);
    world.run_for(MINUTE);
    assert_eq!(world.deliveries(), 29);
}

#[test]
fn the_far_side_of_a_partition_catches_up_after_the_heal() {
    for seed in 1..=5 {
        let mut world = World::<Crew>::new(60, "", "--publish 50KiB --warmup 40s", seed);
        world.run_for(Duration::from_secs(10));
        world.partition(|node| node % 2 == 0);
        world.run_for(2 * MINUTE);
        assert!(world.deliveries() <= 29);
        world.partition(|_| true);
        world.run_for(MINUTE);
        assert_eq!(world.deliveries(), 59, "seed {seed}");
    }
}

#[test]
fn damaged_messages_do_no_harm() {
    crate::fuzz::withstands_damage::<Crew>("--variant push --chunk 512B");
}

#[test]
fn the_census_sees_a_clique_as_fully_clustered_and_a_large_overlay_as_hardly_so() {
    let clustering = |nodes| {
        let mut world = World::<Crew>::new(nodes, "--census 5s", "", 1);
        world.run_for(Duration::from_secs(14));
        world.total("clustering") / f64::from(nodes)
    };
    assert_eq!(clustering(6), 1.0);
    assert!(clustering(400) < 0.25, "{}", clustering(400));
}

#[test]
fn the_overlay_mixes_again_after_a_partition() {
    // The harness has sixteen nodes to a domain, and the first five are the bootstrap nodes.
    let mut world = World::<Crew>::new(32, "--census 5s --drop-period 10s", "", 1);
    let foreign_share_after = |world: &mut World<Crew>, time| {
        world.run_for(time);
        world.total("neighbours_in_other_domains") / world.total("neighbours")
    };
    assert!(foreign_share_after(&mut world, MINUTE) > 0.35);
    world.partition(|node| node < 16);
    assert_eq!(foreign_share_after(&mut world, 2 * MINUTE), 0.0);
    world.partition(|_| true);
    assert!(foreign_share_after(&mut world, 3 * MINUTE) > 0.35);
}
