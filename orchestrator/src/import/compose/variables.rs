//! Compose's variables: `.env` files, and `${NAME:-default}` in any value.

use std::collections::BTreeSet;
use std::path::Path;

use indexmap::IndexMap;
use testbed_emulator::Bytes;
use testbed_input::{Place, Result, Source, Value, Yaml};

pub(super) const PROJECT_NAME: &str = "COMPOSE_PROJECT_NAME";
const MAX_FILE: Bytes = Bytes(1_000_000);
const MAX_DEPTH: usize = 16;

#[derive(Default)]
pub(super) struct Variables {
    /// The variables of the project's `.env`, and the project's name.
    from_file: IndexMap<String, String>,
    /// While a file of variables is read: those that its service, earlier files and earlier lines have set.
    local: IndexMap<String, String>,
    /// The variables that were used with neither a value nor a default.
    pub unset: BTreeSet<String>,
}

/// How a file of variables is written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Syntax {
    Dotenv,
    /// Each value is the rest of its line, quotes and all.
    Raw,
}

/// Where the brace closes that was opened just before `text`.
/// If the braces do not pair up, the last one does.
fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 0;
    let paired = text.char_indices().find_map(|(at, c)| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        (depth < 0).then_some(at)
    });
    paired.or_else(|| text.rfind('}'))
}

fn split_name(text: &str) -> (&str, &str) {
    let is_part = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let length = text.find(|c| !is_part(c)).unwrap_or(text.len());
    text.split_at(if text.starts_with(|c: char| c.is_ascii_digit()) { 0 } else { length })
}

impl Variables {
    /// With those of the project's `.env`, if it has one.
    pub fn of_project(folder: &Path) -> Result<Self> {
        let mut variables = Self::default();
        let file = folder.join(".env");
        if file.is_file() {
            variables.from_file = variables.read_file(&file, Syntax::Dotenv, IndexMap::new())?;
        }
        Ok(variables)
    }

    pub fn set_project_name(&mut self, name: &str) {
        self.from_file.insert(PROJECT_NAME.to_owned(), name.to_owned());
    }

    /// The shell's comes before the project's, and that before any other.
    pub fn get(&self, name: &str) -> Option<String> {
        std::env::var(name).ok().or_else(|| self.from_file.get(name).or(self.local.get(name)).cloned())
    }

    /// A `.env` file or an `env_file`, whose values may use those above them and those that are `known`.
    pub fn read_file(
        &mut self,
        path: &Path,
        syntax: Syntax,
        known: IndexMap<String, String>,
    ) -> Result<IndexMap<String, String>> {
        let source = Source::read(path, MAX_FILE)?;
        let mut scope = Self { from_file: self.from_file.clone(), local: known, unset: BTreeSet::new() };
        let mut values = IndexMap::new();
        let mut rest = source.text.trim_start();
        while let Some(line) = rest.lines().next() {
            let place = source.place_of(line);
            let mut length = line.len();
            let signs = if syntax == Syntax::Raw { &['='][..] } else { &['=', ':'] };
            let (name, value) =
                line.split_once(signs).map_or((line, None), |(name, value)| (name, Some(value)));
            let key = name.trim_start_matches("export ").trim();
            let value = match value {
                _ if line.starts_with('#') => None,
                None => scope.get(key),
                Some(value) if syntax == Syntax::Raw => Some(value.to_owned()),
                Some(_) => {
                    let (value, after) =
                        scope.value(rest[name.len() + 1..].trim_start_matches([' ', '\t']), &place)?;
                    length = rest.len() - after.len() + after.find('\n').unwrap_or(after.len());
                    Some(value)
                }
            };
            if let Some(value) = value {
                scope.local.insert(key.to_owned(), value.clone());
                values.insert(key.to_owned(), value);
            }
            rest = rest[length..].trim_start();
        }
        self.unset.extend(scope.unset);
        Ok(values)
    }

    /// The value at the start of `text`, and what follows it. One in quotes may span lines.
    fn value<'a>(&mut self, text: &'a str, place: &Place) -> Result<(String, &'a str)> {
        let Some(quote) = text.chars().next().filter(|c| ['"', '\''].contains(c)) else {
            let (line, after) = text.split_at(text.find('\n').unwrap_or(text.len()));
            return Ok((self.expand(line.split(" #").next().unwrap_or_default().trim(), place, 0)?, after));
        };
        let mut value = String::new();
        let mut chars = text[1..].chars();
        while let Some(c) = chars.next() {
            match (c, quote, chars.clone().next()) {
                _ if c == quote => {
                    return Ok((
                        if quote == '"' { self.expand(&value, place, 0)? } else { value },
                        chars.as_str(),
                    ));
                }
                ('\\', _, Some(next)) if next == quote => value.extend(chars.next()),
                ('\\', '"', Some(next @ ('n' | 'r' | 't' | '\\' | '$'))) => {
                    let escapes = [('n', "\n"), ('r', "\r"), ('t', "\t"), ('\\', "\\"), ('$', "$$")];
                    value.extend(escapes.iter().filter(|(sign, _)| *sign == next).map(|(_, text)| *text));
                    chars.next();
                }
                _ => value.push(c),
            }
        }
        Err(place.problem("this quote is never closed"))
    }

    /// Fills in every value of a document.
    pub fn interpolate(&mut self, yaml: &mut Yaml) -> Result<()> {
        match &mut yaml.value {
            Value::Null => Ok(()),
            Value::Text(text) => self.expand(text, &yaml.place, 0).map(|expanded| *text = expanded),
            Value::List(items) => items.iter_mut().try_for_each(|item| self.interpolate(item)),
            Value::Map(entries) => entries.iter_mut().try_for_each(|(_, value)| self.interpolate(value)),
        }
    }

    fn expand(&mut self, text: &str, place: &Place, depth: usize) -> Result<String> {
        let mut expanded = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('$') {
            expanded += before;
            let (name, after_name) = split_name(after);
            rest = if let Some(inside) = after.strip_prefix('{') {
                let end = closing_brace(inside).ok_or_else(|| place.problem("this `${` is never closed"))?;
                expanded += &self.substitute(&inside[..end], place, depth)?;
                &inside[end + 1..]
            } else if name.is_empty() {
                expanded.push('$');
                after.strip_prefix('$').unwrap_or(after)
            } else {
                expanded += &self.substitute(name, place, depth)?;
                after_name
            };
            if depth > MAX_DEPTH || expanded.len() as u64 > MAX_FILE.0 {
                return Err(place.problem("with its variables filled in, this value is too long or too deep"));
            }
        }
        Ok(expanded + rest)
    }

    /// What lies between the braces: a name, and perhaps `-`, `+` or `?`,
    /// with a colon if empty counts as unset.
    fn substitute(&mut self, inside: &str, place: &Place, depth: usize) -> Result<String> {
        let (name, modifier) = split_name(inside);
        let value = self.get(name).filter(|value| !(modifier.starts_with(':') && value.is_empty()));
        let mut signs = modifier.strip_prefix(':').unwrap_or(modifier).chars();
        match (signs.next().filter(|_| !name.is_empty()), value) {
            (Some('-' | '?'), Some(value)) => Ok(value),
            (Some('-'), None) | (Some('+'), Some(_)) if depth <= MAX_DEPTH => {
                self.expand(signs.as_str(), place, depth + 1)
            }
            (Some('+'), None) => Ok(String::new()),
            (Some('?'), None) => Err(place
                .problem(format!("`{name}` needs a value: {}", signs.as_str()))
                .help("set it in the shell or in .env")),
            (None, value) if !name.is_empty() && modifier.is_empty() => {
                self.unset.extend(value.is_none().then(|| name.to_owned()));
                Ok(value.unwrap_or_default())
            }
            _ => Err(place
                .problem(format!("Compose has no form `${{{inside}}}`"))
                .help("write $$ for a dollar sign")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_filled_in_as_compose_does() {
        let folder = tempfile::tempdir().unwrap();
        let file = "# a comment\nexport T_A=1 # one\nT_EMPTY=\nT_B=\"${T_A}\\n2\"\nT_C='$T_A\n#'\nT_D=a#b";
        std::fs::write(folder.path().join(".env"), file).unwrap();
        let mut variables = Variables::of_project(folder.path()).unwrap();
        let place = Source::inline("file", "").at(0..0);
        let values = [
            ("$T_A/${T_A}x $$T_A $1 $", "1/1x $T_A $1 $"),
            ("$T_B $T_C $T_D", "1\n2 $T_A\n# a#b"),
            ("${T_EMPTY:-a}${T_EMPTY-b}${T_NONE-c}", "ac"),
            (r#"${T_A:-{"a":{"b":2}}} ${T_NONE:-{"a":1}}"#, r#"1 {"a":1}"#),
            ("${T_NONE:-${T_NONE:-$T_A}}${T_A:+y}${T_EMPTY:+n}$T_UNSET", "1y"),
        ];
        for (text, expanded) in values {
            assert_eq!(variables.expand(text, &place, 0).unwrap(), expanded);
        }
        assert_eq!(Vec::from_iter(&variables.unset), ["T_UNSET"]);
        for text in ["${T_NONE:?why}", "${T_A", "${}", "${T_A/1/2}"] {
            assert!(variables.expand(text, &place, 0).is_err(), "{text}");
        }
    }
}
