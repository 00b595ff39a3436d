//! Bad input: what was wrong, where, and what to do next.

use std::fmt;
use std::ops::Range;

use miette::{Diagnostic, LabeledSpan, SourceCode};

use crate::Place;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// Longer lines and messages are not worth showing whole.
const LONGEST_SHOWN: usize = 400;

impl Place {
    pub fn problem(&self, message: impl Into<String>) -> Problem {
        Problem::new(message).or_at(self)
    }

    /// The place within its first line, if the lines around it are short enough to show.
    fn excerpt(&self) -> Option<Range<usize>> {
        let after = self.source.text.get(self.bytes.start..)?;
        let mut near = self.before().rsplit('\n').take(2).chain(after.split('\n').take(2));
        let length = self.bytes.len().min(after.find('\n').unwrap_or(after.len()));
        near.all(|line| line.len() < LONGEST_SHOWN).then_some(self.bytes.start..self.bytes.start + length)
    }
}

/// Something wrong with what the user gave us.
#[derive(Clone, Debug)]
pub struct Problem {
    message: String,
    place: Option<Place>,
    help: Option<String>,
}

impl Problem {
    pub fn new(message: impl Into<String>) -> Self {
        let mut message: String = message.into();
        if message.chars().count() > LONGEST_SHOWN {
            let tail: Vec<_> = message.chars().rev().take(LONGEST_SHOWN / 4).collect();
            message =
                message.chars().take(LONGEST_SHOWN / 4).chain(['…']).chain(tail.into_iter().rev()).collect();
        }
        Self { message, place: None, help: None }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn or_help(self, help: Option<String>) -> Self {
        Self { help: self.help.or(help), ..self }
    }

    /// Gives the problem a place, unless it has a more exact one.
    pub fn or_at(self, place: &Place) -> Self {
        Self { place: self.place.or_else(|| Some(place.clone())), ..self }
    }

    /// The problem and its remedy in one line.
    pub fn in_full(&self) -> String {
        self.help.as_ref().map_or_else(|| self.to_string(), |help| format!("{self}; {help}"))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Some(place) => write!(f, "{place}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for Problem {}

impl Diagnostic for Problem {
    fn help<'a>(&'a self) -> Option<Box<dyn fmt::Display + 'a>> {
        self.help.as_ref().map(|help| Box::new(help) as _)
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        self.place.as_ref().map(|place| &place.source.text as _)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let bytes = self.place.as_ref()?.excerpt()?;
        Some(Box::new(std::iter::once(LabeledSpan::underline(bytes))))
    }
}

/// The known word that `word` is most likely a misspelling of.
pub(crate) fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(100).flat_map(char::to_lowercase).collect();
    let distance = |known: &str| strsim::osa_distance(&word, &known.to_lowercase());
    let (distance, nearest) =
        known.map(|known| (distance(known), known)).min_by_key(|&(distance, _)| distance)?;
    (distance <= (word.len() + 1) / 3 && distance < nearest.len()).then_some(nearest)
}

/// Help for a `word` that is none of `known`: the likely one, or else the choices.
pub fn one_of<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 24;
    let known: Vec<_> = known.into_iter().collect();
    match (nearest(word, known.iter().copied()), known.len()) {
        (Some(nearest), _) => format!("did you mean `{nearest}`?"),
        (None, 0) => "there are none to choose from".to_owned(),
        (None, ..=LISTED) => format!("the choices are {}", known.join(", ")),
        (None, count) => format!("the choices are {} and {} more", known[..8].join(", "), count - 8),
    }
}
