//! One key's reads and writes, with only what the checks need: what each does, and which came before which.

use indexmap::IndexMap;

use super::history::{History, Operation, Outcome, Stamp, Text};
use crate::metrics::{CAS, READ, WRITE};

/// What an operation does to the key's value, or says about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Effect {
    Write(Text),
    Swap {
        expected: Text,
        new: Text,
    },
    Read(Text),
    /// A `cas` found another value than this one.
    Mismatch(Text),
}

impl Effect {
    /// The key's value afterwards, or `None` if this cannot happen while the key has `value`.
    pub fn apply(self, value: Text) -> Option<Text> {
        match self {
            Self::Write(new) => Some(new),
            Self::Swap { expected, new } => (value == expected).then_some(new),
            Self::Read(found) => (value == found).then_some(value),
            Self::Mismatch(expected) => (value != expected).then_some(value),
        }
    }

    pub fn stores(self) -> Option<Text> {
        if let Self::Write(new) | Self::Swap { new, .. } = self { Some(new) } else { None }
    }

    /// The value that the key must have for this to happen.
    pub fn needs(self) -> Option<Text> {
        if let Self::Read(value) | Self::Swap { expected: value, .. } = self { Some(value) } else { None }
    }
}

/// A place in the order of one key's calls and returns. The first is 1.
pub(super) type Position = usize;
/// Where an operation returns if its outcome is not known.
/// It may take effect at any time after its call, or not at all.
pub(super) const NEVER: Position = Position::MAX;

#[derive(Clone, Copy, Debug)]
pub(super) struct Access {
    /// An index into the history's operations.
    pub operation: usize,
    pub effect: Effect,
    pub called: Position,
    pub returned: Position,
}

impl Access {
    pub fn precedes(&self, other: &Self) -> bool {
        self.returned < other.called
    }

    pub fn is_acknowledged_write(&self) -> bool {
        self.returned != NEVER && self.effect.stores().is_some()
    }
}

pub(super) struct Register {
    /// In the order of their calls. Reads that gave no answer are left out.
    pub accesses: Vec<Access>,
    /// When the latest of those reads was called.
    pub last_unanswered_read: Option<Position>,
}

/// By how many seconds the log may be wrong about the order of two nodes' events.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Margins {
    pub of_testbeds_calls: f64,
    /// A program's call is timed when its line is read, by when the request may have been answered.
    pub of_programs_calls: f64,
}

/// One for each key, in the order of their first use.
pub(super) fn registers(history: &History, margins: Margins) -> Vec<Register> {
    let mut by_key = IndexMap::<_, Vec<_>>::new();
    for (index, operation) in history.operations.iter().enumerate() {
        if [READ, WRITE, CAS].contains(&history.text(operation.kind)) {
            by_key.entry(operation.key).or_default().push(index);
        }
    }
    by_key.into_values().map(|indices| register(history, &indices, margins)).collect()
}

fn register(history: &History, indices: &[usize], margins: Margins) -> Register {
    let returns = Returns::of(indices.iter().map(|&index| &history.operations[index]));
    let mut register = Register { accesses: Vec::new(), last_unanswered_read: None };
    for &index in indices {
        let operation @ &Operation { value, expected, .. } = &history.operations[index];
        let margin =
            if operation.is_testbeds { margins.of_testbeds_calls } else { margins.of_programs_calls };
        let called = returns.place_call(operation, margin);
        let (returned, swapped) = match operation.outcome {
            Outcome::Succeeded { at, swapped } => (2 * returns.count_before(at) + 2, swapped),
            _ => (NEVER, true),
        };
        let effect = match history.text(operation.kind) {
            WRITE => Effect::Write(value),
            CAS if swapped => Effect::Swap { expected, new: value },
            CAS => Effect::Mismatch(expected),
            _ if returned != NEVER => Effect::Read(value),
            _ => {
                register.last_unanswered_read = register.last_unanswered_read.max(Some(called));
                continue;
            }
        };
        register.accesses.push(Access { operation: index, effect, called, returned });
    }
    register.accesses.sort_by_key(|access| access.called);
    register
}

/// One key's successful returns. They take the even positions, and calls take the odd ones between them.
struct Returns {
    /// Each with its node.
    in_order: Vec<(Stamp, usize)>,
    /// For each, the index of the next that is another node's.
    next_by_another: Vec<usize>,
}

impl Returns {
    fn of<'a>(operations: impl Iterator<Item = &'a Operation>) -> Self {
        let mut returns: Vec<_> = operations
            .filter_map(|operation| match operation.outcome {
                Outcome::Succeeded { at, .. } => Some((at, operation.node)),
                _ => None,
            })
            .collect();
        returns.sort_by(|(a, _), (b, _)| a.t.total_cmp(&b.t).then(a.order.cmp(&b.order)));
        let mut next_by_another = Vec::with_capacity(returns.len());
        for run in returns.chunk_by(|a, b| a.1 == b.1) {
            let end = next_by_another.len() + run.len();
            next_by_another.resize(end, end);
        }
        Self { in_order: returns, next_by_another }
    }

    fn count_before(&self, stamp: Stamp) -> usize {
        self.in_order.partition_point(|&(at, _)| at < stamp)
    }

    /// A call comes after another node's return only if it is later by more than `margin`.
    /// A node's own order is certain.
    fn place_call(&self, operation: &Operation, margin: f64) -> Position {
        let mut certain = self.in_order.partition_point(|(at, _)| at.t < operation.called.t - margin);
        if self.in_order.get(certain).is_some_and(|&(_, node)| node == operation.node) {
            certain = self.next_by_another[certain];
        }
        2 * certain.min(self.count_before(operation.called)) + 1
    }
}
