//! GraphML, as the Internet Topology Zoo and Shadow 1 write it.

use std::collections::HashMap;
use std::sync::Arc;

use testbed_input::xml::{self, Element};
use testbed_input::{Record, Result};

use super::Format;
use crate::topology::import::attributed::AttributedGraph;
use crate::topology::import::draft::Draft;

pub const FORMAT: Format = Format {
    name: "graphml",
    recognises: |head| head.starts_with('<') && head.source.text.contains("<graphml"),
    read,
};

fn read(draft: &mut Draft) -> Result<()> {
    let source = Arc::clone(&draft.source);
    let (mut names, mut defaults) = (HashMap::new(), Vec::new());
    let mut graph = AttributedGraph::new(draft);
    xml::walk(&source, |Element { name, mut attributes, text }, open| {
        let Some(parent) = open.last_mut() else { return Ok(()) };
        let applying =
            defaults.iter().filter(|(kind, ..): &&(String, String, String)| *kind == name || kind == "all");
        for (_, key, value) in applying {
            attributes.push(key, value);
        }
        match &*name {
            "default" => parent.text = text,
            "key" => {
                let key = attributes.get("attr.name").unwrap_or(attributes.need("id")?).to_owned();
                let default = (!text.trim().is_empty() && defaults.len() < Record::MAX_LENGTH)
                    .then(|| (attributes.get("for").unwrap_or("all").to_owned(), key.clone(), text));
                defaults.extend(default);
                names.insert(attributes.need("id")?.to_owned(), key);
            }
            "data" => {
                let key = attributes.need("key")?;
                parent.attributes.push(names.get(key).map_or(key, String::as_str), &text);
            }
            "node" => graph.add_vertex(attributes)?,
            "graph" => graph.own = attributes,
            "edge" => {
                let is_one_way = attributes
                    .get("directed")
                    .map_or(parent.attributes.get("edgedefault") == Some("directed"), |directed| {
                        directed == "true"
                    });
                graph.add_edge(attributes, is_one_way)?;
            }
            "hyperedge" => {
                return Err(attributes
                    .place
                    .problem("a link has two ends, so a hyperedge cannot be one")
                    .help("replace it with a vertex and edges"));
            }
            _ => {}
        }
        Ok(())
    })?;
    graph.finish()
}
