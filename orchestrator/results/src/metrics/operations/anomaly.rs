//! What a check has found, with the few operations that show it.

use serde::{Deserialize, Serialize};
use testbed_input::words::printable;

use super::history::{History, Outcome, Text};
use super::register::{Access, Effect, NEVER};
use crate::metrics::{CAS, Header, READ};

/// The most characters of a key or a value in a sentence.
const LONGEST_SHOWN: usize = 40;

/// A check's finding about one key.
#[derive(Debug)]
pub(super) struct Finding {
    pub flaw: Flaw,
    /// The operation whose answer cannot be explained.
    pub culprit: Access,
    /// Other operations that it takes to see why.
    pub context: Vec<Access>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Flaw {
    /// The culprit found a value that no operation had stored by then.
    Unwritten,
    /// The culprit found a value after this one had replaced it.
    Replaced(Text),
    /// No simpler reason is known.
    NoOrder,
    /// The culprit is a last read, and shows that the write of this value is gone.
    Lost(Text),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Check {
    Linearizable,
    Lost,
}

impl Check {
    pub const ALL: [Self; 2] = [Self::Linearizable, Self::Lost];

    /// The check's key in the summary's `operations`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Linearizable => "linearizable",
            Self::Lost => "lost",
        }
    }
}

/// A finding as the summary has it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Anomaly {
    pub check: Check,
    pub key: String,
    pub description: String,
    /// In the order of their calls.
    pub operations: Vec<Evidence>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    pub node: String,
    /// In words, like "write 17" or "read → nothing".
    pub operation: String,
    pub called_s: f64,
    /// Absent if it failed or never returned, so that it may have taken effect at any later time.
    pub returned_s: Option<f64>,
    /// This is the operation whose answer cannot be explained.
    pub unexplained: bool,
    /// Where the check put its call and its return among those of the others.
    /// The picture needs that, since times can be equal.
    #[serde(skip)]
    pub order: (usize, Option<usize>),
}

impl Finding {
    pub fn describe(&self, history: &History, header: &Header) -> Anomaly {
        let shown = |text| shown(history, text);
        let culprit = &history.operations[self.culprit.operation];
        let subject = match culprit.key {
            Text::NOTHING => history.text(culprit.kind).to_owned(),
            key => format!("{} of {}", history.text(culprit.kind), shown(key)),
        };
        let answer = match self.culprit.effect {
            Effect::Read(value) | Effect::Swap { expected: value, .. } => format!("found {}", shown(value)),
            Effect::Mismatch(expected) => format!("did not find {}", shown(expected)),
            Effect::Write(value) => format!("stored {}", shown(value)),
        };
        let description = match self.flaw {
            Flaw::Unwritten => format!("a {subject} {answer}, which nobody had written"),
            Flaw::Replaced(by) if self.culprit.effect.needs() == Some(Text::NOTHING) => {
                format!("a {subject} {answer} after {} had been written", shown(by))
            }
            Flaw::Replaced(by) => format!("a {subject} {answer} after {} had replaced it", shown(by)),
            Flaw::NoOrder => {
                format!("a {subject} {answer}, which no order of the operations until then explains")
            }
            Flaw::Lost(value) => {
                format!(
                    "the last {subject} {answer}, although the write of {} was acknowledged",
                    shown(value)
                )
            }
        };
        let mut accesses: Vec<_> = self.context.iter().chain([&self.culprit]).collect();
        accesses.sort_by_key(|access| (access.called, access.operation));
        accesses.dedup_by_key(|access| access.operation);
        let evidence = |access: &Access| Evidence {
            unexplained: access.operation == self.culprit.operation,
            ..evidence(history, header, access)
        };
        Anomaly {
            check: if matches!(self.flaw, Flaw::Lost(_)) { Check::Lost } else { Check::Linearizable },
            key: history.text(culprit.key).to_owned(),
            description,
            operations: accesses.into_iter().map(evidence).collect(),
        }
    }
}

fn evidence(history: &History, header: &Header, access: &Access) -> Evidence {
    let operation = &history.operations[access.operation];
    let [value, expected] = [operation.value, operation.expected].map(|text| shown(history, text));
    let words = match (history.text(operation.kind), operation.outcome) {
        (READ, _) => format!("read → {value}"),
        (CAS, Outcome::Succeeded { swapped: false, .. }) => format!("cas {expected} to {value} → mismatch"),
        (CAS, _) => format!("cas {expected} to {value}"),
        _ => format!("write {value}"),
    };
    Evidence {
        node: header.nodes[operation.node].name.clone(),
        operation: words,
        called_s: operation.called.t,
        returned_s: if let Outcome::Succeeded { at, .. } = operation.outcome { Some(at.t) } else { None },
        unexplained: false,
        order: (access.called, Some(access.returned).filter(|&returned| returned != NEVER)),
    }
}

/// Anything but a single word is quoted, with its line ends spelt out,
/// since stray output is the likeliest mistake.
pub(super) fn shown(history: &History, text: Text) -> String {
    let whole = history.text(text);
    let mut start: String = whole.chars().take(LONGEST_SHOWN).collect();
    start.extend((start.len() < whole.len()).then_some('…'));
    match whole {
        "" => "nothing".to_owned(),
        _ if whole == "nothing" || whole.contains(' ') || printable(whole) != whole => format!("{start:?}"),
        _ => start,
    }
}
