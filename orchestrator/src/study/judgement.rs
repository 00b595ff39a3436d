//! Whether the runs bear out a claim.

use std::cmp::Ordering;

use testbed_results::report::ci::Outcome;

use super::claim::{Claim, Figure, Term};
use super::statistics::Estimate;

pub struct Judgement {
    pub outcome: Outcome,
    /// The left side, and the right if that is measured too.
    pub left: Estimate,
    pub right: Option<Estimate>,
    /// A seed that makes the claim fail, whatever the others show.
    pub counterexample: Option<Counterexample>,
}

/// Each has the place of its seed among the seeds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Counterexample {
    /// The claim needs a time to be short, and what was being timed never finished.
    Unfinished(usize),
    /// The claim is one that every seed must meet, and this one has another value on the left.
    Exception(usize, f64),
}

/// A value for each seed.
type Values = Vec<Option<f64>>;

fn pairwise(a: &Values, b: &Values, combine: fn(f64, f64) -> f64) -> Values {
    a.iter().zip(b).map(|(&a, &b)| Some(combine(a?, b?))).collect()
}

/// Numbers that differ only by rounding are equal: 7% is not quite 0.07 in binary.
fn difference(a: f64, b: f64) -> f64 {
    if b.is_finite() && (a - b).abs() <= b.abs() * 1e-12 { 0.0 } else { a - b }
}

impl<'a> Term<'a> {
    fn evaluate(&self, seeds: usize, values: impl Fn(Figure<'a>) -> Values) -> Values {
        match *self {
            Self::Constant(value) => vec![Some(value); seeds],
            Self::Figure { factor, figure, over } => {
                let scaled = pairwise(&values(figure), &vec![Some(factor); seeds], |a, b| a * b);
                pairwise(&scaled, &over.map_or_else(|| vec![Some(1.0); seeds], &values), |a, b| a / b)
            }
        }
    }
}

/// A comparison holds if the whole interval of the paired differences is on its side,
/// and fails if none of it is.
fn judge_mean(differences: &Values, accepts: &[Ordering]) -> Outcome {
    let mean = Estimate::of(differences, Estimate::CONFIDENCE);
    let Some([low, high]) = mean.interval.filter(|_| mean.missing == 0) else { return Outcome::Unsettled };
    let possible = [
        (Ordering::Less, low < 0.0),
        (Ordering::Equal, low <= 0.0 && 0.0 <= high),
        (Ordering::Greater, high > 0.0),
    ];
    let may_be = |is_accepted| {
        possible
            .iter()
            .any(|(ordering, is_possible)| *is_possible && accepts.contains(ordering) == is_accepted)
    };
    if may_be(true) && may_be(false) { Outcome::Unsettled } else { Outcome::of(may_be(true)) }
}

impl<'a> Claim<'a> {
    /// `values` gives a figure for each seed. The time of something that never finished is infinite.
    pub fn judge(&self, values: impl Fn(Figure<'a>) -> Values) -> Judgement {
        let seeds = self.figures().next().map_or(0, |figure| values(figure).len());
        let finite =
            |figure| values(figure).into_iter().map(|value| value.filter(|it| it.is_finite())).collect();
        let left = self.left.evaluate(seeds, finite);
        let unbounded_left = self.left.evaluate(seeds, &values);
        let mut outcomes = Vec::new();
        let mut counterexample = None;
        for (accepts, right) in &self.bounds {
            let differences = pairwise(&left, &right.evaluate(seeds, finite), difference);
            outcomes.push(judge_mean(&differences, accepts));

            let unbounded = pairwise(&unbounded_left, &right.evaluate(seeds, &values), difference);
            let refutes = |(seed, (known, unbounded)): (usize, (&Option<f64>, Option<f64>))| match known {
                _ if accepts.contains(&unbounded?.partial_cmp(&0.0)?) => None,
                None => Some(Counterexample::Unfinished(seed)),
                Some(_) if self.binds_every_seed(accepts, right) => {
                    Some(Counterexample::Exception(seed, left[seed]?))
                }
                Some(_) => None,
            };
            counterexample =
                counterexample.or(differences.iter().zip(unbounded).enumerate().find_map(refutes));
        }
        outcomes.extend(counterexample.map(|_| Outcome::Failed));
        let estimate = |term: &Term<'a>| match *term {
            Term::Figure { factor: 1.0, figure: (_, _, path), over: None } => {
                Estimate::of_figure(path, &term.evaluate(seeds, finite))
            }
            _ => Estimate::of(&term.evaluate(seeds, finite), Estimate::CONFIDENCE),
        };
        let right = self.bounds.iter().map(|(_, term)| term).find(|term| matches!(term, Term::Figure { .. }));
        Judgement {
            outcome: Outcome::worst(outcomes),
            left: estimate(&self.left),
            right: right.map(estimate),
            counterexample,
        }
    }

    /// Whether no seed can make up for one that falls short. That is so for `==`, and for a bound at the end
    /// of a figure's range, as in `coverage >= 100%` or `drops.queue <= 0`.
    fn binds_every_seed(&self, accepts: &[Ordering], right: &Term<'_>) -> bool {
        let is_share = |path: &str| {
            path.split(' ').next().is_some_and(|key| key.ends_with("coverage") || key.ends_with("_share"))
        };
        match (accepts, &self.left, right) {
            ([Ordering::Equal], ..) => true,
            ([Ordering::Less, Ordering::Equal], _, &Term::Constant(most)) => most == 0.0,
            (
                [Ordering::Greater, Ordering::Equal],
                &Term::Figure { factor, figure: (_, _, path), over: None },
                &Term::Constant(least),
            ) => is_share(path) && least == factor,
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::study::Design;

    const NEVER: Option<f64> = Some(f64::INFINITY);

    /// An experiment `e` with the cells `p=a`, `p=b` and `p=c`.
    fn design() -> Design {
        let cell = |label| json!({ "labels": { "p": label }, "engine": "sim", "runs": [] });
        let experiment = json!({
            "axes": ["p"],
            "cells": [cell("a"), cell("b"), cell("c")],
            "plots": [],
            "may_fail": false,
        });
        serde_json::from_value(
            json!({ "format": 1, "name": "", "experiments": { "e": experiment }, "claims": [] }),
        )
        .unwrap()
    }

    fn judge(text: &str, cells: &[&[Option<f64>]]) -> Outcome {
        Claim::parse(text, &design()).unwrap().judge(|(_, cell, _)| cells[cell].to_vec()).outcome
    }

    #[test]
    fn claims_hold_fail_or_stay_unsettled() {
        // The seeds differ far more than a and b do, so only a paired comparison can tell these apart.
        let (a, b) = ([10.0, 50.0, 90.0].map(Some), [11.0, 51.1, 90.9].map(Some));
        let judge = |text| judge(text, &[&a, &b, &[Some(1.0), None, Some(1.0)]]);
        assert_eq!(judge("e[p=a].x_s < e[p=b].x_s"), Outcome::Passed);
        assert_eq!(judge("e[p=a].x_s >= e[p=b].x_s"), Outcome::Failed);
        assert_eq!(judge("e[p=a].x_s < 1m"), Outcome::Unsettled);
        assert_eq!(judge("e[p=a].x_s == 1 * e[p=a].x_s"), Outcome::Passed);
        assert_eq!(judge("e[p=a].x_s / e[p=b].x_s between 80% and 1.2"), Outcome::Passed);
        assert_eq!(judge("e[p=a].x_s / e[p=b].x_s between 0.4 and 0.6"), Outcome::Failed);
        assert_eq!(judge("e[p=c].x_s < 5s"), Outcome::Unsettled);
        assert!(Claim::parse("e.x_s < 5s", &design()).is_err());
    }

    #[test]
    fn one_seed_refutes_a_claim_that_no_other_seed_can_make_up_for() {
        let short = [1.0, 0.95, 1.0].map(Some);
        let errors = [Some(0.0), None, Some(3.0)];
        for (claim, outcome) in [
            ("e[p=a].coverage == 100%", Outcome::Failed),
            ("e[p=a].coverage >= 100%", Outcome::Failed),
            ("e[p=a].groups.g.coverage during 1s..2s >= 1", Outcome::Failed),
            ("e[p=a].coverage == e[p=c].coverage", Outcome::Failed),
            ("e[p=b].metrics.errors.sum == 0", Outcome::Failed),
            ("e[p=b].metrics.errors.sum <= 0", Outcome::Failed),
            ("e[p=a].coverage >= 99%", Outcome::Unsettled),
            ("e[p=a].metrics.speed.mean >= 1", Outcome::Unsettled),
            ("e[p=c].coverage == 100%", Outcome::Passed),
        ] {
            assert_eq!(judge(claim, &[&short, &errors, &[Some(1.0); 3]]), outcome, "{claim}");
        }
        assert_eq!(judge("e[p=a].coverage == 100%", &[&[Some(0.95)]]), Outcome::Failed);
        assert_eq!(judge("3 * e[p=a].x == 0.3", &[&[Some(0.1); 2]]), Outcome::Passed);
    }

    #[test]
    fn a_seed_that_never_finished_is_slower_than_any_bound_but_proves_no_claim() {
        let stuck = [Some(4.0), NEVER, Some(4.0)];
        let sound = [Some(1.0); 3];
        for (claim, outcome) in [
            ("e[p=a].x_s < 1h", Outcome::Failed),
            ("e[p=a].x_s between 1s and 1h", Outcome::Failed),
            ("e[p=b].x_s > 0.1 * e[p=a].x_s", Outcome::Failed),
            ("e[p=b].x_s / e[p=a].x_s > 0.1", Outcome::Failed),
            ("e[p=a].x_s > 1s", Outcome::Unsettled),
            ("e[p=b].x_s / e[p=a].x_s < 1", Outcome::Unsettled),
        ] {
            assert_eq!(judge(claim, &[&stuck, &sound]), outcome, "{claim}");
        }
    }
}
