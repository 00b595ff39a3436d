//! `testbed check` and `testbed path`: what a scenario means, without running it.

use std::time::Duration;

use serde_json::json;
use testbed_emulator::{NodeId, PipeId, PipeSpec, Probability, Rate, Routes};
use testbed_input::Problem;
use testbed_input::words::{counted, duration};
use testbed_model::plan::{Plan, Population};
use testbed_model::scenario::churn::ChurnSource;
use testbed_model::scenario::{Group, Stop, Version};
use testbed_sandbox::Caller;
use testbed_sandbox::programs;

use super::{SUCCESS, ScenarioArgs, Status, columns, print, print_json, warn};

#[derive(clap::Args)]
pub(super) struct Check {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// Print the facts as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct Path {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// The node that the route starts at
    from: String,
    /// The node that it ends at
    to: String,
    /// Print the route as JSON
    #[arg(long)]
    json: bool,
}

fn time(time: Duration) -> String {
    duration(time.as_secs_f64())
}

/// The least and the greatest of each setting among `pipes`, leaving out those that none has.
fn settings<'a>(pipes: impl Iterator<Item = &'a PipeSpec> + Clone) -> String {
    fn span<T: PartialOrd + Copy>(
        values: impl Iterator<Item = T>,
        idle: T,
        show: impl Fn(T) -> String,
    ) -> Option<String> {
        let extremes = values.map(|value| (value, value)).reduce(|(low, high), (value, _)| {
            (if value < low { value } else { low }, if value > high { value } else { high })
        });
        let (low, high) = extremes.filter(|&extremes| extremes != (idle, idle))?;
        Some(if low == high { show(low) } else { format!("{} to {}", show(low), show(high)) })
    }
    let untraced = |pipe: &PipeSpec| {
        let mut pipe = *pipe;
        pipe.trace = None;
        pipe
    };
    let round = |loss: Probability| testbed_input::words::percent(loss.fraction());
    let parts = [
        span(pipes.clone().map(|pipe| pipe.rate), Rate::UNLIMITED, |rate| rate.to_string()),
        span(pipes.clone().map(|pipe| pipe.delay), Duration::ZERO, time)
            .map(|delay| format!("delay {delay}")),
        span(pipes.clone().map(|pipe| pipe.jitter.min(pipe.delay)), Duration::ZERO, time)
            .map(|jitter| format!("jitter {jitter}")),
        span(pipes.clone().map(|pipe| pipe.loss), Probability::default(), round)
            .map(|loss| format!("loss {loss}")),
        pipes.clone().any(|pipe| pipe.trace.is_some()).then(|| "on average, by a trace".to_owned()),
        pipes
            .clone()
            .any(|pipe| !PipeSpec::is_plain(&untraced(pipe)))
            .then(|| "with bursts, CoDel, duplicates, damage or reordering".to_owned()),
        span(pipes.clone().map(|pipe| pipe.mtu.unwrap_or(1500)), 1500, |mtu| mtu.to_string())
            .map(|mtu| format!("MTU {mtu}")),
        pipes.clone().any(|pipe| pipe.is_tapped).then(|| "captured".to_owned()),
        span(pipes.filter_map(|pipe| pipe.queue_size().map(Some)), None, |size| {
            size.unwrap_or_default().to_string()
        })
        .map(|queue| format!("queue {queue}")),
    ];
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    if parts.is_empty() { "unlimited, instant and lossless".to_owned() } else { parts.join(", ") }
}

pub(super) fn backbone_settings(plan: &Plan) -> String {
    settings((0..plan.topology.links.len() as u32 * 2).map(|pipe| plan.graph.spec(PipeId(pipe))))
}

impl Check {
    pub fn run(self) -> Status {
        let mut plan = self.scenario.plan()?;
        plan.warnings.extend(programs::check(&plan, &Caller::detect())?);
        for warning in &plan.warnings {
            warn(warning);
        }
        let scenario = &plan.scenario;
        let steps = plan.schedule.iter().filter(|step| step.is_from_timeline()).count();
        let changes = (0..scenario.groups.len()).map(|group| plan.population(group).changes).sum();
        if self.json {
            let groups: serde_json::Map<_, _> = scenario
                .groups
                .iter()
                .enumerate()
                .map(|(index, group)| {
                    let mean_online = plan.population(index).mean_online;
                    (
                        group.name.clone(),
                        json!({
                            "nodes": group.size(),
                            "mean_online": mean_online,
                            "trace_columns": trace_columns(group),
                        }),
                    )
                })
                .collect();
            print_json(&json!({
                "name": scenario.name,
                "engine": scenario.engine.name(),
                "seed": scenario.seed,
                "params": scenario.params,
                "routers": plan.topology.routers.len(),
                "links": plan.topology.links.len(),
                "nodes": plan.nodes.len(),
                "groups": groups, "peak_online": plan.peak_online(), "churn_changes": changes,
                "import": plan.topology.origin.iter()
                    .flat_map(|origin| origin.describe(scenario.network.defaults.delay.is_some()))
                    .collect::<Vec<_>>(),
            "timeline_steps": steps, "warnings": plan.warnings,
            }))?;
        } else {
            let size = format!(
                "{} on {} and {}",
                counted(plan.nodes.len(), "node"),
                counted(plan.topology.routers.len(), "router"),
                counted(plan.topology.links.len(), "link")
            );
            print(columns(&[vec![format!(
                "{} is valid: {size} · {} engine · seed {}",
                scenario.name,
                scenario.engine.name(),
                scenario.seed
            )]]))?;
            print(columns(&describe(&plan, steps, changes)))?;
        }
        Ok(SUCCESS)
    }
}

fn describe(plan: &Plan, steps: usize, changes: usize) -> Vec<Vec<String>> {
    let (scenario, graph) = (&plan.scenario, &plan.graph);
    let mut rows = Vec::new();
    let mut add = |label: &str, text: String| rows.push(vec![format!("  {label}"), text]);
    for (name, value) in &scenario.params {
        add(&format!("${name}"), value.clone());
    }
    if !plan.topology.links.is_empty() {
        add("links", backbone_settings(plan));
    }
    for note in plan
        .topology
        .origin
        .iter()
        .flat_map(|origin| origin.describe(scenario.network.defaults.delay.is_some()))
    {
        add("import", note);
    }
    for (index, group) in scenario.groups.iter().enumerate() {
        let without_program = if group.has_work() { "only operations" } else { "idle" };
        add(
            &group.name,
            format!(
                "{}: {}",
                counted(group.size() as usize, "node"),
                group.run.as_ref().map_or(without_program.to_owned(), ToString::to_string)
            ),
        );
        let [up, down] = [0, 1].map(|way| {
            settings(
                plan.members(index)
                    .map(|node| graph.spec(graph.access_link(node).pipes()[way]))
                    .collect::<Vec<_>>()
                    .into_iter(),
            )
        });
        add("", if up == down { format!("link: {up}") } else { format!("up: {up}; down: {down}") });
        if let Some(operations) = &group.operations {
            if let Some(command) = operations.write.as_ref() {
                add("", format!("write: {command}"));
            }
            if let Some(command) = operations.read.as_ref() {
                add("", format!("read: {command}"));
            }
        }
        for line in machine_lines(group) {
            add("", line);
        }
        if let Some(churn) = &group.churn {
            let online = plan.members(index).filter(|&node| plan.node(node).online_at_start).count();
            let Population { mean_online, span, .. } = plan.population(index);
            let begin = (!churn.begin.is_zero()).then(|| format!(", from {} on", time(churn.begin)));
            let address = if churn.new_address { ", with a new address at each return" } else { "" };
            add("", format!("churn: {}{}{address}", churn.label, begin.unwrap_or_default()));
            add(
                "",
                format!("{online} online at the start, and {mean_online:.1} on average over {}", time(span)),
            );
            for column in trace_columns(group).iter() {
                add("", format!("trace: {column}"));
            }
        }
    }
    if !plan.schedule.is_empty() {
        add("timeline", format!("{} and {} by churn", counted(steps, "step"), counted(changes, "change")));
    }
    let within =
        scenario.stop.horizon().map_or_else(String::new, |limit| format!(", within {}", time(limit)));
    let stop = match scenario.stop {
        Stop::Never => "at Ctrl-C or `testbed down`".to_owned(),
        Stop::After(after) => format!("after {}", time(after)),
        Stop::At { moment, .. } if moment.offset.is_zero() => {
            format!("at `{}`{within}", plan.name_of_anchor(moment.anchor))
        }
        Stop::At { moment, .. } => {
            format!("{} after `{}`{within}", time(moment.offset), plan.name_of_anchor(moment.anchor))
        }
        Stop::Complete { .. } => format!("when complete{within}"),
    };
    add("stop", stop);
    for rule in scenario.rules() {
        add("expect", rule);
    }
    let changes = scenario.changes_in_newest_version();
    if !changes.is_empty() {
        add(
            "version",
            format!(
                "{}; `version: {}` would set {}",
                scenario.version.name(),
                Version::NEWEST.name(),
                changes.join(", ")
            ),
        );
    }
    rows
}

fn trace_columns(group: &Group) -> &[String] {
    match group.churn.as_ref().map(|churn| &churn.source) {
        Some(ChurnSource::Trace { trace, .. }) => &trace.columns,
        Some(ChurnSource::Model(_)) | None => &[],
    }
}

fn machine_lines(group: &Group) -> impl Iterator<Item = String> {
    let files = group
        .files
        .iter()
        .map(|file| format!("file: {} from {}", file.name.display(), file.source.display()));
    let nat = group.nat.as_ref().map(|nat| {
        let whose = if nat.is_shared { "one for all" } else { "one for each" };
        format!(
            "nat: {}, {whose}; {}; UDP mappings last {}",
            nat.kind.name(),
            counted(nat.forwards.len(), "forward"),
            time(nat.timeout)
        )
    });
    let lines = [
        nat,
        group.image.as_ref().map(|image| format!("image: {}", image.source)),
        group.quota.cpu.map(|cpu| format!("limit: {} of a processor", testbed_input::words::percent(cpu))),
        group.quota.memory.map(|memory| format!("limit: {memory} of memory")),
    ];
    lines.into_iter().flatten().chain(files)
}

impl Path {
    pub fn run(self) -> Status {
        let plan = self.scenario.plan()?;
        let graph = &plan.graph;
        let (from, to) = (plan.node_named(&self.from)?, plan.node_named(&self.to)?);
        // A node reaches itself over its loopback interface.
        let route = |from: NodeId, to| match from == to {
            true => Ok(Vec::new()),
            false => Routes::single(graph, from, to)
                .ok_or_else(|| Problem::new("there is no route between these nodes")),
        };
        let (there, back) = (route(from, to)?, route(to, from)?);
        let delay = |pipes: &[PipeId]| pipes.iter().map(|&pipe| graph.spec(pipe).delay).sum::<Duration>();
        let milliseconds = |time: Duration| time.as_nanos() as f64 / 1e6;
        let rate = there.iter().map(|&pipe| graph.spec(pipe).rate).min().unwrap_or(Rate::UNLIMITED);
        let loss = 1.0 - there.iter().map(|&pipe| 1.0 - graph.spec(pipe).loss.fraction()).product::<f64>();
        let ends = |pipe| [graph.tail(pipe), graph.head(pipe)].map(|end| plan.name_of(end));
        if self.json {
            let hop = |&pipe: &PipeId| {
                let spec = graph.spec(pipe);
                let [from, to] = ends(pipe);
                json!({
                    "from": from,
                    "to": to,
                    "delay_ms": milliseconds(spec.delay),
                    "rate_bit_s": spec.rate.bits_per_second(),
                    "loss": spec.loss.fraction(),
                })
            };
            print_json(&json!({
                "from": self.from,
                "to": self.to,
                "hops": there.len(),
                "delay_ms": milliseconds(delay(&there)),
                "round_trip_ms": milliseconds(delay(&there) + delay(&back)),
                "rate_bit_s": rate.bits_per_second(),
                "loss": loss,
                "mtu": there.iter().filter_map(|&pipe| graph.spec(pipe).mtu).min().unwrap_or(1500),
                "route": there.iter().map(hop).collect::<Vec<_>>(),
            }))?;
        } else {
            let one_way = milliseconds(delay(&there));
            let round_trip = milliseconds(delay(&there) + delay(&back));
            let loss = testbed_input::words::percent(loss);
            print(format_args!(
                "{} → {}: {}, {one_way:.3} ms one way, {round_trip:.3} ms round trip, {rate}, loss {loss}\n",
                self.from,
                self.to,
                counted(there.len(), "hop")
            ))?;
            let row = |&pipe: &PipeId| {
                vec![format!("  {}", ends(pipe).join(" → ")), settings(std::iter::once(graph.spec(pipe)))]
            };
            print(columns(&there.iter().map(row).collect::<Vec<_>>()))?;
        }
        Ok(SUCCESS)
    }
}
