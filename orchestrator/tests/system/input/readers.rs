//! Other tools' files mean what they mean there, and the user sees and can settle how a table was read.

use serde_json::Value;

use crate::support::Lab;

/// The path between nodes at two routers of a network in a file.
fn path(lab: &Lab, network: &str, [from, to]: [&str; 2]) -> Value {
    lab.write("network", network);
    lab.write(
        "s.yaml",
        format!(
            "network: {{ import: {{ file: network }} }}\nnodes: {{ a: {{ at: '{from}' \
        }}, b: {{ at: '{to}' }} }}"
        ),
    );
    lab.testbed(&["path", "s.yaml", "a", "b", "--json"]).json()
}

#[test]
fn modelnet_routes_by_fewest_hops_over_the_first_of_parallel_edges() {
    let edge = |(from, to, delay): (u8, u8, &str)| {
        format!(
            r#"<edge int_src="{from}" int_dst="{to}" {delay}/><edge int_src="{to}" int_dst="{from}" {delay}/>"#
        )
    };
    let edges = [
        (0, 1, "int_delayms='200'"),
        (0, 1, "int_delayms='1'"),
        (0, 2, "int_delayms='10'"),
        (2, 1, "int_len='3000'"),
    ];
    let lab = Lab::new();
    let graph = format!("<topology><edges>{}</edges></topology>", edges.map(edge).concat());
    assert_eq!(path(&lab, &graph, ["0", "1"])["delay_ms"], 200.0);
    assert_eq!(path(&lab, &graph, ["2", "1"])["delay_ms"], 0.0);
    lab.testbed(&["check", "s.yaml"]).expect(0, &["fewest hops", "2 edges without `int_delayms`"]);
}

#[test]
fn shadow_has_loss_at_vertices_and_long_units() {
    let lab = Lab::new();
    let old = r#"<graphml><key id="l" for="node" attr.name="packetloss"/><key id="d" for="edge" attr.name="latency"/><graph>
        <node id="a"><data key="l">0.02</data></node><node id="b"><data key="l">0.05</data></node>
        <edge source="a" target="b"><data key="d">35</data></edge></graph></graphml>"#;
    let found = path(&lab, old, ["a", "b"]);
    assert!((found["loss"].as_f64().unwrap() - 0.069).abs() < 1e-9 && found["delay_ms"] == 35.0, "{found}");
    let new = r#"graph [ node [ id 0 host_bandwidth_up "10 megabits" ] node [ id 1 host_bandwidth_down "1 gibibit" ]
        edge [ source 0 target 1 latency "30 milliseconds" jitter "5 ms" ] ]"#;
    let found = path(&lab, new, ["0", "1"]);
    assert!(found["rate_bit_s"] == 10_000_000 && found["delay_ms"] == 30.0, "{found}");
    lab.testbed(&["check", "s.yaml"]).expect(0, &["ignored `jitter`"]);
}

#[test]
fn a_plane_and_as_relationships_are_graphs() {
    let lab = Lab::new();
    let plane = "graph [ node [ id 0 lon 20 lat 110 ] node [ id 1 lon 170 lat 310 ] edge [ source 0 target 1 \
        dist 250 ] ]";
    assert_eq!(path(&lab, plane, ["0", "1"])["delay_ms"], 1.25);
    lab.write("network", plane.replace("dist 250", ""));
    lab.testbed(&["check", "s.yaml"]).expect(2, &["not on Earth"]);
    assert_eq!(path(&lab, "# AS\n1|2|-1|bgp\n1|3|0|mlp\n2|4|-1|bgp\n", ["3", "4"])["hops"], 5);
}

#[test]
fn a_matrix_may_have_over_a_thousand_sites() {
    const SITES: usize = 1010;
    let row = |a| {
        (0..SITES)
            .map(|b| if a == b { 0 } else { 20 + (a + b) % 200 }.to_string())
            .collect::<Vec<_>>()
            .join(" ")
            + "\n"
    };
    assert_eq!(path(&Lab::new(), &(0..SITES).map(row).collect::<String>(), ["0", "1009"])["delay_ms"], 14.5);
}

#[test]
fn columns_and_units_settle_a_doubt_and_the_reading_is_shown() {
    let lab = Lab::new();
    lab.write("links.csv", "src,dst,delay,latency,Loss (%),port\na,b,1,2000,0.5,7\nb,#N/A,1,1,0,7\n");
    lab.testbed(&["topology", "info", "links.csv"])
        .expect(2, &["`delay` or in `latency`", "--columns delay="]);
    let shown = [
        "delay from `latency` in µs",
        "loss from `Loss (%)` in %",
        "ignored `delay`, `port`; left out 1 row",
        "delay 2 ms",
    ];
    lab.testbed(&["topology", "info", "links.csv", "--columns", "delay=latency", "--units", "delay=us"])
        .expect(0, &shown);

    lab.write("sessions.csv", "who,t0,t1,bytes_up\nalder,0,2,99\n");
    let flags = ["--columns", "host=who,start=t0,end=3", "--units", "start=h,end=h"];
    lab.testbed(&[&["trace", "info", "sessions.csv"], &flags[..]].concat())
        .expect(0, &["end from `t1` in h", "7200 s"]);
    lab.write(
        "s.yaml",
        "network: { import: { file: links.csv, columns: { delay: latency }, units: { delay: us } } }
nodes: { peers: { run: sleep 1, churn: { trace: sessions.csv, columns: { host: who, start: t0, end: t1 }, units: { end: h, start: h } } } }",
    );
    lab.testbed(&["check", "s.yaml"]).expect(0, &shown).expect(0, &["host from `who`", "ignored `bytes_up`"]);
    lab.testbed(&["topology", "info", "links.csv", "--columns", "delay=latncy"])
        .expect(2, &["did you mean `latency`"]);
    lab.testbed(&["topology", "info", "links.csv", "--columns", "delay=3", "--units", "rate=Mbps"])
        .expect(2, &["`rate` has no meaning"]);
}

#[test]
fn overnet_drops_hosts_that_miss_rounds_and_goes_on_after_a_bad_line() {
    let lab = Lab::new();
    lab.write("log", "probe round 0 at 1000\na x 1\nb x 1\ntimeout\nprobe round 1 at 2200\na x 1\n");
    let info = lab.testbed(&["trace", "info", "log", "--json"]).json();
    assert!(info["hosts"] == 1 && info["repairs"].as_array().unwrap().len() == 2, "{info}");
}

#[test]
fn the_schema_has_the_other_spellings_of_words() {
    Lab::new().testbed(&["schema"]).expect(0, &["\"fiber\"", "\"rtt\"", "[yY][eE][sS]", "[dD][sS][lL]"]);
}
