use std::collections::BTreeMap;

use super::ransub::Subset;
use super::*;
use crate::harness::{World, seconds};

/// How many live nodes have a way to the root. Panics on a loop, or on too many children.
fn check_tree(world: &World<Saro>) -> usize {
    let parents: BTreeMap<_, _> =
        world.nodes().map(|(id, node)| (id, node.parent.map(|(parent, _)| parent))).collect();
    assert!(world.nodes().all(|(_, node)| node.children.len() <= node.options.degree.into()));
    let reaches_root = |&&start: &&PeerId| {
        let path: Vec<_> =
            std::iter::successors(Some(start), |node| *parents.get(node)?).take(parents.len() + 2).collect();
        assert!(path.len() <= parents.len() + 1, "{start:?} is in a loop");
        path.last() == Some(&PeerId(0))
    };
    parents.keys().filter(reaches_root).count()
}

fn mean_delay(world: &World<Saro>) -> f64 {
    let delays: Vec<_> = world.nodes().filter_map(|(_, node)| Some(node.root_path?.root_delay_us)).collect();
    delays.iter().copied().map(f64::from).sum::<f64>() / delays.len() as f64
}

fn watch(world: &mut World<Saro>, time: u64) -> usize {
    (0..time * 10).fold(0, |_, _| {
        world.run_for(Duration::from_millis(100));
        check_tree(world)
    })
}

#[test]
fn the_tree_improves_and_never_has_a_loop_or_too_many_children() {
    for seed in 1..=4 {
        let mut world = World::<Saro>::new(120, "--degree 4 --delay-target 100ms", "", seed);
        assert_eq!(watch(&mut world, 19), 120);
        let before = mean_delay(&world);
        watch(&mut world, 120);
        let after = mean_delay(&world);
        assert!(after < before, "{before} then {after}");
        assert!(world.total("moves") > 100.0 && world.total("weans") > 0.0);
        for node in (1..120).step_by(4) {
            world.crash(node);
        }
        assert_eq!(watch(&mut world, 120), 90, "seed {seed}");
    }
}

#[test]
fn nodes_say_when_they_were_last_off_target() {
    let [never_met, always_met] = ["1ms", "1m"].map(|target| {
        let mut world = World::<Saro>::new(21, &format!("--delay-target {target}"), "", 1);
        world.run_for(seconds(69));
        world.total("last_off_target_s") / 20.0
    });
    assert!((65.0..69.0).contains(&never_met) && always_met == 0.0, "{never_met} {always_met}");
}

#[test]
fn a_move_does_not_make_that_time_earlier() {
    let mut world = World::<Saro>::new(61, "--degree 4 --delay-target 1ms", "", 1);
    world.run_for(Duration::from_millis(29_900));
    assert!(world.total("moves") > 0.0);
    // The first is the root. No other node of so shallow a tree reports before 6.5 s of the epoch have gone.
    let times: Vec<_> = world.last_values("last_off_target_s").skip(1).collect();
    assert!(times.len() == 60 && times.iter().all(|time| (26.5..29.9).contains(time)), "{times:?}");
}

#[test]
fn a_stream_flows_while_nodes_move() {
    let mut world =
        World::<Saro>::new(60, "--degree 3", "--publish 1KiB --count 400 --interval 100ms --warmup 9s", 1);
    world.run_for(seconds(60));
    assert!(world.total("moves") > 20.0);
    assert!(world.deliveries() >= 59 * 400 * 995 / 1000, "{}", world.deliveries());
}

#[test]
fn subsets_are_uniform_over_those_they_may_name() {
    const NODES: usize = 60;
    for flavour in ["identical", "non-identical", "non-descendants", "ordered"] {
        let mut world =
            World::<Saro>::new(NODES as u32, &format!("--flavour {flavour} --subset 6 --degree 4"), "", 1);
        world.run_for(seconds(305));
        let leaves: Vec<_> =
            world.nodes().filter(|(_, node)| node.children.is_empty()).map(|(id, _)| id).collect();
        let mut counts = BTreeMap::new();
        for _ in 0..600 {
            world.run_for(seconds(10));
            // One observer, since the subsets of different nodes in one epoch are related.
            let (_, observer) = world.nodes().find(|&(id, _)| id == leaves[0]).unwrap();
            for &peer in &observer.subset {
                *counts.entry(peer).or_insert(0.0) += 1.0;
            }
        }
        assert_eq!(counts.len(), NODES - 1, "{flavour}");
        // An order favours ancestors, who come before a node in every epoch.
        if flavour != "ordered" {
            let expected = counts.values().sum::<f64>() / counts.len() as f64;
            let chi_squared: f64 = counts.values().map(|count| (count - expected).powi(2) / expected).sum();
            // The 99.9th percentile for 58 degrees of freedom.
            assert!(chi_squared < 97.0, "{flavour}: {chi_squared}");
        }
    }
}

#[test]
fn compact_weighs_each_subset_by_its_population() {
    let mut rng = <rand::rngs::Xoshiro256PlusPlus as rand::SeedableRng>::seed_from_u64(1);
    let [a, b] = [(0, 30), (8, 10)]
        .map(|(first, population)| Subset { members: (first..first + 8).map(PeerId).collect(), population });
    let from_a: usize = (0..2000)
        .map(|_| ransub::compact([&a, &b], 8, &mut rng).members.iter().filter(|peer| peer.0 < 8).count())
        .sum();
    assert!((11_800..12_200).contains(&from_a), "{from_a}");
}

#[test]
fn damaged_messages_do_no_harm() {
    crate::fuzz::withstands_damage::<Saro>("--degree 2");
}

#[test]
fn a_child_whose_collect_is_late_keeps_its_place_and_the_stream() {
    let mut world = World::<Saro>::new(2, "", "--publish 1KiB --count 40 --warmup 1s", 1);
    world.run_for(seconds(15));
    world.hold(1, seconds(7));
    world.run_for(seconds(50));
    let totals = ["late_collects", "parent_failures"].map(|name| world.total(name));
    assert_eq!((totals, world.deliveries()), ([1.0, 0.0], 40));
    assert!(world.nodes().all(|(_, node)| node.epoch == 6));
}

#[test]
fn a_stream_that_starts_after_a_long_silence_reaches_everyone() {
    let mut world = World::<Saro>::new(
        8,
        "--flavour identical",
        "--publish 1KiB --count 200 --interval 50ms --warmup 115s",
        1,
    );
    world.run_for(seconds(140));
    assert_eq!(world.deliveries(), 7 * 200);
}

#[test]
fn a_node_that_is_refused_asks_its_next_choice() {
    let mut world = World::<Saro>::new(120, "--degree 3", "", 1);
    world.run_for(seconds(20));
    let parents: BTreeMap<_, _> = world.nodes().map(|(id, node)| (id, node.parent)).collect();
    world.run_for(Duration::from_millis(9900));
    let with_choices_left = world.nodes().filter(|(_, node)| !node.destinations.0.is_empty());
    let (moved, stayed): (Vec<_>, Vec<_>) =
        with_choices_left.partition(|(id, node)| node.parent != parents[id]);
    // Only those stay whose time ran out.
    assert!(moved.len() > 10 * stayed.len(), "{} moved, {} stayed", moved.len(), stayed.len());
}
