//! Runs as a Slurm job array. Each task is one run, which writes to the shared folder itself.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use testbed_host::{HostError, Result, Step};
use testbed_input::words::printable;
use testbed_results::folder::Folder;

use super::{Ended, complaint, finished};
use crate::cluster::slurm;

/// In the folder: the number of the array under way, its script, and what its tasks printed.
const JOB: &str = ".slurm-job";
const SCRIPT: &str = ".slurm-script";
const OUTPUT: &str = "slurm";
/// The controller is asked about the job less often as it goes on, down to this.
const SLOWEST_POLL: Duration = Duration::from_secs(15);

/// A run's folder, and its arguments for `testbed up`.
type Task<'a> = (PathBuf, &'a [String]);

pub struct Array<'a> {
    pub folder: &'a Folder,
    /// The most tasks at once.
    pub jobs: Option<usize>,
    /// Each task gets a whole machine, since other jobs there would slow a run in real time.
    pub is_exclusive: bool,
    pub interrupted: &'a AtomicBool,
}

impl Array<'_> {
    /// Slurm's default for the size of an array.
    pub const MAX_TASKS: usize = 1000;

    /// Waits for the array of a command that was killed. Returns `false` if it was interrupted.
    pub fn wait_for_leftover(&self) -> Result<bool> {
        fs::read_to_string(self.folder.path.join(JOB)).map_or(Ok(true), |job| self.wait_for(&job, &[]))
    }

    /// Returns how each run ended, or `None` if it was interrupted.
    pub fn make(&self, tasks: &[Task<'_>]) -> Result<Option<Vec<Ended>>> {
        let job = self.submit(tasks)?;
        let endings =
            || tasks.iter().enumerate().map(|(index, task)| self.ending(&job, index, task)).collect();
        self.wait_for(&job, tasks)?.then(endings).transpose()
    }

    /// Removes what the tasks have printed.
    pub fn clear_output(&self) -> Result<()> {
        testbed_host::remove(&self.folder.path.join(OUTPUT)).step("remove the tasks' output")
    }

    /// Returns the job's number.
    fn submit(&self, tasks: &[Task<'_>]) -> Result<String> {
        let program = std::env::current_exe().step("find this program")?;
        let mut script = "#!/bin/sh\nunset GITHUB_STEP_SUMMARY\ncase $SLURM_ARRAY_TASK_ID in\n".to_owned();
        for (index, (out, arguments)) in tasks.iter().enumerate() {
            let (program, out) = (program.to_string_lossy(), out.to_string_lossy());
            let words = [&*program, "up", "--quiet", "--out", &out]
                .into_iter()
                .chain(arguments.iter().map(String::as_str));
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
                tasks.len() - 1,
                self.jobs.map_or_else(String::new, |jobs| format!("%{jobs}"))
            ),
            format!("--chdir={}", self.folder.path.display()),
            format!("--output={OUTPUT}/%A_%a.out"),
            self.folder.path.join(SCRIPT).display().to_string(),
        ];
        let mut words = vec!["--parsable", "--job-name=testbed", "--nodes=1", "--no-requeue"];
        words.extend(self.is_exclusive.then_some("--exclusive"));
        words.extend(arguments.iter().map(String::as_str));
        let said = slurm::run("sbatch", &words)?;
        let job = said.split(';').next().unwrap_or_default().to_owned();
        self.folder.write(JOB, &job).map(|()| job)
    }

    /// Returns `false` if it was interrupted, which cancels the job.
    fn wait_for(&self, job: &str, tasks: &[Task<'_>]) -> Result<bool> {
        let began = Instant::now();
        let mut open = tasks.to_vec();
        let mut next_poll = Instant::now();
        eprintln!("waiting for Slurm's job {}", printable(job));
        while !self.interrupted.load(Ordering::Relaxed) {
            if Instant::now() < next_poll {
                std::thread::sleep(Duration::from_millis(50));
                continue;
            }
            next_poll =
                Instant::now() + (began.elapsed() / 10).clamp(Duration::from_millis(500), SLOWEST_POLL);
            let is_queued = slurm::is_queued(job)?;
            if open.extract_if(.., |(out, _)| finished(out).is_some()).count() > 0 {
                eprintln!("{} of {} runs", tasks.len() - open.len(), tasks.len());
            }
            if !is_queued {
                return fs::remove_file(self.folder.path.join(JOB))
                    .map(|()| true)
                    .step("note that the job has ended");
            }
        }
        slurm::run("scancel", &[job]).map(|_| false)
    }

    fn ending(&self, job: &str, index: usize, (out, _): &Task<'_>) -> Result<Ended> {
        if let Some(summary) = finished(out) {
            return Ok(Ended::Finished(Box::new(summary)));
        }
        match fs::read_to_string(self.folder.path.join(format!("{OUTPUT}/{job}_{index}.out"))) {
            Ok(said) => Ok(Ended::Unfinished(format!("did not finish: {}", complaint(&said)))),
            Err(_) => Err(HostError::new(format!(
                "the task for {} was cancelled, or could not write to {}",
                out.strip_prefix(&self.folder.path).unwrap_or(out).display(),
                self.folder.shown.display()
            ))
            .remedy("keep testbed, the scenarios and --out on a file system that the machines share")),
        }
    }
}
