//! `testbed hunt`. Most of these use the sim engine, on which a run costs little.

use std::fs;
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{Lab, Said, signal, wait_until};

/// Built-in nodes under random faults, with these rules.
fn simulated(rules: &str) -> String {
    format!(
        "version: 3
engine: sim
nodes: {{ n: {{ count: 4, run: testbed-node pulp }} }}
timeline:
  - at: 1s
    until: 9s
    every: 500ms..1500ms
    for: 100ms..2s
    any: [crash: {{ pick: 1 }}, pause: {{ pick: 1 }}, partition: {{ halves: n }}]
stop: {{ after: 12s }}
expect: [{rules}]"
    )
}

fn hunt(lab: &Lab, scenario: &str, arguments: &[&str]) -> Said {
    lab.write("test.yaml", scenario);
    lab.testbed(&[&["hunt", "test.yaml", "--out=hunt"], arguments].concat())
}

fn read(lab: &Lab, name: &str) -> String {
    fs::read_to_string(lab.path(name)).unwrap()
}

fn record(lab: &Lab) -> Value {
    serde_json::from_str(&read(lab, "hunt/hunt.json")).unwrap()
}

fn listing(lab: &Lab, folder: &str) -> Vec<String> {
    let mut names = Vec::from_iter(
        lab.path(folder).read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()),
    );
    names.sort();
    names
}

#[test]
fn a_bug_that_needs_two_faults_is_shrunk_to_them_and_fails_the_same_way_under_up() {
    let lab = Lab::new().with_kernel();
    let scenario = r#"
version: 3
params: { second: db-1 }
nodes:
  db: { count: 3, ready: start, run: echo $TESTBED_NODE >> $TESTBED_SHARED/starts; exec sleep 1000 }
timeline:
  - at: ready + 1s
    name: faults
    until: ready + 4s
    every: 1s..2s
    for: 100ms
    any:
      - crash: { pick: 2, where: { run: test $TESTBED_NODE != db-2 } }
      - pause: { pick: 1 }
  - at: faults + 1s
    name: check
    exec:
      node: { pick: 1 }
      run: cd $TESTBED_SHARED; test $(grep -c $second starts) -lt 3 -o $(grep -c db-3 starts) -lt 2
stop: { after: check, timeout: 1m }"#;
    let said =
        hunt(&lab, &scenario.replace("db-1 }", "nobody }"), &["--seeds=2", "--jobs=1", "--set=second=db-1"]);
    said.expect(
        1,
        &[
            "failure 1: a node of db ran `cd",
            "fails in the same way with 2",
            "testbed replay hunt/failures/1",
        ],
    );
    assert_eq!(listing(&lab, "hunt/failures"), ["1"]);
    let faults = record(&lab)["failures"][0]["faults"].to_string();
    assert_eq!(
        ["for: 100ms, crash: ", "db-1", "db-3"].map(|part| faults.matches(part).count()),
        [2, 2, 1],
        "{faults}"
    );
    assert!(
        !["pick", "where", "any", "every", ".."].iter().any(|word| read(
            &lab,
            "hunt/failures/1/scenario.yaml"
        )
        .contains(word))
    );

    lab.testbed(&["replay", "hunt/failures/1"]).expect(1, &["which ended with status 1"]);
    fs::copy(lab.path("hunt/failures/1/regression.yaml"), lab.path("regression.yaml")).unwrap();
    assert!(!read(&lab, "regression.yaml").contains(lab.path("").to_str().unwrap()));
    let events = |folder: &str| {
        Vec::from_iter(read(&lab, &format!("{folder}/events.jsonl")).lines().skip(1).map(str::to_owned))
    };
    for (file, out) in [("hunt/failures/1/scenario.yaml", "again"), ("regression.yaml", "committed")] {
        lab.testbed(&["up", file, "--out", out]).expect(1, &["which ended with status 1"]);
        assert_eq!(events(out), events("hunt/failures/1"));
    }
}

#[test]
fn failures_are_grouped_by_cause_and_reported_for_ci() {
    let lab = Lab::new();
    let summary = lab.write("step.md", "");
    let lab = lab.with_env("GITHUB_STEP_SUMMARY", summary.to_str().unwrap());
    hunt(&lab, &simulated("churn.leaves < 3, drops.partition == 0"), &["--seeds=20"])
        .expect(1, &["20 seeds in"]);
    let record = record(&lab);
    let failures = record["failures"].as_array().unwrap();
    let faults_left = |cause| {
        failures.iter().find(|failure| failure["cause"] == cause).unwrap()["faults"].as_array().unwrap().len()
    };
    assert_eq!(faults_left("the rule `churn.leaves < 3` does not hold"), 3);
    assert_eq!(faults_left("the rule `drops.partition == 0` does not hold"), 1);
    assert_eq!(
        failures.iter().map(|failure| failure["seeds"]["count"].as_u64().unwrap()).sum::<u64>(),
        record["failed_seeds"]
    );
    for tally in record["faults"].as_object().unwrap().values() {
        assert!(
            (5..20).contains(&tally["seeds"].as_u64().unwrap()),
            "some seeds have a kind of fault, and others lack it: {tally}"
        );
    }
    assert_eq!(
        listing(&lab, "hunt"),
        [".lock", "failures", "hunt.json", "junit.xml", "report.html", "summary.md"]
    );
    assert!(read(&lab, "hunt/junit.xml").contains(&format!("failures=\"{}\"", failures.len())));
    assert_eq!(read(&lab, "step.md").trim(), read(&lab, "hunt/summary.md").trim());
    let page = read(&lab, "hunt/report.html");
    assert!(page.contains("churn.leaves &lt; 3") && page.contains("href=\"failures/1/report.html\""));
    fs::remove_file(lab.path("hunt/report.html")).unwrap();
    lab.testbed(&["report", "hunt"]).expect(0, &[]);
    assert_eq!(read(&lab, "hunt/report.html"), page);
}

#[test]
fn a_scenario_that_fails_without_faults_is_a_broken_set_up_and_ends_the_hunt() {
    let lab = Lab::new();
    hunt(&lab, &simulated("nodes == 5"), &["--for=1h"])
        .expect(1, &["broken set-up 1", "with no fault at all", "stopped early"]);
    assert!(read(&lab, "hunt/failures/1/scenario.yaml").contains("timeline: []"));
}

#[test]
fn a_hunt_that_has_shown_nothing_is_no_pass() {
    let lab = Lab::new();
    let sound = simulated("nodes == 4");
    let fresh = |scenario: &str| hunt(&lab, scenario, &["--seeds=3", "--fresh"]);
    fresh(&sound).expect(0, &["3 passed", "no seed failed"]);
    let never_due = sound.replace("at: 1s", "at: 13s").replace("until: 9s", "until: 19s");
    fresh(&never_due).expect(1, &["no fault was tried"]);
    let one_in_vain = sound.replace("any: [", "any: [stop: { pick: 0 }, ");
    hunt(&lab, &one_in_vain, &["--seeds=9", "--fresh"])
        .expect(0, &["never tried: stop: { pick: 0 }", "found no victim"]);
    fresh(&simulated("metrics.absent.max == 0"))
        .expect(1, &["0 passed, 3 inconclusive", "hunt/undecided/1.yaml"]);
    assert_eq!(
        (&record(&lab)["failures"], listing(&lab, "hunt/undecided")),
        (&json!([]), vec!["1.yaml".to_owned()])
    );
}

#[test]
fn a_run_that_the_host_spoils_is_no_finding_and_is_tried_again() {
    let lab = Lab::new().with_kernel();
    let scenario = "nodes: { a: { run: sleep 9 } }\ntimeline: [{ at: 1s, pause: a }]\nstop: { after: 2s }";
    lab.write("test.yaml", scenario);
    let mut starved = std::process::Command::new("prlimit");
    let hunt_command = lab.command(&["hunt", "test.yaml", "--out=hunt", "--seeds=9", "--jobs=1"]);
    starved.arg("--fsize=100000000").arg(hunt_command.get_program()).args(hunt_command.get_args());
    starved
        .envs(hunt_command.get_envs().filter_map(|(name, value)| Some((name, value?))))
        .current_dir(lab.path(""));
    Said::from(starved.output().unwrap())
        .expect(3, &["5 runs in a row could not be made", "for the host's reasons"]);
    assert_eq!((&record(&lab)["failures"], &record(&lab)["passed_seeds"]), (&json!([]), &json!(0)));
    hunt(&lab, scenario, &["--seeds=1"]).expect(0, &["5 seeds in", ": 5 passed\n"]);
}

#[test]
fn a_hunt_that_is_interrupted_or_killed_goes_on_and_counts_each_seed_once() {
    let lab = Lab::new();
    let scenario = simulated("churn.leaves < 4");
    hunt(&lab, &scenario, &["--seeds=20", "--jobs=1"]).expect(1, &[]);
    let whole = record(&lab);
    fs::remove_dir_all(lab.path("hunt")).unwrap();
    for (ending, seeds_begun) in [(Signal::SIGINT, 2), (Signal::SIGKILL, 6)] {
        let mut command = lab.command(&["hunt", "test.yaml", "--out=hunt", "--seeds=20", "--jobs=1"]);
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        wait_until("some seeds are done", || {
            lab.path("hunt/hunt.json").exists() && record(&lab)["seeds_begun"].as_u64() >= Some(seeds_begun)
        });
        signal(&child, ending);
        let said = Said::from(child.wait_with_output().unwrap());
        if ending == Signal::SIGINT {
            said.expect(130, &["the hunt was cut short"]);
        }
    }
    hunt(&lab, &scenario, &["--seeds=20", "--jobs=1"]).expect(1, &["going on from an earlier hunt"]);
    for key in ["passed_seeds", "failed_seeds", "faults", "seeds_open"] {
        assert_eq!(record(&lab)[key], whole[key]);
    }
    assert_eq!(record(&lab)["failures"][0]["faults"].as_array().unwrap().len(), 4);
    hunt(&lab, &simulated("churn.leaves < 5"), &["--seeds=20"]).expect(2, &["has changed since", "--fresh"]);
}

#[test]
fn a_scenario_that_cannot_be_hunted_in_is_refused_before_anything_starts() {
    let lab = Lab::new();
    let fault = "timeline: [{ at: 1s, crash: a }]";
    for (rest, flag, message) in [
        ("timeline: [{ at: 1s, heal: all }]\nstop: { after: 2s }", "--seeds=1", "no fault for a hunt to try"),
        (fault, "--seeds=1", "from ever ending"),
        (&format!("{fault}\nstop: {{ when: complete }}"), "--seeds=1", "from ever ending"),
        (
            &format!("{fault}\nstop: {{ after: 2s }}\nguest: {{ preempt: true }}"),
            "--seeds=1",
            "guest.preempt",
        ),
        (&format!("{fault}\nstop: {{ after: 2s }}"), "--clock=real", "needs the virtual clock"),
        (fault, "--for=10", "has no unit"),
    ] {
        hunt(&lab, &format!("nodes: {{ a: {{}} }}\n{rest}"), &[flag]).expect(2, &[message]);
        assert!(!lab.path("hunt").exists());
    }
}
