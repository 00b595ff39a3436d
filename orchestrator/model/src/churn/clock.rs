//! The times in a table: numbers, dates, and times of day whose date is in another column.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use testbed_input::{Column, Result, Role, Row, Sheet, Unit, is_blank};

use super::roles::{DATE, DURATION};
use super::trace::EPOCH_LIKE;

pub(super) const DAY: f64 = 86_400.0;
/// Spreadsheets count days from the end of 1899. This is 1970, and these are the years 1982 to 2064.
const SERIAL_EPOCH: f64 = 25_569.0;
const SERIAL_DATES: std::ops::Range<f64> = 30_000.0..60_000.0;
/// How many rows are looked at to tell what a column's numbers are.
const SAMPLE: usize = 1000;

pub(super) struct Clock {
    time: Column,
    /// The day that `time` counts from.
    date: Option<Column>,
}

/// Seconds, from `13:00:05` or `1:00 PM`.
/// Two parts alone could be minutes and seconds, unless they are on a date.
fn time_of_day(cell: &str, is_on_a_date: bool) -> Option<f64> {
    let upper = cell.to_uppercase();
    let half = [("AM", 0.0), ("PM", 12.0)]
        .into_iter()
        .find_map(|(mark, noon)| Some((upper.strip_suffix(mark)?, noon)));
    let digits = half.map_or(upper.trim_end_matches('Z'), |(digits, _)| digits);
    let parts: Option<Vec<f64>> =
        digits.split(':').map(|part| part.trim().replace(',', ".").parse().ok()).collect();
    let (hours, minutes, seconds) = match parts?[..] {
        [hours, minutes, seconds] => (hours, minutes, seconds),
        [hours, minutes] if is_on_a_date || half.is_some() => (hours, minutes, 0.0),
        _ => return None,
    };
    let hours = half.map_or(hours, |(_, noon)| hours % 12.0 + noon);
    Some(hours * 3600.0 + minutes * 60.0 + seconds).filter(|time| time.is_finite())
}

/// Seconds since 1970, from a date with the year first.
fn calendar_time(cell: &str) -> Option<f64> {
    let day = cell
        .get(..10)
        .filter(|day| matches!(day.as_bytes()[4], b'-' | b'/' | b'.'))?
        .replace(['/', '.'], "-");
    let rest = cell[10..].trim_end_matches("UTC").trim_end_matches("GMT").trim_end();
    let seconds = |time: Timestamp| time.as_duration().as_secs_f64();
    let civil = |text: &str| TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok().map(seconds);
    let whole = format!("{day}{rest}");
    whole
        .parse()
        .ok()
        .map(seconds)
        .or_else(|| civil(&whole))
        .or_else(|| Some(civil(&day)? + time_of_day(rest, true)?))
}

/// The bare numbers at the top of a column.
fn numbers(sheet: &Sheet, column: &Column) -> Vec<f64> {
    sheet.rows().take(SAMPLE).filter_map(|row| sheet.table.number(&row, column.cell(&row)).ok()).collect()
}

impl Clock {
    pub fn of(time: Column) -> Self {
        Self { time, date: None }
    }

    /// The column for `time`, with the one for `date` or the row's own date if it needs one.
    pub fn find(sheet: &Sheet, time: &'static Role, date: &'static Role) -> Result<Option<Self>> {
        let Some(mut time) = sheet.column(time)? else { return Ok(sheet.column(date)?.map(Self::of)) };
        let numbers = numbers(sheet, &time);
        let largest = numbers.iter().copied().reduce(f64::max);
        let is_within_a_day = match largest {
            Some(largest) => time.stated_unit().unwrap_or(Unit::SECOND).times(largest) <= DAY,
            None => sheet.rows().take(SAMPLE).any(|row| time_of_day(time.cell(&row), true).is_some()),
        };
        if !is_within_a_day {
            return Ok(Some(Self::of(time)));
        }
        let date = sheet.column(date)?.map_or_else(|| sheet.column(&DATE), |own| Ok(Some(own)))?;
        if let (Some(date), Some(largest), true) = (&date, largest, time.lacks_unit()) {
            if largest > 1.0 {
                let message = format!(
                    "`{}` may count from the date in `{}`, and has no unit",
                    time.header.text, date.header.text
                );
                let help = format!(
                    "if it does, {}; if not, say `columns: {{ {}: none }}`",
                    time.unit_help(),
                    date.role.key
                );
                return Err(sheet.problem(message).help(help));
            }
            // A spreadsheet's time of day, saved without its format.
            time = time.with_unit(Unit::DAY);
        }
        Ok(Some(Self { time, date }))
    }

    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        std::iter::once(&self.time).chain(&self.date)
    }

    pub fn shares_date_with(&self, other: &Self) -> bool {
        [self, other].iter().all(|clock| clock.date.as_ref().is_some_and(|date| date.role.key == DATE.key))
    }

    /// Times of day from many days would be folded into one.
    pub fn check_no_date_is_missed(&self, sheet: &Sheet, used: &[&Column]) -> Result<()> {
        let has_times_of_day =
            || sheet.rows().take(SAMPLE).any(|row| time_of_day(self.time.cell(&row), true).is_some());
        let is_date = |cell: &str| {
            cell.len() <= 10
                && cell.split(['-', '/', '.']).filter(|part| part.parse::<u16>().is_ok()).count() == 3
        };
        match sheet.unused_with(used, is_date) {
            Some(name) if self.date.is_none() && !sheet.is_declined(&DATE) && has_times_of_day() => {
                let message =
                    format!("`{}` has times of day, and `{name}` could be their date", self.time.header.text);
                Err(sheet.problem(message).help(sheet.help(&DATE, name)))
            }
            _ => Ok(()),
        }
    }

    /// An empty cell has a delimiter before it, where a row that was cut short has none.
    pub fn is_blank(&self, row: &Row) -> bool {
        self.time.is_in(row) && is_blank(self.time.cell(row))
    }

    pub fn read(&self, sheet: &Sheet, row: &Row) -> Result<f64> {
        let day = self.date.as_ref().map(|date| seconds(sheet, row, date, false)).transpose()?;
        let time = seconds(sheet, row, &self.time, day.is_some())?;
        // A date may have been written with its time of day, or with midnight.
        Ok(day.map_or(time, |day| if day > EPOCH_LIKE { day - day % DAY } else { day } + time))
    }
}

fn seconds(sheet: &Sheet, row: &Row, column: &Column, is_on_a_date: bool) -> Result<f64> {
    let cell = column.cell(row);
    let other = cell.contains([':', '-', '/']) || cell.matches('.').count() > 1;
    if let Some(time) =
        other.then(|| calendar_time(cell).or_else(|| time_of_day(cell, is_on_a_date))).flatten()
    {
        return Ok(time);
    }
    let help = "write seconds, or a date with the year first, like 2024-01-31 13:00:00";
    let time = match sheet.amount(row, column) {
        Ok(time) => time.ok_or_else(|| row.place.problem("a time is missing from this row").help(help))?,
        Err(_) if other => {
            return Err(row
                .place
                .problem(format!("`{cell}` is not a time or a date that is clear"))
                .help(help));
        }
        Err(problem) => return Err(problem.or_help(Some(help.to_owned()))),
    };
    let is_serial = column.stated_unit() == Some(Unit::DAY) && SERIAL_DATES.contains(&(time / DAY));
    Ok(if is_serial { ((time - SERIAL_EPOCH * DAY) * 1e3).round() / 1e3 } else { time })
}

/// Bare numbers are seconds, unless they look like dates or the column beside them is in something else.
pub(super) fn settle_units<const N: usize>(sheet: &Sheet, clocks: [Clock; N]) -> Result<[Clock; N]> {
    let dated = |column: Column| {
        let numbers = numbers(sheet, &column);
        let are_serial = !numbers.is_empty() && numbers.iter().all(|number| SERIAL_DATES.contains(number));
        let is_named_a_date = column.header.says("date|day|datetime");
        column.or_unit((are_serial && is_named_a_date).then_some(Unit::DAY))
    };
    let clocks = clocks.map(|Clock { time, date }| Clock { time: dated(time), date: date.map(dated) });
    let other_unit = clocks
        .iter()
        .map(|clock| &clock.time)
        .find(|time| time.stated_unit().is_some_and(|unit| unit != Unit::SECOND));
    for column in clocks.iter().flat_map(Clock::columns).filter(|column| column.is_unstated()) {
        if let Some(doubt) = doubt(column, &numbers(sheet, column), other_unit) {
            return Err(sheet
                .problem(format!("`{}` has no unit, and {doubt}", column.header.text))
                .help(column.unit_help()));
        }
    }
    let assume = |column: Column| column.or_assume(Unit::SECOND);
    Ok(clocks.map(|Clock { time, date }| Clock { time: assume(time), date: date.map(assume) }))
}

/// Why the numbers of a column without a unit may not be seconds.
fn doubt(column: &Column, numbers: &[f64], other_unit: Option<&Column>) -> Option<String> {
    let least = numbers.iter().copied().reduce(f64::min)?;
    let most = numbers.iter().copied().reduce(f64::max)?;
    let is_compact_date =
        |number: &f64| (1.9e7..2.1e7).contains(number) && number.to_string().parse::<Date>().is_ok();
    // Four years of days would be 25 minutes of seconds, hours after the trace's start.
    let could_be_serial = SERIAL_DATES.contains(&least)
        && most - least < 1500.0
        && numbers.iter().any(|number| number.fract() > 0.0);
    if numbers.iter().all(is_compact_date) {
        Some("its numbers look like dates, which must be written like 2024-01-31".to_owned())
    } else if could_be_serial && column.role.key != DURATION.key {
        Some("its numbers could be seconds, or a spreadsheet's dates in days".to_owned())
    } else if column.header.says("date|day") && most < EPOCH_LIKE {
        Some("its numbers are not dates".to_owned())
    } else {
        other_unit.filter(|_| most > 0.0).map(|other| format!("`{}` is not in seconds", other.header.text))
    }
}
