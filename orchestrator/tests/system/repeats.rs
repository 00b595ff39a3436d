//! Exact repeats of a run in which many nodes act at once.

use std::fs;

use crate::support::Lab;

#[test]
fn thirty_nodes_repeat_byte_for_byte_through_loss_and_faults() {
    let scenario = "version: 2
clock: virtual
nodes:
  peers:
    count: 26
    link: { rate: 2mbit, delay: 10ms, jitter: 3ms, loss: 2% }
    run: testbed-node gossip
  pingers:
    count: 3
    link: { delay: 5ms, jitter: 2ms, loss: 10% }
    run: od -An -N8 -tx8 /dev/urandom; ping -i 0.2 source & ping -i 0.3 peers-1
  source: { after: [peers], run: testbed-node gossip --publish 2kB --count 4 }
timeline:
  - { at: 1s, every: 1s, for: 500ms, crash: { from: peers, pick: 2 } }
  - { at: 2s, for: 1s, pause: pingers-1 }
  - { at: 3s, for: 1s, partition: [pingers, rest] }
stop: { after: 6s }";
    let lab = Lab::new().with_kernel();
    let [first, again] = [(); 2].map(|()| lab.start(scenario, &[])).map(|running| running.finish().passed());
    assert!(first.events("deliver").len() > 50 && first.events("leave").len() >= 8, "{}", first.said.out);
    let logs = fs::read_dir(first.folder.join("logs")).unwrap();
    let logs: Vec<_> = logs.map(|log| format!("logs/{}", log.unwrap().file_name().display())).collect();
    assert_eq!(logs.len(), 30);
    for name in logs.iter().map(String::as_str).chain(["events.jsonl", "links.csv", "nodes.csv"]) {
        // The first line of the event log is the host's.
        let [first, again] = [&first, &again].map(|run| run.read(name));
        let mut pairs = first.lines().zip(again.lines()).skip(usize::from(name == "events.jsonl"));
        assert_eq!(pairs.find(|(first, again)| first != again), None, "in {name}");
        assert_eq!(first.lines().count(), again.lines().count(), "in {name}");
    }
}
