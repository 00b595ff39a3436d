//! Networks from the files of other tools. Each [`Format`] fills in a `Draft`. The draft then applies the
//! same defaults for whatever the file has left out, whichever format it had.

mod attributed;
mod columns;
mod draft;
mod figures;
mod format;
mod hints;
mod lines;
mod origin;
mod roles;
mod square;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use testbed_emulator::Bytes;
use testbed_input::{Result, Source};

use self::draft::Draft;
pub use self::format::Format;
pub use self::hints::Hints;
pub use self::origin::Origin;
pub use self::roles::ROLES;
use super::Topology;

const MAX_FILE: Bytes = Bytes(128_000_000);

/// Reads a network, in `format` or else in the one that its content shows.
pub fn read(path: &Path, format: Option<Format>, hints: &Hints) -> Result<Topology> {
    parse(&Source::read(path, MAX_FILE)?, format, hints)
}

pub fn parse(source: &Arc<Source>, format: Option<Format>, hints: &Hints) -> Result<Topology> {
    let source = &source.composed();
    let chosen = format.map_or_else(|| Format::detect(source, hints), Ok)?;
    let mut draft = Draft::new(source, chosen.name, hints);
    draft.is_format_named = format.is_some();
    (chosen.read)(&mut draft)?;
    draft.finish()
}
