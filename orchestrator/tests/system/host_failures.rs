//! When the host is the cause of a failure, the run says so with status 3, and blames no node.

use std::fs;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::{Lab, Said, is_root, skip, wait_until};

const CLOCKS: [&str; 2] = ["real", "virtual"];

/// Runs one node's shell line, with testbed behind `wrapper`.
/// Returns what testbed said, and its summary if it wrote one.
fn up_behind(lab: &Lab, wrapper: &[&str], clock: &str, line: &str) -> (Said, Value) {
    lab.write("job.sh", line);
    lab.write(
        "s.yaml",
        "nodes: { a: { run: sh $TESTBED_DIR/job.sh, complete: exit } }
guest: { memory: 256MiB }
stop: { when: complete, timeout: 60s }",
    );
    let _ = fs::remove_dir_all(lab.path("out"));
    let testbed = lab.command(&["up", "s.yaml", "--clock", clock, "--out", "out"]);
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(testbed.get_program()).args(testbed.get_args()).current_dir(lab.path(""));
    command.envs(testbed.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let said = Said::from(command.output().unwrap());
    let summary = fs::read(lab.path("out/summary.json")).map(|bytes| serde_json::from_slice(&bytes).unwrap());
    (said, summary.unwrap_or_default())
}

#[track_caller]
fn assert_host_failed((said, summary): &(Said, Value), phrase: &str) {
    said.expect(3, &["the host failed", phrase]);
    assert_eq!((&summary["passed"], &summary["host_failed"]), (&false.into(), &true.into()), "{said:?}");
    assert_eq!(summary["fidelity"]["verdict"], "degraded");
    assert!(summary["failures"].as_array().unwrap().iter().all(|failure| failure["node"].is_null()));
}

#[test]
fn the_limit_on_processes() {
    if !is_root() {
        skip!("only root can become a user who has no other processes");
    }
    let lab = Lab::new().with_kernel().without_root();
    let user = (100_000 + std::process::id()).to_string();
    let limited = |limit| ["setpriv", "--reuid", &user, "--regid", &user, "--clear-groups", "prlimit", limit];
    let forks = "for n in $(seq 200); do sleep 9 & done";
    assert_host_failed(&up_behind(&lab, &limited("--nproc=40"), "virtual", forks), "ulimit -u");
    assert_host_failed(&up_behind(&lab, &limited("--nproc=140"), "real", forks), "ulimit -u");
    up_behind(&lab, &limited("--nproc=140"), "real", "exit 7").0.expect(1, &["a exited with status 7"]);
}

#[test]
fn the_limit_on_a_files_size() {
    let lab = Lab::new().with_kernel();
    let small = ["prlimit", "--fsize=1000000"];
    // The node goes on after its file has been cut short, and its log is testbed's to write.
    for line in ["head -c 2000000 /dev/zero > data; true", "head -c 2000000 /dev/zero"] {
        assert_host_failed(&up_behind(&lab, &small, "real", line), "ulimit -f");
    }
    up_behind(&lab, &small, "virtual", "true").0.expect(3, &["the host's limit of 1 MB", "ulimit -f"]);
    let large = ["prlimit", "--fsize=300000000"];
    assert_host_failed(
        &up_behind(&lab, &large, "virtual", "truncate -s 400M $TESTBED_SHARED/data"),
        "ulimit -f",
    );
}

#[test]
fn the_limit_on_open_files() {
    let lab = Lab::new().with_kernel();
    // In the guest, only a file of the host's takes one of its descriptors.
    let line = "cd $TESTBED_DIR; /usr/bin/python3 -c 'files = [open(str(n), \"w\") for n in range(400)]'";
    for clock in CLOCKS {
        assert_host_failed(&up_behind(&lab, &["prlimit", "--nofile=200"], clock, line), "200 open files");
    }
    let (said, _) = up_behind(&lab, &["prlimit", "--nofile=200"], "real", &format!("ulimit -n 50; {line}"));
    said.expect(1, &["a exited with status 1", "lowered its own limit on open files to 50"]);
}

#[test]
fn the_limit_on_memory() {
    let lab = Lab::new().with_kernel();
    let limited = ["prlimit", "--as=1000000000"];
    let line = "/usr/bin/python3 -c 'bytearray(2 * 10**9)'";
    assert_host_failed(&up_behind(&lab, &limited, "real", line), "1 GB of memory");
    let tight = ["prlimit", "--as=260000000"];
    up_behind(&lab, &tight, "virtual", "true").0.expect(3, &["the host's limit of 260 MB", "ulimit -v"]);
}

#[test]
fn a_full_disk() {
    if !is_root() {
        skip!("only root can mount a small disk");
    }
    let lab = Lab::new().with_kernel();
    let script = "mkdir out && mount -t tmpfs -o size=2m tmpfs out && exec \"$@\"";
    let line = "head -c 3000000 /dev/zero > $TESTBED_SHARED/data || { rm $TESTBED_SHARED/data; exit 1; }";
    for clock in CLOCKS {
        let (said, _) = up_behind(&lab, &["unshare", "--mount", "sh", "-c", script, "sh"], clock, line);
        said.expect(3, &["the host failed", "free some disk space"]);
    }
}

#[test]
fn the_limits_of_a_control_group() {
    let lab = Lab::new();
    let name = format!("host-failures-{}", std::process::id());
    for (controller, files, limit, line, phrase) in [
        ("pids", ["pids.max"; 2], "40", "for n in $(seq 60); do sleep 9 & done", "limit on processes"),
        ("memory", ["memory.limit_in_bytes", "memory.max"], "200M", "tail /dev/zero", "ran out of memory"),
    ] {
        let Some(group) = crate::limits::new_group(controller, &name) else {
            skip!("this user cannot make control groups here");
        };
        let file = files.map(|file| group.join(file)).into_iter().find(|file| file.exists()).unwrap();
        fs::write(file, limit).unwrap();
        let script = format!("echo 0 > {}/cgroup.procs && exec \"$@\"", group.display());
        let outcome = up_behind(&lab, &["sh", "-c", &script, "sh"], "real", line);
        wait_until("the group is empty", || fs::remove_dir(&group).is_ok());
        assert_host_failed(&outcome, phrase);
    }
}

fn children(process: u32) -> Vec<u32> {
    let list = fs::read_to_string(format!("/proc/{process}/task/{process}/children")).unwrap();
    list.split_whitespace().map(|child| child.parse().unwrap()).collect()
}

#[test]
fn a_signal_to_the_guest_or_to_one_of_its_processes() {
    let lab = Lab::new().with_kernel();
    let scenario = "guest: { pace: true }
nodes: { a: { run: [/usr/bin/python3, -c, 'import time; print(flush=True); [time.sleep(0.01) for n in range(5000)]'] } }
stop: { after: 40s }";
    for (signal, is_for_program, phrase) in [
        (Signal::SIGKILL, false, "the guest kernel was killed by SIGKILL"),
        (Signal::SIGTERM, false, "sent it a signal"),
        (Signal::SIGKILL, true, "one of the guest's processes was killed"),
        (Signal::SIGTERM, true, "one of the guest's processes was killed"),
    ] {
        let running = lab.start(scenario, &["--clock=virtual"]);
        wait_until("the program runs", || {
            running.results.has("logs/a.log") && !running.results.log("a").is_empty()
        });
        let is_kernel = |child: &u32| {
            fs::read_link(format!("/proc/{child}/exe")).is_ok_and(|path| path.ends_with("linux"))
        };
        let kernel = children(running.child().id()).into_iter().find(is_kernel).unwrap();
        let victim = if is_for_program { *children(kernel).last().unwrap() } else { kernel };
        kill(Pid::from_raw(victim as i32), signal).unwrap();
        let run = running.finish();
        let summary = run.summary();
        assert_host_failed(&(run.said, summary), phrase);
    }
}
