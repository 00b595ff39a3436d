//! `testbed ps`.

use testbed_engine::run::control::{InForce, NodeState, Reply, Request};
use testbed_input::words::{counted, duration};
use testbed_results::folder::Folder;
use testbed_results::metrics::{Ledger, Summary};
use testbed_results::report::ending_words;

use super::which::{Live, RunChoice};
use crate::cli::{SUCCESS, Status, columns, print, print_json};

#[derive(clap::Args)]
pub(in crate::cli) struct Ps {
    #[command(flatten)]
    which: RunChoice,
    /// Print the nodes as JSON
    #[arg(long)]
    json: bool,
}

impl Ps {
    pub fn run(self) -> Status {
        let run = self.which.find()?;
        let listing = run.live.map_or_else(|| Listing::of_ended(&run.folder), Listing::of_live)?;
        if self.json {
            print_json(&serde_json::to_value(listing)?)?;
        } else {
            print(listing.text())?;
        }
        Ok(SUCCESS)
    }
}

#[derive(serde::Serialize)]
struct Listing {
    name: String,
    pid: Option<u32>,
    folder: std::path::PathBuf,
    elapsed_s: f64,
    /// Both are as in the summary, and null while the run is live.
    end: Option<testbed_results::metrics::Ending>,
    passed: Option<bool>,
    nodes: Vec<NodeState>,
    in_force: Vec<InForce>,
    #[serde(skip)]
    progress: String,
}

impl Listing {
    fn of_live(mut live: Live) -> anyhow::Result<Self> {
        let nodes = live.nodes()?;
        let in_force =
            if let Reply::InForce(faults) = live.ask(&Request::InForce)? { faults } else { Vec::new() };
        let facts = live.facts;
        Ok(Self {
            name: facts.name,
            pid: Some(facts.pid),
            folder: facts.folder,
            elapsed_s: facts.elapsed_s,
            end: None,
            passed: None,
            nodes,
            in_force,
            progress: format!(
                "{} {}",
                if facts.is_held { "held at" } else { "up for" },
                duration(facts.elapsed_s)
            ),
        })
    }

    fn of_ended(folder: &Folder) -> anyhow::Result<Self> {
        let ledger = folder.read_ledger()?;
        let summary = Summary::of(&ledger);
        let has_ended = ledger.ending.is_some() || !super::trail::is_in_use(folder);
        let progress = match (has_ended, summary.passed) {
            (false, _) => format!("as of {}", duration(summary.duration_s)),
            (true, true) => ending_words(&summary),
            (true, false) => format!("{} and did not pass", ending_words(&summary)),
        };
        Ok(Self {
            pid: None,
            folder: folder.path.clone(),
            elapsed_s: summary.duration_s,
            end: summary.end.filter(|_| has_ended),
            passed: has_ended.then_some(summary.passed),
            nodes: (0..ledger.nodes.len())
                .map(|node| NodeState::of(&ledger, node, last_state(&ledger, node)))
                .collect(),
            in_force: Vec::new(),
            name: summary.name,
            progress,
        })
    }

    fn text(&self) -> String {
        let Self { name, folder, nodes, progress, .. } = self;
        let title = format!("{name}: {}, {progress}, in {}", counted(nodes.len(), "node"), folder.display());
        let header = ["NODE", "ADDRESS", "STATE", "DELIVERED"].map(str::to_owned).to_vec();
        let rows = nodes.iter().map(|node| {
            let state = format!("{}{}", node.state, if node.complete { ", complete" } else { "" });
            vec![node.name.clone(), node.address.clone(), state, node.delivered.to_string()]
        });
        let nodes =
            columns(&[vec![title]]) + &columns(&std::iter::once(header).chain(rows).collect::<Vec<_>>());
        if self.in_force.is_empty() {
            return nodes;
        }
        let header = ["SINCE", "IN FORCE"].map(str::to_owned).to_vec();
        let rows = self.in_force.iter().map(|fault| vec![duration(fault.since_s), fault.what.clone()]);
        nodes + "\n" + &columns(&std::iter::once(header).chain(rows).collect::<Vec<_>>())
    }
}

fn last_state(ledger: &Ledger, node: usize) -> &'static str {
    let name = &ledger.header.nodes[node].name;
    let record = &ledger.nodes[node];
    match record {
        _ if ledger.failures.iter().any(|failure| failure.node.as_ref() == Some(name)) => "failed",
        _ if !record.is_online() => "offline",
        _ if record.exit.is_some() => "exited",
        _ if record.started.is_some() => "ended",
        _ => "idle",
    }
}
