//! Writes YAML as a person would: on one line where that fits, and with quotes only where they are needed.
//!
//! [`Yaml::parse`] reads back exactly what was written. It takes every scalar as text, so `010` and `no` need
//! no quotes.

use serde_json::Value as Json;

use super::{Value, Yaml};
use crate::{Place, Source};

/// A map or a list that would make a line this long gets a line for each entry.
const WIDTH: usize = 110;

impl Yaml {
    /// A tree that was built with `json!`, in order to be written.
    pub fn from_json(json: &Json) -> Self {
        convert(json, &Source::inline("generated text", "").at(0..0))
    }

    /// The value on one line, like `{ at: 5s, crash: [a, b] }`.
    pub fn to_line(&self) -> String {
        match &self.value {
            Value::Null => "null".to_owned(),
            Value::Text(text) if needs_no_quotes(text) => text.clone(),
            Value::Text(text) => quoted(text),
            Value::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(Self::to_line)).join(", ")),
            Value::Map(entries) if entries.is_empty() => "{}".to_owned(),
            Value::Map(entries) => {
                let entries =
                    entries.iter().map(|(key, value)| format!("{}: {}", key.to_line(), value.to_line()));
                format!("{{ {} }}", Vec::from_iter(entries).join(", "))
            }
        }
    }

    /// The value as the text of a file.
    pub fn to_document(&self) -> String {
        let mut text = String::new();
        match &self.value {
            Value::Map(entries) if !entries.is_empty() => write_entries(&mut text, 0, entries),
            _ => text = self.to_line() + "\n",
        }
        text
    }
}

fn convert(json: &Json, place: &Place) -> Yaml {
    let value = match json {
        Json::Null => Value::Null,
        Json::String(text) => Value::Text(text.clone()),
        Json::Bool(_) | Json::Number(_) => Value::Text(json.to_string()),
        Json::Array(items) => Value::List(items.iter().map(|item| convert(item, place)).collect()),
        Json::Object(entries) => Value::Map(
            entries.iter().map(|(key, value)| (Yaml::from_text(key, place), convert(value, place))).collect(),
        ),
    };
    Yaml { value, place: place.clone() }
}

fn write_entries(text: &mut String, depth: usize, entries: &[(Yaml, Yaml)]) {
    let indent = "  ".repeat(depth);
    for (key, value) in entries {
        let start = format!("{indent}{}:", key.to_line());
        let line = value.to_line();
        let is_long = start.len() + line.len() >= WIDTH;
        // At the top, `nodes` and the like always get a line for each entry.
        let is_section = |entries: &[(Yaml, Yaml)]| {
            depth == 0 && entries.iter().any(|(_, value)| value.as_text().is_none())
        };
        match &value.value {
            Value::Map(entries) if !entries.is_empty() && (is_long || is_section(entries)) => {
                *text += &format!("{start}\n");
                write_entries(text, depth + 1, entries);
            }
            Value::List(items) if !items.is_empty() && (is_long || items.iter().any(Yaml::is_map)) => {
                *text += &format!("{start}\n");
                text.extend(items.iter().map(|item| format!("{indent}  - {}\n", item.to_line())));
            }
            Value::Text(script) if fits_a_block(script) => {
                *text += &format!("{start} {}\n", if script.ends_with('\n') { "|" } else { "|-" });
                text.extend(script.lines().map(|line| format!("{indent}  {line}\n")));
            }
            _ => *text += &format!("{start} {line}\n"),
        }
    }
}

fn needs_no_quotes(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphanumeric() || "./".contains(c))
        && text.chars().all(|c| c.is_alphanumeric() || " .+-_/%=".contains(c))
        && !text.ends_with(' ')
        && !text.ends_with(" -")
        && !text.starts_with("...")
        && text != "null"
}

/// Whether the text has several lines, and a literal block would keep all its white space.
fn fits_a_block(text: &str) -> bool {
    text.trim_end().contains('\n')
        && !text.starts_with(char::is_whitespace)
        && !text.strip_suffix('\n').unwrap_or(text).ends_with(char::is_whitespace)
        && text.chars().all(|c| c == '\n' || !needs_escape(c))
}

/// Whether YAML forbids this character in a file, or may take it for the end of a line.
fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// A JSON string is also a YAML string, once a few more characters are escaped.
fn quoted(text: &str) -> String {
    let escape = |c| if needs_escape(c) { format!("\\u{:04x}", u32::from(c)) } else { String::from(c) };
    Json::from(text).to_string().chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn assert_is_read_back(text: &str) {
        for padding in [0, WIDTH] {
            let inner = json!({ "list": [text], "text": text, "padding": "x".repeat(padding) });
            let tree = Yaml::from_json(&json!({ text: text, "inner": inner, "last": text }));
            for written in [tree.to_document(), tree.to_line()] {
                let read = Yaml::parse(&Source::inline("text", &written));
                let read = read.unwrap_or_else(|problem| panic!("{problem}: {written}"));
                assert_eq!(read.to_line(), tree.to_line(), "{written}");
                assert_eq!(read.get("last").unwrap().as_text(), Some(text), "{written}");
            }
        }
    }

    #[test]
    fn any_text_is_read_back_as_it_was() {
        let pieces = [
            "", "a", "é", " ", "\t", "\n", "\r", "-", "---", "...", ":", "#", "'", "\"", "\\", "[", "%", "*",
            "~", "null", "010", "${a}", "\u{7f}", "\u{85}", "\u{2028}", "\u{feff}", "a\nb",
        ];
        for first in pieces {
            for second in pieces {
                for third in ["", "a", "-", " ", "\n", "\nb\n"] {
                    assert_is_read_back(&[first, second, third].concat());
                }
            }
        }
    }

    #[test]
    fn a_document_has_a_line_for_each_group_and_step_and_keeps_the_lines_of_a_script() {
        let scenario = json!({
            "nodes": { "a": { "count": 2 }, "idle": {} },
            "timeline": [{ "at": "5s", "crash": ["a-1", "a-2"] }],
            "stop": { "after": "9s" },
            "run": "cd x\n  make\n",
        });
        let expected = "\
nodes:
  a: { count: 2 }
  idle: {}
timeline:
  - { at: 5s, crash: [a-1, a-2] }
stop: { after: 9s }
run: |
  cd x
    make
";
        assert_eq!(Yaml::from_json(&scenario).to_document(), expected);
    }
}
