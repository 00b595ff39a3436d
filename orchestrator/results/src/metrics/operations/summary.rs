//! The summary's `operations`.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use testbed_input::words::{counted, some_of};
use testbed_input::{Problem, Result};
use testbed_model::scenario::{ClockKind, Scenario};

use super::anomaly::{Anomaly, Check, Finding, shown};
use super::history::{History, Operation, Text};
use super::linearizability;
use super::lost::{Fate, fate};
use super::register::{Access, Effect, Margins, NEVER, Register, registers};
use crate::metrics::quantiles::tidy;
use crate::metrics::{ClusterAudit, Distribution, Header, LEAD_S, READ, RESERVED_KINDS, Samples, WRITE};

/// How many findings of each check are kept, the earliest first.
const ANOMALIES_KEPT: usize = 3;
/// What [`LEAD_S`] is on the virtual clock,
/// where only the readings of the clock move it while programs compute.
const VIRTUAL_LEAD_S: f64 = 100e-6;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct OperationsSummary {
    #[serde(flatten)]
    pub kinds: IndexMap<String, KindSummary>,
    pub linearizable: Option<bool>,
    pub lost: Option<usize>,
    /// By `linearizable` or `lost`: why it has no value.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub undecided: IndexMap<String, String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub anomalies: Vec<Anomaly>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct KindSummary {
    pub count: usize,
    /// Operations whose node or run ended too soon to tell. They are left out of `ok_share`.
    pub cut_short: usize,
    pub ok_share: Option<f64>,
    /// Over those that succeeded.
    pub took_s: Samples,
    /// Only for reads.
    #[serde(flatten)]
    pub found: Option<Found>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Found {
    /// Of the successful reads that began after a write of their key was acknowledged:
    /// those that gave a value.
    #[serde(deserialize_with = "Option::deserialize")]
    pub found_share: Option<f64>,
}

/// A check's value or the reason that it has none, and what it found.
struct Judgement<T> {
    value: std::result::Result<T, String>,
    findings: Vec<Finding>,
}

impl<T> Judgement<T> {
    fn impossible(reason: &str) -> Self {
        Self { value: Err(reason.to_owned()), findings: Vec::new() }
    }
}

impl OperationsSummary {
    /// `None` if the run had no operations.
    pub(in crate::metrics) fn of(
        history: &History,
        header: &Header,
        cluster: Option<&ClusterAudit>,
    ) -> Option<Self> {
        if history.operations.is_empty() {
            return None;
        }
        let clock_error_s = cluster.map_or(0.0, |cluster| cluster.clock_error_us as f64 / 1e6);
        let lead_s = if header.clock == Some(ClockKind::Virtual) { VIRTUAL_LEAD_S } else { LEAD_S };
        let registers = registers(
            history,
            Margins { of_testbeds_calls: clock_error_s, of_programs_calls: clock_error_s + lead_s },
        );
        let summarise = |(kind, operations): (&str, Vec<_>)| {
            let found = (kind == READ).then(|| Found { found_share: found_share(&registers) });
            (kind.to_owned(), KindSummary { found, ..KindSummary::of(history, &operations) })
        };
        let mut summary =
            Self { kinds: history.by_kind().into_iter().map(summarise).collect(), ..Self::default() };
        summary.linearizable =
            summary.take(Check::Linearizable, judge_order(history, &registers), history, header);
        summary.lost = summary.take(Check::Lost, judge_losses(history, &registers), history, header);
        Some(summary)
    }

    /// Keeps the reason and the findings of a check, and returns its value.
    fn take<T>(
        &mut self,
        check: Check,
        mut judgement: Judgement<T>,
        history: &History,
        header: &Header,
    ) -> Option<T> {
        judgement.findings.sort_by_key(|finding| finding.culprit.operation);
        let kept = judgement.findings.iter().take(ANOMALIES_KEPT);
        self.anomalies.extend(kept.map(|finding| finding.describe(history, header)));
        judgement.value.map_err(|reason| self.undecided.insert(check.name().to_owned(), reason)).ok()
    }

    /// One that has every figure that a rule about `path` may name.
    /// Programs choose their own kinds, so any may come.
    pub(in crate::metrics) fn sample_for(path: &str, scenario: &Scenario) -> Result<Self> {
        let groups = || scenario.groups.iter().filter_map(|group| group.operations.as_ref());
        if path == "operations.lost" && groups().any(|group| group.write.is_some() && group.until.is_none()) {
            let problem = Problem::new("`operations.lost` needs the last reads, which follow `until`");
            return Err(
                problem.help("give `operations` an `until` that leaves time for them, like `ready + 40s`")
            );
        }
        let figure = path.strip_prefix("operations.").unwrap_or_default();
        let named = figure.rsplit_once(".took_s").or(figure.rsplit_once('.')).map(|(kind, _)| kind);
        let kinds = [WRITE, READ].into_iter().chain(named.filter(|kind| !RESERVED_KINDS.contains(kind)));
        let sample = |kind: &str| {
            (
                kind.to_owned(),
                KindSummary { found: (kind == READ).then(Found::default), ..KindSummary::default() },
            )
        };
        Ok(Self { kinds: kinds.map(sample).collect(), ..Self::default() })
    }
}

impl KindSummary {
    fn of(history: &History, operations: &[&Operation]) -> Self {
        let took_s: Distribution = operations.iter().filter_map(|operation| operation.took_s()).collect();
        let settled = history.settled(operations).len();
        let took_s = took_s.summary();
        Self {
            count: operations.len(),
            cut_short: operations.len() - settled,
            ok_share: share(took_s.count as usize, settled),
            took_s: Samples { mean: took_s.mean.map(tidy), ..took_s },
            found: None,
        }
    }
}

fn share(part: usize, whole: usize) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

fn found_share(registers: &[Register]) -> Option<f64> {
    let (mut found, mut asked) = (0, 0);
    for Register { accesses, .. } in registers {
        let acknowledged = accesses.iter().filter(|access| access.is_acknowledged_write());
        let Some(first) = acknowledged.min_by_key(|write| write.returned) else { continue };
        for access in accesses.iter().filter(|access| first.precedes(access)) {
            if let Effect::Read(value) = access.effect {
                found += usize::from(value != Text::NOTHING);
                asked += 1;
            }
        }
    }
    share(found, asked)
}

fn accesses(registers: &[Register]) -> impl Iterator<Item = &Access> {
    registers.iter().flat_map(|register| &register.accesses)
}

/// Whether there are writes and none names a value.
/// Each would count as erasing its key, and every check would pass.
fn lacks_values(registers: &[Register]) -> bool {
    accesses(registers).filter_map(|access| access.effect.stores()).max() == Some(Text::NOTHING)
}

const NO_VALUES: &str = "no write has a `value` in its `call` event";

/// The first few of the keys.
fn name_keys(history: &History, registers: &[&Register]) -> String {
    let key = |register: &&Register| shown(history, history.operations[register.accesses[0].operation].key);
    some_of(&Vec::from_iter(registers.iter().take(3).map(key)), registers.len(), 3)
}

fn judge_order(history: &History, registers: &[Register]) -> Judgement<bool> {
    let is_answer = |access: &Access| access.returned != NEVER && !matches!(access.effect, Effect::Write(_));
    if !accesses(registers).any(is_answer) {
        return Judgement::impossible("no read succeeded, so there is no answer to check");
    } else if lacks_values(registers) {
        return Judgement::impossible(NO_VALUES);
    }
    let steps = linearizability::steps_for(registers);
    let linearizability::Verdict { findings, undecided } = linearizability::check(registers, steps);
    let value = if findings.is_empty() && !undecided.is_empty() {
        Err(format!(
            "the search gave up on the operations of {}, within its bound of {}; write each value only once, \
             or use more keys",
            name_keys(history, &undecided),
            counted(steps, "step"),
        ))
    } else {
        Ok(findings.is_empty())
    };
    Judgement { value, findings }
}

fn judge_losses(history: &History, registers: &[Register]) -> Judgement<usize> {
    if !accesses(registers).any(Access::is_acknowledged_write) {
        return Judgement::impossible("no write was acknowledged, so there was nothing to lose");
    } else if lacks_values(registers) {
        return Judgement::impossible(NO_VALUES);
    }
    if history.operations.iter().all(|operation| operation.is_testbeds && !operation.is_last_read) {
        return Judgement::impossible(
            "no last read was made; they follow `until`, in the nodes that have a `read`",
        );
    }
    let (mut findings, mut unread) = (Vec::new(), Vec::new());
    for register in registers {
        match fate(register, history) {
            Some(Fate::Lost(finding)) => findings.push(finding),
            Some(Fate::Unread) => unread.push(register),
            Some(Fate::Kept) | None => {}
        }
    }
    let value = match (unread.len(), findings.len()) {
        (0, lost) => Ok(lost),
        (_, 0) => Err(format!("no last read succeeded for {}", name_keys(history, &unread))),
        (_, lost) => Err(format!(
            "no last read succeeded for {}; of the others, {} lost a write",
            name_keys(history, &unread),
            counted(lost, "key")
        )),
    };
    Judgement { value, findings }
}
