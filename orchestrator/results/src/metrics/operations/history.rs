//! Every operation of a run, from its `call` and `return` events.

use std::collections::HashMap;

use indexmap::IndexSet;
use testbed_input::words::counted;

use crate::metrics::quantiles::tidy;
use crate::metrics::{Call, Distribution, Event, Header, READ, Return, TESTBED_ID, WRITE};

/// A kind, a key, a value or an error, by its place among the distinct texts of a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Text(pub(super) u32);

impl Text {
    /// The empty text, which stands for no value. Every key starts with it.
    pub(super) const NOTHING: Self = Self(0);
}

/// When an event was heard. The order of the log decides among a node's events that have the same time.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) struct Stamp {
    pub t: f64,
    pub order: usize,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub(super) node: usize,
    pub(super) kind: Text,
    pub(super) key: Text,
    /// What it stores or, for a read, what it found.
    pub(super) value: Text,
    pub(super) expected: Text,
    pub(super) is_testbeds: bool,
    pub(super) is_last_read: bool,
    pub(super) called: Stamp,
    pub(super) outcome: Outcome,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Outcome {
    /// The call has no `return`. Its node may have gone offline in the meantime, at `left`.
    Open {
        left: Option<f64>,
    },
    Failed {
        error: Text,
    },
    /// `swapped` is false only for a `cas` that found another value.
    Succeeded {
        at: Stamp,
        swapped: bool,
    },
}

impl Operation {
    pub fn called_s(&self) -> f64 {
        self.called.t
    }

    /// Only of one that succeeded.
    pub fn took_s(&self) -> Option<f64> {
        let Outcome::Succeeded { at, .. } = self.outcome else { return None };
        Some(tidy((at.t - self.called.t).max(0.0)))
    }
}

#[derive(Debug)]
pub struct History {
    /// In the order of their calls in the log.
    pub(super) operations: Vec<Operation>,
    texts: IndexSet<String>,
    /// By node and id: the operations that can still return.
    open: HashMap<usize, HashMap<String, usize>>,
    events: usize,
    /// The returns that had no call.
    strays: Mistakes,
    /// The calls whose id was still in use.
    repeats: Mistakes,
    /// The latest time of any event, or the end of the run.
    end: f64,
    has_ended: bool,
}

/// How often programs made one mistake in their events, and the node and id of the first.
#[derive(Debug, Default)]
struct Mistakes {
    count: usize,
    first: Option<(usize, String)>,
}

impl Mistakes {
    fn note(&mut self, node: usize, id: &str) {
        self.count += 1;
        self.first.get_or_insert_with(|| (node, id.to_owned()));
    }

    fn describe(&self, header: &Header, noun: &str, what: &str) -> Option<String> {
        let (node, id) = self.first.as_ref()?;
        let count = counted(self.count, noun);
        let node = &header.nodes[*node].name;
        Some(format!("{count} {what}; the first has the id `{id}`, and is from {node}"))
    }
}

impl Default for History {
    fn default() -> Self {
        let (operations, open, events, strays, repeats, end, has_ended) = Default::default();
        Self { operations, texts: [String::new()].into(), open, events, strays, repeats, end, has_ended }
    }
}

impl History {
    pub(in crate::metrics) fn record(
        &mut self,
        t: f64,
        event: &Event,
        index_of: impl Fn(&str) -> Option<usize>,
    ) {
        if !self.has_ended {
            self.end = self.end.max(t);
            self.has_ended = matches!(event, Event::End { .. });
        }
        match event {
            Event::Call { node, call } => {
                if let Some(node) = index_of(node) {
                    self.call(t, node, call);
                }
            }
            Event::Return { node, answer } => {
                if let Some(node) = index_of(node) {
                    self.answer(t, node, answer);
                }
            }
            Event::Leave(change) => {
                if let Some(node) = index_of(&change.node) {
                    self.leave(t, node);
                }
            }
            // A new program may use the old one's ids again.
            Event::Start { node } => {
                index_of(node).and_then(|node| self.open.remove(&node));
            }
            _ => {}
        }
    }

    fn stamp(&mut self, t: f64) -> Stamp {
        self.events += 1;
        Stamp { t, order: self.events }
    }

    fn intern(&mut self, text: &str) -> Text {
        let index =
            self.texts.get_index_of(text).unwrap_or_else(|| self.texts.insert_full(text.to_owned()).0);
        Text(index as u32)
    }

    fn call(&mut self, t: f64, node: usize, call: &Call) {
        if self.open.entry(node).or_default().insert(call.id.clone(), self.operations.len()).is_some() {
            self.repeats.note(node, &call.id);
        }
        let operation = Operation {
            node,
            kind: self.intern(&call.op),
            key: self.intern(&call.key),
            value: if call.op == READ { Text::NOTHING } else { self.intern(&call.value) },
            expected: self.intern(&call.expected),
            is_testbeds: call.id.starts_with(TESTBED_ID),
            is_last_read: call.last,
            called: self.stamp(t),
            outcome: Outcome::Open { left: None },
        };
        self.operations.push(operation);
    }

    fn answer(&mut self, t: f64, node: usize, answer: &Return) {
        let Some(index) = self.open.get_mut(&node).and_then(|open| open.remove(&answer.id)) else {
            return self.strays.note(node, &answer.id);
        };
        let at = self.stamp(t.max(self.operations[index].called.t));
        self.operations[index].outcome = if answer.ok {
            Outcome::Succeeded { at, swapped: answer.swapped != Some(false) }
        } else {
            Outcome::Failed { error: self.intern(&answer.error) }
        };
        if answer.ok && self.text(self.operations[index].kind) == READ {
            self.operations[index].value = self.intern(&answer.value);
        }
    }

    /// The operations can still return, since a program that is told to stop may finish them first.
    fn leave(&mut self, t: f64, node: usize) {
        for &index in self.open.get(&node).into_iter().flat_map(HashMap::values) {
            if let Outcome::Open { left } = &mut self.operations[index].outcome {
                left.get_or_insert(t);
            }
        }
    }

    pub(super) fn text(&self, text: Text) -> &str {
        &self.texts[text.0 as usize]
    }

    /// The operations of each kind. Writes come first, then reads, then the others by name.
    pub fn by_kind(&self) -> Vec<(&str, Vec<&Operation>)> {
        let mut kinds = HashMap::<_, Vec<_>>::new();
        for operation in &self.operations {
            kinds.entry(operation.kind).or_default().push(operation);
        }
        let mut kinds: Vec<_> = kinds.into_iter().map(|(kind, all)| (self.text(kind), all)).collect();
        kinds.sort_by_key(|&(kind, _)| (kind != WRITE, kind != READ, kind));
        kinds
    }

    /// How long the successful operations of one kind took, in seconds.
    /// `None` if the run had none of that kind.
    pub fn durations(&self, kind: &str) -> Option<Distribution> {
        let (_, operations) = self.by_kind().into_iter().find(|&(name, _)| name == kind)?;
        Some(operations.into_iter().filter_map(Operation::took_s).collect())
    }

    /// Returns the `operations` that are known to have succeeded or failed. All must be of one kind.
    ///
    /// One that never returned has failed if it had by then taken longer than any that succeeded. Otherwise
    /// its node or the run ended too soon to tell.
    pub fn settled<'a>(&self, operations: &[&'a Operation]) -> Vec<&'a Operation> {
        let slowest = operations.iter().filter_map(|operation| operation.took_s()).reduce(f64::max);
        let is_settled = |operation: &&Operation| match operation.outcome {
            Outcome::Open { left } => {
                slowest.is_none_or(|slowest| tidy(left.unwrap_or(self.end) - operation.called.t) > slowest)
            }
            _ => true,
        };
        operations.iter().copied().filter(is_settled).collect()
    }

    /// What a reader of the figures should know about the events behind them.
    pub(in crate::metrics) fn doubts(&self, header: &Header) -> Vec<String> {
        let never_succeeded = self.by_kind().into_iter().filter_map(|(kind, operations)| {
            operations.iter().all(|operation| operation.took_s().is_none()).then(|| {
                let first = match operations[0].outcome {
                    Outcome::Failed { error: Text::NOTHING } => "failed".to_owned(),
                    Outcome::Failed { error } if operations[0].is_testbeds => self.text(error).to_owned(),
                    Outcome::Failed { error } => format!("failed: {}", self.text(error)),
                    _ => "never returned".to_owned(),
                };
                format!(
                    "no `{kind}` succeeded; the first, in {}, {first}",
                    header.nodes[operations[0].node].name
                )
            })
        });
        let mistakes = [
            self.strays.describe(header, "`return` event", "had no `call`, and did not count"),
            self.repeats.describe(
                header,
                "`call` event",
                "took the id of an operation that had not returned",
            ),
        ];
        never_succeeded.take(3).chain(mistakes.into_iter().flatten()).collect()
    }
}
