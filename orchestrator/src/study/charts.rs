//! The chart for each of an experiment's plots.

use indexmap::{IndexMap, IndexSet};
use testbed_emulator::{Bytes, Probability, Rate, parse_duration};
use testbed_input::words::{counted, percent};
use testbed_results::metrics::{Completion, Distribution, Ledger, Observation};
use testbed_results::report::chart::{Chart, Mean, Scale, Series, Style};
use testbed_results::report::title::Title;

use super::design::{Cell, Experiment, Plot};
use super::{Results, window};

impl Experiment {
    /// The title of a figure, which may have a window of time.
    pub(super) fn title_of(&self, figure: &str) -> Title {
        let key = window::split(figure).map_or(figure, |(key, _)| key);
        let usual = Title::of(key);
        let window = &figure[key.len()..];
        // A percentile takes the title that its CDF has been given.
        let of_cdf = key.rsplit_once('.').and_then(|(cdf, statistic)| {
            let own = self.titles.get(&format!("{cdf}{window}"))?;
            Some(format!("{own}{}", Title::of(statistic).words))
        });
        let words =
            self.titles.get(figure).cloned().or(of_cdf).unwrap_or_else(|| usual.words.clone() + window);
        Title { words, ..usual }
    }

    pub(super) fn title_of_axis(&self, axis: &str) -> Title {
        let usual = Title::of_name(axis);
        Title { words: self.titles.get(axis).unwrap_or(&usual.words).clone(), ..usual }
    }

    pub(super) fn words_for<'a>(&'a self, label: &'a String) -> &'a str {
        self.titles.get(label).unwrap_or(label)
    }
}

/// One plot of one experiment.
struct Sketch<'a> {
    results: &'a Results,
    experiment: &'a Experiment,
    plot: &'a Plot,
    cells: Vec<&'a Cell>,
    /// The axes by whose labels the series differ.
    legend: Vec<&'a String>,
}

impl Results {
    /// By experiment, and in the order of its plots.
    pub(super) fn charts(&self) -> Vec<Vec<Chart>> {
        let of = |experiment: &Experiment| {
            experiment.plots.iter().map(|plot| self.chart(experiment, plot)).collect()
        };
        self.design.experiments.values().map(of).collect()
    }

    fn chart(&self, experiment: &Experiment, plot: &Plot) -> Chart {
        let is_chosen =
            |cell: &&Cell| plot.only.iter().all(|(axis, label)| cell.labels.get(axis) == Some(label));
        let is_in_legend =
            |axis: &&String| (plot.is_cdf || **axis != plot.x) && !plot.only.contains_key(*axis);
        let cells = experiment.cells.iter().filter(is_chosen).collect();
        let legend: Vec<_> = experiment.axes.iter().filter(is_in_legend).collect();
        let legend_title =
            Vec::from_iter(legend.iter().map(|axis| experiment.title_of_axis(axis).with_unit())).join(", ");
        let sketch = Sketch { results: self, experiment, plot, cells, legend };
        let mut chart = if plot.is_cdf { sketch.cdfs() } else { sketch.means() };
        if let Some(log) = plot.log {
            let scale = |is_log| if is_log { Scale::Log } else { Scale::Linear };
            chart.x_scale = scale(log.x);
            chart.y_scale = scale(log.y);
        }
        let chosen = plot.only.iter().map(|(axis, label)| {
            format!("{}: {}.", experiment.title_of_axis(axis).with_unit(), experiment.words_for(label))
        });
        chart.notes.splice(..0, chosen);
        Chart { title: plot.title.clone().unwrap_or(chart.title), legend_title, ..chart }
    }
}

/// A label as a number, and the unit that it is then in.
fn position(label: &str) -> Option<(f64, Option<&'static str>)> {
    let number = || label.parse().ok().filter(|number: &f64| number.is_finite()).map(|number| (number, None));
    let share = || Some((label.parse::<Probability>().ok()?.fraction() * 100.0, Some("%")));
    let size = || Some((label.parse::<Bytes>().ok()?.0 as f64 / 1024.0, Some("KiB")));
    let time = || Some((parse_duration(label).ok()?.as_secs_f64(), Some("s")));
    let rate = || Some((label.parse::<Rate>().ok()?.bits_per_second()? as f64 / 1e6, Some("Mbit/s")));
    number().or_else(share).or_else(size).or_else(time).or_else(rate)
}

/// The labels as numbers, if they are all in one unit. Zero needs none.
fn positions(labels: &IndexSet<&String>) -> Option<(Vec<f64>, Option<&'static str>)> {
    let all: Vec<_> = labels.iter().map(|label| position(label)).collect::<Option<_>>()?;
    let units: IndexSet<_> = all.iter().filter(|(number, _)| *number != 0.0).map(|&(_, unit)| unit).collect();
    (units.len() <= 1)
        .then(|| (all.iter().map(|&(number, _)| number).collect(), units.first().copied().flatten()))
}

impl Sketch<'_> {
    fn name_of(&self, cell: &Cell) -> String {
        Vec::from_iter(self.legend.iter().map(|&axis| self.experiment.words_for(&cell.labels[axis])))
            .join(", ")
    }

    fn means(&self) -> Chart {
        let Self { experiment, plot, .. } = self;
        let no_label = String::new();
        let label_of = |index: usize| self.cells[index].labels.get(&plot.x).unwrap_or(&no_label);
        let labels: IndexSet<_> = (0..self.cells.len()).map(label_of).collect();
        let positions = positions(&labels);
        let title = experiment.title_of(&plot.y);
        let mut all = IndexMap::<String, Series>::new();
        for (index, cell) in self.cells.iter().enumerate() {
            let place = labels.get_index_of(label_of(index)).expect("the labels are those of the cells");
            let estimate = self.results.estimate(cell, &plot.y).times(title.factor);
            let series =
                all.entry(self.name_of(cell)).or_insert_with_key(|name| Series::new(name, Style::Line, []));
            series.means.push(Mean {
                x: positions.as_ref().map_or(place as f64, |(numbers, _)| numbers[place]),
                y: estimate.mean,
                interval: estimate.interval,
                runs: estimate.n,
                missing: estimate.missing,
            });
        }
        for series in all.values_mut() {
            series.means.sort_by(|a, b| a.x.total_cmp(&b.x));
        }
        let mut x_title = experiment.title_of_axis(&plot.x);
        x_title.symbol = positions.as_ref().and_then(|&(_, unit)| unit.or(x_title.symbol));
        let names =
            labels.iter().filter(|_| positions.is_none()).map(|label| experiment.words_for(label).to_owned());
        Chart {
            categories: names.collect(),
            ..Chart::new(&title.words, &x_title.with_unit(), &title.with_unit(), all.into_values().collect())
        }
    }

    /// A curve for each cell, over the samples of all its runs together.
    fn cdfs(&self) -> Chart {
        let title = self.experiment.title_of(&self.plot.y);
        let (key, window) = window::split(&self.plot.y).unwrap_or((&self.plot.y, None));
        let mut all = Vec::new();
        let mut notes = Vec::new();
        let mut successes = Vec::new();
        for cell in &self.cells {
            let mut pool = Pool::default();
            for run in cell.runs.iter().filter(|run| self.results.summary(run).is_some()) {
                let logs = &self.results.logs;
                let ledger = window
                    .map_or_else(|| logs.whole(&run.folder).ok(), |window| logs.during(&run.folder, window));
                if let Some(ledger) = ledger.as_ref() {
                    pool.add(ledger, key);
                }
            }
            let name = self.name_of(cell);
            let missing = cell.runs.len() - pool.runs;
            let of_cell = if name.is_empty() { String::new() } else { format!(" for {name}") };
            if missing > 0 {
                notes.push(format!(
                    "No samples{of_cell} in {missing} of {}.",
                    counted(cell.runs.len(), "run")
                ));
            }
            let curve = pool.cdf();
            if curve.is_empty() && missing < cell.runs.len() {
                notes.push(format!("No node finished{of_cell}."));
            }
            let ok_share = key
                .strip_suffix(".took_s")
                .map(|kind| self.results.estimate(cell, &format!("{kind}.ok_share")));
            successes.extend(ok_share.and_then(|share| share.mean).map(|share| (share, of_cell)));
            all.push(Series::new(
                &name,
                Style::Steps,
                curve.into_iter().map(|(x, share)| (x * title.factor, share)),
            ));
        }
        if successes.iter().any(|&(share, _)| share < 1.0) {
            let shares = Vec::from_iter(successes.iter().map(|(share, of_cell)| percent(*share) + of_cell));
            notes.push(format!("Only operations that succeeded are counted: {}.", shares.join("; ")));
        }
        Chart { notes, ..Chart::cdf(&title.words, &title.with_unit(), all) }
    }
}

/// The samples of several runs: those of a distribution, or else completion times,
/// of which some may be unknown.
#[derive(Default)]
struct Pool {
    samples: Distribution,
    completions: Vec<Observation>,
    /// How many runs have added to it.
    runs: usize,
}

impl Pool {
    fn add(&mut self, ledger: &Ledger, key: &str) {
        let samples = ledger.distribution(key).unwrap_or_default();
        let completions = ledger.observations(key);
        self.runs += usize::from(samples.count() > 0 || !completions.is_empty());
        self.samples.merge(&samples);
        self.completions.extend(completions);
    }

    fn cdf(self) -> Vec<(f64, f64)> {
        self.samples.cdf().chain(Completion::from_iter(self.completions).cdf()).collect()
    }
}
