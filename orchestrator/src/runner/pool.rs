//! Runs side by side on this machine.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use testbed_host::{Result, Step, cpus, this_program};

use super::{Ended, complaint, finished};

/// How long to sleep between two calls of [`Pool::collect`].
pub const POLL: Duration = Duration::from_millis(20);

/// The runs under way, each with the caller's note `J` of what it is for. Dropping the pool interrupts them.
pub struct Pool<J> {
    /// Every run holds this too, so that a new command waits for the runs of one that was killed.
    lock: File,
    may_exceed_processors: bool,
    workers: Vec<Worker<J>>,
}

struct Worker<J> {
    job: J,
    out: PathBuf,
    child: Child,
    complaints: File,
}

impl<J> Pool<J> {
    pub fn new(lock: File, most_at_once: usize) -> Self {
        Self { lock, may_exceed_processors: most_at_once > cpus(), workers: Vec::new() }
    }

    pub fn jobs(&self) -> impl ExactSizeIterator<Item = &J> {
        self.workers.iter().map(|worker| &worker.job)
    }

    pub fn jobs_mut(&mut self) -> impl Iterator<Item = &mut J> {
        self.workers.iter_mut().map(|worker| &mut worker.job)
    }

    /// Starts `testbed up` with these arguments.
    pub fn start(&mut self, job: J, out: PathBuf, arguments: &[String]) -> Result<()> {
        // In memory, so that a complaint about a full disk gets through.
        let complaints = File::from(memfd_create("complaints", MFdFlags::MFD_CLOEXEC).step("start a run")?);
        let mut command = this_program();
        command
            .args(["up", "--quiet", "--in-sweep", "--out"])
            .arg(&out)
            .args(arguments)
            .env_remove("GITHUB_STEP_SUMMARY");
        command
            .stdin(self.lock.try_clone().step("start a run")?)
            .stdout(Stdio::null())
            .stderr(complaints.try_clone().step("start a run")?);
        if self.may_exceed_processors {
            command.env(testbed_engine::NO_SPIN, "1");
        }
        self.workers.push(Worker { job, out, child: command.spawn().step("start a run")?, complaints });
        Ok(())
    }

    /// A run that has ended, if there is one.
    pub fn collect(&mut self) -> Result<Option<(J, Ended)>> {
        let has_ended = |worker: &mut Worker<J>| !matches!(worker.child.try_wait(), Ok(None));
        let Some(Worker { job, out, mut child, mut complaints }) =
            self.workers.extract_if(.., has_ended).next()
        else {
            return Ok(None);
        };
        let status = child.wait().step("wait for a run")?;
        let ended = match finished(&out).filter(|_| matches!(status.code(), Some(0 | 1))) {
            Some(summary) => Ended::Finished(Box::new(summary)),
            // Ctrl-C reaches the runs as it reaches us.
            None if status.code() == Some(130) || status.signal() == Some(Signal::SIGINT as i32) => {
                Ended::Interrupted
            }
            None => {
                let mut said = String::new();
                complaints
                    .rewind()
                    .and_then(|()| complaints.read_to_string(&mut said))
                    .step("hear from a run")?;
                Ended::Unfinished(format!("ended with {status}: {}", complaint(&said)))
            }
        };
        Ok(Some((job, ended)))
    }
}

impl<J> Drop for Pool<J> {
    fn drop(&mut self) {
        for worker in &self.workers {
            // A run that has ended already needs no signal.
            let _ = kill(Pid::from_raw(worker.child.id() as i32), Signal::SIGINT);
        }
        for worker in &mut self.workers {
            let _ = testbed_host::patience::wait(&mut worker.child, Duration::from_secs(60));
        }
    }
}
