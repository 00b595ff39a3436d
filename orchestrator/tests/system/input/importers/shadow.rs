//! A Shadow configuration means here what it means to Shadow.

use super::{delay, import, write_all};
use crate::support::Lab;

const SWITCH: &str = "network: { graph: { type: 1_gbit_switch } }";

/// Imports a graph twice, written inline and as a file, with the hosts `a` and `b` at these ids.
fn with_graph(graph: &str, [a, b]: [u32; 2], check: impl Fn(&Lab)) {
    for source in [format!("inline: '{graph}'"), "file: { path: graph.gml }".to_owned()] {
        let lab = Lab::new();
        lab.write("graph.gml", graph);
        let hosts = format!("hosts: {{ a: {{ network_node_id: {a} }}, b: {{ network_node_id: {b} }} }}");
        let text =
            format!("general: {{ stop_time: 1 }}\nnetwork: {{ graph: {{ type: gml, {source} }} }}\n{hosts}");
        import(&lab, "shadow.yaml", &text, &[]);
        check(&lab);
    }
}

fn graph(head: &str, labels: [&str; 3], edges: &[(u32, u32, u32)]) -> String {
    let rates = r#"host_bandwidth_up "1 Gbit" host_bandwidth_down "1 Gbit""#;
    let nodes =
        labels.iter().enumerate().map(|(id, label)| format!(r#"node [ id {id} label "{label}" {rates} ]"#));
    let edges =
        edges.iter().map(|(from, to, ms)| format!(r#"edge [ source {from} target {to} latency "{ms} ms" ]"#));
    format!("graph [ {head} {} ]", nodes.chain(edges).collect::<Vec<_>>().join(" "))
}

#[test]
fn a_directed_edge_leads_one_way() {
    let ring = graph("directed 1", ["x", "y", "z"], &[(0, 1, 10), (1, 2, 100), (2, 0, 100)]);
    with_graph(&ring, [0, 1], |lab| assert_eq!([delay(lab, "a", "b"), delay(lab, "b", "a")], [10.0, 200.0]));
}

#[test]
fn a_hosts_node_is_an_id_and_never_a_label() {
    let line = graph("", ["1", "2", "3"], &[(0, 1, 10), (1, 2, 100)]);
    with_graph(&line, [1, 2], |lab| assert_eq!(delay(lab, "a", "b"), 100.0));
}

/// Imports hosts on a switch for the virtual clock.
fn import_hosts(hosts: &str, files: &[(&str, &str)]) -> (Lab, String) {
    let lab = Lab::new().with_kernel();
    write_all(&lab, files);
    let scenario =
        import(&lab, "shadow.yaml", &format!("general: {{ stop_time: 3 }}\n{SWITCH}\nhosts:{hosts}"), &[]);
    (lab, scenario + "clock: virtual\n")
}

#[test]
fn a_process_has_shadows_calendar_addresses_and_arguments() {
    let hosts = r#"
  year: { network_node_id: 0, processes: [{ path: date, args: -u +%F }] }
  literal: { network_node_id: 0, processes: [{ path: echo, args: "$V", environment: { V: filled } }] }
  4uthority: { network_node_id: 0, ip_addr: 100.0.0.1, processes: [] }
  also: { network_node_id: 0, ip_addr: 11.0.0.1, processes: [] }
  client:
    network_node_id: 0
    processes: [{ path: sh, args: [-ec, "cat; getent hosts 4uthority client; ping -c1 100.0.0.1"] }]
"#;
    let (lab, scenario) = import_hosts(hosts, &[]);
    let run = lab.up(&scenario, &[]).passed();
    assert_eq!([run.log("year").trim(), run.log("literal").trim()], ["2000-01-01", "$V"]);
    let log = run.log("client");
    assert_eq!(
        Vec::from_iter(log.split_whitespace().take(4)),
        ["100.0.0.1", "4uthority", "11.0.0.2", "client"]
    );
    assert!(scenario.contains("down: { discipline: codel"), "{scenario}");
}

#[test]
fn a_process_that_does_not_end_as_expected_fails_the_run() {
    let endings = [
        ("{ path: sh, args: [-c, 'cat; exit 1'] }", "exited with status 1"),
        ("{ path: sleep, args: '9' }", "unfinished: a"),
        ("{ path: 'true' }, { path: 'false', start_time: 1, expected_final_state: running }", "status 1"),
    ];
    for (processes, reason) in endings {
        let (lab, scenario) =
            import_hosts(&format!(" {{ a: {{ network_node_id: 0, processes: [{processes}] }} }}"), &[]);
        lab.write("scenario.yaml", scenario);
        lab.testbed(&["up", "scenario.yaml"]).expect(1, &[reason]);
    }
}

#[test]
fn a_host_starts_from_the_template_with_all_that_its_files_lead_to() {
    let files = [
        ("shadow.data.template/hosts/plain/keys/id", "$HOME $V\n"),
        ("shadow.data.template/hosts/relay/torrc", "%include ../../../conf/common\n"),
        ("shadow.data.template/hosts/extra/weights", "heavy\n"),
        ("conf/common", "File ../extra/weights\n"),
    ];
    let hosts = r#"
  plain: { network_node_id: 0, processes: [{ path: cat, args: keys/id, environment: { V: filled } }] }
  relay:
    network_node_id: 0
    processes: [{ path: sh, args: [-ec, "read _ f < torrc; read _ f < $f; cat $f"] }]
"#;
    let (lab, scenario) = import_hosts(hosts, &files);
    let run = lab.up(&scenario, &[]).passed();
    assert_eq!([run.log("plain"), run.log("relay")], ["$HOME $V\n", "heavy\n"]);
}
