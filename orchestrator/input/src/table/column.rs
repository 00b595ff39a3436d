//! A column that has its meaning, and the unit of its numbers.

use std::cell::Cell;

use testbed_emulator::{Rate, parse_duration};

use super::phrase::is_in;
use super::unit::{is_prefix, split_number};
use super::{Dimension, Header, Role, Row, Table, Title, Unit, is_blank};
use crate::{Problem, Result};

/// Words by which a header can scale its unit, beside the prefixes that are spelt out.
const FACTORS: &str =
    "x k tens tenths hundreds hundredths thousand thousands thousandths million millions billion billions
half double log ln";

/// What a number stands for that has no unit beside it.
#[derive(Clone, Debug)]
pub(super) enum Scale {
    Stated(Unit),
    /// Each row gives it, in this column.
    InColumn(usize),
    Assumed(Unit),
    Unstated,
    /// The header seems to state something, which we cannot make out. With the reason.
    Doubtful(String),
}

#[derive(Debug)]
pub struct Column {
    pub role: &'static Role,
    pub header: Header,
    /// The user chose it.
    pub is_chosen: bool,
    pub(super) index: usize,
    pub(super) scale: Scale,
    pub(super) titles: Vec<Title>,
    /// The largest number read that took its unit from `scale`.
    pub(super) largest_bare: Cell<f64>,
}

impl Scale {
    /// What a header says. `unknown` are its words that the role has no use for.
    pub fn of(header: &Header, dimension: Dimension, unknown: &[String]) -> Self {
        let brackets = header.text.split_once(['(', '[']).unwrap_or_default().1;
        let is_factor = |word: &&String| match word.parse::<f64>() {
            // Outside brackets another number is more likely part of the name, as in `rtt_ipv4_ms`.
            Ok(number) => {
                number == 0.0 || (number > 1.0 && number.log10().fract() == 0.0) || brackets.contains(*word)
            }
            Err(_) => is_in(FACTORS, word) || (word.len() > 2 && is_prefix(word)),
        };
        let last_unknown = unknown.last().filter(|&word| header.words.last() == Some(word));
        match (&header.unit, unknown.iter().find(is_factor), last_unknown) {
            (_, Some(factor), _) => Self::Doubtful(format!("`{factor}` may scale its numbers")),
            (Some(text), ..) => match dimension.unit(text) {
                Some(unit) if dimension == Dimension::Delay && unit.size >= 60.0 => {
                    Self::Doubtful(format!("`{text}` is not a likely unit for a delay"))
                }
                Some(unit) => Self::Stated(unit),
                None => Self::Doubtful(format!("`{text}` is the unit of something else")),
            },
            (None, _, Some(word)) => {
                Self::Doubtful(format!("`{word}` is not a unit that testbed can be sure of"))
            }
            (None, None, None) => Self::Unstated,
        }
    }
}

impl Column {
    pub fn cell<'a>(&self, row: &'a Row) -> &'a str {
        row.cell(self.index)
    }

    /// Whether the row reaches as far as this column.
    pub fn is_in(&self, row: &Row) -> bool {
        self.index < row.written
    }

    pub fn stated_unit(&self) -> Option<Unit> {
        if let Scale::Stated(unit) = self.scale { Some(unit) } else { None }
    }

    /// Whether nothing is said of its unit.
    pub fn is_unstated(&self) -> bool {
        matches!(self.scale, Scale::Unstated)
    }

    pub fn lacks_unit(&self) -> bool {
        matches!(self.scale, Scale::Unstated | Scale::Doubtful(_))
    }

    /// Gives it a unit that is known from elsewhere, unless it has one.
    #[must_use]
    pub fn or_unit(self, unit: Option<Unit>) -> Self {
        match unit.filter(|_| self.lacks_unit()) {
            Some(unit) => self.with_unit(unit),
            None => self,
        }
    }

    #[must_use]
    pub fn with_unit(self, unit: Unit) -> Self {
        Self { scale: Scale::Stated(unit), ..self }
    }

    /// Gives it the customary unit, if neither its header nor a title has another.
    #[must_use]
    pub fn or_assume(self, unit: Unit) -> Self {
        if !self.is_unstated() {
            return self;
        }
        let scale = self.title_against(unit).map_or(Scale::Assumed(unit), Scale::Doubtful);
        Self { scale, ..self }
    }

    /// Like [`Self::or_unit`], for a unit that follows from the column's name,
    /// and that a title may contradict.
    #[must_use]
    pub fn or_implied(self, unit: Option<Unit>) -> Self {
        match unit.filter(|_| self.is_unstated()).and_then(|unit| self.title_against(unit)) {
            Some(reason) => Self { scale: Scale::Doubtful(reason), ..self },
            None => self.or_unit(unit),
        }
    }

    /// A reason to doubt `unit`, if a title names another.
    fn title_against(&self, unit: Unit) -> Option<String> {
        let dimension = self.role.dimension()?;
        let differs = |title: &&Title| title.units(dimension).iter().any(|named| named.size != unit.size);
        self.titles.iter().find(differs).map(|title| format!("the title says \"{}\"", title.text))
    }

    /// The largest number so far whose unit was assumed, if there was any but zero.
    pub fn largest_assumed(&self) -> Option<f64> {
        Some(self.largest_bare.get())
            .filter(|&largest| matches!(self.scale, Scale::Assumed(_)) && largest > 0.0)
    }

    /// How the user can state its unit.
    pub fn unit_help(&self) -> String {
        let key = self.role.key;
        let examples = self.role.dimension().map_or(&[""][..], Dimension::examples);
        format!(
            "say which it is ({}) with `units: {{ {key}: {1} }}` or --units {key}={1}",
            examples.join(", "),
            examples[0]
        )
    }

    /// The cell in its dimension's base unit, unless it is blank.
    /// A unit in the cell comes before the column's.
    pub(super) fn amount(&self, table: &Table, row: &Row) -> Result<Option<f64>> {
        let (cell, Some(dimension)) = (self.cell(row), self.role.dimension()) else { return Ok(None) };
        if is_blank(cell) {
            return Ok(None);
        }
        let (number, suffix) = split_number(cell);
        if suffix.is_empty() {
            let number = table.number(row, number)?;
            self.largest_bare.set(self.largest_bare.get().max(number.abs()));
            return Ok(Some(if number == 0.0 { 0.0 } else { self.unit_in(row, dimension)?.times(number) }));
        }
        if let Some(unit) = dimension.unit(suffix).filter(|_| !number.is_empty()) {
            return Ok(Some(unit.times(table.number(row, number)?)));
        }
        let as_in_a_scenario = match dimension {
            Dimension::Delay | Dimension::Time => parse_duration(cell).ok().map(|time| time.as_secs_f64()),
            Dimension::Rate => (cell.parse() == Ok(Rate::UNLIMITED) || cell.eq_ignore_ascii_case("inf"))
                .then_some(f64::INFINITY),
            Dimension::Share | Dimension::Length => None,
        };
        as_in_a_scenario.map(Some).ok_or_else(|| {
            let key = self.role.key;
            let example = dimension.examples()[0];
            let help = format!(
                "write it like 10 or 10 {example}; if `{}` is not the {key}, name the columns with `columns` \
                 or --columns",
                self.header.text
            );
            row.place.problem(format!("`{cell}` is not a number with a unit of {key}")).help(help)
        })
    }

    fn unit_in(&self, row: &Row, dimension: Dimension) -> Result<Unit> {
        let name = &self.header.text;
        let cell = self.cell(row);
        let problem = |message: String| -> Problem {
            let help = format!(
                "{}; or leave it out with `columns: {{ {}: none }}`",
                self.unit_help(),
                self.role.key
            );
            row.place.problem(message).help(help)
        };
        match &self.scale {
            Scale::Stated(unit) | Scale::Assumed(unit) => Ok(*unit),
            Scale::InColumn(index) => dimension
                .unit(row.cell(*index))
                .ok_or_else(|| problem(format!("`{}` is not a unit for `{name}`", row.cell(*index)))),
            Scale::Unstated => Err(problem(format!("the `{name}` {cell} has no unit"))),
            Scale::Doubtful(reason) => Err(problem(format!("the unit of `{name}` is in doubt: {reason}"))),
        }
    }

    /// "delay from `Latency`, in ms".
    pub(super) fn describe(&self) -> String {
        let unit = match &self.scale {
            Scale::Stated(unit) => format!(" in {unit}"),
            Scale::Assumed(unit) if self.largest_assumed().is_some() => format!(" in {unit} (assumed)"),
            Scale::InColumn(_) => " in each row's unit".to_owned(),
            Scale::Assumed(_) | Scale::Unstated | Scale::Doubtful(_) => String::new(),
        };
        format!("{} from `{}`{unit}", self.role.key, self.header.text)
    }
}
