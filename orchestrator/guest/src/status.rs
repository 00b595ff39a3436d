//! The page that the guest's kernel shares with the host. kernel/testbed.c has the other side.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};

/// The guest idles for this long before the run. Some programs, like ping, take a monotonic clock below a second for one not yet read.
pub(super) const FIRST_UPTIME: Duration = Duration::from_secs(60);
const PAGE: u64 = 4096;
/// The offsets of the words that the host writes.
const HOLD_AT: u64 = 80;
const DOORBELL: u64 = 88;
const PREEMPTIONS: u64 = 96;

pub(super) struct StatusPage(File);

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Status {
    /// The time since the guest booted, to the kernel's tick of 10 ms.
    pub uptime: Duration,
    /// It counts up with every system call and page fault.
    pub returns_to_user: u64,
    /// Of the machine whose program ran last.
    pub host_name: String,
}

impl StatusPage {
    pub fn new() -> io::Result<Self> {
        let page = Self(memfd_create("status", MFdFlags::MFD_CLOEXEC)?.into());
        page.0.set_len(PAGE)?;
        page.hold_at(None)?;
        Ok(page)
    }

    pub fn read(&self) -> io::Result<Status> {
        let mut words = [[0; 8]; HOLD_AT as usize / 8];
        self.0.read_exact_at(words.as_flattened_mut(), 0)?;
        let [now, returns, name @ ..] = words;
        let name = name.as_flattened().split(|&byte| byte == 0).next().unwrap_or_default();
        Ok(Status {
            uptime: Duration::from_nanos(u64::from_ne_bytes(now)),
            returns_to_user: u64::from_ne_bytes(returns),
            host_name: String::from_utf8_lossy(name).into_owned(),
        })
    }

    /// Has the guest wait once it has been up for so long.
    pub fn hold_at(&self, uptime: Option<Duration>) -> io::Result<()> {
        self.write(HOLD_AT, uptime.map_or(u64::MAX, |uptime| uptime.as_nanos() as u64))
    }

    /// Tells the guest that there are now so many messages for it.
    pub fn ring(&self, messages: u64) -> io::Result<()> {
        self.write(DOORBELL, messages)
    }

    /// Each new `count` has the task that next leaves the kernel sleep for a tick.
    pub fn preempt(&self, count: u64) -> io::Result<()> {
        self.write(PREEMPTIONS, count)
    }

    fn write(&self, offset: u64, word: u64) -> io::Result<()> {
        self.0.write_all_at(&word.to_ne_bytes(), offset)
    }
}

impl AsFd for StatusPage {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
