//! Whether one set of results is worse than another, beyond the noise.

use std::path::PathBuf;

use indexmap::{IndexMap, IndexSet};
use serde_json::Value;
use testbed_input::words::{counted, figure, percent, some_of};
use testbed_input::{Problem, Result};
use testbed_results::folder::Folder;
use testbed_results::metrics::lookup;
use testbed_results::report::ci::{Check, Outcome};

use super::results::step_times;
use super::statistics::Estimate;
use super::{Results, likeness};

/// A key of the summary, and whether more of it is better.
pub type Yardstick = (String, bool);

const USUAL: [(&str, bool); 4] =
    [("coverage", true), ("completion_s.p50", false), ("completion_s.p90", false), ("overhead.wire", false)];

struct Cell {
    /// By seed: the summary, if the run has finished.
    runs: IndexMap<u64, Option<Value>>,
    /// By seed.
    folders: IndexMap<u64, PathBuf>,
    may_fail: bool,
}

impl Cell {
    fn summaries(&self) -> impl Iterator<Item = &Value> {
        self.runs.values().flatten()
    }

    /// This cell's summary and that of `other`, for each seed on which both have finished.
    fn pairs<'a>(&'a self, other: &'a Self) -> Vec<[&'a Value; 2]> {
        let pair = |(seed, own): (_, &'a Option<_>)| Some([own.as_ref()?, other.runs.get(seed)?.as_ref()?]);
        self.runs.iter().filter_map(pair).collect()
    }

    /// How it was made otherwise than `other`. A cell's runs differ only in their seeds, so one pair tells.
    fn differences(&self, other: &Self) -> Vec<(&'static str, String)> {
        let pair = self.runs.keys().find_map(|seed| {
            let [own, others] =
                [self, other].map(|cell| Some((&**cell.folders.get(seed)?, cell.runs[seed].as_ref()?)));
            Some([own?, others?])
        });
        pair.map(likeness::differences).unwrap_or_default()
    }
}

/// By the prefix of their figures' names. A run is a study of one cell.
fn read(folder: &Folder) -> Result<IndexMap<String, Cell>> {
    if !Results::is_in(folder) {
        let summary = folder.read_summary().ok_or_else(|| {
            Problem::new(format!("{} holds neither a finished run nor a study", folder.shown.display()))
                .help("if it was killed, try `testbed report` on it first")
        })?;
        let runs = [(0, Some(summary.to_value()))].into();
        let folders = [(0, folder.path.clone())].into();
        return Ok([(String::new(), Cell { runs, folders, may_fail: false })].into());
    }
    let results = Results::read(folder, None)?;
    let mut cells = IndexMap::new();
    for (name, experiment) in &results.design.experiments {
        for cell in &experiment.cells {
            let folders = cell.runs.iter().map(|run| (run.seed, folder.path.join(&run.folder))).collect();
            let runs = cell.runs.iter().map(|run| (run.seed, results.summary(run).cloned())).collect();
            cells.insert(
                format!("{name}[{}].", cell.selectors()),
                Cell { runs, folders, may_fail: experiment.may_fail },
            );
        }
    }
    Ok(cells)
}

/// A figure has regressed if it is worse by more than `tolerance` of its old value and, given several
/// seeds, by more than chance. Chance is allowed 5% over all the comparisons together.
pub fn compare(before: &Folder, after: &Folder, named: &[Yardstick], tolerance: f64) -> Result<Vec<Check>> {
    let (old_cells, new_cells) = (read(before)?, read(after)?);
    let has_number =
        |path| old_cells.values().flat_map(Cell::summaries).any(|old| number(old, path).is_some());
    if let Some((unknown, _)) = named.iter().find(|(path, _)| !has_number(path)) {
        return Err(Problem::new(format!("the first results have no number at `{unknown}`"))
            .help("see summary.json for the keys"));
    }
    let steps: IndexSet<_> = old_cells.values().flat_map(Cell::summaries).flat_map(step_times).collect();
    let usual = USUAL.into_iter().map(|(path, more_is_better)| (path.to_owned(), more_is_better));
    let usual: Vec<_> = usual.chain(steps.into_iter().map(|path| (path, false))).collect();

    let mut checks = check_likeness(&old_cells, &new_cells);
    let mut comparisons = Vec::new();
    for (prefix, old) in &old_cells {
        let pairs = new_cells.get(prefix).map(|new| old.pairs(new)).unwrap_or_default();
        checks.extend(check_pairs(prefix, old, &pairs));
        let exact_seeds: Option<Vec<_>> = pairs.iter().map(exact_seed).collect();
        for (path, more_is_better) in if named.is_empty() { &usual } else { named } {
            let [old, new] =
                [0, 1].map(|side| pairs.iter().map(|pair| number(pair[side], path)).collect::<Vec<_>>());
            if old.iter().any(Option::is_some) {
                comparisons.push(Comparison {
                    name: format!("{prefix}{path}"),
                    old,
                    new,
                    more_is_better: *more_is_better,
                    exact_seeds: exact_seeds.clone(),
                });
            }
        }
    }
    checks
        .extend(new_cells.iter().filter_map(|(prefix, new)| check_runs(prefix, old_cells.get(prefix), new)));
    let is_comparable =
        !comparisons.is_empty() || checks.iter().any(|check| check.outcome == Outcome::Failed);
    if !is_comparable || Results::is_in(before) != Results::is_in(after) {
        return Err(Problem::new("these results have no figure in common")
            .help("compare two runs or two sweeps of one study, and name figures with --lower or --higher"));
    }
    let confidence = 1.0 - (1.0 - Estimate::CONFIDENCE) / comparisons.len() as f64;
    checks.extend(comparisons.into_iter().map(|comparison| comparison.judge(tolerance, confidence)));
    Ok(checks)
}

fn number(summary: &Value, path: &str) -> Option<f64> {
    lookup(summary, path)?.as_f64()
}

/// The seed of two runs that are both on the virtual clock, where the same programs would give the same run.
fn exact_seed([old, new]: &[&Value; 2]) -> Option<u64> {
    old["seed"]
        .as_u64()
        .filter(|&seed| new["seed"] == seed && old["clock"] == "virtual" && new["clock"] == "virtual")
}

/// A warning for each way in which the two were not made alike.
fn check_likeness(old_cells: &IndexMap<String, Cell>, new_cells: &IndexMap<String, Cell>) -> Vec<Check> {
    let cells = old_cells.iter().filter_map(|(prefix, old)| Some((old, new_cells.get(prefix)?)));
    let differences: IndexSet<_> = cells.flat_map(|(old, new)| old.differences(new)).collect();
    let warn = |(what, how)| Check::new(what, Outcome::Unsettled, format!("warning: {how}"));
    differences.into_iter().map(warn).collect()
}

/// What keeps a cell of the first results from being compared, or calls for caution.
fn check_pairs(prefix: &str, old: &Cell, pairs: &[[&Value; 2]]) -> Option<Check> {
    let cell = prefix.trim_end_matches('.');
    if old.summaries().next().is_none() {
        Some(Check::new(cell, Outcome::Unsettled, "the first has no finished run of this cell"))
    } else if pairs.is_empty() {
        Some(Check::new(cell, Outcome::Failed, "the second has no run of this cell on the same seed"))
    } else {
        pairs.iter().flatten().any(|summary| summary["fidelity"]["verdict"] == "degraded").then(|| {
            Check::new(
                format!("{prefix}fidelity"),
                Outcome::Unsettled,
                "a degraded run is among those compared",
            )
        })
    }
}

/// Figures can hold although the runs that gave them failed, or because the slow runs are missing.
fn check_runs(prefix: &str, old: Option<&Cell>, new: &Cell) -> Option<Check> {
    let failures = |cell: &Cell| cell.summaries().filter(|summary| summary["passed"] != true).count();
    let total = new.runs.len();
    let failed = failures(new);
    let (outcome, count, what) = match total - new.summaries().count() {
        unfinished @ 1.. => (Outcome::Failed, unfinished, "did not finish"),
        _ if failed == 0 => return None,
        _ if !new.may_fail => (Outcome::Failed, failed, "failed"),
        _ if old.is_none_or(|old| failed * old.summaries().count() <= failures(old) * total) => return None,
        _ if failed == total => (Outcome::Failed, failed, "failed, where some of the first's passed"),
        _ => (Outcome::Unsettled, failed, "failed, a larger share than of the first's"),
    };
    let which = if total == 1 {
        "the second's run".to_owned()
    } else {
        format!("{count} of the second's {}", counted(total, "run"))
    };
    Some(Check::new(format!("{prefix}passed"), outcome, format!("{which} {what}")))
}

/// One figure of one cell, by seed.
struct Comparison {
    name: String,
    old: Vec<Option<f64>>,
    new: Vec<Option<f64>>,
    more_is_better: bool,
    /// The seeds, if every pair of runs has an [`exact_seed`].
    exact_seeds: Option<Vec<u64>>,
}

impl Comparison {
    /// The seeds on which receivers were lost, if the host cannot be to blame.
    ///
    /// A protocol that reaches most nodes by chance loses some on one seed and gains some on another, after
    /// any change. So the losses count only if they outweigh the gains,
    /// or if a seed that reached every node no longer does.
    fn seeds_with_losses(&self) -> Vec<String> {
        let missed: fn(f64) -> f64 = match self.name.rsplit('.').next() {
            Some("coverage") if self.more_is_better => |coverage| 1.0 - coverage,
            Some("unfinished" | "unfinished_nodes") if !self.more_is_better => |count| count,
            _ => return Vec::new(),
        };
        let pairs = self.exact_seeds.iter().flatten().zip(self.old.iter().zip(&self.new));
        let pairs = pairs.filter_map(|(seed, (&old, &new))| Some((seed, missed(old?), missed(new?))));
        // The margin is for rounding, and far less than one receiver's share.
        let is_worse = pairs.clone().map(|(_, old, new)| new - old).sum::<f64>() > 1e-12;
        let losses = pairs.filter(|&(_, old, new)| new > old && (is_worse || old == 0.0));
        losses.map(|(seed, ..)| seed.to_string()).collect()
    }

    fn judge(self, tolerance: f64, confidence: f64) -> Check {
        let losses = self.seeds_with_losses();
        let loss = format!(
            "; receivers were lost on seed {}, and the virtual clock repeats exactly",
            some_of(&losses, losses.len(), 5)
        );
        let Self { name, old, new, more_is_better, .. } = self;
        let sign = if more_is_better { -1.0 } else { 1.0 };
        let worsening: Vec<_> = old.iter().zip(&new).map(|(&old, &new)| Some((new? - old?) * sign)).collect();
        let [was, is, change] = [&old, &new, &worsening].map(|values| Estimate::of(values, confidence));
        let base = was.mean.unwrap_or(0.0);
        let (Some(now), Some(worse_by), true) = (is.mean, change.mean, is.missing <= was.missing) else {
            return Check::new(
                name,
                Outcome::Failed,
                format!("it was {}, and now a run gives no value", figure(base)),
            );
        };
        // No receiver may be lost to a tolerance.
        let is_material = worse_by > if name.ends_with("coverage") { 0.0 } else { tolerance * base.abs() };
        let (outcome, remark) = match change.interval {
            _ if !losses.is_empty() => (Outcome::Failed, &*loss),
            _ if !is_material => (Outcome::Passed, ""),
            Some([low, _]) if low <= 0.0 => (Outcome::Unsettled, ", which is within the noise"),
            Some(_) => (Outcome::Failed, ", which is beyond the noise"),
            None => (Outcome::Failed, "; with one run on each side the noise is unknown"),
        };
        let relative = if base == 0.0 {
            String::new()
        } else {
            format!(" ({}{})", if now >= base { "+" } else { "" }, percent((now - base) / base.abs()))
        };
        Check::new(name, outcome, format!("{} → {}{relative}{remark}", figure(base), figure(now)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn coverage(old: [f64; 3], new: [f64; 3], is_exact: bool) -> Outcome {
        let [old, new] = [old, new].map(|values| values.map(Some).into());
        let exact_seeds = is_exact.then(|| vec![1, 2, 3]);
        Comparison { name: "e[].coverage".into(), old, new, more_is_better: true, exact_seeds }
            .judge(0.1, 0.95)
            .outcome
    }

    #[test]
    fn a_lost_receiver_can_be_noise_only_in_real_time() {
        assert_eq!(coverage([1.0; 3], [1.0, 0.95, 1.0], false), Outcome::Unsettled);
        assert_eq!(coverage([1.0; 3], [1.0, 0.95, 1.0], true), Outcome::Failed);
        assert_eq!(coverage([0.9; 3], [0.9, 0.85, 0.9], true), Outcome::Failed);
        assert_eq!(coverage([0.9, 1.0, 1.0], [1.0, 0.95, 1.0], true), Outcome::Failed);
        assert_eq!(coverage([0.8; 3], [0.9, 0.79, 0.9], true), Outcome::Passed);
    }
}
