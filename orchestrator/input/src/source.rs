//! The text of a file, and places in it.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

/// The text of a file: unzipped, decoded, and with plain line ends.
#[derive(Debug)]
pub struct Source {
    /// As the user knows it.
    pub name: String,
    pub text: String,
    /// What relative paths in the text count from.
    pub folder: PathBuf,
}

impl Source {
    /// Text that came from no file, such as an argument.
    pub fn inline(name: &str, text: &str) -> Arc<Self> {
        let folder = std::env::current_dir().unwrap_or_default();
        Arc::new(Self { name: name.to_owned(), text: text.to_owned(), folder })
    }

    /// The same text with its accents [composed](crate::words::composed),
    /// for a file that holds names and no paths.
    pub fn composed(self: &Arc<Self>) -> Arc<Self> {
        match crate::words::composed(&self.text) {
            Cow::Borrowed(_) => Arc::clone(self),
            Cow::Owned(text) => Arc::new(Self { name: self.name.clone(), text, folder: self.folder.clone() }),
        }
    }

    pub fn at(self: &Arc<Self>, bytes: Range<usize>) -> Place {
        Place { source: Arc::clone(self), bytes }
    }

    /// The place of `part`, which is a slice of this text.
    pub fn place_of(self: &Arc<Self>, part: &str) -> Place {
        let start = (part.as_ptr() as usize).saturating_sub(self.text.as_ptr() as usize).min(self.text.len());
        self.at(start..(start + part.len()).min(self.text.len()))
    }
}

/// A stretch of a [`Source`].
#[derive(Clone)]
pub struct Place {
    pub source: Arc<Source>,
    pub bytes: Range<usize>,
}

impl Place {
    pub(crate) fn before(&self) -> &str {
        self.source.text.get(..self.bytes.start).unwrap_or_default()
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.before().matches('\n').count() + 1;
        let column = self.before().chars().rev().take_while(|&c| c != '\n').count() + 1;
        write!(f, "{}:{line}:{column}", self.source.name)
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
