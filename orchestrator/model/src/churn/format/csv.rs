//! Traces as people export them: a row for each session, or for each event.

use std::sync::Arc;

use testbed_input::{Column, Place, Problem, Reading, Result, Role, Sheet, Source, Table, csv_text};

use super::{Format, Head, Hint, Hints};
use crate::churn::Trace;
use crate::churn::clock::{self, Clock};
use crate::churn::roles::{
    DATE, DURATION, END, END_DATE, EVENT, HOST, ROLES, START, START_DATE, TIME, is_up,
};
use crate::churn::trace::Builder;

pub const FORMAT: Format =
    Format { name: "csv", recognises, read, write: Some(write), takes: &[Hint::Choices] };

fn recognises(head: &Head<'_>) -> bool {
    // Three columns split by tabs and without a header may as well be a short .avt line.
    headed(head.source, head.hints).is_some()
        || head.hints.choices.has_columns()
        || (!head.source.text.contains('\t') && headless(head.source, head.hints).is_some())
}

fn headed(source: &Arc<Source>, hints: &Hints) -> Option<Sheet> {
    Sheet::find(Table::any(source), &ROLES, &hints.choices, |sheet| {
        let has = |roles: &[&Role]| roles.iter().any(|role| sheet.mentions(role));
        let has_sessions = has(&[&START, &START_DATE]) && has(&[&END, &END_DATE, &DURATION]);
        has(&[&HOST]) && (has_sessions || (has(&[&TIME, &DATE]) && has(&[&EVENT])))
    })
}

/// Without a header, only `host,start,end` and `time,host,event` are plain enough to trust.
fn headless(source: &Arc<Source>, hints: &Hints) -> Option<Sheet> {
    if hints.choices.has_columns() {
        return Some(Sheet::headless(Table::any(source), &ROLES, &hints.choices, &[]));
    }
    let table = Table::sniff(source)?;
    let row = table.rows().next().filter(|row| row.width() == 3)?;
    let layout = match [0, 1, 2].map(|column| table.number(&row, row.cell(column)).is_ok()) {
        [false, true, true] => [&HOST, &START, &END],
        [true, _, false] => [&TIME, &HOST, &EVENT],
        _ => return None,
    };
    Some(Sheet::headless(table, &ROLES, &hints.choices, &layout))
}

fn read(source: &Arc<Source>, hints: &Hints, trace: &mut Builder) -> Result<()> {
    let sheet = headed(source, hints).or_else(|| headless(source, hints)).ok_or_else(|| {
        Problem::new(format!("{} has no header that names its columns", source.name)).help(
            "start it with host,start,end or host,start,duration or time,host,event, or name its `columns`",
        )
    })?;
    let host = sheet.need(&HOST)?;
    let has_end = [&END, &END_DATE, &DURATION].iter().any(|role| sheet.mentions(role));
    let start = if has_end { Clock::find(&sheet, &START, &START_DATE)? } else { None };
    trace.reading = match start {
        Some(start) => read_sessions(&sheet, &host, start, trace)?,
        None => read_events(&sheet, &host, trace)?,
    };
    Ok(())
}

fn read_sessions(sheet: &Sheet, host: &Column, start: Clock, trace: &mut Builder) -> Result<Reading> {
    let (end, is_length) = match Clock::find(sheet, &END, &END_DATE)? {
        Some(end) => (end, false),
        None => (Clock::of(sheet.need(if sheet.mentions(&DURATION) { &DURATION } else { &END })?), true),
    };
    let [start, end] = clock::settle_units(sheet, [start, end])?;
    let state = state_column(sheet, &end)?;
    let is_same_day = start.shares_date_with(&end);
    let ends = end.columns().take(if is_same_day { 1 } else { 2 });
    let columns: Vec<_> = std::iter::once(host).chain(start.columns()).chain(ends).chain(&state).collect();
    start.check_no_date_is_missed(sheet, &columns)?;
    sheet.read(&columns, |row| {
        let host = trace.host(host.cell(row));
        if start.is_blank(row) && end.is_blank(row) {
            return Ok(());
        }
        let up = start.read(sheet, row)?;
        let mut down = match (end.is_blank(row), is_length) {
            (true, _) => f64::INFINITY,
            (false, true) => up + end.read(sheet, row)?,
            (false, false) => end.read(sheet, row)?,
        };
        if is_same_day && down < up {
            trace.repair(
                "sessions that end before they start on their date were taken past midnight",
                &row.place,
            );
            down += clock::DAY;
        }
        if state.as_ref().map(|state| event(state.cell(row), &row.place)).transpose()? == Some(false) {
            for time in [up, down] {
                trace.observe(time);
            }
            return Ok(());
        }
        trace.session(host, up, down, row.place.clone())
    })
}

/// Some files have a row for each absence too. Whether a column of states says so, only the user knows.
fn state_column(sheet: &Sheet, end: &Clock) -> Result<Option<Column>> {
    // Two such columns are of no more use than none, unless the user has chosen one.
    let Some(state) = sheet.column(&EVENT).ok().flatten() else { return Ok(None) };
    let has = |wanted| sheet.rows().any(|row| !end.is_blank(&row) && is_up(state.cell(&row)) == Some(wanted));
    if !state.is_chosen && has(true) && has(false) {
        let name = &state.header.text;
        let help = format!("if only the rows that are up are sessions, {}", sheet.help(&EVENT, name));
        return Err(sheet
            .problem(format!("going by `{name}`, some of these rows may be absences"))
            .help(help));
    }
    Ok(Some(state).filter(|state| state.is_chosen))
}

fn event(word: &str, place: &Place) -> Result<bool> {
    let help = "write up or down, join or leave, online or offline, 1 or 0";
    is_up(word).ok_or_else(|| place.problem(format!("`{word}` is not an event")).help(help))
}

fn read_events(sheet: &Sheet, host: &Column, trace: &mut Builder) -> Result<Reading> {
    let time = Clock::find(sheet, &TIME, &DATE)?.map_or_else(|| sheet.need(&TIME).map(Clock::of), Ok)?;
    let [time] = clock::settle_units(sheet, [time])?;
    let kind = sheet.need(&EVENT)?;
    let columns: Vec<_> = [host, &kind].into_iter().chain(time.columns()).collect();
    time.check_no_date_is_missed(sheet, &columns)?;
    let mut events = Vec::new();
    let reading = sheet.read(&columns, |row| {
        let is_up = event(kind.cell(row), &row.place)?;
        events.push((trace.host(host.cell(row)), time.read(sheet, row)?, is_up, row.place.clone()));
        Ok(())
    })?;
    pair_events(events, trace).map(|()| reading)
}

fn pair_events(mut events: Vec<(usize, f64, bool, Place)>, trace: &mut Builder) -> Result<()> {
    events.sort_by_key(|event| event.0);
    for events in events.chunk_by_mut(|a, b| a.0 == b.0) {
        if let Some(pair) = events.windows(2).find(|pair| pair[1].1 < pair[0].1) {
            trace.repair("hosts with events out of order had them sorted", &pair[1].3);
            events.sort_by(|a, b| a.1.total_cmp(&b.1));
        }
        let mut open = None;
        for (host, time, is_up, place) in &*events {
            trace.observe(*time);
            match (is_up, open) {
                (true, None) => open = Some((*time, place)),
                (false, Some((up, start))) => {
                    trace.session(*host, up, *time, start.clone())?;
                    open = None;
                }
                (true, Some(_)) => trace.repair("joins of a host that was already up were ignored", place),
                (false, None) => trace.repair("leaves of a host that was not up were ignored", place),
            }
        }
        if let Some((up, start)) = open {
            trace.session(events[0].0, up, f64::INFINITY, start.clone())?;
        }
    }
    Ok(())
}

/// A row a session, and one with no times for a host that is never up.
fn write(trace: &Trace) -> String {
    let rows = trace.hosts.iter().flat_map(|host| {
        let times = if host.sessions.is_empty() { vec![String::new(); 2] } else { trace.written_times(host) };
        times
            .chunks(2)
            .map(|session| [std::slice::from_ref(&host.name), session].concat())
            .collect::<Vec<_>>()
    });
    csv_text(&["host", "start_s", "end_s"], rows)
}
