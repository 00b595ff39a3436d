//! Which rows of a sheet are data, and the account of how it was read.

use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;

use super::blank::{is_blank, is_spreadsheet_error};
use super::column::Scale;
use super::phrase::is_in;
use super::{Body, Column, Holds, Row, Sheet};
use crate::words::{counted, some_of};
use crate::{Place, Result};

/// How a sheet was read, for people.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// Which column became what, which were ignored, and how many rows were left out.
    pub summary: Vec<String>,
    /// Each kind of row that was left out, with how many there were and where the first is.
    pub left_out: Vec<String>,
}

/// Whether a cell labels a row or a column of totals or averages.
pub fn is_total(cell: &str) -> bool {
    let label = cell.trim_end_matches(':').to_lowercase();
    is_in("sum average avg mean", &label) || label.split(' ').any(|word| is_in("total totals subtotal", word))
}

/// What is left of a name without its letter case, its extra spaces and a last full stop.
pub fn letters(name: &str) -> String {
    let narrow =
        |c: char| if ('！'..='～').contains(&c) { char::from((c as u32 - 0xfee0) as u8) } else { c };
    let letters = name.trim_end_matches('.').chars().map(narrow).collect::<String>();
    letters.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The names seen so far. Each is looked at once, however many rows it is in.
#[derive(Default)]
struct Names {
    sound: HashSet<String>,
    by_letters: HashMap<String, String>,
}

impl Names {
    fn admit(&mut self, column: &Column, row: &Row) -> Result<()> {
        let name = column.cell(row);
        let other = self.by_letters.entry(letters(name)).or_insert_with(|| name.to_owned());
        if other != name && !column.is_chosen {
            let help = format!(
                "spell them alike; if they are two, `columns: {{ {}: '{}' }}` takes that column's names as \
                 written",
                column.role.key, column.header.text
            );
            return Err(row
                .place
                .problem(format!("`{name}` and `{other}` differ only in letter case, spaces or a full stop"))
                .help(help));
        }
        self.sound.insert(name.to_owned());
        Ok(())
    }
}

impl Sheet {
    /// Calls `visit` with each row that is data. `columns` are all that it reads.
    pub fn read(&self, columns: &[&Column], mut visit: impl FnMut(&Row) -> Result<()>) -> Result<Reading> {
        self.check_use(columns)?;
        let naming: Vec<_> =
            columns.iter().copied().filter(|column| matches!(column.role.holds, Holds::Names)).collect();
        // Among `EU` and `SA`, `NA` is a place.
        let is_code = |cell: &str| cell.len() <= 4 && !cell.contains(|c: char| !c.is_ascii_uppercase());
        let has_codes = naming.iter().all(|column| self.mostly(column.index, is_code));
        let (mut names, mut left_out) = (Names::default(), IndexMap::<String, (usize, Place)>::new());
        for row in self.body() {
            let mut flaw = None;
            if let Body::Delimited(_) = self.table.body {
                if row.is_comment() && (row.width() != self.headers.len() || self.table.is_split_by(b' ')) {
                    continue;
                }
                flaw = self.flaw(&row, &naming, &mut names, has_codes)?;
            }
            match flaw {
                Some(flaw) => left_out.entry(flaw).or_insert((0, row.place)).0 += 1,
                None => visit(&row)?,
            }
        }
        let describe = |(flaw, (count, place)): (&String, &(usize, Place))| {
            format!("{} {flaw}: left out (the first at {place})", counted(*count, "row"))
        };
        let count = left_out.values().map(|(count, _)| count).sum();
        Ok(Reading {
            summary: self.summary(columns, count),
            left_out: left_out.iter().map(describe).collect(),
        })
    }

    fn check_use(&self, columns: &[&Column]) -> Result<()> {
        for (at, column) in columns.iter().enumerate() {
            if let Some(other) = columns[..at].iter().find(|other| other.index == column.index) {
                let name = &column.header.text;
                let first = other.role.key;
                let second = column.role.key;
                let problem = self.problem(format!("`{name}` cannot be both the {first} and the {second}"));
                return Err(problem.help(self.help(column.role, "NAME")));
            }
        }
        let used: Vec<_> = columns.iter().map(|column| column.role.key).collect();
        self.choices.forbid_all_but(
            &used,
            &format!("for {}, where no column is read as that", self.table.source.name),
        )
    }

    /// Why a row is no data, if it is none.
    fn flaw(
        &self,
        row: &Row,
        naming: &[&Column],
        names: &mut Names,
        has_codes: bool,
    ) -> Result<Option<String>> {
        if row.is_comment() {
            return Ok(Some("commented out".to_owned()));
        }
        let new: Vec<_> = naming.iter().filter(|column| !names.sound.contains(column.cell(row))).collect();
        let lacks_name = new.iter().any(|column| column.cell(row).is_empty());
        if new.iter().any(|column| is_total(column.cell(row))) || (lacks_name && row.cells().any(is_total)) {
            return Ok(Some("of totals".to_owned()));
        }
        for column in &new {
            let name = column.cell(row);
            let is_place = name == "NA" && (has_codes || column.is_chosen);
            if name.is_empty() {
                let problem = row.place.problem(format!("this row names no {}", column.role.key));
                return Err(problem.help("fill it in, or remove the row"));
            } else if is_spreadsheet_error(name) || (is_blank(name) && !is_place) {
                return Ok(Some(format!("with `{name}` for a name")));
            }
        }
        let mut beyond = row.cells().skip(self.headers.len()).take_while(|cell| !cell.starts_with('#'));
        if beyond.any(|cell| cell.starts_with(|c: char| c.is_ascii_digit())) {
            let message = format!("this row has {} cells, for {} columns", row.width(), self.headers.len());
            let help = "name every column, put quotes around a cell that has the delimiter in it, and write \
                no commas between thousands";
            return Err(row.place.problem(message).help(help));
        }
        new.into_iter().try_for_each(|column| names.admit(column, row)).map(|()| None)
    }

    fn summary(&self, columns: &[&Column], left_out: usize) -> Vec<String> {
        let is_used = |index| {
            columns.iter().any(|column| {
                column.index == index || matches!(column.scale, Scale::InColumn(own) if own == index)
            })
        };
        let ignored = self
            .headers
            .iter()
            .enumerate()
            .filter(|(index, header)| !is_used(*index) && !header.text.is_empty());
        let ignored: Vec<_> = ignored.map(|(_, header)| format!("`{}`", header.text)).collect();
        let ignored =
            if ignored.is_empty() { "no column".to_owned() } else { some_of(&ignored, ignored.len(), 30) };
        let rest = format!("ignored {ignored}; left out {}", counted(left_out, "row"));
        columns.iter().map(|column| column.describe()).chain([rest]).collect()
    }

    /// The name of a column that is none of `used`, and has values that pass `test`.
    pub fn unused_with(&self, used: &[&Column], test: impl Fn(&str) -> bool) -> Option<&str> {
        let first = self.rows().next()?;
        let is_unused = |index: &usize| used.iter().all(|column| column.index != *index);
        let index = (0..self.headers.len())
            .filter(is_unused)
            .find(|&index| test(first.cell(index)) && self.mostly(index, &test))?;
        Some(&self.headers[index].text)
    }
}
