//! Traces, from the file to the processes.

use std::collections::HashMap;

use crate::support::{Lab, assert_within, shared_data, skip};

#[test]
fn trace_info_gives_the_known_facts_of_real_traces() {
    let Some(folder) = shared_data("churn") else { skip!("the folder of real traces is not here") };
    let lab = Lab::new();
    let facts = [
        (
            "skype.avt",
            &[
                ("hosts", 2081.0),
                ("sessions", 29_217.0),
                ("span_s", 2_478_200.0),
                ("mean_online", 690.5),
                ("online_at_start", 133.0),
            ][..],
        ),
        (
            "fta-cluster.tab.gz",
            &[
                ("hosts", 3577.0),
                ("never_up", 951.0),
                ("sessions", 19_874.0),
                ("sessions_after_repair", 19_874.0 - 41.0),
            ],
        ),
        ("splay-sample.trace", &[("hosts", 7.0), ("sessions", 7.0), ("uptime_s", 83.0)]),
    ];
    for (file, facts) in facts {
        let info = lab.testbed(&["trace", "info", folder.join(file).to_str().unwrap(), "--json"]).json();
        for &(key, value) in facts {
            assert_within(
                &format!("{key} of {file}"),
                info[key].as_f64().unwrap(),
                value - 0.05,
                value + 0.05,
            );
        }
    }
}

#[test]
fn a_window_of_skype_is_replayed_host_by_host() {
    const FROM: f64 = 14_400.0;
    const SPEED: f64 = 1000.0;
    const SECONDS: f64 = 15.0;
    let Some(trace) = shared_data("churn/skype.avt") else { skip!("the folder of real traces is not here") };
    let text = std::fs::read_to_string(&trace).unwrap();
    let times = |line: &str| {
        line.split_whitespace()
            .skip(2)
            .map(|time| (time.parse::<f64>().unwrap() - FROM) / SPEED)
            .collect::<Vec<_>>()
    };
    let hosts: HashMap<_, _> =
        text.lines().filter_map(|line| Some((line.split_whitespace().next()?, line))).collect();
    let scenario = format!("
nodes:
  peers: {{ count: 1500, run: [sleep, 99], churn: {{ trace: {trace:?}, from: {FROM}s, speed: {SPEED}, for: {}s }} }}
stop: {{ after: {}s }}", SECONDS * SPEED, SECONDS + 1.0);

    let run = Lab::alone().pass(&scenario);
    let mut seen: HashMap<_, Vec<_>> = HashMap::new();
    for (kind, event) in ["join", "leave"]
        .into_iter()
        .flat_map(|kind| run.events(kind).into_iter().map(move |event| (kind, event)))
    {
        seen.entry(event["node"].as_str().unwrap().to_owned())
            .or_default()
            .push((event["t"].as_f64().unwrap(), kind));
    }
    let mut lateness = Vec::new();
    for node in run.table("nodes.csv") {
        let changes =
            times(hosts[&*node["trace_host"]]).into_iter().zip(["join", "leave"].into_iter().cycle());
        let planned: Vec<_> = changes.filter(|&(time, _)| time > 0.0 && time < SECONDS).collect();
        let mut happened = seen.remove(&node["name"]).unwrap_or_default();
        happened.sort_by(|a, b| a.0.total_cmp(&b.0));
        assert!(
            planned.iter().map(|change| change.1).eq(happened.iter().map(|change| change.1)),
            "{planned:?} but {happened:?}"
        );
        lateness.extend(planned.iter().zip(happened).map(|(planned, happened)| happened.0 - planned.0));
    }
    lateness.sort_by(f64::total_cmp);
    assert!(run.figure("churn.mean_online") > 500.0 && lateness.len() > 100);
    assert!(lateness[0] > -1e-5);
    // Dozens join at once, so how late they are depends on the machine. The run must own up to it.
    let worst_ms = lateness[lateness.len() - 1] * 1e3;
    let p99_ms = run.figure("fidelity.fault_lateness_ms.p99");
    assert_within(
        "the reported lateness",
        run.figure("fidelity.fault_lateness_ms.max"),
        worst_ms - 0.1,
        worst_ms + 0.1,
    );
    assert_eq!(p99_ms > 50.0, run.said.out.contains("faults were applied late"), "{p99_ms}");
}

#[test]
fn a_node_that_returns_keeps_its_address_and_unless_told_its_folder() {
    let lab = Lab::new();
    lab.write("trace.csv", "host,start,end\nx,0,0.5\nx,1,9\nnever,8,9\n");
    let run = lab.pass("
nodes:
  keeper: &node { run: 'echo $TESTBED_ADDR >> seen; xargs < seen; sleep 99', churn: { trace: trace.csv, hosts: [x] } }
  forgetter: { <<: *node, churn: { trace: trace.csv, hosts: [x], keep_folder: false, leave: kill } }
  absent: { <<: *node, churn: { trace: trace.csv, hosts: [never] } }
stop: { after: 2s }");
    assert_eq!(run.log("keeper"), "10.0.0.1\n10.0.0.1 10.0.0.1\n");
    assert_eq!(run.log("forgetter"), "10.0.0.2\n10.0.0.2\n");
    assert!(!run.folder.join("nodes/absent").exists());
    assert_within("the population", run.figure("churn.mean_online"), 1.2, 1.6);
}

#[test]
fn a_generated_trace_says_that_it_is_synthetic_in_every_form() {
    let lab = Lab::new();
    lab.testbed(&["trace", "generate", "overnet", "--hosts", "200", "--span", "10h", "-o", "made.avt"])
        .expect(0, &[]);
    lab.testbed(&["trace", "convert", "made.avt", "-o", "made.csv"]).expect(0, &[]);
    lab.testbed(&["trace", "convert", "made.avt", "-o", "made.csv"]).expect(2, &["name a new file"]);
    let [avt, csv] =
        ["made.avt", "made.csv"].map(|file| lab.testbed(&["trace", "info", file, "--json"]).json());
    for key in ["hosts", "sessions", "span_s", "mean_online", "synthetic"] {
        assert_eq!(avt[key], csv[key], "{key}");
    }
    lab.testbed(&["trace", "info", "made.csv"]).expect(0, &["synthetic", "200 hosts", "█"]);
    lab.write("replay.yaml", "nodes: { p: { count: 9, churn: { trace: made.csv } } }");
    lab.testbed(&["check", "replay.yaml"]).expect(0, &["synthetic trace made.csv"]);
}

#[test]
fn a_cached_overnet_trace_is_found_by_name() {
    let lab = Lab::new();
    std::fs::create_dir_all(lab.path("cache/testbed")).unwrap();
    lab.write("cache/testbed/overnet.dat", "a b c d 0\nh1 x 1\nh2 x 0\na b c d 1200\nh1 x 0\nh2 x 1\n");
    lab.write("replay.yaml", "nodes: { p: { count: 2, churn: { trace: overnet } } }");
    assert_eq!(lab.testbed(&["check", "replay.yaml", "--json"]).json()["churn_changes"], 2);
}
