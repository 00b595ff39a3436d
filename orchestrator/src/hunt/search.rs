//! Tries seeds, and stops to shrink the first failure of each cause.

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use testbed_host::{HostError, Step, remove};
use testbed_input::words::{counted, duration, printable};
use testbed_input::{Problem, Source, Yaml};
use testbed_model::fault::{Action, Anchor};
use testbed_model::plan::Plan;
use testbed_model::scenario::{Overrides, Scenario, Stop};
use testbed_results::folder::{Folder, SCENARIO};
use testbed_results::metrics::FORMAT;

use super::mix::Mix;
use super::plain::{self, Timeline};
use super::record::{
    FAILURES, Failure, MOST_CAUSES, MOST_KEPT, REGRESSION, Record, State, UNDECIDED, failure_folder,
    undecided_file,
};
use super::report::tally;
use super::shrink::shrink;
use super::trials::{Trial, Trials};
use super::verdict::Verdict;
use crate::runner::{self, Meter};

/// After so many runs for one failure, the smallest timeline so far is taken.
const MOST_SHRINKING_RUNS: usize = 200;
/// If a seed's plain timeline does not fail as the seed did, the next seeds with that cause are tried, up to so many.
const MOST_SEEDS_TO_SHRINK: usize = 10;
/// Without a terminal, the progress is printed this often.
const STATUS_PERIOD: Duration = Duration::from_secs(30);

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
        let help = "add one like { at: ready, every: 1s..5s, for: 1s..8s, any: [crash: { pick: 1 }, pause: { pick: 1 }] }";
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

/// Returns what is known by the end, and the error that cut the hunt short, if one did.
pub fn hunt(order: &Order<'_>) -> Result<(Record, Result<()>)> {
    let lock = runner::lock(order.folder, "hunt")?;
    let interrupted = crate::run::interrupt_flag()?;
    let record = order.resume_or_begin()?;
    let mut hunt = Hunt {
        order,
        trials: Trials::new(order.folder, lock, order.jobs, order.on_slurm, &interrupted)?,
        seeds_again: record.seeds_open.keys().copied().collect(),
        earlier_s: record.wall_s,
        record,
        began: Instant::now(),
        meter: Meter::new(),
        last_status: Instant::now(),
    };
    let ending = hunt.search();
    hunt.record.is_finished = ending.is_ok();
    hunt.save()?;
    hunt.trials.finish();
    Ok((hunt.record, ending))
}

impl Order<'_> {
    fn resume_or_begin(&self) -> Result<Record> {
        let (scenario, folder) = (&self.plan.scenario, self.folder);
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
                "going on from an earlier hunt ({}): the scenario and the files that it names are unchanged, but what a program loads by itself is not checked; --fresh begins again",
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

struct Hunt<'a> {
    order: &'a Order<'a>,
    record: Record,
    trials: Trials<'a>,
    /// Those that an earlier hunt left open.
    seeds_again: VecDeque<u64>,
    /// The time that earlier hunts took.
    earlier_s: f64,
    began: Instant,
    meter: Meter,
    last_status: Instant,
}

impl Hunt<'_> {
    fn search(&mut self) -> Result<()> {
        loop {
            let to_shrink = self.record.failures.iter().position(|failure| failure.state == State::ToShrink);
            while to_shrink.is_none()
                && self.trials.under_way() < self.trials.width
                && let Some(seed) = self.next_seed()
            {
                let scenario = &self.order.plan.scenario;
                self.trials.start(seed, &scenario.variant(seed, Mix::of(scenario, seed).timeline()))?;
            }
            match (self.trials.under_way(), to_shrink) {
                (0, None) => return Ok(()),
                (0, Some(index)) => self.shrink(index)?,
                _ => self
                    .trials
                    .wait()?
                    .into_iter()
                    .try_for_each(|(trial, verdict)| self.note(&trial, verdict))?,
            }
            self.save()?;
            self.show(tally(&self.record));
        }
    }

    fn wall_s(&self) -> f64 {
        self.earlier_s + self.began.elapsed().as_secs_f64()
    }

    fn next_seed(&mut self) -> Option<u64> {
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

    fn save(&mut self) -> Result<()> {
        self.record.wall_s = (self.wall_s() * 10.0).round() / 10.0;
        Ok(self.record.write(self.order.folder)?)
    }

    fn show(&mut self, status: String) {
        let of_time = self.order.time.map_or(0.0, |time| self.wall_s() / time.as_secs_f64());
        let of_seeds = self.order.seeds.map_or(0.0, |seeds| self.record.seeds_tried() as f64 / seeds as f64);
        if self.meter.has_bar() {
            self.meter.show(of_time.max(of_seeds), status);
        } else if self.last_status.elapsed() >= STATUS_PERIOD {
            self.last_status = Instant::now();
            self.meter.say(&status);
        }
    }

    /// Takes in the result of a seed.
    fn note(&mut self, trial: &Trial, verdict: Verdict) -> Result<()> {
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
                let seeds = reason.or_default();
                seeds.add(seed);
                if seeds.count == 1 {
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
        let (ledger, mix) =
            (Folder::at(&trial.out).read_ledger()?, Mix::of(&self.order.plan.scenario, trial.number));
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

    fn note_failure(&mut self, trial: &Trial, cause: String, faults: Vec<String>) -> Result<()> {
        let (failures, seed) = (&mut self.record.failures, trial.number);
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
            (failure.state, failure.seed, failure.faults_drawn, failure.faults) =
                (State::ToShrink, seed, faults.len(), faults);
            self.keep(&trial.out, &failure_folder(index))?;
        }
        Ok(())
    }

    /// Moves a trial's file or folder to a `name` within the hunt's folder.
    fn keep(&self, path: &Path, name: &str) -> Result<()> {
        let kept = self.order.folder.path.join(name);
        // What it replaces is removed last, so that a hunt which is killed here is not left with half a folder.
        let replaced = path.with_added_extension("replaced");
        let replace = || {
            fs::create_dir_all(kept.parent().expect("it is within the hunt's folder"))?;
            if kept.exists() {
                fs::rename(&kept, &replaced)?;
            }
            fs::rename(path, &kept).and_then(|()| remove(&replaced))
        };
        Ok(replace().step(format_args!("keep {name}"))?)
    }

    /// Starts from the run that is kept for a failure, so that it can go on after an interruption.
    fn shrink(&mut self, index: usize) -> Result<()> {
        let kept = Folder::at(&self.order.folder.path.join(failure_folder(index)));
        let plan = Plan::new(Scenario::load(&kept.path.join(SCENARIO), &Overrides::default())?)?;
        let timeline = plain::of_run(&plan, &kept.read_ledger()?)?;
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
        self.meter.say(&format!("failure {}: {}", index + 1, super::report::outcome_of_shrinking(failure)));
        Ok(())
    }

    /// Runs timelines in place of a failure's own, until one fails in the same way, and keeps that run.
    /// If they `are_decisive`, a run that the host has spoilt is an error, and not just a timeline that is passed over.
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
            let (seed, same) = (failure.seed, Verdict::Failed(failure.cause.clone()));
            let (faults, runs) =
                (counted(failure.faults.len(), "fault"), counted(failure.shrinking_runs, "run"));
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
                    self.keep(&trial.out, &failure_folder(index))?;
                    self.record.failures[index].faults =
                        plain::faults(&timelines[found]).map(Yaml::to_line).collect();
                    return self.save().map(|()| Some(found));
                }
            }
        }
        Ok(None)
    }

    /// A run's `scenario.yaml` has this machine's paths. This file has none, and so can be committed.
    fn write_regression(&self, kept: &Folder) -> Result<()> {
        let whole =
            Yaml::parse(&Source::read(&kept.path.join(SCENARIO), testbed_model::scenario::MAX_FILE)?)?;
        let base =
            Yaml::from_text(self.order.file.file_name().unwrap_or_default().to_string_lossy(), &whole.place)
                .to_line();
        let mut text = format!(
            "# A failure that `testbed hunt` has found. To keep it as a test, copy this file beside {base}.\nextends: {base}\n"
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
