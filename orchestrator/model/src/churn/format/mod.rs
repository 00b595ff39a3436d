//! The formats of trace, a file for each.

mod avt;
mod csv;
mod fta;
mod overnet;
mod splay;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use testbed_emulator::Bytes;
use testbed_input::{Choices, Problem, Result, Source, data_lines, names_of};

use super::Trace;
use super::trace::Builder;

/// The first that recognises a file reads it, so those with the clearest marks come first.
const ALL: &[Format] = &[fta::FORMAT, csv::FORMAT, overnet::FORMAT, avt::FORMAT, splay::FORMAT];

const MAX_FILE: Bytes = Bytes(256_000_000);
const CUT_SHORT: &str = "if the file was cut short, remove this line or fetch the file again";

#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub name: &'static str,
    recognises: fn(&Head<'_>) -> bool,
    read: fn(&Arc<Source>, &Hints, &mut Builder) -> Result<()>,
    write: Option<fn(&Trace) -> String>,
    takes: &'static [Hint],
}

/// What the user says of a file, where it cannot say so itself.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    pub invert: bool,
    pub choices: Choices,
}

#[derive(Debug, PartialEq)]
enum Hint {
    Invert,
    Choices,
}

/// The start of a file, to tell its format by.
struct Head<'a> {
    source: &'a Arc<Source>,
    hints: &'a Hints,
    /// The words of each line that is neither blank nor a comment.
    lines: Vec<Vec<&'a str>>,
}

impl Head<'_> {
    /// Most lines are enough, so that a damaged one gets its own format's error.
    fn mostly(&self, fits: impl Fn(&[&str]) -> bool) -> bool {
        self.lines.iter().filter(|words| fits(words)).count() * 2 > self.lines.len()
    }
}

fn are_numbers(words: &[&str]) -> bool {
    words.iter().all(|word| word.parse::<f64>().is_ok())
}

impl Format {
    pub const NAMES: [&str; ALL.len()] = names_of!(ALL);
    /// What is written unless the user chooses.
    pub const USUAL: Self = avt::FORMAT;

    pub fn choices() -> Vec<(&'static str, Self)> {
        ALL.iter().map(|&format| (format.name, format)).collect()
    }

    pub fn named(name: &str) -> Option<Self> {
        ALL.iter().copied().find(|format| format.name == name)
    }

    pub fn writable() -> Vec<&'static str> {
        ALL.iter().filter(|format| format.write.is_some()).map(|format| format.name).collect()
    }

    /// Reads a trace, in `format` or else in the one that its content shows.
    pub fn read(path: &Path, format: Option<Self>, hints: &Hints) -> Result<(Self, Trace)> {
        Self::parse(&Source::read(path, MAX_FILE)?, format, hints)
    }

    pub fn parse(source: &Arc<Source>, format: Option<Self>, hints: &Hints) -> Result<(Self, Trace)> {
        let source = &source.composed();
        let format = format.map_or_else(|| Self::detect(source, hints), Ok)?;
        let (file, name) = (&source.name, format.name);
        if hints.invert && !format.takes.contains(&Hint::Invert) {
            return Err(Problem::new(format!(
                "`invert` is for Failure Trace Archive files, and {file} is {name}"
            )));
        } else if !format.takes.contains(&Hint::Choices) {
            hints
                .choices
                .forbid_all_but(&[], &format!("for {file}, which is {name} and has no named columns"))?;
        }
        let mut trace = Builder::default();
        (format.read)(source, hints, &mut trace)?;
        let first_line = source.text.lines().next().unwrap_or_default();
        let synthetic = first_line.strip_prefix("# ").filter(|comment| comment.starts_with("synthetic"));
        Ok((format, Trace { synthetic: synthetic.map(str::to_owned), ..trace.finish(file)? }))
    }

    fn detect(source: &Arc<Source>, hints: &Hints) -> Result<Self> {
        let lines =
            data_lines(&source.text).take(200).map(|line| line.split_whitespace().collect()).collect();
        let head = Head { source, hints, lines };
        ALL.iter().copied().find(|format| (format.recognises)(&head)).ok_or_else(|| {
            let help = format!(
                "the formats are {}; CSV needs columns like host,start,end or time,host,event, which \
                 `columns` or --columns can name",
                Self::NAMES.join(", ")
            );
            Problem::new(format!("{} is not a trace in any known format", source.name)).help(help)
        })
    }

    /// The trace as a file of this format, if it is one that can be written.
    pub fn write(self, trace: &Trace, comment: &str) -> Option<String> {
        let comment: String = comment.lines().map(|line| format!("# {line}\n")).collect();
        Some(comment + &self.write?(trace))
    }
}
