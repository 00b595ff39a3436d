//! The `operations` key, the `call` and `return` events, and the checks of their answers.

use std::collections::HashSet;
use std::fs;

use serde_json::{Value, json};

use crate::support::{Lab, Run, assert_within, shared_data, skip};

/// A store that is a folder of files, which is linearizable since a rename is atomic.
const WRITE: &str =
    "echo $VALUE > $TESTBED_SHARED/$TESTBED_NODE && mv $TESTBED_SHARED/$TESTBED_NODE $TESTBED_SHARED/$KEY";
const READ: &str = "cat $TESTBED_SHARED/$KEY 2>/dev/null || true";

/// A scenario with one group of clients, on the virtual clock.
fn scenario(group: Value, more: &str) -> String {
    format!("version: 3\nclock: virtual\nnodes: {{ clients: {group} }}\n{more}")
}

fn times(events: &[Value]) -> Vec<f64> {
    events.iter().map(|event| event["t"].as_f64().unwrap()).collect()
}

fn verdicts(run: &Run) -> Value {
    let operations = &run.summary()["operations"];
    json!([operations["linearizable"], operations["lost"]])
}

#[test]
fn clients_write_and_read_on_either_clock_and_white_space_around_a_value_is_ignored() {
    let read = format!("printf ' \\t%s\\r\\n\\n' \"$({READ})\"; echo chatter >&2");
    let operations =
        json!({ "write": WRITE, "read": read, "keys": 2, "every": "50ms", "timeout": "1m", "until": "done" });
    // The last reads have a key each. A busy host may need any time for them,
    // so the run waits to see them made.
    let more = "
timeline:
  - { at: 500ms, name: done, wait: { node: clients-1, run: test -e $TESTBED_SHARED/k1 -a -e $TESTBED_SHARED/k2 } }
expect: [operations.linearizable == true, operations.lost == 0, operations.read.found_share == 100%]";
    let lab = Lab::new().with_kernel();
    let text = scenario(json!({ "count": 2, "operations": operations }), more);
    let exact = lab.up(&format!("{text}\nstop: {{ after: done + 1s }}"), &["--verify"]).passed();
    exact.said.expect(0, &["100% ok", "no acknowledged write was lost"]);

    let real = lab.start(&text, &["--clock=real"]);
    crate::support::wait_until("both last reads have returned", || {
        let results = &real.results;
        let is_last =
            |id: &Value| results.events("call").iter().any(|call| call["id"] == *id && call["last"] == true);
        results.has("events.jsonl")
            && results.events("return").iter().filter(|answer| is_last(&answer["id"])).count() == 2
    });
    lab.testbed(&["down", "--run", &real.child().id().to_string()]);
    for run in [exact, real.finish().passed()] {
        let calls = run.events("call");
        let values = Vec::from_iter(calls.iter().filter_map(|call| call["value"].as_str()));
        assert_eq!(values.len(), HashSet::<_>::from_iter(&values).len());
        assert_eq!(values.len() as f64, run.figure("operations.write.count"));
    }
}

#[test]
fn a_time_out_ends_every_process_of_the_command() {
    let late = "sh -c 'sleep 2; touch $TESTBED_SHARED/survivor'";
    let write =
        format!("setsid {late} & timeout 9 env -u TESTBED_OPERATION {late} & (setsid {late} &); wait");
    let group = json!({ "operations": { "write": write, "timeout": "1s", "until": "1500ms" } });
    let run = Lab::new().with_kernel().up(&scenario(group, "stop: { after: 5s }"), &[]).passed();
    assert!(!run.has("shared/survivor"));
    let [called, returned] = ["call", "return"].map(|kind| times(&run.events(kind)));
    assert_eq!(returned.len(), 2);
    assert_within("the time-out", returned[0] - called[0], 1.0, 1.01);
    assert_within("the pause", called[1] - returned[0], 0.1, 0.101);
    assert_eq!(verdicts(&run), json!([null, null]));
    run.said.expect(0, &["no `write` succeeded; the first, in clients, timed out after 1 s"]);
}

#[test]
fn an_operation_that_its_clients_own_fault_cuts_short_proves_nothing() {
    // Told to stop, a read exits with status 0 and no output, which would pass for a lost value.
    let write = format!("{WRITE}; sleep 0.4");
    let read = format!("trap 'exit 0' TERM; sleep 0.4 & wait; {READ}");
    let operations =
        json!({ "write": write, "read": read, "keys": 1, "every": "1ms", "timeout": "2s", "until": "14s" });
    let more = "
timeline:
  - { at: 1s, every: 1s, until: 6s, for: 700ms, stop: clients-1 }
  - { at: 1s, every: 1s, until: 6s, for: 700ms, crash: clients-2 }
  - { at: 8s, for: 3s, pause: clients }
  - { at: 14500ms, for: 1s, kill: clients }
stop: { after: 17s }";
    let run = Lab::new()
        .with_kernel()
        .up(&scenario(json!({ "count": 2, "operations": operations }), more), &[])
        .passed();
    assert_eq!(verdicts(&run), json!([true, 0]));
    for kind in ["write", "read"] {
        assert!(run.figure(&format!("operations.{kind}.cut_short")) > 1.0);
    }
    let calls = run.events("call");
    assert!(!times(&calls).iter().any(|t| (8.0..11.0).contains(t)), "a paused node made an operation");
    assert_eq!(
        run.events("return").iter().filter(|answer| answer["error"] == "timed out after 2 s").count(),
        2
    );
    let last_reads = Vec::from_iter(calls.into_iter().filter(|call| call["last"] == true));
    assert!(
        matches!(times(&last_reads)[..], [first, again] if first < 14.5 && again >= 15.5),
        "{last_reads:?}"
    );
}

#[test]
fn writes_that_are_gone_are_counted_and_last_reads_that_fail_are_no_pass() {
    let lab = Lab::new().with_kernel();
    let up = |accident: &str| {
        let read = format!("test ! -e down && {{ {READ}; }}");
        let operations = json!({ "write": WRITE, "read": read, "keys": "unique", "until": "1s" });
        let more = format!(
            "timeline: [{{ at: 995ms, exec: {{ node: clients, run: {accident} }} }}]\nstop: {{ after: 2s \
             }}\nexpect: [operations.lost != 9]"
        );
        lab.up(&scenario(json!({ "operations": operations }), &more), &[])
    };
    let run = up("rm $TESTBED_SHARED/u1 $TESTBED_SHARED/u2").passed();
    assert_eq!(verdicts(&run), json!([false, 2]));
    run.said.expect(0, &["the last read of u1 found nothing, although the write of 1 was acknowledged"]);

    let run = up("touch down");
    assert_eq!(verdicts(&run), json!([true, null]));
    run.said.expect(1, &["no last read succeeded for u1, u2"]);
    assert!(run.read("junit.xml").contains("no last read succeeded"));
}

#[test]
fn a_program_reports_operations_of_any_kind() {
    let lab = Lab::new().with_kernel();
    lab.write(
        "events",
        r#"{"event":"call","id":"7","op":"write","key":"k","value":"3"}
{"event":"return","id":"7","ok":true}
{"event":"call","id":8,"op":"cas","key":"k","expected":3,"value":"<b>"}
{"event":"return","id":8,"ok":true}
{"event":"call","id":9,"op":"read","key":"k"}
{"event":"return","id":9,"ok":true,"value":3}
{"event":"return","id":10,"ok":true}
{"event":"call","id":11,"op":"lookup"}
"#,
    );
    let line = r#"cat $TESTBED_DIR/events; sleep 0.25; echo '{"event":"return","id":11,"ok":true}'"#;
    let more = "stop: { after: 1s }\nexpect: [operations.lookup.took_s.p50 > 249ms, \
        operations.lookup.took_s.max < 260ms]";
    let run = lab.up(&scenario(json!({ "run": line }), more), &[]).passed();
    assert_eq!(verdicts(&run), json!([false, 1]));
    run.said.expect(0, &["cas 3 to <b>", "read → 3", "1 `return` event had no `call`"]);
    assert!(!run.read("report.html").contains("to <b>"));
}

#[test]
fn mistakes_are_refused_before_the_run() {
    let lab = Lab::new();
    let cases = [
        ("keys: 3", "", "neither `write` nor `read`"),
        ("write: ./absent $KEY", "", "there is no program"),
        ("read: echo, keys: many", "", "a number of keys, or `unique`"),
        ("read: echo, until: redy + 1s", "", "did you mean `ready`"),
        ("read: echo, begin: 2s, until: 1s", "", "no time for any operation"),
        ("read: echo, until: ready + 1m", "", "no time for the last reads"),
        ("write: echo", "expect: [operations.lost == 0]", "give `operations` an `until`"),
        ("write: echo", "expect: [operations.linearizable == yes]", "is never `yes`"),
        ("write: echo", "expect: [operations.write.found_share > 0]", "no number or word"),
        ("write: echo", "engine: sim", "the sim engine does not have `operations`"),
    ];
    for (operations, more, message) in cases {
        lab.write(
            "wrong.yaml",
            format!("nodes: {{ a: {{ operations: {{ {operations} }} }} }}\nstop: {{ after: 1m }}\n{more}"),
        );
        lab.testbed(&["check", "wrong.yaml"]).expect(2, &[message]);
    }
}

/// A line of Jepsen's log, like `INFO jepsen.util - 2 :invoke :cas [3 0]`,
/// as the event that its client would print.
fn from_jepsen(line: &str) -> Value {
    let words: Vec<_> = line.split([' ', '\t', ':', '[', ']']).filter(|word| !word.is_empty()).collect();
    let [_, _, _, client, stage, op, ref values @ ..] = words[..] else { panic!("{line}") };
    let value = values.last().filter(|&&value| value != "nil");
    match (stage, values) {
        ("invoke", _) => {
            json!({
                "event": "call",
                "id": client,
                "op": op,
                "key": "r",
                "expected": values[0],
                "value": value,
            })
        }
        (_, ["timed-out"]) => json!({ "event": "return", "id": client, "ok": false }),
        _ => json!({ "event": "return", "id": client, "ok": true, "value": value, "swapped": stage == "ok" }),
    }
}

#[test]
fn jepsens_histories_of_etcd_get_their_known_answers() {
    /// As Porcupine's tests have them. The others are not linearizable, but for number 95, which is empty.
    const LINEARIZABLE: [usize; 23] =
        [2, 5, 7, 18, 25, 31, 38, 45, 48, 49, 51, 53, 56, 67, 75, 76, 80, 87, 92, 98, 100, 101, 102];
    let Some(folder) =
        shared_data("").map(|data| data.join("porcupine/test_data/jepsen")).filter(|folder| folder.exists())
    else {
        skip!(
            "there is no copy of the repository anishathalye/porcupine in ../shared/data or \
             $TESTBED_TEST_DATA"
        )
    };
    let lab = Lab::new();
    for number in (0..=102).filter(|&number| number != 95) {
        let log = fs::read_to_string(folder.join(format!("etcd_{number:03}.log"))).unwrap();
        lab.write("events", String::from_iter(log.lines().map(|line| format!("{}\n", from_jepsen(line)))));
        let run = lab.up(
            "nodes: { a: { run: cat $TESTBED_DIR/events, complete: exit } }\nstop: { when: complete }",
            &[],
        );
        assert_eq!(verdicts(&run.passed())[0], LINEARIZABLE.contains(&number), "history {number}");
    }
}
