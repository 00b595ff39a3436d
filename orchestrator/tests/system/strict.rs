//! What `strict` takes for a failure, and what it does not.

use crate::support::{Lab, is_root, skip};

const LISTEN: &str =
    "/usr/bin/python3 -c \"import socket, time; s = socket.create_server(('', 4000)); time.sleep(99)\"";

#[test]
fn what_version_1_only_warns_of_fails_version_2() {
    let lab = Lab::new();
    let cases = [
        (
            "{ a: {} }\ntimeline: [{ at: 0s, name: end, exec: { node: a, run: exit 4 } }]",
            "ended with status 4",
        ),
        (
            "{ a: {} }\ntimeline: [{ at: 0s, crash: a }, { at: 1ms, name: end, exec: { node: a, run: 'true' \
             } }]",
            "a was offline",
        ),
        (
            "{ a: { run: sleep 99, ready: { port: 4000 } }, b: { after: a, run: exit 1 } }\ntimeline: [{ at: \
             1s, name: end, heal: links }]",
            "b never started",
        ),
        (
            "{ a: { run: 'until [ -e go ]; do sleep 0.01; done', ready: { run: 'true' } } }
timeline: [{ at: ready, name: go, exec: { node: a, run: touch go } }, { at: go + 2s, name: end, heal: links }]",
            "last process ended unasked",
        ),
    ];
    let start = |head, nodes| lab.start(&format!("{head}\nnodes: {nodes}\nstop: {{ after: end }}"), &[]);
    let runs = cases.map(|(nodes, why)| (start("version: 2", nodes), start("version: 1", nodes), why));
    for (strict, lenient, why) in runs {
        strict.finish().said.expect(1, &[why]);
        lenient.finish().passed();
    }
}

#[test]
fn what_the_scenario_allows_or_brings_about_is_no_failure() {
    Lab::new().pass(&format!(
        "
version: 2
nodes:
  daemon:
    run: |
      {LISTEN} &
    ready: {{ port: 4000 }}
  stopped: {{ run: sleep 99, ready: {{ run: 'true' }} }}
  brief: {{ run: 'true', ready: {{ run: 'true' }}, may_fail: true }}
  job: {{ run: 'true', ready: {{ run: 'true' }}, complete: exit }}
  client: {{ after: daemon, run: sleep 99 }}
timeline:
  - {{ at: ready, exec: {{ node: stopped, run: sleep 99 }} }}
  - {{ at: ready, exec: {{ node: client, run: 'false', expect: any }} }}
  - {{ at: ready, name: refused, exec: {{ node: client, run: 'false', expect: failure }} }}
  - {{ at: refused + 200ms, name: last, restart: stopped }}
stop: {{ after: last + 500ms }}"
    ));
}

#[test]
fn a_worker_that_its_limit_kills_fails_the_run_though_its_parent_lives() {
    if !is_root() {
        skip!("limits need root here");
    }
    let scenario = r#"
version: 2
nodes:
  a: { limits: { memory: 40MB }, run: "/usr/bin/python3 -c 'b\"x\" * 120_000_000'; echo gone; sleep 99", ready: { log: gone } }
stop: { after: ready }"#;
    Lab::new().up(scenario, &[]).said.expect(1, &["a broke its `limits`", "memory limit"]);
}

#[test]
fn a_node_that_never_becomes_ready_fails_a_strict_run_and_is_a_warning_otherwise() {
    let lab = Lab::new().with_kernel();
    let up = |version: u8, keys: &str, timeline: &str| {
        let nodes = format!("nodes: {{ a: {{ run: sleep 99, {keys} }} }}");
        lab.up(
            &format!("version: {version}\n{nodes}\ntimeline: [{timeline}]\nstop: {{ after: 1s }}"),
            &["--clock=virtual"],
        )
    };
    up(2, "ready: { port: 80 }", "").said.expect(1, &["a is not ready, and waits for port 80 to open"]);
    up(2, "ready: { log: up }", "{ at: 100ms, restart: a }").said.expect(1, &["a line that matches `up`"]);
    for run in [
        up(1, "ready: { port: 80 }", ""),
        up(2, "ready: { port: 80 }, may_fail: true", ""),
        up(2, "ready: { port: 80 }", "{ at: 100ms, crash: a }"),
    ] {
        let warnings = run.passed().summary()["warnings"].to_string();
        assert!(warnings.contains("never became ready"), "{warnings}");
    }
}

#[test]
fn a_command_that_the_stop_cuts_short_and_a_completion_that_never_comes_are_warned_of() {
    let run = Lab::pass_exactly(
        "
version: 2
nodes:
  misspelt: { run: echo done; sleep 99, complete: { log: dnoe } }
  sound: { run: echo done; sleep 99, complete: { log: done } }
timeline:
  - { at: 100ms, every: 200ms, exec: { node: sound, run: sleep 5; false } }
  - { at: 100ms, exec: { node: sound, run: sleep 6, expect: any } }
  - { at: 100ms, exec: { node: sound, run: 'true' } }
stop: { after: 1s }",
    );
    let warnings: Vec<String> = serde_json::from_value(run.summary()["warnings"].take()).unwrap();
    let [completion, command] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(completion.contains("no node of misspelt") && completion.contains("`dnoe`"), "{completion}");
    assert!(command.starts_with("`sleep 5; false` was still running in sound"), "{command}");
}
