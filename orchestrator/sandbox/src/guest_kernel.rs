//! What the guest kernel does for a node:
//! a disk and a clock of its own. ../../guest/kernel/node.c has the other side.
#![allow(unsafe_code)]

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use testbed_model::hardware::{DiskTrouble, Skew};

/// `discard` gives a removed file's room back.
/// The other two keep ext4 from reading and writing the whole disk while idle.
const DISK_OPTIONS: &str = "discard,noinit_itable,no_prefetch_block_bitmaps";
/// In `/dev`, before the node's number and that of its power cuts.
const OWN_DISK: &str = "node-disk";

#[derive(Clone, Copy)]
enum Request {
    OpenDisk = 0x7e57_0000,
    HinderDisk,
    CutPower,
    TakeStrayFile,
    SetClock,
    BecomeVisitor,
}

/// # Safety
///
/// An argument that the request takes for an address must be one that the kernel may write to.
unsafe fn request(request: Request, [first, second, third]: [u64; 3]) -> io::Result<usize> {
    // SAFETY: the caller vouches for the arguments.
    Ok(Errno::result(unsafe { libc::prctl(request as i32, first, second, third, 0_u64) })? as usize)
}

fn request_with_numbers(which: Request, numbers: [u64; 3]) -> io::Result<usize> {
    // SAFETY: only `TakeStrayFile` takes an address, and it does not come this way.
    unsafe { request(which, numbers) }
}

/// Mounts one of the guest's disks. After a power cut, that replays its journal.
pub fn mount_disk(device: &str, at: &Path) -> io::Result<()> {
    Ok(mount(Some(&Path::new("/dev").join(device)), at, Some("ext4"), MsFlags::empty(), Some(DISK_OPTIONS))?)
}

/// Sets the clock of the calling init's programs.
/// `gain` counts only the first time, and from then on the kernel keeps it.
pub(crate) fn set_clock(skew: Skew, gain: i64) -> io::Result<()> {
    request_with_numbers(Request::SetClock, [skew.offset.0, skew.drift.0, gain].map(i64::cast_unsigned))
        .map(drop)
}

/// Has the kernel let the calling init's later children run while it holds all other programs.
pub(crate) fn become_visitor() -> io::Result<()> {
    request_with_numbers(Request::BecomeVisitor, [0; 3]).map(drop)
}

/// A node's own disk, until its next power cut.
#[derive(Clone, Copy)]
pub struct OwnDisk {
    /// The node's place among the nodes.
    node: u64,
    power_cuts: usize,
}

impl OwnDisk {
    /// The folder at the top of the disk that holds the node's folder, under the node's name.
    pub const NODE_FOLDERS: &str = "nodes";

    /// Lists the disks of the nodes that have booted.
    pub fn all() -> io::Result<Vec<Self>> {
        let read = |name: OsString| {
            let (node, power_cuts) = name.to_str()?.strip_prefix(OWN_DISK)?.split_once('.')?;
            Some(Self { node: node.parse().ok()?, power_cuts: power_cuts.parse().ok()? })
        };
        Ok(fs::read_dir("/dev")?.flatten().filter_map(|entry| read(entry.file_name())).collect())
    }

    /// Makes it the calling init's. It is blank at the node's first boot.
    pub(crate) fn open(node: usize, seed: u64) -> io::Result<Self> {
        let node = node as u64;
        request_with_numbers(Request::OpenDisk, [node, seed, 0]).map(|power_cuts| Self { node, power_cuts })
    }

    pub fn device(self) -> String {
        format!("{OWN_DISK}{}.{}", self.node, self.power_cuts)
    }

    /// The device can fail and be slow. Being full is for its file system.
    pub fn hinder(self, DiskTrouble { errors, sync, .. }: DiskTrouble) -> io::Result<()> {
        let per_billion = (errors.fraction() * 1e9).round() as u64;
        request_with_numbers(Request::HinderDisk, [self.node, per_billion, sync.as_nanos() as u64]).map(drop)
    }

    /// `folder` is any folder on it. Nothing that is mounted can be used afterwards.
    pub(crate) fn cut_power(self, folder: &File) -> io::Result<()> {
        request_with_numbers(Request::CutPower, [self.node, folder.as_raw_fd() as u64, 0]).map(drop)
    }

    /// A file that the node's programs have opened for writing on the host or on the shared disk.
    /// Each of the two gives one in a run.
    pub(crate) fn take_stray_file(self) -> Option<PathBuf> {
        let mut path = vec![0; libc::PATH_MAX as usize];
        // SAFETY: the kernel writes a path, for which there is room.
        let length =
            unsafe { request(Request::TakeStrayFile, [self.node, path.as_mut_ptr() as u64, 0]) }.ok()?;
        path.truncate(length);
        (length > 0).then(|| OsString::from_vec(path).into())
    }
}
