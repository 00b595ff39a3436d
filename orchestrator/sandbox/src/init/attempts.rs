//! A condition that is a command: one attempt at a time, until one succeeds.

use std::fs::File;
use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use testbed_director::Attempt;
use testbed_host::clock::HostTime;
use testbed_model::condition::Retry;

/// How much of an attempt's output is kept, from its end.
const TAIL: usize = 300;

pub(super) struct Attempts {
    retry: Retry,
    first: HostTime,
    /// When the next attempt begins, or the one that is running is killed.
    pub due: HostTime,
    running: Option<Running>,
}

struct Running {
    pid: Pid,
    began: HostTime,
    /// The command's output is kept out of the log, which it would flood,
    /// and where it could pass for the program's.
    output: Option<PipeReader>,
    tail: Vec<u8>,
}

impl Attempts {
    pub fn new(retry: Retry, now: HostTime) -> Self {
        Self { retry, first: now, due: now, running: None }
    }

    /// Whether no attempt is running, and none is to come.
    pub fn are_over(&self) -> bool {
        self.running.is_none() && self.due == HostTime::NEVER
    }

    pub fn pid(&self) -> Option<Pid> {
        self.running.as_ref().map(|running| running.pid)
    }

    pub fn reader(&self) -> Option<BorrowedFd<'_>> {
        self.running.as_ref()?.output.as_ref().map(AsFd::as_fd)
    }

    /// Standard input, output and error for an attempt, and the other end of the last two.
    pub fn streams() -> io::Result<([OwnedFd; 3], PipeReader)> {
        let (reader, writer) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(([File::open("/dev/null")?.into(), writer.try_clone()?.into(), writer.into()], reader))
    }

    pub fn begin(&mut self, pid: Pid, output: PipeReader, began: HostTime) {
        self.due = began + self.retry.attempt;
        self.running = Some(Running { pid, began, output: Some(output), tail: Vec::new() });
    }

    pub fn give_up(&mut self) {
        // The command may have ended in the meantime.
        let _ = self.pid().map(|pid| killpg(pid, Signal::SIGKILL));
        self.due = HostTime::NEVER;
    }

    pub fn read(&mut self) {
        let Some(Running { output, tail, .. }) = &mut self.running else { return };
        // No more than a pipe holds, so that a flood cannot shut out orders.
        if output.as_mut().is_some_and(|pipe| matches!(pipe.take(1 << 16).read_to_end(tail), Ok(..0x10000))) {
            *output = None;
        }
        tail.drain(..tail.len().saturating_sub(TAIL));
    }

    /// Takes note of an attempt's end, and returns when it began and how it went.
    pub fn end(&mut self, status: i32, now: HostTime) -> (HostTime, Attempt) {
        self.read();
        let (began, tail) =
            self.running.take().map_or((now, Vec::new()), |running| (running.began, running.tail));
        let status = Some(status).filter(|&status| status == 0 || self.due != HostTime::NEVER);
        self.due =
            if self.retry.is_once { HostTime::NEVER } else { now + self.retry.pause_after(now - self.first) };
        let tail = String::from_utf8_lossy(tail.trim_ascii_end());
        (began, Attempt { status, last_line: tail.lines().last().unwrap_or_default().to_owned() })
    }
}
