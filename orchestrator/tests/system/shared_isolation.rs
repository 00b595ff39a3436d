//! `isolation: shared` changes how quick a run is, and nothing that its programs can tell.

use std::fs;
use std::sync::mpsc::{self, Sender, TryRecvError};

use crate::support::{Lab, Run, repository};

/// Spins until the result is dropped.
fn busy_loop() -> Sender<()> {
    let (guard, watched) = mpsc::channel();
    std::thread::spawn(move || while watched.try_recv() == Err(TryRecvError::Empty) {});
    guard
}

#[track_caller]
fn assert_same_events(first: &Run, second: &Run) {
    let [first, second] = [first, second].map(|run| run.read("events.jsonl"));
    assert_eq!(first.lines().zip(second.lines()).skip(1).find(|(first, second)| first != second), None);
    assert_eq!(first.lines().count(), second.lines().count());
}

#[test]
fn hetero60_and_ten_minutes_of_overnet_repeat_and_have_the_same_events_in_both() {
    let lab = Lab::new().with_kernel();
    let _busy = busy_loop();
    let cases = [("hetero60", &[][..], 60), ("pulp-day", &["--set=duration=10m", "--set=messages=4"], 100)];
    for (name, arguments, deliveries) in cases {
        let file = repository().join(format!("topologies/{name}.yaml"));
        let scenario = format!("extends: {}", file.display());
        let arguments = [arguments, &["--verify"]].concat();
        let [separate, shared] = lab.pass_in_both_isolations(&scenario, &arguments);
        for run in [&separate, &shared] {
            run.said.expect(0, &["verified: a second run gave the same events"]);
        }
        assert_same_events(&separate, &shared);
        assert!(shared.events("deliver").len() >= deliveries, "{}", shared.said.out);
        shared.said.expect(0, &["`isolation: shared`"]);
        assert_eq!(
            (&shared.summary()["isolation"], separate.summary().get("isolation")),
            (&"shared".into(), None)
        );
    }
}

#[test]
fn a_program_that_cannot_share_a_process_gets_its_own_and_the_run_repeats() {
    let lab = Lab::new().with_kernel();
    for name in ["memory", "registers", "waits"] {
        lab.compile(name, &[]);
    }
    lab.compile("counter", &["-static"]);
    lab.compile("bugs", &["-O0", "-fsanitize=thread"]);
    fs::rename(lab.path("bugs"), lab.path("races")).unwrap();
    lab.compile("bugs", &["-O0", "-fsanitize=address"]);
    let lines = [
        // These stay in the kernel's process.
        "od -N8 /dev/urandom",
        "./registers",
        "./memory faults",
        if std::arch::is_x86_feature_detected!("avx512f") { "./memory wide-vectors" } else { "true" },
        "./waits cycles",
        "grep -A4 vdso /proc/self/smaps | grep Rss",
        // These need the usual layout of memory.
        "cd; $TESTBED_DIR/counter; cat count",
        "./races none",
        "setarch -R grep -F [stack] /proc/self/maps",
        // With a sanitizer's terabytes, and with more mappings than the host allows.
        "./bugs none",
        "./memory scatter 100003 1",
        // These must be stepped.
        "./waits alarm",
        "./waits coarse",
        // This moves out at a moment that depends on the host's speed.
        "./memory compute",
    ];
    let group = |(number, line): (usize, &&str)| {
        format!("  n{number}: {{ run: 'cd $TESTBED_DIR; {line}', complete: exit }}\n")
    };
    let groups: String = lines.iter().enumerate().map(group).collect();
    let scenario = format!("version: 3\nnodes:\n{groups}stop: {{ when: complete, timeout: 10m }}");
    let [separate, shared] = lab.pass_in_both_isolations(&scenario, &[]);
    for (number, line) in lines.iter().enumerate() {
        assert_eq!(separate.log(&format!("n{number}")), shared.log(&format!("n{number}")), "{line}");
    }
    lab.testbed(&["replay", shared.folder.to_str().unwrap()]).expect(0, &["the replay was the same"]);
}
