//! On the virtual clock, a program that waits without sleeping still sees time pass,
//! and the run still repeats.

use crate::support::{ISOLATIONS, Lab, assert_within, one_node};

fn lab() -> Lab {
    let lab = Lab::new().with_kernel();
    lab.compile("waits", &[]);
    lab
}

/// Has fixtures/waits.c wait for 30 ms in each of these ways, and checks that it took from `least` to `most`
/// milliseconds, and exactly as long with one kind of isolation as with the other.
fn wait_twice(ways: &[&str], least: f64, most: f64) {
    let script = format!("for way in {}; do $TESTBED_DIR/waits $way; done", ways.join(" "));
    let lab = lab();
    let [separate, shared] = lab.pass_in_both_isolations(&one_node(&script), &[]).map(|run| run.log("a"));
    assert_eq!(separate, shared);
    assert_eq!(shared.lines().count(), ways.len());
    for (way, took_us) in ways.iter().zip(shared.lines()) {
        assert_within(way, took_us.parse::<f64>().unwrap() / 1000.0, least, most);
    }
}

#[test]
fn a_loop_on_a_fine_clock_or_a_system_call_ends_on_time() {
    wait_twice(&["raw", "cycles", "child", "getppid"], 30.0, 30.2);
}

/// These clocks move by ticks of 10 ms.
#[test]
fn a_loop_on_a_coarse_clock_or_the_processors_ends() {
    wait_twice(&["coarse", "processor"], 20.0, 40.0);
}

/// A spin is late by at most a sixteenth of its time.
#[test]
fn a_spin_ends_and_at_the_same_moment_in_every_run() {
    wait_twice(&["flag", "lock", "alarm"], 30.0, 32.1);
}

/// It may be late by its last two readings, of 256 µs each.
#[test]
fn a_loop_that_times_its_own_work_ends() {
    wait_twice(&["work"], 30.0, 30.6);
}

#[test]
fn a_thread_that_rests_now_and_then_is_never_charged() {
    let lab = Lab::new().with_kernel();
    lab.write(
        "serve.py",
        "import os, time
time.sleep(1)
began = time.monotonic()
for _ in range(20):
    for _ in range(2000): os.getppid()
    time.sleep(0.01)
print(round(time.monotonic() - began, 2))",
    );
    assert_eq!(lab.run_exactly("python3 $TESTBED_DIR/serve.py").log("a"), "0.2\n");
}

#[test]
fn a_large_charge_is_reported() {
    let run = Lab::new().with_kernel().run_exactly("exec dd if=/dev/zero of=/dev/null bs=1 count=15000");
    run.said.expect(0, &["`dd` in a kept busy without resting, so the virtual clock charged it 20"]);
    assert_within("the completion", run.figure("completion_s.max"), 0.2, 0.22);
}

#[test]
fn a_loop_that_counts_is_named_or_else_preempted() {
    let nodes =
        "nodes: { calm: { run: sleep 99 }, wild: { run: 'sleep 1; echo waiting; $TESTBED_DIR/waits count' } }
stop: { after: 1500ms }";
    let lab = lab();
    for isolation in ISOLATIONS {
        let up = |setting| {
            lab.up(&format!("{nodes}\nguest: {{ isolation: {isolation}, {setting} }}"), &["--clock=virtual"])
        };
        let stuck = up("patience: 5s");
        stuck.said.expect(
            1,
            &[
                "warning: wild has stopped the virtual clock: `waits` has computed for 3",
                "wild stopped the virtual clock: `waits` has computed for 5",
                "preempt: true",
                "waiting",
            ],
        );
        assert_eq!(stuck.summary()["end"], "failed");
        let preempted = up("preempt: true");
        preempted.said.expect(0, &["no longer gives one run"]);
        // Preemption follows real time, so a busy host can hold the end up by some ticks.
        assert!(preempted.figure("duration_s") >= 1.5);
    }
}
