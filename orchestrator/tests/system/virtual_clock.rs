//! The virtual clock: exact times, exact repeats, and honest limits.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::time::Instant;

use nix::sys::signal::Signal;

use crate::support::{Lab, NOBODY, Run, assert_within, guest_kernel, is_root, signal, wait_until};

const VIRTUAL: &str = "--clock=virtual";

fn lab() -> Lab {
    Lab::new().with_kernel()
}

/// All that is promised to repeat.
fn record(run: &Run, node: &str) -> (String, String) {
    (run.read("events.jsonl").split_once('\n').unwrap().1.to_owned(), run.log(node))
}

/// The processes that run a lab's copy of the kernel, and those that are to clear up after them.
fn guests(lab: &Lab) -> usize {
    let mark = lab.path("").display().to_string();
    let is_ours = |entry: &fs::DirEntry| {
        fs::read_link(entry.path().join("exe")).is_ok_and(|program| program.starts_with(&mark))
            || fs::read(entry.path().join("cmdline"))
                .is_ok_and(|line| String::from_utf8_lossy(&line).contains(&mark))
    };
    fs::read_dir("/proc").unwrap().flatten().filter(is_ours).count()
}

#[test]
fn the_kernel_does_not_depend_on_the_rust_beside_it() {
    let kernel = fs::read(guest_kernel()).unwrap();
    let text = String::from_utf8_lossy(&kernel);
    let versions = text.match_indices("CONFIG_RUSTC_VERSION=");
    let known: Vec<_> = versions.filter(|(at, key)| !text[at + key.len()..].starts_with("0\n")).collect();
    assert_eq!(known, []);
}

#[test]
fn times_are_the_models_and_need_no_root() {
    let scenario = "nodes:
  a: { link: { delay: 20ms }, run: 'id -u; date -u +%F; ping -c 3 b; sleep 3600', complete: exit }
  b: {}
guest: { date: 2031-05-06 }
stop: { when: complete, timeout: 2h }";
    let run = lab().without_root().up(scenario, &[VIRTUAL]).passed();
    run.said.expect(0, &["computing takes no time", "faithful"]);
    let user = if is_root() { NOBODY } else { nix::unistd::geteuid().as_raw() };
    assert!(run.log("a").starts_with(&format!("{user}\n2031-05-06\n")), "{}", run.log("a"));
    assert_eq!(run.round_trips("a"), [40.0; 3]);
    assert_within("completion", run.figure("completion_s.max"), 3602.04, 3602.05);
    assert_within("the worst lateness", run.figure("fidelity.lateness_us.max"), 0.0, 10.0);
    assert_eq!(run.summary()["clock"], "virtual");
    assert!(run.summary()["host"]["guest_kernel"].as_str().unwrap().contains("-testbed-"));
    // An hour in which nothing happens takes a line a second, and no more.
    assert!(run.read("events.jsonl").lines().count() < 3700);
}

#[test]
fn a_reading_of_the_clock_takes_its_time_however_it_is_made() {
    let lab = lab();
    lab.write(
        "read.py",
        "import os, time
times = [(os.getppid() if n % 100 == 0 else 0, time.monotonic_ns())[1] for n in range(1000)]
print(min(b - a for a, b in zip(times, times[1:])) >= 255, round((times[-1] - times[0]) / 999))
began = time.time()
while time.time() < began + 0.05: pass
print(time.strftime('%F', time.gmtime(began)), round(time.monotonic() - times[-1] / 1e9, 3))",
    );
    let scenario = "nodes: { a: { run: python3 $TESTBED_DIR/read.py, complete: exit } }\nstop: { when: \
        complete, timeout: 9s }";
    assert_eq!(lab.up(scenario, &[VIRTUAL]).passed().log("a"), "True 256\n2026-01-01 0.05\n");
}

#[test]
fn the_cycle_counter_follows_the_virtual_clock() {
    let lab = lab();
    // Each is `rdtsc` or `rdtscp`, and then returns its two halves as one number.
    lab.write(
        "count.py",
        "import ctypes, mmap, time
for code in ['0f31', '0f01f9']:
    page = mmap.mmap(-1, 4096, mmap.MAP_PRIVATE, 7)
    page.write(bytes.fromhex(code + '48c1e220 4809d0 c3'))
    cycles = ctypes.CFUNCTYPE(ctypes.c_uint64)(ctypes.addressof(ctypes.c_char.from_buffer(page)))
    print(time.monotonic_ns() < cycles() < time.monotonic_ns())",
    );
    let scenario = "nodes: { a: { run: python3 $TESTBED_DIR/count.py, complete: exit } }\nstop: { when: \
        complete, timeout: 9s }";
    assert_eq!(lab.up(scenario, &[VIRTUAL]).passed().log("a"), "True\nTrue\n");
}

#[test]
fn one_seed_gives_one_run_in_any_folder() {
    let scenario = "nodes:
  a:
    link: { rate: 1mbit, delay: 5ms, jitter: 2ms, loss: 10% }
    capture: true
    run: python3 -c 'import os; print(os.urandom(9).hex(), hash(\"x\"), id(os), os.getcwd())'; ping -c 9 b; true
    complete: exit
  b: {}
stop: { when: complete, timeout: 1m }";
    let lab = lab();
    let [first, again, other] =
        ["--seed=1", "--seed=1", "--seed=2"].map(|seed| lab.up(scenario, &[VIRTUAL, seed]).passed());
    assert_eq!(record(&first, "a"), record(&again, "a"));
    assert_eq!(
        fs::read(first.folder.join("capture.pcapng")).unwrap(),
        fs::read(again.folder.join("capture.pcapng")).unwrap()
    );
    assert_ne!(first.log("a")[..18], other.log("a")[..18]);
}

#[test]
fn looking_for_another_run_or_waiting_for_this_one_does_not_change_it() {
    let scenario = "guest: { pace: true }
nodes: { a: { run: sleep 2; grep -e ctxt -e processes /proc/stat, complete: exit } }
stop: { when: complete, timeout: 9s }";
    let lab = lab();
    let running = lab.start(scenario, &[VIRTUAL]);
    running.wait_for("start", 1);
    lab.testbed(&["ps", "--run", "nonesuch"]);
    lab.testbed(&["wait", "--run", running.results.folder.to_str().unwrap()]).expect(0, &[]);
    assert_eq!(record(&running.finish().passed(), "a"), record(&lab.up(scenario, &[VIRTUAL]).passed(), "a"));
}

#[test]
fn verify_shows_the_first_line_that_differs() {
    let lab = lab();
    let end = "complete: exit } }\nstop: { when: complete, timeout: 9s }";
    let steady =
        lab.up(&format!("nodes: {{ a: {{ run: head -c 9 /dev/urandom, {end}"), &[VIRTUAL, "--verify"]);
    steady.said.expect(0, &["verified"]);
    assert!(!steady.has("again"));
    lab.write("count", "1\n");
    let counting =
        format!("nodes: {{ a: {{ run: 'cd $TESTBED_DIR; echo same; cat count; echo 2 > count', {end}");
    lab.up(&counting, &[VIRTUAL, "--verify"])
        .said
        .expect(1, &["logs/a.log differs from line 2", "first   1", "second  2"]);
}

#[test]
fn a_sweep_over_seeds_finds_a_race_and_its_commands_bring_it_back() {
    let lab = lab();
    lab.write(
        "race.sh",
        "add() { read n < count; echo $((n + 1)) > count; }\necho 0 > count; add & add; \
        wait; read n < count; test $n = 2",
    );
    lab.write(
        "race.yaml",
        "nodes: { a: { run: sh $TESTBED_DIR/race.sh, complete: exit } }\nstop: { when: \
        complete, timeout: 9s }",
    );
    lab.write(
        "study.yaml",
        "repetitions: 40\nexperiments: { race: { scenario: race.yaml, clock: virtual } }",
    );
    let sweep = lab.testbed(&["sweep", "study.yaml"]);
    let commands: Vec<_> = sweep
        .expect(1, &[])
        .err
        .lines()
        .filter_map(|line| Some(line.split_once("again: testbed ")?.1))
        .collect();
    assert_within("the seeds that fail", commands.len() as f64, 1.0, 39.0);
    for command in commands.iter().take(3) {
        lab.testbed(&command.split(' ').collect::<Vec<_>>())
            .expect(1, &["a exited with status", "again: testbed up"]);
    }
}

#[test]
fn a_guest_that_runs_out_of_memory_says_so() {
    let run = lab().up(
        "guest: { memory: 200MB }\nnodes: { a: { run: sleep 1; tail /dev/zero } }\nstop: { after: 9s }",
        &[VIRTUAL],
    );
    run.said.expect(3, &["ran out of its 200 MB", "guest: { memory"]);
    assert_eq!(run.summary()["passed"], false);
}

#[test]
fn a_run_with_no_end_keeps_to_real_time_and_takes_live_commands() {
    let (lab, began) = (lab(), Instant::now());
    let running =
        lab.start("nodes: { a: { link: { delay: 20ms }, run: echo hello; sleep 999 }, b: {} }", &[VIRTUAL]);
    running.wait_for("start", 1);
    let live = |words: &[&str]| {
        lab.testbed(
            &[&words[..1], &["--run", running.results.folder.to_str().unwrap()], &words[1..]].concat(),
        )
    };
    live(&["exec", "a", "ping", "-c1", "b"]).expect(0, &["time=40.0 ms"]);
    live(&["exec", "b", "sh", "-c", "head -c 300000 /dev/zero; exit 7"]).expect(7, &[&"\0".repeat(300_000)]);
    live(&["inject", "crash: b"]).expect(0, &[]);
    live(&["ps"]).expect(0, &["offline"]);
    live(&["logs", "a"]).expect(0, &["hello"]);
    live(&["down"]).expect(0, &["stopped after", "1 leave"]);
    assert_within(
        "the run's time",
        running.finish().figure("duration_s"),
        0.04,
        began.elapsed().as_secs_f64() + 0.2,
    );
}

#[test]
fn nothing_is_left_after_a_signal() {
    let lab = lab();
    for (ending, status) in [(Signal::SIGKILL, None), (Signal::SIGINT, Some(130))] {
        let running = lab.start("nodes: { a: { count: 3, run: sleep 999 } }", &[VIRTUAL]);
        running.wait_for("start", 3);
        wait_until("the programs have their processes", || guests(&lab) > 8);
        signal(running.child(), ending);
        let run = running.finish();
        wait_until("the guest has gone", || guests(&lab) == 0);
        assert_eq!(run.said.status, status);
    }
}

#[test]
fn the_guest_has_neither_the_hosts_network_nor_its_root() {
    let lab = if is_root() { lab().through_sudo() } else { lab() };
    let socket = lab.path("socket");
    let _listeners =
        (UnixListener::bind(&socket).unwrap(), fs::set_permissions(&socket, Permissions::from_mode(0o777)));
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    fs::set_permissions(lab.write("secret", "x"), Permissions::from_mode(0o000)).unwrap();
    lab.write(
        "try.py",
        format!(
            "import os, socket
print(os.getuid(), os.access('{}', os.R_OK))
print(socket.socket().connect_ex(('127.0.0.1', {})), socket.socket(socket.AF_UNIX).connect_ex('{}'))",
            lab.path("secret").display(),
            tcp.local_addr().unwrap().port(),
            socket.display()
        ),
    );
    let run = lab.up(
        "nodes: { a: { privileged: true, run: python3 $TESTBED_DIR/try.py, complete: exit } \
        }\nstop: { when: complete, timeout: 9s }",
        &[VIRTUAL],
    );
    assert_eq!(run.passed().log("a"), format!("0 False\n{0} {0}\n", libc::ECONNREFUSED));
}

#[test]
fn a_program_gets_the_socket_buffers_that_it_asks_for() {
    let lab = lab();
    lab.write(
        "ask.py",
        "from socket import *
for option, ours in [(SO_SNDBUF, socket()), (SO_RCVBUF, socket())]:
    ours.setsockopt(SOL_SOCKET, option, 50_000_000)
    print(ours.getsockopt(SOL_SOCKET, option))",
    );
    let scenario = "nodes: { a: { run: python3 $TESTBED_DIR/ask.py, complete: exit } }\nstop: { when: \
        complete, timeout: 9s }";
    // Linux doubles it, for its own overhead.
    assert_eq!(lab.up(scenario, &[VIRTUAL]).passed().log("a"), "100000000\n100000000\n");
}

#[test]
fn what_has_no_meaning_is_refused_by_name() {
    let lab = Lab::new();
    let plain = "nodes: { a: {} }\nstop: { after: 1s }";
    lab.up("nodes: { a: { run: sleep 1, limits: { cpu: 0.5 } } }", &[VIRTUAL])
        .said
        .expect(2, &["`limits.cpu`", "--clock real"]);
    lab.up(plain, &[VIRTUAL, "--spin"]).said.expect(2, &["--spin has no meaning"]);
    lab.up(plain, &[VIRTUAL, "--slurm=2"]).said.expect(2, &["--slurm"]);
    lab.up(plain, &["--verify"]).said.expect(2, &["--clock virtual"]);
    lab.with_env("TESTBED_KERNEL", "/bin/sh")
        .up(plain, &[VIRTUAL])
        .said
        .expect(3, &["not a guest kernel", "testbed kernel build"]);
}

#[test]
fn steps_are_the_same_as_in_real_time() {
    let lab = lab();
    let run = crate::steps::run_the_store(&lab, &[VIRTUAL]);
    assert_within(
        "the wait before the check",
        run.figure("steps.check.began_s") - run.figure("steps.failover.ended_s"),
        1.0,
        1.0001,
    );
}
