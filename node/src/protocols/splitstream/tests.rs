use super::pastry::shared_digits;
use super::*;
use crate::harness::{World, seconds};

#[test]
fn everyone_gets_each_chunk_once() {
    for nodes in [2, 3, 7, 20, 61, 150] {
        let mut world = World::<SplitStream>::new(nodes, "--chunk 1KiB", "--publish 20KiB --warmup 30s", 1);
        world.run_for(seconds(50));
        assert_eq!(world.deliveries(), nodes as usize - 1, "{nodes} nodes");
        // The publisher is in the trees too, and gets its own chunks back.
        assert!(world.total("duplicates") <= 20.0);
    }
}

#[test]
fn a_small_forest_forms_even_where_the_first_to_have_a_stripe_are_full() {
    for (nodes, seed) in (5..16).zip(1..) {
        let mut world = World::<SplitStream>::new(nodes, "--fanout 17", "", seed);
        world.run_for(seconds(100));
        assert!(
            world.nodes().all(|(_, node)| node.forest.paths().all(|path| !path.is_empty())),
            "{nodes} nodes"
        );
    }
}

#[test]
fn nodes_stay_within_their_capacity_and_forward_mostly_their_own_stripe() {
    let mut world = World::<SplitStream>::new(300, "", "", 1);
    world.run_for(seconds(50));
    let (mut own, mut all) = (0, 0);
    for (id, node) in world.nodes() {
        let children = |stripe| node.forest.children(stripe).count();
        let total: usize = Stripe::all().map(children).sum();
        assert!(total <= CAPACITY.into() && node.forest.paths().all(|path| path.last() == Some(&id)));
        own += Stripe::all()
            .filter(|stripe| shared_digits(id.hashed(), stripe.key()) > 0)
            .map(children)
            .sum::<usize>();
        all += total;
    }
    assert_eq!(all, 16 * 299);
    assert!(own > all * 8 / 10, "{own} of {all}");
}

#[test]
fn the_forest_mends_after_one_in_five_fail() {
    let mut world = World::<SplitStream>::new(60, "--chunk 1KiB", "--publish 16KiB --warmup 600s", 1);
    world.run_for(seconds(40));
    for node in (0..59).step_by(5) {
        world.crash(node);
    }
    world.run_for(seconds(1000));
    assert_eq!(world.deliveries(), 47);
}

#[test]
fn damaged_messages_do_no_harm() {
    crate::fuzz::withstands_damage::<SplitStream>("--chunk 512B");
}
