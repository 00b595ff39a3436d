//! Rocketfuel's latencies: two names and milliseconds on each line.

use std::sync::Arc;

use testbed_input::{Result, Unit, data_lines, number};

use super::{Format, Head};
use crate::link::{PipeSettings, Spread};
use crate::topology::import::draft::{self, Draft, Edge};
use crate::topology::import::lines::words;
use crate::topology::import::{columns, square};

pub const FORMAT: Format = Format { name: "rocketfuel", recognises, read };

fn recognises(head: &Head<'_>) -> bool {
    let is_name = |word: &str| !word.ends_with([',', ';']);
    let is_edge = |words: &Vec<&str>| match words[..] {
        [from, to, delay] => is_name(from) && is_name(to) && delay.parse::<f64>().is_ok(),
        _ => false,
    };
    let lines = head.words();
    lines.iter().filter(|words| is_edge(words)).count() * 4 > lines.len() * 3
        && is_edge(&lines[0])
        && !head.hints.choices.has_columns()
        && columns::headed(head.source, head.hints).is_none()
        && !square::fits(head.source)
}

fn read(draft: &mut Draft) -> Result<()> {
    let source = Arc::clone(&draft.source);
    let unit = draft.hints.unit().unwrap_or(Unit::MILLISECOND);
    data_lines(&source.text).try_for_each(|line| {
        let (words, place) = words(&source, line, 3)?;
        let delay = draft::delay(number(&source, words[words.len() - 1])?, unit, &place)?;
        if words.len() > 3 {
            let problem = place.problem("this line has more than two names and a delay");
            return Err(problem.help("names cannot have spaces here"));
        }
        let settings = PipeSettings { delay: Some(Spread::fixed(delay)), ..PipeSettings::default() };
        draft.add([words[0], words[1]], Edge { settings, length: None, is_one_way: true }, &place)
    })
}
