//! A clock for each node.

use crate::support::{Lab, Run, assert_within};

/// 2026-01-01, when a run starts.
const DATE: f64 = 1_767_225_600.0;

/// The lines of fixtures/clocks.c that begin with `kind`.
fn figures(run: &Run, node: &str, kind: &str) -> Vec<(String, f64)> {
    let figure = |line: &str| {
        let (name, value) = line.strip_prefix(kind)?.rsplit_once(' ')?;
        Some((format!("{node}'s {kind}{name}"), value.parse().unwrap()))
    };
    run.log(node).lines().filter_map(figure).collect()
}

#[test]
fn every_way_of_asking_the_time_or_waiting_for_it_agrees() {
    let lab = Lab::new().with_kernel();
    lab.compile("clocks", &["-static"]);
    let scenario = "version: 3
clock: virtual
nodes:
  sound: { run: ./clocks, complete: exit }
  fast: { run: ./clocks, complete: exit, skew: { offset: -1h, drift: 100% } }
  slowed: { run: ./clocks, complete: exit }
  ahead: { run: ./clocks, complete: exit }
  behind: { run: ./clocks, complete: exit, skew: { offset: 1d } }
timeline:
  - { at: 2s, for: 12s, skew: { node: slowed, drift: -50% } }
  - { at: 2s, skew: { node: ahead, offset: 4s } }
  - { at: 3s, skew: { node: behind, offset: -4s } }
stop: { when: complete, timeout: 1m }";
    let run = lab.up(scenario, &["--verify"]).passed();
    // How long a wait for a date takes, when a jump cancels it, and at the end how far the two clocks are
    // ahead.
    let expected = [
        ("sound", 10.0, 10.0, None),
        ("fast", 10.0, 10.0, Some((5.0, 5.0 - 3600.0))),
        ("slowed", 10.0, 10.0, Some((-6.0, -6.0))),
        ("ahead", 6.0, 2.0, Some((0.0, 4.0))),
        ("behind", 14.0, 3.0, Some((0.0, 86_400.0 - 4.0))),
    ];
    for (node, until, cancel, gains) in expected {
        // Linux lets `poll` and its kin be late by a thousandth, and on the true clock a socket's time-out by
        // an eighth.
        let socket_slack = if gains.is_some() { 0.04 } else { 1.25 };
        let kinds = [
            ("wait", 17, 10.0, 10.02),
            ("socket", 4, 9.97, 10.0 + socket_slack),
            ("until", 6, until - 0.01, until + 0.01),
            ("cancel", 1, cancel - 0.01, cancel + 0.01),
            ("ask", 18, -0.04, 0.02),
            ("second", 3, -1.02, 0.0),
        ];
        for (kind, count, low, high) in kinds {
            let figures = figures(&run, node, kind);
            assert_eq!(figures.len(), count, "{node}'s {kind}");
            for (name, value) in figures.iter() {
                assert_within(name, *value, low, high);
            }
        }
        let took = run.time_of("complete", node);
        let totals = figures(&run, node, "total");
        let (monotonic, calendar) = gains.unwrap_or_default();
        assert_within(&totals[0].0, totals[0].1 - took, monotonic - 0.03, monotonic + 0.03);
        assert_within(&totals[1].0, totals[1].1 - DATE - took, calendar - 0.05, calendar + 0.05);
    }
}

/// The most clients that held the lease of fixtures/lease.py at once, by the run's true clock.
fn most_holders(clock: &str) -> f64 {
    let lab = Lab::new().with_kernel();
    lab.write("lease.py", include_str!("fixtures/lease.py"));
    let scenario = format!(
        "version: 3
clock: virtual
nodes:
  server: {{ run: /usr/bin/python3 -S $TESTBED_DIR/lease.py {clock} server }}
  client:
    count: 2
    after: [server]
    run: /usr/bin/python3 -S $TESTBED_DIR/lease.py {clock} client
    skew: {{ offset: -2s..2s, drift: -0.01%..0.01% }}
timeline: {{ at: 15s, for: 5s, skew: {{ node: server, offset: 30s }} }}
stop: {{ after: 1m }}"
    );
    let changes = lab.up(&scenario, &[]).passed().events("metric");
    assert!(changes.len() >= 6);
    let holders = changes.iter().scan(0.0, |holders, change| {
        *holders += change["value"].as_f64()? * 2.0 - 1.0;
        Some(*holders)
    });
    holders.fold(0.0, f64::max)
}

#[test]
fn a_jump_breaks_a_lease_that_trusts_the_calendar_and_not_one_on_the_monotonic_clock() {
    assert_eq!([most_holders("calendar"), most_holders("monotonic")], [2.0, 1.0]);
}

#[test]
fn a_clock_outlasts_its_machine_and_commands_in_the_node_follow_it() {
    let scenario = "version: 3
clock: virtual
nodes:
  a: { run: 'date +%T; sleep 1h', skew: { offset: 1h } }
  drawn: { count: 2, skew: { offset: -30s..30s } }
timeline:
  - { at: 10s, for: 20s, skew: { node: a, drift: 50% } }
  - { at: 15s, for: 30s, skew: { node: a, offset: 10m } }
  - { at: 20s, for: 20500ms, crash: a }
  - { at: 50500ms, exec: { node: a, run: date +%T } }
  - { at: 55s, skew: { node: drawn, offset: -30s..30s } }
stop: { after: 1m }";
    let run = Lab::new().with_kernel().up(scenario, &[]).passed();
    assert_eq!(run.log("a"), "01:00:00\n01:10:50\n01:01:00\n");
    assert_within("the true time of the command", run.time_of("exec", "a"), 50.5, 50.51);
    let nodes = &run.events("run")[0]["nodes"];
    let faults = run.events("fault");
    assert_ne!(nodes[1]["skew"]["offset"], nodes[2]["skew"]["offset"]);
    let [.., first, second] = &faults[..] else { panic!("{faults:?}") };
    assert!(first["nodes"][0][0] == "drawn-1" && first["amounts"]["offset"] != second["amounts"]["offset"]);
    assert!(run.read("report.html").contains("skewed clock"));
}
