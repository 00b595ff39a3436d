//! The timeline's named steps and its waits: what the event log has of each,
//! and what the summary makes of that.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use testbed_input::words::duration;

use super::quantiles::tidy;

/// A step that has ended, at the time of its line. A fault ends as it begins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StepRecord {
    /// A `wait` may have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The step's key in the timeline: `wait`, `exec`, `crash` and so on.
    pub action: String,
    pub began: f64,
    /// Where its command ran.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<String>,
    /// The step timed out, its command did not end as expected, or the run ended first.
    pub failed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub polling: Option<Polling>,
}

/// How a `wait` looked for what it waited for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Polling {
    /// Over all its nodes.
    pub attempts: u64,
    /// How much earlier it may have come true: the step's end,
    /// less the start of the last attempt that failed.
    pub resolution_s: f64,
}

/// A step that failed has no `ended_s` or `took_s`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StepSummary {
    pub began_s: f64,
    pub ended_s: Option<f64>,
    pub took_s: Option<f64>,
    pub attempts: Option<u64>,
    pub resolution_s: Option<f64>,
}

/// By name, in the order that they ended.
pub(super) fn summarise(steps: &[(f64, StepRecord)]) -> IndexMap<String, StepSummary> {
    let summarise = |(at, step): &(f64, StepRecord)| {
        let ended = Some(*at).filter(|_| !step.failed);
        let summary = StepSummary {
            began_s: step.began,
            ended_s: ended,
            took_s: ended.map(|ended| tidy(ended - step.began)),
            attempts: step.polling.map(|polling| polling.attempts),
            resolution_s: ended.and(step.polling).map(|polling| tidy(polling.resolution_s)),
        };
        Some((step.name.clone()?, summary))
    };
    steps.iter().filter_map(summarise).collect()
}

impl StepRecord {
    /// What became of it, if it ended at `at`.
    pub fn describe(&self, at: f64) -> String {
        let name = self.name.as_deref().unwrap_or(&self.action);
        match (self.failed, at > self.began) {
            (true, _) => format!("{name} failed"),
            (false, true) => format!("{name} took {}", duration(at - self.began)),
            (false, false) => format!("{name} has come"),
        }
    }
}
