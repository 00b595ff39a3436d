//! Carries the input and output of `testbed exec` between machines, or between a host and its guest.
//!
//! A pump sends one piece at a time and waits until it has been written, so a reader that stalls holds up
//! its own command and nothing else.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{Winsize, openpty};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use serde::{Deserialize, Serialize};

/// How often a pump with nothing to read looks whether its command has ended.
const POLL_MS: u8 = 20;

/// Names the command and the stream that a message is about. The message is either a piece of the stream,
/// which is empty at the stream's end, or the reply that says whether the last piece was written.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Relayed {
    command: u64,
    stream: usize,
}

/// Which end of a relay this machine is.
#[derive(Clone, Copy)]
pub enum Side {
    /// Where the user is: standard input is read here, and output and errors are written here.
    Client,
    /// Where the command runs: its output and errors are read here, and its input is written here.
    Command,
}

impl Side {
    fn reads(self, stream: usize) -> bool {
        let is_input = stream == 0;
        match self {
            Self::Client => is_input,
            Self::Command => !is_input,
        }
    }
}

/// The pumps of one command.
#[derive(Default)]
struct Relay {
    inboxes: [Option<Sender<Vec<u8>>>; 3],
    /// The threads that read a stream here and send it.
    senders: Vec<JoinHandle<()>>,
    has_ended: Arc<AtomicBool>,
}

type Post = dyn Fn(Relayed, &[u8]) -> bool + Send + Sync;

/// Moves one stream of one command, on a thread of its own.
struct Pump {
    file: File,
    inbox: Receiver<Vec<u8>>,
    about: Relayed,
    post: Arc<Post>,
}

impl Pump {
    /// Sends what the file holds, until it ends or the other machine fails to write a piece.
    fn send_all(mut self, has_ended: &AtomicBool) {
        let mut piece = vec![0; 1 << 16];
        loop {
            let has_ended = has_ended.load(Ordering::Relaxed);
            let ready = poll(&mut [PollFd::new(self.file.as_fd(), PollFlags::POLLIN)], POLL_MS);
            let length = match ready {
                Ok(1) => self.file.read(&mut piece).unwrap_or(0),
                _ if has_ended => 0,
                _ => continue,
            };
            let is_sent = (self.post)(self.about, &piece[..length]);
            if !is_sent || length == 0 {
                return;
            }
            let is_written = self.inbox.recv().is_ok_and(|reply| reply == [u8::from(true)]);
            if !is_written {
                return;
            }
        }
    }

    /// Writes each piece that arrives, and replies with whether that worked.
    fn write_all(mut self) {
        for piece in self.inbox.iter().take_while(|piece| !piece.is_empty()) {
            let is_written = self.file.write_all(&piece).is_ok();
            if !(self.post)(self.about, &[u8::from(is_written)]) {
                return;
            }
        }
    }
}

#[derive(Clone)]
pub struct Relays {
    commands: Arc<Mutex<HashMap<u64, Relay>>>,
    post: Arc<Post>,
}

impl Relays {
    pub fn new(post: impl Fn(Relayed, &[u8]) -> bool + Send + Sync + 'static) -> Self {
        Self { commands: Arc::default(), post: Arc::new(post) }
    }

    fn commands(&self) -> MutexGuard<'_, HashMap<u64, Relay>> {
        self.commands.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Joins a command's streams to those on the other machine. `announce` is called before anything is sent,
    /// and before any reply to the announcement is handled.
    pub fn open<T>(&self, command: u64, streams: Vec<OwnedFd>, side: Side, announce: impl FnOnce() -> T) {
        let mut commands = self.commands();
        let mut relay = Relay::default();
        announce();
        for (stream, file) in streams.into_iter().map(File::from).enumerate() {
            let (sender, inbox) = mpsc::channel();
            relay.inboxes[stream] = Some(sender);
            let pump = Pump { file, inbox, about: Relayed { command, stream }, post: Arc::clone(&self.post) };
            if side.reads(stream) {
                let has_ended = Arc::clone(&relay.has_ended);
                relay.senders.push(thread::spawn(move || pump.send_all(&has_ended)));
            } else {
                thread::spawn(move || pump.write_all());
            }
        }
        commands.insert(command, relay);
    }

    pub fn take(&self, Relayed { command, stream }: Relayed, bytes: Vec<u8>) {
        // The command may have ended in the meantime.
        let _ = self
            .commands()
            .get(&command)
            .and_then(|relay| relay.inboxes.get(stream)?.as_ref()?.send(bytes).ok());
    }

    /// Waits until what there is to read of a command's streams has been written at the other end.
    pub fn drain(&self, command: u64) {
        let senders = self.commands().get_mut(&command).map(|relay| {
            relay.has_ended.store(true, Ordering::Relaxed);
            std::mem::take(&mut relay.senders)
        });
        for sender in senders.unwrap_or_default() {
            let _ = sender.join();
        }
    }

    pub fn close(&self, command: u64) {
        if let Some(relay) = self.commands().remove(&command) {
            relay.has_ended.store(true, Ordering::Relaxed);
        }
    }
}

/// The relay's ends of a command's streams, and the command's own.
pub fn make_streams(terminal: Option<[u16; 2]>) -> io::Result<[Vec<OwnedFd>; 2]> {
    let Some([ws_row, ws_col]) = terminal else {
        let (stdin, to_stdin) = io::pipe()?;
        let (from_stdout, stdout) = io::pipe()?;
        let (from_stderr, stderr) = io::pipe()?;
        return Ok([
            vec![to_stdin.into(), from_stdout.into(), from_stderr.into()],
            vec![stdin.into(), stdout.into(), stderr.into()],
        ]);
    };
    let pair = openpty(&Winsize { ws_row, ws_col, ws_xpixel: 0, ws_ypixel: 0 }, None)?;
    Ok([
        vec![pair.master.try_clone()?, pair.master],
        vec![pair.slave.try_clone()?, pair.slave.try_clone()?, pair.slave],
    ])
}

/// Leaves the editing of lines to the terminal at the other end, and returns its rows and columns.
pub fn make_raw(terminal: BorrowedFd<'_>) -> io::Result<[u16; 2]> {
    let mut settings = tcgetattr(terminal)?;
    cfmakeraw(&mut settings);
    tcsetattr(terminal, SetArg::TCSANOW, &settings)?;
    let size = rustix::termios::tcgetwinsize(terminal)?;
    Ok([size.ws_row, size.ws_col])
}
