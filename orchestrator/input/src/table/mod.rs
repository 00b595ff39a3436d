//! Rows of text: CSV as spreadsheets export it, and columns split by spaces.
//!
//! A [`Table`] has cells and numbers. A [`Sheet`] is a table with named columns: a reader lists the [`Role`]s
//! that it knows, and the sheet finds the [`Column`] for each, or says why it cannot.

mod blank;
mod choices;
mod column;
mod header;
mod numbers;
mod phrase;
mod reading;
mod role;
mod sheet;
mod title;
mod unit;

use std::cell::OnceCell;
use std::sync::Arc;

use csv::StringRecord;

pub use self::blank::is_blank;
pub use self::choices::Choices;
pub use self::column::Column;
pub use self::header::Header;
pub use self::reading::{Reading, is_total, letters};
pub use self::role::{Holds, Role, Roles};
pub use self::sheet::Sheet;
pub use self::title::Title;
pub use self::unit::{Dimension, Unit};
use crate::{Place, Result, Source};

/// How many lines are looked at to tell the delimiter, or to find a header below a title.
const HEAD: usize = 30;

/// The lines that are neither blank nor `#` comments, trimmed.
pub fn data_lines(text: &str) -> impl Iterator<Item = &str> + Clone {
    text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()).filter(|line| !line.is_empty())
}

/// Reads `word`, a slice of the source's text, as a finite number.
pub fn number(source: &Arc<Source>, word: &str) -> Result<f64> {
    let number = word.parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| source.place_of(word).problem(format!("`{word}` is not a number")))
}

#[derive(Clone)]
pub struct Row {
    /// Trimmed, and without empty cells at the end.
    cells: StringRecord,
    /// How many cells were written, empty or not. A row that was cut short has too few.
    pub written: usize,
    pub place: Place,
}

impl Row {
    fn new(cells: &[&str], place: Place) -> Self {
        let width = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        let mut record = StringRecord::with_capacity(place.bytes.len().min(1 << 16), width);
        record.extend(&cells[..width]);
        Self { cells: record, written: cells.len(), place }
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or_default()
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter()
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    /// Takes out a cell, and moves those after it to the left.
    pub fn remove(&mut self, column: usize) {
        let others = self.cells().enumerate().filter(|&(index, _)| index != column);
        let cells: Vec<_> = others.map(|(_, cell)| cell).collect();
        *self = Self { written: self.written.saturating_sub(1), ..Self::new(&cells, self.place.clone()) };
    }

    fn is_comment(&self) -> bool {
        self.cell(0).starts_with('#') && !blank::is_spreadsheet_error(self.cell(0))
    }
}

/// A file of delimited values.
pub struct Table {
    source: Arc<Source>,
    body: Body,
    /// Whether some number has a point, and some a comma, that can only be a decimal mark.
    decimal_marks: [OnceCell<bool>; 2],
}

enum Body {
    /// The source's lines, split at this byte.
    /// They are split anew for each pass, as a file can have millions.
    Delimited(u8),
    Gathered(Vec<Row>),
}

impl Table {
    fn new(source: &Arc<Source>, body: Body) -> Self {
        Self { source: Arc::clone(source), body, decimal_marks: Default::default() }
    }

    /// `None` if no delimiter recurs at the top of the file.
    pub fn sniff(source: &Arc<Source>) -> Option<Self> {
        let head: Vec<_> = data_lines(&source.text).take(HEAD).collect();
        let lines_with = |delimiter: u8| {
            let unquoted =
                |line: &&&str| line.split('"').step_by(2).any(|part| part.contains(char::from(delimiter)));
            head.iter().filter(unquoted).count()
        };
        // Of equals the last wins. The comma is first because it may be a decimal mark.
        let delimiter =
            [b',', b'|', b'\t', b';'].into_iter().max_by_key(|&delimiter| lines_with(delimiter))?;
        // A title may have a comma of its own.
        (lines_with(delimiter) * 2 > head.len().saturating_sub(2))
            .then(|| Self::new(source, Body::Delimited(delimiter)))
    }

    /// A table whose cells are split by a delimiter or, failing that, by spaces.
    pub fn any(source: &Arc<Source>) -> Self {
        Self::sniff(source).unwrap_or_else(|| Self::new(source, Body::Delimited(b' ')))
    }

    fn is_split_by(&self, delimiter: u8) -> bool {
        matches!(self.body, Body::Delimited(own) if own == delimiter)
    }

    /// The rows that have something in them. Comments come too, since headers hide in them.
    fn all_rows(&self) -> Box<dyn Iterator<Item = Row> + '_> {
        let delimiter = match &self.body {
            Body::Delimited(delimiter) => *delimiter,
            Body::Gathered(rows) => return Box::new(rows.iter().cloned()),
        };
        let text = &self.source.text;
        let mut reader = csv::ReaderBuilder::new();
        let mut reader =
            reader.delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
        let mut record = StringRecord::new();
        let rows = std::iter::from_fn(move || {
            // With valid UTF-8 in memory and rows of any length, no error is left for the reader.
            reader.read_record(&mut record).ok().filter(|&has_more| has_more)?;
            let start = record.position().map_or(0, |position| position.byte() as usize);
            let line = text[start..].trim_start_matches('\n').lines().next().unwrap_or_default();
            let mut cells: Vec<_> = record.iter().map(unpadded).collect();
            cells.retain(|cell| delimiter != b' ' || !cell.is_empty());
            Some(Row::new(&cells, self.source.place_of(line)))
        });
        // A table that was copied from a web page may still have its Markdown fences.
        Box::new(rows.filter(|row| row.width() > 0 && !row.cell(0).starts_with("```")))
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        self.all_rows().filter(|row| !row.is_comment())
    }
}

/// A space before the opening quote keeps the quotes in the cell.
fn unpadded(cell: &str) -> &str {
    match cell.as_bytes() {
        [b'#'..=b'~', .., b'#'..=b'~'] => cell,
        _ => cell.trim().trim_matches('"').trim(),
    }
}

/// A table as CSV. Text that a spreadsheet would take for a formula gets an apostrophe in front.
pub fn csv_text(header: &[impl AsRef<str>], rows: impl Iterator<Item = Vec<String>>) -> String {
    let defuse = |cell: String| {
        let is_formula = cell.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r'])
            && !cell.parse::<f64>().is_ok_and(f64::is_finite);
        if is_formula { format!("'{cell}") } else { cell }
    };
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in std::iter::once(header.iter().map(|name| name.as_ref().to_owned()).collect()).chain(rows) {
        writer.write_record(row.into_iter().map(defuse)).expect("the rows are as long as the header");
    }
    String::from_utf8(writer.into_inner().expect("memory can be written to")).expect("the cells were text")
}
