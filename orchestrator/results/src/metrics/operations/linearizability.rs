//! Whether each key's operations can be put in one order that agrees with their times and explains all their
//! answers.

use std::collections::HashMap;

use super::anomaly::{Finding, Flaw};
use super::history::Text;
use super::register::{Access, NEVER, Register};
use super::search::{Outcome, search};
use super::zones;

/// The searches of one run share so many steps, and so many more for each operation. The bound is in steps
/// and not in seconds, so that one folder gives one summary on every machine.
const STEPS: usize = 20_000_000;
const STEPS_PER_OPERATION: usize = 100;
/// How many states a search may hold. An order that exists is mostly found with few,
/// so every key is tried with few first.
const WIDTHS: [usize; 4] = [32, 512, 8192, 131_072];
/// The most operations that are shown beside one that a search could not explain.
const CONTEXT: usize = 7;

pub(super) struct Verdict<'a> {
    /// At most one for each key.
    pub findings: Vec<Finding>,
    /// The keys on which the search gave up.
    pub undecided: Vec<&'a Register>,
}

pub(super) fn steps_for(registers: &[Register]) -> usize {
    STEPS + STEPS_PER_OPERATION * registers.iter().map(|register| register.accesses.len()).sum::<usize>()
}

pub(super) fn check(registers: &[Register], mut steps: usize) -> Verdict<'_> {
    let (mut findings, mut undecided) = (Vec::new(), Vec::new());
    for register in registers {
        match find_unwritten(&register.accesses) {
            Some(finding) => findings.push(finding),
            None if zones::applies_to(&register.accesses) => {
                findings.extend(zones::find_conflict(&register.accesses))
            }
            None => undecided.push(register),
        }
    }
    for width in WIDTHS {
        undecided.retain(|register| {
            let outcome = search(&register.accesses, width, &mut steps);
            if let Outcome::Unexplained(index) = outcome {
                findings.push(with_surroundings(&register.accesses, register.accesses[index]));
            }
            outcome == Outcome::Inconclusive
        });
    }
    Verdict { findings, undecided }
}

/// An operation that found a value before any write of that value had been called.
fn find_unwritten(accesses: &[Access]) -> Option<Finding> {
    let writes = accesses.iter().rev().filter_map(|access| Some((access.effect.stores()?, *access)));
    let first_writes: HashMap<_, _> = writes.collect();
    accesses.iter().filter(|access| access.returned != NEVER).find_map(|&access| {
        let write = first_writes.get(&access.effect.needs().filter(|&value| value != Text::NOTHING)?);
        write.is_none_or(|write| access.precedes(write)).then(|| Finding {
            flaw: Flaw::Unwritten,
            culprit: access,
            context: write.copied().into_iter().collect(),
        })
    })
}

/// Shows an operation with those that bear on it most: the last write and the last read before it, the last
/// write of the value that it found, and those that overlap it.
fn with_surroundings(accesses: &[Access], culprit: Access) -> Finding {
    let until_then = || accesses.iter().rev().filter(|access| !culprit.precedes(access));
    let last_before = |is_write: bool| {
        until_then().find(|access| access.precedes(&culprit) && access.effect.stores().is_some() == is_write)
    };
    let source = culprit
        .effect
        .needs()
        .and_then(|value| until_then().find(|access| access.effect.stores() == Some(value)));
    let overlapping = until_then().filter(|access| !access.precedes(&culprit) && access.returned != NEVER);
    let context = [last_before(true), last_before(false), source].into_iter().flatten().chain(overlapping);
    Finding { flaw: Flaw::NoOrder, culprit, context: context.take(CONTEXT).copied().collect() }
}
