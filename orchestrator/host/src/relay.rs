//! Carries the input and output of `testbed exec` between machines, or between a host and its guest.
//!
//! A pump sends one piece at a time and waits until it has been written, so a reader that stalls holds up
//! its own command and nothing else.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{Winsize, openpty};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use serde::{Deserialize, Serialize};

/// How often a pump with nothing to read looks whether its command has ended.
const POLL_MS: u8 = 20;

/// For one of a command's three streams: a piece, which is empty at the end, or word that the last was written.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Relayed {
    command: u64,
    stream: usize,
}

#[derive(Default)]
struct Session {
    inboxes: [Option<Sender<Vec<u8>>>; 3],
    pumps: Vec<JoinHandle<()>>,
    has_ended: Arc<AtomicBool>,
}

type Post = dyn Fn(Relayed, &[u8]) -> bool + Send + Sync;

#[derive(Clone)]
pub struct Relays {
    sessions: Arc<Mutex<HashMap<u64, Session>>>,
    post: Arc<Post>,
}

impl Relays {
    pub fn new(post: impl Fn(Relayed, &[u8]) -> bool + Send + Sync + 'static) -> Self {
        Self { sessions: Arc::default(), post: Arc::new(post) }
    }

    fn sessions(&self) -> MutexGuard<'_, HashMap<u64, Session>> {
        self.sessions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Joins a command's streams to the other machine's. Those for which `is_read` says so are read here.
    /// `announce` comes before anything is sent, and before anything that it leads to is heard.
    pub fn open<T>(
        &self,
        command: u64,
        streams: Vec<OwnedFd>,
        is_read: [bool; 3],
        announce: impl FnOnce() -> T,
    ) {
        let (mut sessions, mut session) = (self.sessions(), Session::default());
        announce();
        for (stream, mut file) in streams.into_iter().map(File::from).enumerate() {
            let ((sender, inbox), about) = (mpsc::channel::<Vec<u8>>(), Relayed { command, stream });
            let (post, has_ended) = (Arc::clone(&self.post), Arc::clone(&session.has_ended));
            session.inboxes[stream] = Some(sender);
            if is_read[stream] {
                session.pumps.push(thread::spawn(move || {
                    let mut piece = vec![0; 1 << 16];
                    loop {
                        let has_ended = has_ended.load(Ordering::Relaxed);
                        let length = match poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], POLL_MS)
                        {
                            Ok(1) => file.read(&mut piece).unwrap_or(0),
                            _ if has_ended => 0,
                            _ => continue,
                        };
                        if !post(about, &piece[..length])
                            || length == 0
                            || !inbox.recv().is_ok_and(|word| word == [1])
                        {
                            return;
                        }
                    }
                }));
            } else {
                thread::spawn(move || {
                    inbox
                        .iter()
                        .take_while(|piece| !piece.is_empty())
                        .all(|piece| post(about, &[file.write_all(&piece).is_ok().into()]))
                });
            }
        }
        sessions.insert(command, session);
    }

    pub fn take(&self, Relayed { command, stream }: Relayed, bytes: Vec<u8>) {
        // The command may have ended in the meantime.
        let _ = self
            .sessions()
            .get(&command)
            .and_then(|session| session.inboxes.get(stream)?.as_ref()?.send(bytes).ok());
    }

    /// Waits until what there is to read of a command's streams has been written at the other end.
    pub fn drain(&self, command: u64) {
        let pumps = self.sessions().get_mut(&command).map(|session| {
            session.has_ended.store(true, Ordering::Relaxed);
            std::mem::take(&mut session.pumps)
        });
        pumps.into_iter().flatten().for_each(|pump| drop(pump.join()));
    }

    pub fn close(&self, command: u64) {
        self.sessions().remove(&command).inspect(|session| session.has_ended.store(true, Ordering::Relaxed));
    }
}

/// The relay's ends of a command's streams, and the command's own.
pub fn make_streams(terminal: Option<[u16; 2]>) -> io::Result<[Vec<OwnedFd>; 2]> {
    let Some([ws_row, ws_col]) = terminal else {
        let [(input, fed), (read, output), (complaints, errors)] = [io::pipe()?, io::pipe()?, io::pipe()?];
        return Ok([
            vec![fed.into(), read.into(), complaints.into()],
            vec![input.into(), output.into(), errors.into()],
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
