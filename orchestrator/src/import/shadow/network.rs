//! Shadow's graph, and each host's place in it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use serde_json::json;
use testbed_input::{Dimension, Result, Source, Yaml};
use testbed_model::link::PipeSettings;
use testbed_model::topology::import::{self, Format, Hints};
use testbed_model::topology::{Router, Topology};

use super::{amount, path};
use crate::import::draft::{Draft, Keys, Set, link, literal, rate, time};
use crate::import::keys::Unread;

/// What Shadow calls `1_gbit_switch`.
const SWITCH: &str = r#"graph [ node [ id 0 host_bandwidth_up "1 Gbit" host_bandwidth_down "1 Gbit" ]
    edge [ source 0 target 0 latency "1 ms" ] ]"#;
/// Shadow's queue in front of a host has no limit.
/// CoDel keeps one far shorter than this, unless it is flooded.
const QUEUE: &str = "1s";
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(11, 0, 0, 1);

pub(super) struct Network {
    graph: Topology,
    /// The graph is written out in the scenario, so each host has to be given its vertex's bandwidths.
    is_drawn: bool,
    /// By host.
    addresses: BTreeMap<String, Ipv4Addr>,
}

impl Network {
    /// Writes the scenario's `network`.
    pub fn read(mut keys: Unread<'_>, hosts: &[(Yaml, Yaml)], draft: &mut Draft) -> Result<Self> {
        let mut source = keys.inner("graph")?;
        let format = Format::named("gml");
        let hints = Hints::default();
        let is_gml =
            source.need("type")?.choice("a type of graph", &[("gml", true), ("1_gbit_switch", false)])?;
        let parse = |name, text| import::parse(&Source::inline(name, text), format, &hints);
        let (graph, file) = match source.take("inline") {
            _ if !is_gml => (parse("the switch", SWITCH)?, None),
            Some(inline) => (parse("the inline graph", inline.text()?)?, None),
            None => {
                let mut file = source.inner("file")?;
                if let Some(compression) = file.take("compression") {
                    let help = "unpack the graph with `xz -dk`, and name that file; gzip would do too";
                    return Err(compression.problem("testbed does not read xz").help(help));
                }
                let written = file.need("path")?;
                let path = path(written)?;
                file.report("", &[], draft);
                (
                    import::read(&path, format, &hints).map_err(|problem| problem.or_at(&written.place))?,
                    Some(path),
                )
            }
        };
        // A scenario's own `import` would let a one-way edge be crossed both ways.
        let file = file.filter(|_| one_way(&graph).is_empty());
        let mut network = match &file {
            Some(file) => Keys::from_iter([("import".to_owned(), json!({ "file": draft.path(file) }))]),
            None => draw(&graph, draft),
        };
        if !keys.take("use_shortest_path").map_or(Ok(true), Yaml::read)? {
            network.set("routing", "direct");
        }
        draft.settings.set("network", network);
        draft.note(
            "",
            "TCP is Linux's own, CoDel aims for 5 ms and not 10, and a host that sends faster than its \
             bandwidth loses packets where Shadow makes it wait",
        );
        for keys in [source, keys] {
            keys.report("", &[], draft);
        }
        Ok(Self { graph, is_drawn: file.is_none(), addresses: addresses(hosts)? })
    }

    /// Gives a host's group its router, its link and its address.
    pub fn attach(&self, name: &str, host: &mut Unread<'_>, group: &mut Keys) -> Result<()> {
        let router = self.router(host.need("network_node_id")?)?;
        group.set("at", literal(&router.name));
        let access = router.access.as_deref().filter(|_| self.is_drawn);
        let mut pipes = access.map(|access| access.0.each_ref().map(pipe)).unwrap_or_default();
        for (pipe, key) in pipes.iter_mut().zip(["bandwidth_up", "bandwidth_down"]) {
            pipe.set("rate", host.take(key).map(|own| amount(own, Dimension::Rate).map(rate)).transpose()?);
        }
        pipes[1].set("discipline", "codel");
        pipes[1].set("queue", QUEUE);
        group.set("link", link(pipes, ["up", "down"]));
        if !group.contains_key("count") {
            host.take("ip_addr");
            group.set("address", self.addresses[name].to_string());
        }
        Ok(())
    }

    /// A router whose label has become its name has its id for an alias.
    fn router(&self, vertex: &Yaml) -> Result<&Router> {
        let id = vertex.text()?;
        let routers = &self.graph.routers;
        let by_alias = || routers.iter().find(|router| router.aliases.iter().any(|alias| alias == id));
        let router = routers.iter().find(|router| router.name == id).or_else(by_alias);
        router.ok_or_else(|| vertex.problem(format!("the graph has no node with the id {id}")))
    }
}

/// The links that lead only from their first end to their second, in order.
fn one_way(graph: &Topology) -> &[usize] {
    graph.origin.as_ref().map_or(&[], |origin| &origin.one_way)
}

fn pipe(settings: &PipeSettings) -> Keys {
    let mut keys = Keys::new();
    let bits = settings.rate.as_ref().and_then(|capacity| capacity.at(0.5).bits_per_second());
    keys.set("rate", bits.map(|bits| rate(bits as f64)));
    keys.set("delay", settings.delay.map(|delay| time(delay.low.as_secs_f64())));
    keys.set("loss", settings.loss.filter(|loss| loss.low.fraction() > 0.0).map(|loss| loss.low.to_string()));
    keys
}

fn draw(graph: &Topology, draft: &mut Draft) -> Keys {
    let name = |router: &Router| literal(&router.name);
    let links = graph.links.iter().enumerate().map(|(index, edge)| {
        let mut keys = Keys::new();
        let mut pipes = edge.own_settings().0.each_ref().map(pipe);
        keys.set("between", edge.ends.map(|end| name(&graph.routers[end.index()])).to_vec());
        pipes[1].set("closed", one_way(graph).binary_search(&index).is_ok().then_some(true));
        keys.extend(link(pipes, ["forward", "reverse"]));
        keys
    });
    let mut network = Keys::new();
    network.set("routers", graph.routers.iter().map(name).collect::<Vec<_>>());
    network.set("links", links.collect::<Vec<_>>());
    for guess in graph.origin.iter().flat_map(|origin| origin.guesses(false)) {
        draft.note("", guess);
    }
    network
}

/// Hosts without an `ip_addr` take the free addresses from 11.0.0.1 on, in the order of their names.
fn addresses(hosts: &[(Yaml, Yaml)]) -> Result<BTreeMap<String, Ipv4Addr>> {
    let mut given = BTreeMap::new();
    for (name, host) in hosts {
        let read = |address: &Yaml| {
            let text = address.text()?;
            text.parse::<Ipv4Addr>().map_err(|_| address.problem(format!("`{text}` is not an IPv4 address")))
        };
        let address = host.get("ip_addr").filter(|address| !address.is_null()).map(read).transpose()?;
        given.insert(name.read::<String>()?, address);
    }
    let taken: BTreeSet<_> = given.values().flatten().copied().collect();
    let is_free = |address: &Ipv4Addr| !matches!(address.octets()[3], 0 | 255) && !taken.contains(address);
    let mut free = (FIRST_ADDRESS..).filter(is_free);
    Ok(given
        .into_iter()
        .filter_map(|(name, address)| Some((name, address.or_else(|| free.next())?)))
        .collect())
}
