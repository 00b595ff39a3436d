//! What a hunt does before it makes runs.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use testbed_host::{Step, remove};
use testbed_input::Problem;
use testbed_input::words::{counted, printable};
use testbed_model::fault::{Action, Anchor};
use testbed_model::plan::Plan;
use testbed_model::scenario::Stop;
use testbed_results::folder::Folder;
use testbed_results::metrics::FORMAT;

use super::record::{FAILURES, Record, UNDECIDED};
use super::report::tally;

/// A request for a hunt.
pub struct Order<'a> {
    pub plan: &'a Plan,
    pub file: &'a Path,
    pub fingerprint: &'a str,
    pub folder: &'a Folder,
    /// The limits, which count what an earlier hunt in the folder has used.
    pub time: Option<Duration>,
    pub seeds: Option<u64>,
    pub jobs: Option<usize>,
    pub on_slurm: bool,
    pub is_fresh: bool,
}

/// Refuses a scenario in which a hunt has nothing to try, or could wait for a run for ever.
pub fn check(plan: &Plan) -> Result<(), Problem> {
    let scenario = &plan.scenario;
    if !scenario.timeline.iter().flat_map(|entry| &entry.choices).any(|choice| choice.is_harmful) {
        let help = "add one like { at: ready, every: 1s..5s, for: 1s..8s, any: [crash: { pick: 1 }, pause: { \
            pick: 1 }] }";
        return Err(Problem::new("the timeline has no fault for a hunt to try").help(help));
    }
    let may_hang = |step: &testbed_model::plan::Step| {
        let is_named = step.source.as_ref().is_some_and(|source| source.entry.name.is_some());
        is_named && matches!(&step.action, Action::Exec(_, exec) if exec.timeout.is_none())
    };
    let may_never_end = match scenario.stop {
        Stop::At { moment, timeout: None } => {
            matches!(moment.anchor, Anchor::Step(_)) && plan.schedule.iter().any(may_hang)
        }
        stop => stop.horizon().is_none(),
    };
    if may_never_end {
        let help = "give `stop` a time in `after`, or a `timeout`";
        return Err(Problem::new("a fault could keep a run of this scenario from ever ending").help(help));
    } else if scenario.guest.preempt && scenario.runs_in_guest() {
        let problem =
            Problem::new("with `guest.preempt` a run cannot be made again, so a failure cannot be shrunk");
        return Err(problem.help("remove it, or run the seeds with `testbed sweep`"));
    }
    Ok(())
}

impl Order<'_> {
    pub(super) fn resume_or_begin(&self) -> Result<Record> {
        let scenario = &self.plan.scenario;
        let folder = self.folder;
        if let Some(record) = if self.is_fresh { None } else { Record::read(folder)? } {
            if record.fingerprint != self.fingerprint {
                let what = format!(
                    "the scenario, a file that it names or testbed has changed since the hunt in {}",
                    folder.shown.display()
                );
                return Err(Problem::new(what)
                    .help("give --out a new folder, or add --fresh to replace that hunt")
                    .into());
            }
            eprintln!(
                "going on from an earlier hunt ({}): the scenario and the files that it names are unchanged, \
                 but what a program loads by itself is not checked; --fresh begins again",
                tally(&record)
            );
            return Ok(Record { is_finished: false, ..record });
        }
        let choices =
            scenario.timeline.iter().flat_map(|entry| &entry.choices).filter(|choice| choice.is_harmful);
        let record = Record {
            format: FORMAT,
            name: scenario.name.clone(),
            fingerprint: self.fingerprint.to_owned(),
            first_seed: scenario.seed,
            faults: choices.map(|choice| (choice.label(), Default::default())).collect(),
            ..Record::default()
        };
        record.write(folder)?;
        [FAILURES, UNDECIDED]
            .iter()
            .try_for_each(|name| remove(&folder.path.join(name)))
            .step("clear an earlier hunt")?;
        eprintln!(
            "{}: hunting with {}, into {}",
            printable(&record.name),
            counted(record.faults.len(), "fault"),
            folder.shown.display()
        );
        Ok(record)
    }
}
