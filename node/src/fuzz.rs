//! No message, however malformed, may panic a node or make it allocate without bound.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::harness::{World, seconds};
use crate::protocol::Protocol;

/// Values that a number read from a message is most likely to trip over, as varints and as floats.
const EXTREMES: [&[u8]; 6] =
    [&[0], &[0xff], &[0xff, 0xff, 0xff, 0xff, 0x0f], &[0xff, 0xff, 0x03], &[0, 0, 0xc0, 0x7f], &[0x7f]];

/// Runs a small network, and in between feeds its nodes real messages of the protocol that have been
/// replayed, cut short, overwritten or spliced.
pub(crate) fn withstands_damage<P: Protocol>(arguments: &str) {
    let mut world = World::<P>::new(12, arguments, "--publish 2KiB --count 50 --interval 2s --warmup 10s", 1);
    world.recording = Some(Vec::new());
    world.run_for(seconds(140));
    // By kind, so that rare messages get as many tries as common ones.
    let mut samples = world.recording.take().unwrap();
    samples.sort_by_key(|sample| sample.first().copied());
    let kinds: Vec<_> = samples.chunk_by(|a, b| a.first() == b.first()).collect();
    assert!(kinds.len() >= 2);

    let world = std::cell::RefCell::new(world);
    let damage = (
        any::<[Index; 4]>(),
        0..5,
        prop::sample::select(&EXTREMES[..]),
        prop::collection::vec(any::<u8>(), 0..40),
        0..12_u32,
        0..12_u32,
    );
    let config = ProptestConfig {
        cases: 8000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Default::default()
    };
    let outcome = TestRunner::new(config).run(
        &damage,
        |([kind, sample, place, route], how, extreme, noise, from, to)| {
            let mut bytes = sample.get(kinds[kind.index(kinds.len())]).clone();
            let place = place.index(bytes.len().min(64) + 1);
            match how {
                0 => {}
                1 => bytes.truncate(place),
                2 => bytes = [&bytes[..place], &noise].concat(),
                _ => {
                    bytes.splice(place..bytes.len().min(place + 1), extreme.iter().copied());
                }
            }
            let mut world = world.borrow_mut();
            world.inject(from, to, route, &bytes);
            world.run_for(seconds(1) / 100);
            Ok(())
        },
    );
    outcome.unwrap();
}
