//! A table with named columns, and the search for the column that has each role.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use indexmap::IndexSet;

use super::choices::{self, Choices};
use super::column::{Column, Scale};
use super::header::Statistic;
use super::role::{Fit, Holds, Role, Roles, Trust};
use super::unit::split_number;
use super::{Body, Dimension, HEAD, Header, Row, Table, Title, is_blank};
use crate::{Place, Problem, Record, Result, Source, one_of};

/// How many of a column's values are tried against a role.
const SAMPLE: usize = 200;
/// A wider table is a matrix, or a mistake.
const MAX_COLUMNS: usize = 1000;

pub struct Sheet {
    pub table: Table,
    pub headers: Vec<Header>,
    pub place: Place,
    /// The lines above the header, comments included.
    pub titles: Vec<Title>,
    roles: &'static Roles,
    pub(super) choices: Choices,
    /// The header, and the row of units if one follows it. Files that were joined together repeat them.
    heading: Vec<Row>,
}

/// A row's cells as the names of columns. Split at spaces, `# Delay (ms)` is three cells and one name.
fn names_in(row: &Row, table: &Table) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for (index, cell) in row.cells().enumerate() {
        let is_comment_sign = index == 0 && (row.width() > 1 && cell != "#" || table.is_split_by(b' '));
        let name = if is_comment_sign { cell.trim_start_matches(['#', ' ']) } else { cell };
        match names.last_mut().filter(|_| table.is_split_by(b' ') && name.starts_with(['(', '['])) {
            Some(last) => *last = format!("{last} {name}"),
            None if name.is_empty() && table.is_split_by(b' ') => {}
            None => names.push(name.to_owned()),
        }
    }
    names
}

fn is_amount(cell: &str) -> bool {
    let (number, unit) = split_number(cell);
    number.contains(|c: char| c.is_ascii_digit()) && (unit.is_empty() || Dimension::is_any_unit(unit))
}

impl Sheet {
    /// The table below the first row that `is_enough` accepts as its header.
    pub fn find(
        table: Table,
        roles: &'static Roles,
        choices: &Choices,
        is_enough: impl Fn(&Self) -> bool,
    ) -> Option<Self> {
        let head: Vec<_> = table.all_rows().take(HEAD).take_while(|row| row.width() <= MAX_COLUMNS).collect();
        let mut sheet = Self::new(table, roles, choices);
        // A comment may be the header, but more likely it describes the one below it.
        let first = head.iter().position(|row| !row.is_comment()).unwrap_or(head.len());
        for index in (first..head.len()).chain((0..first).rev()) {
            let row = &head[index];
            if row.cells().filter(|cell| is_amount(cell)).count() * 4 >= row.width() {
                continue;
            }
            let is_unit = |cell: &str| cell.is_empty() || cell == "-" || Dimension::is_any_unit(cell);
            let units =
                head.get(index + 1).filter(|next| next.cells().all(is_unit) && is_blank(next.cell(0)));
            let mut names = names_in(row, &sheet.table);
            for (name, unit) in names.iter_mut().zip(units.iter().flat_map(|units| units.cells())) {
                *name = if is_blank(unit) { std::mem::take(name) } else { format!("{name} {unit}") };
            }
            sheet.headers = roles.parse_headers(&names);
            sheet.place = row.place.clone();
            sheet.heading = std::iter::once(row).chain(units).cloned().collect();
            if is_enough(&sheet) && !sheet.is_data(row, &head) {
                sheet.titles = head[..index.max(first)]
                    .iter()
                    .filter(|other| !is_same(other, row))
                    .map(Title::of)
                    .collect();
                return Some(sheet);
            }
        }
        None
    }

    /// A table with no header, whose columns have the roles of `layout` unless the user says otherwise.
    pub fn headless(table: Table, roles: &'static Roles, choices: &Choices, layout: &[&Role]) -> Self {
        let width = table.rows().take(HEAD).map(|row| row.width()).max().unwrap_or(0).min(MAX_COLUMNS);
        let header = |index: usize| Header {
            text: format!("column {}", index + 1),
            words: layout.get(index).iter().flat_map(|role| role.key.split('_')).map(str::to_owned).collect(),
            unit: None,
        };
        let titles =
            table.all_rows().take(HEAD).take_while(Row::is_comment).map(|row| Title::of(&row)).collect();
        Self { headers: (0..width).map(header).collect(), titles, ..Self::new(table, roles, choices) }
    }

    /// A row for each record, and a column for each name that any of them has.
    pub fn gather(
        source: &Arc<Source>,
        records: Vec<Record>,
        roles: &'static Roles,
        choices: &Choices,
    ) -> Result<Self> {
        let (mut names, mut rows) = (IndexSet::new(), Vec::new());
        for record in records {
            let mut cells = Vec::new();
            for (name, value) in record.iter() {
                let index = names.get_index_of(name).unwrap_or_else(|| names.insert_full(name.to_owned()).0);
                cells.resize(cells.len().max(index + 1), "");
                // Of two values under one name, the first counts.
                if cells[index].is_empty() {
                    cells[index] = value;
                }
            }
            if names.len() > MAX_COLUMNS {
                return Err(record
                    .place
                    .problem(format!("there are more than {MAX_COLUMNS} kinds of attribute")));
            }
            rows.push(Row::new(&cells, record.place.clone()));
        }
        let place = rows.first().map_or_else(|| source.at(0..0), |row| row.place.clone());
        let headers = roles.parse_headers(&Vec::from_iter(names));
        Ok(Self { headers, place, ..Self::new(Table::new(source, Body::Gathered(rows)), roles, choices) })
    }

    fn new(table: Table, roles: &'static Roles, choices: &Choices) -> Self {
        let place = table.source.at(0..0);
        Self {
            table,
            headers: Vec::new(),
            titles: Vec::new(),
            place,
            roles,
            choices: choices.clone(),
            heading: Vec::new(),
        }
    }

    /// `a,b` and `node1,node2` are a header in one file and the first link in another, where the names recur.
    fn is_data(&self, header: &Row, head: &[Row]) -> bool {
        let naming = self.roles.all.iter().filter(|role| matches!(role.holds, Holds::Names));
        let possible = |role: &&Role| {
            let chosen = self.choices.column(role).and_then(|column| choices::locate(column, &self.headers));
            self.candidates(role).into_iter().map(|(index, _)| index).chain(chosen)
        };
        let columns: Vec<_> = naming.flat_map(possible).collect();
        let names =
            |row: &Row| columns.iter().map(|&index| row.cell(index).to_owned()).collect::<HashSet<_>>();
        let mut others =
            head.iter().filter(|row| row.width() > 1 && !row.is_comment() && !is_same(row, header));
        others.any(|row| !names(row).is_disjoint(&names(header)))
    }

    /// All that lies below the header.
    pub(super) fn body(&self) -> impl Iterator<Item = Row> {
        let start = self.heading.last().map_or(0, |row| row.place.bytes.start + 1);
        let is_heading = |row: &Row| self.heading.iter().any(|heading| is_same(heading, row));
        self.table.all_rows().filter(move |row| row.place.bytes.start >= start && !is_heading(row))
    }

    /// The rows below the header, whether they can be used or not.
    pub fn rows(&self) -> impl Iterator<Item = Row> {
        self.body().filter(|row| matches!(self.table.body, Body::Gathered(_)) || !row.is_comment())
    }

    /// The columns whose names fit `role`, and fit no other role better.
    fn candidates(&self, role: &Role) -> Vec<(usize, Fit)> {
        let strength = |fit: &Fit| (fit.trust, std::cmp::Reverse(fit.length));
        let fit = |(index, header): (usize, &Header)| {
            let fit =
                role.fit(header, self.roles.all).filter(|_| !self.choices.takes(index, &self.headers))?;
            let mut rivals = self.roles.all.iter().filter_map(|other| other.fit(header, self.roles.all));
            rivals.all(|rival| strength(&rival) >= strength(&fit)).then_some((index, fit))
        };
        self.headers.iter().enumerate().filter_map(fit).collect()
    }

    /// Whether the user or a header gives some column this role.
    pub fn mentions(&self, role: &Role) -> bool {
        match self.choices.column(role) {
            Some(column) => choices::locate(column, &self.headers).is_some(),
            None => self.candidates(role).iter().any(|(_, fit)| fit.trust < Trust::Suspect),
        }
    }

    /// Whether the user says that no column has this role.
    pub fn is_declined(&self, role: &Role) -> bool {
        self.choices.column(role).is_some_and(choices::is_none)
    }

    /// Whether most of the values at the top of a column pass `test`. Those of an empty column do.
    pub(super) fn mostly(&self, index: usize, test: impl Fn(&str) -> bool) -> bool {
        let filled = self.rows().take(SAMPLE * 10).filter(|row| !is_blank(row.cell(index))).take(SAMPLE);
        filled.map(|row| if test(row.cell(index)) { 1 } else { -1 }).sum::<i32>() >= 0
    }

    pub fn need(&self, role: &'static Role) -> Result<Column> {
        let missing =
            || self.place.problem(format!("no column is the {}", role.key)).help(self.help(role, "NAME"));
        self.column(role)?.ok_or_else(missing)
    }

    /// The column that has `role`. It is an error if two could have it, or if one might.
    pub fn column(&self, role: &'static Role) -> Result<Option<Column>> {
        let found = match self.choices.column(role) {
            Some(column) if choices::is_none(column) => None,
            Some(column) => {
                let index = choices::locate(column, &self.headers).ok_or_else(|| {
                    let wanted = column.as_text().unwrap_or_default();
                    let file = &self.table.source.name;
                    let help = one_of(wanted, self.headers.iter().map(|header| &*header.text));
                    column.problem(format!("{file} has no column `{wanted}`")).help(help)
                })?;
                Some((index, Vec::new()))
            }
            None => self.best(role)?.map(|(index, fit)| (index, fit.unknown)),
        };
        Ok(found.map(|(index, unknown)| Column {
            role,
            header: self.headers[index].clone(),
            is_chosen: self.choices.column(role).is_some(),
            index,
            scale: self.scale(role, index, &unknown),
            titles: self.titles.clone(),
            largest_bare: Cell::new(0.0),
        }))
    }

    fn best(&self, role: &Role) -> Result<Option<(usize, Fit)>> {
        let (mut fitting, unfitting): (Vec<_>, Vec<_>) = self
            .candidates(role)
            .into_iter()
            .partition(|(index, _)| self.mostly(*index, |cell| role.accepts(cell)));
        if fitting.is_empty() {
            // A column with the role's very name is kept, so that its values get their error.
            fitting
                .extend(unfitting.into_iter().filter(|(_, fit)| fit.trust == Trust::Sure && fit.name == 0));
        }
        let is_name = matches!(role.holds, Holds::Names);
        let rank = |fit: &Fit| match fit.trust {
            Trust::Sure => {
                (fit.trust, fit.name, fit.statistic, if is_name { fit.companions.len() } else { 0 })
            }
            Trust::Likely | Trust::Suspect => (fit.trust, 0, fit.statistic, 0),
        };
        let best = fitting.iter().map(|(_, fit)| rank(fit)).min();
        // A minimum or a maximum is a last resort, and no better than a column that only might be the one.
        let is_extreme = best.is_some_and(|(_, _, statistic, _)| statistic == Statistic::Extreme);
        fitting.retain(|(_, fit)| Some(rank(fit)) == best || (is_extreme && fit.trust == Trust::Suspect));
        let is_understood = fitting.iter().all(|(_, fit)| fit.unknown.is_empty());
        if is_understood {
            let surest = fitting.iter().map(|(_, fit)| fit.name).min();
            fitting.retain(|(_, fit)| Some(fit.name) == surest);
        }
        let names: Vec<_> = fitting.iter().map(|(index, _)| &*self.headers[*index].text).collect();
        let refuse = |message: String| Err(self.place.problem(message).help(self.help(role, names[0])));
        match &fitting[..] {
            [(_, fit)] if fit.trust == Trust::Suspect && !is_understood => {
                refuse(format!("`{}` could be the {}, going by its unit", names[0], role.key))
            }
            [] | [_] => Ok(fitting.pop()),
            [(first, _), rest @ ..]
                if is_name
                    && is_understood
                    && rest.iter().all(|(other, _)| self.are_twins(*first, *other)) =>
            {
                // Of `src_id` and `src_name`, either will do if the same is then taken of `dst_name` and
                // `dst_id`.
                let first_use = |fit: &Fit| {
                    self.headers.iter().position(|header| fit.companions.iter().all(|word| header.says(word)))
                };
                Ok(fitting.into_iter().min_by_key(|(_, fit)| first_use(fit)))
            }
            _ => refuse(format!("the {} could be in `{}`", role.key, names.join("` or in `"))),
        }
    }

    /// Whether two columns name the same things, one to one.
    fn are_twins(&self, first: usize, second: usize) -> bool {
        let mut partners = [HashMap::new(), HashMap::new()];
        self.rows().all(|row| {
            partners.iter_mut().zip([[first, second], [second, first]]).all(|(partners, [own, other])| {
                partners.entry(row.cell(own).to_owned()).or_insert_with(|| row.cell(other).to_owned())
                    == row.cell(other)
            })
        })
    }

    fn scale(&self, role: &Role, index: usize, unknown: &[String]) -> Scale {
        let (header, Some(dimension)) = (&self.headers[index], role.dimension()) else {
            return Scale::Unstated;
        };
        let holds_units = |&other: &usize| {
            let is_about_it =
                |word: &str| word == "unit" || word == "units" || header.says(word) || word == "time";
            self.headers[other].says("unit|units")
                && self.headers[other].quantity().all(is_about_it)
                && self.mostly(other, |cell| dimension.unit(cell).is_some())
        };
        match (self.choices.unit(role), Scale::of(header, dimension, unknown)) {
            (Some(unit), _) => Scale::Stated(unit),
            (None, Scale::Unstated) => {
                (0..self.headers.len()).find(holds_units).map_or(Scale::Unstated, Scale::InColumn)
            }
            (None, scale) => scale,
        }
    }

    /// How the user can give `role` to a column.
    pub fn help(&self, role: &Role, example: &str) -> String {
        let key = role.key;
        let is_plain = example.chars().all(|c| c.is_alphanumeric() || c == '_');
        let example = if is_plain { example.to_owned() } else { format!("'{example}'") };
        format!(
            "choose with `columns: {{ {key}: {example} }}` or --columns {key}={example}, where `none` stands \
             for no column"
        )
    }

    /// A cell in its dimension's base unit, unless it is blank.
    pub fn amount(&self, row: &Row, column: &Column) -> Result<Option<f64>> {
        column.amount(&self.table, row)
    }

    pub fn problem(&self, message: impl Into<String>) -> Problem {
        self.place.problem(message)
    }
}

fn is_same(a: &Row, b: &Row) -> bool {
    a.width() == b.width() && a.cells().zip(b.cells()).all(|(a, b)| a.eq_ignore_ascii_case(b))
}
