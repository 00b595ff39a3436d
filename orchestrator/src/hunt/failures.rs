//! Keeps one run for each cause of failure, and replaces it with ever smaller ones.

use anyhow::Result;
use testbed_host::HostError;
use testbed_input::words::{counted, duration};
use testbed_input::{Source, Yaml};
use testbed_model::plan::Plan;
use testbed_model::scenario::{MAX_FILE, Overrides, Scenario};
use testbed_results::folder::{Folder, SCENARIO};

use super::Hunt;
use super::plain::{self, Timeline};
use super::record::{
    Failure, MOST_CAUSES, MOST_KEPT, MOST_SHRINKING_RUNS, REGRESSION, State, failure_folder,
};
use super::report::outcome_of_shrinking;
use super::shrink::shrink;
use super::trials::Trial;
use super::verdict::{Verdict, symptoms};

/// If a seed's plain timeline does not fail as the seed did, the next seeds with that cause are tried,
/// up to so many.
const MOST_SEEDS_TO_SHRINK: usize = 10;

impl Hunt<'_> {
    pub(super) fn note_failure(&mut self, trial: &Trial, cause: String, faults: Vec<String>) -> Result<()> {
        let failures = &mut self.record.failures;
        let seed = trial.number;
        let index = match failures.iter().position(|failure| failure.cause == cause) {
            Some(index) => index,
            None if failures.len() == MOST_CAUSES => return Ok(()),
            None => {
                self.meter.say(&format!("failure {}, with seed {seed}: {cause}", failures.len() + 1));
                failures.push(Failure { cause, seed, ..Failure::default() });
                failures.len() - 1
            }
        };
        let failure = &mut failures[index];
        failure.seeds.add(seed);
        let is_wanted = match failure.state {
            State::NotKept => index < MOST_KEPT,
            State::Unshrinkable => failure.shrinking_runs < 2 * MOST_SEEDS_TO_SHRINK,
            State::ToShrink | State::Shrunk | State::BrokenSetUp => false,
        };
        if is_wanted {
            failure.state = State::ToShrink;
            failure.seed = seed;
            failure.faults_drawn = faults.len();
            self.keep_run(index, trial, faults)?;
        }
        Ok(())
    }

    fn keep_run(&mut self, index: usize, trial: &Trial, faults: Vec<String>) -> Result<()> {
        let failure = &mut self.record.failures[index];
        failure.faults = faults;
        failure.symptoms = symptoms(&trial.out);
        self.keep(&trial.out, &failure_folder(index))
    }

    /// Starts from the run that is kept for a failure, so that it can go on after an interruption.
    pub(super) fn shrink(&mut self, index: usize) -> Result<()> {
        let kept = Folder::at(&self.order.folder.path.join(failure_folder(index)));
        let plan = Plan::new(Scenario::load(&kept.path.join(SCENARIO), &Overrides::default())?)?;
        let mut timeline = plain::of_run(&plan, &kept.read_ledger()?)?;
        // In a run that is partly shrunk, an `exec` that came from an `any` looks like any other step.
        for line in &mut timeline {
            line.is_fault |= self.record.failures[index].faults.contains(&line.entry.to_line());
        }
        let without_faults = timeline.iter().filter(|line| !line.is_fault).cloned().collect();
        let state = match self.first_to_fail(index, &[without_faults, timeline.clone()], true)? {
            Some(0) => State::BrokenSetUp,
            None => State::Unshrinkable,
            Some(_) => {
                let names = |group| plan.members(group).map(|node| plan.node(node).name.clone()).collect();
                let groups: Vec<_> = (0..plan.scenario.groups.len()).map(names).collect();
                shrink(timeline, &groups, &mut |timelines| self.first_to_fail(index, timelines, false))?;
                self.write_regression(&kept)?;
                State::Shrunk
            }
        };
        let failure = &mut self.record.failures[index];
        failure.state = state;
        self.meter.say(&format!("failure {}: {}", index + 1, outcome_of_shrinking(failure)));
        Ok(())
    }

    /// Runs timelines in place of a failure's own, until one fails in the same way, and keeps that run.
    /// If they `are_decisive`, a run that the host has spoilt is an error,
    /// and not just a timeline that is passed over.
    fn first_to_fail(
        &mut self,
        index: usize,
        timelines: &[Timeline],
        are_decisive: bool,
    ) -> Result<Option<usize>> {
        let width = self.trials.width;
        for (first, batch) in (0..).step_by(width).zip(timelines.chunks(width)) {
            let failure = &self.record.failures[index];
            if failure.shrinking_runs >= MOST_SHRINKING_RUNS && !are_decisive {
                break;
            }
            let seed = failure.seed;
            let same = Verdict::Failed(failure.cause.clone());
            let faults = counted(failure.faults.len(), "fault");
            let runs = counted(failure.shrinking_runs, "run");
            self.show(format!(
                "shrinking failure {}: {faults} left after {runs}, at {}",
                index + 1,
                duration(self.wall_s().round())
            ));
            for (number, timeline) in (first..).zip(batch) {
                let entries = timeline.iter().map(|line| line.entry.clone());
                self.trials.start(number as u64, &self.order.plan.scenario.variant(seed, entries))?;
            }
            let mut ended = Vec::new();
            while self.trials.under_way() > 0 {
                ended.extend(self.trials.wait()?);
            }
            ended.sort_by_key(|(trial, _)| trial.number);
            for (trial, verdict) in ended {
                self.record.failures[index].shrinking_runs += 1;
                if let (Verdict::HostFailed(how), true) = (&verdict, are_decisive) {
                    let error = HostError::new(format!("a run for failure {} {how}", index + 1));
                    return Err(error.remedy("give the same command again to go on").into());
                } else if verdict == same {
                    let found = trial.number as usize;
                    self.keep_run(
                        index,
                        &trial,
                        plain::faults(&timelines[found]).map(Yaml::to_line).collect(),
                    )?;
                    return self.save().map(|()| Some(found));
                }
            }
        }
        Ok(None)
    }

    /// A run's `scenario.yaml` has this machine's paths. This file has none, and so can be committed.
    fn write_regression(&self, kept: &Folder) -> Result<()> {
        let whole = Yaml::parse(&Source::read(&kept.path.join(SCENARIO), MAX_FILE)?)?;
        let base =
            Yaml::from_text(self.order.file.file_name().unwrap_or_default().to_string_lossy(), &whole.place)
                .to_line();
        let mut text = format!(
            "# A failure that `testbed hunt` has found. To keep it as a test, copy this file beside \
             {base}.\nextends: {base}\n"
        );
        for key in ["name", "seed", "engine", "clock", "params"] {
            text.extend(whole.get(key).map(|value| format!("{key}: {}\n", value.to_line())));
        }
        text += "timeline:\n";
        let entries = whole.get("timeline").map(Yaml::one_or_more).unwrap_or_default();
        text.extend(entries.iter().map(|entry| format!("  - {}\n", entry.to_line())));
        Ok(kept.write(REGRESSION, text)?)
    }
}
