//! Inet's output: two counts, a line for each vertex, and a line for each edge.

use std::sync::Arc;

use testbed_input::{Result, Unit, data_lines, number};

use super::{Format, Head};
use crate::topology::import::draft::{self, Draft, Edge};
use crate::topology::import::lines::{at, check_counts, words};

pub const FORMAT: Format = Format { name: "inet", recognises, read };

fn recognises(head: &Head<'_>) -> bool {
    let is_number = |word: &&str| word.parse::<f64>().is_ok();
    match &head.words()[..] {
        [counts, next, ..] => counts.len() == 2 && counts.iter().all(is_number) && next.len() == 3,
        _ => false,
    }
}

fn read(draft: &mut Draft) -> Result<()> {
    let source = Arc::clone(&draft.source);
    let mut lines = data_lines(&source.text);
    let (counts, header) = words(&source, lines.next().unwrap_or(&source.text), 2)?;
    let promised = [number(&source, counts[0])?, number(&source, counts[1])?];
    // ModelNet has signals go 300 of Inet's units a millisecond.
    let (divisor, unit) = draft.hints.unit().map_or((300.0, Unit::MILLISECOND), |unit| (1.0, unit));
    for (index, line) in lines.enumerate() {
        let (words, place) = words(&source, line, 3)?;
        if (index as f64) < promised[0] {
            draft.declare(words[0], at(&source, words[1], words[2])?, &place)?;
        } else {
            let length = draft::delay(number(&source, words[2])? / divisor, unit, &place)?;
            draft.add([words[0], words[1]], Edge { length: Some(length), ..Edge::default() }, &place)?;
        }
    }
    check_counts(draft, &header, promised, 1.0)
}
