//! A scenario's text with `extends` merged in and params filled in, before it is given types.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use testbed_emulator::Bytes;
use testbed_input::{Place, Problem, Result, Source, Value, Yaml, one_of};

use super::machine::is_archive;

pub const MAX_FILE: Bytes = Bytes(32_000_000);
const MAX_EXTENDS: usize = 16;
/// The longest value, once params are filled in.
const MAX_TEXT: usize = 100_000;

pub type Params = IndexMap<String, String>;

/// Reads `path` on top of the files that it extends.
pub fn load(path: &Path) -> Result<Yaml> {
    load_within(path, &mut Vec::new())
}

fn load_within(path: &Path, chain: &mut Vec<PathBuf>) -> Result<Yaml> {
    let identity = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let is_cycle = chain.contains(&identity);
    chain.push(identity);
    if is_cycle {
        let names: Vec<_> =
            chain.iter().filter_map(|path| path.file_name()).map(|name| name.to_string_lossy()).collect();
        return Err(Problem::new(format!("`extends` goes in a cycle: {}", names.join(" → ")))
            .help("remove one of them"));
    } else if chain.len() > MAX_EXTENDS {
        return Err(Problem::new(format!("`extends` goes more than {MAX_EXTENDS} files deep")));
    }
    let mut document = Yaml::parse(&Source::read(path, MAX_FILE)?)?;
    document.entries()?;
    let Some(extends) = document.remove("extends") else { return Ok(document) };
    let mut base =
        load_within(&extends.read::<PathBuf>()?, chain).map_err(|problem| problem.or_at(&extends.place))?;
    base.remove("name");
    merge(&mut base, &document, &[]);
    Ok(base)
}

/// Maps merge key by key, an empty value removes a key, and anything else replaces.
fn merge(base: &mut Yaml, over: &Yaml, path: &[&str]) {
    let changes =
        |key| over.get(key).is_some_and(|new| base.get(key).and_then(Yaml::as_text) != new.as_text());
    // These maps mean one thing as a whole, and half of each would mean nothing.
    let replaces = match path {
        ["nodes", _, "ready" | "complete"] | ["nodes", _, "nat", "forward"] => true,
        ["nodes", _, "churn"] | ["network", "generate"] => changes("model") || changes("trace"),
        ["stop"] => changes("when") || changes("after"),
        _ => false,
    };
    let (Value::Map(entries), true) = (&over.value, base.is_map() && !replaces) else {
        return *base = over.clone();
    };
    if path == ["network"]
        && ["routers", "generate", "import"]
            .iter()
            .any(|key| over.get(key).is_some() && base.get(key).is_none())
    {
        for key in ["routers", "links", "generate", "import"] {
            base.remove(key);
        }
    }
    for (key, value) in entries {
        let name = key.as_text().unwrap_or_default();
        match (base.get(name).is_some(), &mut base.value) {
            (true, _) if value.is_null() => {
                base.remove(name);
            }
            (false, Value::Map(entries)) => entries.push((key.clone(), value.clone())),
            _ => {
                if let Some(old) = base.get_mut(name) {
                    merge(old, value, &[path, &[name]].concat());
                }
            }
        }
    }
}

/// Overrides the document's params with `settings`, and fills them in wherever they are used.
pub fn apply_params(document: &mut Yaml, settings: &[(String, String)]) -> Result<Params> {
    let mut params = Params::new();
    for (key, value) in document.get("params").map(Yaml::entries).transpose()?.unwrap_or_default() {
        let value = if value.is_null() { "" } else { value.text()? };
        params.insert(variable_name(key)?, value.to_owned());
    }
    for (name, value) in settings {
        if params.insert(name.clone(), value.clone()).is_none() {
            let known = params.keys().map(String::as_str).filter(|known| known != name);
            let help =
                if params.len() > 1 { one_of(name, known) } else { "declare it under `params`".to_owned() };
            return Err(Problem::new(format!("--set {name}: the scenario has no such param")).help(help));
        }
        if let Some(declared) = document.get_mut("params").and_then(|declared| declared.get_mut(name)) {
            declared.value = Value::Text(value.clone());
        }
    }
    for_each_template(document, &mut |text, place| {
        *text = expand(text, true, |name| match params.get(name) {
            Some(value) => Ok(Some(value.as_str())),
            None => Err(place.problem(format!("there is no param `{name}`")).help(format!(
                "{} (write $$ for a dollar sign)",
                one_of(name, params.keys().map(String::as_str))
            ))),
        })
        .map_err(|problem| problem.or_at(place))?;
        Ok(())
    })?;
    Ok(params)
}

/// A name that a shell accepts for a variable, and that is not one of ours.
fn variable_name(key: &Yaml) -> Result<String> {
    let name = key.text()?;
    if name.is_empty() || variable_length(name) != name.len() || name.starts_with("TESTBED_") {
        let help = "use letters, digits and underscores, and start with neither a digit nor TESTBED_";
        return Err(key.problem(format!("`{name}` cannot be the name of a variable")).help(help));
    }
    Ok(name.to_owned())
}

fn variable_length(text: &str) -> usize {
    let is_part = |(index, c): &(usize, char)| {
        c.is_ascii_alphabetic() || *c == '_' || (*index > 0 && c.is_ascii_digit())
    };
    text.char_indices().take_while(is_part).count()
}

/// Replaces `$name` and `${name}` by what `lookup` gives, and leaves those for which it gives nothing.
pub fn expand<'a>(
    text: &str,
    unescape: bool,
    mut lookup: impl FnMut(&str) -> Result<Option<&'a str>>,
) -> Result<String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('$') {
        expanded += before;
        let braced = after.strip_prefix('{').and_then(|inner| Some(inner.split_once('}')?.0));
        let (name, length) = match braced.filter(|name| variable_length(name) == name.len()) {
            Some(name) => (name, name.len() + 2),
            None if after.starts_with('$') => ("", 1),
            None => (&after[..variable_length(after)], variable_length(after)),
        };
        match if name.is_empty() { None } else { lookup(name)? } {
            Some(value) => expanded += value,
            None if unescape && after.starts_with('$') => expanded += "$",
            None => expanded.extend(["$", &after[..length]]),
        }
        rest = &after[length..];
        if expanded.len() > MAX_TEXT {
            return Err(Problem::new(format!(
                "with its params filled in, this value is longer than {MAX_TEXT} bytes"
            )));
        }
    }
    Ok(expanded + rest)
}

/// Visits the text in which params are replaced: all but the params themselves and commands.
fn for_each_template(
    document: &mut Yaml,
    visit: &mut impl FnMut(&mut String, &Place) -> Result<()>,
) -> Result<()> {
    fn walk(
        yaml: &mut Yaml,
        path: &mut Vec<String>,
        visit: &mut impl FnMut(&mut String, &Place) -> Result<()>,
    ) -> Result<()> {
        let keys: Vec<_> = path.iter().map(String::as_str).collect();
        if matches!(
            keys[..],
            ["params"]
                | ["nodes", _, "run" | "args" | "setup"]
                | ["nodes", _, "ready" | "complete", "run"]
                | ["nodes", _, "operations", "write" | "read"]
                | ["timeline", .., "exec" | "wait" | "where", "run"]
        ) {
            return Ok(());
        }
        match &mut yaml.value {
            Value::Text(text) if text.contains('$') => visit(text, &yaml.place),
            Value::Null | Value::Text(_) => Ok(()),
            Value::List(items) => items.iter_mut().try_for_each(|item| walk(item, path, visit)),
            Value::Map(entries) => entries.iter_mut().try_for_each(|(key, value)| {
                path.push(key.as_text().unwrap_or_default().to_owned());
                let result = walk(value, path, visit);
                path.pop();
                result
            }),
        }
    }
    walk(document, &mut Vec::new(), visit)
}

/// Gives each path in `yaml` the new value that `change` has for it, if any. `keys` lead to `yaml`. A key
/// means something only in its place, since users choose the names of groups, routers and files.
pub fn change_paths(yaml: &mut Yaml, keys: &[&str], change: &impl Fn(&Yaml) -> Option<PathBuf>) {
    let is_path = match keys {
        ["params"] | ["nodes", _, "env" | "ready" | "complete"] | ["timeline", .., "wait"] => return,
        ["nodes", _, "image"] => yaml.as_text().is_some_and(is_archive),
        ["nodes", _, "files" | "volumes", ..] | [.., "dir" | "trace" | "file"] => true,
        _ => false,
    };
    let path = is_path.then(|| change(yaml)).flatten();
    match (&mut yaml.value, path) {
        (Value::Text(text), Some(path)) => *text = path.display().to_string(),
        (Value::List(items), _) => items.iter_mut().for_each(|item| change_paths(item, keys, change)),
        (Value::Map(entries), _) => {
            for (key, value) in entries {
                change_paths(value, &[keys, &[key.as_text().unwrap_or_default()]].concat(), change);
            }
        }
        _ => {}
    }
}

/// The document as a file that gives the same run from any folder.
pub fn to_standalone(mut document: Yaml) -> String {
    if let Some(Yaml { value: Value::Map(groups), .. }) = document.get_mut("nodes") {
        for (name, group) in groups {
            if group.is_null() {
                group.value = Value::Map(Vec::new());
            }
            // An idle host needs one too, for the commands of the timeline.
            if group.get("dir").is_none() {
                let written =
                    ["run", "image", "operations"].iter().find_map(|key| group.get(key)).unwrap_or(name);
                group.set("dir", Yaml::from_text(".", &written.place));
            }
        }
    }
    change_paths(&mut document, &[], &|path| path.read::<PathBuf>().ok().filter(|path| path.exists()));
    for_each_template(&mut document, &mut |text, _| {
        *text = text.replace('$', "$$");
        Ok(())
    })
    .expect("escaping cannot fail");
    document.to_document()
}
