//! Who should have finished what, and how long each took.

use testbed_model::scenario::{Audience, Since};

use super::quantiles::tidy;
use super::{Completion, Ledger, NodeFacts, NodeRecord, Observation};

/// One thing that one node should do: deliver an item, or meet its `complete` condition.
#[derive(Clone, Copy, Debug)]
pub struct Task {
    pub node: usize,
    /// When the clock started, if it has.
    pub opened: Option<f64>,
    pub done: Option<f64>,
}

/// What one node did, whether or not it is in the audience. Of several times, each field has the longest.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// How many of its tasks count for the audience, and how many of those it did not finish.
    pub expected: usize,
    pub unfinished: usize,
    pub finished: usize,
    /// The time that it took, as the audience's rule counts it.
    /// Absent if it lacks something that was expected.
    pub completion_s: Option<f64>,
    /// The time online that it took for what it finished, and that it had for what it did not.
    pub completion_online_s: Option<f64>,
    pub cut_short_s: Option<f64>,
    /// The moment in the run at which it last finished something.
    pub completed_at_s: Option<f64>,
}

impl NodeRecord {
    /// Whether `rule` expects it to finish a task that opened at `since`.
    fn is_in(&self, rule: Audience, since: f64) -> bool {
        self.is_measured
            && self.spans.last().is_some_and(|&(joined, left)| match rule {
                Audience::Survivors => left.is_none(),
                Audience::Stable => left.is_none() && joined <= since,
                Audience::All | Audience::Online => left.is_none_or(|left| left > since),
            })
    }
}

impl Ledger {
    /// Has the figures worked out for another audience than the scenario's.
    pub fn set_audience(&mut self, audience: Audience) {
        let own = std::mem::replace(&mut self.header.measure.audience, audience);
        self.replaced_audience = Some(own).filter(|&own| own != audience);
    }

    pub fn counts_time_online(&self) -> bool {
        self.header.measure.audience == Audience::Online
    }

    /// When `complete` conditions are timed from, where that is one moment for all nodes.
    fn common_start(&self) -> Option<f64> {
        match &self.header.measure.since {
            Since::OwnStart => None,
            Since::Publish => self.first_publication,
            Since::Ready => self.all_ready,
            Since::Step(name) => self
                .steps
                .iter()
                .find(|(_, step)| step.name.as_ref() == Some(name) && !step.failed)
                .map(|&(at, _)| at),
            Since::Group(name) => {
                let in_group = |facts: &NodeFacts| {
                    self.header.groups.get(facts.group).is_some_and(|group| group.name == *name)
                };
                let members = self.header.nodes.iter().zip(&self.nodes).filter(|(facts, _)| in_group(facts));
                members.filter_map(|(_, node)| node.started).reduce(f64::min)
            }
        }
    }

    /// The task of every node that has a `complete` condition.
    pub fn all_conditions(&self) -> impl Iterator<Item = Task> {
        let common_start = self.common_start();
        self.nodes.iter().enumerate().filter(|(_, node)| node.has_condition).map(move |(index, node)| {
            let opened =
                if self.header.measure.since == Since::OwnStart { node.started } else { common_start };
            Task { node: index, opened, done: node.completed }
        })
    }

    /// Everything that a node could do, the latest items first.
    fn all_tasks(&self) -> impl Iterator<Item = Task> {
        let deliveries = self.publications().rev().flat_map(move |(publication, item)| {
            let receivers = self.nodes.iter().enumerate().filter(move |&(index, node)| {
                index != publication.by && !node.has_condition && node.was_online()
            });
            receivers.map(move |(node, _)| Task {
                node,
                opened: Some(publication.at),
                done: item.delivered.get(&node).copied(),
            })
        });
        self.all_conditions().chain(deliveries)
    }

    fn expects(&self, rule: Audience, task: &Task) -> bool {
        self.nodes[task.node].is_in(rule, task.opened.unwrap_or(self.now))
    }

    pub fn condition_tasks(&self) -> impl Iterator<Item = Task> {
        self.all_conditions().filter(|task| self.expects(self.header.measure.audience, task))
    }

    /// Everything that the audience should do, the latest items first.
    pub fn tasks(&self) -> impl Iterator<Item = Task> {
        self.all_tasks().filter(|task| self.expects(self.header.measure.audience, task))
    }

    /// Whether there is a point in waiting for a task.
    /// Where only time online counts, nobody waits for a node that is away.
    pub(super) fn is_awaited(&self, task: &Task) -> bool {
        !self.counts_time_online() || task.done.is_some() || self.nodes[task.node].is_online()
    }

    /// Whether there is something to do, and all of it is done.
    pub fn is_complete(&self) -> bool {
        let awaited = || self.tasks().filter(|task| self.is_awaited(task));
        awaited().next().is_some() && awaited().all(|task| task.done.is_some())
    }

    /// How long the task's node was online between its opening and its being done,
    /// or else the end of the run.
    pub(super) fn time_online(&self, task: &Task) -> f64 {
        let node = &self.nodes[task.node];
        let until = task.done.unwrap_or(self.now);
        task.opened.map_or(0.0, |opened| tidy(node.online_time(until) - node.online_time(opened.min(until))))
    }

    /// How long a task took, as the audience's rule counts it.
    pub fn duration(&self, task: &Task) -> Option<f64> {
        let elapsed = (task.done? - task.opened?).max(0.0);
        Some(if self.counts_time_online() { self.time_online(task) } else { elapsed })
    }

    pub fn observe(&self, task: &Task) -> Observation {
        match self.duration(task) {
            Some(time) => Observation::Finished(time),
            None if self.counts_time_online() => Observation::CutShort(self.time_online(task)),
            None => Observation::Never,
        }
    }

    pub fn completion<'a>(&self, tasks: impl IntoIterator<Item = &'a Task>) -> Completion {
        tasks.into_iter().map(|task| self.observe(task)).collect()
    }

    /// The observations behind the summary's figures under `path`, if that is a `completion_s`.
    pub fn observations(&self, path: &str) -> Vec<Observation> {
        let group = path.strip_prefix("groups.").and_then(|rest| rest.strip_suffix(".completion_s"));
        let index = self.header.groups.iter().position(|known| Some(&*known.name) == group);
        let is_meant =
            |task: &Task| path == "completion_s" || index == Some(self.header.nodes[task.node].group);
        self.tasks().filter(is_meant).map(|task| self.observe(&task)).collect()
    }

    /// By node.
    pub fn progress(&self) -> Vec<Progress> {
        let mut nodes = vec![Progress::default(); self.nodes.len()];
        let raise = |longest: &mut Option<f64>, time: f64| *longest = Some(time.max(longest.unwrap_or(time)));
        for task in self.all_tasks() {
            let node = &mut nodes[task.node];
            let is_expected = self.expects(self.header.measure.audience, &task);
            node.expected += usize::from(is_expected);
            if let Some(at) = task.done {
                raise(&mut node.completed_at_s, at);
            }
            if let Some(time) = self.duration(&task) {
                node.finished += 1;
                raise(&mut node.completion_s, tidy(time));
                raise(&mut node.completion_online_s, self.time_online(&task));
            } else if self.expects(Audience::Online, &task) {
                node.unfinished += usize::from(is_expected);
                raise(&mut node.cut_short_s, self.time_online(&task));
            }
        }
        for node in nodes.iter_mut().filter(|node| node.unfinished > 0) {
            node.completion_s = None;
        }
        nodes
    }
}
