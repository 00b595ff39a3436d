//! Networks and links from other people's files.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::Value;

use crate::support::{Lab, assert_within, shared_data, skip};

const NO_DATA: &str = "the real files are not at ../shared/data or $TESTBED_TEST_DATA";

/// A file, two of its routers, and the round trip between them in milliseconds.
const PATHS: [(&str, &str, &str, f64); 7] = [
    ("topologies/inet-3037.txt", "3000", "2500", 2.0 * 55.643),
    ("topologies/brite-as.brite", "0", "999", 2.0 * 5.886),
    (
        "topologies/rocketfuel-1221.latencies.intra",
        "Adelaide,+Australia1722",
        "Wollongong,+Australia4297",
        28.0,
    ),
    ("topologies/Abilene.gml", "New York", "Seattle", 2.0 * 23.36),
    ("topologies/Abilene.graphml", "New York", "Seattle", 2.0 * 23.36),
    ("latency/aws-regions-p50.json", "us-east-1", "eu-west-1", 69.62),
    ("latency/planetlab-490.tsv", "0", "489", 16.124),
];

fn info(lab: &Lab, file: &str) -> Value {
    lab.testbed(&["topology", "info", file, "--json"]).json()
}

#[test]
fn real_files_have_their_stated_facts() {
    let Some(data) = shared_data("") else { skip!("{NO_DATA}") };
    let lab = Lab::new();
    let zoo = [
        ("Abilene", [11, 14, 1]),
        ("Geant2012", [40, 61, 1]),
        ("Cogentco", [197, 245, 1]),
        ("Interoute", [110, 158, 1]),
        ("DeutscheTelekom", [39, 62, 4]),
        ("Ai3", [10, 9, 1]),
    ];
    let others = [
        ("inet-3037.txt", [3037, 4788, 1]),
        ("modelnet-sample.graph", [5, 8, 1]),
        ("modelnet-lan.xml", [14, 26, 1]),
        ("modelnet-planetlab.xml", [64, 3829, 1]),
        ("gtitm-ts100.alt", [100, 187, 1]),
        ("brite-as.brite", [1000, 2000, 1]),
        ("brite-bottomup.brite", [100, 200, 1]),
        ("rocketfuel-1221.latencies.intra", [108, 306, 3]),
        ("shadow-20.gml", [20, 210, 1]),
    ];
    let path = |name: &str| data.join("topologies").join(name).display().to_string();
    let check = |name: &str, facts: [u64; 3]| {
        let found = info(&lab, &path(name));
        assert_eq!(
            ["routers", "links", "components"].map(|key| found[key].as_u64().unwrap()),
            facts,
            "{name}"
        );
    };
    for (name, facts) in others {
        check(name, facts);
    }
    for (name, facts) in zoo {
        let [gml, graphml] = ["gml", "graphml"].map(|ending| {
            let file = format!("{name}.{ending}");
            check(&file, facts);
            let text = lab.testbed(&["topology", "convert", &path(&file)]).expect(0, &[]).out.clone();
            let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
            lines.sort();
            lines
        });
        assert_eq!(gml, graphml, "{name}");
    }
    for (name, sites) in
        [("aws-regions-p50.json", 33), ("planetlab-490.tsv", 490), ("wondernetwork-pings.csv", 250)]
    {
        assert_eq!(info(&lab, data.join("latency").join(name).to_str().unwrap())["routers"], sites, "{name}");
    }
}

#[test]
fn ping_finds_the_stated_paths() {
    let Some(data) = shared_data("") else { skip!("{NO_DATA}") };
    let lab = Lab::new();
    for (file, from, to, round_trip) in PATHS {
        let run = lab.pass(&format!(
            "network: {{ import: {{ file: '{}' }} }}
nodes: {{ a: {{ at: '{from}', run: ping -c 8 -i 0.1 b, complete: exit }}, b: {{ at: '{to}' }} }}
stop: {{ when: complete, timeout: 30s }}",
            data.join(file).display()
        ));
        let path = lab.testbed(&["path", run.file.to_str().unwrap(), "a", "b", "--json"]).json();
        let stated = round_trip / 2.0;
        assert_within(file, path["delay_ms"].as_f64().unwrap(), stated - 0.01, stated + 0.01);
        // Each link with a rate also takes its time over ping's 84 bytes, there and back.
        let rates = path["route"].as_array().unwrap().iter().filter_map(|hop| hop["rate_bit_s"].as_f64());
        let planned =
            path["round_trip_ms"].as_f64().unwrap() + rates.map(|rate| 2.0 * 84.0 * 8e3 / rate).sum::<f64>();
        let least = run.round_trips("a").into_iter().fold(f64::MAX, f64::min);
        assert_within(file, least, planned * 0.995, planned * 1.02 + 1.5);
    }
}

#[test]
fn iperf3_follows_a_real_lte_trace_second_by_second() {
    let Some(file) = shared_data("links/ATT-LTE-driving-2016.down") else { skip!("{NO_DATA}") };
    let slots: Vec<f64> =
        std::fs::read_to_string(&file).unwrap().lines().map(|line| line.parse().unwrap()).collect();
    // The trace counts from the run's start, and iperf3 from its own, which is a little later.
    let scenario = format!(
        "nodes:
  server: {{ link: {{ down: {{ trace: '{}', queue: 150kB }} }}, run: iperf3 -s -1 -J -i 1, ready: {{ port: 5201 }}, complete: exit }}
  client: {{ after: [server], run: iperf3 -c server -u -b 50M -l 1472 -t 15 }}
measure: [server]
stop: {{ when: complete, timeout: 60s }}",
        file.display()
    );
    let run = Lab::pass_exactly(&scenario);
    let report = run.json("server");
    let seconds = &report["intervals"].as_array().unwrap()[1..14];
    let worst_error = |lag: f64| {
        let error = |second: &Value| {
            let [start, end, bytes] =
                ["start", "end", "bytes"].map(|key| second["sum"][key].as_f64().unwrap());
            let during = start * 1e3 + lag..end * 1e3 + lag;
            let capacity = slots.iter().filter(|slot| during.contains(slot)).count() as f64;
            (bytes / 1472.0 - capacity).abs() / capacity.max(100.0)
        };
        seconds.iter().map(error).fold(0.0, f64::max)
    };
    let lags = (0..2000).step_by(5).map(f64::from);
    assert_within("the worst second's error", lags.map(worst_error).fold(f64::MAX, f64::min), 0.0, 0.05);
}

#[test]
fn a_converted_network_has_the_same_routes() {
    let lab = Lab::new();
    lab.write(
        "made.yaml",
        "network: { generate: { model: waxman, routers: 40 }, defaults: { rate: 1mbit..9mbit, loss: 1% } }",
    );
    let route = |network: &str| {
        lab.write("use.yaml", format!("{network}\nnodes: {{ a: {{ at: r3 }}, b: {{ at: r31 }} }}"));
        lab.testbed(&["path", "use.yaml", "a", "b", "--json"]).json()
    };
    for name in ["copy.yaml", "copy.graphml", "copy.dot"] {
        lab.testbed(&["topology", "convert", "made.yaml", "--out", name]).expect(0, &[]);
    }
    let original = route("extends: made.yaml");
    assert!(original["hops"].as_u64().unwrap() > 2);
    assert_eq!(route("extends: copy.yaml"), original);
    assert_eq!(route("network: { import: { file: copy.graphml } }"), original);
    let drawing = lab.testbed(&["topology", "draw", "copy.graphml"]);
    assert!(
        drawing.expect(0, &["<svg"]).out.matches('M').count() >= 40 + 39,
        "a stroke for each router and link"
    );
}

#[test]
fn a_gzip_bomb_is_refused() {
    let lab = Lab::new();
    let mut member = GzEncoder::new(Vec::new(), Compression::fast());
    member.write_all(&vec![b'\n'; 10_000_000]).unwrap();
    lab.write("bomb.gz", member.finish().unwrap().repeat(200));
    lab.testbed(&["topology", "info", "bomb.gz"]).expect(2, &["more than 128 MB"]);
    lab.testbed(&["trace", "info", "bomb.gz"]).expect(2, &["more than 256 MB"]);
}
