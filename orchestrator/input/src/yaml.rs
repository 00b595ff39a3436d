//! A YAML document as a tree that remembers where each value was written.
//!
//! Scalars stay text until a reader says what it wants, so `010`, `1.10` and `no` mean what they say.

mod write;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use granit_parser::{Event, Parser, ScalarStyle, ScanError, Span};

use crate::{Place, Problem, Result, Source};

const MAX_DEPTH: usize = 32;
/// What aliases may add to a document, where a value weighs one and so do 16 bytes of text.
const MAX_ALIASED_WEIGHT: usize = 2_000_000;

#[derive(Clone, Debug)]
pub struct Yaml {
    pub value: Value,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Text(String),
    List(Vec<Yaml>),
    /// Keys are text, and unique.
    Map(Vec<(Yaml, Yaml)>),
}

impl Yaml {
    pub fn parse(source: &Arc<Source>) -> Result<Self> {
        let parser = Parser::new_from_str(&source.text);
        let mut builder = Builder { source, events: parser, anchors: HashMap::new(), aliased: 0 };
        let mut document = Self { value: Value::Null, place: source.at(0..0) };
        while let Some((event, place)) = builder.next()? {
            if event.is_node() {
                let next = builder.node(event, place, 0)?;
                match (&document.value, &next.value) {
                    (Value::Null, _) => document = next,
                    (_, Value::Null) => {}
                    _ => {
                        return Err(next.problem("a second document starts here").help("keep one to a file"));
                    }
                }
            }
        }
        Ok(document)
    }

    pub fn from_text(text: impl Into<String>, place: &Place) -> Self {
        Self { value: Value::Text(text.into()), place: place.clone() }
    }

    pub fn from_items(items: impl IntoIterator<Item = Self>, place: &Place) -> Self {
        Self { value: Value::List(items.into_iter().collect()), place: place.clone() }
    }

    pub fn empty_map(place: &Place) -> Self {
        Self { value: Value::Map(Vec::new()), place: place.clone() }
    }

    pub fn problem(&self, message: impl Into<String>) -> Problem {
        self.place.problem(message)
    }

    pub fn as_text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        let Value::Map(entries) = &self.value else { return None };
        entries.iter().find(|(name, _)| name.as_text() == Some(key)).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Self> {
        let Value::Map(entries) = &mut self.value else { return None };
        entries.iter_mut().find(|(name, _)| name.as_text() == Some(key)).map(|(_, value)| value)
    }

    pub fn remove(&mut self, key: &str) -> Option<Self> {
        let Value::Map(entries) = &mut self.value else { return None };
        let index = entries.iter().position(|(name, _)| name.as_text() == Some(key))?;
        Some(entries.remove(index).1)
    }

    /// Sets a key of a map, and does nothing to any other value.
    pub fn set(&mut self, key: &str, value: Self) {
        if let Some(old) = self.get_mut(key) {
            *old = value;
        } else if let Value::Map(entries) = &mut self.value {
            entries.push((Self::from_text(key, &value.place), value));
        }
    }

    fn weight_and_depth(&self) -> (usize, usize) {
        let add = |(weight, depth): (usize, usize), child: &Self| {
            let (child_weight, child_depth) = child.weight_and_depth();
            (weight + child_weight, depth.max(child_depth + 1))
        };
        match &self.value {
            Value::Null => (1, 0),
            Value::Text(text) => (1 + text.len() / 16, 0),
            Value::List(items) => items.iter().fold((1, 0), add),
            Value::Map(entries) => entries.iter().flat_map(|(key, value)| [key, value]).fold((1, 0), add),
        }
    }
}

struct Builder<'a, I> {
    source: &'a Arc<Source>,
    events: I,
    anchors: HashMap<usize, Yaml>,
    aliased: usize,
}

impl<'a, I: Iterator<Item = Result<(Event<'a>, Span), ScanError>>> Builder<'a, I> {
    fn next(&mut self) -> Result<Option<(Event<'a>, Place)>> {
        match self.events.next().transpose() {
            Ok(event) => {
                Ok(event.map(|(event, span)| (event, self.source.at(span.byte_range().unwrap_or(0..0)))))
            }
            Err(error) => Err(self.syntax_problem(&error)),
        }
    }

    fn syntax_problem(&self, error: &ScanError) -> Problem {
        let text = &self.source.text;
        let start = text.char_indices().nth(error.marker().index()).map_or(text.len(), |(start, _)| start);
        let line = text[..start].rfind('\n').map_or(0, |end| end + 1);
        let line = text[line..].lines().next().unwrap_or_default();
        let help = match line {
            _ if line.trim_start_matches(' ').starts_with('\t') => "indent with spaces, not tabs",
            _ if line.contains("${") => "inside { } or [ ], put a value that has ${name} in quotes",
            _ => {
                "check the indentation and brackets, and put quotes around text that has `: `, `#`, `,` or \
                 brackets in it"
            }
        };
        self.source.at(start..start).problem(format!("this is not valid YAML: {}", error.info())).help(help)
    }

    /// The next node, or `None` at the end of the collection.
    fn child(&mut self, depth: usize) -> Result<Option<Yaml>> {
        while let Some((event, place)) = self.next()? {
            if event.is_node() {
                return self.node(event, place, depth + 1).map(Some);
            } else if matches!(event, Event::SequenceEnd { .. } | Event::MappingEnd { .. }) {
                break;
            }
        }
        Ok(None)
    }

    fn node(&mut self, event: Event<'a>, place: Place, depth: usize) -> Result<Yaml> {
        if depth > MAX_DEPTH {
            return Err(too_deep(&place));
        }
        let anchor = event.anchor_id();
        let value = match event {
            Event::Alias { anchor_id, .. } => return self.alias(anchor_id, &place, depth),
            Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. }
                if ["", "~", "null"].contains(&&*value) =>
            {
                Value::Null
            }
            Event::Scalar { value, .. } if value.contains('\0') => {
                return Err(place.problem("text cannot hold a NUL"));
            }
            Event::Scalar { value, .. } => Value::Text(value.into_owned()),
            Event::SequenceStart { .. } => {
                Value::List(std::iter::from_fn(|| self.child(depth).transpose()).collect::<Result<_>>()?)
            }
            _ => Value::Map(self.entries(depth)?),
        };
        let node = Yaml { value, place };
        if let Some(anchor) = anchor {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn alias(&mut self, anchor: usize, place: &Place, depth: usize) -> Result<Yaml> {
        let node = self
            .anchors
            .get(&anchor)
            .ok_or_else(|| place.problem("this alias refers to a value that contains it"))?;
        let (weight, height) = node.weight_and_depth();
        self.aliased += weight;
        if self.aliased > MAX_ALIASED_WEIGHT {
            let problem = place.problem(format!("aliases expand to more than {MAX_ALIASED_WEIGHT} values"));
            return Err(problem.help("use `count`, `defaults` or a generator in place of aliases of aliases"));
        }
        if depth + height > MAX_DEPTH { Err(too_deep(place)) } else { Ok(node.clone()) }
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<(Yaml, Yaml)>> {
        let (mut entries, mut merged, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        while let Some(key) = self.child(depth)? {
            let Some(value) = self.child(depth)? else { break };
            let name = key.as_text().ok_or_else(|| key.problem("a key must be a word"))?;
            if name == "<<" {
                for map in value.one_or_more() {
                    merged.extend_from_slice(map.entries()?);
                }
            } else if seen.insert(name.to_owned()) {
                entries.push((key, value));
            } else {
                return Err(key
                    .problem(format!("`{name}` is given twice"))
                    .help("remove or rename one of them"));
            }
        }
        merged.retain(|(key, _)| key.as_text().is_some_and(|name| seen.insert(name.to_owned())));
        entries.extend(merged);
        Ok(entries)
    }
}

fn too_deep(place: &Place) -> Problem {
    place.problem(format!("values are nested more than {MAX_DEPTH} deep"))
}
