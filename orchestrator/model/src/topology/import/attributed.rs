//! A graph whose vertices and edges have named attributes, as GML and GraphML have them.

use std::collections::HashSet;

use testbed_emulator::Probability;
use testbed_input::{Dimension, Record, Result, Sheet, Unit};

use super::columns::{Conventions, LinkColumns};
use super::draft::{self, Draft, Edge};
use super::roles::ROLES;
use crate::link::{LinkSettings, PipeSettings, Spread};
use crate::topology::Router;

/// Whose conventions a file follows, going by the attributes of its vertices.
#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Plain,
    Shadow1,
    Shadow2,
}

pub(super) struct AttributedGraph<'a> {
    draft: &'a mut Draft,
    /// The attributes of the whole graph.
    pub own: Record,
    vertices: Vec<Record>,
    edges: Vec<Record>,
    /// For each edge: its ends, and whether it is one-way.
    ends: Vec<([String; 2], bool)>,
}

fn pair(vertex: &Record, x: &str, y: &str) -> Result<Option<[f64; 2]>> {
    Ok(vertex.number(x)?.zip(vertex.number(y)?).map(<[f64; 2]>::from))
}

fn degrees(vertex: &Record) -> Result<Option<[f64; 2]>> {
    Ok(pair(vertex, "longitude", "latitude")?.or(pair(vertex, "lon", "lat")?))
}

impl<'a> AttributedGraph<'a> {
    pub fn new(draft: &'a mut Draft) -> Self {
        let own = Record::new(draft.source.at(0..0));
        Self { draft, own, vertices: Vec::new(), edges: Vec::new(), ends: Vec::new() }
    }

    pub fn add_vertex(&mut self, vertex: Record) -> Result<()> {
        self.draft.mention(vertex.need("id")?, &vertex.place)?;
        self.vertices.push(vertex);
        Ok(())
    }

    pub fn add_edge(&mut self, mut edge: Record, is_one_way: bool) -> Result<()> {
        let ends = [edge.need("source")?, edge.need("target")?].map(str::to_owned);
        ends.iter().try_for_each(|end| self.draft.mention(end, &edge.place).map(drop))?;
        draft::check_records(self.edges.len() + 1, &edge.place)?;
        edge.remove(&["source", "target", "id", "key", "directed"]);
        self.edges.push(edge);
        self.ends.push((ends, is_one_way));
        Ok(())
    }

    fn dialect(&self) -> Dialect {
        let has = |name| self.vertices.iter().any(|vertex| vertex.get(name).is_some());
        if has("bandwidthup") || has("packetloss") {
            Dialect::Shadow1
        } else if has("host_bandwidth_up") {
            Dialect::Shadow2
        } else {
            Dialect::Plain
        }
    }

    fn conventions(&self, dialect: Dialect) -> Conventions {
        let unit = |key, dimension: Dimension| dimension.unit(self.own.get(key)?);
        let shadow = Conventions { is_loss_a_fraction: true, has_jitter: false, ..Conventions::default() };
        match dialect {
            Dialect::Plain => Conventions {
                delay_unit: unit("delay_unit", Dimension::Delay),
                rate_unit: unit("capacity_unit", Dimension::Rate),
                ..Conventions::default()
            },
            Dialect::Shadow1 => Conventions { delay_unit: Some(Unit::MILLISECOND), ..shadow },
            Dialect::Shadow2 => Conventions { likely_delay_unit: Unit::SECOND, ..shadow },
        }
    }

    pub fn finish(mut self) -> Result<()> {
        let dialect = self.dialect();
        let conventions = self.conventions(dialect);
        let mut off_earth = None;
        for vertex in &self.vertices {
            let degrees = degrees(vertex)?;
            self.draft.is_on_earth |= degrees.is_some();
            off_earth =
                off_earth.or(degrees.filter(|&degrees| !draft::is_on_earth(degrees)).map(|_| &vertex.place));
        }
        let has_degrees = self.draft.is_on_earth;
        // TopoHub's synthetic graphs keep points of a plane in `lon` and `lat`.
        self.draft.is_on_earth &= off_earth.is_none();
        for vertex in &self.vertices {
            let router = Router {
                position: if has_degrees {
                    degrees(vertex)?
                } else {
                    pair(vertex, "x", "y").unwrap_or_default()
                },
                access: access(vertex, &conventions)?.map(Box::new),
                ..Router::named(vertex.get("label").or(vertex.get("name")).unwrap_or_default())
            };
            self.draft.declare(vertex.need("id")?, router, &vertex.place)?;
        }
        if dialect == Dialect::Shadow1 && self.prefers_direct_paths() {
            self.draft.is_direct = true;
            self.draft
                .origin
                .notes
                .push("routes take the fewest hops, as Shadow 1 does in this graph".to_owned());
        }
        spell_out_speeds(&mut self.edges);
        let hints = self.draft.hints.clone();
        let sheet =
            Sheet::gather(&self.draft.source, std::mem::take(&mut self.edges), &ROLES, &hints.choices)?;
        let mut all_ends = self.ends.iter();
        LinkColumns::find(&sheet, &conventions, &hints)?.read(&[], self.draft, |draft, row, edge| {
            let ([from, to], is_one_way) = all_ends.next().expect("each row is an edge");
            if let Some(place) = off_earth.filter(|_| edge.settings.delay.is_none() && edge.length.is_none())
            {
                let help = "correct it, or give each edge a `delay`, or a `dist` in kilometres";
                return Err(place.problem("this longitude or latitude is not on Earth").help(help));
            }
            draft.keeps_loops |= from == to && edge.settings.delay.is_some();
            draft.add([from, to], Edge { is_one_way: *is_one_way, ..edge }, &row.place)
        })
    }

    /// Shadow 1 takes the edge between two vertices if the graph is complete, loops and all,
    /// or if it says so.
    fn prefers_direct_paths(&self) -> bool {
        let pairs: HashSet<_> = self.ends.iter().map(|([a, b], _)| (a.min(b), a.max(b))).collect();
        let is_true = |flag: &str| ["true", "yes", "1"].iter().any(|word| flag.eq_ignore_ascii_case(word));
        pairs.len() * 2 == self.vertices.len() * (self.vertices.len() + 1)
            || self.own.get("preferdirectpaths").is_some_and(is_true)
    }
}

/// The Topology Zoo writes 622 Mbit/s as `LinkSpeed "622"` with `LinkSpeedUnits "M"`. Most of its edges also
/// have the product in `LinkSpeedRaw`, which is then the column that is read, so the others are given it too.
fn spell_out_speeds(edges: &mut [Record]) {
    const RAW: &str = "LinkSpeedRaw";
    const UNITS: &str = "LinkSpeedUnits";
    let has_raw = edges.iter().any(|edge| edge.get(RAW).is_some());
    for edge in edges {
        let Some(name) = edge.get(UNITS).map(|prefix| format!("{prefix}bit/s")) else { continue };
        let Some(unit) = Dimension::Rate.unit(&name) else { continue };
        edge.remove(&[UNITS]);
        edge.push(UNITS, &name);
        if let (true, None, Ok(Some(speed))) = (has_raw, edge.get(RAW), edge.number("LinkSpeed")) {
            edge.push(RAW, &unit.times(speed).to_string());
        }
    }
}

/// What a vertex of Shadow's says of the links of its hosts.
fn access(vertex: &Record, conventions: &Conventions) -> Result<Option<LinkSettings>> {
    let loss = vertex.number("packetloss")?.filter(|&loss| loss != 0.0);
    if loss.is_some_and(|loss| !(0.0..=1.0).contains(&loss)) {
        return Err(vertex.place.problem("this `packetloss` is not a fraction from 0 to 1"));
    }
    let pipe = |way: &str| {
        let names = [
            (format!("host_bandwidth_{way}"), Some(Unit::BIT_PER_SECOND)),
            (format!("bandwidth_{way}"), conventions.rate_unit),
            (format!("bandwidth{way}"), Dimension::Rate.unit("KiB/s")),
        ];
        let rate = names.iter().find_map(|(name, unit)| {
            let value = vertex.get(name)?;
            let bare = value.parse().ok().zip(*unit).map(|(number, unit)| unit.times(number));
            Some(bare.or(Dimension::Rate.multiple(value).map(|rate| rate.size)).ok_or_else(|| {
                let problem =
                    vertex.place.problem(format!("`{name}` is `{value}`, which is not a rate with a unit"));
                problem.help("write it like \"10 Mbit\"")
            }))
        });
        let loss = loss.map(|loss| Spread::fixed(Probability::clamped(loss)));
        Ok(PipeSettings { rate: rate.transpose()?.and_then(draft::rate), loss, ..PipeSettings::default() })
    };
    Ok(Some(LinkSettings([pipe("up")?, pipe("down")?])).filter(|access| *access != LinkSettings::default()))
}
