//! A table with a row for each link.

use testbed_input::{Result, Table};

use super::{Format, Head};
use crate::topology::import::columns::{self, Conventions, LinkColumns};
use crate::topology::import::draft::Draft;
use crate::topology::import::roles::{RATE, SOURCE, TARGET};
use crate::topology::import::square;

pub const FORMAT: Format = Format { name: "edges", recognises, read };

fn recognises(head: &Head<'_>) -> bool {
    if head.starts_with('{') || head.starts_with('<') {
        return false;
    }
    if let Some(sheet) = columns::headed(head.source, head.hints) {
        return !columns::is_matrix(&sheet);
    }
    let widths: Vec<_> = Table::any(head.source).rows().take(3).map(|row| row.width()).collect();
    let is_narrow = !widths.is_empty() && widths.iter().all(|width| (2..=3).contains(width));
    head.hints.choices.has_columns() || (is_narrow && !square::fits(head.source))
}

fn read(draft: &mut Draft) -> Result<()> {
    let hints = draft.hints.clone();
    let headed = columns::headed(&draft.source, &hints);
    let has_header = headed.is_some();
    let sheet = headed.unwrap_or_else(|| columns::headless(&draft.source, &hints));
    let (source, target) = (sheet.need(&SOURCE)?, sheet.need(&TARGET)?);
    let links = LinkColumns::find(&sheet, &Conventions::default(), &hints)?;
    if links.is_round_trip && !sheet.mentions(&RATE) && columns::has_most_pairs(&sheet) {
        draft.is_direct = true;
        draft.origin.notes.push("most pairs were measured, so routes take the fewest hops".to_owned());
    }
    links.read(&[&source, &target], draft, |draft, row, edge| {
        let ends = [source.cell(row), target.cell(row)];
        draft.keeps_loops |= ends[0] == ends[1] && edge.settings.delay.is_some();
        draft.add(ends, edge, &row.place)
    })?;
    let mut rows = sheet.rows().filter(|_| !has_header && sheet.headers.len() == 2);
    if let Some(first) = rows.next().filter(|_| draft.origin.records > 2)
        && rows.all(|row| row.cells().all(|name| first.cells().all(|own| own != name)))
    {
        draft.guess(
            "its first row joins two routers that have no other link; if that is a header, name the \
            `columns`",
        );
    }
    Ok(())
}
