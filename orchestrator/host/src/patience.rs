//! Waits on other processes that cannot last for ever.
//! A process may be stopped, frozen or stuck on a dead disk.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeVal;
use testbed_input::words::duration;

/// The pause between two looks starts at the first of these, and grows to the second.
const PAUSES: [Duration; 2] = [Duration::from_micros(200), Duration::from_millis(20)];

/// Looks until there is something to see, or fails with [`io::ErrorKind::TimedOut`].
pub fn within<T>(limit: Duration, mut look: impl FnMut() -> io::Result<Option<T>>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match look()? {
            Some(seen) => return Ok(seen),
            None if began.elapsed() >= limit => return Err(timed_out(limit)),
            None => std::thread::sleep((began.elapsed() / 16).clamp(PAUSES[0], PAUSES[1])),
        }
    }
}

pub fn timed_out(limit: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {}", duration(limit.as_secs_f64())))
}

/// Waits for `child` to end, and kills it if it has not within `limit`.
pub fn wait(child: &mut Child, limit: Duration) -> io::Result<ExitStatus> {
    const DYING: Duration = Duration::from_secs(1);
    drop(child.stdin.take());
    within(limit, || child.try_wait()).inspect_err(|_| {
        let _ = child.kill().and_then(|()| within(DYING, || child.try_wait()));
    })
}

/// Like [`Command::output`], with no input. Files take the output, since a grandchild can hold a pipe open.
pub fn output(command: &mut Command, limit: Duration) -> io::Result<Output> {
    let (out, errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
    command.stdin(Stdio::null()).stdout(out.try_clone()?).stderr(errors.try_clone()?);
    let status = wait(&mut command.spawn()?, limit)?;
    let read = |mut file: File| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).map(|_| bytes)
    };
    Ok(Output { status, stdout: read(out)?, stderr: read(errors)? })
}

/// Like [`File::lock`].
pub fn lock(file: &File, limit: Duration) -> io::Result<()> {
    within(limit, || match file.try_lock() {
        Err(TryLockError::WouldBlock) => Ok(None),
        locked => Ok(Some(locked?)),
    })
}

/// Makes a blocking send or receive on `socket` fail with [`io::ErrorKind::WouldBlock`] after `limit`.
pub fn limit_socket(socket: &impl AsFd, limit: Duration) -> io::Result<()> {
    let limit = TimeVal::new(limit.as_secs() as _, limit.subsec_micros() as _);
    setsockopt(socket, sockopt::SendTimeout, &limit)?;
    Ok(setsockopt(socket, sockopt::ReceiveTimeout, &limit)?)
}

/// Whether a signal like SIGSTOP, or a debugger, holds the process still.
pub fn is_stopped(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with(['T', 't']))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BRIEF: Duration = Duration::from_millis(50);

    #[test]
    fn a_program_that_hangs_is_given_up_on() {
        let error = output(Command::new("sleep").arg("600"), BRIEF).unwrap_err();
        assert_eq!(error.to_string(), "no answer within 50 ms");
        let said = output(Command::new("echo").arg("here"), Duration::from_secs(60)).unwrap();
        assert_eq!(said.stdout, b"here\n");
    }

    #[test]
    fn a_lock_that_is_never_released_is_given_up_on() {
        let held = tempfile::NamedTempFile::new().unwrap();
        lock(held.as_file(), BRIEF).unwrap();
        assert_eq!(lock(&held.reopen().unwrap(), BRIEF).unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
