//! The limit on a user's processes, of whose refusals Linux keeps no count.
//! So the processes are counted now and then.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::resource::Resource;
use testbed_host::{HostError, read_field};

use super::{limit_on, shortage};

pub(super) struct ProcessCount {
    user: u32,
    /// At the last count: the user's threads, and how many the host had ever started.
    last: Option<(u64, u64)>,
    /// The limit, if a count has reached it.
    reached: Option<u64>,
    /// The limit, if enough threads were started between two counts to reach it.
    in_reach: Option<u64>,
}

impl ProcessCount {
    pub fn of(user: u32) -> Self {
        Self { user, last: None, reached: None, in_reach: None }
    }

    pub fn take(&mut self) {
        // Root has no limit. Counting is slow, and needless while the whole host is far from the limit.
        let limit = limit_on(Resource::RLIMIT_NPROC)
            .filter(|&limit| self.user != 0 && threads_of_host().is_some_and(|threads| threads * 2 >= limit));
        let Some((limit, started)) = limit.zip(read_field("/proc/stat", "processes ")) else {
            return self.last = None;
        };
        let threads = threads_of(self.user);
        if threads >= limit {
            self.reached = Some(limit);
        }
        if let Some((threads, started_before)) = self.last.replace((threads, started))
            && threads + started.saturating_sub(started_before) >= limit
        {
            self.in_reach = Some(limit);
        }
    }

    pub fn proof(&self) -> Option<HostError> {
        let limit = self.reached?;
        Some(shortage(format!("its limit of {limit} processes for this user was reached"), libc::EAGAIN))
    }

    /// Threads can come and go between two counts, as those of a program do that dies for want of one more.
    pub fn suspicion(&self) -> Option<HostError> {
        let limit = self.in_reach?;
        Some(shortage(
            format!("its limit of {limit} processes for this user stopped a program"),
            libc::EAGAIN,
        ))
    }
}

fn threads_of_host() -> Option<u64> {
    fs::read_to_string("/proc/loadavg").ok()?.split(['/', ' ']).nth(4)?.parse().ok()
}

fn threads_of(user: u32) -> u64 {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let is_users =
        |process: &fs::DirEntry| process.metadata().is_ok_and(|facts| facts.is_dir() && facts.uid() == user);
    processes
        .filter(is_users)
        .filter_map(|process| read_field(process.path().join("status"), "Threads:"))
        .sum()
}
