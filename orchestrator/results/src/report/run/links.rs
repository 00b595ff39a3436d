//! What `links.csv` says of each one-way link, and the table of the fullest.

use maud::{Markup, html};
use serde::Deserialize;
use testbed_input::words::percent;

use crate::folder::{Folder, LINKS};
use crate::report::figures::{count, rate, size};

const COLUMNS: [&str; 7] = ["Link", "Used", "Rate", "Carried", "Queue at its fullest", "Queue drops", "Lost"];
const LISTED: usize = 10;

#[derive(Deserialize)]
pub struct Pipe {
    pub from: String,
    pub to: String,
    kind: String,
    rate_bit_s: Option<u64>,
    queue_bytes: Option<u64>,
    pub bytes: u64,
    peak_queue_bytes: Option<u64>,
    drop_loss: Option<u64>,
    drop_queue: Option<u64>,
}

impl Pipe {
    /// The node whose own link this is, and whether it leads away from that node.
    pub fn owner(&self) -> Option<(&str, bool)> {
        match &*self.kind {
            "up" => Some((&self.from, true)),
            "down" => Some((&self.to, false)),
            _ => None,
        }
    }

    pub fn drops(&self) -> u64 {
        self.drop_loss.unwrap_or(0) + self.drop_queue.unwrap_or(0)
    }
}

/// A run that was killed has none.
pub fn read(folder: &Folder) -> Vec<Pipe> {
    folder.read_table(LINKS)
}

pub fn section(pipes: &[Pipe], seconds: f64) -> Markup {
    let used = |pipe: &Pipe| Some(pipe.bytes as f64 * 8.0 / (pipe.rate_bit_s? as f64 * seconds));
    let mut busy: Vec<_> = pipes.iter().filter(|pipe| pipe.bytes > 0).collect();
    busy.sort_by(|a, b| {
        used(b).unwrap_or(0.0).total_cmp(&used(a).unwrap_or(0.0)).then(b.bytes.cmp(&a.bytes))
    });
    let bar = |share: Option<f64>| {
        html! {
            @if let Some(share) = share { meter value={ (format!("{share:.3}")) } {} " " (percent(share)) }
        }
    };
    let queue = |pipe: &Pipe| {
        Some((pipe.peak_queue_bytes? as f64 / pipe.queue_bytes.filter(|&size| size > 0)? as f64).min(1.0))
    };
    html! {
        @if !busy.is_empty() {
            h2 { "The fullest links" }
            p.quiet { "Use is over the whole run, against the rate that a link began with." }
            .card.scroll { table.grid {
                tr {
                    @for name in COLUMNS {
                        th { (name) }
                    }
                }
                @for pipe in busy.into_iter().take(LISTED) { tr {
                    td { (pipe.from) " → " (pipe.to) }
                    td { (bar(used(pipe))) }
                    td { (pipe.rate_bit_s.map_or("unlimited".to_owned(), |bits| rate(bits as f64))) }
                    td { (size(pipe.bytes as f64)) }
                    td { (bar(queue(pipe))) }
                    @for drops in [pipe.drop_queue, pipe.drop_loss] {
                        td { (drops.map(count).unwrap_or_default()) }
                    }
                } }
            } }
        }
    }
}
