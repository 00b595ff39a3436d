//! A plan's routers and links, for other tools and for editing by hand.

use serde_json::{Map, Value, json};
use testbed_emulator::{LinkId, PipeSpec, Queue};
use testbed_input::Yaml;
use testbed_model::plan::Plan;
use testbed_model::topology::Placement;

use super::markup::xml;

/// A pipe's settings as a scenario writes them, without those that it leaves at their default.
fn settings(spec: &PipeSpec) -> Vec<(&'static str, String)> {
    let time =
        |time: std::time::Duration| (!time.is_zero()).then(|| format!("{}ms", time.as_nanos() as f64 / 1e6));
    let queue = match spec.queue {
        Queue::Time(queue) => time(queue),
        Queue::Size(size) => Some(format!("{}B", size.0)),
        _ => None,
    };
    let all = [
        ("rate", spec.rate.bits_per_second().map(|bits| format!("{}mbit", bits as f64 / 1e6))),
        ("delay", time(spec.delay).or(Some("0ms".to_owned()))),
        ("jitter", time(spec.jitter.min(spec.delay))),
        ("loss", (spec.loss.fraction() > 0.0).then(|| spec.loss.to_string())),
        ("queue", queue),
    ];
    all.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

/// Each link's ends, and its pipes.
fn links(plan: &Plan) -> impl Iterator<Item = ([&str; 2], [&PipeSpec; 2])> {
    let pipes = (0..).map(|link| LinkId(link).pipes().map(|pipe| plan.graph.spec(pipe)));
    plan.topology
        .links
        .iter()
        .map(|link| link.ends.map(|end| &*plan.topology.routers[end.index()].name))
        .zip(pipes)
}

/// A string that DOT reads as it is.
fn quoted(text: &str) -> String {
    Value::from(text).to_string()
}

pub fn to_yaml(plan: &Plan) -> String {
    let name = |name: &str| name.replace('$', "$$");
    let keys = |spec| -> Map<_, _> {
        settings(spec).into_iter().map(|(key, value)| (key.to_owned(), value.into())).collect()
    };
    let links = links(plan).map(|(ends, [there, back])| {
        let mut link = Map::from_iter([("between".to_owned(), json!(ends.map(name)))]);
        if there == back {
            link.extend(keys(there));
        } else {
            link.insert("forward".to_owned(), keys(there).into());
            link.insert("reverse".to_owned(), keys(back).into());
        }
        link
    });
    let routers = Vec::from_iter(plan.topology.routers.iter().map(|router| name(&router.name)));
    let mut network = json!({ "routers": routers, "links": Vec::from_iter(links) });
    if plan.scenario.network.is_direct.unwrap_or(plan.topology.is_direct) {
        network["routing"] = "direct".into();
    }
    if let Placement::InTurn(attached) = &plan.topology.placement {
        network["attach"] = attached.iter().map(|router| &*routers[router.index()]).collect();
    }
    Yaml::from_json(&json!({ "network": network })).to_document()
}

pub fn to_graphml(plan: &Plan) -> String {
    let key = |name: &str, kind: &str, value: &str| {
        format!("  <key id=\"{name}\" for=\"{kind}\" attr.name=\"{name}\" attr.type=\"{value}\"/>\n")
    };
    let data = |(key, value): (&str, String)| format!("<data key=\"{key}\">{value}</data>");
    let mut text = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
        <graphml xmlns=\"http://graphml.graphdrawing.org/xmlns\">\n"
        .to_owned();
    text.extend(["x", "y"].map(|axis| key(axis, "node", "double")));
    text.extend(["rate", "delay", "jitter", "loss", "queue"].map(|name| key(name, "edge", "string")));
    // Some readers take no mixture of directed and undirected edges.
    let is_directed = links(plan).any(|(_, [there, back])| there != back);
    text += &format!("  <graph edgedefault=\"{}\">\n", if is_directed { "directed" } else { "undirected" });
    text.extend(plan.topology.routers.iter().map(|router| {
        let position: String = router
            .position
            .iter()
            .flat_map(|[x, y]| [("x", x.to_string()), ("y", y.to_string())])
            .map(data)
            .collect();
        format!("    <node id=\"{}\">{position}</node>\n", xml(&router.name))
    }));
    let edges = links(plan).flat_map(|([a, b], [there, back])| {
        std::iter::once((a, b, there)).chain((is_directed && a != b).then_some((b, a, back)))
    });
    text.extend(edges.map(|(from, to, spec)| {
        format!(
            "    <edge source=\"{}\" target=\"{}\">{}</edge>\n",
            xml(from),
            xml(to),
            settings(spec).into_iter().map(data).collect::<String>()
        )
    }));
    text + "  </graph>\n</graphml>\n"
}

pub fn to_dot(plan: &Plan) -> String {
    let label = |spec| settings(spec).into_iter().map(|(_, value)| value).collect::<Vec<_>>().join(" ");
    let mut text = "graph network {\n".to_owned();
    text.extend(plan.topology.routers.iter().map(|router| format!("  {};\n", quoted(&router.name))));
    text.extend(links(plan).map(|([a, b], [there, back])| {
        let label = if there == back { label(there) } else { format!("{} / {}", label(there), label(back)) };
        format!("  {} -- {} [label={}];\n", quoted(a), quoted(b), quoted(&label))
    }));
    text + "}\n"
}
