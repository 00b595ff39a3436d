//! A study's results as files.

use indexmap::{IndexMap, IndexSet};
use serde_json::{Value, json};
use testbed_host::Step;
use testbed_input::csv_text;
use testbed_results::folder::{Folder, JUNIT, MARKDOWN, REPORT};
use testbed_results::metrics::{FORMAT, leaves, lookup};
use testbed_results::report::chart::Chart;
use testbed_results::report::ci::{self, Check, Outcome};

use super::design::{Cell, Experiment, Plot};
use super::statistics::Estimate;
use super::{Results, page};

const RESULTS: &str = "study.json";
const CHARTS: &str = "charts";

impl Results {
    pub fn write_all(&self, folder: &Folder) -> testbed_host::Result<Vec<Check>> {
        let (checks, [cells, runs]) = (self.checks(), self.tables());
        folder.write("cells.csv", cells)?;
        folder.write("runs.csv", runs)?;
        folder.write(RESULTS, format!("{:#}\n", self.to_json()))?;
        let charts = self.charts();
        folder.write(REPORT, page::render(self, &checks, &charts))?;
        self.write_charts(folder, &charts)?;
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

    /// Each chart as `charts/EXPERIMENT-N.svg` and `.csv`, where N is the number of its plot.
    fn write_charts(&self, folder: &Folder, all: &[Vec<Chart>]) -> testbed_host::Result<()> {
        let folder = Folder::at(&folder.shown.join(CHARTS));
        std::fs::create_dir_all(&folder.path).step(format_args!("make {}", folder.shown.display()))?;
        for (experiment, charts) in self.design.experiments.keys().zip(all) {
            for (chart, number) in charts.iter().zip(1..) {
                let stem = format!("{}-{number}", experiment.replace('/', "_"));
                folder.write(&format!("{stem}.svg"), chart.to_svg())?;
                folder.write(&format!("{stem}.csv"), chart.to_csv())?;
            }
        }
        Ok(())
    }

    pub fn to_json(&self) -> Value {
        let paths = self.figures();
        let cell = |(experiment, cell): (&String, &Cell)| {
            let figures: serde_json::Map<_, _> = paths[experiment]
                .iter()
                .map(|path| (path.clone(), json!(self.estimate(cell, path))))
                .collect();
            let [open, failed, degraded] = self.troubles(cell.runs.iter());
            json!({
                "experiment": experiment,
                "labels": cell.labels,
                "engine": cell.engine,
                "not_run": open,
                "failed": failed,
                "degraded": degraded,
                "figures": figures,
            })
        };
        let claims = self.design.claims.iter().filter_map(|claim| {
            let judgement = self.judge(&claim.that)?;
            Some(json!({
                "name": claim.name,
                "that": claim.that,
                "outcome": judgement.outcome,
                "left": judgement.left,
                "right": judgement.right,
            }))
        });
        let outcome = Outcome::worst(self.checks().iter().map(|check| check.outcome));
        let failures = self
            .reasons_for_failure()
            .into_iter()
            .map(|check| json!({ "cells": check.name, "reason": check.detail }));
        json!({
            "format": FORMAT,
            "name": self.design.name,
            "passed": outcome != Outcome::Failed,
            "outcome": outcome,
            "failures": failures.collect::<Vec<_>>(),
            "claims": claims.collect::<Vec<_>>(),
            "cells": self.design.cells().map(cell).collect::<Vec<_>>(),
        })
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
        let paths = self.figures();
        let mut cells = Vec::new();
        let mut runs = Vec::new();
        for (experiment, cell) in self.design.cells() {
            let key: Vec<_> = std::iter::once(experiment.clone())
                .chain(axes.iter().map(|&axis| cell.labels.get(axis).cloned().unwrap_or_default()))
                .collect();
            for path in &paths[experiment] {
                let Estimate { n, missing, mean, interval } = self.estimate(cell, path);
                let [low, high] = [0, 1].map(|end| number(interval.map(|interval| interval[end])));
                cells.push(
                    [&key[..], &[path.clone(), n.to_string(), missing.to_string(), number(mean), low, high]]
                        .concat(),
                );
                for (run, value) in cell.runs.iter().zip(self.values(cell, path)) {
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

    /// By experiment: the paths of the numbers that any of its runs has, and of those that it plots. Each of
    /// its cells lists them all, so that one which lacks a figure is seen to lack it.
    fn figures(&self) -> IndexMap<&String, IndexSet<String>> {
        let of = |experiment: &Experiment| {
            let mut paths = IndexSet::new();
            for summary in
                experiment.cells.iter().flat_map(|cell| &cell.runs).filter_map(|run| self.summary(run))
            {
                let mut own = Vec::new();
                leaves(summary, "", &mut own);
                paths.extend(
                    own.into_iter().filter(|path| lookup(summary, path).is_some_and(Value::is_number)),
                );
            }
            paths.retain(|path| {
                !path.starts_with("fidelity.tolerance") && !["format", "seed"].contains(&&**path)
            });
            paths.extend(experiment.plots.iter().flat_map(Plot::figures));
            paths
        };
        self.design.experiments.iter().map(|(name, experiment)| (name, of(experiment))).collect()
    }
}
