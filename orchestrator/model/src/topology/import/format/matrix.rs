//! Measured delays between pairs of sites: a square, a row for each pair, or nested JSON.

use std::collections::HashMap;

use serde_json::Value;
use testbed_input::words::composed;
use testbed_input::{Problem, Result, Sheet, Table, Unit, is_total, letters};

use super::{Format, Head};
use crate::topology::import::columns;
use crate::topology::import::draft::Draft;
use crate::topology::import::figures::{self, Figures};
use crate::topology::import::roles::{DELAY, SOURCE, TARGET};
use crate::topology::import::square::{self, Square};

pub const FORMAT: Format = Format { name: "matrix", recognises, read };

/// Any other table of numbers, so that one that is cut short gets an error that says so.
fn recognises(head: &Head<'_>) -> bool {
    let has_figures = |line: &&String| line.contains(|c: char| c.is_ascii_digit()) && !line.contains(": ");
    head.starts_with('{')
        || (!head.starts_with('<') && head.lines.iter().filter(has_figures).count() * 3 > head.lines.len())
}

fn read(draft: &mut Draft) -> Result<()> {
    let is_triples = || Table::any(&draft.source).rows().take(5).filter(|row| row.width() == 3).count() == 5;
    if draft.source.text.trim_start().starts_with('{') {
        let figures = read_json(draft)?;
        let unit = draft.unit();
        figures.make_links(draft, unit, None)
    } else if let Some(sheet) = columns::headed(&draft.source, &draft.hints) {
        read_pairs(draft, &sheet)
    } else if draft.hints.choices.has_columns() || (is_triples() && !square::fits(&draft.source)) {
        read_pairs(draft, &columns::headless(&draft.source, &draft.hints))
    } else {
        let square = Square::new(&draft.source)?;
        let figures = square.figures(draft)?;
        let unit = draft.hints.unit().or(square.unit()).unwrap_or_else(|| draft.unit());
        let is_round_trip = square.is_round_trip();
        drop(square);
        draft.origin.notes.push(format!("delays from a square, in {unit}"));
        figures.make_links(draft, unit, is_round_trip)
    }
}

fn read_pairs(draft: &mut Draft, sheet: &Sheet) -> Result<()> {
    let source = sheet.need(&SOURCE)?;
    let target = sheet.need(&TARGET)?;
    let delay = sheet.need(&DELAY)?;
    let delay = match draft.hints.unit() {
        Some(unit) => delay.with_unit(unit),
        None => delay.or_assume(Unit::MILLISECOND),
    };
    let is_round_trip = columns::stated_round_trip(sheet, &delay, &draft.hints, true)?;
    let mut figures = Figures::default();
    let reading = sheet.read(&[&source, &target, &delay], |row| {
        let [from, to] = [&source, &target].map(|end| figures::site(draft, end.cell(row), &row.place));
        let is_unmeasured = delay.cell(row).eq_ignore_ascii_case("inf") || delay.cell(row) == "#N/A";
        figures.add([from?, to?], if is_unmeasured { None } else { sheet.amount(row, &delay)? });
        Ok(())
    })?;
    draft.record(reading);
    if delay.largest_assumed().is_some() {
        draft.guess_unit(Unit::MILLISECOND);
    }
    figures.make_links(draft, Unit::SECOND, is_round_trip)
}

fn read_json(draft: &mut Draft) -> Result<Figures> {
    let place = draft.source.at(0..0);
    let mut figures = Figures::default();
    let document: Value = serde_json::from_str(&draft.source.text)
        .map_err(|error| Problem::new(format!("{} is not valid JSON: {error}", draft.source.name)))?;
    let is_row = |row: &Value| {
        row.as_object().is_some_and(|row| row.values().all(|figure| figure.is_number() || figure.is_null()))
    };
    let is_matrix =
        |value: &Value| value.as_object().is_some_and(|rows| !rows.is_empty() && rows.values().all(is_row));
    let inner: Vec<_> =
        document.as_object().into_iter().flatten().filter(|(_, value)| is_matrix(value)).collect();
    let matrix = match inner[..] {
        _ if is_matrix(&document) => &document,
        [(_, matrix)] => matrix,
        [] => {
            return Err(place
                .problem("this JSON holds no matrix")
                .help(r#"write { "from": { "to": 12.5 } }"#));
        }
        [(first, _), (second, _), ..] => {
            return Err(place
                .problem(format!("the delays could be in `{first}` or in `{second}`"))
                .help("keep one"));
        }
    };
    let mut spellings = HashMap::new();
    let mut site = |key: &str, is_row: bool| {
        let name = composed(key.trim());
        if draft.routers.get_index_of(&*name).is_none() {
            if is_total(&name) {
                draft.guess(&figures::totals_left_out(&name));
                return Ok(None);
            }
            // Two rows are two sites, however alike their names.
            if let Some(other) = spellings.insert(letters(&name), name.to_string()).filter(|_| !is_row) {
                let message =
                    format!("`{name}` and `{other}` differ only in letter case, spaces or a full stop");
                return Err(place
                    .problem(message)
                    .help("spell them alike; if they are two sites, give each a row"));
            }
        }
        figures::site(draft, &name, &place).map(Some)
    };
    let rows = || matrix.as_object().into_iter().flatten();
    let sites = rows().map(|(name, _)| site(name, true)).collect::<Result<Vec<_>>>()?;
    for (from, (_, row)) in sites.into_iter().zip(rows()) {
        for (to, figure) in row.as_object().into_iter().flatten() {
            if let Some((from, to)) = from.zip(site(to, false)?) {
                figures.add([from, to], figure.as_f64());
            }
        }
    }
    Ok(figures)
}
