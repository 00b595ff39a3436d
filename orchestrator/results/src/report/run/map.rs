//! The routes in use and the nodes at their ends,
//! with what `run.js` needs to show an item spreading over them.

use std::collections::HashMap;
use std::f64::consts::PI;
use std::fmt::Write;

use indexmap::IndexMap;
use maud::{Markup, PreEscaped, html};
use petgraph::unionfind::UnionFind;
use serde::Deserialize;
use testbed_input::csv_text;

use super::links::Pipe;
use crate::folder::{Folder, ROUTERS};
use crate::metrics::Ledger;
use crate::report::drawing::Drawing;
use crate::report::figures::count;
use crate::report::layout::{Line, Spot, by_place, radial};
use crate::report::markup::xml;
use crate::report::page::picture_in_two_layouts;

/// A network of up to this many routers is drawn whole.
const SMALL: usize = 60;
/// More links than this, crossing as they please, hide each other.
const MOST_CROSSING: usize = 120;
const MOST_DOTS: usize = 10_000;
/// How many times of delivery the page carries, over all the items that it offers.
const MOST_TIMES: usize = 100_000;
const MOST_ITEMS: usize = 50;

#[derive(Deserialize)]
struct Router {
    name: String,
    x: Option<f64>,
    y: Option<f64>,
}

/// Something that spreads: its name, and for each node how long it took to get there.
struct Spread {
    name: String,
    source: Option<usize>,
    times: HashMap<usize, f64>,
}

pub fn section(ledger: &Ledger, pipes: &[Pipe], folder: &Folder) -> Markup {
    let routers: Vec<Router> = folder.read_table(ROUTERS);
    let (spots, lines, homes) = in_use(ledger, &routers, pipes);
    if spots.len() < 2 || homes.is_empty() {
        return html! {};
    }
    let nodes: Vec<_> = homes.iter().copied().step_by(homes.len().div_ceil(MOST_DOTS)).collect();
    let (tree, others) = spanning_tree(spots.len(), &lines);
    let places = by_place(&spots);
    let is_tangled = spots.len() > SMALL && places.as_ref().is_some_and(|places| is_tangled(places, &lines));
    let mut views = [
        places.map(|places| {
            ("by place", places, lines.iter().take(MOST_CROSSING).copied().collect::<Vec<_>>())
        }),
        Some((
            "by route",
            radial(spots.len(), &tree),
            [&tree[..], &others[..others.len().min(MOST_CROSSING / 4)]].concat(),
        )),
    ];
    if is_tangled {
        views.reverse();
    }
    let views: Vec<_> = views.into_iter().flatten().take(if spots.len() <= SMALL { 1 } else { 2 }).collect();
    let spreads = spreads(ledger, (MOST_TIMES / nodes.len()).min(MOST_ITEMS));
    html! {
        h2 { "The network" }
        p.quiet {
            "Each large dot is a node that was online. The more a link carried, the thicker it is."
            @if spots.len() <= SMALL { " A router's name is left out where it would cover another." }
            @if spots.len() < routers.len() {
                " Only the " (count(spots.len() as u64)) " routers in use are drawn."
            }
            @if nodes.len() < homes.len() { " Only " (count(nodes.len() as u64)) " of the nodes are drawn." }
        }
        #map {
            .controls {
                @if views.len() > 1 {
                    select.view aria-label="Layout" { @for (name, ..) in &views { option { (name) } } }
                }
                @if !spreads.is_empty() {
                    select.item aria-label="Item" { @for spread in &spreads {
                        @let times = nodes.iter().map(|(node, _)| {
                            spread.times.get(node).map(|time| format!("{time:.4}")).unwrap_or_default()
                        });
                        @let source = nodes.iter().position(|&(node, _)| Some(node) == spread.source);
                        option data-times=(times.collect::<Vec<_>>().join(",")) data-source=[source] {
                            (spread.name)
                        }
                    } }
                    input type="range" max="1000" value="500" aria-label="Time";
                    output {}
                }
            }
            @for (index, (_, places, shown)) in views.into_iter().enumerate() { .view hidden[index > 0] {
                @let hidden = lines.len() - shown.len();
                (view(ledger, &nodes, &spots, &places, shown))
                @if hidden > 0 {
                    p.quiet {
                        "The " (count(hidden as u64)) " quietest links that would cross these are left out."
                    }
                }
            } }
        }
    }
}

fn view(
    ledger: &Ledger,
    nodes: &[(usize, usize)],
    spots: &[Spot<'_>],
    places: &[[f64; 2]],
    lines: Vec<Line>,
) -> Markup {
    let row = |&([a, b], load): &Line| {
        vec![spots[a].name.to_owned(), spots[b].name.to_owned(), format!("{:.3}", load * 100.0)]
    };
    let csv = csv_text(&["Router", "Router", "Load (% of the busiest link's)"], lines.iter().map(row));
    let mut drawing = Drawing::new(spots, places);
    let dots = dots(ledger, nodes, &mut drawing);
    picture_in_two_layouts(&PreEscaped(drawing.to_svg(lines, &dots)), Some(csv))
}

/// The routers to draw, the links between them with the busiest first,
/// and each node with its router among them.
fn in_use<'a>(
    ledger: &Ledger,
    routers: &'a [Router],
    pipes: &[Pipe],
) -> (Vec<Spot<'a>>, Vec<Line>, Vec<(usize, usize)>) {
    let known: HashMap<_, _> = routers.iter().map(|router| (&*router.name, router)).collect();
    let mut spots = IndexMap::new();
    let mut spot_of = |name: &str| {
        let &Router { ref name, x, y } = *known.get(name)?;
        Some(spots.insert_full(name, Spot { name, position: x.zip(y).map(<[f64; 2]>::from), nodes: 0 }).0)
    };
    let homes = ledger
        .header
        .nodes
        .iter()
        .enumerate()
        .filter(|&(index, _)| ledger.nodes[index].was_online())
        .filter_map(|(index, node)| Some((index, spot_of(&node.router)?)))
        .collect();
    let mut loads = IndexMap::<_, f64>::new();
    for pipe in
        pipes.iter().filter(|pipe| pipe.owner().is_none() && (pipe.bytes > 0 || routers.len() <= SMALL))
    {
        if let Some((a, b)) = spot_of(&pipe.from).zip(spot_of(&pipe.to)).filter(|(a, b)| a != b) {
            *loads.entry([a.min(b), a.max(b)]).or_default() += pipe.bytes as f64;
        }
    }
    let most = loads.values().copied().fold(1.0, f64::max);
    let mut lines: Vec<_> = loads.into_iter().map(|(ends, bytes)| (ends, bytes / most)).collect();
    lines.sort_by(|a, b| b.1.total_cmp(&a.1));
    (spots.into_values().collect(), lines, homes)
}

/// Whether links reach so far across the picture that it is a tangle,
/// as when routers are scattered at random.
fn is_tangled(places: &[[f64; 2]], lines: &[Line]) -> bool {
    let distance = |a: usize, b: usize| (places[a][0] - places[b][0]).hypot(places[a][1] - places[b][1]);
    let linked = lines.iter().map(|&([a, b], _)| distance(a, b)).sum::<f64>() / lines.len() as f64;
    let count = places.len();
    let any = (0..count).map(|spot| distance(spot, (spot + count / 2) % count)).sum::<f64>() / count as f64;
    linked > any * 0.6
}

/// Splits `lines` into the earliest that join all the spots, and the others.
fn spanning_tree(spots: usize, lines: &[Line]) -> (Vec<Line>, Vec<Line>) {
    let mut joined = UnionFind::new(spots);
    lines.iter().partition(|&&([a, b], _)| joined.union(a, b))
}

/// The nodes of one router lie around it like the seeds of a sunflower.
fn dots(ledger: &Ledger, nodes: &[(usize, usize)], drawing: &mut Drawing<'_>) -> String {
    let radius = (75.0 / (nodes.len() as f64).sqrt()).clamp(1.8, 6.0);
    let mut placed = vec![0.0_f64; drawing.points.len()];
    let mut svg = String::new();
    for &(node, spot) in nodes {
        let [x, y] = drawing.points[spot];
        let seed = placed[spot];
        placed[spot] += 1.0;
        let distance = seed.sqrt() * radius * 1.45 + seed.min(1.0) * radius * 0.6;
        let angle = seed * PI * (3.0 - 5_f64.sqrt());
        drawing.overlay_radii[spot] = distance + radius;
        let _ = write!(
            svg,
            r#"<circle cx="{:.1}" cy="{:.1}" r="{radius:.1}"><title>{}</title></circle>"#,
            x + distance * angle.cos(),
            y + distance * angle.sin(),
            xml(&ledger.header.nodes[node].name)
        );
    }
    format!(r##"<g class="dots" fill="#d55e00" stroke="#fff" stroke-width="{:.1}">{svg}</g>"##, radius / 6.0)
}

fn spreads(ledger: &Ledger, most: usize) -> Vec<Spread> {
    let completions = ledger.all_conditions().filter_map(|task| Some((task.node, ledger.duration(&task)?)));
    let completion = Spread { name: "completion".to_owned(), source: None, times: completions.collect() };
    let items = ledger.items.iter().filter_map(|(id, item)| Some((id, item, item.published?)));
    let items = items.step_by(ledger.published.div_ceil(most).max(1)).map(|(id, item, publication)| {
        let times = item.delivered.iter().map(|(&node, at)| (node, (at - publication.at).max(0.0)));
        Spread {
            name: id.clone(),
            source: Some(publication.by),
            times: times.chain([(publication.by, 0.0)]).collect(),
        }
    });
    items.chain(Some(completion).filter(|spread| !spread.times.is_empty())).collect()
}
