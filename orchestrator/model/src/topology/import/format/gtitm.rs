//! GT-ITM's alternative format.

use std::sync::Arc;

use testbed_input::{Result, number};

use super::Format;
use crate::topology::import::draft::{self, Draft, Edge};
use crate::topology::import::lines::{at, check_counts, words};
use crate::topology::{Placement, Router};

pub const FORMAT: Format = Format {
    name: "gtitm",
    recognises: |head| head.has_line("vertices (") || head.has_line("graph ("),
    read,
};

fn read(draft: &mut Draft) -> Result<()> {
    let source = Arc::clone(&draft.source);
    let mut section = String::new();
    let mut header = None;
    let mut stubs = Vec::new();
    // A # is part of the first line here, and no comment.
    for line in source.text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if !line.starts_with(|c: char| c.is_ascii_digit()) {
            section = line.chars().take_while(char::is_ascii_alphabetic).collect::<String>().to_lowercase();
            continue;
        }
        let (words, place) = words(&source, line, if section == "vertices" { 4 } else { 3 })?;
        match &*section {
            "graph" => header = Some(([number(&source, words[0])?, number(&source, words[1])?], place)),
            "vertices" => {
                let router = Router {
                    name: words[1].to_owned(),
                    domain: domain(words[1]),
                    ..at(&source, words[2], words[3])?
                };
                let router = draft.declare(words[0], router, &place)?;
                stubs.extend(words[1].starts_with("S:").then_some((router, 1.0)));
            }
            _ => {
                let length = draft::delay(number(&source, words[2])?, draft.unit(), &place)?;
                draft.add([words[0], words[1]], Edge { length: Some(length), ..Edge::default() }, &place)?;
            }
        }
    }
    draft.placement = Placement::Weighted(stubs);
    header.map_or(Ok(()), |(promised, place)| check_counts(draft, &place, promised, 2.0))
}

/// `T:0.1` is in transit domain 0, and `S:0.1/2.3` in stub 2 of that router.
fn domain(name: &str) -> Option<String> {
    let address = name.get(2..)?;
    let transit = address.split('.').next()?;
    match address.split_once('/') {
        Some((router, stub)) => Some(format!("t{transit}/s{router}.{}", stub.split('.').next()?)),
        None => name.starts_with("T:").then(|| format!("t{transit}")),
    }
}
