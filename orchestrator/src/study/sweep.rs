//! Makes a study's runs: side by side while they stay faithful, and only those not yet made.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use testbed_host::{Result, cpus};
use testbed_input::words::duration;
use testbed_results::folder::Folder;
use testbed_results::metrics::Verdict;

use super::design::{Run, Sharing};
use super::order::{Order, TRIES, clear, set_aside, unfinished};
use crate::repeat;
use crate::runner::{Ended, Meter, POLL, Pool};

/// Runs in real time start this far apart, since starting is their busiest moment.
const STAGGER: Duration = Duration::from_secs(1);

struct Job<'a> {
    run: &'a Run,
    sharing: Sharing,
    tries: u32,
}

struct Worker<'a> {
    job: Job<'a>,
    had_company: bool,
    started: Instant,
}

struct Sweep<'a> {
    folder: &'a Folder,
    /// What to call each run, by its folder.
    names: IndexMap<&'a str, String>,
    waiting: VecDeque<Job<'a>>,
    workers: Pool<Worker<'a>>,
    jobs: usize,
    /// How many runs in real time may go at once. It halves when one of several is degraded, and grows
    /// by one when a run is faithful.
    window: usize,
    /// When it last halved. Runs that started before then say nothing about the new window.
    halved: Instant,
    next_start: Instant,
    meter: Meter,
    began: Instant,
    made: usize,
}

/// Returns whether it got through all of them, and was not interrupted.
pub fn make_runs(order: &Order<'_>) -> Result<bool> {
    let (lock, interrupted) = order.begin()?;
    let &Order { folder, jobs, .. } = order;
    let mut waiting: Vec<_> =
        order.open_runs()?.into_iter().map(|(run, sharing)| Job { run, sharing, tries: 0 }).collect();
    waiting.sort_by_key(|job| job.sharing);
    let jobs = jobs.unwrap_or(cpus());
    let now = Instant::now();
    let mut sweep = Sweep {
        folder,
        names: order.design.run_names(),
        waiting: waiting.into(),
        workers: Pool::new(lock, jobs),
        jobs,
        window: jobs,
        halved: now,
        next_start: now,
        meter: Meter::new(),
        began: now,
        made: 0,
    };
    while sweep.runs_left() > 0 {
        if interrupted.load(Ordering::Relaxed) {
            return Ok(false);
        }
        sweep.collect()?;
        while sweep.has_room() {
            sweep.start()?;
        }
        std::thread::sleep(POLL);
    }
    Ok(true)
}

impl Sweep<'_> {
    fn runs_left(&self) -> usize {
        self.waiting.len() + self.workers.jobs().len()
    }

    fn name(&self, job: &Job<'_>) -> &str {
        &self.names[&*job.run.folder]
    }

    fn has_room(&self) -> bool {
        let Some(next) = self.waiting.front() else { return false };
        let is_alone = |job: &Job<'_>| job.tries + 1 >= TRIES || job.sharing == Sharing::None;
        let room = if next.sharing == Sharing::Any { self.jobs.min(cpus()) } else { self.window };
        let is_time = next.sharing == Sharing::Any || Instant::now() >= self.next_start;
        let running = self.workers.jobs().len();
        running == 0
            || (is_time
                && running < room
                && !is_alone(next)
                && self
                    .workers
                    .jobs()
                    .all(|worker| worker.job.sharing == next.sharing && !is_alone(&worker.job)))
    }

    fn start(&mut self) -> Result<()> {
        let Some(job) = self.waiting.pop_front() else { return Ok(()) };
        let out = self.folder.path.join(&job.run.folder);
        clear(&out)?;
        let had_company = self.workers.jobs().len() > 0;
        let arguments = &job.run.arguments;
        for worker in self.workers.jobs_mut() {
            worker.had_company = true;
        }
        self.workers.start(Worker { job, had_company, started: Instant::now() }, out, arguments)?;
        self.next_start = Instant::now() + STAGGER;
        Ok(())
    }

    fn collect(&mut self) -> Result<()> {
        while let Some((Worker { mut job, had_company, started }, ended)) = self.workers.collect()? {
            let summary = match ended {
                Ended::Finished(summary) => summary,
                Ended::Interrupted => {
                    self.waiting.push_back(job);
                    return Ok(());
                }
                Ended::Unfinished(how) => return Err(unfinished(job.run, &how)),
            };
            job.tries += 1;
            if summary.fidelity.verdict == Verdict::Degraded
                && job.tries < TRIES
                && job.sharing != Sharing::Any
            {
                if had_company && started > self.halved {
                    self.window = (self.window / 2).max(1);
                    self.halved = Instant::now();
                }
                self.meter.say(&format!(
                    "{} was degraded ({}); it will be made again, {} at a time",
                    self.name(&job),
                    summary.fidelity.reasons.join("; "),
                    self.window
                ));
                set_aside(&self.folder.path.join(&job.run.folder))?;
                self.waiting.insert(self.waiting.partition_point(|other| other.sharing <= job.sharing), job);
            } else {
                if summary.fidelity.verdict == Verdict::Faithful && started > self.halved {
                    self.window = (self.window + 1).min(self.jobs);
                }
                self.report(&job);
                if !summary.passed && job.sharing == Sharing::Any {
                    self.meter.say(&format!(
                        "{} failed; to have it again: {}",
                        self.name(&job),
                        repeat::command(&job.run.arguments)
                    ));
                }
            }
        }
        Ok(())
    }

    fn report(&mut self, job: &Job<'_>) {
        self.made += 1;
        let left = self.runs_left();
        let all = self.names.len();
        let time_left = self.began.elapsed().as_secs_f64() / self.made as f64 * left as f64;
        let status = format!("{} of {all} runs, about {} left", all - left, duration(time_left.round()));
        if self.meter.has_bar() {
            self.meter.show((all - left) as f64 / all as f64, status);
        } else {
            self.meter.say(&format!("{status}: {} is done", self.name(job)));
        }
    }
}
