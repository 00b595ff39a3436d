//! The formats of network that can be read, a file for each.

mod brite;
mod caida;
mod edges;
mod gml;
mod graphml;
mod gtitm;
mod inet;
mod matrix;
mod modelnet;
mod rocketfuel;

use std::sync::Arc;

use testbed_input::{Problem, Result, Source, data_lines, names_of};

use super::draft::Draft;
use super::hints::Hints;

/// The first that recognises a file reads it, so those with the clearest marks come first.
const ALL: &[Format] = &[
    graphml::FORMAT,
    modelnet::FORMAT,
    gtitm::FORMAT,
    brite::FORMAT,
    gml::FORMAT,
    inet::FORMAT,
    caida::FORMAT,
    rocketfuel::FORMAT,
    edges::FORMAT,
    matrix::FORMAT,
];

#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub name: &'static str,
    recognises: fn(&Head<'_>) -> bool,
    pub(super) read: fn(&mut Draft) -> Result<()>,
}

/// The start of a file, to tell its format by.
struct Head<'a> {
    source: &'a Arc<Source>,
    hints: &'a Hints,
    /// In lower case, and neither blank nor comments.
    lines: Vec<String>,
}

impl Head<'_> {
    fn starts_with(&self, sign: char) -> bool {
        self.lines.first().is_some_and(|line| line.starts_with(sign))
    }

    fn has_line(&self, start: &str) -> bool {
        self.lines.iter().any(|line| line.starts_with(start))
    }

    fn words(&self) -> Vec<Vec<&str>> {
        self.lines.iter().map(|line| line.split_whitespace().collect()).collect()
    }
}

impl Format {
    pub const NAMES: [&str; ALL.len()] = names_of!(ALL);

    pub fn choices() -> Vec<(&'static str, Self)> {
        ALL.iter().map(|&format| (format.name, format)).collect()
    }

    pub fn named(name: &str) -> Option<Self> {
        ALL.iter().copied().find(|format| format.name == name)
    }

    pub(super) fn detect(source: &Arc<Source>, hints: &Hints) -> Result<Self> {
        let start = |line: &str| line.chars().take(400).collect::<String>().to_lowercase();
        let head = Head { source, hints, lines: data_lines(&source.text).take(40).map(start).collect() };
        ALL.iter().copied().find(|format| (format.recognises)(&head)).ok_or_else(|| {
            let help = format!(
                "name its `format` if it is one of {}; for a table, name its `columns`; for a whole Shadow \
                 or Kollaps experiment, use `testbed import`",
                Self::NAMES.join(", ")
            );
            Problem::new(format!("{} is not a network in any known format", source.name)).help(help)
        })
    }
}
