//! What the formats with a line for each vertex or edge have in common.

use std::sync::Arc;

use testbed_input::{Place, Result, Source, number};

use super::draft::Draft;
use crate::topology::Router;

/// The words of a line, of which there must be `least`.
pub(super) fn words<'a>(source: &Arc<Source>, line: &'a str, least: usize) -> Result<(Vec<&'a str>, Place)> {
    let (words, place): (Vec<_>, _) = (line.split_whitespace().collect(), source.place_of(line));
    if words.len() < least {
        return Err(place
            .problem(format!("this line has {} fields, and needs {least}", words.len()))
            .help("the file may have been cut short"));
    }
    Ok((words, place))
}

pub(super) fn at(source: &Arc<Source>, x: &str, y: &str) -> Result<Router> {
    Ok(Router::at("", [number(source, x)?, number(source, y)?]))
}

/// Refuses a file that does not have what its header promises.
pub(super) fn check_counts(
    draft: &Draft,
    header: &Place,
    promised: [f64; 2],
    records_per_edge: f64,
) -> Result<()> {
    let routers = draft.routers.len();
    let edges = draft.origin.records;
    if promised[0] == routers as f64
        && [1.0, records_per_edge].iter().any(|factor| promised[1] == edges as f64 * factor)
    {
        return Ok(());
    }
    let message = format!(
        "the header counts {} vertices and {} edges, but the file has {routers} and {edges}",
        promised[0],
        promised[1] / records_per_edge
    );
    Err(header.problem(message).help("the file may have been cut short"))
}
