//! Runs the command of one of the group's `operations`, and reports its `call` and its `return`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getsid};
use testbed_director::{Attempt, Notice, ProgramEvent};
use testbed_host::clock::HostTime;
use testbed_host::{Result, Step};
use testbed_input::words::duration;
use testbed_results::metrics::{Call, READ, Return};

use super::Init;
use super::calls::shortened;
use super::usage::numbered;
use crate::Request;

/// Holds the operation's id, by which a time-out finds a process that has left the command's session.
const MARK: &str = "TESTBED_OPERATION";
/// How much of each stream is kept, from its end. It is also the most that is read in one go.
const KEPT: usize = 1 << 20;

/// A command that is under way.
pub(super) struct Operation {
    call: Call,
    pub pid: Pid,
    timeout: Duration,
    /// `None` once the command has been killed for taking too long.
    deadline: Option<HostTime>,
    stdout: Capture,
    stderr: Capture,
}

/// What a command writes to one stream.
/// It is kept from the log, where it could pass for the program's events.
struct Capture {
    /// `None` once every writer has closed it.
    pipe: Option<PipeReader>,
    bytes: Vec<u8>,
}

impl Capture {
    /// With an `owner`, that user's programs can open the stream again as `/dev/stdout`.
    fn open(owner: Option<u32>) -> io::Result<(Self, PipeWriter)> {
        let (reader, writer) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        owner.map(|owner| std::os::unix::fs::fchown(&writer, Some(owner), None)).transpose()?;
        Ok((Self { pipe: Some(reader), bytes: Vec::new() }, writer))
    }

    fn read(&mut self) {
        let Some(pipe) = &mut self.pipe else { return };
        if matches!(pipe.take(KEPT as u64).read_to_end(&mut self.bytes), Ok(..KEPT)) {
            self.pipe = None;
        }
        self.bytes.drain(..self.bytes.len().saturating_sub(KEPT));
    }

    /// Without the white space around it.
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).trim().to_owned()
    }
}

impl Operation {
    pub fn deadline(&self) -> Option<HostTime> {
        self.deadline
    }

    pub fn readers(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        [&self.stdout, &self.stderr].into_iter().filter_map(|stream| stream.pipe.as_ref()).map(AsFd::as_fd)
    }

    /// Takes in the command's output, and ends the command if its time is up.
    pub fn keep_time(&mut self, now: HostTime) {
        self.read_output();
        if self.deadline.take_if(|deadline| *deadline <= now).is_some() {
            self.kill();
        }
    }

    fn read_output(&mut self) {
        self.stdout.read();
        self.stderr.read();
    }

    /// Kills every process of the command, also those that have a process group or a session of their own.
    fn kill(&self) {
        let mark = format!("{MARK}={}", self.call.id);
        let is_ours = |&process: &Pid| {
            let environment = || fs::read(format!("/proc/{process}/environ")).unwrap_or_default();
            getsid(Some(process)) == Ok(self.pid)
                || environment().split(|&byte| byte == 0).any(|variable| variable == mark.as_bytes())
        };
        let mut killed = BTreeSet::new();
        // A process can start another before it is killed, so look until nothing new is found.
        loop {
            let all = numbered("/proc").map(|process| Pid::from_raw(process as i32));
            let found: Vec<_> = all.filter(|process| !killed.contains(process)).filter(is_ours).collect();
            if found.is_empty() {
                return;
            }
            // A process may have ended in the meantime.
            for &process in &found {
                let _ = kill(process, Signal::SIGKILL);
            }
            killed.extend(found);
        }
    }

    /// What a read printed, or why the command failed.
    fn outcome(&mut self, status: i32) -> std::result::Result<String, String> {
        self.read_output();
        // Even with status 0, since a part of the command may have been killed before it could print the
        // value.
        if self.deadline.is_none() {
            return Err(format!("timed out after {}", duration(self.timeout.as_secs_f64())));
        } else if status == 0 {
            return Ok(if self.call.op == READ { self.stdout.text() } else { String::new() });
        }
        let said = [self.stdout.text(), self.stderr.text()].join("\n");
        let last_line = said.trim_end().lines().last().unwrap_or_default().to_owned();
        Err(Attempt { status: Some(status), last_line }.to_string())
    }
}

impl Init<'_> {
    pub(super) fn begin_operation(&mut self, Request { call, arguments, timeout }: Request) -> Result<()> {
        let owner = self.machine.account().map(|account| account.uid);
        let capture = || Capture::open(owner).step("connect a command's output");
        let ((stdout, to_stdout), (stderr, to_stderr)) = (capture()?, capture()?);
        let stdin = File::open("/dev/null").step("connect a command's input")?;
        let variables = [("KEY", &*call.key), ("VALUE", &call.value), (MARK, &call.id)];

        let began = HostTime::now();
        let spawned =
            self.spawn_with(&arguments, [stdin.into(), to_stdout.into(), to_stderr.into()], &variables)?;
        self.tell_at(began, Notice::Event(ProgramEvent::Call(call.clone())))?;
        match spawned {
            Ok(pid) => {
                let deadline = Some(began + timeout);
                self.operation = Some(Operation { call, pid, timeout, deadline, stdout, stderr });
                Ok(())
            }
            Err(error) => {
                self.report_return(call, began, Err(format!("could not run {}: {error}", arguments[0])))
            }
        }
    }

    pub(super) fn end_operation(
        &mut self,
        mut operation: Operation,
        status: i32,
        now: HostTime,
    ) -> Result<()> {
        let outcome = operation.outcome(status);
        self.report_return(operation.call, now, outcome)
    }

    fn report_return(
        &mut self,
        Call { id, op, key, .. }: Call,
        at: HostTime,
        outcome: std::result::Result<String, String>,
    ) -> Result<()> {
        let answer = match outcome {
            Ok(value) => Return { id, ok: true, value: shortened(value), ..Return::default() },
            Err(error) => {
                let error = shortened(error);
                self.output.log.note(&format!("the {op} of {key} {error}"));
                Return { id, ok: false, error, ..Return::default() }
            }
        };
        self.tell_at(at, Notice::Event(ProgramEvent::Return(answer)))
    }
}
