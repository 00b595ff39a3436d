//! The `sim` engine, and the bundled scenarios on it and on real processes.

use crate::support::{Lab, assert_within};

const SIM: [&str; 2] = ["--engine", "sim"];

fn setting<'a>(engine: &'a str, params: &[&'a str]) -> Vec<&'a str> {
    ["--engine", engine].into_iter().chain(params.iter().flat_map(|param| ["--set", param])).collect()
}

#[test]
fn one_seed_gives_one_result_byte_for_byte() {
    let lab = Lab::new();
    let results = |seed| {
        let run = lab.up("overnet", &["--engine", "sim", "--seed", seed, "--set", "hosts=60"]).passed();
        ["events.jsonl", "summary.json", "nodes.csv", "links.csv", "report.html"].map(|name| run.read(name))
    };
    let first = results("1");
    assert!(first[0].contains(r#""deliver""#) && first[0].contains(r#""leave""#));
    assert!(first == results("1"));
    assert!(first[0] != results("2")[0]);
}

#[test]
fn nothing_is_faster_than_the_links_allow() {
    let run = Lab::new().up("hetero60", &SIM).passed();
    let least = 100.0 * 1024.0 * 8.0 / 200e3;
    let first = run.events("deliver")[0]["t"].as_f64().unwrap() - run.time_of("publish", "source");
    assert_within("the first completion", first, least, 60.0);
    assert!(run.figure("overhead.wire") > run.figure("overhead.payload"));
}

#[test]
fn the_timeline_applies_in_virtual_time() {
    let run = Lab::new().up("partition", &SIM).passed();
    let healed = run.time_of("publish", "source") + 15.2;
    assert_within("the far half's completion", run.time_of("deliver", "eastern-1"), healed, healed + 30.0);
    assert!(run.figure("drops.partition") > 0.0);
}

#[test]
fn a_claim_can_speak_of_a_window_of_time() {
    let lab = Lab::new();
    let node = "testbed-node gossip --targets ring";
    lab.write(
        "slowed.yaml",
        format!(
            "nodes:
  near: {{ link: {{ delay: 10ms }}, run: {node} }}
  source: {{ run: {node} --publish 100B --count 10 }}
timeline: [{{ at: 4500ms, link: {{ node: near, set: {{ delay: 100ms }} }} }}]
stop: {{ after: 12s }}"
        ),
    );
    let sweep = |claim: &str| {
        let study = format!(
            "repetitions: 2\nexperiments: {{ e: {{ scenario: slowed.yaml, engine: sim }} }}\nclaims: \
             ['{claim}']"
        );
        lab.write("study.yaml", &study);
        lab.testbed(&["sweep", "study.yaml", "--out", "sweep"])
    };
    sweep("e.completion_s.max during 5s..10s / e.completion_s.max during 0s..4s between 9 and 11")
        .expect(0, &[]);
    sweep("e.completion_s.max during 0s..4s > 50ms").expect(1, &[]);
    sweep("e.overhead.wire during 0s..4s > 1").expect(2, &["no value for a window"]);
}

#[test]
fn the_overnet_scenario_shows_real_churn() {
    let run = Lab::new().up("overnet", &SIM).passed();
    assert!(run.figure("churn.joins") > 200.0 && run.figure("churn.leaves") > 200.0);
    assert!(run.figure("catch_up_s.count") - run.figure("catch_up_s.unfinished") > 50.0);
}

#[test]
fn other_programs_are_refused() {
    let lab = Lab::new();
    lab.up("dumbbell", &SIM).said.expect(2, &["sim engine", "--engine core"]);
    lab.up("nodes: { a: { run: 'testbed-node crew; id' } }\nstop: { after: 1s }", &SIM)
        .said
        .expect(2, &["only testbed-node"]);
}

#[test]
fn each_papers_scenario_delivers_on_both_engines() {
    let scenarios: [(&str, &[&str]); 6] = [
        ("pulp", &["nodes=30", "messages=5", "interval=1s", "warmup=12s", "timeout=3m"]),
        ("saro", &["nodes=30", "items=3", "warmup=25s", "duration=32s"]),
        ("crp", &["nodes=30", "items=5", "warmup=45s", "duration=50s"]),
        ("crp", &["nodes=30", "items=3", "warmup=25s", "duration=32s", "interval=1s", "protocol=plumtree"]),
        ("homo60", &["nodes=8", "content=16KiB", "protocol=splitstream", "warmup=20s"]),
        ("hierarchy", &["nodes=32", "items=2", "duration=32s", "scheme=flat"]),
    ];
    let lab = Lab::new();
    let [simulated, real] = ["sim", "core"]
        .map(|engine| scenarios.map(|(name, params)| (name, lab.start(name, &setting(engine, params)))));
    for (name, running) in simulated {
        assert_eq!(running.finish().passed().figure("coverage"), 1.0, "{name}");
    }
    for (name, running) in real {
        // In real time a tree can lose an item, if the host's delays have it rewired at that moment.
        let least = if matches!(name, "saro" | "crp") { 0.7 } else { 0.95 };
        assert_within(
            &format!("{name}'s coverage"),
            running.finish().passed().figure("coverage"),
            least,
            1.0,
        );
    }
}
