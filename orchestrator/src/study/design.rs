//! A study's cells and runs.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use testbed_input::words::printable;
use testbed_model::scenario::{ClockKind, EngineKind};

/// Everything about a study that its results need. It is stored with them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Design {
    pub format: u32,
    pub name: String,
    pub experiments: IndexMap<String, Experiment>,
    pub claims: Vec<NamedClaim>,
    /// Whether a claim that is unsettled fails the study.
    #[serde(default)]
    pub strict: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Experiment {
    pub axes: Vec<String>,
    pub cells: Vec<Cell>,
    pub plots: Vec<Plot>,
    /// What the report calls an axis, a label or a figure, where the study says.
    #[serde(default)]
    pub titles: IndexMap<String, String>,
    pub may_fail: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Cell {
    /// By axis.
    pub labels: IndexMap<String, String>,
    pub engine: String,
    #[serde(default)]
    pub clock: ClockKind,
    /// By seed.
    pub runs: Vec<Run>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub seed: u64,
    /// Within the study's folder. It has a hash of the resolved scenario and its inputs in its name, so that
    /// equal runs are made once, and a changed one is never mistaken for done.
    pub folder: String,
    /// For `testbed up`.
    pub arguments: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NamedClaim {
    pub name: String,
    pub that: String,
}

/// Which other runs may share the machine with one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sharing {
    /// As many as stay faithful.
    Audited,
    /// In real time netem cannot tell whether other runs disturb it.
    None,
    /// Load cannot distort a virtual clock. Such a run takes a whole processor.
    Any,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Plot {
    pub x: String,
    /// The figure, or for a CDF the part of the summary that has its percentiles.
    pub y: String,
    pub title: Option<String>,
    pub is_cdf: bool,
    /// By axis: the label that a cell must have.
    pub only: IndexMap<String, String>,
    /// Without them, the chart keeps the scales that suit its figure.
    pub log: Option<LogAxes>,
}

/// Which axes of a chart are logarithmic.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogAxes {
    pub x: bool,
    pub y: bool,
}

impl Plot {
    /// The figures that a table of its cells should have. A CDF stands there as two of its percentiles.
    pub fn figures(&self) -> Vec<String> {
        let (key, window) = self.y.split_at(self.y.find(" during ").unwrap_or(self.y.len()));
        let endings: &[&str] = if self.is_cdf { &[".p50", ".p99"] } else { &[""] };
        endings.iter().map(|ending| format!("{key}{ending}{window}")).collect()
    }
}

impl Cell {
    /// As a claim writes it, like `size[protocol=crew, nodes=60]`.
    pub fn name(&self, experiment: &str) -> String {
        if self.labels.is_empty() {
            experiment.to_owned()
        } else {
            format!("{experiment}[{}]", self.selectors())
        }
    }

    /// The cell's labels, like `protocol=crew, nodes=60`.
    pub fn selectors(&self) -> String {
        Vec::from_iter(self.labels.iter().map(|(axis, label)| format!("{axis}={label}"))).join(", ")
    }

    fn sharing(&self) -> Sharing {
        if self.clock == ClockKind::Virtual || self.engine == EngineKind::Sim.name() {
            Sharing::Any
        } else if self.engine == EngineKind::Netem.name() {
            Sharing::None
        } else {
            Sharing::Audited
        }
    }
}

impl Design {
    /// Each cell, with the name of its experiment.
    pub fn cells(&self) -> impl Iterator<Item = (&String, &Cell)> {
        self.experiments
            .iter()
            .flat_map(|(name, experiment)| experiment.cells.iter().map(move |cell| (name, cell)))
    }

    /// By folder: what a message calls each run, like `size[nodes=60], seed 2`.
    pub fn run_names(&self) -> IndexMap<&str, String> {
        let runs =
            self.cells().flat_map(|(name, cell)| cell.runs.iter().map(move |run| (cell.name(name), run)));
        runs.map(|(cell, run)| (&*run.folder, printable(&format!("{cell}, seed {}", run.seed)))).collect()
    }

    /// Each run once, with how far it may share the machine.
    pub fn runs(&self) -> IndexMap<&str, (&Run, Sharing)> {
        let cells = self.experiments.values().flat_map(|experiment| &experiment.cells);
        cells.flat_map(|cell| cell.runs.iter().map(|run| (&*run.folder, (run, cell.sharing())))).collect()
    }
}
