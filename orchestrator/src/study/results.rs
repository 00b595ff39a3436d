//! A study's results: a pure function of its design and its runs' folders.

use std::collections::HashMap;

use serde_json::Value;
use testbed_input::words::counted;
use testbed_input::{Problem, Result};
use testbed_model::scenario::Audience;
use testbed_results::folder::Folder;
use testbed_results::metrics::{FORMAT, Summary, lookup};

use super::design::{Cell, Design, Run};
use super::statistics::Estimate;
use super::window::{self, Logs};
use crate::runner::finished;

pub const DESIGN: &str = "design.json";

pub struct Results {
    pub design: Design,
    /// By folder: the summary of each run that has finished.
    pub(super) summaries: HashMap<String, Value>,
    pub(super) logs: Logs,
}

/// The path of the time that each of a summary's steps took, but for faults, which take none.
pub(super) fn step_times(summary: &Value) -> impl Iterator<Item = String> {
    let steps = summary["steps"].as_object().into_iter().flatten();
    steps.filter(|(_, step)| step["took_s"] != 0.0).map(|(name, _)| format!("steps.{name}.took_s"))
}

/// The number at `path`, or infinity for a time that is null because a node or a step never finished.
pub fn reading(summary: &Value, path: &str) -> Option<f64> {
    lookup(summary, path)?.as_f64().or_else(|| {
        let (parent, key) = path.rsplit_once('.')?;
        let has_unfinished = lookup(summary, parent)?["unfinished"].as_u64() > Some(0);
        (has_unfinished || ["took_s", "ended_s"].contains(&key)).then_some(f64::INFINITY)
    })
}

impl Results {
    pub fn is_in(folder: &Folder) -> bool {
        folder.path.join(DESIGN).exists()
    }

    /// `audience` takes the place of the scenarios' own. The runs' folders stay as they are.
    pub fn read(folder: &Folder, audience: Option<Audience>) -> Result<Self> {
        let unreadable =
            |why: String| Problem::new(format!("cannot read {}: {why}", folder.shown.join(DESIGN).display()));
        let text = std::fs::read(folder.path.join(DESIGN)).map_err(|error| unreadable(error.to_string()))?;
        let design: Design = serde_json::from_slice(&text).map_err(|error| unreadable(error.to_string()))?;
        if design.format > FORMAT {
            return Err(unreadable("a later release wrote it".to_owned()));
        }
        let logs = Logs::of(&folder.shown, audience);
        let mut summaries = HashMap::new();
        for run in design.runs().into_keys() {
            let Some(mut summary) = finished(&folder.path.join(run)) else { continue };
            // Someone may have had this one run reported for another audience.
            if audience.is_some() || summary.audience.scenario_rule.is_some() {
                summary = Summary::of(&logs.whole(run)?);
            }
            summaries.insert(run.to_owned(), summary.to_value());
        }
        Ok(Self { design, summaries, logs })
    }

    pub fn summary(&self, run: &Run) -> Option<&Value> {
        self.summaries.get(&run.folder)
    }

    /// By seed. The time of something that never finished is infinite.
    pub(super) fn readings(&self, cell: &Cell, path: &str) -> Vec<Option<f64>> {
        let value = |run| match (self.summary(run)?, window::split(path)) {
            (_, Ok((key, Some(window)))) => {
                self.logs.read(&run.folder, window, |summary| reading(summary, key))
            }
            (summary, _) => reading(summary, path),
        };
        cell.runs.iter().map(value).collect()
    }

    /// By seed.
    pub(super) fn values(&self, cell: &Cell, path: &str) -> Vec<Option<f64>> {
        self.readings(cell, path).into_iter().map(|value| value.filter(|value| value.is_finite())).collect()
    }

    pub fn estimate(&self, cell: &Cell, path: &str) -> Estimate {
        Estimate::of_figure(path, &self.values(cell, path))
    }

    /// How many of `runs` are yet to finish, failed, and were degraded.
    pub(super) fn troubles<'a>(&self, runs: impl Iterator<Item = &'a Run>) -> [usize; 3] {
        runs.map(|run| self.summary(run)).fold([0; 3], |[open, failed, degraded], summary| match summary {
            None => [open + 1, failed, degraded],
            Some(summary) => [
                open,
                failed + usize::from(summary["passed"] == false),
                degraded + usize::from(summary["fidelity"]["verdict"] == "degraded"),
            ],
        })
    }

    pub fn tally_of<'a>(&self, runs: impl Iterator<Item = &'a Run> + Clone) -> String {
        let troubles = self
            .troubles(runs.clone())
            .into_iter()
            .zip(["not run", "failed", "degraded"])
            .filter(|&(count, _)| count > 0);
        std::iter::once(counted(runs.count(), "run"))
            .chain(troubles.map(|(count, word)| format!("{count} {word}")))
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub fn tally(&self) -> String {
        let audience =
            self.logs.audience.map(|audience| format!(", with the audience `{}`", audience.name()));
        self.tally_of(self.design.runs().values().map(|(run, _)| *run)) + &audience.unwrap_or_default()
    }
}
