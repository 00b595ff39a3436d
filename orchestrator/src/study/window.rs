//! A figure for a window of time: `KEY during FROM..TO`.
//!
//! The event log is summarised again, with only the items that were published in the window and the samples
//! that were reported in it, and with each node's last value of a metric as it stood at the window's end.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use testbed_emulator::parse_duration;
use testbed_input::{Problem, Result};
use testbed_model::scenario::Audience;
use testbed_results::folder::{EVENTS, Folder};
use testbed_results::metrics::{Distribution, Event, Ledger, Record, Summary};

/// The keys of the summary that a window can narrow.
const KEYS: [&str; 5] = ["items", "coverage", "completion_s", "groups", "metrics"];

/// From the run's start. It includes its own start and not its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Window(Duration, Duration);

/// Splits a figure's key from its window, if it has one.
pub fn split(text: &str) -> Result<(&str, Option<Window>)> {
    let Some((key, times)) = text.split_once(" during ") else { return Ok((text, None)) };
    let key = key.trim();
    let time = |text: &str| parse_duration(text.trim()).ok();
    let window = times.split_once("..").and_then(|(from, to)| Some(Window(time(from)?, time(to)?)));
    let window = window.filter(|Window(from, to)| from < to).ok_or_else(|| {
        Problem::new(format!("`{times}` is not a window of time"))
            .help("write two times from the run's start, the earlier first, like `during 100s..2m`")
    })?;
    if !key.split('.').next().is_some_and(|first| KEYS.contains(&first)) {
        return Err(Problem::new(format!("`{key}` has no value for a window of time"))
            .help(format!("these have: {}", KEYS.join(", "))));
    }
    Ok((key, Some(window)))
}

impl Window {
    /// `None` if the log cannot be read, or the run ended before the window did.
    fn read(self, log: impl BufRead) -> Option<Ledger> {
        let window = self.0.as_secs_f64()..self.1.as_secs_f64();
        let mut records = log.split(b'\n').map(|line| Record::parse(&line.ok()?).ok());
        let Event::Run(header) = records.next()??.event else { return None };
        let mut ledger = Ledger::new(*header);
        let mut samples = HashMap::<_, Distribution>::new();
        for record in records {
            let record = record?;
            if let Event::Metric { name, value, .. } = &record.event
                && window.contains(&record.t)
            {
                samples.entry(name.clone()).or_default().add(*value);
            }
            let is_outside = matches!(record.event, Event::Publish { .. } if !window.contains(&record.t))
                || matches!(record.event, Event::Metric { .. } if record.t >= window.end);
            if !is_outside {
                ledger.record(&record);
            }
        }
        for (name, metric) in &mut ledger.metrics {
            metric.samples = samples.remove(name).unwrap_or_default();
        }
        (ledger.now >= window.end).then_some(ledger)
    }
}

/// The event logs of a study's runs, for the figures that their summaries lack.
/// A run is named by its folder within the study's.
pub struct Logs {
    study: PathBuf,
    /// In place of the scenarios' own.
    pub audience: Option<Audience>,
    /// A log can be long, so each is made once.
    summaries: RefCell<HashMap<(String, Window), Option<Value>>>,
}

impl Logs {
    pub fn of(study: &Path, audience: Option<Audience>) -> Self {
        Self { study: study.to_owned(), audience, summaries: RefCell::default() }
    }

    fn with_audience(&self, mut ledger: Ledger) -> Ledger {
        if let Some(audience) = self.audience {
            ledger.set_audience(audience);
        }
        ledger
    }

    pub fn whole(&self, run: &str) -> Result<Ledger> {
        Ok(self.with_audience(Folder::at(&self.study.join(run)).read_ledger()?))
    }

    pub fn during(&self, run: &str, window: Window) -> Option<Ledger> {
        let log = File::open(self.study.join(run).join(EVENTS)).ok()?;
        Some(self.with_audience(window.read(BufReader::new(log))?))
    }

    /// Picks from the summary of a window.
    pub fn read<T>(&self, run: &str, window: Window, pick: impl Fn(&Value) -> Option<T>) -> Option<T> {
        let mut summaries = self.summaries.borrow_mut();
        let summarise = || Some(Summary::of(&self.during(run, window)?).to_value());
        pick(summaries.entry((run.to_owned(), window)).or_insert_with(summarise).as_ref()?)
    }
}

#[cfg(test)]
mod tests {
    use testbed_results::metrics::lookup;

    use super::*;

    const LOG: &str = r#"{"t":0,"event":"run","groups":[{"name":"g"}],"measure":{"groups":["g"]},"nodes":[{"name":"a","online":true},{"name":"b","online":true}]}
{"t":1,"event":"publish","node":"a","id":"early"}
{"t":2,"event":"metric","node":"b","name":"period","value":30}
{"t":10,"event":"publish","node":"a","id":"late"}
{"t":11,"event":"deliver","node":"b","id":"late"}
{"t":12,"event":"metric","node":"b","name":"period","value":2}
{"t":15,"event":"deliver","node":"b","id":"early"}
{"t":20,"event":"end","reason":"elapsed"}"#;

    fn figure(text: &str) -> Option<f64> {
        let (key, window) = split(text).unwrap();
        lookup(&Summary::of(&window.unwrap().read(LOG.as_bytes())?).to_value(), key)?.as_f64()
    }

    #[test]
    fn a_window_has_its_own_items_and_the_metrics_at_its_end() {
        assert_eq!(figure("completion_s.max during 0s..10s"), Some(14.0));
        assert_eq!(figure("completion_s.max during 10s..20s"), Some(1.0));
        assert_eq!(figure("metrics.period.mean during 5s..10s"), Some(30.0));
        assert_eq!(figure("metrics.period.mean during 5s..13s"), Some(2.0));
        assert_eq!(figure("metrics.period.samples.mean during 0s..13s"), Some(16.0));
        assert_eq!(figure("metrics.period.samples.max during 5s..13s"), Some(2.0));
        assert_eq!(figure("metrics.period.samples.max during 5s..10s"), None);
        assert_eq!(figure("coverage during 2s..9s"), None);
        assert_eq!(figure("items during 10s..21s"), None);
    }

    #[test]
    fn what_a_window_cannot_mean_is_refused() {
        for text in
            ["overhead.wire during 1s..2s", "items during 2s..1s", "items during 1s", "items during 1..2"]
        {
            assert!(split(text).is_err(), "{text}");
        }
    }
}
