//! The lines above a table's header. They are prose, so they settle nothing,
//! but they can put a custom in doubt.

use super::phrase::is_in;
use super::{Dimension, Row, Unit};

/// After one of these, a unit is part of an amount, as in "the last 24 hours" or "sessions over two days".
const COUNTS: &str = "one two three four five six seven eight nine ten twelve few several many per";

#[derive(Clone, Debug)]
pub struct Title {
    pub text: String,
}

impl Title {
    pub(super) fn of(row: &Row) -> Self {
        let line = &row.place.source.text[row.place.bytes.clone()];
        Self { text: line.trim_matches(|c: char| c.is_whitespace() || "#\",;|".contains(c)).to_owned() }
    }

    /// Each word, with the last mark before it that is not a space.
    fn words(&self) -> Vec<(&str, Option<char>)> {
        let is_part = |c: char| c.is_alphanumeric() || "%‰".contains(c);
        let words = self.text.split(|c| !is_part(c)).filter(|word| !word.is_empty());
        let mark_before = |word: &str| {
            let start = word.as_ptr() as usize - self.text.as_ptr() as usize;
            self.text[..start].trim_end().chars().next_back()
        };
        words.map(|word| (word, mark_before(word))).collect()
    }

    /// Whether the parts of `phrase` follow each other in it.
    /// A space lies between parts, and a bar between the words for one.
    pub fn says(&self, phrase: &str) -> bool {
        let parts: Vec<_> = phrase.split(' ').collect();
        self.words()
            .windows(parts.len())
            .any(|words| words.iter().zip(&parts).all(|((word, _), part)| is_in(part, &word.to_lowercase())))
    }

    /// The units that it may be giving to the table's numbers: "times in min", "Delays (us)", "Minutes since
    /// the start".
    pub(super) fn units(&self, dimension: Dimension) -> Vec<Unit> {
        let words = self.words();
        let speaks_of_units = self.says("unit|units");
        let unit = |(index, &(word, mark)): (usize, &(&str, Option<char>))| {
            let before = index.checked_sub(1).map(|index| words[index].0.to_lowercase()).unwrap_or_default();
            let is_counted = is_in(COUNTS, &before) || before.parse::<u64>().is_ok();
            // Of "day", "second" and "min", only the plural is more likely a unit than a word.
            let is_spelt_out =
                word.len() > 3 && (word.ends_with(['s', 'S']) || dimension == Dimension::Share);
            let is_followed_by_number =
                words.get(index + 1).is_some_and(|(next, _)| next.parse::<u64>().is_ok());
            let is_set_apart = mark.is_some_and(|mark| "([:=,_".contains(mark)) && !is_followed_by_number;
            let is_meant = speaks_of_units
                || is_in("in as", &before)
                || is_set_apart
                || (!is_counted && (is_spelt_out || is_in("ms µs μs ns %", word)));
            dimension.unit(word).filter(|_| is_meant && word != "US")
        };
        // No delay is in minutes or longer, so those tell how long the measuring took.
        let is_likely = |unit: &Unit| dimension != Dimension::Delay || unit.size < 60.0;
        words.iter().enumerate().filter_map(unit).filter(is_likely).collect()
    }
}
