//! Runs across machines. `scripts/test-slurm` runs these on a real Slurm whose three machines share no files,
//! but for `$CLUSTER/shared`, and have clocks hours apart.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{
    Lab, NOBODY, Running, Said, assert_within, output_of, signal, skip, slurm_machines, wait_until,
};

const THREE: [&str; 2] = ["--slurm", "3"];
const PINGS: &str = "nodes:
  n: { count: 3, link: { delay: 10ms }, run: 'ping -i 0.1 n-$((TESTBED_NUMBER % 3 + 1))', ready: { log: time= } }
stop: { after: 100s }";

macro_rules! lab {
    ($claim:ident) => {
        match slurm_machines() {
            Some(_) => Lab::$claim().without_root(),
            None => skip!("it needs the cluster that scripts/test-slurm starts"),
        }
    };
}

fn cluster() -> PathBuf {
    std::env::var_os("CLUSTER").unwrap().into()
}

/// Runs a shell line in a machine's namespaces.
fn on(machine: &str, line: &str) -> String {
    let pid = std::fs::read_to_string(cluster().join(format!("{machine}.pid"))).unwrap();
    output_of(Command::new("nsenter").args(["--target", pid.trim(), "--net", "--mount", "sh", "-c", line]))
}

fn agents() -> Vec<Pid> {
    let listed =
        Command::new("pgrep").args(["-f", "^/tmp/testbed-.* --slurm-agent"]).output().unwrap().stdout;
    String::from_utf8(listed).unwrap().lines().map(|pid| Pid::from_raw(pid.parse().unwrap())).collect()
}

fn wait_until_nothing_is_left() {
    wait_until("the job has gone", || output_of(Command::new("squeue").arg("--noheader")).is_empty());
    wait_until("no process is left", || {
        Command::new("pgrep").args(["-f", "testbed.* --[sk]|^ping"]).output().unwrap().stdout.is_empty()
    });
    wait_until("no file is left", || {
        ["m1", "m2", "m3"].iter().all(|machine| on(machine, "ls /tmp").is_empty())
    });
}

fn start_pings(lab: &Lab) -> Running {
    wait_until_nothing_is_left();
    let running = lab.start(PINGS, &THREE);
    running.wait_for("ready", 3);
    wait_until("every log has come", || {
        (1..=3).all(|n| !running.results.round_trips(&format!("n-{n}")).is_empty())
    });
    running
}

/// The run must fail soon after `blow`, say why, and keep what it had.
fn assert_ends_well(lab: &Lab, blow: impl FnOnce(), mend: impl FnOnce(), phrase: &str) {
    let running = start_pings(lab);
    let began = Instant::now();
    blow();
    let run = running.finish();
    mend();
    run.said.expect(3, &[phrase, "the results so far are in"]);
    assert_within("the time to end", began.elapsed().as_secs_f64(), 0.0, 40.0);
    assert!(
        run.summary()["end"] == "failed"
            && run.summary()["fidelity"]["verdict"] == "degraded"
            && run.figure("traffic.packets") > 0.0
    );
    lab.testbed(&["report", run.folder.to_str().unwrap()]).expect(0, &[]);
    wait_until_nothing_is_left();
}

#[test]
fn hetero60_runs_across_machines_and_comes_back_as_one_folder() {
    let lab = lab!(new);
    let run = lab.up("hetero60", &THREE).passed();
    assert_eq!(run.summary()["fidelity"]["cluster"]["machines"], serde_json::json!(["m1", "m2", "m3"]));
    assert!(
        run.figure("fidelity.cluster.crossed") > 1000.0
            && run.figure("completion_s.p50") > 102_400.0 * 8.0 / 200e3
    );
    let content = |node: &str| std::fs::read(run.folder.join(format!("nodes/{node}/m60.0"))).unwrap();
    assert!(run.table("nodes.csv").iter().all(|node| content(&node["name"]) == content("source")));
}

#[test]
fn times_are_true_although_the_clocks_differ() {
    let lab = lab!(new);
    let uptime = |machine| {
        output_of(Command::new("srun").args([
            "--chdir=/",
            "-w",
            machine,
            "cut",
            "-d.",
            "-f1",
            "/proc/uptime",
        ]))
    };
    let [first, last] = ["m1", "m3"].map(|machine| uptime(machine).trim().parse::<f64>().unwrap());
    assert!(last - first > 3600.0);
    let scenario = PINGS.replace("100s", "3s") + "\ntimeline: [{ at: 2s, crash: n-3 }]";
    let run = lab.up(&scenario, &THREE).passed();
    for node in ["n-1", "n-2", "n-3"] {
        let error_ms = run.figure("fidelity.cluster.clock_error_us") / 1e3;
        assert_within(
            "the least round trip",
            run.round_trips(node).into_iter().fold(f64::MAX, f64::min),
            39.9 - error_ms,
            43.0,
        );
        assert_within("its start", run.time_of("start", node), 0.0, 1.5);
    }
    assert!(run.figure("drops.offline") > 0.0);
}

#[test]
fn exec_inject_and_down_reach_every_machine() {
    let lab = lab!(new);
    let running = lab.start("nodes: { n: { count: 3 } }", &THREE);
    let run = running.child().id().to_string();
    wait_until("it is up", || lab.testbed(&["ps", "--run", &run]).status == Some(0));
    let exec = |node, line| lab.command(&["exec", "--run", &run, node, "--", "sh", "-c", line]);
    for (node, machine) in [("n-1", "m1"), ("n-3", "m3")] {
        let mut child = exec(node, "echo $SLURMD_NODENAME >&2; wc -c; exit 7")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(&vec![0; 300_000]).unwrap();
        Said::from(child.wait_with_output().unwrap()).expect(7, &["300000", machine]);
    }
    let reaches = || exec("n-1", "ping -c1 -W1 n-3").output().unwrap().status.success();
    assert!(reaches());
    lab.testbed(&["inject", "--run", &run, "partition: [[n-1], [n-3]]"]).expect(0, &[]);
    assert!(!reaches());
    lab.testbed(&["down", "--run", &run]).expect(0, &["1 partition", "machines"]);
    running.finish().said.expect(0, &["too little to hide the real network's delay"]);
}

#[test]
fn killing_an_agent_ends_the_run() {
    let lab = lab!(alone);

    assert_ends_well(&lab, || kill(agents()[0], Signal::SIGKILL).unwrap(), || (), "has gone");
}

#[test]
fn scancel_ends_the_run() {
    let lab = lab!(alone);
    let cancel = || {
        drop(output_of(
            Command::new("scancel").arg(output_of(Command::new("squeue").args(["-h", "-o", "%i"])).trim()),
        ))
    };
    assert_ends_well(&lab, cancel, || (), "cancelled");
}

#[test]
fn cutting_the_network_ends_the_run() {
    let lab = lab!(alone);
    let set = |state| move || drop(output_of(Command::new("ip").args(["link", "set", "m2", state])));
    assert_ends_well(&lab, set("down"), set("up"), "m2");
}

#[test]
fn the_agents_end_with_their_coordinator() {
    let lab = lab!(alone);
    let running = start_pings(&lab);
    signal(running.child(), Signal::SIGKILL);
    wait_until_nothing_is_left();
    lab.testbed(&["report", running.results.folder.to_str().unwrap()]).expect(0, &["has no end"]);
}

#[test]
fn a_packet_without_the_secret_is_dropped_and_counted() {
    let lab = lab!(alone);
    let running = start_pings(&lab);
    let listing = on("m2", "ss -Hlun");
    let port: u16 = listing.split_whitespace().nth(3).unwrap().rsplit(':').next().unwrap().parse().unwrap();
    let socket = std::net::UdpSocket::bind("0.0.0.0:0").unwrap();
    for length in [0, 5, 30, 1400] {
        socket.send_to(&vec![0; length], ("m2", port)).unwrap();
    }
    lab.testbed(&["down"]).expect(0, &["4 without the secret rejected"]);
    assert_eq!(running.finish().passed().figure("fidelity.cluster.lost"), 0.0);
}

#[test]
fn what_the_real_network_loses_degrades_the_run() {
    let lab = lab!(alone);
    let running = start_pings(&lab);
    on(
        "m1",
        "ip route add blackhole $(getent hosts m2 | cut -d' ' -f1); sleep 1; ip route flush type blackhole; \
         sleep 1",
    );
    lab.testbed(&["down"]).expect(0, &["degraded", "the network between the machines lost"]);
    assert!(running.finish().figure("fidelity.cluster.lost") >= 5.0);
}

#[test]
fn a_run_inside_an_allocation_uses_it_and_one_that_is_too_large_is_refused() {
    let lab = lab!(alone);
    lab.write(
        "two.yaml",
        "nodes: { a: { run: 'echo $SLURM_JOB_NAME', complete: exit }, b: {} }\nstop: { when: complete }",
    );
    let mut salloc = Command::new("salloc");
    salloc.args([
        "-N3",
        "--job-name=mine",
        env!("CARGO_BIN_EXE_testbed"),
        "up",
        "two.yaml",
        "--slurm=2",
        "--out=out",
    ]);
    output_of(salloc.current_dir(lab.path("")));
    assert!(lab.path("out/logs/a.log").metadata().unwrap().len() > 0);
    lab.testbed(&["up", "two.yaml", "--slurm=9"]).expect(3, &["Slurm did not start the agents"]);
    assert!(lab.path("results").read_dir().unwrap().next().is_none());
}

#[test]
fn a_study_runs_as_a_job_array_resumes_and_gives_the_same_tables() {
    let _lab = lab!(alone);
    let shared = cluster().join("shared");
    output_of(
        Command::new("cp")
            .args([env!("CARGO_BIN_EXE_testbed"), env!("CARGO_BIN_EXE_testbed-node")])
            .arg(&shared),
    );
    let scenario = "params: { delay: 1ms }
nodes:
  peers: { count: 5, link: { delay: $delay }, run: testbed-node gossip --targets ring }
  source: { after: [peers], run: testbed-node gossip --targets ring --publish 9KiB }
stop: { when: complete, timeout: 1m }";
    let study = "repetitions: 2\nexperiments: { it: { scenario: it's.yaml, engine: sim, matrix: { delay: \
        [5ms, 50 ms] } } }";
    std::fs::write(shared.join("it's.yaml"), scenario)
        .and_then(|()| std::fs::write(shared.join("study.yaml"), study))
        .unwrap();
    let sweep = |arguments: &[&str]| {
        let mut command = Command::new(shared.join("testbed"));
        command.args(["sweep", "study.yaml"]).args(arguments).current_dir(&shared);
        command
    };
    let mut killed = sweep(&["--slurm", "--out=array"]).stderr(Stdio::null()).spawn().unwrap();
    wait_until("the array is submitted", || shared.join("array/.slurm-job").exists());
    killed.kill().and_then(|()| killed.wait()).unwrap();
    Said::from(sweep(&["--slurm", "--out=array"]).output().unwrap()).expect(0, &["0 of 4 runs to make"]);
    assert_eq!(shared.join("array/slurm").read_dir().unwrap().count(), 4);

    std::fs::remove_dir_all(shared.join("array/runs").read_dir().unwrap().next().unwrap().unwrap().path())
        .unwrap();
    Said::from(sweep(&["--slurm", "--out=array"]).output().unwrap()).expect(0, &["1 of 4 runs to make"]);
    output_of(&mut sweep(&["--out=local"]));
    for table in ["cells.csv", "runs.csv"] {
        let [array, local] = ["array", "local"]
            .map(|folder| std::fs::read_to_string(shared.join(folder).join(table)).unwrap());
        assert!(array == local && array.contains("completion_s.p50"), "{table}");
    }
}

#[test]
fn a_hunt_as_job_arrays_finds_what_it_finds_on_one_machine() {
    let lab = lab!(alone);
    let shared = PathBuf::from(shared_folder("hunt"));
    output_of(Command::new("cp").args([lab.path("testbed"), lab.path("testbed-node")]).arg(&shared));
    let timeline = "timeline: [{ at: 1s..2s, any: [crash: { pick: 1 }, pause: { pick: 1 }] }]";
    let nodes = "nodes: { n: { count: 3, run: testbed-node gossip } }";
    let scenario =
        format!("engine: sim\n{nodes}\n{timeline}\nstop: {{ after: 3s }}\nexpect: [churn.leaves == 0]");
    std::fs::write(shared.join("test.yaml"), scenario).unwrap();
    let [array, local] = [["--slurm", "--jobs=4"], ["--out=local", "--jobs=1"]].map(|arguments| {
        let mut hunt = Command::new(shared.join("testbed"));
        hunt.args(["hunt", "test.yaml", "--seeds=4", "--json"]).args(arguments).current_dir(&shared);
        let said = Said::from(hunt.output().unwrap());
        assert_eq!(said.expect(1, &[]).err.contains("waiting for Slurm's job"), arguments[0] == "--slurm");
        serde_json::from_str::<serde_json::Value>(&said.out).unwrap()
    });
    assert_eq!(array["failures"][0]["state"], "shrunk");
    assert_eq!((&array["faults"], &array["failures"]), (&local["faults"], &local["failures"]));
}

/// A new folder that every machine sees and anyone can write to.
fn shared_folder(name: &str) -> String {
    let folder = cluster().join("shared").join(name).display().to_string();
    output_of(Command::new("mkdir").args(["-m", "1777", &folder]));
    folder
}

#[test]
fn machines_may_share_their_scratch_folder() {
    let lab = lab!(new);
    let scratch = shared_folder("scratch");
    let lab = lab.with_env("TESTBED_SLURM_SCRATCH", &scratch);
    std::fs::create_dir(lab.path("small")).unwrap();
    lab.write("small/word", "sent");
    let scenario = "nodes: { n: { count: 3, dir: small, run: cat $TESTBED_DIR/word, complete: exit } \
        }\nstop: { when: complete }";
    let run = lab.up(scenario, &THREE).passed();
    assert!((1..=3).all(|n| run.log(&format!("n-{n}")) == "sent"));
    wait_until("no file is left", || std::fs::read_dir(&scratch).unwrap().next().is_none());
}

#[test]
fn one_agents_failure_to_start_is_told_at_once() {
    let lab = lab!(alone);
    for (name, options, phrase) in
        [("full", "nr_inodes=2", "on m2: cannot make"), ("noexec", "noexec", "an agent did not start: m2")]
    {
        let scratch = shared_folder(name);
        on("m2", &format!("mount -t tmpfs -o {options} tmpfs {scratch}"));
        lab.write("idle.yaml", "nodes: { n: { count: 3 } }");
        let mut up = lab.command(&["up", "idle.yaml", "--slurm=3"]);
        let began = Instant::now();
        Said::from(up.env("TESTBED_SLURM_SCRATCH", &scratch).output().unwrap())
            .expect(3, &[phrase, "TESTBED_SLURM_SCRATCH"]);
        assert_within("the time to say so", began.elapsed().as_secs_f64(), 0.0, 45.0);
        wait_until_nothing_is_left();
    }
}

#[test]
fn an_agent_has_every_processor_of_its_machine() {
    let lab = lab!(alone).with_env("SLURM_PARTITION", "hidden");
    let scenario = "nodes: { n: { count: 3, run: 'echo $SLURM_JOB_PARTITION $(nproc)', complete: exit } \
        }\nstop: { when: complete }";
    let processors = output_of(Command::new("srun").args(["--chdir=/", "--cpus-per-task=2", "nproc"]));
    let run = lab.up(scenario, &THREE).passed();
    for n in 1..=3 {
        assert_eq!(run.log(&format!("n-{n}")), format!("hidden {processors}"));
    }
}

#[test]
fn a_sweep_waits_for_an_array_that_squeue_would_hide() {
    let lab = lab!(alone);
    let shared = PathBuf::from(shared_folder("hidden"));
    output_of(Command::new("cp").args([lab.path("testbed"), lab.path("testbed-node")]).arg(&shared));
    std::fs::write(shared.join("one.yaml"), "nodes: { a: {} }\nstop: { after: 300ms }").unwrap();
    std::fs::write(
        shared.join("study.yaml"),
        "repetitions: 1\nexperiments: { it: { scenario: one.yaml, engine: sim } }",
    )
    .unwrap();
    for (name, value) in [("SBATCH_PARTITION", "hidden"), ("SQUEUE_NAMES", "another")] {
        let mut sweep = Command::new(shared.join("testbed"));
        sweep.args(["sweep", "study.yaml", "--slurm", "--out", name]).current_dir(&shared);
        Said::from(sweep.env(name, value).uid(NOBODY).gid(NOBODY).output().unwrap())
            .expect(0, &["1 of 1 runs"]);
    }
}
