//! GML, as the Internet Topology Zoo and Shadow write it.

use std::sync::Arc;

use testbed_input::{Record, Result, xml};

use super::{Format, Head};
use crate::topology::import::attributed::AttributedGraph;
use crate::topology::import::draft::Draft;

pub const FORMAT: Format = Format { name: "gml", recognises, read };

const MAX_DEPTH: usize = 32;

fn recognises(head: &Head<'_>) -> bool {
    head.words().iter().any(|words| words[0] == "graph" || words[0].starts_with("graph["))
        && head.source.text.contains('[')
}

/// Words, brackets and quoted strings. A string keeps its opening quote.
fn tokens(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        while rest.starts_with('#') {
            rest = rest.split_once('\n').map_or("", |(_, next)| next.trim_start());
        }
        let (end, next) = match rest.chars().next()? {
            '[' | ']' => (1, 1),
            '"' => rest[1..].find('"').map_or((rest.len(), rest.len()), |close| (close + 1, close + 2)),
            _ => rest
                .find(|c: char| c.is_whitespace() || c == '[' || c == ']')
                .map_or((rest.len(), rest.len()), |end| (end, end)),
        };
        let token = &rest[..end];
        let after = &rest[next..];
        rest = after;
        Some(token)
    })
}

fn read(draft: &mut Draft) -> Result<()> {
    let source = Arc::clone(&draft.source);
    let mut tokens = tokens(&source.text);
    let mut graph = AttributedGraph::new(draft);
    // The lists that are open, each with its key.
    let mut open: Vec<(String, Record)> = Vec::new();
    while let Some(key) = tokens.next() {
        let place = source.place_of(key);
        if key == "]" {
            let (kind, closed) = open.pop().ok_or_else(|| place.problem("this bracket closes nothing"))?;
            match (&mut open[..], &*kind) {
                ([], "graph") => graph.own = closed,
                ([_], "node") => graph.add_vertex(closed)?,
                ([(_, own)], "edge") => graph.add_edge(closed, own.get("directed") == Some("1"))?,
                ([_, (_, vertex)], "graphics") => ["x", "y"]
                    .into_iter()
                    .for_each(|axis| vertex.push(axis, closed.get(axis).unwrap_or_default())),
                _ => {}
            }
            continue;
        }
        match tokens.next().filter(|&value| value != "]" && key != "[") {
            Some("[") if open.len() == MAX_DEPTH => {
                return Err(place.problem(format!("lists are nested more than {MAX_DEPTH} deep")));
            }
            Some("[") => open.push((key.to_lowercase(), Record::new(place))),
            Some(value) => {
                let value = value.strip_prefix('"').unwrap_or(value);
                if let Some((_, list)) = open.last_mut() {
                    list.push(key, &xml::unescaped(value));
                }
            }
            None => {
                return Err(place
                    .problem(format!("`{key}` has no value"))
                    .help("the file may have been cut short"));
            }
        }
    }
    match open.pop() {
        Some((_, unclosed)) => {
            Err(unclosed.place.problem("this list is never closed").help("the file may have been cut short"))
        }
        None => graph.finish(),
    }
}
