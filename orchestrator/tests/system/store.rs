//! The replicated store in `tests/store`: each of its bugs shows under the fault that it needs, which does no
//! harm without it.

use crate::support::Lab;

/// Runs the store under these faults, first as it should be and then with `bug`.
fn shows(bug: &str, faults: &str) {
    let scenario = format!(
        "
extends: store.yaml
nodes: {{ clients: {{ operations: {{ until: ready + 7s }} }} }}
timeline: [{faults}]
stop: {{ after: ready + 9s }}"
    );
    let lab = Lab::new().with_store();
    lab.up(&scenario, &[]).passed();
    lab.up(&scenario, &["--set", &format!("bug={bug}")]).said.expect(1, &["not linearizable"]);
}

const LEADER: &str = "{ from: store, pick: 1, where: { run: ./store is-leader } }";

/// The clients still reach all three.
fn cut_off_the_leader() -> String {
    format!("{{ at: ready + 1s, for: 5s, partition: [{LEADER}, {{ from: store, pick: 2 }}] }}")
}

#[test]
fn a_leader_that_is_cut_off_shows_stale_reads() {
    shows("stale_read", &cut_off_the_leader());
}

#[test]
fn a_leader_that_is_cut_off_shows_early_acknowledgements() {
    shows("early_ack", &cut_off_the_leader());
}

#[test]
fn a_follower_that_returns_shows_blind_votes() {
    let follower = "{ from: store, pick: 1, where: { run: '! $TESTBED_DIR/store is-leader' } }";
    shows(
        "blind_vote",
        &format!(
            "{{ at: ready + 1s, every: 2s, until: ready + 5s, for: 1800ms, partition: {{ isolate: {follower} \
             }} }}"
        ),
    );
}

#[test]
fn a_restart_during_a_partition_shows_a_server_that_takes_itself_for_the_cluster() {
    let faults = "
  { at: ready + 1s, for: 5s, partition: [[store-1], [store-2, store-3]] },
  { at: ready + 2s, for: 100ms, crash: store-1 }";
    shows("lone_restart", faults);
}

#[test]
fn a_power_cut_shows_a_log_that_is_never_synced() {
    // What was not synced can survive a cut, so there are three.
    shows("no_fsync", "{ at: ready + 2900ms, every: 2s, until: ready + 7s, for: 100ms, power_cut: store }");
}

#[test]
fn a_jump_of_the_calendar_shows_writes_that_are_ordered_by_date() {
    shows("calendar_order", "{ at: ready + 3s, skew: { node: store, offset: -1m } }");
}
