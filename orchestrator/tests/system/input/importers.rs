//! `testbed import`: the experiments of Compose, Shadow and Kollaps.

mod compose;
mod kollaps;
mod shadow;

use std::process::Command;

use crate::support::{Lab, output_of};

/// Makes `image.tar`, an image of one static busybox as Docker saves it.
const BUILD: &str = r#"
mkdir -p base/bin base/app/deps site && echo bundled > base/app/deps/lib && cp /bin/busybox base/bin/ && for name in sh wget httpd sleep echo cat nc; do ln -s busybox base/bin/$name; done
tar -C base -cf base.tar . && echo '[{"Config": "config.json", "Layers": ["base.tar"]}]' > manifest.json
echo '{"config": {"Env": ["PATH=/bin"], "Cmd": ["echo", "default"]}}' > config.json && tar -cf image.tar manifest.json config.json base.tar
"#;

const COMPOSE: &str = r#"
x-common: &common
  image: ./image.tar
services:
  fill:
    <<: *common
    command: sh -c 'echo "$$GREETING" > /site/index.html'
    environment: ["GREETING=${WORD} costs $$${PRICE:-5}"]
    volumes: ["./site:/site"]
  web:
    <<: *common
    entrypoint: httpd
    command: [-f, -p, "8080", -h, /site]
    volumes: [{ type: bind, source: ./site, target: /site, read_only: true }]
    depends_on: { fill: { condition: service_completed_successfully } }
    healthcheck: { test: [CMD, wget, -qO-, "http://127.0.0.1:8080/"], interval: 1s }
    ports: ["8080:8080"]
  client:
    <<: *common
    command: [wget, -qO-, "http://web:8080/"]
    deploy: { replicas: 2 }
    depends_on: { web: { condition: service_healthy } }
  debug: { image: none, profiles: [debug] }
"#;

const SHADOW: &str = r#"
general: { stop_time: 1 min, bootstrap_end_time: 5 }
network:
  graph:
    type: gml
    inline: |
      graph [ node [ id 0 host_bandwidth_up "10 Mbit" host_bandwidth_down "50 Mbit" ]
              node [ id 1 label "far" host_bandwidth_up "10 Mbit" host_bandwidth_down "50 Mbit" ]
              edge [ source 0 target 1 latency "30 ms" packet_loss 0.0 ] ]
hosts:
  for.ever:
    network_node_id: 1
    bandwidth_down: 2 megabit
    processes:
      - { path: sleep, args: "100", shutdown_time: 20, expected_final_state: { signaled: SIGTERM } }
  client:
    network_node_id: 0
    processes:
      - { path: sh, args: "-c 'until [ -e seen ]; do sleep 0.1; done; cat seen ../../../motto'" }
      - { path: sh, args: [-c, 'printenv WORD > s; mv s seen'], environment: { WORD: hello }, start_time: 200 ms }
"#;

const KOLLAPS: &str = r#"<experiment boot="kollaps:2.0">
  <services>
    <service name="board" image="board" supervisor="true"/>
    <service name="client" image="./image.tar" command="['sleep', '9']"/>
    <service name="server" image="./image.tar" command="sleep 9" colour="red"/>
  </services>
  <bridges><bridge name="s1"/><bridge name="s2"/></bridges>
  <links>
    <link origin="client" dest="s1" latency="10" upload="5Mbps" download="50Mbps" network="n"/>
    <link origin="s1" dest="s2" latency="20" upload="100Mbps" download="100Mbps" drop="0.01" network="n"/>
    <link origin="s2" dest="server" latency="5" upload="100Mbps" download="20Mbps" network="n"/>
  </links>
  <dynamic>
    <schedule name="client" time="0.1" action="join"/>
    <schedule name="server" time="0" action="join" amount="2"/>
    <schedule origin="s1" dest="client" time="0.2" upload="1Mbps"/>
    <schedule origin="s1" dest="s2" time="0.3" action="leave"/>
    <schedule name="server" time="0.4" action="crash"/>
    <schedule name="server" time="0.5" action="leave"/>
    <schedule name="client" time="0.5" action="crash"/>
  </dynamic>
</experiment>"#;

fn lab_with_image() -> Lab {
    let lab = Lab::new();
    output_of(Command::new("sh").args(["-ec", BUILD]).current_dir(lab.path("")));
    lab
}

/// The scenario, whose comments have each of `differences`, as has the command's output.
fn import(lab: &Lab, name: &str, text: &str, differences: &[&str]) -> String {
    lab.write(name, text);
    for command in ["up", "check"] {
        lab.testbed(&[command, name]).expect(2, &[&format!("testbed import {name}")]);
    }
    lab.testbed(&["import", name, "-o", "imported.yaml"])
        .expect(0, differences)
        .expect(0, &["testbed up imported.yaml"]);
    let scenario = std::fs::read_to_string(lab.path("imported.yaml")).unwrap();
    for difference in differences {
        assert!(
            scenario.lines().any(|line| line.starts_with('#') && line.contains(difference)),
            "{scenario}"
        );
    }
    scenario.replace("clock: virtual\n", "")
}

/// The one-way delay between two nodes of the imported scenario, in milliseconds.
fn delay(lab: &Lab, from: &str, to: &str) -> f64 {
    lab.testbed(&["path", "imported.yaml", from, to, "--json"]).json()["delay_ms"].as_f64().unwrap()
}

fn write_all(lab: &Lab, files: &[(&str, &str)]) {
    for (name, text) in files {
        std::fs::create_dir_all(lab.path(name).parent().unwrap()).unwrap();
        lab.write(name, text);
    }
}

#[test]
fn a_compose_project_starts_in_order_with_its_variables_and_volumes() {
    let lab = lab_with_image();
    lab.write(".env", "WORD='tea'\n");
    let scenario = import(
        &lab,
        "compose.yaml",
        COMPOSE,
        &["left out `ports`", "debug: is left out", "client-1 to client-2"],
    );
    let run = lab.pass(&format!(
        "{}stop: {{ when: complete, timeout: 60s }}",
        scenario.replace("count: 2", "count: 2\n    complete: exit")
    ));
    assert_eq!([run.log("client-1").trim(), run.log("client-2").trim()], ["tea costs $5"; 2]);
}

#[test]
fn a_shadow_configuration_keeps_its_graph_and_runs_every_process() {
    let lab = Lab::new();
    lab.write("motto", "world\n");
    let scenario = import(
        &lab,
        "shadow.yaml",
        SHADOW,
        &["`general.bootstrap_end_time` has no equivalent", "for.ever: is called `for-ever`"],
    );
    let path = lab.testbed(&["path", "imported.yaml", "client", "for-ever", "--json"]).json();
    assert!(path["delay_ms"] == 30.0 && path["rate_bit_s"] == 2_000_000, "{path}");
    assert!(scenario.contains("{ at: 20s, stop: for-ever }"), "{scenario}");
    let run = lab.pass(&scenario.replace("after: 60s", "when: complete, timeout: 60s"));
    assert_eq!(run.log("client").split_whitespace().collect::<Vec<_>>(), ["hello", "world"]);
}

#[test]
fn a_kollaps_experiment_keeps_its_links_and_its_events() {
    let lab = lab_with_image();
    let scenario =
        import(&lab, "topology.xml", KOLLAPS, &["board: is left out", "server: `colour` has no equivalent"]);
    for (from, to, rate) in [("client", "server-2", 5_000_000), ("server-1", "client", 20_000_000)] {
        let path = lab.testbed(&["path", "imported.yaml", from, to, "--json"]).json();
        assert!(path["delay_ms"] == 35.0 && path["rate_bit_s"] == rate, "{path}");
    }
    let steps = [
        "{ at: 200ms, link: { node: client, set: { down: { rate: 1mbit } } } }",
        "{ at: 300ms, link: { between: [s1, s2], set: { forward: { closed: true } } } }",
        "{ at: 400ms, kill: [server-1] }",
        "{ at: 500ms, stop: [server-2] }",
    ];
    assert!(steps.iter().all(|step| scenario.contains(step)), "{scenario}");
    lab.pass(&scenario);
}

#[test]
fn what_cannot_be_imported_is_refused_with_the_reason() {
    let lab = Lab::new();
    let files = [
        ("nodes: { a: {} }", "needs no import"),
        ("services: { a: { image: '${T_IMAGE:?name one}' } }", "name one"),
        ("services: { a: { image: a, depends_on: [b] } }", "no service `b`"),
        ("services: { a: { extends: b } }", "docker compose config"),
        ("services: { a: { image: a, secrets: [key] } }", "`key` is not among the file's `secrets`"),
        ("<shadow stoptime='60'/>", "Shadow 1"),
        (
            "<experiment><services><service name='a' image='a'/></services></experiment>",
            "no link leads to `a`",
        ),
    ];
    for (text, reason) in files {
        lab.write("file", text);
        lab.testbed(&["import", "file"]).expect(2, &[reason]);
    }
}
