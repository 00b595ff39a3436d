//! An experiment's `plots` and `titles`, as the study file gives them.

use indexmap::{IndexMap, IndexSet};
use testbed_input::Shape::{Named, Scalar, Word};
use testbed_input::{Fields, Key, Result, Section, Yaml, one_of};
use testbed_model::scenario::Scenario;
use testbed_results::metrics::check_path;

use super::design::{Cell, LogAxes, Plot};
use super::window;

pub static PLOT: Section = Section {
    name: "a plot",
    keys: &[
        Key("y", Scalar("key of the summary"), "the figure whose mean to plot"),
        Key("x", Scalar("axis"), "against what; by default the last axis"),
        Key(
            "cdf",
            Scalar("key of the summary"),
            "in place of `y`, a CDF for each cell: of `metrics.NAME.samples`, `operations.KIND.took_s` or a \
             `completion_s`",
        ),
        Key("only", Named(&Scalar("label")), "plot only the cells that have these labels, by axis"),
        Key(
            "log",
            Word(&["x", "y", "both", "none"]),
            "which axes are logarithmic; by default none, but for the x of a CDF whose values differ a \
             hundredfold",
        ),
        Key("title", Scalar("text"), "the chart's title"),
    ],
};

/// An experiment's cells, with the scenario of each.
pub(super) struct Matrix<'a> {
    pub cells: &'a [Cell],
    pub scenarios: &'a [Scenario],
}

impl Matrix<'_> {
    fn axes(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.cells[0].labels.keys().map(String::as_str)
    }

    fn labels<'a>(&'a self, axis: &'a str) -> impl Iterator<Item = &'a str> {
        self.cells.iter().filter_map(move |cell| Some(&**cell.labels.get(axis)?))
    }

    fn read_axis(&self, yaml: &Yaml) -> Result<String> {
        let name = yaml.text()?;
        let unknown =
            || yaml.problem(format!("the matrix has no axis `{name}`")).help(one_of(name, self.axes()));
        self.axes().find(|&axis| axis == name).map(str::to_owned).ok_or_else(unknown)
    }

    /// The cells may run different scenarios, and it is enough that one of them has the figure.
    fn check_key(&self, key: &str) -> Result<()> {
        let mut checks = self.scenarios.iter().map(|scenario| check_path(key, scenario).map(drop));
        let first = checks.next().expect("an experiment has a cell");
        checks.fold(first, |so_far, next| so_far.or_else(|problem| next.or(Err(problem))))
    }

    pub fn read_plots(&self, experiment: Fields<'_>) -> Result<Vec<Plot>> {
        let x = self.axes().next_back().unwrap_or_default();
        let Some(plots) = experiment.get("plots") else {
            let usual = |y: &str| Plot { x: x.to_owned(), y: y.to_owned(), ..Plot::default() };
            return Ok(["completion_s.p50", "overhead.wire"].map(usual).into());
        };
        plots.one_or_more().iter().map(|plot| self.read_plot(plot.fields(&PLOT)?, x)).collect()
    }

    fn read_plot(&self, fields: Fields<'_>, last_axis: &str) -> Result<Plot> {
        let (is_cdf, figure) = fields.choose(&[("y", false), ("cdf", true)])?;
        let (key, _) = window::split(figure.text()?).map_err(|problem| problem.or_at(&figure.place))?;
        if is_cdf {
            fields.forbid(&["x"], "for a CDF, which has a curve for each cell")?;
            let has_samples = key.ends_with(".samples")
                || key.ends_with("completion_s")
                || (key.starts_with("operations.") && key.ends_with(".took_s"));
            if !has_samples {
                return Err(figure.problem(format!("`{key}` has no CDF")).help(
                    "give `metrics.NAME.samples`, `operations.KIND.took_s`, `completion_s` or \
                     `groups.NAME.completion_s`",
                ));
            }
        }
        self.check_key(&format!("{key}{}", if is_cdf { ".p50" } else { "" }))
            .map_err(|problem| problem.or_at(&figure.place))?;

        let mut only = IndexMap::new();
        for (axis, label) in fields.get("only").map(Yaml::entries).transpose()?.unwrap_or_default() {
            let axis = self.read_axis(axis)?;
            let text = label.text()?;
            if !self.labels(&axis).any(|known| known == text) {
                let known: IndexSet<_> = self.labels(&axis).collect();
                return Err(label.problem(format!("no cell has {axis}={text}")).help(one_of(text, known)));
            }
            only.insert(axis, text.to_owned());
        }
        let logs = [
            ("x", LogAxes { x: true, y: false }),
            ("y", LogAxes { x: false, y: true }),
            ("both", LogAxes { x: true, y: true }),
            ("none", LogAxes { x: false, y: false }),
        ];
        // Without a matrix there is one cell, and `x` only labels the chart.
        let read_x = |x: &Yaml| if last_axis.is_empty() { x.read() } else { self.read_axis(x) };
        Ok(Plot {
            x: fields.get("x").map_or_else(|| Ok(last_axis.to_owned()), read_x)?,
            y: figure.read()?,
            title: fields.optional("title")?,
            is_cdf,
            only,
            log: fields.get("log").map(|log| log.choice("a choice of axes", &logs)).transpose()?,
        })
    }

    pub fn read_titles(&self, experiment: Fields<'_>, plots: &[Plot]) -> Result<IndexMap<String, String>> {
        let labels = self.cells.iter().flat_map(|cell| cell.labels.values());
        let known: IndexSet<_> =
            self.axes().chain(plots.iter().map(|plot| &plot.y).chain(labels).map(String::as_str)).collect();
        let read = |(name, title): &(Yaml, Yaml)| match name.text()? {
            text if known.contains(text) => Ok((text.to_owned(), title.read()?)),
            text => Err(name
                .problem(format!("`{text}` is no axis, label or plotted figure of this experiment"))
                .help(one_of(text, known.iter().copied()))),
        };
        experiment
            .get("titles")
            .map(Yaml::entries)
            .transpose()?
            .unwrap_or_default()
            .iter()
            .map(read)
            .collect()
    }
}
