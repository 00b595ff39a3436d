//! Each behaviour of a pipe, against its setting.

use std::time::Duration;

use testbed_emulator::*;

const MILLISECOND: Duration = Duration::from_millis(1);

/// Sends packets of 1,250 bytes, one every `gap`, up an access link with `spec`.
fn stream_over(mut graph: Graph, spec: PipeSpec, count: u32, gap: Duration, seed: u64) -> Vec<Outcome<u32>> {
    let from = graph.add_node(RouterId(0), spec, PipeSpec::default());
    let to = graph.add_node(RouterId(0), PipeSpec::default(), PipeSpec::default());
    let mut network = Emulator::new(&graph, Routes::new(&graph), seed);
    for number in 0..count {
        network.send(Time::ZERO + gap * number, from, to, 1250, number);
    }
    std::iter::from_fn(|| network.poll(Time::MAX)).collect()
}

fn stream_through(spec: PipeSpec, count: u32, gap: Duration, seed: u64) -> Vec<Outcome<u32>> {
    stream_over(Graph::new(1), spec, count, gap, seed)
}

fn delivered(outcomes: &[Outcome<u32>]) -> impl Iterator<Item = &Outcome<u32>> {
    outcomes.iter().filter(|outcome| outcome.fate == Fate::Delivered)
}

#[test]
fn loss_and_jitter_follow_their_settings() {
    let mut spec = PipeSpec::default();
    (spec.delay, spec.jitter) = (Duration::from_millis(20), Duration::from_millis(5));
    spec.loss = Probability::clamped(0.1);
    let outcomes = stream_through(spec, 50_000, Duration::from_millis(20), 1);
    let delays: Vec<_> =
        delivered(&outcomes).map(|packet| (packet.at - packet.sent).as_secs_f64() * 1e3).collect();
    assert!((44_700..45_300).contains(&delays.len()), "{}", delays.len());
    assert!((delays.iter().sum::<f64>() / delays.len() as f64 - 20.0).abs() < 0.1);
    assert!(delays.iter().all(|delay| (15.0..=25.0).contains(delay)));
    assert!(delays.iter().any(|&delay| delay < 15.1) && delays.iter().any(|&delay| delay > 24.9));
    assert_ne!(outcomes, stream_through(spec, 50_000, Duration::from_millis(20), 2));
}

#[test]
fn an_overloaded_pipe_runs_at_its_rate_and_delays_by_its_queue() {
    let mut spec = PipeSpec::default();
    spec.rate = Rate::from_bits_per_second(10_000_000);
    spec.queue = Queue::Time(Duration::from_millis(50));
    let outcomes = stream_through(spec, 2001, Duration::from_micros(500), 1);
    // A packet takes 1 ms: a thousand in the second of sending, one under way, and fifty queued.
    assert_eq!(delivered(&outcomes).count(), 1051);
    assert_eq!(
        delivered(&outcomes).map(|packet| packet.at - packet.sent).max(),
        Some(Duration::from_millis(51))
    );
}

#[test]
fn burst_loss_has_its_rate_and_its_length() {
    let mut spec = PipeSpec::default();
    let [enter, leave, loss] = [0.01, 0.25, 1.0].map(Probability::clamped);
    spec.burst_loss = Some(BurstLoss { enter, leave, loss });
    let arrived: Vec<_> =
        delivered(&stream_through(spec, 200_000, MILLISECOND, 1)).map(|packet| packet.payload).collect();
    let bursts: Vec<_> =
        arrived.windows(2).map(|pair| f64::from(pair[1] - pair[0] - 1)).filter(|&gap| gap > 0.0).collect();
    let lost: f64 = bursts.iter().sum();
    assert!((lost / 200_000.0 / (0.01 / 0.26) - 1.0).abs() < 0.1, "{lost}");
    assert!((lost / bursts.len() as f64 - 4.0).abs() < 0.3);
}

#[test]
fn duplication_corruption_and_reordering_each_strike_their_share() {
    let mut spec = PipeSpec::default();
    [spec.duplicate, spec.corrupt, spec.reorder] = [0.02, 0.05, 0.1].map(Probability::clamped);
    let outcomes = stream_through(spec, 100_000, MILLISECOND, 1);
    let copies = outcomes.iter().filter(|outcome| outcome.fate == Fate::Duplicated).count();
    assert!((1800..2200).contains(&copies));
    assert_eq!(delivered(&outcomes).count(), 100_000 + copies);
    assert!((4800..5400).contains(&delivered(&outcomes).filter(|packet| packet.is_corrupted).count()));

    let mut latest = 0;
    let is_overtaken = |packet: &&Outcome<u32>| {
        latest = latest.max(packet.payload);
        packet.payload < latest
    };
    let overtaken: Vec<_> = delivered(&outcomes).filter(is_overtaken).collect();
    assert!((9800..10_600).contains(&overtaken.len()));
    assert!(overtaken.iter().all(|packet| packet.at - packet.sent == spec.reorder_by));
    assert!(delivered(&outcomes).map(|packet| packet.at).is_sorted());
}

#[test]
fn codel_keeps_the_wait_short_where_drop_tail_fills_its_queue() {
    let mut spec = PipeSpec::default();
    spec.rate = Rate::from_bits_per_second(10_000_000);
    spec.queue = Queue::Time(500 * MILLISECOND);
    let settled = |spec| {
        let outcomes = stream_through(spec, 60_000, Duration::from_micros(950), 1);
        let waits: Vec<_> = delivered(&outcomes)
            .filter(|packet| packet.payload >= 30_000)
            .map(|packet| packet.at - packet.sent)
            .collect();
        (waits.iter().sum::<Duration>() / waits.len() as u32, waits.len())
    };
    let (full, passed) = settled(spec);
    spec.codel = true;
    let (managed, passed_with_codel) = settled(spec);
    assert!(full > 490 * MILLISECOND && managed < 25 * MILLISECOND, "{full:?} and {managed:?}");
    assert!(passed_with_codel as f64 > passed as f64 * 0.98);
}

#[test]
fn a_trace_passes_1500_bytes_at_each_of_its_moments_and_repeats() {
    let mut graph = Graph::new(1);
    let mut spec = PipeSpec::default();
    spec.trace = Some(graph.add_trace(LinkTrace::new(vec![2, 2, 7, 10]).unwrap()));
    let times = |count, gap| {
        let outcomes = stream_over(graph.clone(), spec, count, gap, 1);
        outcomes.iter().map(|packet| (packet.at - Time::ZERO).as_millis()).collect::<Vec<_>>()
    };
    // Six packets of 1,250 bytes fit five opportunities.
    assert_eq!(times(8, Duration::ZERO), [2, 2, 7, 10, 12, 12, 12, 17]);
    // Opportunities are not saved up.
    assert_eq!(times(4, 10 * MILLISECOND), [2, 10, 20, 30]);
}

#[test]
fn two_emulators_that_share_a_graph_deliver_what_one_does() {
    let mut graph = Graph::new(3);
    let mut spec = PipeSpec::default();
    spec.rate = Rate::from_bits_per_second(8_000_000);
    spec.delay = 3 * MILLISECOND;
    spec.jitter = MILLISECOND;
    spec.loss = Probability::clamped(0.02);
    for router in [0, 1] {
        graph.add_link(RouterId(router), RouterId(router + 1), spec, spec);
    }
    let nodes: Vec<_> = (0..6).map(|node| graph.add_node(RouterId(node % 3), spec, spec)).collect();
    let [one, two] = [1, 2].map(|count| {
        let owner = |pipe: PipeId| pipe.link().index() % count;
        let mut parts: Vec<_> = (0..count).map(|_| Emulator::new(&graph, Routes::new(&graph), 1)).collect();
        for (part, emulator) in parts.iter_mut().enumerate() {
            emulator.disown(graph.pipes().filter(|&pipe| owner(pipe) != part));
        }
        let mut outcomes = Vec::new();
        for tick in 0..9000 {
            let now = Time::ZERO + Duration::from_micros(201) * tick;
            if tick < 5000 {
                let from = nodes[tick as usize % 6];
                let to = nodes[tick as usize / 6 % 6];
                parts[owner(graph.access_link(from).pipes()[0])].send(now, from, to, 1250, tick);
            }
            for part in 0..count {
                outcomes.extend(std::iter::from_fn(|| parts[part].poll(now)));
                let handed: Vec<_> = parts[part].handovers().collect();
                for (pipe, packet) in handed {
                    parts[owner(pipe)].take_over(pipe, packet);
                }
            }
        }
        outcomes.sort_by_key(|outcome| outcome.payload);
        outcomes
    });
    assert!(one.len() == 5000 && one.iter().any(|outcome| outcome.fate == Fate::Dropped(DropCause::Queue)));
    assert!(one == two);
}

#[test]
fn freezing_changes_no_outcome_and_no_count() {
    let mut graph = Graph::new(6);
    let mut long = PipeSpec::default();
    let mut narrow = PipeSpec::default();
    narrow.rate = Rate::from_bits_per_second(4_000_000);
    narrow.loss = Probability::clamped(0.02);
    for router in 0..5 {
        long.delay += Duration::from_nanos(700_001);
        graph.add_link(RouterId(router), RouterId(router + 1), if router == 3 { narrow } else { long }, long);
    }
    let nodes: Vec<_> = (0..6).map(|router| graph.add_node(RouterId(router), long, long)).collect();
    let [plain, frozen] = [false, true].map(|is_frozen| {
        let mut network = Emulator::new(&graph, Routes::new(&graph), 1);
        let mut outcomes = Vec::new();
        if is_frozen {
            network.freeze(&graph);
        }
        for tick in 0..3000 {
            let now = Time::ZERO + Duration::from_micros(201) * tick;
            network.send(now, nodes[tick as usize % 6], nodes[tick as usize / 6 % 6], 1250, tick);
            outcomes.extend(std::iter::from_fn(|| network.poll(if tick == 2999 { Time::MAX } else { now })));
        }
        (outcomes, graph.pipes().map(|pipe| *network.counters(pipe)).collect::<Vec<_>>())
    });
    assert!(plain == frozen && plain.0.len() == 3000);
}
