//! Decides in O(n log n) whether a key is linearizable, where it has only reads and writes and no value is
//! written twice.
//!
//! Each read then names its write, and in any valid order a write and its reads stand together. Gibbons and
//! Korach ("Testing shared memories", 1997) showed that such an order exists unless a read precedes its own
//! write, or two of these clusters must each come before the other.

use std::collections::{HashMap, HashSet};

use super::anomaly::{Finding, Flaw};
use super::history::Text;
use super::register::{Access, Effect, NEVER, Position};

/// A value's write and its reads. The empty value was written before all else, by no operation.
struct Cluster<'a> {
    value: Text,
    /// In the order of their calls.
    accesses: Vec<&'a Access>,
    /// The key had the value by this position.
    first_return: Position,
    /// The key still had it at this position, or got it later.
    last_call: Position,
}

pub(super) fn applies_to(accesses: &[Access]) -> bool {
    let mut written = HashSet::from([Text::NOTHING]);
    accesses.iter().all(|access| match access.effect {
        Effect::Write(value) => written.insert(value),
        Effect::Read(_) => true,
        Effect::Swap { .. } | Effect::Mismatch(_) => false,
    })
}

/// Finds two clusters that must each come before the other.
/// Every value that is read must have been written by then.
pub(super) fn find_conflict(accesses: &[Access]) -> Option<Finding> {
    let clusters = clusters(accesses);
    // For each cluster: the one with the latest call, among it and those before it.
    let mut latest: Vec<&Cluster<'_>> = Vec::with_capacity(clusters.len());
    for (index, later) in clusters.iter().enumerate() {
        let before = clusters[..index].partition_point(|earlier| earlier.first_return < later.last_call);
        if let Some(earlier) =
            latest[..before].last().filter(|earlier| later.first_return < earlier.last_call)
        {
            return Some(explain(earlier, later));
        }
        latest.push(latest.last().copied().filter(|best| best.last_call > later.last_call).unwrap_or(later));
    }
    None
}

/// In the order of their first returns.
/// A write that may not have happened, and that nobody read, is left out.
fn clusters(accesses: &[Access]) -> Vec<Cluster<'_>> {
    let mut by_value = HashMap::new();
    for access in accesses {
        let value = access.effect.stores().or(access.effect.needs()).expect("it is a read or a write");
        let first_return = if value == Text::NOTHING { 0 } else { NEVER };
        let cluster = by_value.entry(value).or_insert(Cluster {
            value,
            accesses: Vec::new(),
            first_return,
            last_call: 0,
        });
        cluster.accesses.push(access);
        cluster.first_return = cluster.first_return.min(access.returned);
        cluster.last_call = cluster.last_call.max(access.called);
    }
    let mut clusters: Vec<_> =
        by_value.into_values().filter(|cluster| cluster.first_return != NEVER).collect();
    clusters.sort_unstable_by_key(|cluster| cluster.first_return);
    clusters
}

/// Each cluster has an operation that was called after the other's first return.
/// The later of the two is a stale read.
fn explain(earlier: &Cluster<'_>, later: &Cluster<'_>) -> Finding {
    let pairs = [(later, earlier), (earlier, later)];
    let follows = pairs.map(|(own, other)| {
        let access = own.accesses.iter().find(|access| access.called > other.first_return);
        (**access.expect("the clusters are in conflict"), other.value)
    });
    let anchors = [earlier, later].into_iter().flat_map(|cluster| {
        let is_anchor =
            |access: &&&Access| access.returned == cluster.first_return || access.effect.stores().is_some();
        cluster.accesses.iter().filter(is_anchor).map(|&&access| access)
    });
    let (culprit, replacement) =
        follows.into_iter().max_by_key(|(access, _)| access.called).expect("there are two");
    let context = anchors.chain(follows.map(|(access, _)| access)).collect();
    Finding { flaw: Flaw::Replaced(replacement), culprit, context }
}
