use std::collections::BTreeSet;

use super::*;
use crate::harness::{World, seconds};

const STREAM: &str = "--publish 100B --count 40 --interval 2s --sources all --warmup 60s";

#[test]
fn everyone_gets_everything_and_the_push_reaches_a_few() {
    let mut world = World::<Pulp>::new(400, STREAM, "", 1);
    world.run_for(seconds(260));
    assert_eq!(world.deliveries(), 399 * 40);
    let pushed = world.total("reached_by_push") / (399.0 * 40.0);
    assert!((0.025..0.075).contains(&pushed), "{pushed}");
    assert!(world.total("duplicates") < 0.02 * world.total("copies"));
    assert!((250.0..650.0).contains(&(world.total("size_estimate") / 400.0)));
}

#[test]
fn the_pull_period_follows_the_rate_of_items() {
    let mut world = World::<Pulp>::new(100, STREAM, "", 1);
    let mut mean_period_after = |time| {
        world.run_for(seconds(time));
        world.nodes().map(|(_, pulp)| pulp.pull_period.as_secs_f64()).sum::<f64>() / 100.0
    };
    assert_eq!(mean_period_after(55), 30.0);
    assert!(mean_period_after(80) < 3.0);
    assert!(mean_period_after(300) > 29.0);
}

#[test]
fn each_baseline_lacks_its_phase() {
    let mut world = World::<Pulp>::new(60, &format!("--phases pull-only {STREAM}"), "", 1);
    world.run_for(seconds(300));
    assert_eq!((world.deliveries(), world.total("reached_by_push")), (59 * 40, 0.0));

    let mut world = World::<Pulp>::new(60, &format!("--phases push-only --ttl 4 {STREAM}"), "", 1);
    world.run_for(seconds(59));
    assert_eq!(world.total("pulls"), 0.0);
    world.run_for(seconds(200));
    assert!(world.deliveries() as f64 > world.total("reached_by_push") && world.total("duplicates") > 500.0);
}

#[test]
fn cyclon_forgets_the_dead() {
    let mut world = World::<Pulp>::new(300, "", "", 1);
    world.run_for(seconds(120));
    assert!(world.nodes().all(|(_, pulp)| pulp.cyclon.peers().len() >= 22));
    for node in 200..300 {
        world.crash(node);
    }
    let dead_entries = |world: &World<Pulp>| {
        world.nodes().flat_map(|(_, pulp)| pulp.cyclon.peers()).filter(|peer| peer.0 >= 200).count()
    };
    assert!(dead_entries(&world) > 1000);
    // A node drops one entry in each period, so a whole view takes 25 of them.
    world.run_for(seconds(300));
    assert_eq!(dead_entries(&world), 0);
    assert!(world.nodes().all(|(_, pulp)| pulp.cyclon.peers().len() >= 20));
}

/// How many nodes the first can reach by following views.
fn reach(world: &World<Pulp>) -> usize {
    let views: BTreeMap<_, _> = world.nodes().collect();
    let mut reached = BTreeSet::from([PeerId(0)]);
    let mut frontier = vec![PeerId(0)];
    while let Some(node) = frontier.pop() {
        frontier.extend(views[&node].cyclon.peers().filter(|&peer| reached.insert(peer)));
    }
    reached.len()
}

#[test]
fn cyclon_forms_one_overlay_whoever_starts_first() {
    let is_split = |&(nodes, seed): &(u32, u64)| {
        let mut world = World::<Pulp>::staggered(nodes, "", Duration::from_millis(seed % 4 * 20), seed);
        world.run_for(seconds(40));
        reach(&world) < nodes as usize
    };
    let cases = [4, 12, 30, 60].into_iter().flat_map(|nodes| (0..100).map(move |seed| (nodes, seed)));
    assert_eq!(cases.filter(is_split).collect::<Vec<_>>(), []);
}

#[test]
fn damaged_messages_do_no_harm() {
    crate::fuzz::withstands_damage::<Pulp>("");
}

#[test]
fn cyclon_heals_after_a_long_partition() {
    for seed in 1..=3 {
        let mut world = World::<Pulp>::new(100, "", "", seed);
        world.run_for(seconds(60));
        world.partition(|node| node % 2 == 0);
        world.run_for(seconds(600));
        assert_eq!(reach(&world), 50);
        world.partition(|_| true);
        world.run_for(seconds(60));
        assert_eq!(reach(&world), 100, "seed {seed}");
    }
}

#[test]
fn a_burst_is_absorbed_if_the_window_outlasts_it() {
    let burst = "--publish 10B --count 300 --interval 10ms --sources all --warmup 60s --pull-min 1s";
    let mut world = World::<Pulp>::new(40, &format!("{burst} --window 10m"), "", 1);
    world.run_for(seconds(600));
    assert_eq!(world.deliveries(), 39 * 300);
}
