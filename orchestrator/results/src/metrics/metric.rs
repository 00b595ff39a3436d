//! A figure that the nodes' programs report of themselves.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::{Distribution, Samples};

/// How many nodes may report a metric and still have a history each.
const FOLLOWED: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MetricSummary {
    #[serde(flatten)]
    pub last: LastValues,
    /// Over every value that was reported. The summaries of early releases lack it.
    pub samples: Option<Samples>,
    pub kind: MetricKind,
}

/// Where a metric's values come from, which decides whether their distribution is worth showing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MetricKind {
    /// Numbers that a program printed.
    #[default]
    Values,
    /// A running count of the lines that match a pattern.
    Lines,
    /// A running count or a gauge of a built-in protocol.
    BuiltIn,
}

/// Over the last value that each life of each node reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LastValues {
    pub count: usize,
    /// Absent if it is too large for a number.
    pub sum: Option<f64>,
    pub mean: f64,
    pub min: f64,
    pub max: f64,
}

#[derive(Debug, Default)]
pub struct Metric {
    pub kind: MetricKind,
    pub samples: Distribution,
    /// By node and life.
    latest: IndexMap<(usize, u32), f64>,
    /// One life of a node has reported more than one value.
    pub has_changed: bool,
    changed_at: f64,
    past: Vec<(f64, LastValues)>,
    /// By node, with one more than [`FOLLOWED`] if there are too many.
    by_node: IndexMap<usize, Vec<(f64, f64)>>,
}

/// Whether a history tells `t` from `earlier`. It grows coarser with time, so that a long run's stays small.
fn is_apart(earlier: f64, t: f64) -> bool {
    t - earlier >= (t / 200.0).max(0.02)
}

impl Metric {
    pub(super) fn record(&mut self, t: f64, node: usize, life: u32, value: f64) {
        let kept_at = self.past.last().map_or(0.0, |&(at, _)| at);
        if !self.latest.is_empty() && t > self.changed_at && is_apart(kept_at, t) {
            self.past.push((self.changed_at, self.last_values()));
        }
        self.has_changed |= self.latest.insert((node, life), value).is_some_and(|before| before != value);
        self.changed_at = self.changed_at.max(t);
        self.samples.add(value);
        if self.by_node.len() <= FOLLOWED {
            let history = self.by_node.entry(node).or_default();
            if matches!(history[..], [.., (earlier, _), _] if !is_apart(earlier, t)) {
                history.pop();
            }
            history.push((t, value));
        }
    }

    pub fn summary(&self) -> MetricSummary {
        MetricSummary { last: self.last_values(), samples: Some(self.samples.summary()), kind: self.kind }
    }

    pub fn last_values(&self) -> LastValues {
        let values = self.latest.values().copied();
        let count = self.latest.len();
        let [min, max] =
            [f64::min, f64::max].map(|extreme| values.clone().reduce(extreme).unwrap_or_default());
        let sum = Some(values.clone().sum::<f64>()).filter(|sum| sum.is_finite());
        let in_parts = || values.map(|value| value / count as f64).sum::<f64>().clamp(min, max);
        LastValues { count, sum, mean: sum.map_or_else(in_parts, |sum| sum / count as f64), min, max }
    }

    pub fn history(&self) -> impl Iterator<Item = (f64, LastValues)> {
        self.past.iter().copied().chain([(self.changed_at, self.last_values())])
    }

    /// `None` if more than a few nodes report it.
    pub fn history_by_node(&self) -> Option<&IndexMap<usize, Vec<(f64, f64)>>> {
        Some(&self.by_node).filter(|nodes| nodes.len() <= FOLLOWED)
    }
}
