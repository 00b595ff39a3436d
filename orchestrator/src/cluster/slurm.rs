//! Slurm's commands. Options that are not set here can be set by their own variables, like `SLURM_PARTITION`.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use testbed_host::{HostError, Result, Step};

use super::AGENT_ARGUMENT;
use super::message::{AgentFailure, AgentSetup};
use super::remote::on_machine;

/// How long srun gets to pass on an agent's last words, to end by itself, and then to end after a signal.
const PATIENCE: Duration = Duration::from_secs(3);
/// Past the two minutes for which Slurm's commands retry a busy controller.
const ANSWER_WITHIN: Duration = Duration::from_secs(180);
/// Variables that begin like this would hide our jobs from the commands that we ask about them.
const FILTERS: [&str; 2] = ["SQUEUE_", "SCANCEL_"];
/// What salloc says when all is well.
const CHATTER: [&str; 2] = ["salloc: Granted job allocation", "salloc: Relinquishing job allocation"];

fn variables() -> impl Iterator<Item = (String, OsString)> {
    std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)))
}

fn missing(program: &str, error: &std::io::Error) -> HostError {
    HostError::new(format!("cannot run {program}: {error}"))
        .remedy("run this where Slurm's commands are, or leave out --slurm")
}

/// Runs one of Slurm's commands to its end, and returns what it printed.
pub fn run(program: &str, arguments: &[&str]) -> Result<String> {
    let mut command = Command::new(program);
    for (name, _) in variables().filter(|(name, _)| FILTERS.iter().any(|prefix| name.starts_with(prefix))) {
        command.env_remove(name);
    }
    let output = testbed_host::patience::output(command.args(arguments).process_group(0), ANSWER_WITHIN);
    match output.map_err(|error| missing(program, &error))? {
        output if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned()),
        output => Err(HostError::new(String::from_utf8_lossy(&output.stderr).trim())),
    }
}

/// Whether any task of a job array is still to run or running.
pub fn is_queued(job: &str) -> Result<bool> {
    // Asking for the job by its number is an error once Slurm has forgotten it.
    let queue = run("squeue", &["--me", "--all", "--noheader", "--format=%F"])?;
    Ok(queue.lines().any(|line| line.trim() == job))
}

/// srun, in a new job that has whole machines.
///
/// `srun --exclusive` would get such a job too, but would give each task one processor of it.
fn srun_in_own_job(machines: u16) -> Command {
    let mut command = Command::new("salloc");
    for (name, value) in variables() {
        let own_name = name.strip_prefix("SLURM_").map(|option| format!("SALLOC_{option}"));
        command.envs(own_name.map(|own_name| (own_name, value)));
    }
    command.arg(format!("--nodes={machines}")).args([
        "--exclusive",
        "--job-name=testbed",
        "--no-bell",
        "srun",
    ]);
    command
}

/// Passes on what srun says, and reports each way in which the agents may have failed to start.
fn listen(complaints: ChildStderr, failures: &Sender<HostError>) {
    let mut last = String::new();
    let mut first_exit = None;
    for line in BufReader::new(complaints).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line).into_owned();
        if let Some(AgentFailure { machine, error }) = AgentFailure::in_line(&line) {
            let _ = failures.send(on_machine(&machine, error));
        } else if !CHATTER.iter().any(|chatter| line.starts_with(chatter)) {
            let _ = writeln!(std::io::stderr(), "{line}");
            if let Some(error) = exit_in(&line).filter(|_| first_exit.is_none()) {
                first_exit = Some(error.clone());
                // The agent's last words say more, but they reach srun by another way and may come second.
                let failures = failures.clone();
                thread::spawn(move || {
                    thread::sleep(PATIENCE);
                    failures.send(error)
                });
            }
            last = line;
        }
    }
    let _ = failures.send(first_exit.unwrap_or_else(|| {
        HostError::new(format!("Slurm did not start the agents: {last}"))
            .remedy("see `sinfo` for the machines that there are")
    }));
}

/// Reads a line like `srun: error: m2: task 1: Exited with exit code 13`.
fn exit_in(line: &str) -> Option<HostError> {
    let end = line.strip_prefix("srun: error: ").filter(|end| end.contains(": task"))?;
    Some(HostError::new(format!("an agent did not start: {end}")).remedy(
        "see whether that machine can run programs from /tmp, or name another folder in \
         TESTBED_SLURM_SCRATCH",
    ))
}

/// The agents, as one step of a job.
pub(super) struct Srun {
    child: Child,
    failures: Receiver<HostError>,
    is_own_job: bool,
    /// Known once an agent has said.
    pub job: Option<String>,
}

impl Srun {
    /// Slurm copies this program to `program` on each machine.
    pub fn start(machines: u16, program: &Path, setup: &AgentSetup) -> Result<Self> {
        let is_own_job = std::env::var_os("SLURM_JOB_ID").is_none();
        let mut command = if is_own_job { srun_in_own_job(machines) } else { Command::new("srun") };
        command
            .args([
                format!("--nodes={machines}"),
                format!("--ntasks={machines}"),
                format!("--bcast={}", program.display()),
            ])
            .args([
                "--ntasks-per-node=1",
                "--job-name=testbed",
                "--chdir=/",
                "--input=all",
                "--mpi=none",
                "--cpu-bind=none",
            ])
            // If one agent dies, the others still have results to hand in.
            .args(["--kill-on-bad-exit=0", "--wait=0"])
            .arg("--overlap")
            .env_remove("SLURM_EXCLUSIVE")
            .arg(std::env::current_exe().step("find this program")?)
            .arg(AGENT_ARGUMENT);
        // Out of reach of the terminal's Ctrl-C, which is for the coordinator to act on.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut child =
            command.spawn().map_err(|error| missing(&command.get_program().to_string_lossy(), &error))?;
        // If srun has failed already, its complaint says why.
        let _ = serde_json::to_writer(child.stdin.take().expect("it was piped"), setup);
        let complaints = child.stderr.take().expect("it was piped");
        let (failed, failures) = mpsc::channel();
        thread::spawn(move || listen(complaints, &failed));
        Ok(Self { child, failures, is_own_job, job: None })
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// An error if it has ended, or one of the agents has.
    pub fn check(&self) -> Result<()> {
        self.failures.try_recv().map_or(Ok(()), Err)
    }

    fn wait(&mut self, time: Duration) -> bool {
        let deadline = Instant::now() + time;
        while !self.has_ended() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        self.has_ended()
    }
}

impl Drop for Srun {
    fn drop(&mut self) {
        // Agents end when their connections do. srun lingers only if it is still queued,
        // or one is out of reach.
        if self.wait(if self.job.is_some() { PATIENCE } else { Duration::ZERO }) {
            return;
        }
        // salloc gives up its job on a hang-up.
        let signal = if self.is_own_job { Signal::SIGHUP } else { Signal::SIGTERM };
        let _ = kill(Pid::from_raw(self.child.id() as i32), signal);
        if !self.wait(PATIENCE) {
            let _ = self.child.kill().and_then(|()| self.child.wait());
            let _ = self.job.as_ref().filter(|_| self.is_own_job).map(|job| run("scancel", &[job]));
        }
    }
}
