//! The table of nodes, which `run.js` sorts and filters.

use maud::{Markup, html};
use testbed_input::words::{counted, duration, percent, some_of};

use super::links::Pipe;
use super::story::{INKS, Story, shares};
use crate::folder::{Folder, LOGS, NODES};
use crate::metrics::{Ledger, Progress};
use crate::report::figures::{count, size};

const MOST_ROWS: usize = 10_000;
/// How many stretches a node's own lane has.
const COLUMNS: usize = 64;

/// A cell's text, and the number that it sorts by, if it is one.
#[derive(Default)]
struct Cell(String, Option<f64>);

impl Cell {
    fn of(value: Option<f64>, words: impl Fn(f64) -> String) -> Self {
        Self(value.map(words).unwrap_or_default(), value)
    }
}

const HEADER: [&str; 13] = [
    "Completion",
    "Finished",
    "Sessions",
    "Online",
    "Sent",
    "Received",
    "Link drops",
    "CPU",
    "CPU wait",
    "Memory",
    "Exit",
    "Group",
    "Router",
];

pub fn section(ledger: &Ledger, stories: &[Story], pipes: &[Pipe], folder: &Folder) -> Markup {
    let (mut rows, absent): (Vec<_>, Vec<_>) =
        cells(ledger, pipes).into_iter().enumerate().partition(|&(node, _)| ledger.nodes[node].was_online());
    let absent: Vec<_> = absent.iter().map(|&(node, _)| ledger.header.nodes[node].name.clone()).collect();
    let is_cut = rows.len() > MOST_ROWS;
    if is_cut {
        rows.sort_by(|a, b| b.1[0].1.unwrap_or(0.0).total_cmp(&a.1[0].1.unwrap_or(0.0)));
        rows.truncate(MOST_ROWS);
    }
    let shown: Vec<_> =
        (0..HEADER.len()).filter(|&column| rows.iter().any(|(_, row)| !row[column].0.is_empty())).collect();
    html! {
        h2 { "The nodes" }
        @if is_cut {
            p.quiet { "These are the slowest " (count(MOST_ROWS as u64)) ". " (NODES) " has them all." }
        }
        .card #nodes data-inks=(INKS.map(|(_, colour, _)| colour).join(" ")) {
            .controls {
                input type="search" placeholder="Filter: a name, a router, “never”"
                    aria-label="Filter the nodes";
                output {}
                button hidden { "Show more" }
            }
            .scroll { table.grid {
                thead { tr {
                    th { button { "Node" } }
                    th { "Lane" }
                    @for &column in &shown { th { button { (HEADER[column]) } } }
                } }
                // Hidden until the script chooses among them, since laying out thousands takes seconds.
                tbody { @for (place, (node, row)) in rows.iter().enumerate() { tr hidden[place >= 20] {
                    @let name = &ledger.header.nodes[*node].name;
                    td {
                        @if folder.log_of(name).exists() {
                            a href={ (LOGS) "/" (name) ".log" } { (name) }
                        } @else { (name) }
                    }
                    td data-lane=(lane(&stories[*node], ledger.now)) {}
                    @for Cell(text, value) in shown.iter().map(|&column| &row[column]) {
                        td data-n=[value.map(|value| format!("{value:.5e}"))] { (text) }
                    }
                } } }
            } }
            @if !absent.is_empty() { details {
                summary { "Never online: " (counted(absent.len(), "node")) }
                p.quiet { (some_of(&absent, absent.len(), MOST_ROWS)) }
            } }
        }
    }
}

/// By node, in the order of [`HEADER`].
fn cells(ledger: &Ledger, pipes: &[Pipe]) -> Vec<[Cell; HEADER.len()]> {
    let mut own_pipes = vec![[None; 2]; ledger.nodes.len()];
    for pipe in pipes {
        if let Some((node, is_up)) =
            pipe.owner().and_then(|(name, is_up)| Some((ledger.index_of(name)?, is_up)))
        {
            own_pipes[node][usize::from(!is_up)] = Some(pipe);
        }
    }
    let has_churn = ledger.joins + ledger.leaves > 0;
    let whole = |number: f64| count(number as u64);
    let row = |(index, progress): (usize, Progress)| {
        let facts = &ledger.header.nodes[index];
        let node = &ledger.nodes[index];
        let [up, down] = own_pipes[index];
        let usage = Some(node.usage).filter(|usage| usage.alive_s > 0.0);
        let finished = progress.finished;
        let due = progress.finished + progress.unfinished;
        [
            match (progress.unfinished, progress.cut_short_s.filter(|_| ledger.counts_time_online())) {
                (0, _) => Cell::of(progress.completion_s, duration),
                (_, Some(had)) => Cell(format!("cut short at {}", duration(had)), Some(had)),
                (_, None) => Cell("never".to_owned(), Some(f64::from(f32::MAX))),
            },
            Cell::of((due > 1).then_some(finished as f64), |_| format!("{finished} of {due}")),
            Cell::of(has_churn.then_some(node.spans.len() as f64), whole),
            Cell::of(has_churn.then(|| node.online_time(ledger.now)), duration),
            Cell::of(up.map(|pipe| pipe.bytes as f64), size),
            Cell::of(down.map(|pipe| pipe.bytes as f64), size),
            Cell::of(up.zip(down).map(|(up, down)| (up.drops() + down.drops()) as f64), whole),
            Cell::of(usage.map(|usage| usage.cpu_s), duration),
            Cell::of(usage.map(|usage| usage.cpu_wait_s / usage.alive_s), percent),
            Cell::of(usage.map(|usage| usage.peak_memory_bytes as f64).filter(|&bytes| bytes > 0.0), size),
            Cell(node.exit.clone().unwrap_or_default(), None),
            Cell(
                ledger.header.groups.get(facts.group).map(|group| group.name.clone()).unwrap_or_default(),
                None,
            ),
            Cell(facts.router.clone(), None),
        ]
    };
    ledger.progress().into_iter().enumerate().map(row).collect()
}

/// For each stretch the digit of the topmost ink, or a dot.
fn lane(story: &Story, end: f64) -> String {
    let shares = shares(&[story], end, COLUMNS);
    let top = |column: usize| shares.iter().rposition(|shares| shares[column] > 1e-9);
    (0..COLUMNS)
        .map(|column| top(column).and_then(|ink| char::from_digit(ink as u32, 36)).unwrap_or('.'))
        .collect()
}
