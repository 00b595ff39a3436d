//! Makes a study's runs: side by side while they stay faithful, and only those not yet made.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{IsTerminal, Read, Seek, Write};
use std::process::{Child, Stdio};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::SIGINT;
use testbed_host::{HostError, Result, Step, cpus, this_program};
use testbed_input::words::duration;
use testbed_results::folder::Folder;
use testbed_results::metrics::Verdict;

use super::design::{Company, Run};
use super::order::{Order, TRIES, clear, set_aside};
use super::results::finished;
use crate::repeat;

const POLL: Duration = Duration::from_millis(20);
/// Runs in real time start this far apart, since starting is their busiest moment.
const STAGGER: Duration = Duration::from_secs(1);

struct Job<'a> {
    run: &'a Run,
    company: Company,
    tries: u32,
}

struct Worker<'a> {
    job: Job<'a>,
    child: Child,
    complaints: File,
    had_company: bool,
    started: Instant,
}

struct Sweep<'a> {
    folder: &'a Folder,
    /// What to call each run, by its folder.
    names: IndexMap<&'a str, String>,
    /// Every run holds this too, so that a new sweep waits for the runs of one that was killed.
    lock: File,
    waiting: VecDeque<Job<'a>>,
    workers: Vec<Worker<'a>>,
    jobs: usize,
    /// How many runs in real time may go at once. It halves when one of several is degraded, and grows
    /// by one when a run is faithful.
    window: usize,
    /// When it last halved. Runs that started before then say nothing about the new window.
    halved: Instant,
    next_start: Instant,
    bar: ProgressBar,
    began: Instant,
    made: usize,
}

/// Returns whether it got through all of them, and was not interrupted.
pub fn make_runs(order: &Order<'_>) -> Result<bool> {
    let (lock, interrupted) = order.begin()?;
    let (&Order { folder, jobs, .. }, runs) = (order, order.design.runs());
    let mut waiting: Vec<_> =
        order.open_runs()?.into_iter().map(|(run, company)| Job { run, company, tries: 0 }).collect();
    waiting.sort_by_key(|job| job.company);
    let bar = if std::io::stderr().is_terminal() {
        ProgressBar::new(runs.len() as u64)
    } else {
        ProgressBar::hidden()
    };
    bar.set_style(
        ProgressStyle::with_template("{bar:24.cyan/dim} {wide_msg}")
            .expect("the template is valid")
            .progress_chars("━━─"),
    );
    bar.set_length(runs.len() as u64);
    bar.set_position((runs.len() - waiting.len()) as u64);
    let (jobs, now) = (jobs.unwrap_or(cpus()), Instant::now());
    let mut sweep = Sweep {
        folder,
        names: order.design.run_names(),
        lock,
        waiting: waiting.into(),
        workers: Vec::new(),
        jobs,
        window: jobs,
        halved: now,
        next_start: now,
        bar,
        began: now,
        made: 0,
    };
    while !(sweep.waiting.is_empty() && sweep.workers.is_empty()) {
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
    fn say(&self, line: &str) {
        self.bar.suspend(|| drop(writeln!(std::io::stderr(), "{line}")));
    }

    fn name(&self, job: &Job<'_>) -> &str {
        &self.names[&*job.run.folder]
    }

    fn has_room(&self) -> bool {
        let Some(next) = self.waiting.front() else { return false };
        let is_alone = |job: &Job<'_>| job.tries + 1 >= TRIES || job.company == Company::None;
        let room = if next.company == Company::Any { self.jobs.min(cpus()) } else { self.window };
        let is_time = next.company == Company::Any || Instant::now() >= self.next_start;
        self.workers.is_empty()
            || (is_time
                && self.workers.len() < room
                && !is_alone(next)
                && self
                    .workers
                    .iter()
                    .all(|worker| worker.job.company == next.company && !is_alone(&worker.job)))
    }

    fn start(&mut self) -> Result<()> {
        let Some(job) = self.waiting.pop_front() else { return Ok(()) };
        let out = self.folder.path.join(&job.run.folder);
        clear(&out)?;
        // In memory, so that a complaint about a full disk gets through.
        let complaints = File::from(
            nix::sys::memfd::memfd_create("complaints", nix::sys::memfd::MFdFlags::MFD_CLOEXEC)
                .step("start a run")?,
        );
        let mut command = this_program();
        command
            .args(["up", "--quiet", "--in-sweep", "--out"])
            .arg(out)
            .args(&job.run.arguments)
            .env_remove("GITHUB_STEP_SUMMARY");
        command
            .stdin(self.lock.try_clone().step("start a run")?)
            .stdout(Stdio::null())
            .stderr(complaints.try_clone().step("start a run")?);
        if self.jobs > cpus() {
            command.env(testbed_engine::NO_SPIN, "1");
        }
        let had_company = !self.workers.is_empty();
        self.workers.iter_mut().for_each(|worker| worker.had_company = true);
        self.workers.push(Worker {
            job,
            child: command.spawn().step("start a run")?,
            complaints,
            had_company,
            started: Instant::now(),
        });
        self.next_start = Instant::now() + STAGGER;
        Ok(())
    }

    fn collect(&mut self) -> Result<()> {
        while let Some(index) =
            self.workers.iter_mut().position(|worker| !matches!(worker.child.try_wait(), Ok(None)))
        {
            let Worker { mut job, mut child, mut complaints, had_company, started } =
                self.workers.remove(index);
            let (status, out) =
                (child.wait().step("wait for a run")?, self.folder.path.join(&job.run.folder));
            let Some(summary) = finished(&Folder::at(&out)).filter(|_| matches!(status.code(), Some(0 | 1)))
            else {
                // Ctrl-C reaches the runs as it reaches us.
                if status.code() == Some(130)
                    || std::os::unix::process::ExitStatusExt::signal(&status) == Some(SIGINT)
                {
                    self.waiting.push_back(job);
                    return Ok(());
                }
                let mut said = String::new();
                complaints
                    .rewind()
                    .and_then(|()| complaints.read_to_string(&mut said))
                    .step("hear from a run")?;
                let error = HostError::new(format!(
                    "the run {} ended with {status}: {}",
                    job.run.folder,
                    said.trim().trim_start_matches("× ")
                ));
                return Err(error.remedy("the finished runs are kept; give the same command again to go on"));
            };
            job.tries += 1;
            if summary.fidelity.verdict == Verdict::Degraded
                && job.tries < TRIES
                && job.company != Company::Any
            {
                if had_company && started > self.halved {
                    (self.window, self.halved) = ((self.window / 2).max(1), Instant::now());
                }
                self.say(&format!(
                    "{} was degraded ({}); it will be made again, {} at a time",
                    self.name(&job),
                    summary.fidelity.reasons.join("; "),
                    self.window
                ));
                set_aside(&out)?;
                self.waiting.insert(self.waiting.partition_point(|other| other.company <= job.company), job);
            } else {
                if summary.fidelity.verdict == Verdict::Faithful && started > self.halved {
                    self.window = (self.window + 1).min(self.jobs);
                }
                self.report(&job);
                if !summary.passed && job.company == Company::Any {
                    self.say(&format!(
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
        self.bar.inc(1);
        let left = self.began.elapsed().as_secs_f64() / self.made as f64
            * (self.waiting.len() + self.workers.len()) as f64;
        let status = format!(
            "{} of {} runs, about {} left",
            self.bar.position(),
            self.bar.length().unwrap_or(0),
            duration(left.round())
        );
        if self.bar.is_hidden() {
            self.say(&format!("{status}: {} is done", self.name(job)))
        } else {
            self.bar.set_message(status)
        }
    }
}

impl Drop for Sweep<'_> {
    fn drop(&mut self) {
        for worker in &self.workers {
            // A run that has ended already needs no signal.
            let _ = kill(Pid::from_raw(worker.child.id() as i32), Signal::SIGINT);
        }
        self.workers.iter_mut().for_each(|worker| {
            drop(testbed_host::patience::wait(&mut worker.child, Duration::from_secs(60)))
        });
        self.bar.finish_and_clear();
    }
}
