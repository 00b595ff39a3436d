use serde_json::json;
use testbed_model::scenario::{Audience, Measure};

use super::*;

/// A run of nodes `a` to `d`, in which nothing has happened yet.
fn ledger(audience: Audience, expect: &[&str]) -> Ledger {
    Ledger::new(Header {
        groups: vec![GroupFacts { name: "g".into(), ..GroupFacts::default() }],
        nodes: ["a", "b", "c", "d"]
            .map(|name| NodeFacts { name: name.into(), online: true, ..NodeFacts::default() })
            .into(),
        measure: Measure { groups: vec!["g".into()], audience, ..Measure::default() },
        expect: expect.iter().map(|&rule| rule.to_owned()).collect(),
        ..Header::default()
    })
}

/// The summary of such a run, from events written as `time kind node`.
fn summary(audience: Audience, script: &str, expect: &[&str]) -> Summary {
    let mut ledger = ledger(audience, expect);
    for line in script.split(',') {
        let [t, event, word] = line.split_whitespace().collect::<Vec<_>>()[..] else { panic!("{line}") };
        let t = t.parse::<f64>().unwrap();
        let bytes = word.parse::<u64>().unwrap_or(0);
        let record = json!({
            "t": t,
            "event": event,
            "node": word,
            "id": "m",
            "bytes": 100,
            "cause": "timeline",
            "due": t,
            "action": word,
            "reason": word,
            "wire_bytes": bytes * 2,
            "payload_bytes": bytes,
        });
        ledger.record(&serde_json::from_value(record).unwrap());
    }
    Summary::of(&ledger)
}

#[test]
fn the_unfinished_stay_in_the_percentiles() {
    let summary = summary(
        Audience::Survivors,
        "1 publish a, 2 deliver b, 4 deliver c, 5 deliver c, 9 end elapsed",
        &["completion_s.max < 1h"],
    );
    let Quantiles { p50, p90, mean, unfinished, .. } = summary.completion_s;
    assert_eq!((p50, p90, mean, unfinished), (Some(3.0), None, None, 1));
    assert_eq!(
        (summary.coverage, &summary.audience.unfinished[..], summary.passed),
        (Some(2.0 / 3.0), &["d".to_owned()][..], false)
    );
}

#[test]
fn each_audience_treats_those_who_come_and_go_its_own_way() {
    // b stays, c leaves for good without the item, and d is away at the publication.
    let script = "0.5 leave d, 1 publish a, 2 deliver b, 3 leave c, 5 join d, 7 deliver d, 10 end elapsed";
    let counts = |audience| summary(audience, script, &[]).completion_s;
    assert_eq!(
        [Audience::Stable, Audience::Survivors, Audience::All]
            .map(counts)
            .map(|times| (times.count, times.unfinished)),
        [(1, 0), (2, 0), (3, 1)]
    );
    let summary = summary(Audience::Survivors, script, &[]);
    assert_eq!(
        (summary.catch_up_s.max, summary.completion_s.max, summary.churn.mean_online),
        (Some(2.0), Some(6.0), 2.85)
    );
}

#[test]
fn the_audience_online_stops_the_clock_of_a_node_that_is_away_and_estimates_the_rest() {
    // b takes 2 s. c is away for 5 s of its 9, and d leaves for good after 3 s, so c stands for both.
    let script = "1 publish a, 2 leave c, 3 deliver b, 4 leave d, 7 join c, 10 deliver c, 11 fault heal, 12 \
        end elapsed";
    let online = summary(Audience::Online, script, &["audience.cut_short == 1", "audience.finished == 2"]);
    let Quantiles { p50, max, mean, count, unfinished, .. } = online.completion_s;
    assert_eq!((p50, max, mean, count, unfinished), (Some(4.0), Some(4.0), Some(3.333333), 3, 1));
    assert_eq!((online.coverage, online.recovery_s.max, online.passed), (Some(1.0), Some(0.0), true));

    // A node that had more time than any other needed is not excused.
    let stuck = summary(Audience::Online, &script.replace("4 leave d", "6 leave d"), &[]);
    assert_eq!((stuck.coverage, stuck.completion_s.p90), (Some(2.0 / 3.0), None));
}

#[test]
fn the_audience_online_is_suggested_only_if_it_would_excuse_all_that_are_missing() {
    let is_suggested = |script: &str| {
        let script = format!("0.5 leave d, 1 publish a, 3 deliver b, {script}, 10 end elapsed");
        summary(Audience::Survivors, &script, &[])
            .warnings
            .iter()
            .any(|warning| warning.contains("audience: online"))
    };
    assert!(is_suggested("4 deliver c, 9 join d"));
    assert!(!is_suggested("4 deliver c, 5 join d"));
    assert!(!is_suggested("9 join d"));
    assert!(!is_suggested("4 deliver c"));
}

#[test]
fn recovery_runs_from_the_heal_to_the_last_delivery() {
    let script =
        "1 publish a, 2 deliver b, 5 fault heal, 6 deliver c, 8 deliver d, 9 fault heal, 10 end complete";
    let recovery = summary(Audience::Survivors, script, &[]).recovery_s;
    assert_eq!((recovery.p50, recovery.max), (Some(0.0), Some(3.0)));
}

#[test]
fn a_heal_or_a_return_waits_only_for_what_was_published_before_it() {
    let script =
        "0.5 fault heal, 1 publish a, 1 fault heal, 2 deliver b, 3 deliver c, 4 fault heal, 9 end elapsed";
    let recovery = summary(Audience::Survivors, script, &[]).recovery_s;
    assert_eq!((recovery.count, recovery.p50, recovery.unfinished), (3, Some(0.0), 1));

    // Of d's three returns, the first is too brief, the second brings the item,
    // and the third has nothing to catch up on.
    let script = "0.5 leave d, 1 publish a, 2 join d, 3 leave d, 4 join d, 4.5 deliver d, 5 leave d, 6 join \
        d, 9 end elapsed";
    let catch_up = summary(Audience::Survivors, script, &[]).catch_up_s;
    assert_eq!((catch_up.count, catch_up.p50, catch_up.unfinished), (2, Some(0.5), 1));
}

#[test]
fn the_time_to_summarise_does_not_grow_with_heals_or_returns_times_deliveries() {
    const ROUNDS: usize = 60_000;
    let mut ledger = ledger(Audience::Survivors, &[]);
    for round in 0..ROUNDS {
        let t = round as f64;
        let id = round.to_string();
        let change = NodeChange { node: "b".into(), how: None, cause: Cause::Timeline, due: None };
        let heal = FaultRecord {
            amounts: Default::default(),
            action: "heal".into(),
            cause: Cause::Timeline,
            due: t,
            nodes: vec![],
            links: vec![],
        };
        let mut record = |later: f64, event| ledger.record(&Record { t: t + later, event });
        record(0.0, Event::Leave(change.clone()));
        record(0.0, Event::Publish { node: "a".into(), id: id.clone(), bytes: None });
        record(0.25, Event::Fault(heal));
        record(0.5, Event::Join(change));
        for node in ["b", "c", "d"] {
            record(0.75, Event::Deliver { node: node.into(), id: id.clone() });
        }
    }
    let began = std::time::Instant::now();
    let Summary { recovery_s, catch_up_s, .. } = Summary::of(&ledger);
    assert_eq!((recovery_s.count, recovery_s.max), (ROUNDS, Some(0.5)));
    assert_eq!((catch_up_s.count, catch_up_s.max), (ROUNDS, Some(0.25)));
    // To look at every delivery for every heal would take ten billion steps.
    assert!(began.elapsed().as_secs() < 10, "{:?}", began.elapsed());
}

#[test]
fn overhead_counts_the_bytes_between_publication_and_the_last_delivery() {
    let script = "0.9 traffic 1000, 1 publish a, 2 deliver b, 2 deliver c, 3 deliver d, 3.01 traffic 1450, 9 \
        traffic 9000, 9 end elapsed";
    let summary = summary(
        Audience::Survivors,
        script,
        &["overhead.payload == 50%", "completion_s.max <= 2000ms", "traffic.wire_bytes == 18kB"],
    );
    assert_eq!(
        (summary.overhead.payload, summary.overhead.wire, summary.passed),
        (Some(0.5), Some(2.0), true)
    );
}

#[test]
fn a_log_without_an_end_or_with_events_from_the_future_still_gives_a_summary() {
    let summary = summary(Audience::Survivors, "1 publish a, 2 teleport b, 3 deliver b", &[]);
    assert_eq!((summary.end, summary.duration_s, summary.passed), (Some(Ending::Cut), 3.0, false));
    assert_eq!(summary.fidelity.verdict, Verdict::Unmeasured);
}

/// The audit of a run whose one node has this usage.
fn fidelity_with(mut usage: serde_json::Value, timing: &serde_json::Value) -> Fidelity {
    let nodes = vec![NodeFacts { name: "a".into(), ..NodeFacts::default() }];
    let mut ledger = Ledger::new(Header { nodes, groups: vec![GroupFacts::default()], ..Header::default() });
    (usage["t"], usage["event"], usage["node"]) = (9.into(), "usage".into(), "a".into());
    for record in [
        usage,
        json!({ "t": 9, "event": "audit", "timing": timing }),
        json!({ "t": 9, "event": "end", "reason": "elapsed" }),
    ] {
        ledger.record(&serde_json::from_value(record).unwrap());
    }
    Summary::of(&ledger).fidelity
}

#[test]
fn output_that_waited_for_the_disk_degrades_a_run() {
    let [quick, slow] =
        [0.09, 2.8].map(|wait| fidelity_with(json!({ "log_wait_s": wait }), &json!({ "delivered": 9 })));
    assert_eq!([quick.verdict, slow.verdict], [Verdict::Faithful, Verdict::Degraded]);
    assert!(slow.reasons[0].starts_with("a write to the log of a took 2800 ms"), "{slow:?}");
}

#[test]
fn a_short_stall_degrades_a_run_only_if_it_may_have_ended_a_slow_start() {
    let judge = |like_queued: u64, slow_start_exits: u64| {
        let timing = json!({
            "delivered": 90_000,
            "late": 160,
            "like_queued": like_queued,
            "lateness_us": { "max": 43_150 },
        });
        fidelity_with(json!({ "slow_start_exits": slow_start_exits }), &timing)
    };
    assert_eq!(
        judge(150, 1).reasons,
        ["packets were up to 43 ms late, which may be why 1 TCP flow left slow start"]
    );
    assert_eq!(judge(150, 1).verdict, Verdict::Degraded);
    assert_eq!(
        [judge(150, 0).verdict, judge(0, 1).verdict, judge(150, 5000).verdict],
        [Verdict::Faithful; 3]
    );
}

#[test]
fn a_delivery_before_its_publication_is_named_and_leaves_no_overhead() {
    let script =
        "1 traffic 500, 1 deliver b, 2 deliver c, 3 publish a, 4 deliver d, 5 traffic 600, 5 end elapsed";
    let early = summary(Audience::Survivors, script, &[]);
    let [warning] = &early.warnings[..] else { panic!("{:?}", early.warnings) };
    assert!(warning.contains("b delivered `m` 2 s before it was published, and 2 events"), "{warning}");
    assert_eq!((early.coverage, early.overhead.wire), (Some(1.0), None));

    let own = summary(Audience::Survivors, "1 deliver a, 3 publish a, 4 deliver b, 5 end elapsed", &[]);
    assert_eq!(own.warnings, [""; 0]);
}

#[test]
fn a_huge_value_leaves_no_trace_in_a_metric_once_it_is_replaced() {
    let mut metric = Metric::default();
    for (t, node, value) in [(1.0, 0, 1e20), (2.0, 1, 1.0), (3.0, 0, 3.0), (4.0, 1, 5.0)] {
        metric.record(t, node, 1, value);
    }
    assert_eq!(metric.history().map(|(_, all)| all.mean).collect::<Vec<_>>(), [1e20, 5e19, 2.0, 4.0]);
}

#[test]
fn a_host_with_too_little_memory_for_tcp_degrades_a_run_that_sends_enough_to_feel_it() {
    let remedy = |payload_bytes| {
        let mut ledger = Ledger::new(Header {
            host: Some(HostFacts { tcp_memory_bytes: Some(10_000_000), ..HostFacts::default() }),
            tcp_buffers: Some(testbed_model::plan::TcpBuffers {
                send_bytes: 80_000_000,
                receive_bytes: 80_000_000,
            }),
            ..Header::default()
        });
        ledger.traffic.push((1.0, Traffic { payload_bytes, ..Traffic::default() }));
        Fidelity::judge(&ledger).remedy
    };
    assert_eq!(remedy(1_000_000), None);
    assert!(remedy(90_000_000).unwrap().contains("net.ipv4.tcp_mem"));
}
