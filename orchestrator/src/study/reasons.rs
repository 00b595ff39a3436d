//! Why a study's runs failed: each distinct reason once, with the cells that it affected.

use indexmap::IndexMap;
use serde::Deserialize;
use testbed_input::words::{counted, printable, some_of};
use testbed_results::metrics::{Ending, Summary};
use testbed_results::report::ci::{Check, Outcome};

use super::Results;

/// Past this many reasons, the rest are only counted.
const REASONS_SHOWN: usize = 20;
const CELLS_NAMED: usize = 3;

/// The runs that failed for one reason.
struct FailedRuns<'a> {
    /// The seeds, by the name of their cell.
    seeds: IndexMap<String, Vec<String>>,
    /// The first such run.
    folder: &'a str,
}

/// A node is given by its group, so that runs which lose different nodes in the same way have the same
/// reason.
pub fn reasons_of(summary: &Summary) -> Vec<String> {
    let subject = |node: &str| match node.rsplit_once('-') {
        Some((group, _)) if !summary.groups.contains_key(node) => format!("a node of {group}"),
        _ => node.to_owned(),
    };
    // The first failure ends a run, and any broken rule is then only its consequence.
    if let Some(failure) = summary.failures.first() {
        return vec![match &failure.node {
            Some(node) => format!("{} {}", subject(node), failure.reason),
            None => failure.reason.clone(),
        }];
    }
    if summary.end == Some(Ending::Timeout) {
        return vec!["the `timeout` in `stop` came before the run was complete".to_owned()];
    }
    let broken = summary.expect.iter().filter(|rule| !rule.passed);
    broken.map(|rule| format!("the rule `{}` does not hold", rule.rule)).collect()
}

impl Results {
    /// A check for each reason. It fails unless its experiments have `may_fail`.
    pub(super) fn reasons_for_failure(&self) -> Vec<Check> {
        let mut reasons = IndexMap::<_, FailedRuns<'_>>::new();
        for (name, experiment) in &self.design.experiments {
            for (cell, run) in
                experiment.cells.iter().flat_map(|cell| cell.runs.iter().map(move |run| (cell, run)))
            {
                let failed = self.summary(run).filter(|summary| summary["passed"] == false);
                let Some(summary) = failed.and_then(|summary| Summary::deserialize(summary).ok()) else {
                    continue;
                };
                for reason in reasons_of(&summary) {
                    let first = || FailedRuns { seeds: IndexMap::new(), folder: &run.folder };
                    let failed = reasons.entry((experiment.may_fail, reason)).or_insert_with(first);
                    failed.seeds.entry(cell.name(name)).or_default().push(run.seed.to_string());
                }
            }
        }
        reasons.sort_by_key(|&(may_fail, _), _| may_fail);
        let mut checks: Vec<_> = reasons
            .iter()
            .take(REASONS_SHOWN)
            .map(|((may_fail, reason), failed)| failed.check(reason, *may_fail))
            .collect();
        if let Some((&(may_fail, _), _)) = reasons.get_index(REASONS_SHOWN) {
            let name = counted(reasons.len() - REASONS_SHOWN, "more reason");
            checks.push(Check::new(
                name,
                Outcome::of(may_fail),
                "runs.csv has the folder of each failed run",
            ));
        }
        checks
    }
}

impl FailedRuns<'_> {
    fn check(&self, reason: &str, may_fail: bool) -> Check {
        let cells: Vec<_> = self.seeds.keys().cloned().collect();
        let runs = counted(self.seeds.values().map(Vec::len).sum(), "run");
        let leave = if may_fail { ", which `may_fail` allows" } else { "" };
        let detail = format!("{runs} failed{leave}: {reason}; see {}", self.folder);
        let lines =
            self.seeds.iter().map(|(cell, seeds)| printable(&format!("{cell}: seed {}", seeds.join(", "))));
        Check {
            log: lines.collect::<Vec<_>>().join("\n"),
            ..Check::new(some_of(&cells, cells.len(), CELLS_NAMED), Outcome::of(may_fail), detail)
        }
    }
}
