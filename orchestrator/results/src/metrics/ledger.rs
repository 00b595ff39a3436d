//! What the events add up to: who was online when, and who got what.

use std::collections::HashMap;
use std::io::BufRead;

use indexmap::IndexMap;
use testbed_input::host::HostError;
use testbed_model::scenario::Audience;

use super::operations::History;
use super::{
    Audit, Course, Distribution, Drawn, Ending, Event, FORMAT, Failure, FaultRecord, Header, Load, Metric,
    NodeChange, NodeFacts, Record, StepRecord, Traffic, Usage,
};

/// The most warnings kept. The log has them all.
const MAX_WARNINGS: usize = 50;

#[derive(Clone, Debug, Default)]
pub struct NodeRecord {
    pub is_measured: bool,
    pub has_condition: bool,
    /// When it came online and when it left; the last may still be open.
    pub spans: Vec<(f64, Option<f64>)>,
    /// By span: how long it had been online before it.
    online_before: Vec<f64>,
    /// The first time of each.
    pub started: Option<f64>,
    pub ready: Option<f64>,
    pub completed: Option<f64>,
    /// How its program last ended by itself.
    pub exit: Option<String>,
    pub usage: Usage,
    /// The node's latest address, if that has changed.
    pub new_address: Option<String>,
    /// How often its program has been started.
    lives: u32,
    /// How many of those lives have reported their usage, which they do as they end.
    lives_metered: u32,
}

impl NodeRecord {
    pub fn is_online(&self) -> bool {
        self.spans.last().is_some_and(|(_, left)| left.is_none())
    }

    pub fn was_online(&self) -> bool {
        !self.spans.is_empty()
    }

    /// Whether `usage` covers every life of its program.
    pub fn is_metered(&self) -> bool {
        self.lives_metered >= self.lives
    }

    /// How long it has been online by the moment `until`.
    pub fn online_time(&self, until: f64) -> f64 {
        let latest = self.spans.partition_point(|&(joined, _)| joined < until).checked_sub(1);
        latest.map_or(0.0, |index| {
            let (joined, left) = self.spans[index];
            self.online_before[index] + (left.unwrap_or(until).min(until) - joined)
        })
    }

    fn join(&mut self, at: f64) {
        self.online_before.push(self.online_time(at));
        self.spans.push((at, None));
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Publication {
    pub at: f64,
    pub by: usize,
    pub bytes: Option<u64>,
}

#[derive(Debug, Default)]
pub struct Item {
    pub published: Option<Publication>,
    /// By node: its first delivery.
    pub delivered: HashMap<usize, f64>,
}

#[derive(Debug, Default)]
pub struct Ledger {
    pub header: Header,
    /// The scenario's own audience, if the header has been given another.
    pub replaced_audience: Option<Audience>,
    pub nodes: Vec<NodeRecord>,
    by_name: HashMap<String, usize>,
    pub items: IndexMap<String, Item>,
    pub first_publication: Option<f64>,
    pub published: usize,
    pub metrics: IndexMap<String, Metric>,
    /// On links, and across the boundaries of domains.
    pub load: [Load; 2],
    /// In order of time.
    pub traffic: Vec<(f64, Traffic)>,
    pub audit: Audit,
    pub course: Course,
    pub history: History,
    pub faults: Vec<(f64, FaultRecord)>,
    pub drawn: Vec<(f64, Drawn)>,
    /// Each with when it ended.
    pub steps: Vec<(f64, StepRecord)>,
    pub all_ready: Option<f64>,
    /// How late each fault and change was.
    pub fault_lateness: Vec<f64>,
    pub joins: usize,
    pub leaves: usize,
    pub execs: usize,
    pub failed_execs: usize,
    pub failures: Vec<Failure>,
    pub host_failure: Option<HostError>,
    pub warnings: Vec<String>,
    pub ending: Option<Ending>,
    /// The end of the run, or the latest time seen while there is none.
    pub now: f64,
}

impl Ledger {
    pub fn new(header: Header) -> Self {
        let record = |node: &NodeFacts| {
            let group = header.groups.get(node.group);
            NodeRecord {
                is_measured: group.is_some_and(|group| header.measure.groups.contains(&group.name)),
                has_condition: group.is_some_and(|group| group.has_condition),
                spans: node.online.then_some((0.0, None)).into_iter().collect(),
                online_before: node.online.then_some(0.0).into_iter().collect(),
                ..NodeRecord::default()
            }
        };
        let by_name = header.nodes.iter().map(|node| node.name.clone()).zip(0..).collect();
        let course = Course::new(&header.nodes);
        Self { nodes: header.nodes.iter().map(record).collect(), by_name, course, header, ..Self::default() }
    }

    /// Reads an event log. A last line that was cut short is passed over.
    pub fn read(log: impl BufRead) -> Result<Self, String> {
        let mut ledger = None::<Self>;
        let mut lines = log.split(b'\n').enumerate().peekable();
        while let Some((index, line)) = lines.next() {
            match (Record::parse(&line.map_err(|error| error.to_string())?), &mut ledger) {
                (Ok(record), Some(ledger)) => ledger.record(&record),
                (Ok(Record { event: Event::Run(header), .. }), None) if header.format <= FORMAT => {
                    ledger = Some(Self::new(*header))
                }
                (Ok(_), None) => return Err("it is not a log that this release can read".to_owned()),
                (Err(error), _) if lines.peek().is_some() => {
                    return Err(format!("line {} is damaged: {error}", index + 1));
                }
                (Err(_), _) => {}
            }
        }
        ledger.ok_or_else(|| "it is empty".to_owned())
    }

    pub fn record(&mut self, &Record { t, ref event }: &Record) {
        if self.ending.is_none() {
            self.now = self.now.max(t);
            self.course.record(t, event, |name| self.by_name.get(name).copied());
        }
        self.history.record(t, event, |name| self.by_name.get(name).copied());
        match event {
            Event::Start { node } => self.update(node, |node| {
                node.started.get_or_insert(t);
                node.lives += 1;
            }),
            Event::Ready { node } => self.update(node, |node| node.ready = node.ready.or(Some(t))),
            Event::Complete { node } => self.update(node, |node| node.completed = node.completed.or(Some(t))),
            Event::Publish { node, id, bytes } => self.publish(t, node, id, *bytes),
            Event::Deliver { node, id } => {
                if let Some(&node) = self.by_name.get(node) {
                    self.item(id).delivered.entry(node).or_insert(t);
                }
            }
            Event::Metric { node, name, value } => {
                if let Some(&node) = self.by_name.get(node) {
                    let metric = self.metrics.entry(name.clone()).or_default();
                    let group = self.header.groups.get(self.header.nodes[node].group);
                    metric.kind = group.map(|group| group.kind_of(name)).unwrap_or_default();
                    metric.record(t, node, self.nodes[node].lives, *value);
                }
            }
            Event::Exit { node, code, signal, asked: false } => {
                let exit =
                    code.map(|code| code.to_string()).or(signal.map(|signal| format!("signal {signal}")));
                self.update(node, |node| node.exit = exit);
            }
            Event::Address { node, address } => {
                self.update(node, |node| node.new_address = Some(address.clone()))
            }
            Event::Join(change) => {
                self.joins += 1;
                self.change(t, change, |node| node.join(t));
            }
            Event::Leave(change) => {
                self.leaves += 1;
                self.change(t, change, |node| {
                    if let Some(span) = node.spans.last_mut() {
                        span.1 = Some(t);
                    }
                });
            }
            Event::Pause(change) | Event::Resume(change) => self.change(t, change, |_| {}),
            Event::Fault(fault) => {
                self.fault_lateness.push(t - fault.due);
                self.faults.push((t, fault.clone()));
            }
            Event::Drawn(drawn) => self.drawn.push((t, drawn.clone())),
            Event::AllReady => self.all_ready = Some(t),
            Event::Step(step) => self.steps.push((t, step.clone())),
            Event::Exec { status, .. } => {
                self.execs += 1;
                self.failed_execs += usize::from(*status != 0);
            }
            Event::Usage { node, usage } => {
                self.update(node, |NodeRecord { usage: total, lives_metered, .. }| {
                    *lives_metered += 1;
                    total.alive_s += usage.alive_s;
                    total.cpu_s += usage.cpu_s;
                    total.cpu_wait_s += usage.cpu_wait_s;
                    total.delivery_wait_s += usage.delivery_wait_s;
                    total.deliveries += usage.deliveries;
                    total.slow_start_exits += usage.slow_start_exits;
                    total.log_wait_s = total.log_wait_s.max(usage.log_wait_s);
                    total.peak_memory_bytes = total.peak_memory_bytes.max(usage.peak_memory_bytes);
                })
            }
            Event::Traffic(traffic) => {
                self.traffic.insert(self.traffic.partition_point(|&(at, _)| at <= t), (t, *traffic))
            }
            Event::Audit(audit) => self.audit = (**audit).clone(),
            Event::Load { link_bytes, boundary_bytes } => self.load = [*link_bytes, *boundary_bytes],
            Event::Failure(failure) => self.failures.push(failure.clone()),
            Event::HostFailure { reason, remedy } => {
                self.blame_host(HostError { what: reason.clone(), remedy: remedy.clone() })
            }
            Event::Warning { message } if self.warnings.len() < MAX_WARNINGS => {
                self.warnings.push(message.clone())
            }
            Event::End { reason } => (self.ending, self.now) = (Some(*reason), t),
            Event::Call { .. } | Event::Return { .. } => {}
            Event::Run(_) | Event::Exit { .. } | Event::Warning { .. } | Event::Unknown => {}
        }
    }

    /// Makes the host's failure the run's only one. What nodes did about it is kept as warnings.
    fn blame_host(&mut self, error: HostError) {
        let own = Failure { node: None, reason: error.what.clone(), log: Vec::new() };
        let of_nodes = std::mem::replace(&mut self.failures, vec![own]).into_iter().filter_map(|failure| {
            Some(format!("perhaps because of the host's failure, {} {}", failure.node?, failure.reason))
        });
        self.warnings.extend(of_nodes.take(MAX_WARNINGS));
        self.ending = Some(Ending::Failed);
        self.host_failure = Some(error);
    }

    /// The samples behind the summary's figures under `path`, such as `metrics.lookup_ms.samples`.
    pub fn distribution(&self, path: &str) -> Option<Distribution> {
        let name = |prefix, suffix| path.strip_prefix(prefix)?.strip_suffix(suffix);
        if let Some(kind) = name("operations.", ".took_s") {
            return self.history.durations(kind);
        }
        Some(self.metrics.get(name("metrics.", ".samples")?)?.samples.clone())
    }

    pub fn index_of(&self, node: &str) -> Option<usize> {
        self.by_name.get(node).copied()
    }

    fn update(&mut self, name: &str, change: impl FnOnce(&mut NodeRecord)) {
        if let Some(&node) = self.by_name.get(name) {
            change(&mut self.nodes[node]);
        }
    }

    fn change(&mut self, t: f64, change: &NodeChange, edit: impl FnOnce(&mut NodeRecord)) {
        self.fault_lateness.extend(change.due.map(|due| t - due));
        self.update(&change.node, edit);
    }

    fn item(&mut self, id: &str) -> &mut Item {
        let index = self
            .items
            .get_index_of(id)
            .unwrap_or_else(|| self.items.insert_full(id.to_owned(), Item::default()).0);
        &mut self.items[index]
    }

    fn publish(&mut self, at: f64, node: &str, id: &str, bytes: Option<u64>) {
        let Some(&by) = self.by_name.get(node) else { return };
        match self.item(id) {
            Item { published: Some(first), .. } if first.by != by => {
                let message = format!(
                    "{node} published `{id}`, which another node had published; only the first counts"
                );
                self.record(&Record { t: at, event: Event::Warning { message } });
            }
            Item { published: Some(_), .. } => {}
            Item { published, .. } => {
                *published = Some(Publication { at, by, bytes });
                self.published += 1;
                self.first_publication = Some(self.first_publication.map_or(at, |first| first.min(at)));
            }
        }
    }

    pub fn publications(&self) -> impl DoubleEndedIterator<Item = (Publication, &Item)> {
        self.items.values().filter_map(|item| Some((item.published?, item)))
    }
}
