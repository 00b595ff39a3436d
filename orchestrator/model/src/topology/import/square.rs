//! A square of figures, with or without names along its top and its side.

use std::sync::Arc;

use testbed_input::{Dimension, Problem, Result, Row, Source, Table, Unit, is_blank, is_total};

use super::draft::Draft;
use super::figures::{self, Figures, MAX_SITES};
use super::roles::{ROLES, is_round_trip};

pub(super) struct Square {
    table: Table,
    titles: Vec<Row>,
    header: Option<Row>,
    rows: Vec<Row>,
    /// One if each row starts with its site's name.
    margin: usize,
    /// The labels of the rows and columns of totals, which are left out.
    totals: Vec<String>,
}

/// Whether the file is plainly a matrix: square, and with nothing nearer to a site than itself.
pub(super) fn fits(source: &Arc<Source>) -> bool {
    let table = Table::any(source);
    let width = table.rows().take(10).map(|row| row.width()).max().unwrap_or(0);
    table.rows().nth(width + 10).is_none()
        && Square::new(source).is_ok_and(|square| square.far_from_themselves() == 0)
}

fn figure(table: &Table, row: &Row, column: usize) -> Result<Option<f64>> {
    let text = row.cell(column);
    let is_unmeasured = is_blank(text) || text.eq_ignore_ascii_case("inf") || text == "#N/A";
    (!is_unmeasured).then(|| table.number(row, text)).transpose()
}

/// Takes out the rows and the columns that are labelled as totals, and returns their labels.
fn remove_totals(rows: &mut Vec<Row>) -> Vec<String> {
    let [header, next, ..] = &rows[..] else { return Vec::new() };
    // A header may lack the corner cell. The corner itself is a caption, like `Average`,
    // and labels no column.
    let shift = usize::from(next.written > header.written);
    let labelled: Vec<_> = (1..header.width()).filter(|&column| is_total(header.cell(column))).collect();
    let mut labels: Vec<_> = labelled.iter().map(|&column| header.cell(column).to_owned()).collect();
    labels.extend(rows.extract_if(1.., |row| is_total(row.cell(0))).map(|row| row.cell(0).to_owned()));
    for &column in labelled.iter().rev() {
        for (index, row) in rows.iter_mut().enumerate() {
            row.remove(if index == 0 { column } else { column + shift });
        }
    }
    labels
}

impl Square {
    pub fn new(source: &Arc<Source>) -> Result<Self> {
        let table = Table::any(source);
        let is_word = |row: &Row, column| {
            row.cell(column).contains(char::is_alphabetic) && figure(&table, row, column).is_err()
        };
        let mut rows: Vec<_> = table.rows().take(MAX_SITES + 12).collect();
        let titles = rows.iter().take_while(|row| row.width() == 1 && is_word(row, 0)).count();
        let titles: Vec<_> = rows.drain(..titles).collect();
        let totals = remove_totals(&mut rows);
        let width = rows.iter().map(Row::width).max().unwrap_or(0);
        let [first, rest @ ..] = &rows[..] else { return Err(no_square(source)) };
        if rest.is_empty() {
            return Err(no_square(source));
        }
        let has_corner = first.cell(0).is_empty()
            && first.width() == width
            && rest.iter().all(|row| !row.cell(0).is_empty())
            && rest.iter().map(|row| row.cell(0)).eq(first.cells().skip(1));
        let has_header = has_corner || is_word(first, first.width() - 1) || rows.len() == width + 1;
        let header = has_header.then(|| rows.remove(0));
        let margin = usize::from(has_corner || is_word(&rows[0], 0) || width == rows.len() + 1);
        let sites = rows.len();
        let columns = width - margin;
        if columns > MAX_SITES {
            return Err(figures::too_many_sites());
        } else if columns != sites {
            let message =
                format!("read as a latency matrix, this file has {sites} rows and {columns} columns");
            let help = "it may have been cut short, or need its `format` named; for a list of links, name \
                its `columns`, like { source: 1, target: 2, delay: 3 }";
            return Err(rows[sites - 1].place.problem(message).help(help));
        }
        Ok(Self { table, titles, header, rows, margin, totals })
    }

    /// The names along the side, and along the top.
    fn names(&self) -> [Vec<String>; 2] {
        let sites = self.rows.len();
        let top = |index: usize| {
            let header = self.header.as_ref()?;
            Some(header.cell(header.width().saturating_sub(sites) + index)).filter(|_| index < header.width())
        };
        let side = |index: usize| {
            let own = (self.margin == 1).then(|| self.rows[index].cell(0)).or(top(index));
            own.map_or_else(|| index.to_string(), str::to_owned)
        };
        let other =
            |index| top(index).filter(|name| !name.eq_ignore_ascii_case(&side(index))).map(str::to_owned);
        [
            (0..sites).map(side).collect(),
            (0..sites).map(|index| other(index).unwrap_or_else(|| side(index))).collect(),
        ]
    }

    /// How many sites have another that is nearer than they are to themselves, or cannot be read.
    fn far_from_themselves(&self) -> usize {
        let [side, top] = self.names();
        let is_far = |(row, name): &(&Row, &String)| {
            let Some(own) = top.iter().position(|other| other == *name) else { return true };
            let at = |column| {
                figure(&self.table, row, column + self.margin)
                    .map(|figure| figure.filter(|&figure| figure > 0.0))
            };
            let is_nearer =
                |column, own: f64| at(column).is_ok_and(|other| other.is_some_and(|other| other < own));
            at(own).map_or(true, |own| {
                own.is_some_and(|own| (0..top.len()).any(|column| is_nearer(column, own)))
            })
        };
        self.rows.iter().zip(&side).filter(is_far).count()
    }

    /// Whether the last row adds up the others, as totals do under any label.
    fn ends_in_sums(&self) -> bool {
        let Some((last, others)) = self.rows.split_last().filter(|(_, others)| others.len() > 2) else {
            return false;
        };
        let at = |row, column| figure(&self.table, row, column + self.margin).ok().flatten().unwrap_or(0.0);
        (0..others.len()).all(|column| {
            let sum: f64 = others.iter().map(|row| at(row, column)).sum();
            sum > 0.0 && (at(last, column) - sum).abs() <= sum / 1000.0
        })
    }

    /// The titles, and the corner.
    fn captions(&self) -> Vec<String> {
        let corner = self.header.iter().filter(|header| header.width() > self.rows.len());
        self.titles.iter().chain(corner).map(|row| row.cell(0).to_owned()).collect()
    }

    /// The unit in a caption like `RTT (us)`.
    pub fn unit(&self) -> Option<Unit> {
        self.captions().iter().find_map(|caption| Dimension::Delay.unit_in(caption))
    }

    /// What the captions say, unless one speaks of both kinds of delay.
    pub fn is_round_trip(&self) -> Option<bool> {
        let captions = ROLES.parse_headers(&self.captions());
        let is_mixed = |is: &bool| *is && captions.iter().any(|caption| caption.says("one|oneway|half"));
        captions.iter().find_map(is_round_trip).filter(|is| !is_mixed(is))
    }

    pub fn figures(&self, draft: &mut Draft) -> Result<Figures> {
        let [side, top] = self.names();
        let place = &self.rows[0].place;
        let mut number = |name: &String| figures::site(draft, name, place);
        let sites = side[..1].iter().chain(&top).chain(&side).map(&mut number).collect::<Result<Vec<_>>>()?;
        let (columns, rows) = sites[1..].split_at(top.len());
        let is_each_once = |sites: &[usize]| {
            sites.iter().collect::<std::collections::HashSet<_>>().len() == draft.routers.len()
        };
        if draft.routers.len() != side.len() || !is_each_once(columns) || !is_each_once(rows) {
            return Err(place.problem("the rows and the columns do not name the same sites, each once"));
        }
        for label in &self.totals {
            draft.guess(&figures::totals_left_out(label));
        }
        if !draft.is_format_named && self.ends_in_sums() {
            let last = side.len() - 1;
            let problem =
                self.rows[last].place.problem(format!("`{}` is the sum of the other rows", side[last]));
            return Err(
                problem.help("remove its row and its column, or if it is a site, say `format: matrix`")
            );
        }
        let mut figures = Figures::default();
        for (row, &from) in self.rows.iter().zip(rows) {
            for (column, &to) in columns.iter().enumerate() {
                figures.add([from, to], figure(&self.table, row, column + self.margin)?);
            }
        }
        if self.header.is_none() && !draft.is_format_named && self.far_from_themselves() * 2 > side.len() {
            let problem =
                place.problem("this file is square like a latency matrix, but its diagonal is not the least");
            return Err(problem.help(
                "say `format: matrix`, or for a list of links name its `columns`, like { \
                source: 1, target: 2, delay: 3 }",
            ));
        }
        Ok(figures)
    }
}

fn no_square(source: &Source) -> Problem {
    Problem::new(format!("{} is not a network in any known format", source.name))
        .help("name its `format`, if it is one")
}
