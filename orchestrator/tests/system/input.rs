//! Mistakes get a clear error, with the place and a remedy, before anything starts.

mod importers;
mod readers;

use crate::support::Lab;

#[test]
fn each_mistake_is_named_before_anything_starts() {
    let bomb: String =
        (1..12).map(|n| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(", "))).collect();
    let cases: &[(&str, &[&str])] = &[
        (
            "nodes:\n  a: { link: { dealy: 5ms } }",
            &["bad.yaml:2:16", "no key `dealy`", "did you mean `delay`?"],
        ),
        ("nodes:\n  a: { link: { rate: 200 } }", &["bad.yaml:2:22", "`200` has no unit", "200kbit"]),
        (
            "network: { routers: [west] }\nnodes: { a: { at: wets } }",
            &["bad.yaml:2:19", "no router `wets`", "`west`"],
        ),
        ("network: { routers: [a, b], links: [{ between: [a, c] }] }\nnodes: { n: {} }", &["no router `c`"]),
        ("nodes: { a: { run: no-such-program -v } }", &["bad.yaml:1:20", "no program `no-such-program`"]),
        ("nodes: { a: { run: [./gone] } }", &["no program", "counts from the scenario file"]),
        ("nodes: { a: { run: testbed-node crow } }", &["invalid value 'crow'", "crew"]),
        (
            "network: { routers: [x, y] }\nnodes: { a: { at: x }, b: { at: y } }",
            &["no route between a (at x) and b (at y)"],
        ),
        (
            "nodes: { a: { run: id, after: [b] }, b: { run: id, after: [a] } }",
            &["`after` goes in a cycle through a, b"],
        ),
        ("extends: bad.yaml", &["`extends` goes in a cycle: bad.yaml → bad.yaml"]),
        (&format!("a0: &a0 [x]\n{bomb}"), &["aliases expand to more than"]),
        (&("[".repeat(100) + &"]".repeat(100)), &["nested more than 32 deep"]),
        ("nodes: { a: { count: 99999999999999 } }", &["not a whole number from 0 to 100000"]),
        (
            "network: { generate: { model: inet, routers: 1000000000 } }\nnodes: { a: {} }",
            &["from 2 to 200000"],
        ),
        ("nodes: { a: {}, a: {} }", &["`a` is given twice"]),
        ("nodes: { a: { count: 2 }, a-1: {} }", &["two nodes would be called `a-1`"]),
        ("nodes: { ../a: {} }", &["cannot be a host name"]),
        ("nodes: { a: { count: $n } }", &["there is no param `n`"]),
        ("nodes: { a: { link: { jitter: 5ms } } }", &["more jitter than delay"]),
        ("nodes: { a: {} }\nexpect: [covrage == 100%]", &["did you mean `coverage`?"]),
        ("nodes: { a: {} }\nexpect: [coverage >= 99]", &["like 99%"]),
        ("nodes: { a: {} }\nexpect: [fidelity.verdict == faithfull]", &["did you mean `faithful`?"]),
        ("nodes: { abc: {} }\ntimeline: [{ at: 1s, crash: abd }]", &["did you mean `abc`?"]),
        ("nodes: { a: {} }\ntimeline: [{ at: 1s, every: 1s, crash: a }]", &["repeat for ever"]),
        ("nodes: { a: {}, b: {} }\ntimeline: [{ at: 1s, partition: [[a], [a, b]] }]", &["a is in two sets"]),
        ("nodes: { a: { churn: { trace: overnet } } }", &["testbed trace fetch overnet"]),
        ("nodes:\n\ta: {}", &["not valid YAML", "spaces, not tabs"]),
        ("nodes: { a: { nat: symetric } }", &["did you mean `symmetric`?"]),
        (
            "nodes: { a: { count: 3, nat: { type: symmetric, shared: true, forward: [80, 81] } } }",
            &["at least 3 apart"],
        ),
        ("network: { ip: v6 }\nnodes: { a: { nat: full-cone } }", &["only IPv6", "nat: firewall"]),
        ("network: { ip: dual }\nnodes: { a: { link: { mtu: 1000 } } }", &["IPv6 needs 1280"]),
        ("nodes: { a: { link: { mtu: 9000 } } }", &["from 576 to 1500"]),
        ("nodes: { a: { files: { ../x: bad.yaml } } }", &["not inside the node's folder"]),
        ("nodes: { a: { files: [gone.conf] } }", &["cannot read", "gone.conf"]),
        ("nodes: { a: { args: [x] } }", &["without `image`"]),
        ("nodes: { a: { limits: { cpu: half } } }", &["like 0.5 or 50%"]),
        (
            "nodes: { a: {} }\ntimeline: [{ at: 1s, link: { node: a, set: { capture: true } } }]",
            &["cannot switch `capture`"],
        ),
        ("version: 4\nnovelty: 1", &["version 1, 2 and 3"]),
        ("", &["has no nodes"]),
    ];
    let lab = Lab::new();
    for (scenario, phrases) in cases {
        lab.write("bad.yaml", scenario);
        for command in ["check", "up"] {
            assert_eq!(lab.testbed(&[command, "bad.yaml"]).expect(2, phrases).out, "");
        }
        assert!(!lab.path("results").exists());
    }
}

#[test]
fn mistakes_on_the_command_line_are_named_too() {
    let lab = Lab::new();
    lab.write("good.yaml", "params: { protocol: crew }\nnodes: { peers: { count: 2 } }");
    lab.testbed(&["check", "good.yaml", "--set", "protocl=x"]).expect(2, &["did you mean `protocol`?"]);
    lab.testbed(&["check", "god.yaml"]).expect(2, &["did you mean good.yaml?"]);
    lab.testbed(&["path", "good.yaml", "peers", "peers-2"]).expect(2, &["peers-1 to peers-2"]);
}

#[test]
fn check_says_what_it_understood() {
    let lab = Lab::new();
    lab.write("units.yaml", "nodes: { a: { link: { up: { rate: 10Mbps }, down: { rate: 10MB/s } } } }");
    lab.testbed(&["check", "units.yaml"]).expect(0, &["up: 10 Mbit/s", "down: 80 Mbit/s"]);
}

#[test]
fn extends_merges_maps_and_replaces_the_rest() {
    let lab = Lab::new();
    lab.write(
        "base.yaml",
        "params: { d: 5ms }\nnodes: { a: { link: { delay: $d, rate: 1mbit } }, b: {}, c: \
        {} }\nstop: { when: complete, timeout: 1s }",
    );
    lab.write(
        "child.yaml",
        "extends: base.yaml\nparams: { d: 7ms }\nnodes: { a: { link: { rate: 2mbit } }, \
        c: ~ }\nstop: { after: 1s }",
    );
    let path = lab.testbed(&["path", "child.yaml", "a", "b", "--json"]).json();
    assert_eq!(
        (path["delay_ms"].as_f64(), path["rate_bit_s"].as_u64(), path["hops"].as_u64()),
        (Some(7.0), Some(2_000_000), Some(2))
    );
    assert_eq!(lab.testbed(&["check", "child.yaml", "--json"]).json()["nodes"], 2);
}
