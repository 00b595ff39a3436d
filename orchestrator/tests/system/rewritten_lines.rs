//! Lines that a program writes over, as a progress bar does.

use crate::support::Lab;

#[test]
fn patterns_and_events_go_by_the_line_that_a_person_sees() {
    let run = Lab::new().pass(
        r#"version: 2
nodes:
  wiped:
    run: printf '\r        \rdone\n'; sleep 100
    complete: { log: '^done$' }
  counting:
    run: printf 'got 10\rgot 75\n50%%\r{"event":"complete"}\n'; sleep 100
    metrics: { got: { log: '^got (\d+)$' } }
    complete: event
  retracted:
    run: printf 'done\r    \rfailed\n'
    ready: { log: '^done' }
    may_fail: true
    complete: exit
stop: { when: complete, timeout: 20s }"#,
    );
    assert_eq!((run.figure("coverage"), run.figure("metrics.got.sum")), (1.0, 75.0));
    assert!(run.events("ready").iter().all(|event| event["node"] != "retracted"));
}
