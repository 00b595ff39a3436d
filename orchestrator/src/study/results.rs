//! A study's results: a pure function of its design and its runs' summaries.

use std::collections::HashMap;

use indexmap::IndexSet;
use serde_json::{Value, json};

use super::claim::{Claim, Judgement};
use super::design::{Cell, Design, Run};
use super::statistics::Estimate;
use crate::host;
use crate::input::{Problem, Result};
use crate::metrics::{Ending, FORMAT, leaves, lookup};
use crate::report::ci::{self, Check, Outcome};
use crate::report::{counted, csv_text, study_page};
use crate::run::folder::{Folder, JUNIT, MARKDOWN, REPORT};

pub const DESIGN: &str = "design.json";
const RESULTS: &str = "study.json";

pub struct Results {
    pub design: Design,
    /// By folder: the summary of each run that has finished.
    summaries: HashMap<String, Value>,
}

/// A run's summary, unless something other than its scenario ended it.
pub(super) fn finished(folder: &Folder) -> Option<crate::metrics::Summary> {
    folder
        .read_summary()
        .filter(|summary| !matches!(summary.end, Some(Ending::Interrupted | Ending::Cut | Ending::Stopped)))
}

impl Results {
    pub fn is_in(folder: &Folder) -> bool {
        folder.path.join(DESIGN).exists()
    }

    pub fn read(folder: &Folder) -> Result<Self> {
        let unreadable =
            |why: String| Problem::new(format!("cannot read {}: {why}", folder.shown.join(DESIGN).display()));
        let text = std::fs::read(folder.path.join(DESIGN)).map_err(|error| unreadable(error.to_string()))?;
        let design: Design = serde_json::from_slice(&text).map_err(|error| unreadable(error.to_string()))?;
        if design.format > FORMAT {
            return Err(unreadable("a later release wrote it".to_owned()));
        }
        let summary =
            |name: &str| Some((name.to_owned(), finished(&Folder::at(&folder.path.join(name)))?.to_value()));
        Ok(Self { summaries: design.runs().into_keys().filter_map(summary).collect(), design })
    }

    pub fn summary(&self, run: &Run) -> Option<&Value> {
        self.summaries.get(&run.folder)
    }

    /// By seed.
    fn values(&self, cell: &Cell, path: &str) -> Vec<Option<f64>> {
        cell.runs.iter().map(|run| lookup(self.summary(run)?, path)?.as_f64()).collect()
    }

    pub fn estimate(&self, cell: &Cell, path: &str) -> Estimate {
        Estimate::of(&self.values(cell, path), Estimate::CONFIDENCE)
    }

    /// How many of `runs` are yet to finish, failed, and were degraded.
    fn troubles<'a>(&self, runs: impl Iterator<Item = &'a Run>) -> [usize; 3] {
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
        self.tally_of(self.design.runs().values().map(|(run, _)| *run))
    }

    /// Also says how many of the runs that the claim rests on were degraded.
    fn judge(&self, text: &str) -> Option<(Judgement, usize)> {
        let claim = Claim::parse(text, &self.design).ok()?;
        let cell = |experiment: &str, cell: usize| &self.design.experiments[experiment].cells[cell];
        let [_, _, degraded] =
            self.troubles(claim.figures().flat_map(|(experiment, index, _)| &cell(experiment, index).runs));
        Some((claim.judge(|(experiment, index, path)| self.values(cell(experiment, index), path)), degraded))
    }

    pub fn checks(&self) -> Vec<Check> {
        let experiments = self.design.experiments.values();
        let [open, _, degraded] = self.troubles(self.design.runs().values().map(|(run, _)| *run));
        let [_, failed, _] = self.troubles(
            experiments
                .filter(|experiment| !experiment.may_fail)
                .flat_map(|experiment| &experiment.cells)
                .flat_map(|cell| &cell.runs),
        );
        let outcome = if open + failed == 0 && degraded > 0 {
            Outcome::Unsettled
        } else {
            Outcome::of(open + failed == 0)
        };
        let claims = self.design.claims.iter().filter_map(|claim| {
            let (Judgement { outcome, left, right }, degraded) = self.judge(&claim.that)?;
            let against = right.map(|right| format!(" against {right}")).unwrap_or_default();
            let doubt = if outcome == Outcome::Unsettled { "; the data cannot settle it" } else { "" };
            let caution = if degraded > 0 {
                format!("; it rests on {} that were degraded", counted(degraded, "run"))
            } else {
                String::new()
            };
            Some(Check::new(&claim.name, outcome, format!("{left}{against}{doubt}{caution}")))
        });
        std::iter::once(Check::new("every run is done and sound", outcome, self.tally()))
            .chain(claims)
            .collect()
    }

    /// The paths of the numbers that a cell's runs have.
    fn figures(&self, cell: &Cell) -> IndexSet<String> {
        let mut paths = Vec::new();
        cell.runs
            .iter()
            .filter_map(|run| self.summary(run))
            .for_each(|summary| leaves(summary, "", &mut paths));
        let mut paths: IndexSet<_> = paths
            .into_iter()
            .filter(|path| !path.starts_with("fidelity.tolerance") && !["format", "seed"].contains(&&**path))
            .collect();
        paths.retain(|path| self.estimate(cell, path).n > 0);
        paths
    }

    fn cells(&self) -> impl Iterator<Item = (&String, &Cell)> {
        self.design
            .experiments
            .iter()
            .flat_map(|(name, experiment)| experiment.cells.iter().map(move |cell| (name, cell)))
    }

    pub fn to_json(&self) -> Value {
        let cell = |(experiment, cell): (_, &Cell)| {
            let figures: serde_json::Map<_, _> = self
                .figures(cell)
                .into_iter()
                .map(|path| (path.clone(), json!(self.estimate(cell, &path))))
                .collect();
            let [open, failed, degraded] = self.troubles(cell.runs.iter());
            json!({ "experiment": experiment, "labels": cell.labels, "engine": cell.engine, "not_run": open, "failed": failed, "degraded": degraded, "figures": figures })
        };
        let claims = self.design.claims.iter().filter_map(|claim| {
            let (judgement, _) = self.judge(&claim.that)?;
            Some(json!({ "name": claim.name, "that": claim.that, "outcome": judgement.outcome, "left": judgement.left, "right": judgement.right }))
        });
        let passed = self.checks().iter().all(|check| check.outcome != Outcome::Failed);
        json!({ "format": FORMAT, "name": self.design.name, "passed": passed, "claims": claims.collect::<Vec<_>>(), "cells": self.cells().map(cell).collect::<Vec<_>>() })
    }

    /// A row for each figure of each cell, and one for each figure of each run.
    fn tables(&self) -> [String; 2] {
        let axes: IndexSet<_> = self
            .design
            .experiments
            .values()
            .flat_map(|experiment| &experiment.axes)
            .map(String::as_str)
            .collect();
        let header = |rest: &[&'static str]| {
            std::iter::once("experiment")
                .chain(axes.iter().copied())
                .chain(rest.iter().copied())
                .collect::<Vec<_>>()
        };
        let number = |value: Option<f64>| value.map(|value| value.to_string()).unwrap_or_default();
        let (mut cells, mut runs) = (Vec::new(), Vec::new());
        for (experiment, cell) in self.cells() {
            let key: Vec<_> = std::iter::once(experiment.clone())
                .chain(axes.iter().map(|&axis| cell.labels.get(axis).cloned().unwrap_or_default()))
                .collect();
            for path in self.figures(cell) {
                let Estimate { n, missing, mean, interval } = self.estimate(cell, &path);
                let [low, high] = [0, 1].map(|end| number(interval.map(|interval| interval[end])));
                cells.push(
                    [&key[..], &[path.clone(), n.to_string(), missing.to_string(), number(mean), low, high]]
                        .concat(),
                );
                for (run, value) in cell.runs.iter().zip(self.values(cell, &path)) {
                    let Some(summary) = self.summary(run) else { continue };
                    let verdict = summary["fidelity"]["verdict"].as_str().unwrap_or_default().to_owned();
                    runs.push(
                        [
                            &key[..],
                            &[
                                run.seed.to_string(),
                                summary["passed"].to_string(),
                                verdict,
                                run.folder.clone(),
                                path.clone(),
                                number(value),
                            ],
                        ]
                        .concat(),
                    );
                }
            }
        }
        [
            csv_text(&header(&["figure", "n", "missing", "mean", "low", "high"]), cells.into_iter()),
            csv_text(&header(&["seed", "passed", "fidelity", "folder", "figure", "value"]), runs.into_iter()),
        ]
    }

    pub fn write_all(&self, folder: &Folder) -> host::Result<Vec<Check>> {
        let (checks, [cells, runs]) = (self.checks(), self.tables());
        folder.write("cells.csv", cells)?;
        folder.write("runs.csv", runs)?;
        folder.write(RESULTS, format!("{:#}\n", self.to_json()))?;
        folder.write(REPORT, study_page::render(self, &checks))?;
        folder.write(
            JUNIT,
            ci::junit(
                &self.design.name,
                self.summaries
                    .values()
                    .filter_map(|summary| summary["duration_s"].as_f64())
                    .sum::<f64>()
                    .round(),
                &checks,
            ),
        )?;
        folder.write(MARKDOWN, ci::checks_markdown(&self.design.name, &checks))?;
        Ok(checks)
    }
}
