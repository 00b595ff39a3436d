//! BRITE's output.

use std::sync::Arc;

use testbed_input::{Result, Unit, data_lines, number};

use super::Format;
use crate::link::{PipeSettings, Spread};
use crate::topology::Router;
use crate::topology::import::draft::{self, Draft, Edge};
use crate::topology::import::lines::{at, check_counts, words};

pub const FORMAT: Format = Format {
    name: "brite",
    recognises: |head| head.has_line("topology:") || head.has_line("nodes: ("),
    read,
};

fn read(draft: &mut Draft) -> Result<()> {
    let source = Arc::clone(&draft.source);
    let mut section = String::new();
    let mut header = None;
    for line in data_lines(&source.text) {
        if !line.starts_with(|c: char| c.is_ascii_digit()) {
            section = line.chars().take_while(char::is_ascii_alphabetic).collect::<String>().to_lowercase();
            let counts: Vec<f64> =
                line.split(|c: char| !c.is_ascii_digit()).filter_map(|count| count.parse().ok()).collect();
            if let ("topology", &[routers, edges]) = (&*section, &counts[..]) {
                header = Some(([routers, edges], source.place_of(line)));
            }
        } else if section == "nodes" {
            let (words, place) = words(&source, line, 3)?;
            let domain =
                words.get(5).filter(|system| !system.starts_with('-')).map(|system| format!("as{system}"));
            draft.declare(words[0], Router { domain, ..at(&source, words[1], words[2])? }, &place)?;
        } else if section == "edges" {
            let (words, place) = words(&source, line, 8)?;
            let [kilometres, milliseconds, megabits] = [3, 4, 5].map(|field| number(&source, words[field]));
            // BRITE writes -1 for a delay that it has not worked out.
            let delay = Some(milliseconds?)
                .filter(|&delay| delay >= 0.0)
                .map(|delay| draft::delay(delay, Unit::MILLISECOND, &place))
                .transpose()?;
            let settings = PipeSettings {
                rate: draft::rate(megabits? * 1e6),
                delay: delay.map(Spread::fixed),
                ..PipeSettings::default()
            };
            let length = draft::delay(kilometres? / 300.0, Unit::MILLISECOND, &place)?;
            let edge = Edge { settings, length: Some(length), is_one_way: words.get(9) == Some(&"D") };
            draft.add([words[1], words[2]], edge, &place)?;
        }
    }
    header.map_or(Ok(()), |(promised, place)| check_counts(draft, &place, promised, 1.0))
}
