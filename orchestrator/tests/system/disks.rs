//! `power_cut` and `disk`. Each rule of docs/disks.md has its test here.
//!
//! Each node's disk has a seed of its own, so one run with many nodes shows many outcomes.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{Lab, Run, assert_within};

/// The size of each write of fixtures/writes.c.
const BYTES: usize = 8 * 4096;
const SECTOR: usize = 512;

/// Runs fixtures/writes.c in the nodes of the group `a`, beside a node that keeps syncing all that it can.
fn write_until(count: usize, timeline: &str, arguments: &[&str]) -> Run {
    let lab = Lab::new().with_kernel();
    lab.compile("writes", &[]);
    let scenario = format!(
        "version: 3
clock: virtual
nodes:
  a: {{ count: {count}, run: ./writes }}
  neighbour: {{ own_disk: true, run: 'sleep 0.5; echo text > file; sync; sync file; sleep 9' }}
timeline: {timeline}
stop: {{ after: 3s }}"
    );
    lab.up(&scenario, arguments).passed()
}

/// What each node of the group `a` has left in the results under this name.
fn contents(run: &Run, name: &str) -> Vec<Option<Vec<u8>>> {
    let folders = (1..).map(|number| run.folder.join(format!("nodes/a-{number}")));
    folders.take_while(|folder| folder.exists()).map(|folder| fs::read(folder.join(name)).ok()).collect()
}

fn has_all_writes(run: &Run) -> bool {
    let is_new =
        |name| contents(run, name).iter().all(|content| content.as_ref() == Some(&vec![b'b'; BYTES]));
    ["overwritten", "direct", "created"].into_iter().all(is_new)
}

fn warnings(run: &Run) -> String {
    run.events("warning").iter().map(|warning| format!("{}\n", warning["message"])).collect()
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_leaves_the_rest_to_the_seed() {
    let run = write_until(32, "{ at: 1s, power_cut: a }", &["--verify"]);
    what_was_synced_is_there(&run);
    each_overwritten_sector_is_old_or_new(&run, "overwritten");
    each_overwritten_sector_is_old_or_new(&run, "direct");
    an_append_may_be_short_or_have_zeros(&run);
    names_change_in_the_order_that_they_did(&run);
    assert_eq!(run.events("leave")[0]["how"], "power_cut");
    assert_eq!(warnings(&run), "");
}

fn what_was_synced_is_there(run: &Run) {
    for way in ["sync", "syncfs", "fsync", "fdatasync", "o-sync", "o-direct", "msync", "rename"] {
        let contents = contents(run, &format!("synced-by-{way}"));
        assert!(
            contents.len() == 32 && contents.iter().all(|file| *file == Some(vec![b'b'; BYTES])),
            "{way}"
        );
    }
}

fn each_overwritten_sector_is_old_or_new(run: &Run, name: &str) {
    let mut fates = BTreeSet::new();
    for file in contents(run, name).into_iter().map(Option::unwrap) {
        assert_eq!(file.len(), BYTES);
        assert!(file.chunks(SECTOR).all(|sector| sector == [b'a'; SECTOR] || sector == [b'b'; SECTOR]));
        fates.extend(file.chunks(4096).map(|block| (block.contains(&b'a'), block.contains(&b'b'))));
    }
    let (lost, kept, torn) = ((true, false), (false, true), (true, true));
    assert_eq!(fates, [lost, kept, torn].into(), "{name}");
}

fn an_append_may_be_short_or_have_zeros(run: &Run) {
    let mut fates = BTreeSet::new();
    for file in contents(run, "appended").into_iter().map(Option::unwrap) {
        let (synced, added) = file.split_at(BYTES);
        assert!(synced == [b'a'; BYTES] && added.iter().all(|byte| [b'b', 0].contains(byte)));
        fates.insert(match added.len() {
            _ if added.contains(&0) => "has zeros",
            0 => "lost",
            BYTES => "kept",
            _ => "cut short",
        });
    }
    assert_eq!(fates, ["has zeros", "lost", "kept", "cut short"].into());
}

fn names_change_in_the_order_that_they_did(run: &Run) {
    let exists = |name| contents(run, name).into_iter().map(|file| file.is_some());
    let states: BTreeSet<_> = exists("created").zip(exists("removed")).collect();
    assert_eq!(states, [(false, true), (true, false)].into());
}

#[test]
fn what_is_kept_depends_on_the_seed_and_not_on_the_timeline() {
    let outcome = |timeline, seed| {
        let run = write_until(3, timeline, &["--seed", seed]);
        ["overwritten", "direct", "appended", "created"].map(|name| contents(&run, name))
    };
    let plain = outcome("{ at: 1s, power_cut: a }", "1");
    let others = "[{ at: 200ms, pause: a-1 }, { at: 300ms, kill: a-2 }, { at: 2s, power_cut: a-3 }, \
                  { at: 1500ms, power_cut: [a-1, a-2] }]";
    assert!(plain == outcome(others, "1"));
    assert!(plain != outcome("{ at: 1s, power_cut: a }", "2"));
}

#[test]
fn a_crash_loses_nothing_even_if_the_disk_is_failing_or_the_power_goes_afterwards() {
    let timeline = "[{ at: 500ms, disk: { node: a-1, errors: 100%, full: true, sync: 1m } }, \
                    { at: 1s, crash: a }, { at: 1s, power_cut: a }]";
    let run = write_until(3, timeline, &[]);
    assert!(has_all_writes(&run));
    assert!(warnings(&run).contains("lost nothing of a-1, a-2, a-3: it came after a crash"));
}

#[test]
fn a_node_recovers_from_power_cuts_in_quick_succession() {
    // It counts in a file, and says each number once that is synced. Some cuts come before it has started,
    // and most in a sync.
    let scenario = "version: 3
clock: virtual
nodes:
  a:
    user: nobody
    files: [given]
    setup: echo 0 > count; echo text > ~/made
    run: >
      cat given made > /dev/null || exit; n=$(cat count); echo found $n;
      while n=$((n + 1)); do echo $n > draft; sync draft; mv draft count; sync .; echo synced $n; done
timeline:
  - { at: 0s, disk: { node: a, sync: 20ms } }
  - { at: 1ms, for: 1us, power_cut: a }
  - { at: 100ms, every: 1us..150ms, until: 1s, for: 1us..1ms, power_cut: a }
stop: { after: 1200ms }";
    let lab = Lab::new().with_kernel();
    lab.write("given", "text");
    let run = lab.up(scenario, &["--verify"]).passed();
    let mut last = 0;
    let mut lives = 0;
    for (word, number) in run.log("a").lines().map(|line| line.split_once(' ').unwrap()) {
        let number: u32 = number.parse().unwrap();
        assert!(number == last + 1 || (word == "found" && number == last), "{word} {number} after {last}");
        last = number;
        lives += u32::from(word == "found");
    }
    assert!(lives > 8 && last > 8, "{lives} lives counted to {last}");
}

#[test]
fn files_that_a_power_cut_cannot_reach_are_named() {
    let scenario = "version: 3
clock: virtual
nodes: { a: { run: 'ls /tmp/own; for f in /tmp/own $TESTBED_SHARED/ours $TESTBED_DIR/hosts; do echo text > $f; done' } }
timeline: { at: 1s, for: 1s, power_cut: a }
stop: { after: 3s }";
    let run = Lab::new().with_kernel().up(scenario, &[]).passed();
    let warnings = warnings(&run);
    assert!(warnings.contains("does not reach /results/shared/ours") && warnings.contains("/hosts, which"));
    assert_eq!(warnings.lines().count(), 2);
    assert_eq!(run.log("a").matches("No such file").count(), 2);
}

#[test]
fn a_disk_can_be_full_failing_or_slow_and_then_sound_again() {
    let scenario = "version: 3
clock: virtual
nodes:
  a:
    count: 4
    run: >
      sleep 1.5; for turn in during after; do
      dd if=/dev/zero of=$turn bs=4k count=1 conv=fsync status=none 2>&1 && echo written $turn;
      echo \"{\\\"event\\\":\\\"deliver\\\",\\\"id\\\":\\\"$turn\\\"}\"; sleep 1; done
  b: { run: 'sleep 1.5; for n in $(seq 100); do dd if=/dev/zero of=f bs=4k count=1 conv=fsync status=none; done; :' }
timeline:
  - { at: 1s, for: 1s, disk: { node: a-1, full: true } }
  - { at: 1s, for: 1s, disk: { node: a-2, errors: 100% } }
  - { at: 1s, for: 1s, disk: { node: a-3, sync: 200ms } }
  - { at: 1s, disk: { node: b, errors: 30% } }
stop: { after: 4s }";
    let run = Lab::new().without_root().with_kernel().up(scenario, &["--verify"]).passed();
    let during = ["No space left on device", "Input/output error", "written during", "written during"];
    for (number, during) in (1..).zip(during) {
        let log = run.log(&format!("a-{number}"));
        assert!(log.contains(during) && log.contains("written after"), "{log}");
    }
    assert_within("a slow sync's end", run.time_of("deliver", "a-3"), 1.7, 1.71);
    assert_within("its neighbour's", run.time_of("deliver", "a-4"), 1.5, 1.51);
    assert_within("the failures", run.log("b").matches("Input/output error").count() as f64, 15.0, 45.0);
    assert_eq!(run.events("fault")[2]["amounts"]["sync"], "0.2s");
    assert!(run.read("report.html").contains("faulty disk"));
}

#[test]
fn a_power_cut_can_be_injected_where_a_node_has_its_own_disk() {
    let lab = Lab::new().with_kernel();
    let scenario =
        "version: 3\nclock: virtual\nnodes: { a: { own_disk: true, run: sleep 1h }, b: { run: sleep 1h } }";
    let running = lab.start(scenario, &[]);
    running.wait_for("start", 2);
    let folder = running.results.folder.to_str().unwrap();
    let live = |command, more: &[&str]| lab.testbed(&[&[command, "--run", folder], more].concat());
    live("inject", &["power_cut: b"]).expect(2, &["b shares its disk", "`own_disk: true`"]);
    live("exec", &["a", "--", "sh", "-c", "echo text > kept; sync kept"]).expect(0, &[]);
    live("inject", &["power_cut: a"]).expect(0, &[]);
    live("inject", &["skew: { node: b, offset: -1d }"]).expect(0, &[]);
    live("exec", &["b", "--", "date", "+%F"]).expect(0, &["2025-12-31"]);
    live("down", &[]).expect(0, &[]);
    assert_eq!(running.finish().passed().read("nodes/a/kept"), "text\n");
}

#[test]
fn the_real_clock_and_sim_refuse_faults_of_disks_and_clocks_by_name() {
    let lab = Lab::new();
    let cases = [
        ("", "{ at: 1s, power_cut: a }", "`power_cut`"),
        ("", "{ at: 1s, any: [{ crash: a }, { disk: { node: a, full: true } }] }", "the `disk` fault"),
        ("", "{ at: 1s, skew: { node: a, offset: -1s } }", "`skew`"),
        ("skew: { drift: 5ppm }", "[]", "`skew`"),
        ("own_disk: true", "[]", "`own_disk`"),
        ("churn: { model: overnet, leave: power_cut }", "[]", "`power_cut`"),
    ];
    for (keys, timeline, name) in cases {
        let scenario =
            format!("nodes: {{ a: {{ count: 1, {keys} }} }}\ntimeline: {timeline}\nstop: {{ after: 2s }}");
        for (engine, who) in [("core", "the real clock"), ("sim", "the sim engine")] {
            lab.up(&scenario, &["--engine", engine])
                .said
                .expect(2, &[&format!("{who} does not have {name}")]);
        }
    }
}
