//! What must hold of any traffic on any graph.

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use testbed_emulator::*;

const CAUSES: [DropCause; 6] = {
    use DropCause::*;
    [Loss, Queue, Down, NoRoute, Partition, Offline]
};

#[derive(Clone, Debug)]
struct Packet {
    at: Time,
    from: NodeId,
    to: NodeId,
    size: u16,
}

fn any_pipe() -> impl Strategy<Value = PipeSpec> {
    let rate =
        prop_oneof![Just(Rate::UNLIMITED), (50_000..50_000_000_u64).prop_map(Rate::from_bits_per_second)];
    let queue = prop_oneof![Just(Queue::Auto), (0..20_000_u64).prop_map(|size| Queue::Size(Bytes(size)))];
    // Few distinct delays, so that routes often tie.
    (rate, queue, 0..4_u64, prop_oneof![Just(0), 0..5000_u64], prop_oneof![Just(0.0), 0.0..0.2]).prop_map(
        |(rate, queue, delay, jitter, loss)| {
            let mut spec = PipeSpec::default();
            spec.rate = rate;
            spec.queue = queue;
            spec.loss = Probability::clamped(loss);
            spec.delay = Duration::from_millis(delay * 2);
            spec.jitter = Duration::from_micros(jitter);
            spec
        },
    )
}

/// Graphs with loops, parallel links, dead ends and islands.
fn any_graph() -> impl Strategy<Value = Graph> {
    (1..10_u32).prop_flat_map(|routers| {
        let links = prop::collection::vec((0..routers, 0..routers, any_pipe(), any_pipe()), 0..16);
        let nodes = prop::collection::vec((0..routers, any_pipe(), any_pipe()), 2..6);
        (links, nodes).prop_map(move |(links, nodes)| {
            let mut graph = Graph::new(routers);
            for (a, b, there, back) in links {
                graph.add_link(RouterId(a), RouterId(b), there, back);
            }
            for (at, up, down) in nodes {
                graph.add_node(RouterId(at), up, down);
            }
            graph
        })
    })
}

fn any_traffic() -> impl Strategy<Value = (Graph, Vec<Packet>)> {
    any_graph().prop_flat_map(|graph| {
        let nodes = graph.nodes().len() as u32;
        let packet = (0..50_u64, 0..nodes, 0..nodes, 20..=1500_u16).prop_map(|(ms, from, to, size)| Packet {
            at: Time::ZERO + Duration::from_millis(ms),
            from: NodeId(from),
            to: NodeId(to),
            size,
        });
        let packets = prop::collection::vec(packet, 1..300).prop_map(|mut packets| {
            packets.sort_by_key(|packet| packet.at);
            packets
        });
        (Just(graph), packets)
    })
}

/// Sends everything, then drains the network. Payloads are indices into `packets`.
fn run(graph: &Graph, packets: &[Packet], seed: u64) -> (Emulator<usize>, Vec<Outcome<usize>>) {
    let mut network = Emulator::new(graph, Routes::new(graph), seed);
    for (index, packet) in packets.iter().enumerate() {
        network.send(packet.at, packet.from, packet.to, packet.size, index);
    }
    let outcomes = std::iter::from_fn(|| network.poll(Time::MAX)).collect();
    (network, outcomes)
}

fn delivered(outcomes: &[Outcome<usize>]) -> impl Iterator<Item = &Outcome<usize>> {
    outcomes.iter().filter(|outcome| outcome.fate == Fate::Delivered)
}

fn sending_time(spec: &PipeSpec, bytes: u64) -> Duration {
    Duration::from_nanos(spec.rate.bits_per_second().map_or(0, |rate| bytes * 8_000_000_000 / rate))
}

/// The least delay and then hops from `from` to every router, by Bellman and Ford's method.
fn distances(graph: &Graph, from: RouterId, shut: &[LinkId]) -> Vec<Option<(Duration, u32)>> {
    let mut best = vec![None; graph.routers().len()];
    best[from.index()] = Some((Duration::ZERO, 0));
    for router in graph.routers().flat_map(|_| graph.routers()) {
        for (pipe, next) in graph.neighbours(router).filter(|(pipe, _)| !shut.contains(&pipe.link())) {
            let through =
                best[router.index()].map(|(delay, hops)| (delay + graph.spec(pipe).delay, hops + 1));
            best[next.index()] = best[next.index()].into_iter().chain(through).min();
        }
    }
    best
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn packets_are_conserved((graph, packets) in any_traffic()) {
        let (network, outcomes) = run(&graph, &packets, 1);
        let mut returned: Vec<_> = outcomes.iter().map(|outcome| outcome.payload).collect();
        returned.sort_unstable();
        prop_assert_eq!(returned, (0..packets.len()).collect::<Vec<_>>());

        for cause in CAUSES {
            let counted: u64 = graph.pipes().map(|pipe| network.counters(pipe).dropped(cause)).sum();
            let seen = outcomes.iter().filter(|outcome| outcome.fate == Fate::Dropped(cause)).count();
            prop_assert_eq!(counted, seen as u64);
        }
        let downlinks = graph.nodes().map(|node| graph.access_link(node).pipes()[1]);
        let counted: u64 = downlinks.map(|pipe| network.counters(pipe).bytes).sum();
        let seen: u64 = delivered(&outcomes).map(|outcome| u64::from(packets[outcome.payload].size)).sum();
        prop_assert_eq!(counted, seen);
    }

    #[test]
    fn no_packet_is_early((graph, packets) in any_traffic()) {
        let routes = Routes::new(&graph);
        for outcome in delivered(&run(&graph, &packets, 1).1) {
            let packet = &packets[outcome.payload];
            let path = routes.path(&graph, packet.from, packet.to).unwrap();
            let least = path.iter().map(|&pipe| graph.spec(pipe)).map(|spec| {
                sending_time(spec, packet.size.into()) + spec.delay.saturating_sub(spec.jitter)
            });
            prop_assert!(outcome.at >= packet.at + least.sum());
        }
    }

    #[test]
    fn no_packet_overtakes_another_of_its_flow((graph, packets) in any_traffic()) {
        let mut latest = BTreeMap::new();
        for outcome in delivered(&run(&graph, &packets, 1).1) {
            let before = latest.insert((packets[outcome.payload].from, outcome.to), outcome.payload);
            prop_assert!(before < Some(outcome.payload));
        }
    }

    #[test]
    fn no_pipe_beats_its_rate_or_overfills_its_queue((graph, packets) in any_traffic()) {
        let mut network = Emulator::new(&graph, Routes::new(&graph), 1);
        for packet in &packets {
            network.send(packet.at, packet.from, packet.to, packet.size, ());
        }
        let mut last = vec![(Time::ZERO, 0); graph.pipes().len()];
        while let Some(now) = network.next_event() {
            while network.poll(now).is_some() {}
            for pipe in graph.pipes() {
                let (counters, spec) = (network.counters(pipe), graph.spec(pipe));
                let (then, bytes) = last[pipe.index()];
                if counters.bytes > bytes {
                    prop_assert!(now - then >= sending_time(spec, counters.bytes - bytes));
                    last[pipe.index()] = (now, counters.bytes);
                }
                prop_assert!(counters.peak_queue <= spec.queue_size().unwrap_or_default().0);
            }
        }
    }

    #[test]
    fn one_seed_gives_one_result_however_it_is_polled((graph, packets) in any_traffic(), seed: u64) {
        let mut network = Emulator::new(&graph, Routes::new(&graph), seed);
        let mut eager = Vec::new();
        for (index, packet) in packets.iter().enumerate() {
            if let Some(before) = packet.at.as_nanos().checked_sub(1) {
                eager.extend(std::iter::from_fn(|| network.poll(Time::from_nanos(before))));
            }
            network.send(packet.at, packet.from, packet.to, packet.size, index);
        }
        eager.extend(std::iter::from_fn(|| network.poll(Time::MAX)));
        let mut lazy = run(&graph, &packets, seed).1;
        eager.sort_by_key(|outcome| outcome.payload);
        lazy.sort_by_key(|outcome| outcome.payload);
        prop_assert_eq!(eager, lazy);
    }

    #[test]
    fn a_caller_that_wakes_only_at_deadlines_is_never_late((graph, packets) in any_traffic(), seed: u64) {
        let mut network = Emulator::new(&graph, Routes::new(&graph), seed);
        for (index, packet) in packets.iter().enumerate() {
            network.send(packet.at, packet.from, packet.to, packet.size, index);
        }
        let mut outcomes = Vec::new();
        while let Some(now) = network.next_deadline() {
            let due: Vec<_> = std::iter::from_fn(|| network.poll(now)).collect();
            prop_assert!(delivered(&due).all(|outcome| outcome.at == now));
            outcomes.extend(due);
        }
        let mut at_once = run(&graph, &packets, seed).1;
        prop_assert!(delivered(&outcomes).eq(delivered(&at_once)));
        // A drop is told as soon as it is known, which is sooner for a caller that asks far ahead.
        [&mut outcomes, &mut at_once].into_iter().for_each(|all| all.sort_by_key(|outcome| outcome.payload));
        prop_assert_eq!(outcomes, at_once);
    }

    #[test]
    fn a_lone_packets_deadline_is_its_arrival((graph, packets) in any_traffic()) {
        let Packet { at, from, to, size } = packets[0];
        let mut network = Emulator::new(&graph, Routes::new(&graph), 1);
        network.send(at, from, to, size, ());
        let deadline = network.next_deadline();
        let is_steady = |path: Vec<PipeId>| path.iter().all(|&pipe| graph.spec(pipe).jitter.is_zero());
        let outcome = network.poll(Time::MAX).unwrap();
        if outcome.fate == Fate::Delivered && Routes::single(&graph, from, to).is_some_and(is_steady) {
            prop_assert_eq!(deadline, Some(outcome.at));
        }
    }

    #[test]
    fn no_packet_arrives_within_the_least_transit((graph, packets) in any_traffic(), seed: u64) {
        let (network, outcomes) = run(&graph, &packets, seed);
        for outcome in delivered(&outcomes) {
            let Packet { at, size, .. } = packets[outcome.payload];
            prop_assert!(outcome.at >= at + network.least_transit(size) * 2);
        }
    }

    /// An MTU takes a pipe off the quick way from one to the next.
    #[test]
    fn an_mtu_that_no_packet_reaches_changes_nothing((graph, packets) in any_traffic(), seed: u64) {
        let mut limited = Emulator::new(&graph, Routes::new(&graph), seed);
        for pipe in graph.pipes() {
            let mut spec = *graph.spec(pipe);
            spec.mtu = Some(1500);
            limited.set_pipe(pipe, &spec);
        }
        for (index, packet) in packets.iter().enumerate() {
            limited.send(packet.at, packet.from, packet.to, packet.size, index);
        }
        let (plain, outcomes) = run(&graph, &packets, seed);
        prop_assert_eq!(std::iter::from_fn(|| limited.poll(Time::MAX)).collect::<Vec<_>>(), outcomes);
        prop_assert!(graph.pipes().all(|pipe| limited.counters(pipe) == plain.counters(pipe)));
    }

    #[test]
    fn sending_takes_its_time_rounded_up(bits in 1..u64::MAX, shift in 0..63, size: u16) {
        let bits = u64::max(bits >> shift, 1);
        let (mut graph, mut spec) = (Graph::new(1), PipeSpec::default());
        spec.rate = Rate::from_bits_per_second(bits);
        let node = graph.add_node(RouterId(0), spec, PipeSpec::default());
        let (_, outcomes) = run(&graph, &[Packet { at: Time::ZERO, from: node, to: node, size }], 1);
        prop_assert_eq!(outcomes[0].at.as_nanos(), (u64::from(size) * 8_000_000_000).div_ceil(bits));
    }

    #[test]
    fn routes_are_shortest_around_any_links(
        graph in any_graph(),
        shut in prop::collection::vec(0..16_u32, 0..4)
    ) {
        let backbone = (graph.pipes().len() / 2 - graph.nodes().len()) as u32;
        let is_loop = |link: u32| graph.head(PipeId(link * 2)) == graph.tail(PipeId(link * 2));
        let shut: Vec<_> =
            shut.into_iter().filter(|&link| link < backbone && !is_loop(link)).map(LinkId).collect();
        let whole = Routes::new(&graph);
        let routes = whole.avoiding(&graph, &shut);
        for (from, to) in graph.nodes().flat_map(|from| graph.nodes().map(move |to| (from, to))) {
            prop_assert_eq!(Routes::single(&graph, from, to), whole.path(&graph, from, to));
            // A router's only link stays on the route when shut: there is no way around it.
            let path = routes
                .path(&graph, from, to)
                .filter(|path| path.iter().all(|pipe| !shut.contains(&pipe.link())));
            let delay = path.map(|path| {
                path[1..path.len() - 1]
                    .iter()
                    .filter(|&&pipe| graph.head(pipe) != graph.tail(pipe))
                    .map(|&pipe| graph.spec(pipe).delay)
                    .sum()
            });
            let shortest = distances(&graph, graph.router_of(from), &shut)[graph.router_of(to).index()];
            prop_assert_eq!(delay, shortest.map(|(delay, _)| delay));
        }
    }

    #[test]
    fn a_tie_goes_to_fewer_hops_and_then_to_the_first_link(graph in any_graph()) {
        let (from, to) = (NodeId(0), NodeId(1));
        let (mut at, goal) = (graph.router_of(from), graph.router_of(to));
        let path = Routes::single(&graph, from, to).filter(|_| at != goal).unwrap_or_default();
        for &taken in path.iter().skip(1).take(path.len().saturating_sub(2)) {
            let ways = graph.neighbours(at).filter_map(|(pipe, next)| {
                let (delay, hops) = distances(&graph, next, &[])[goal.index()]?;
                Some((delay + graph.spec(pipe).delay, hops, pipe, next))
            });
            let (.., best, next) = ways.min().unwrap();
            prop_assert_eq!(taken, best);
            at = next;
        }
    }
}
