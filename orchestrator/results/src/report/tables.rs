//! `nodes.csv` and `links.csv`.

use testbed_emulator::Vertex;
use testbed_input::csv_text;
use testbed_model::plan::Plan;
use testbed_model::plan::address::router_address;
use testbed_model::topology::Router;

use crate::metrics::{DROP_CAUSES, Ledger};
use crate::totals::PipeTotals;

fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(String::new, |value| value.to_string())
}

pub(super) fn nodes_csv(ledger: &Ledger) -> String {
    let header = [
        "name",
        "group",
        "address",
        "router",
        "trace_host",
        "started_s",
        "ready_s",
        "expected",
        "finished",
        "completion_s",
        "sessions",
        "online_s",
        "exit",
        "cpu_s",
        "cpu_wait_s",
        "peak_memory_bytes",
        "unfinished",
        "completed_at_s",
        "completion_online_s",
        "cut_short_s",
    ];
    let rows = ledger.header.nodes.iter().zip(&ledger.nodes).zip(ledger.progress()).map(
        |((facts, node), progress)| {
            let used = |value: String| cell((node.usage.alive_s > 0.0).then_some(value));
            vec![
                facts.name.clone(),
                cell(ledger.header.groups.get(facts.group).map(|group| &group.name)),
                facts.address.clone(),
                facts.router.clone(),
                cell(facts.host.as_ref()),
                cell(node.started),
                cell(node.ready),
                progress.expected.to_string(),
                progress.finished.to_string(),
                cell(progress.completion_s),
                node.spans.len().to_string(),
                format!("{:.6}", node.online_time(ledger.now)),
                cell(node.exit.as_ref()),
                used(format!("{:.6}", node.usage.cpu_s)),
                used(format!("{:.6}", node.usage.cpu_wait_s)),
                cell(Some(node.usage.peak_memory_bytes).filter(|&bytes| bytes > 0)),
                progress.unfinished.to_string(),
                cell(progress.completed_at_s),
                cell(progress.completion_online_s),
                cell(progress.cut_short_s),
            ]
        },
    );
    csv_text(&header, rows)
}

pub fn routers_csv(plan: &Plan) -> String {
    let row = |(id, router): (_, &Router)| {
        let [x, y] = [0, 1].map(|axis| cell(router.position.map(|position| position[axis] as f32)));
        vec![router.name.clone(), x, y, cell(router.domain.as_ref()), router_address(id).to_string()]
    };
    csv_text(
        &["name", "x", "y", "domain", "address"],
        plan.graph.routers().zip(&plan.topology.routers).map(row),
    )
}

/// A row for each direction of each link, with its settings at the start of the run.
pub fn links_csv(plan: &Plan, totals: &[PipeTotals]) -> String {
    let settings = [
        "from",
        "to",
        "kind",
        "rate_bit_s",
        "delay_ms",
        "jitter_ms",
        "loss",
        "queue_bytes",
        "packets",
        "bytes",
        "peak_queue_bytes",
    ];
    let header: Vec<_> = settings
        .map(str::to_owned)
        .into_iter()
        .chain(DROP_CAUSES.map(|(name, _)| format!("drop_{name}")))
        .collect();
    let rows = plan.graph.pipes().zip(totals).map(|(pipe, totals)| {
        let from = plan.graph.tail(pipe);
        let to = plan.graph.head(pipe);
        let spec = plan.graph.spec(pipe);
        let kind = match (from, to) {
            (Vertex::Node(_), _) => "up",
            (_, Vertex::Node(_)) => "down",
            _ => plan.topology.links[pipe.link().index()].class.unwrap_or("backbone"),
        };
        let milliseconds = |time: std::time::Duration| (time.as_nanos() as f64 / 1e6).to_string();
        let mut row = vec![
            plan.name_of(from).to_owned(),
            plan.name_of(to).to_owned(),
            kind.to_owned(),
            cell(spec.rate.bits_per_second()),
            milliseconds(spec.delay),
            milliseconds(spec.jitter.min(spec.delay)),
            ((spec.loss.fraction() * 1e9).round() / 1e9).to_string(),
            cell(spec.queue_size().map(|size| size.0)),
            totals.packets.to_string(),
            totals.bytes.to_string(),
            cell(totals.peak_queue_bytes),
        ];
        row.extend(totals.drops.map(cell));
        row
    });
    csv_text(&header, rows)
}
