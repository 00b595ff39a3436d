//! Scenarios from the experiments of other tools. An importer only writes a scenario file.

mod compose;
mod draft;
mod keys;
mod kollaps;
mod shadow;

use std::path::Path;
use std::sync::Arc;

use testbed_input::{Problem, Result, Source};
use testbed_model::scenario::MAX_FILE;

use self::draft::Draft;

const TOOLS: [Tool; 3] = [compose::TOOL, shadow::TOOL, kollaps::TOOL];

struct Tool {
    /// What its files are, with the article.
    kind: &'static str,
    recognises: fn(&Arc<Source>) -> bool,
    convert: fn(&Arc<Source>, &mut Draft) -> Result<()>,
}

/// Where the scenario is to live.
pub(crate) struct Target<'a> {
    /// What its relative paths count from.
    pub folder: &'a Path,
    pub has_virtual_clock: bool,
}

pub(crate) struct Imported {
    pub text: String,
    /// What has no equivalent, or means something a little different. The text has the same as comments.
    pub differences: Vec<String>,
}

fn tool_of(source: &Arc<Source>) -> Option<&'static Tool> {
    TOOLS.iter().find(|tool| (tool.recognises)(source))
}

pub(crate) fn import(path: &Path, target: &Target<'_>) -> Result<Imported> {
    let source = Source::read(path, MAX_FILE)?;
    let Some(tool) = tool_of(&source) else {
        // A mistake in the syntax hides what the file is, and is the more useful thing to hear of.
        if source.text.trim_start().starts_with('<') {
            testbed_input::xml::walk(&source, |_, _| Ok(()))?;
        } else if path.extension().is_some_and(|ending| ending == "yaml" || ending == "yml") {
            testbed_input::Yaml::parse(&source)?;
        }
        let kinds = TOOLS.map(|tool| tool.kind).join(", nor ");
        let help =
            "a scenario needs no import, and a topology goes into one as `network: { import: { file: F } }`";
        return Err(Problem::new(format!("{} is neither {kinds}", source.name)).help(help));
    };
    let mut draft = Draft::new(target);
    (tool.convert)(&source, &mut draft)?;
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    Ok(draft.finish(&format!("Imported from {file}, {}.", tool.kind)))
}

/// The problem with reading `path` as one of our own files, or a better one if it is another tool's.
pub(crate) fn or_suggest(path: &Path, problem: Problem) -> Problem {
    // A pipe cannot be read a second time.
    let source = path.is_file().then(|| Source::read(path, MAX_FILE).ok()).flatten();
    let Some(tool) = source.as_ref().and_then(tool_of) else { return problem };
    let file = path.to_string_lossy();
    let help = format!("make a scenario of it with `testbed import {} -o scenario.yaml`", shell_word(&file));
    Problem::new(format!("{file} is {}", tool.kind)).help(help)
}

fn shell_word(word: &str) -> String {
    shlex::try_quote(word).map_or_else(|_| word.to_owned(), Into::into)
}
