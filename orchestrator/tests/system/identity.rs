//! What makes a node a machine of its own: its boot id, and a clock that no other node can move.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{Lab, is_root};

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

#[test]
fn each_node_has_a_boot_id_that_only_a_crash_renews() {
    let scenario = format!(
        "version: 2
nodes:
  pair: {{ count: 2, run: cat {BOOT_ID}; sleep 100, ready: {{ log: '-' }} }}
timeline:
  - {{ at: ready, for: 10ms, crash: pair-1 }}
  - {{ at: ready, restart: pair-2 }}
  - {{ at: ready, name: back, wait: {{ node: pair, run: 'test $(wc -l < $TESTBED_SHARED/../logs/$TESTBED_NODE.log) = 2' }} }}
stop: {{ after: back, timeout: 30s }}"
    );
    let ids = |lab: Lab, clock| {
        let run = lab.up(&scenario, &["--clock", clock]).passed();
        (run.log("pair-1") + &run.log("pair-2")).lines().map(str::to_owned).collect::<Vec<_>>()
    };
    let found = ids(Lab::new(), "real");
    let [first, after_crash, other, after_restart] = &found[..] else { panic!("{found:?}") };
    let hosts = fs::read_to_string(BOOT_ID).unwrap();
    assert_eq!(BTreeSet::from([first, after_crash, other, &hosts.trim().to_owned()]).len(), 4, "{found:?}");
    assert_eq!(other, after_restart);
    assert_eq!(first.split('-').map(str::len).collect::<Vec<_>>(), [8, 4, 4, 4, 12]);
    assert_eq!(ids(Lab::new().without_root(), "real"), found);
    assert_eq!(ids(Lab::new().with_kernel(), "virtual"), found);
}

#[test]
fn a_program_can_still_mount_proc_in_namespaces_of_its_own() {
    Lab::new().without_root().pass(
        "nodes: { a: { run: unshare --map-root-user --pid --fork --mount-proc true, complete: exit } }
stop: { when: complete, timeout: 30s }",
    );
}

#[test]
fn no_node_has_the_capability_to_set_the_hosts_clock() {
    const SYS_TIME: u64 = 1 << 25;
    const NET_ADMIN: u64 = 1 << 12;
    let check = |lab: Lab| {
        let run = lab.pass(
            "nodes: { a: { privileged: true, run: grep ^Cap /proc/self/status, complete: exit } }
stop: { when: complete, timeout: 30s }",
        );
        let log = run.log("a");
        let sets = log.lines().map(|line| u64::from_str_radix(line.split_once('\t').unwrap().1, 16).unwrap());
        assert_eq!(sets.fold(0, |all, set| all | set) & (SYS_TIME | NET_ADMIN), NET_ADMIN, "{log}");
    };
    check(Lab::new());
    if is_root() {
        check(Lab::new().through_sudo());
        check(Lab::new().without_root());
    }
}

#[test]
fn a_node_cannot_set_the_virtual_clock_either() {
    let scenario = "version: 2
clock: virtual
nodes:
  a:
    privileged: true
    complete: exit
    run: |
      uname -r | grep -q testbed || exit 2   # never set a real machine's clock
      LC_ALL=C date -s '+1 hour' > /dev/null; date -u +%H
stop: { when: complete, timeout: 10s }";
    let run = Lab::new().with_kernel().up(scenario, &[]).passed();
    assert!(
        run.log("a").contains("Operation not permitted") && run.log("a").contains("00\n"),
        "{}",
        run.log("a")
    );
}
