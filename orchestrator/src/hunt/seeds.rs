//! Which seed comes next, and what is learnt from each.

use std::collections::BTreeSet;

use anyhow::Result;
use testbed_results::folder::Folder;

use super::Hunt;
use super::mix::Mix;
use super::record::undecided_file;
use super::trials::Trial;
use super::verdict::{Verdict, symptoms};

impl Hunt<'_> {
    pub(super) fn next_seed(&mut self) -> Option<u64> {
        if self.order.time.is_some_and(|time| self.wall_s() >= time.as_secs_f64())
            || self.record.is_hopeless()
        {
            return None;
        }
        let record = &mut self.record;
        let seed = self.seeds_again.pop_front().or_else(|| {
            let seed = record.first_seed.wrapping_add(record.seeds_begun);
            self.order
                .seeds
                .is_none_or(|most| record.seeds_begun < most)
                .then_some(seed)
                .inspect(|_| record.seeds_begun += 1)
        })?;
        record.seeds_open.insert(seed, None);
        Some(seed)
    }

    /// Takes in the result of a seed.
    pub(super) fn note(&mut self, trial: &Trial, verdict: Verdict) -> Result<()> {
        let seed = trial.number;
        match verdict {
            Verdict::HostFailed(how) => {
                self.meter.say(&format!("the run of seed {seed} {how}"));
                self.record.seeds_open.insert(seed, Some(how));
                return Ok(());
            }
            Verdict::Undecided(why) => {
                let reason = self.record.undecided.entry(why);
                let file = undecided_file(reason.index());
                let undecided = reason.or_default();
                undecided.seeds.add(seed);
                if undecided.seeds.count == 1 {
                    undecided.symptoms = symptoms(&trial.out);
                    self.keep(&trial.scenario(), &file)?;
                }
            }
            Verdict::Passed => {
                self.count_faults(trial, false)?;
                self.record.passed_seeds += 1;
            }
            Verdict::Failed(cause) => {
                let faults = self.count_faults(trial, true)?;
                self.note_failure(trial, cause, faults)?;
                self.record.failed_seeds += 1;
            }
        }
        self.record.seeds_open.remove(&seed);
        Ok(())
    }

    /// Returns the faults that the seed drew.
    fn count_faults(&mut self, trial: &Trial, has_failed: bool) -> Result<Vec<String>> {
        let ledger = Folder::at(&trial.out).read_ledger()?;
        let mix = Mix::of(&self.order.plan.scenario, trial.number);
        self.record.virtual_s += ledger.now;
        let (mut kinds, mut faults) = (BTreeSet::new(), Vec::new());
        for (_, drawn) in ledger.drawn {
            let Some(choice) = mix.choice(drawn.entry, drawn.choice).filter(|choice| choice.is_harmful)
            else {
                continue;
            };
            let tally = self.record.faults.entry(choice.label()).or_default();
            if drawn.plain.is_empty() {
                tally.missed += 1;
                continue;
            }
            tally.times += 1;
            if kinds.insert(choice.label()) {
                tally.seeds += 1;
                tally.failed_seeds += usize::from(has_failed);
            }
            faults.extend(drawn.plain);
        }
        Ok(faults)
    }
}
