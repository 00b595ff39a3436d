//! A Kollaps experiment means here what it means to Kollaps.

use super::{delay, import};
use crate::support::Lab;

/// `a` is at the bridge s1 and `b` at s2. They are 12 ms apart by way of s3, besides what `links` adds.
fn experiment(links: &str, rest: &str) -> String {
    let both_ways =
        [("a", "s1", 1), ("b", "s2", 1), ("s1", "s3", 5), ("s3", "s2", 5)].map(|(origin, dest, ms)| {
            format!(
                r#"<link origin="{origin}" dest="{dest}" latency="{ms}" upload="1Gbps" download="1Gbps"/>"#
            )
        });
    format!(
        r#"<experiment><services><service name="a"/><service name="b"/></services>
        <bridges><bridge name="s1"/><bridge name="s2"/><bridge name="s3"/></bridges>
        <links>{}{links}</links>{rest}</experiment>"#,
        both_ways.concat()
    )
}

const DIRECT: &str = r#"<link origin="s1" dest="s2" latency="100" upload="1Gbps" download="1Gbps"/>"#;

#[test]
fn routes_follow_the_config_and_links_lead_one_way_without_a_download() {
    let there = r#"<link origin="s1" dest="s2" latency="100" upload="1Gbps"/>"#;
    let back = r#"<link origin="s2" dest="s1" latency="30" upload="1Gbps"/>"#;
    let cases = [
        (experiment(DIRECT, r#"<config><property shortest_path="latency"/></config>"#), [12.0, 12.0]),
        (experiment(DIRECT, r#"<config shortest_path="latency"/>"#), [102.0, 102.0]),
        (experiment(there, ""), [102.0, 12.0]),
        (experiment(&format!("{there}{back}"), ""), [102.0, 32.0]),
    ];
    for (text, delays) in cases {
        let lab = Lab::new();
        import(&lab, "topology.xml", &text, &[]);
        assert_eq!([delay(&lab, "a", "b"), delay(&lab, "b", "a")], delays, "{text}");
    }
}

#[test]
fn a_link_leaves_one_way_and_stays_away_when_its_bridge_returns() {
    let events = r#"<dynamic>
        <schedule origin="s1" dest="s2" time="1" action="leave"/>
        <schedule name="s1" time="2" action="leave"/>
        <schedule name="s1" time="3" action="join"/>
        <schedule origin="s1" dest="s2" time="4" action="join"/>
    </dynamic>"#;
    let lab = Lab::new().with_kernel();
    let scenario = import(&lab, "topology.xml", &experiment(DIRECT, events), &[]);
    let pings = (0..5).map(|second| {
        format!("  - {{ at: {second}.5s, exec: {{ node: a, run: ping -c1 -W0.3 b, expect: any }} }}\n")
    });
    let scenario = scenario.replace("timeline:\n", &format!("timeline:\n{}", pings.collect::<String>()));
    let run = lab.up(&format!("{scenario}clock: virtual\nstop: {{ after: 5s }}"), &[]).passed();
    // The third ping is lost, while the bridge is away.
    assert_eq!(
        Vec::from_iter(run.round_trips("a").into_iter().map(f64::round)),
        [204.0, 114.0, 114.0, 204.0]
    );
}
