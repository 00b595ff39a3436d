//! A link's settings from a sheet, whether its columns come from CSV or are the attributes of GML or GraphML.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexSet;
use testbed_emulator::Probability;
use testbed_input::words::percent;
use testbed_input::{Column, Result, Row, Sheet, Source, Table, Unit, Yaml, is_blank};

use super::draft::{self, Draft, Edge};
use super::figures::MAX_SITES;
use super::hints::Hints;
use super::roles::{
    AVERAGE, COORDINATES, DELAY, DISTANCE, FRACTION, JITTER, LOSS, ONE_WAY_TITLES, QUEUE, RATE, ROLES,
    ROUND_TRIP_TITLES, SOURCE, TARGET, is_round_trip,
};
use super::square;
use crate::link::{PipeSettings, Spread};
use crate::topology::{great_circle, in_fibre};

/// A hundred terabits a second. A higher rate has its unit twice: in the number and in the header.
const MAX_RATE: f64 = 1e14;
/// A loss with no unit that is higher than this may well be a percentage.
const LIKELY_LOSS: f64 = 0.1;

/// The table, if it has a header that names two ends.
pub(super) fn headed(source: &Arc<Source>, hints: &Hints) -> Option<Sheet> {
    let has_ends = |sheet: &Sheet| sheet.mentions(&SOURCE) && sheet.mentions(&TARGET);
    let sheet = Sheet::find(Table::any(source), &ROLES, &hints.choices, has_ends)?;
    // `site1,site2,site3` heads a matrix.
    let is_plain =
        hints.choices.has_columns() || sheet.headers.iter().any(|header| header.says(SOURCE.names[0]));
    (is_plain || !square::fits(source)).then_some(sheet)
}

/// The table as two ends and a delay.
pub(super) fn headless(source: &Arc<Source>, hints: &Hints) -> Sheet {
    Sheet::headless(Table::any(source), &ROLES, &hints.choices, &[&SOURCE, &TARGET, &DELAY])
}

/// Whether the rows are measurements between sites with nothing more to them: pings,
/// or averages for most pairs.
pub(super) fn is_matrix(sheet: &Sheet) -> bool {
    let Ok(delay) = sheet.need(&DELAY) else { return false };
    let is_average = delay.header.says(AVERAGE);
    let is_ping = is_round_trip(&delay.header).unwrap_or(is_average && !delay.header.says(DELAY.names[0]));
    !sheet.mentions(&RATE)
        && !sheet.mentions(&LOSS)
        && ((is_ping && !sheet.mentions(&JITTER)) || ((is_ping || is_average) && has_most_pairs(sheet)))
}

/// Whether three quarters of all pairs of sites have a row.
pub(super) fn has_most_pairs(sheet: &Sheet) -> bool {
    let (Ok(source), Ok(target)) = (sheet.need(&SOURCE), sheet.need(&TARGET)) else { return false };
    let (mut sites, mut pairs) = (IndexSet::new(), HashSet::new());
    for row in sheet.rows() {
        let [a, b] = [&source, &target].map(|end| sites.insert_full(end.cell(&row).to_owned()).0);
        pairs.extend((a != b).then_some((a.min(b), a.max(b))));
        if sites.len() > MAX_SITES {
            return false;
        }
    }
    sites.len() > 2 && pairs.len() * 8 >= sites.len() * (sites.len() - 1) * 3
}

/// Whether the delays are round trips, if the user or their header says. Where neither does, a title must not
/// contradict what will be `assumed`.
pub(super) fn stated_round_trip(
    sheet: &Sheet,
    delay: &Column,
    hints: &Hints,
    assumed: bool,
) -> Result<Option<bool>> {
    let stated = hints.is_round_trip.or(is_round_trip(&delay.header));
    let against = if assumed { ONE_WAY_TITLES } else { ROUND_TRIP_TITLES };
    match sheet.titles.iter().find(|title| against.iter().any(|phrase| title.says(phrase))) {
        Some(title) if stated.is_none() => {
            let name = &delay.header.text;
            let title = &title.text;
            let problem =
                sheet.problem(format!("`{name}` may be one way or a round trip: the title says \"{title}\""));
            Err(problem.help("say which with `times: round-trip` or `times: one-way`, or with --times"))
        }
        _ => Ok(stated),
    }
}

/// What a format or a dialect knows of a sheet's columns.
pub(super) struct Conventions {
    pub delay_unit: Option<Unit>,
    /// For when that is not known.
    pub likely_delay_unit: Unit,
    pub rate_unit: Option<Unit>,
    pub is_loss_a_fraction: bool,
    pub has_jitter: bool,
}

impl Default for Conventions {
    fn default() -> Self {
        Self {
            delay_unit: None,
            likely_delay_unit: Unit::MILLISECOND,
            rate_unit: None,
            is_loss_a_fraction: false,
            has_jitter: true,
        }
    }
}

pub(super) struct LinkColumns<'a> {
    sheet: &'a Sheet,
    delay: Option<Column>,
    pub is_round_trip: bool,
    jitter: Option<Column>,
    rate: Option<Column>,
    loss: Option<Column>,
    queue: Option<Column>,
    distance: Option<Column>,
    /// All four, or none.
    coordinates: Vec<Column>,
    likely_delay_unit: Unit,
}

impl<'a> LinkColumns<'a> {
    pub fn find(sheet: &'a Sheet, conventions: &Conventions, hints: &Hints) -> Result<Self> {
        let time = |column: Column| {
            column
                .or_unit(hints.unit())
                .or_unit(conventions.delay_unit)
                .or_assume(conventions.likely_delay_unit)
        };
        let has_longitude = sheet.headers.iter().any(|header| header.says("lon|lng|long|longitude"));
        let is_latitude = |column: &Column| column.header.says("lat") && column.lacks_unit() && has_longitude;
        let delay = sheet.column(&DELAY)?.filter(|column| column.is_chosen || !is_latitude(column)).map(time);
        let jitter = sheet.column(&JITTER)?.filter(|column| column.is_chosen || conventions.has_jitter);
        let rate = sheet.column(&RATE)?.map(|column| {
            let is_raw = column.header.says("linkspeedraw");
            column.or_unit(if is_raw { Some(Unit::BIT_PER_SECOND) } else { conventions.rate_unit })
        });
        let loss = sheet.column(&LOSS)?.map(|column| {
            let is_fraction =
                conventions.is_loss_a_fraction || (column.header.says(FRACTION) && column.is_unstated());
            column.or_implied(is_fraction.then_some(Unit::FRACTION)).or_assume(Unit::FRACTION)
        });
        let mut distance = None;
        let mut coordinates = Vec::new();
        if delay.as_ref().is_none_or(|delay| sheet.rows().any(|row| is_blank(delay.cell(&row)))) {
            // TopoHub's `dist` is in kilometres. Any other length must say what it is in.
            let kilometres = |column: &Column| column.header.says("dist").then_some(Unit::KILOMETRE);
            distance = sheet.column(&DISTANCE)?.map(|column| {
                let unit = kilometres(&column);
                column.or_implied(unit)
            });
            distance = distance
                .filter(|column| column.is_chosen || !column.lacks_unit() || column.header.says("dist"));
            coordinates = COORDINATES
                .iter()
                .filter_map(|role| sheet.column(role).transpose())
                .collect::<Result<_>>()?;
            coordinates.truncate(if coordinates.len() == COORDINATES.len() { COORDINATES.len() } else { 0 });
        }
        Ok(Self {
            sheet,
            is_round_trip: match &delay {
                Some(delay) => stated_round_trip(sheet, delay, hints, false)?,
                None => hints.is_round_trip,
            }
            .unwrap_or(false),
            jitter: jitter.map(|column| match delay.as_ref().and_then(Column::stated_unit) {
                Some(unit) => column.or_unit(hints.unit()).or_assume(unit),
                None => time(column),
            }),
            delay,
            rate,
            loss,
            queue: sheet.column(&QUEUE)?,
            distance,
            coordinates,
            likely_delay_unit: conventions.likely_delay_unit,
        })
    }

    /// Calls `add` with each row and its edge. `ends` are the other columns that it reads.
    pub fn read(
        &self,
        ends: &[&Column],
        draft: &mut Draft,
        mut add: impl FnMut(&mut Draft, &Row, Edge) -> Result<()>,
    ) -> Result<()> {
        let own = [&self.delay, &self.jitter, &self.rate, &self.loss, &self.queue, &self.distance];
        let all: Vec<_> =
            ends.iter().copied().chain(own.into_iter().flatten()).chain(&self.coordinates).collect();
        let reading = self.sheet.read(&all, |row| add(draft, row, self.edge(row)?))?;
        draft.record(reading);
        draft.heeds_times = true;
        if self.is_round_trip {
            draft.origin.notes.push("the delays are round trips: each way takes half".to_owned());
        } else if let Some(delay) = &self.delay
            && delay.header.says(AVERAGE)
            && draft.hints.is_round_trip.or(is_round_trip(&delay.header)).is_none()
        {
            draft.guess(&format!(
                "`{}` was read as one way; say so, or otherwise, with `times`",
                delay.header.text
            ));
        }
        let assumed = |column: &Option<Column>| column.as_ref().and_then(Column::largest_assumed);
        if assumed(&self.delay).is_some() {
            draft.guess_unit(self.likely_delay_unit);
        } else if let Some(jitter) = self.jitter.as_ref().filter(|_| assumed(&self.jitter).is_some()) {
            draft.guess(&format!("`{}` has no unit; {}", jitter.header.text, jitter.unit_help()));
        }
        if let Some((loss, largest)) =
            self.loss.as_ref().zip(assumed(&self.loss)).filter(|(_, largest)| *largest >= LIKELY_LOSS)
        {
            let name = &loss.header.text;
            let share = percent(largest);
            draft.guess(&format!(
                "`{name}` has no unit, and {largest} was read as {share}; {}",
                loss.unit_help()
            ));
        }
        Ok(())
    }

    fn amount(&self, row: &Row, column: Option<&Column>) -> Result<Option<f64>> {
        column.map_or(Ok(None), |column| self.sheet.amount(row, column))
    }

    /// The amount, which can be no more than `most`.
    fn bounded(&self, row: &Row, column: Option<&Column>, most: f64, excess: &str) -> Result<Option<f64>> {
        match (self.amount(row, column)?, column) {
            (Some(amount), Some(column)) if amount > most && amount.is_finite() => {
                let message = format!("the `{}` {} would be {excess}", column.header.text, column.cell(row));
                Err(row
                    .place
                    .problem(message)
                    .help(format!("its unit may be another: {}", column.unit_help())))
            }
            (amount, _) => Ok(amount),
        }
    }

    fn edge(&self, row: &Row) -> Result<Edge> {
        let time = |column: &Option<Column>, share: f64| {
            let seconds = self.bounded(row, column.as_ref(), 3600.0, "over an hour")?;
            let delay = seconds.map(|seconds| draft::delay(seconds * share, Unit::SECOND, &row.place));
            Ok(delay.transpose()?.map(Spread::fixed))
        };
        let loss = self.bounded(row, self.loss.as_ref(), 1.0, "over 100%")?;
        if loss.is_some_and(|loss| loss < 0.0) {
            return Err(row
                .place
                .problem("this loss is below zero")
                .help("leave the cell empty if it is not known"));
        }
        let queue = self.queue.as_ref().map(|queue| queue.cell(row)).filter(|cell| !is_blank(cell));
        let settings = PipeSettings {
            rate: self.bounded(row, self.rate.as_ref(), MAX_RATE, "over 100 Tbit/s")?.and_then(draft::rate),
            delay: time(&self.delay, if self.is_round_trip { 0.5 } else { 1.0 })?,
            jitter: time(&self.jitter, 1.0)?,
            loss: loss.map(|loss| Spread::fixed(Probability::clamped(loss))),
            queue: queue.map(|queue| Yaml::from_text(queue, &row.place).read()).transpose()?,
            extras: None,
        };
        let length = if settings.delay.is_none() { self.length(row)? } else { None };
        Ok(Edge { settings, length, is_one_way: true })
    }

    fn length(&self, row: &Row) -> Result<Option<Duration>> {
        if let Some(kilometres) = self.amount(row, self.distance.as_ref())? {
            return draft::delay(in_fibre(kilometres), Unit::SECOND, &row.place).map(Some);
        }
        let cells = self.coordinates.iter().map(|column| column.cell(row)).filter(|cell| !is_blank(cell));
        let degrees = cells.map(|cell| self.sheet.table.number(row, cell)).collect::<Result<Vec<_>>>()?;
        let &[a_east, a_north, b_east, b_north] = &degrees[..] else { return Ok(None) };
        let ends = [[a_east, a_north], [b_east, b_north]];
        if !ends.into_iter().all(draft::is_on_earth) {
            return Err(row.place.problem("this longitude or latitude is not on Earth"));
        }
        Ok(Some(great_circle(ends[0], ends[1])))
    }
}
