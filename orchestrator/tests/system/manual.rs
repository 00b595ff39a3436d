//! The manual's reference pages are complete, and its links lead somewhere.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;
use walkdir::WalkDir;

use crate::support::{Lab, repository};

fn read(path: impl AsRef<Path>) -> String {
    let path = repository().join(path);
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()))
}

/// The files in `folder` with this extension, apart from those that a build or a run has made.
fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let generated = ["target", "results", "dist", "docker/work", ".git"].map(|name| repository().join(name));
    let entries = WalkDir::new(repository().join(folder)).sort_by_file_name().into_iter();
    let entries = entries.filter_entry(|entry| generated.iter().all(|folder| folder != entry.path()));
    let paths = entries.map(|entry| entry.unwrap().into_path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

/// The first group of each match.
fn find_all<'a>(pattern: &str, text: &'a str) -> Vec<&'a str> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|found| found.get(1).unwrap().as_str()).collect()
}

/// The words that a page writes as code.
fn code_words(page: &str) -> BTreeSet<&str> {
    let is_separator = |c: char| !c.is_alphanumeric() && c != '_';
    find_all("`([^`\n]+)`", page).into_iter().flat_map(|code| code.split(is_separator)).collect()
}

#[test]
fn the_pages_of_keys_commands_and_flags_are_current() {
    let lab = Lab::new();
    lab.testbed(&["reference", "."]).expect(0, &[]);
    for page in ["reference.md", "commands.md"] {
        assert!(
            read(lab.path(page)) == read(format!("docs/{page}")),
            "{page} is stale: run `make reference`"
        );
    }
    assert!(lab.testbed(&["schema", "--markdown"]).out == read("docs/reference.md"));
}

/// This asks `--help`, so that it also finds what the page's generator leaves out.
#[test]
fn the_page_of_commands_has_every_command_and_flag_of_the_help() {
    let lab = Lab::new();
    let page = read("docs/commands.md");
    let mut commands = vec!["testbed".to_owned()];
    while let Some(command) = commands.pop() {
        let section = page.split("\n## ").find(|section| section.starts_with(&format!("`{command}`\n")));
        let section = section.unwrap_or_else(|| panic!("commands.md lacks `{command}`"));
        let help = lab.testbed(&Vec::from_iter(command.split(' ').skip(1).chain(["-h"]))).out;
        for flag in find_all(r"(?m)^  (?:-\w, |    )(--[\w-]+)", &help) {
            let is_listed_at_the_top = command != "testbed" && ["--help", "--verbose"].contains(&flag);
            let is_listed = [" ", "`", "["].iter().any(|end| section.contains(&format!("`{flag}{end}")));
            assert!(is_listed || is_listed_at_the_top, "commands.md lacks `{command} {flag}`");
        }
        let list = help.split("\n\n").find(|part| part.starts_with("Commands:")).unwrap_or_default();
        let names = find_all(r"(?m)^  ([\w-]+)", list).into_iter().filter(|name| *name != "help");
        commands.extend(names.map(|name| format!("{command} {name}")));
    }
}

/// The bodies of the types that can be written to the event log, by name. They are read from the source,
/// because no run has every event.
struct Types(HashMap<String, String>);

impl Types {
    fn read() -> Self {
        let definition = r"(?s)Serialize[^\n]*\n(?:#[^\n]*\n)*pub (?:struct|enum) (\w+) \{\n(.*?)\n\}";
        let definition = Regex::new(definition).unwrap();
        let comment = Regex::new("//.*").unwrap();
        let mut types = HashMap::new();
        for file in [files("orchestrator/model/src", "rs"), files("orchestrator/results/src", "rs")].concat()
        {
            for found in definition.captures_iter(&read(file)) {
                types.insert(found[1].to_owned(), comment.replace_all(&found[2], "").into_owned());
            }
        }
        Self(types)
    }

    /// The names that serde gives to the fields and variants in `body`, and in the types that it mentions.
    fn names_in(&self, body: &str) -> Vec<String> {
        let renamed = Regex::new(r#"rename = "(\w+)".*\n\s*(?:pub )?\w+"#).unwrap();
        let body = renamed.replace_all(body, "\n    $1");
        let body = Regex::new(r"#\[serde\(flatten\)\]\s*(?:pub )?\w+").unwrap().replace_all(&body, "");
        let own = find_all(r"(?m)^ +(?:pub )?(\w+)[:,(]", &body).into_iter().map(snake_case);
        let mentioned = find_all(r"[:(<] ?([A-Z]\w+)", &body).into_iter().filter_map(|name| self.0.get(name));
        own.chain(mentioned.flat_map(|body| self.names_in(body))).collect()
    }
}

fn snake_case(name: &str) -> String {
    Regex::new(r"\B([A-Z])").unwrap().replace_all(name, "_$1").to_lowercase()
}

#[test]
fn the_page_of_events_has_every_event_and_field() {
    let types = Types::read();
    let page = read("docs/events.md");
    let variant = Regex::new(r"(?ms)^    ([A-Z]\w*)( \{.*?\}|\(.*?\))?,$").unwrap();
    let events =
        Vec::from_iter(variant.captures_iter(&types.0["Event"]).filter(|event| &event[1] != "Unknown"));
    assert!(events.len() > 20, "the events were not found in the source");
    let mut missing = Vec::new();
    for event in events {
        let name = snake_case(&event[1]);
        let has_heading = |section: &&str| code_words(section.lines().next().unwrap()).contains(&*name);
        let Some(section) = page.split("\n### ").find(has_heading) else {
            missing.push(name);
            continue;
        };
        let mut described = code_words(section.split("\n## ").next().unwrap());
        described.insert("node");
        let fields = types.names_in(event.get(2).map_or("", |body| body.as_str()));
        let undescribed = fields.iter().filter(|field| !described.contains(field.as_str()));
        missing.extend(undescribed.map(|field| format!("{name}.{field}")));
    }
    assert!(missing.is_empty(), "events.md lacks {missing:?}");
}

#[test]
fn the_page_of_variables_has_every_variable_of_ours() {
    let pages = read("docs/variables.md") + &read("CONTRIBUTING.md");
    let sources = [files("orchestrator", "rs"), files("node", "rs")].concat();
    let sources: String = sources
        .iter()
        .filter(|path| !path.starts_with(repository().join("orchestrator/tests")))
        .map(read)
        .collect();
    let used = BTreeSet::from_iter(find_all(r#""(TESTBED_[A-Z0-9_]+)""#, &sources));
    assert!(used.contains("TESTBED_NODE"), "the variables were not found in the source");
    let described = code_words(&pages);
    let missing = Vec::from_iter(used.difference(&described));
    assert!(missing.is_empty(), "variables.md lacks {missing:?}");
}

fn without_code_blocks(page: &str) -> String {
    Regex::new(r"(?ms)^ *```.*?^ *```").unwrap().replace_all(page, "").into_owned()
}

/// The anchors that GitHub gives to the headings of a page.
fn anchors(page: &Path) -> Vec<String> {
    let mut anchors = Vec::new();
    for heading in find_all(r"(?m)^#+ (.*)$", &without_code_blocks(&read(page))) {
        let is_kept = |c: char| c.is_alphanumeric() || " -_".contains(c);
        let plain = heading.to_lowercase().replace(|c| !is_kept(c), "").replace(' ', "-");
        let mut candidates =
            std::iter::once(plain.clone()).chain((1..).map(|count| format!("{plain}-{count}")));
        anchors.push(candidates.find(|anchor| !anchors.contains(anchor)).unwrap());
    }
    anchors
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_that_exist() {
    let mut checked = 0;
    let mut broken = Vec::new();
    let mut known_anchors = HashMap::new();
    let inline_code = Regex::new("`[^`\n]*`").unwrap();
    for page in files("", "md") {
        let text = without_code_blocks(&read(&page));
        let text = inline_code.replace_all(&text, "code");
        for link in find_all(r"\]\(([^)\s]+)", &text).into_iter().filter(|link| !link.contains(':')) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let mut has_anchor = || {
                let known = known_anchors.entry(target.clone()).or_insert_with(|| anchors(&target));
                known.iter().any(|known| known == anchor)
            };
            if !target.exists() || !(anchor.is_empty() || has_anchor()) {
                broken.push(format!("{}: {link}", page.strip_prefix(repository()).unwrap().display()));
            }
            checked += 1;
        }
    }
    assert!(checked > 100, "only {checked} links were found");
    assert!(broken.is_empty(), "these links are broken:\n{}", broken.join("\n"));
}
