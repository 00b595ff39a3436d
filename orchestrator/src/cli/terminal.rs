//! A pseudo-terminal between the user's terminal and a command inside a node.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::openpty;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use nix::sys::termios::{SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};
use rustix::termios::{tcgetwinsize, tcsetwinsize};
use testbed_engine::run::control::Client;

/// How often to see that the run has not been stopped.
const PULSE_MS: u16 = 1000;

/// While this lives, the user's terminal passes every key through.
pub(super) struct Terminal {
    master: File,
    original: Termios,
}

impl Terminal {
    /// Also returns the end that the command gets.
    pub fn open() -> io::Result<(Self, OwnedFd)> {
        let original = tcgetattr(io::stdin())?;
        let pair = openpty(None, &original)?;
        let mut raw = original.clone();
        cfmakeraw(&mut raw);
        let terminal = Self { master: pair.master.into(), original };
        terminal.copy_size()?;
        tcsetattr(io::stdin(), SetArg::TCSANOW, &raw)?;
        Ok((terminal, pair.slave))
    }

    fn copy_size(&self) -> io::Result<()> {
        Ok(tcsetwinsize(&self.master, tcgetwinsize(io::stdin())?)?)
    }

    /// Passes keys in and output out, until the run has a reply and no output is left.
    pub fn relay_until(mut self, run: &mut Client) -> anyhow::Result<()> {
        let resized = SigSet::from(Signal::SIGWINCH);
        resized.thread_block()?;
        let resizes = SignalFd::new(&resized)?;
        let stdin = io::stdin();
        let mut buffer = [0; 4096];
        loop {
            let mut fds = [self.master.as_fd(), run.as_fd(), stdin.as_fd(), resizes.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            match poll(&mut fds, PULSE_MS) {
                Err(Errno::EINTR) => continue,
                polled => polled?,
            };
            let [has_output, is_done, has_keys, was_resized] = fds.map(|fd| fd.any() == Some(true));
            run.check_pulse()?;
            if has_output {
                let length = self.master.read(&mut buffer)?;
                io::stdout().write_all(&buffer[..length]).and_then(|()| io::stdout().flush())?;
            } else if is_done {
                return Ok(());
            }
            if has_keys {
                match nix::unistd::read(&stdin, &mut buffer)? {
                    0 => return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
                    length => self.master.write_all(&buffer[..length])?,
                }
            }
            if was_resized {
                resizes.read_signal()?;
                self.copy_size()?;
            }
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // The call fails only if the terminal has gone.
        let _ = tcsetattr(io::stdin(), SetArg::TCSADRAIN, &self.original);
    }
}
