//! `sweep` and `compare`.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use nix::sys::signal::Signal;

use crate::support::{Lab, Said, signal, wait_until};

const SCENARIO: &str = "
params: { rate: 1mbit, label: plain }
engine: sim
nodes:
  peers: { count: 8, link: { rate: $rate, delay: 5ms..50ms }, run: testbed-node crew }
  source: { after: [peers], link: { rate: $rate }, run: testbed-node crew --publish 50KiB }
stop: { when: complete, timeout: 5m }";

fn study(lab: &Lab, rest: &str) {
    lab.write("small.yaml", SCENARIO);
    lab.write("study.yaml", format!("experiments:\n  speed:\n    scenario: small.yaml\n    {rest}"));
}

/// The summaries of a sweep's finished runs, and when each was written.
fn finished(lab: &Lab) -> Vec<(PathBuf, SystemTime)> {
    let runs = lab.path("results/study/runs").read_dir().into_iter().flatten().flatten();
    let written = |file: PathBuf| {
        let summary: serde_json::Value = serde_json::from_slice(&fs::read(&file).ok()?).ok()?;
        let time = file.metadata().ok()?.modified().ok()?;
        (summary["passed"] == true).then_some((file, time))
    };
    runs.filter_map(|run| written(run.path().join("summary.json"))).collect()
}

#[test]
fn claims_hold_fail_or_stay_unsettled() {
    let lab = Lab::new();
    let [slow, fast] = ["200kbit", "2mbit"].map(|rate| format!("speed[rate={rate}].completion_s.max"));
    let with_claim = |claim: String| {
        study(&lab, &format!("matrix: {{ rate: [200kbit, 2mbit] }}\nclaims: [\"{claim}\"]"));
        lab.testbed(&["sweep", "study.yaml", "--json"])
    };
    let results = with_claim(format!("{fast} < {slow}")).json();
    assert_eq!(results["claims"][0]["outcome"], "passed");
    with_claim(format!("{fast} > {slow}")).expect(1, &["0 of 10 runs to make", r#""failed""#]);
    assert!(fs::read_to_string(lab.path("results/study/junit.xml")).unwrap().contains("<failure"));

    let mean = &results["cells"][0]["figures"]["completion_s.max"]["mean"];
    assert_eq!(with_claim(format!("{slow} < {mean}s")).json()["claims"][0]["outcome"], "unsettled");
    with_claim(format!("{fast}x < 1")).expect(2, &["study.yaml:5", "did you mean"]);
}

#[test]
fn an_experiment_may_have_more_seeds_than_the_rest() {
    let lab = Lab::new();
    let more = "  more: { scenario: small.yaml, repetitions: 4 }\nrepetitions: 2";
    study(&lab, &format!("set: {{}}\n{more}\nclaims: [more.duration_s == speed.duration_s]"));
    let results = lab.testbed(&["sweep", "study.yaml", "--json"]).json();
    assert_eq!((finished(&lab).len(), results["claims"][0]["outcome"].as_str()), (4, Some("passed")));
}

#[test]
fn a_killed_sweep_loses_no_run_and_repeats_none() {
    let lab = Lab::new();
    study(&lab, "matrix: { rate: [200kbit, 400kbit, 800kbit] }\nrepetitions: 20");
    let mut sweep =
        lab.command(&["sweep", "study.yaml", "--jobs", "1"]).stderr(Stdio::null()).spawn().unwrap();
    wait_until("some runs are made", || finished(&lab).len() >= 5);
    signal(&sweep, Signal::SIGKILL);
    sweep.wait().unwrap();
    let before = finished(&lab);
    assert!(before.len() < 60);

    lab.testbed(&["sweep", "study.yaml"]).expect(0, &["60 runs"]);
    let after = finished(&lab);
    assert_eq!(after.len(), 60);
    assert!(before.iter().all(|run| after.contains(run)));
}

#[test]
fn a_full_disk_is_named_and_the_earlier_runs_stay_readable() {
    let lab = Lab::new();
    study(&lab, "matrix: { rate: [200kbit, 400kbit] }\nrepetitions: 50");
    let script = r#"mkdir small && mount -t tmpfs -o size=600k tmpfs small
        "$0" sweep study.yaml --jobs 1 --out small/study; status=$?; cp -r small/study kept; exit $status"#;
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(lab.command(&[]).get_program());
    let said = Said::from(command.current_dir(lab.path("")).env_remove("SUDO_UID").output().unwrap());
    said.expect(3, &["No space left", "finished runs are kept"]);

    let results = lab.testbed(&["report", "kept", "--json"]).json();
    let runs = results["cells"][0]["figures"]["coverage"]["n"].as_u64().unwrap();
    assert!((1..50).contains(&runs), "{runs}");
    assert_eq!(results["passed"], false);
}

#[test]
fn compare_fails_on_a_regression_and_not_on_noise() {
    let lab = Lab::new();
    for (folder, rate) in [("old", "1mbit"), ("same", "1001kbit"), ("slower", "300kbit")] {
        study(&lab, &format!("set: {{ rate: {rate} }}\nrepetitions: 8"));
        lab.testbed(&["sweep", "study.yaml", "--out", folder]).expect(0, &[]);
    }
    lab.testbed(&["compare", "old", "same"]).expect(0, &[]);
    lab.testbed(&["compare", "old", "slower"]).expect(1, &["completion_s.p50", "beyond the noise"]);
    lab.testbed(&["compare", "slower", "old", "--lower", "completion_s.max"]).expect(0, &[]);
    lab.testbed(&["compare", "old", "nowhere"]).expect(2, &["neither a finished run nor a study"]);
}

/// A node reports three samples, and then completes if the seed is at most `lucky`.
const UNEVEN: &str = r#"
params: { lucky: 9 }
nodes:
  peer:
    run: 'printf "took %s ms\n" 1 20 300; if [ $TESTBED_SEED -le $lucky ]; then echo done; fi'
    complete: { log: done }
    may_fail: true
    metrics: { lookup_ms: { log: 'took (\d+)' } }
stop: { after: 1s }"#;

#[test]
fn charts_show_what_is_missing_and_pool_the_samples_of_each_cell() {
    let lab = Lab::new().with_kernel();
    lab.write("uneven.yaml", UNEVEN);
    let study = "
repetitions: 2
clock: virtual
experiments:
  e:
    scenario: uneven.yaml
    matrix: { lucky: [2, 1, 0] }
    titles: { lucky: Lucky seeds, metrics.lookup_ms.samples: Lookup time }
    plots:
      - { y: coverage }
      - { y: completion_s.max }
      - { cdf: metrics.lookup_ms.samples, only: { lucky: 1 } }
      - { cdf: completion_s }
claims: ['e[lucky=2].metrics.lookup_ms.samples.p50 == 20ms']";
    let sweep = |study: &str| {
        lab.write("study.yaml", study);
        lab.testbed(&["sweep", "study.yaml", "--out", "out"])
    };
    sweep(study).expect(0, &["✓ e[lucky=2].metrics"]);
    let read = |name: &str| fs::read_to_string(lab.path("out").join(name)).unwrap();
    let coverage = read("charts/e-1.csv");
    assert!(coverage.starts_with("Series,Lucky seeds,Coverage (%),"), "{coverage}");
    assert!(coverage.ends_with(",0,0,0,0,2,0\n,1,50,0,100,2,0\n,2,100,100,100,2,0\n"), "{coverage}");

    let times = read("charts/e-2.csv");
    let picture = read("charts/e-2.svg");
    let page = read("report.html");
    assert!(times.contains("\n,0,,,,0,2\n") && times.contains(",,,1,1\n"), "{times}");
    for words in ["Completion time, maximum (s)", ">1/2<", "A hollow marker", ">0/2<"] {
        assert!(picture.contains(words), "{words}");
    }
    assert!(
        page.contains("1 of 2 never finished; the rest: ") && page.contains("<td>2 of 2 never finished</td>")
    );
    assert!(read("cells.csv").contains("e,0,completion_s.max,0,2,,,"));

    let cdf =
        "Series,Lookup time (ms),Cumulative share (%)\n,1,0\n,1,33.3333333333\n,20,66.6666666667\n,300,100\n";
    assert_eq!(read("charts/e-3.csv"), cdf);
    let last_of_one = read("charts/e-4.csv").lines().rfind(|row| row.starts_with("1,")).unwrap().to_owned();
    assert!(last_of_one.ends_with(",50"), "{last_of_one}");

    sweep(&study.replace("cdf: completion_s", "cdf: coverage")).expect(2, &["study.yaml:13", "has no CDF"]);
    sweep(&study.replace("{ lucky: Lucky", "{ luky: Lucky")).expect(2, &["did you mean `lucky`?"]);
    sweep(&study.replace("lucky: 1 }", "lucky: 7 }")).expect(2, &["no cell has lucky=7"]);
}
