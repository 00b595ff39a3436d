//! The machine that testbed runs on: its files, clock and terminals, and the errors that are its doing.
//!
//! This crate is internal to `testbed`, and its items may change in any release.
#![allow(missing_docs)]

pub mod clock;
pub mod own_limits;
pub mod patience;
pub mod relay;
pub mod secret;
pub mod spin;
pub mod stream;
pub mod trace;

use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

pub use testbed_input::host::{HostError, Result, Step};
use testbed_results::metrics::HostFacts;

/// The number in a file under `/proc` or `/sys`.
pub fn read_number(path: &str) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The number on the line that starts with `name`, in a file like `/proc/meminfo`.
pub fn read_field(path: impl AsRef<Path>, name: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// A name for an open file that holds no comma or colon, and still works once the root has changed.
pub fn alias(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// The SHA-256 of what is left to read in `file`.
pub fn sha256(mut file: &std::fs::File) -> std::io::Result<Vec<u8>> {
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    let mut buffer = vec![0; 1 << 16];
    while let length @ 1.. = std::io::Read::read(&mut file, &mut buffer)? {
        hash.update(&buffer[..length]);
    }
    Ok(hash.finish().as_ref().to_vec())
}

/// The file that this process runs. Its path may by now lead to another, of the caller's choosing.
pub const THIS_PROGRAM: &str = "/proc/self/exe";

/// Another process of this very program.
pub fn this_program() -> Command {
    let mut command = Command::new(THIS_PROGRAM);
    command.arg0("testbed");
    command
}

/// Removes whatever is at `path`, if anything is, and follows no link there.
pub fn remove(path: &Path) -> std::io::Result<()> {
    match path.symlink_metadata() {
        Ok(facts) if facts.is_dir() => std::fs::remove_dir_all(path),
        Ok(_) => std::fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

pub fn facts() -> HostFacts {
    HostFacts {
        testbed: env!("CARGO_PKG_VERSION").into(),
        kernel: kernel(),
        cpus: cpus(),
        date: format!("{:.0}", jiff::Timestamp::now()),
        tcp_memory_bytes: tcp_memory(),
        guest_kernel: None,
    }
}

/// The second figure of `tcp_mem`, which counts pages.
fn tcp_memory() -> Option<u64> {
    let pages: u64 = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_mem")
        .ok()?
        .split_whitespace()
        .nth(1)?
        .parse()
        .ok()?;
    Some(pages * read_field("/proc/self/smaps", "KernelPageSize:")? * 1024)
}

pub fn kernel() -> String {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().to_owned()
}

pub fn cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
