//! Whether a key's last read shows that an acknowledged write is gone.

use super::anomaly::{Finding, Flaw};
use super::history::{History, Text};
use super::register::{Access, Effect, Register};

pub(super) enum Fate {
    Kept,
    Lost(Finding),
    /// No read could tell whether the write was kept.
    Unread,
}

/// `None` for a key that has no acknowledged write to lose.
pub(super) fn fate(register: &Register, history: &History) -> Option<Fate> {
    let acknowledged = || register.accesses.iter().filter(|access| access.is_acknowledged_write());
    let newest = acknowledged().next_back()?;
    let last_read =
        last_read(register, history).filter(|read| acknowledged().all(|write| write.precedes(read)));
    let Some(&read) = last_read else { return Some(Fate::Unread) };
    let found = read.effect.needs().unwrap_or(Text::NOTHING);
    let sources = || {
        register.accesses.iter().filter(|write| write.effect.stores() == Some(found) && !read.precedes(write))
    };
    // A write that did not end before the newest began may rightly have taken effect after it.
    if sources().any(|source| !source.precedes(newest)) {
        return Some(Fate::Kept);
    }
    let flaw = Flaw::Lost(newest.effect.stores()?);
    let context = sources().next_back().into_iter().chain([newest]).copied().collect();
    Some(Fate::Lost(Finding { flaw, culprit: read, context }))
}

/// A read says nothing of what was lost after it. So where testbed made the writes, only the read that it
/// made after `until` will do. A program's own read will do unless a later one failed.
fn last_read<'a>(register: &'a Register, history: &History) -> Option<&'a Access> {
    let operation = |access: &Access| &history.operations[access.operation];
    let mut reads = register.accesses.iter().filter(|access| matches!(access.effect, Effect::Read(_)));
    if register.accesses.iter().any(|access| access.is_acknowledged_write() && operation(access).is_testbeds)
    {
        return reads.rfind(|read| operation(read).is_last_read);
    }
    reads.next_back().filter(|read| register.last_unanswered_read < Some(read.returned))
}
