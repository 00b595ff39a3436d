//! How many packet-hops a second the emulator makes by itself, on one core.
#![allow(missing_docs, reason = "criterion's macros make public functions")]

use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use testbed_emulator::{Emulator, Graph, NodeId, PipeSpec, Rate, RouterId, Routes, Time};

/// ModelNet's core carried 120,000 packets a second.
const SPACING: Duration = Duration::from_nanos(1_000_000_000 / 120_000);
const PACKETS: usize = 100_000;

/// Routers that link to those with many links, one or two at a time, and nodes at random among them.
fn internet(routers: u32, nodes: u32, rng: &mut Xoshiro256PlusPlus) -> Graph {
    let pipe = |rng: &mut Xoshiro256PlusPlus| {
        let mut spec = PipeSpec::default();
        spec.rate = Rate::from_bits_per_second(1_000_000_000);
        spec.delay = Duration::from_micros(rng.random_range(500..20_000));
        spec
    };
    let mut graph = Graph::new(routers);
    let mut ends = vec![RouterId(0)];
    for router in graph.routers().skip(1) {
        let chosen: Vec<_> = ends.sample(rng, 1 + router.index() % 2).copied().collect();
        for other in chosen {
            let spec = pipe(rng);
            graph.add_link(router, other, spec, spec);
            ends.extend([router, other]);
        }
    }
    for _ in 0..nodes {
        graph.add_node(RouterId(rng.random_range(0..routers)), pipe(rng), pipe(rng));
    }
    graph
}

fn hops(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("hops");
    group.sample_size(20).warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(3));
    for (routers, nodes) in [(100, 60), (20_000, 1000)] {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let graph = internet(routers, nodes, &mut rng);
        let routes = Routes::new(&graph);
        let pairs: Vec<_> =
            (0..PACKETS).map(|_| [(); 2].map(|()| NodeId(rng.random_range(0..nodes)))).collect();
        let length =
            |&[from, to]: &[NodeId; 2]| routes.path(&graph, from, to).expect("it is connected").len();
        group.throughput(Throughput::Elements(pairs.iter().map(length).sum::<usize>() as u64));

        let mut emulator = Emulator::new(&graph, routes.clone(), 1);
        let mut now = Time::ZERO;
        group.bench_function(format!("{nodes} nodes on {routers} routers"), |bencher| {
            bencher.iter_custom(|rounds| {
                let began = Instant::now();
                for &[from, to] in (0..rounds).flat_map(|_| &pairs) {
                    now = now + SPACING;
                    emulator.send(now, from, to, 92, 0_u64);
                    while std::hint::black_box(emulator.poll(now)).is_some() {}
                }
                began.elapsed()
            });
        });
    }
}

criterion_group!(benches, hops);
criterion_main!(benches);
