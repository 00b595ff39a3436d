//! What a study requires of its runs, and what was found, in words.

use indexmap::IndexSet;
use testbed_input::one_of;
use testbed_input::words::counted;
use testbed_results::metrics::leaves;
use testbed_results::report::ci::{Check, Outcome};

use super::claim::{Claim, Figure};
use super::design::{Cell, NamedClaim};
use super::judgement::{Counterexample, Judgement};
use super::{Results, window};

impl Results {
    pub fn checks(&self) -> Vec<Check> {
        let claims = self.design.claims.iter().filter_map(|claim| self.check_claim(claim));
        std::iter::once(self.check_runs()).chain(self.reasons_for_failure()).chain(claims).collect()
    }

    fn check_runs(&self) -> Check {
        let [open, _, degraded] = self.troubles(self.design.runs().values().map(|(run, _)| *run));
        let experiments = self.design.experiments.values().filter(|experiment| !experiment.may_fail);
        let must_pass = experiments.flat_map(|experiment| &experiment.cells).flat_map(|cell| &cell.runs);
        let [_, failed, _] = self.troubles(must_pass.clone());
        let fruitless =
            must_pass.filter_map(|run| self.summary(run)).filter(|run| run["coverage"] == 0.0).count();
        let outcome = match (open + failed, degraded + fruitless) {
            (0, 0) => Outcome::Passed,
            (0, _) => Outcome::Unsettled,
            _ => Outcome::Failed,
        };
        let mut detail = self.tally();
        if fruitless > 0 {
            detail += &format!(", {fruitless} in which no node finished");
        }
        Check::new("every run is done and sound", outcome, detail)
    }

    fn cell_of(&self, (experiment, cell, _): Figure<'_>) -> &Cell {
        &self.design.experiments[experiment].cells[cell]
    }

    pub(super) fn judge(&self, text: &str) -> Option<Judgement> {
        let claim = Claim::parse(text, &self.design).ok()?;
        let mut judgement = claim.judge(|figure| self.readings(self.cell_of(figure), figure.2));
        if self.why_valueless(&claim, &judgement).is_some() {
            judgement.outcome = Outcome::Failed;
        }
        Some(judgement)
    }

    /// Why a side of the claim has no value on any seed, although all the runs have been made.
    fn why_valueless(&self, claim: &Claim<'_>, judgement: &Judgement) -> Option<String> {
        let [open, ..] = self.troubles(claim.figures().flat_map(|figure| &self.cell_of(figure).runs));
        if open > 0 || (judgement.left.n > 0 && judgement.right.is_none_or(|right| right.n > 0)) {
            return None;
        }
        let lacking = claim.figures().find(|&figure| self.estimate(self.cell_of(figure), figure.2).n == 0);
        let Some(figure @ (experiment, _, path)) = lacking else {
            return Some("no run gives this ratio a value".to_owned());
        };
        let cell = self.cell_of(figure);
        let key = window::split(path).map_or(path, |(key, _)| key);
        let mut known = Vec::new();
        for summary in cell.runs.iter().filter_map(|run| self.summary(run)) {
            leaves(summary, "", &mut known);
        }
        let cause = if self.readings(cell, path).iter().any(Option::is_some) {
            ", since what it times never finished".to_owned()
        } else if known.iter().any(|known| known == key) {
            String::new()
        } else {
            let known: IndexSet<_> = known.iter().map(String::as_str).collect();
            let section = key.split_inclusive('.').next().unwrap_or(key);
            match Vec::from_iter(known.into_iter().filter(|known| known.starts_with(section))) {
                others if others.is_empty() => {
                    format!(", or any other of `{}`", section.trim_end_matches('.'))
                }
                others => format!("; {}", one_of(key, others)),
            }
        };
        Some(format!("no run has the figure `{}.{path}`{cause}", cell.name(experiment)))
    }

    fn check_claim(&self, NamedClaim { name, that }: &NamedClaim) -> Option<Check> {
        let claim = Claim::parse(that, &self.design).ok()?;
        let judgement = self.judge(that)?;
        if let Some(why) = self.why_valueless(&claim, &judgement) {
            return Some(Check::new(name, Outcome::Failed, why));
        }
        let Judgement { mut outcome, left, right, counterexample } = judgement;
        let mut remarks = vec![right.map_or(left.to_string(), |right| format!("{left} against {right}"))];
        let runs = &self.cell_of(claim.figures().next()?).runs;
        remarks.extend(counterexample.map(|counterexample| match counterexample {
            Counterexample::Unfinished(index) => {
                format!("on seed {}, what it times never finished", runs[index].seed)
            }
            Counterexample::Exception(index, value) => format!("on seed {} it is {value}", runs[index].seed),
        }));
        if outcome == Outcome::Unsettled {
            remarks.push("the data cannot settle it".to_owned());
            if self.design.strict {
                remarks.push("that fails a study with `strict`".to_owned());
                outcome = Outcome::Failed;
            }
        }
        let [_, _, degraded] = self.troubles(claim.figures().flat_map(|figure| &self.cell_of(figure).runs));
        if degraded > 0 {
            remarks.push(format!("it rests on {} that were degraded", counted(degraded, "run")));
        }
        Some(Check::new(name, outcome, remarks.join("; ")))
    }
}
