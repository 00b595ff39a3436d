//! The tables of keys, as a JSON Schema for editors and as a reference page for people.

use serde_json::{Map, Value, json};

use crate::{Key, Section, Shape};

impl Section {
    pub fn json_schema(&self) -> Value {
        let property = |Key(name, shape, meaning): &Key| {
            let mut schema = shape.json_schema();
            schema["description"] = (*meaning).into();
            ((*name).to_owned(), schema)
        };
        let properties: Map<_, _> = self.keys.iter().map(property).collect();
        json!({ "type": ["object", "null"], "properties": properties, "additionalProperties": false })
    }

    /// This section and those inside it, each once.
    pub fn markdown(&'static self) -> String {
        let mut sections = vec![self];
        let mut text = String::new();
        for next in 0.. {
            let Some(section) = sections.get(next).copied() else { break };
            text += &format!("\n## {}\n\n| Key | Value | Meaning |\n|---|---|---|\n", section.title());
            let included = section.included();
            let own = section.keys.len() - included.map_or(0, |included| included.keys.len());
            for Key(name, shape, meaning) in &section.keys[..own] {
                text += &format!("| `{name}` | {} | {meaning} |\n", shape.in_words(&mut sections));
            }
            if let Some(included) = included {
                text += &format!(
                    "\nIt also takes every key of {}.\n",
                    Shape::Map(included).in_words(&mut sections)
                );
            }
        }
        text
    }

    /// A section that one of the keys holds, and whose keys are also the last of this one's.
    /// For example, a link has the settings that its `forward` can have.
    fn included(&self) -> Option<&'static Section> {
        let texts = |keys: &[Key]| Vec::from_iter(keys.iter().map(|&Key(name, _, meaning)| (name, meaning)));
        self.keys.iter().find_map(|Key(_, shape, _)| match shape {
            Shape::Map(inner) if texts(self.keys).ends_with(&texts(inner.keys)) => Some(*inner),
            _ => None,
        })
    }

    fn title(&self) -> String {
        self.name[..1].to_uppercase() + &self.name[1..]
    }
}

impl Shape {
    fn json_schema(&self) -> Value {
        // Any value may be a param, and an empty one removes what `extends` gave.
        let param = json!({ "type": ["string", "null"], "pattern": "\\$" });
        match self {
            Self::Scalar(_) => json!({ "type": ["string", "number", "boolean", "null"] }),
            Self::Word(words) => {
                let typed = |word: &&str| serde_json::from_str(word).unwrap_or_else(|_| json!(word));
                // Editors complete from the list, and the pattern allows what else the parser takes.
                let flags = if words.contains(&"true") { &["yes", "no"][..] } else { &[] };
                let spellings: Vec<_> = words.iter().chain(flags).map(|word| in_any_case(word)).collect();
                let others =
                    json!({ "type": "string", "pattern": format!("^ *({}) *$", spellings.join("|")) });
                let words: Vec<Value> = words.iter().map(typed).collect();
                json!({ "anyOf": [{ "enum": words }, others, param] })
            }
            Self::Map(section) => section.json_schema(),
            Self::List(item) => {
                json!({ "anyOf": [{ "type": "array", "items": item.json_schema() }, item.json_schema()] })
            }
            Self::Named(value) => {
                json!({ "type": ["object", "null"], "additionalProperties": value.json_schema() })
            }
            Self::Either(shapes) => {
                json!({ "anyOf": shapes.iter().map(Self::json_schema).collect::<Vec<_>>() })
            }
        }
    }

    /// Adds to `sections` those that it mentions for the first time.
    fn in_words(&self, sections: &mut Vec<&'static Section>) -> String {
        match self {
            Self::Scalar(kind) => (*kind).to_owned(),
            Self::Word(words) => words.iter().map(|word| format!("`{word}`")).collect::<Vec<_>>().join(", "),
            Self::Map(section) => {
                if sections.iter().all(|known| !std::ptr::eq(*known, *section)) {
                    sections.push(section);
                }
                let anchor = section.name.to_lowercase().replace(' ', "-").replace(['`', '\''], "");
                format!("[{}](#{anchor})", section.name)
            }
            Self::List(item) => format!("{}, or a list", item.in_words(sections)),
            Self::Named(value) => format!("by name: {}", value.in_words(sections)),
            Self::Either(shapes) => {
                shapes.iter().map(|shape| shape.in_words(sections)).collect::<Vec<_>>().join("; or ")
            }
        }
    }
}

/// A pattern for a word, since a schema has no flag for letter case.
fn in_any_case(word: &str) -> String {
    let either = |c: char| match c {
        'a'..='z' => format!("[{c}{}]", c.to_ascii_uppercase()),
        _ => format!("[{c}]"),
    };
    word.chars().map(either).collect()
}
