//! What stands around a table's figures: titles, totals, and names that are spelt in two ways.

use testbed_input::{Problem, Source};
use testbed_model::churn;
use testbed_model::plan::Plan;
use testbed_model::scenario::{Overrides, Scenario};
use testbed_model::topology::{Topology, import};

fn network(text: &str) -> Result<Topology, Problem> {
    import::parse(&Source::inline("file", text), None, &import::Hints::default())
}

fn trace(text: &str) -> Result<churn::Trace, Problem> {
    churn::Format::parse(&Source::inline("file", text), None, &churn::Hints::default())
        .map(|(_, trace)| trace)
}

fn routers(text: &str) -> Vec<String> {
    network(text).unwrap().routers.into_iter().map(|router| router.name).collect()
}

fn first_delay_us(topology: &Topology) -> u128 {
    topology.links[0].own_settings().0[0].delay.unwrap().low.as_micros()
}

#[test]
fn the_topology_zoos_speeds_have_their_unit_beside_them() {
    let edge = |speed| format!("edge [ source 0 target 1 {speed} ]");
    let bare = edge(r#"LinkSpeed "622" LinkSpeedUnits "M" LinkLabel "622 Mbps""#);
    let others = [
        r#"LinkSpeed "2.5" LinkSpeedUnits "G""#,
        r#"LinkSpeed "2.5" LinkSpeedUnits "G" LinkSpeedRaw 2500000000.0"#,
    ];
    for other in others.map(edge) {
        let topology = network(&format!("graph [ node [ id 0 ] node [ id 1 ] {bare} {other} ]")).unwrap();
        let rate =
            |link: usize| topology.links[link].own_settings().0[0].rate.as_ref()?.at(0.0).bits_per_second();
        assert_eq!([0, 1].map(rate), [Some(622_000_000), Some(2_500_000_000)], "{other}");
    }
}

#[test]
fn totals_are_no_site() {
    let matrices = [
        "From,A,B,C,Total\nA,0,30,44,74\nB,30,0,38,68\nC,44,38,0,82\nTotal,74,68,82,224\n",
        ",A,B,C,Grand Total\nA,0,30,44,74\nB,30,0,38,68\nC,44,38,0,82\n",
        "Average,A,B,C\nA,0,30,44\nB,30,0,38\nC,44,38,0\nAverage,37,34,41\n",
        ",Sum,A,B,C\nSum,224,74,68,82\nA,74,0,30,44\nB,68,30,0,38\nC,82,44,38,0\n",
        "A B C Total\nA 0 30 44 74\nB 30 0 38 68\nC 44 38 0 82\n",
        r#"{ "A": { "B": 30, "C": 44, "total": 74 }, "B": { "C": 38 }, "total": { "A": 74 } }"#,
    ];
    for text in matrices {
        assert_eq!(routers(text), ["A", "B", "C"], "{text}");
        let topology = network(text).unwrap();
        assert_eq!(first_delay_us(&topology), 15_000, "{text}");
        assert!(
            topology.origin.unwrap().guesses(false).any(|guess| guess.contains("taken for totals")),
            "{text}"
        );
    }
    let problem = network(&matrices[0].replace("Total", "Gesamt")).unwrap_err().in_full();
    assert!(problem.contains("`Gesamt` is the sum") && problem.contains("`format: matrix`"), "{problem}");
}

#[test]
fn a_name_is_one_however_its_spaces_and_accents_are_written() {
    let json = r#"{ "Bern ": { " Cork": 44, "Li\u00e8ge": 9 }, "Cork": { "Bern": 44, "Lie\u0300ge": 20 } }"#;
    assert_eq!(routers(json), ["Bern", "Cork", "Liège"]);
    let problem = network(&json.replace(" Cork", "cork")).unwrap_err().to_string();
    assert!(problem.contains("`cork` and `Cork`"), "{problem}");

    let links = "source,target,delay_ms\nLi\u{e8}ge,Bern,4\nLie\u{300}ge,Cork,9\n";
    assert_eq!(routers(links), ["Liège", "Bern", "Cork"]);
    assert_eq!(trace("host,start,end\n\u{e9},0,5\ne\u{301},7,9\n").unwrap().hosts.len(), 1);

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("links.csv");
    std::fs::write(&file, links).unwrap();
    let nodes = "{ a: { at: Li\u{e8}ge }, b: { at: Lie\u{300}ge } }";
    let text = format!("network: {{ import: {{ file: {} }} }}\nnodes: {nodes}", file.display());
    let plan = Plan::new(Scenario::from_text("test", &text, &Overrides::default()).unwrap()).unwrap();
    assert!(plan.graph.nodes().all(|node| plan.domain_of(node) == "Liège"));
}

const LINKS: &str = "source,target,delay,rate_mbps,loss\na,b,9,100,0.05\nb,c,24,100,0\n";
const SESSIONS: &str = "host,start,end\na,0,60\nb,30,1500\n";

#[test]
fn a_title_that_contradicts_an_assumption_is_quoted_with_the_key_that_settles_it() {
    let of_links = [
        ("Round-trip times between our sites", "`times:"),
        ("# measured with ping", "`times:"),
        ("Our links, RTTs", "`times:"),
        ("Delays in microseconds", "`units:"),
        ("Delays (us)", "`units:"),
        ("Loss as a percentage", "`units:"),
    ];
    let of_sessions = [
        "Sessions (times in minutes)",
        "# unit: h",
        "Hours since the start",
        "Sessions [ms]",
        "In units of 5 min",
    ];
    let refusals = of_links
        .map(|(title, key)| (title, key, network(&format!("{title}\n{LINKS}")).err()))
        .into_iter()
        .chain(of_sessions.map(|title| (title, "`units:", trace(&format!("{title}\n{SESSIONS}")).err())));
    for (title, key, problem) in refusals {
        let problem = problem.expect(title).in_full();
        assert!(problem.contains(title.trim_start_matches("# ")) && problem.contains(key), "{problem}");
    }
    let hints = import::Hints { is_round_trip: Some(true), ..import::Hints::default() };
    let settled = import::parse(&Source::inline("file", &format!("Round trips\n{LINKS}")), None, &hints);
    assert_eq!(first_delay_us(&settled.unwrap()), 4500);
}

#[test]
fn any_other_title_changes_nothing() {
    for title in ["Delays in ms", "Two-way links in US cities", "Measured for hours", "One-way delays"] {
        assert_eq!(first_delay_us(&network(&format!("{title}\n{LINKS}")).expect(title)), 9000);
    }
    for title in ["Times in seconds", "The last 24 hours", "Sessions over two days", "Second run, day 3"] {
        assert_eq!(trace(&format!("{title}\n{SESSIONS}")).expect(title).hosts[0].sessions[0].down, 60.0);
    }
    let stated = trace("Times in minutes\nhost,start_s,end_s\na,0,60\n").unwrap();
    assert_eq!(stated.hosts[0].sessions[0].down, 60.0);
}
