//! `testbed topology`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use serde_json::json;
use testbed_input::Result;
use testbed_input::words::counted;
use testbed_model::plan::Plan;
use testbed_model::scenario::{Overrides, Scenario};
use testbed_results::report::drawing::{Spot, draw};
use testbed_results::report::{to_dot, to_graphml, to_yaml};

use super::table::TableArgs;
use super::{SUCCESS, Status, columns, print, print_json, warn, write_new};

#[derive(clap::Subcommand)]
pub(super) enum Topology {
    /// Print a network's figures, and what would be filled in
    Info {
        #[command(flatten)]
        input: Input,
        /// Print the figures as JSON
        #[arg(long)]
        json: bool,
    },
    /// Write a network in another format
    Convert {
        #[command(flatten)]
        input: Input,
        /// The new file [default: standard output]
        #[arg(long, short, value_name = "FILE")]
        out: Option<PathBuf>,
        /// The format to write [default: by the new file's ending, or else yaml]
        #[arg(long, value_parser = ["yaml", "graphml", "dot"])]
        to: Option<String>,
    },
    /// Draw a network as SVG
    Draw {
        #[command(flatten)]
        input: Input,
        /// The new file [default: standard output]
        #[arg(long, short, value_name = "FILE")]
        out: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
pub(super) struct Input {
    /// A topology, a latency matrix, or a scenario (.yaml)
    file: PathBuf,
    /// As in `import` [default: told from the content]
    #[arg(long)]
    format: Option<String>,
    /// As in `import`: what a delay of 1 stands for [default: ms]
    #[arg(long)]
    unit: Option<String>,
    /// As in `import`: what the delays are [default: by the header, or else round-trip in a matrix]
    #[arg(long, value_parser = ["round-trip", "one-way"])]
    times: Option<String>,
    #[command(flatten)]
    table: TableArgs,
}

fn ending(path: &Path) -> Option<&str> {
    path.extension()?.to_str()
}

impl Input {
    fn is_scenario(&self) -> bool {
        matches!(ending(&self.file), Some("yaml" | "yml"))
    }

    /// A file that is only a network gets one idle node, to make it a scenario.
    fn plan(&self) -> Result<Plan> {
        let file = self.file.to_string_lossy().into_owned();
        if self.is_scenario() {
            return Plan::new(Scenario::load_network(&self.file)?);
        }
        let mut import = self.table.keys();
        for (key, value) in
            [("file", &Some(file)), ("format", &self.format), ("unit", &self.unit), ("times", &self.times)]
        {
            import[key] = json!(value);
        }
        let scenario = Scenario::from_text(
            "the command line",
            &format!("{:#}", json!({ "network": { "import": import }, "nodes": { "idle": {} } }))
                .replace('$', "$$"),
            &Overrides::default(),
        )?;
        Plan::new(scenario)
    }
}

impl Topology {
    pub fn run(self) -> Status {
        let (Self::Info { input, .. } | Self::Convert { input, .. } | Self::Draw { input, .. }) = &self;
        let plan = input.plan().map_err(|problem| crate::import::or_suggest(&input.file, problem))?;
        for warning in &plan.warnings {
            warn(warning);
        }
        match &self {
            Self::Info { json, .. } => info(&plan, *json),
            Self::Convert { out, to, .. } => {
                if plan.topology.routers.iter().any(|router| router.access.is_some())
                    || plan.graph.pipes().any(|pipe| !plan.graph.spec(pipe).is_plain())
                {
                    warn(
                        "only the links' rate, delay, jitter, loss and queue are written: not the hosts' \
                         bandwidths, traces or other behaviours",
                    );
                }
                let convert = match to.as_deref().or(out.as_deref().and_then(ending)) {
                    Some("graphml") => to_graphml,
                    Some("dot" | "gv") => to_dot,
                    _ => to_yaml,
                };
                write_new(out.as_deref(), &convert(&plan))
            }
            Self::Draw { out, .. } => {
                let mut spots: Vec<_> = plan
                    .topology
                    .routers
                    .iter()
                    .map(|router| Spot { name: &router.name, position: router.position, nodes: 0 })
                    .collect();
                for node in plan.graph.nodes().filter(|_| input.is_scenario()) {
                    spots[plan.graph.router_of(node).index()].nodes += 1;
                }
                write_new(
                    out.as_deref(),
                    &draw(
                        &spots,
                        plan.topology
                            .links
                            .iter()
                            .map(|link| (link.ends.map(|end| end.index()), 0.0))
                            .collect(),
                    ),
                )
            }
        }
    }
}

fn info(plan: &Plan, as_json: bool) -> Status {
    let topology = &plan.topology;
    let origin = plan.topology.origin.as_ref();
    let (routers, links) = (topology.routers.len(), topology.links.len());
    let records = origin.map_or(links, |origin| origin.records);
    let components = topology.components().into_iter().collect::<HashSet<_>>().len();
    let max_degree = topology.degrees().into_iter().max().unwrap_or(0);
    let notes: Vec<_> = origin
        .iter()
        .flat_map(|origin| origin.describe(plan.scenario.network.defaults.delay.is_some()))
        .collect();
    if as_json {
        print_json(&json!({
            "format": origin.map_or("scenario", |origin| origin.format), "routers": routers, "links": records,
            "two_way_links": links,
            "components": components,
            "max_degree": max_degree,
            "notes": notes,
            "warnings": plan.warnings,
        }))?;
    } else {
        let facts = [
            (
                "routers",
                format!(
                    "{} in {}, with up to {} each",
                    counted(routers, "router"),
                    counted(components, "part"),
                    counted(max_degree, "link")
                ),
            ),
            ("links", format!("{} from {}", counted(links, "two-way link"), counted(records, "record"))),
            ("settings", super::check::backbone_settings(plan)),
        ];
        let rows = facts.into_iter().chain(notes.into_iter().map(|note| ("import", note)));
        print(columns(&rows.map(|(label, text)| vec![label.to_owned(), text]).collect::<Vec<_>>()))?;
    }
    Ok(SUCCESS)
}
