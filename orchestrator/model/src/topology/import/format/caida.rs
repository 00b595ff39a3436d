//! CAIDA's AS relationships: `provider|customer|-1` and `peer|peer|0`.

use std::sync::Arc;

use testbed_input::{Result, data_lines};

use super::{Format, Head};
use crate::topology::import::draft::{Draft, Edge};

pub const FORMAT: Format = Format { name: "caida", recognises, read };

/// The two systems and their relationship. The second series adds where it was seen, and the oldest files
/// have 1 for a customer and 2 for a sibling.
fn relationship(line: &str) -> Option<([&str; 2], &str)> {
    let fields: Vec<_> = line.split('|').map(str::trim).collect();
    let is_system = |field: &str| field.parse::<u32>().is_ok();
    match fields[..] {
        [a, b, kind @ ("-1" | "0" | "1" | "2"), ..]
            if is_system(a) && is_system(b) && !fields[3..].iter().any(|field| is_system(field)) =>
        {
            Some(([a, b], kind))
        }
        _ => None,
    }
}

fn recognises(head: &Head<'_>) -> bool {
    let kinds: Vec<_> = head.lines.iter().filter_map(|line| Some(relationship(line)?.1)).collect();
    // One line may be a title, however short the file.
    let others = head.lines.len() - kinds.len();
    let has_title = head.lines.first().is_some_and(|line| !line.contains('|'));
    kinds.len() > (others - usize::from(has_title)) * 3
        && (kinds.contains(&"-1") || kinds.iter().all(|&kind| kind == "0"))
}

fn read(draft: &mut Draft) -> Result<()> {
    let source = Arc::clone(&draft.source);
    for line in data_lines(&source.text) {
        let place = source.place_of(line);
        let wrong = || {
            place
                .problem("this line is not a relationship")
                .help("write it like 64496|64497|-1, or start a title with #")
        };
        draft.add(relationship(line).ok_or_else(wrong)?.0, Edge::default(), &place)?;
    }
    draft
        .origin
        .notes
        .push("each AS is a router, and routes take no notice of who is whose customer".to_owned());
    Ok(())
}
