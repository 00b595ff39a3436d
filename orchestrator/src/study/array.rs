//! Makes a study's runs as Slurm job arrays. Each task is one run, which writes to the study's folder itself.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use testbed_host::{HostError, Result, Step};
use testbed_input::words::printable;
use testbed_results::folder::Folder;
use testbed_results::metrics::Verdict;

use super::design::Run;
use super::order::{Order, TRIES, set_aside};
use super::results::finished;
use crate::cluster::slurm;

/// In the study's folder: the number of the array under way, its script, and what its tasks printed.
const JOB: &str = ".slurm-job";
const SCRIPT: &str = ".slurm-script";
const OUTPUT: &str = "slurm";
/// Slurm's default for the size of an array.
const MAX_TASKS: usize = 1000;
/// The controller is asked about the job less often as it goes on, down to this.
const SLOWEST_POLL: Duration = Duration::from_secs(15);

/// Returns whether it got through all the runs, and was not interrupted.
pub fn make_runs(order: &Order<'_>) -> Result<bool> {
    let (&Order { folder, jobs, .. }, (_lock, interrupted)) = (order, order.begin()?);
    let array = Array { folder, jobs, interrupted: &interrupted };
    // A sweep that was killed has left its array going, and those runs are as good as any.
    if let Ok(job) = fs::read_to_string(folder.path.join(JOB))
        && !array.wait_for(&job, &[])?
    {
        return Ok(false);
    }
    let mut waiting: Vec<_> = order.open_runs()?.into_iter().map(|(run, _)| run).collect();
    let names = order.design.run_names();
    for tries in 1..=TRIES {
        for batch in waiting.chunks(MAX_TASKS) {
            let job = array.submit(batch)?;
            if !array.wait_for(&job, batch)? {
                return Ok(false);
            }
            array.check(&job, batch)?;
        }
        waiting.retain(|run| tries < TRIES && array.verdict_of(run) == Some(Verdict::Degraded));
        for run in &waiting {
            eprintln!("{} was degraded; it will be made again", names[&*run.folder]);
            set_aside(&folder.path.join(&run.folder))?;
        }
    }
    Ok(true)
}

struct Array<'a> {
    folder: &'a Folder,
    jobs: Option<usize>,
    interrupted: &'a AtomicBool,
}

impl Array<'_> {
    /// `None` unless the run has finished.
    fn verdict_of(&self, run: &Run) -> Option<Verdict> {
        finished(&Folder::at(&self.folder.path.join(&run.folder))).map(|summary| summary.fidelity.verdict)
    }

    /// Returns the job's number.
    fn submit(&self, runs: &[&Run]) -> Result<String> {
        let program = std::env::current_exe().step("find this program")?;
        let mut script = "#!/bin/sh\nunset GITHUB_STEP_SUMMARY\ncase $SLURM_ARRAY_TASK_ID in\n".to_owned();
        for (index, run) in runs.iter().enumerate() {
            let out = self.folder.path.join(&run.folder);
            let (program, out) = (program.to_string_lossy(), out.to_string_lossy());
            let words = [&*program, "up", "--quiet", "--out", &out]
                .into_iter()
                .chain(run.arguments.iter().map(String::as_str));
            script += &format!(
                "{index}) exec {} ;;\n",
                shlex::try_join(words).map_err(std::io::Error::other).step("write the job's script")?
            );
        }
        self.folder.write(SCRIPT, script + "esac\n")?;
        fs::create_dir_all(self.folder.path.join(OUTPUT)).step("make a folder for the tasks' output")?;
        let arguments = [
            format!(
                "--array=0-{}{}",
                runs.len() - 1,
                self.jobs.map_or_else(String::new, |jobs| format!("%{jobs}"))
            ),
            format!("--chdir={}", self.folder.path.display()),
            format!("--output={OUTPUT}/%A_%a.out"),
            self.folder.path.join(SCRIPT).display().to_string(),
        ];
        // Other jobs on its machine would slow a run.
        let fixed = ["--parsable", "--job-name=testbed", "--nodes=1", "--exclusive", "--no-requeue"];
        let said = slurm::run(
            "sbatch",
            &fixed.into_iter().chain(arguments.iter().map(String::as_str)).collect::<Vec<_>>(),
        )?;
        let job = said.split(';').next().unwrap_or_default().to_owned();
        self.folder.write(JOB, &job).map(|()| job)
    }

    /// Returns `false` if it was interrupted, which cancels the job.
    fn wait_for(&self, job: &str, runs: &[&Run]) -> Result<bool> {
        let (began, mut open, mut next_poll) = (Instant::now(), runs.to_vec(), Instant::now());
        eprintln!("waiting for Slurm's job {}", printable(job));
        while !self.interrupted.load(Ordering::Relaxed) {
            if Instant::now() < next_poll {
                std::thread::sleep(Duration::from_millis(50));
                continue;
            }
            next_poll =
                Instant::now() + (began.elapsed() / 10).clamp(Duration::from_millis(500), SLOWEST_POLL);
            let is_queued = slurm::is_queued(job)?;
            if open.extract_if(.., |run| self.verdict_of(run).is_some()).count() > 0 {
                eprintln!("{} of {} runs", runs.len() - open.len(), runs.len());
            }
            if !is_queued {
                return fs::remove_file(self.folder.path.join(JOB))
                    .map(|()| true)
                    .step("note that the job has ended");
            }
        }
        slurm::run("scancel", &[job]).map(|_| false)
    }

    /// An error if a task has ended without results.
    fn check(&self, job: &str, runs: &[&Run]) -> Result<()> {
        let Some(index) = runs.iter().position(|run| self.verdict_of(run).is_none()) else { return Ok(()) };
        let run = &runs[index].folder;
        Err(match fs::read_to_string(self.folder.path.join(format!("{OUTPUT}/{job}_{index}.out"))) {
            Ok(said) => HostError::new(format!(
                "the run {run} did not finish: {}",
                said.trim().trim_start_matches("× ")
            ))
            .remedy("the finished runs are kept; give the same command again to go on"),
            Err(_) => HostError::new(format!(
                "the task for {run} was cancelled, or could not write to {}",
                self.folder.shown.display()
            ))
            .remedy("keep testbed, the scenarios and --out on a file system that the machines share"),
        })
    }
}
