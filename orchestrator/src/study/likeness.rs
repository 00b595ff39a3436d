//! Whether two runs that are compared were made in the same way.

use std::path::Path;

use indexmap::{IndexMap, IndexSet};
use serde_json::Value as Json;
use testbed_input::words::some_of;
use testbed_input::{Source, Value, Yaml};
use testbed_model::scenario::MAX_FILE;
use testbed_results::folder::SCENARIO;

const KEYS_NAMED: usize = 5;

/// A finished run: its folder and its summary.
pub(super) type Side<'a> = (&'a Path, &'a Json);

/// What differs between two runs, each with a warning in words.
pub(super) fn differences(runs: [Side<'_>; 2]) -> Vec<(&'static str, String)> {
    let mut found = Vec::new();
    for key in ["clock", "engine"] {
        let [first, second] = runs.map(|(_, summary)| summary[key].as_str().unwrap_or_default());
        if first != second {
            found.push((
                key,
                format!("the first ran on the {first} {key}, and the second on the {second} {key}"),
            ));
        }
    }
    let [first, second] = runs.map(|(_, summary)| summary["audience"]["rule"].as_str().unwrap_or_default());
    if first != second {
        found.push((
            "audience",
            format!("the first counts the audience `{first}`, and the second `{second}`"),
        ));
    }
    let keys: Vec<_> = match runs.map(|(folder, _)| settings(folder)) {
        [Some(first), Some(second)] => {
            let all: IndexSet<_> = first.keys().chain(second.keys()).collect();
            all.into_iter().filter(|&key| first.get(key) != second.get(key)).cloned().collect()
        }
        // A CI job may have kept only the summary of the run that it compares with.
        _ => ["name", "seed", "params", "nodes", "routers", "links"]
            .into_iter()
            .filter(|&key| runs[0].1[key] != runs[1].1[key])
            .map(str::to_owned)
            .collect(),
    };
    if !keys.is_empty() {
        found.push((
            "scenario",
            format!("the scenarios differ in {}", some_of(&keys, keys.len(), KEYS_NAMED)),
        ));
    }
    found
}

/// The values in a run's resolved scenario, by their dotted paths.
fn settings(folder: &Path) -> Option<IndexMap<String, String>> {
    let scenario = Yaml::parse(&Source::read(&folder.join(SCENARIO), MAX_FILE).ok()?).ok()?;
    let mut settings = IndexMap::new();
    flatten(&scenario, "", &mut settings);
    // The name changes no figure, and the other two have warnings of their own.
    settings.retain(|key, _| !["name", "clock", "engine"].contains(&&**key));
    Some(settings)
}

/// One scenario is often run from two checkouts.
/// So a group's `dir` does not count, and a file is known by its name alone.
fn flatten(yaml: &Yaml, path: &str, settings: &mut IndexMap<String, String>) {
    let below = |key: &str| if path.is_empty() { key.to_owned() } else { format!("{path}.{key}") };
    match &yaml.value {
        Value::Map(entries) => {
            for (key, value) in entries {
                flatten(value, &below(key.as_text().unwrap_or_default()), settings);
            }
        }
        Value::List(items) => {
            for (index, item) in items.iter().enumerate() {
                flatten(item, &below(&index.to_string()), settings);
            }
        }
        Value::Text(text) => {
            let value = match path.split('.').collect::<Vec<_>>()[..] {
                ["nodes", _, "dir"] => "",
                ["nodes", _, "run" | "setup" | "args" | "env" | "operations", ..] | ["timeline", ..] => text,
                _ if text.starts_with('/') => text.rsplit('/').next().unwrap_or(text),
                _ => text,
            };
            settings.insert(path.to_owned(), value.to_owned());
        }
        Value::Null => {}
    }
}
