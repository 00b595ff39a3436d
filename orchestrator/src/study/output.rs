//! A study's results as files.

use indexmap::IndexSet;
use serde_json::{Value, json};
use testbed_input::csv_text;
use testbed_results::folder::{Folder, JUNIT, MARKDOWN, REPORT};
use testbed_results::metrics::{FORMAT, leaves};
use testbed_results::report::ci::{self, Check, Outcome};

use super::design::Cell;
use super::statistics::Estimate;
use super::{Results, page};

const RESULTS: &str = "study.json";

impl Results {
    pub fn write_all(&self, folder: &Folder) -> testbed_host::Result<Vec<Check>> {
        let (checks, [cells, runs]) = (self.checks(), self.tables());
        folder.write("cells.csv", cells)?;
        folder.write("runs.csv", runs)?;
        folder.write(RESULTS, format!("{:#}\n", self.to_json()))?;
        folder.write(REPORT, page::render(self, &checks))?;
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
            let judgement = self.judge(&claim.that)?;
            Some(json!({ "name": claim.name, "that": claim.that, "outcome": judgement.outcome, "left": judgement.left, "right": judgement.right }))
        });
        let outcome = Outcome::worst(self.checks().iter().map(|check| check.outcome));
        let failures = self
            .reasons_for_failure()
            .into_iter()
            .map(|check| json!({ "cells": check.name, "reason": check.detail }));
        json!({ "format": FORMAT, "name": self.design.name, "passed": outcome != Outcome::Failed, "outcome": outcome, "failures": failures.collect::<Vec<_>>(), "claims": claims.collect::<Vec<_>>(), "cells": self.design.cells().map(cell).collect::<Vec<_>>() })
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
        for (experiment, cell) in self.design.cells() {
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
}
