//! What a reader of the figures should know about the events behind them.

use std::collections::BTreeSet;

use testbed_input::words::{counted, duration};

use super::{LEAD_S, Ledger, Task};

pub(super) fn doubts(ledger: &Ledger, tasks: &[Task]) -> Vec<String> {
    let orphan = ledger.items.iter().find(|(_, item)| item.published.is_none());
    let sizeless = ledger
        .items
        .iter()
        .find(|(_, item)| item.published.is_some_and(|publication| publication.bytes.is_none()));
    let untimed = tasks.iter().any(|task| task.done.is_some() && task.opened.is_none());
    let overflowed = ledger.metrics.iter().find(|(_, metric)| metric.last_values().sum.is_none());
    let doubts = [
        early_deliveries(ledger),
        early_completions(ledger),
        latecomers(ledger, tasks),
        orphan.map(|(id, _)| format!("`{id}` was delivered but never published, so it does not count")),
        sizeless.map(|(id, _)| format!("`{id}` was published without `bytes`, so there is no overhead")),
        untimed.then(|| {
            "the moment in `measure.since` never came, so nodes that completed count as unfinished".to_owned()
        }),
        overflowed.map(|(name, _)| {
            format!(
                "the metric `{name}` has no sum, since adding it up overflows; report it in a larger unit"
            )
        }),
        ledger
            .ending
            .is_none()
            .then(|| "the event log has no end: these are the results up to where it was cut".to_owned()),
    ];
    doubts.into_iter().flatten().collect()
}

/// Points to `audience: online` if every node that is missing came late or was away,
/// and had less time than another needed.
fn latecomers(ledger: &Ledger, tasks: &[Task]) -> Option<String> {
    let mut missing = tasks.iter().filter(|task| task.done.is_none());
    let nodes: BTreeSet<_> = missing.clone().map(|task| task.node).collect();
    if nodes.is_empty() || ledger.counts_time_online() {
        return None;
    }
    let finished = tasks.iter().filter(|task| task.done.is_some());
    let needed = finished.map(|task| ledger.time_online(task)).reduce(f64::max)?;
    let is_latecomer = |task: &Task| {
        let node = &ledger.nodes[task.node];
        // The clock of a condition can start late for a node that has always been online.
        (node.has_condition || node.spans != [(0.0, None)]) && ledger.time_online(task) < needed
    };
    missing.all(is_latecomer).then(|| {
        format!(
            "the {} that did not finish had less time online than the {} that another needed; to allow for \
             that, set `measure: {{ audience: online }}`, or run `testbed report --audience online` on \
             these results",
            counted(nodes.len(), "node"),
            duration(needed)
        )
    })
}

/// Each delivery that came before its publication: by how long, the node, and the item.
pub(super) fn before_publication(ledger: &Ledger) -> impl Iterator<Item = (f64, usize, &String)> {
    let items = ledger.items.iter().filter_map(|(id, item)| Some((id, item, item.published?)));
    let leads = items.flat_map(|(id, item, publication)| {
        let others = item.delivered.iter().filter(move |&(&node, _)| node != publication.by);
        others.map(move |(&node, at)| (publication.at - at, node, id))
    });
    leads.filter(|&(lead, ..)| lead > ledger.header.tolerance.lateness_s)
}

fn early_deliveries(ledger: &Ledger) -> Option<String> {
    let (lead, node, id) =
        before_publication(ledger).max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)))?;
    Some(format!(
        "completion times are too short{}: {} delivered `{id}` {} before it was published, and {} like that \
         counted as 0 s; print `publish`, and flush it, before sending",
        if lead > LEAD_S { ", and there is no overhead" } else { "" },
        ledger.header.nodes[node].name,
        duration(lead),
        counted(before_publication(ledger).count(), "event"),
    ))
}

fn early_completions(ledger: &Ledger) -> Option<String> {
    let leads = ledger.condition_tasks().filter_map(|task| Some((task.opened? - task.done?, task.node)));
    let early = leads.filter(|&(lead, _)| lead > ledger.header.tolerance.lateness_s);
    let (lead, node) = early.max_by(|a, b| a.0.total_cmp(&b.0))?;
    Some(format!(
        "completion times are too short: {} completed {} before the moment in `measure.since`, which counted \
         as 0 s",
        ledger.header.nodes[node].name,
        duration(lead),
    ))
}
