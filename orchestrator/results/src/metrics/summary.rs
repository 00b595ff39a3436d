//! `summary.json`: a pure function of the event log.

use std::collections::BTreeSet;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use testbed_model::plan::TcpBuffers;
use testbed_model::scenario::{Audience, ClockKind, EngineKind, Isolation, Pacing, Since};

use super::doubts::{before_publication, doubts};
use super::expect::Rule;
use super::operations::OperationsSummary;
use super::quantiles::tidy;
use super::{
    Checked, Ending, FORMAT, Failure, Fidelity, GroupFacts, HostFacts, LEAD_S, Ledger, Load, MetricSummary,
    Quantiles, StepSummary, Task, Traffic, recovery,
};

/// How many unfinished nodes are named.
const NAMED: usize = 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    pub format: u32,
    pub name: String,
    pub engine: String,
    pub clock: ClockKind,
    pub seed: u64,
    pub nodes: usize,
    pub routers: usize,
    pub links: usize,
    pub params: IndexMap<String, String>,
    pub congestion_control: String,
    /// Absent where no path is long enough for them to matter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp_buffers: Option<TcpBuffers>,
    pub host: HostFacts,
    pub setup_s: f64,
    pub duration_s: f64,
    /// The real time that the run took, with its set-up. The sim engine does not record it.
    pub wall_s: Option<f64>,
    /// Why the virtual clock was held to the pace of real time, if it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paced: Option<Pacing>,
    /// Absent unless it is `shared`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub isolation: Option<Isolation>,
    pub end: Option<Ending>,
    pub passed: bool,
    pub items: usize,
    pub coverage: Option<f64>,
    pub completion_s: Quantiles,
    /// The moment that completion is timed from, in words.
    pub completion_since: Option<String>,
    pub audience: AudienceSummary,
    pub groups: IndexMap<String, GroupSummary>,
    pub overhead: Overhead,
    /// In copies of each item.
    pub link_stress: Load,
    pub boundary_load: Load,
    /// From the nodes' own counts, where they keep them.
    pub duplicate_share: Option<f64>,
    pub control: Control,
    pub traffic: Traffic,
    pub drops: IndexMap<String, u64>,
    pub churn: ChurnSummary,
    pub catch_up_s: Quantiles,
    pub recovery_s: Quantiles,
    pub faults: usize,
    pub execs: Execs,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub steps: IndexMap<String, StepSummary>,
    pub metrics: IndexMap<String, MetricSummary>,
    /// Absent if no operation was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operations: Option<OperationsSummary>,
    pub fidelity: Fidelity,
    pub failures: Vec<Failure>,
    /// The failure is the host's, and says nothing about the programs.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub host_failed: bool,
    pub warnings: Vec<String>,
    pub expect: Vec<Checked>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AudienceSummary {
    pub rule: Audience,
    /// Only if the run has been worked out again with another rule than its scenario's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scenario_rule: Option<Audience>,
    pub nodes: usize,
    /// Only for the rule `online`: how many completions and deliveries were seen, and how many were cut
    /// short.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cut_short: Option<usize>,
    pub unfinished_nodes: usize,
    /// The first few of them.
    pub unfinished: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GroupSummary {
    pub nodes: usize,
    pub coverage: Option<f64>,
    pub completion_s: Quantiles,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Overhead {
    pub payload: Option<f64>,
    pub wire: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ChurnSummary {
    pub joins: usize,
    pub leaves: usize,
    pub mean_online: f64,
    /// By group: where its churn came from.
    pub sources: IndexMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Execs {
    pub finished: usize,
    pub failed: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Control {
    pub messages: Option<f64>,
    pub payload_bytes: Option<f64>,
}

impl Summary {
    pub fn of(ledger: &Ledger) -> Self {
        let header = &ledger.header;
        let tasks: Vec<_> = ledger.tasks().collect();
        let completion = ledger.completion(&tasks);
        let online_time: f64 = ledger.nodes.iter().map(|node| node.online_time(ledger.now)).sum();
        let online_now = ledger.nodes.iter().filter(|node| node.is_online()).count();
        let metrics = metrics(ledger);
        let total = |name| metrics.get(name).and_then(|metric: &MetricSummary| metric.last.sum);
        let published: f64 = ledger
            .publications()
            .filter_map(|(publication, _)| publication.bytes)
            .map(|bytes| bytes as f64)
            .sum();
        let copies =
            |bytes: Option<f64>| bytes.filter(|_| published > 0.0).map(|bytes| tidy(bytes / published));
        let [link_stress, boundary_load] =
            ledger.load.map(|load| Load { mean: copies(load.mean), max: copies(load.max) });
        let mut summary = Self {
            format: FORMAT,
            name: header.name.clone(),
            engine: header.engine.clone(),
            clock: header.clock.unwrap_or(if header.engine == EngineKind::Sim.name() {
                ClockKind::Virtual
            } else {
                ClockKind::Real
            }),
            seed: header.seed,
            nodes: header.nodes.len(),
            routers: header.routers,
            links: header.links,
            params: header.params.clone(),
            congestion_control: header.congestion_control.clone(),
            tcp_buffers: header.tcp_buffers,
            host: header.host.clone().unwrap_or_default(),
            setup_s: tidy(header.setup_s),
            duration_s: tidy(ledger.now),
            wall_s: header
                .wall_s
                .or((header.host.is_some() && header.clock.is_none()).then_some(header.setup_s + ledger.now))
                .map(tidy),
            paced: header.paced,
            isolation: header.isolation,
            end: Some(ledger.ending.unwrap_or(Ending::Cut)),
            passed: false,
            items: ledger.published,
            coverage: completion.coverage(),
            completion_s: completion.quantiles(),
            completion_since: completion_since(ledger, &tasks),
            audience: audience(ledger, &tasks),
            groups: groups(ledger, &tasks),
            overhead: overhead(ledger, &tasks).unwrap_or_default(),
            link_stress,
            boundary_load,
            duplicate_share: total("copies").filter(|&copies| copies > 0.0).and_then(|copies| {
                Some(tidy(metrics.get("duplicates").map_or(Some(0.0), |metric| metric.last.sum)? / copies))
            }),
            control: Control { messages: total("control_messages"), payload_bytes: total("control_bytes") },
            traffic: ledger.traffic.last().map(|&(_, traffic)| traffic).unwrap_or_default(),
            drops: ledger.audit.drops.clone(),
            churn: ChurnSummary {
                joins: ledger.joins,
                leaves: ledger.leaves,
                mean_online: if ledger.now > 0.0 {
                    tidy(online_time / ledger.now)
                } else {
                    online_now as f64
                },
                sources: header
                    .groups
                    .iter()
                    .filter_map(|group| Some((group.name.clone(), group.churn.clone()?)))
                    .collect(),
            },
            catch_up_s: recovery::after_returns(ledger),
            recovery_s: recovery::after_heals(ledger, &tasks),
            faults: ledger.faults.len(),
            execs: Execs { finished: ledger.execs, failed: ledger.failed_execs },
            steps: super::step::summarise(&ledger.steps),
            metrics,
            operations: OperationsSummary::of(&ledger.history, header, ledger.audit.cluster.as_ref()),
            fidelity: Fidelity::judge(ledger),
            failures: ledger.failures.clone(),
            host_failed: ledger.host_failure.is_some(),
            warnings: doubts(ledger, &tasks),
            expect: Vec::new(),
        };
        summary.warnings.extend(summary.fidelity.doubt_about(&summary.completion_s));
        summary.warnings.extend(ledger.history.doubts(header));
        summary.warnings.extend(ledger.warnings.iter().cloned());
        let values = summary.to_value();
        summary.expect = header.expect.iter().map(|rule| Rule::check_text(rule, &values)).collect();
        summary.passed = matches!(summary.end, Some(Ending::Complete | Ending::Elapsed | Ending::Stopped))
            && summary.failures.is_empty()
            && summary.expect.iter().all(|rule| rule.passed);
        summary
    }

    pub fn to_value(&self) -> serde_json::Value {
        serde_json::to_value(self).expect("the summary is plain data")
    }
}

fn completion_since(ledger: &Ledger, tasks: &[Task]) -> Option<String> {
    let has = |condition| tasks.iter().any(|task| ledger.nodes[task.node].has_condition == condition);
    let moment = match &ledger.header.measure.since {
        Since::OwnStart => "each node's own start".to_owned(),
        Since::Publish => "the first publication".to_owned(),
        Since::Group(name) => format!("the start of {name}"),
        Since::Ready => "the moment that all were ready".to_owned(),
        Since::Step(name) => format!("the step {name}"),
    };
    match (has(true), has(false)) {
        (false, false) => None,
        (true, false) => Some(moment),
        (false, true) => Some("each item's publication".to_owned()),
        (true, true) => Some(format!("{moment}, and for deliveries from each item's publication")),
    }
}

fn audience(ledger: &Ledger, tasks: &[Task]) -> AudienceSummary {
    let open = tasks.iter().filter(|task| ledger.duration(task).is_none());
    let cut_short = ledger.counts_time_online().then(|| open.clone().count());
    let unfinished: BTreeSet<_> = open.map(|task| task.node).collect();
    AudienceSummary {
        rule: ledger.header.measure.audience,
        scenario_rule: ledger.replaced_audience,
        finished: cut_short.map(|cut_short| tasks.len() - cut_short),
        cut_short,
        nodes: tasks.iter().map(|task| task.node).collect::<BTreeSet<_>>().len(),
        unfinished_nodes: unfinished.len(),
        unfinished: unfinished
            .iter()
            .take(NAMED)
            .map(|&node| ledger.header.nodes[node].name.clone())
            .collect(),
    }
}

fn groups(ledger: &Ledger, tasks: &[Task]) -> IndexMap<String, GroupSummary> {
    let header = &ledger.header;
    let summarise = |(index, group): (usize, &GroupFacts)| {
        let completion =
            ledger.completion(tasks.iter().filter(|task| header.nodes[task.node].group == index));
        let nodes = header.nodes.iter().filter(|node| node.group == index).count();
        let (coverage, completion_s) = (completion.coverage(), completion.quantiles());
        (group.name.clone(), GroupSummary { nodes, coverage, completion_s })
    };
    header.groups.iter().enumerate().map(summarise).collect()
}

/// Every node's bytes count, so every node's deliveries do too, in the audience or not.
fn overhead(ledger: &Ledger, tasks: &[Task]) -> Option<Overhead> {
    let mut useful = 0.0;
    let mut first = f64::INFINITY;
    let mut last = 0.0_f64;
    if let Some(content) = ledger.header.measure.content_bytes {
        first = ledger.condition_tasks().filter_map(|task| task.opened).fold(first, f64::min);
        for completed in
            ledger.nodes.iter().filter(|node| node.has_condition).filter_map(|node| node.completed)
        {
            useful += content as f64;
            last = last.max(completed);
        }
    } else if before_publication(ledger).any(|(lead, ..)| lead > LEAD_S) {
        // The bytes that carried that item left before the count begins.
        return None;
    } else {
        for (publication, item) in ledger.publications() {
            let deliveries = item.delivered.iter().filter(|&(&node, _)| node != publication.by);
            useful += deliveries.clone().count() as f64 * publication.bytes? as f64;
            first = first.min(publication.at);
            last = deliveries.fold(last, |last, (_, &time)| last.max(time));
        }
    }
    // A dissemination that never finished went on to the end.
    if tasks.iter().any(|task| task.done.is_none()) {
        last = ledger.now;
    }
    let before = ledger
        .traffic
        .iter()
        .rfind(|&&(at, _)| at <= first - LEAD_S)
        .map(|&(_, traffic)| traffic)
        .unwrap_or_default();
    let (_, after) = ledger.traffic.iter().find(|&&(at, _)| at >= last).or(ledger.traffic.last())?;
    let over = |bytes: fn(&Traffic) -> u64| {
        (useful > 0.0).then(|| tidy(bytes(after).saturating_sub(bytes(&before)) as f64 / useful - 1.0))
    };
    Some(Overhead {
        payload: over(|traffic| traffic.payload_bytes),
        wire: over(|traffic| traffic.wire_bytes),
    })
}

fn metrics(ledger: &Ledger) -> IndexMap<String, MetricSummary> {
    let mut metrics: IndexMap<_, _> =
        ledger.metrics.iter().map(|(name, metric)| (name.clone(), metric.summary())).collect();
    metrics.sort_keys();
    metrics
}
