//! The commands' end of the control socket. No wait here outlasts a run that has stopped answering.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{self, SockFlag, UnixAddr};
use testbed_host::patience::{is_stopped, limit_socket};
use testbed_host::{HostError, Result, Step};
use testbed_input::words::duration;
use testbed_sandbox::{Caller, Channel};

use super::{PREFIX, Reply, Request, RunFacts, new_socket, tag_of, trusted_peer};

/// How long a run has to answer a request.
pub const ANSWER_WITHIN: Duration = Duration::from_secs(30);
/// How long a run may stay stopped before those who wait on it give up.
const STOPPED_FOR: Duration = Duration::from_secs(3);

/// A connection to a live run.
pub struct Client {
    channel: Channel,
    name: String,
    owner: u32,
    /// The process that holds the socket, which need not be the one that answers.
    pub pid: u32,
    stopped_since: Option<Instant>,
}

impl Client {
    /// Connects to each live run that `caller` may control. It takes no part of theirs, and so cannot hang.
    pub fn to_all(caller: &Caller) -> Vec<Self> {
        let sockets = std::fs::read("/proc/net/unix").unwrap_or_default();
        let sockets = String::from_utf8_lossy(&sockets);
        let names: BTreeSet<_> =
            sockets.lines().filter_map(|line| line.rsplit_once(" @")).map(|(_, name)| name).collect();
        names.into_iter().filter_map(|name| Self::connect(name, caller)).collect()
    }

    fn connect(name: &str, caller: &Caller) -> Option<Self> {
        let (owner, rest) = name.strip_prefix(PREFIX)?.split_once('/')?;
        let owner: u32 = owner.parse().ok().filter(|&owner| owner == caller.uid || caller.uid == 0)?;
        let pid = rest.split_once('-')?.0.parse().ok()?;
        Self::open(name.to_owned(), owner, pid)
    }

    /// The socket of an earlier release does not say.
    pub fn may_write_to(&self, folder: &Path) -> bool {
        self.name.split('/').nth(3).is_none_or(|tag| tag == tag_of(folder))
    }

    /// One more connection to the same run.
    pub fn another(&self) -> Option<Self> {
        Self::open(self.name.clone(), self.owner, self.pid)
    }

    fn open(name: String, owner: u32, pid: u32) -> Option<Self> {
        let socket = new_socket(SockFlag::SOCK_NONBLOCK).ok()?;
        socket::connect(socket.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes()).ok()?).ok()?;
        trusted_peer(&socket, owner)?;
        fcntl(&socket, FcntlArg::F_SETFL(OFlag::empty())).ok()?;
        limit_socket(&socket, ANSWER_WITHIN).ok()?;
        Some(Self { channel: socket.into(), name, owner, pid, stopped_since: None })
    }

    pub fn tell(&self, request: &Request, fds: &[BorrowedFd<'_>]) -> Result<()> {
        self.channel.send(request, fds).step("reach the run")
    }

    /// Whether the run has said something, or closed the connection, by the end of `wait`.
    pub fn has_word(&self, wait: Duration) -> bool {
        ppoll(&mut [PollFd::new(self.channel.as_fd(), PollFlags::POLLIN)], Some(wait.into()), None) == Ok(1)
    }

    /// An error once the run has been seen stopped for a while.
    pub fn check_pulse(&mut self) -> Result<()> {
        self.stopped_since = is_stopped(self.pid).then(|| self.stopped_since.unwrap_or_else(Instant::now));
        match self.stopped_since {
            Some(since) if since.elapsed() >= STOPPED_FOR => Err(self.silence()),
            _ => Ok(()),
        }
    }

    /// Why the run says nothing, as far as can be told from outside.
    pub fn silence(&self) -> HostError {
        let pid = self.pid;
        if is_stopped(pid) {
            HostError::new(format!("the run in process {pid} is stopped"))
                .remedy(format!("let it go on with `kill -CONT {pid}`, or end it with `kill -KILL {pid}`"))
        } else {
            let limit = duration(ANSWER_WITHIN.as_secs_f64());
            HostError::new(format!("the run in process {pid} has not answered within {limit}"))
                .remedy(format!("try again if it is still setting up, or end it with `kill -KILL {pid}`"))
        }
    }

    /// The next reply, or `None` once the run has ended.
    /// Without a `limit`, it waits for as long as the run goes on.
    pub fn reply(&mut self, limit: Option<Duration>) -> Result<Option<Reply>> {
        let began = Instant::now();
        while !self.has_word(Duration::from_millis(250)) {
            self.check_pulse()?;
            if limit.is_some_and(|limit| began.elapsed() >= limit) {
                return Err(self.silence());
            }
        }
        Ok(match self.channel.receive().step("hear from the run")? {
            Some((Reply::Run(facts), _)) => Some(Reply::Run(RunFacts { pid: self.pid, ..facts })),
            received => received.map(|(reply, _)| reply),
        })
    }
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }
}
