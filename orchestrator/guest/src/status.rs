//! The page that the guest's kernel shares with the host. kernel/status.c has the other side.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};

/// The guest idles for this long before the run. Some programs, like ping, take a monotonic clock below a
/// second for one not yet read.
pub(super) const FIRST_UPTIME: Duration = Duration::from_secs(60);
const PAGE: u64 = 4096;
/// The offsets of the words that the host writes.
const PACE_LIMIT: u64 = 192;
const DOORBELL: u64 = 200;
const PREEMPTIONS: u64 = 208;
const SEARCH_EFFORT: u64 = 216;
const HOLD_MOMENT: u64 = 224;

pub(super) struct StatusPage(File);

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Status {
    /// The time since the guest booted, to the kernel's tick of 10 ms.
    pub uptime: Duration,
    /// It counts up with every system call and page fault.
    pub returns_to_user: u64,
    /// The thread that ran last, and its process on the host, which may be the kernel's own.
    pub running: Thread,
    pub host_process: i32,
    /// The thread that has been charged most for keeping busy, and how much. See kernel/busy.c.
    pub charged: Thread,
    pub charge: Duration,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Thread {
    pub program: String,
    pub host_name: String,
}

impl Thread {
    /// How many words of the page its names take.
    const WORDS: usize = 10;

    fn read(words: &[[u8; 8]]) -> Self {
        let (program, host_name) = words[..Self::WORDS].split_at(2);
        let text = |words: &[[u8; 8]]| {
            let bytes = words.as_flattened().split(|&byte| byte == 0).next().unwrap_or_default();
            String::from_utf8_lossy(bytes).into_owned()
        };
        Self { program: text(program), host_name: text(host_name) }
    }
}

impl StatusPage {
    pub fn new() -> io::Result<Self> {
        let page = Self(memfd_create("status", MFdFlags::MFD_CLOEXEC)?.into());
        page.0.set_len(PAGE)?;
        page.limit_pace(None)?;
        Ok(page)
    }

    pub fn read(&self) -> io::Result<Status> {
        let mut words = [[0; 8]; PACE_LIMIT as usize / 8];
        self.0.read_exact_at(words.as_flattened_mut(), 0)?;
        let [now, returns, process, rest @ ..] = words;
        let running = &rest[..Thread::WORDS];
        let charge = rest[Thread::WORDS];
        let charged = &rest[Thread::WORDS + 1..];
        Ok(Status {
            uptime: Duration::from_nanos(u64::from_ne_bytes(now)),
            returns_to_user: u64::from_ne_bytes(returns),
            running: Thread::read(running),
            host_process: u64::from_ne_bytes(process) as i32,
            charged: Thread::read(charged),
            charge: Duration::from_nanos(u64::from_ne_bytes(charge)),
        })
    }

    /// Has the guest wait once it has been up for so long.
    pub fn limit_pace(&self, uptime: Option<Duration>) -> io::Result<()> {
        self.write(PACE_LIMIT, uptime.map_or(u64::MAX, |uptime| uptime.as_nanos() as u64))
    }

    /// Has the kernel hold all programs and packets once it has been up for so long. See kernel/hold.c.
    pub fn hold_at(&self, uptime: Duration) -> io::Result<()> {
        self.write(HOLD_MOMENT, uptime.as_nanos() as u64)
    }

    /// Tells the guest that there are now so many messages for it.
    pub fn ring(&self, messages: u64) -> io::Result<()> {
        self.write(DOORBELL, messages)
    }

    /// Each new `count` has the task that next leaves the kernel sleep for a tick.
    pub fn preempt(&self, count: u64) -> io::Result<()> {
        self.write(PREEMPTIONS, count)
    }

    /// The next search for a spin may take about so many single steps.
    pub fn allow_search(&self, steps: u64) -> io::Result<()> {
        self.write(SEARCH_EFFORT, steps)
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
