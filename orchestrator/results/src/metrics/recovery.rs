//! How long it took to make up for what was missed: after a heal, and after a node's return.

use super::{Ledger, Quantiles, Task};

/// For each of `moments`, which are in order: when the last of the tasks that had opened before it was done.
///
/// That is infinite if one of them never was, and minus infinity if there are none. A run can have millions
/// of tasks and thousands of moments, so each task is looked at once.
fn last_done(tasks: impl Iterator<Item = Task>, moments: &[f64]) -> Vec<f64> {
    let mut last = vec![f64::NEG_INFINITY; moments.len()];
    for Task { opened, done, .. } in tasks {
        let Some(opened) = opened else { continue };
        if let Some(next) = last.get_mut(moments.partition_point(|&moment| moment <= opened)) {
            *next = next.max(done.unwrap_or(f64::INFINITY));
        }
    }
    for index in 1..last.len() {
        last[index] = last[index].max(last[index - 1]);
    }
    last
}

/// For each heal: the time until the audience had all that it lacked then.
pub(super) fn after_heals(ledger: &Ledger, tasks: &[Task]) -> Quantiles {
    let heals = ledger.faults.iter().filter(|(_, fault)| fault.action == "heal" && !tasks.is_empty());
    let mut heals: Vec<_> = heals.map(|&(at, _)| at).collect();
    heals.sort_by(f64::total_cmp);
    let ends = last_done(tasks.iter().copied().filter(|task| ledger.is_awaited(task)), &heals);
    let time = |(healed, end): (f64, f64)| (end < f64::INFINITY).then_some((end - healed).max(0.0));
    heals.into_iter().zip(ends).map(time).collect()
}

/// For each return of a measured node that had missed something: the time until it had it all.
pub(super) fn after_returns(ledger: &Ledger) -> Quantiles {
    let mut times = Vec::new();
    for (node, record) in ledger.nodes.iter().enumerate() {
        let mut returns: Vec<_> = record.spans.iter().copied().filter(|&(joined, _)| joined > 0.0).collect();
        if returns.is_empty() || !record.is_measured || record.has_condition {
            continue;
        }
        returns.sort_by(|a, b| a.0.total_cmp(&b.0));
        let others = ledger.publications().filter(|(publication, _)| publication.by != node);
        let tasks = others.map(|(publication, item)| Task {
            node,
            opened: Some(publication.at),
            done: item.delivered.get(&node).copied(),
        });
        let ends = last_done(tasks, &Vec::from_iter(returns.iter().map(|&(joined, _)| joined)));
        for ((joined, left), end) in returns.into_iter().zip(ends) {
            if end > joined {
                times.push((end <= left.unwrap_or(f64::MAX)).then_some(end - joined));
            }
        }
    }
    times.into_iter().collect()
}
