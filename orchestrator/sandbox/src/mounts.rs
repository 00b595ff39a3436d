//! The few kinds of mount that a sandbox is made of.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sys::stat::Mode;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd;
use testbed_host::{Result, Step, alias};

const NONE: Option<&str> = None;

/// Mounts a new file system of `kind`, which then shows the calling process's namespaces.
pub(super) fn mount_fresh(kind: &str, at: &str) -> Result<()> {
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some(kind), at, Some(kind), flags, NONE).step(format_args!("mount {at}"))
}

/// Mounts an empty file system that lives in memory.
pub(super) fn mount_memory(at: impl AsRef<Path>, mode: u32) -> io::Result<()> {
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
    let options = format!("mode={mode:o}");
    // Mounted with another user's access to files, it would have that user's ids in the mount table.
    let user = unistd::setfsuid(unistd::geteuid());
    let group = unistd::setfsgid(unistd::getegid());
    let mounted = mount(Some("tmpfs"), at.as_ref(), Some("tmpfs"), flags, Some(&*options))
        .and_then(|()| unistd::chown(at.as_ref(), Some(user), Some(group)));
    unistd::setfsgid(group);
    unistd::setfsuid(user);
    Ok(mounted?)
}

/// Holds on to a file or folder, so that it can be bound after its path has been covered.
pub(super) fn hold(path: impl AsRef<Path>) -> io::Result<File> {
    Ok(open(path.as_ref(), OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())?.into())
}

pub(super) fn bind(source: impl AsRef<Path>, target: impl AsRef<Path>) -> io::Result<()> {
    Ok(mount(Some(source.as_ref()), target.as_ref(), NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?)
}

/// Binds what was [held](hold) at `target`, which is made if need be.
pub(super) fn bind_anew(source: &File, target: &Path) -> io::Result<()> {
    if source.metadata()?.is_dir() {
        fs::create_dir_all(target)?;
    } else if target.is_symlink() || !target.exists() {
        fs::create_dir_all(target.parent().unwrap_or(target))?;
        testbed_host::remove(target).and_then(|()| File::create(target))?;
    }
    bind(alias(source), target)
}

/// Shows a file in place of `target`, if there is one. A link is covered itself, wherever it leads.
pub(super) fn cover(source: impl AsRef<Path>, target: &Path) -> Result<()> {
    match open(target, OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::empty()) {
        Err(nix::Error::ENOENT) => Ok(()),
        opened => opened.map_err(Into::into).and_then(|target| bind(source, alias(&target))),
    }
    .step(format_args!("cover {}", target.display()))
}

/// Other mounts below it stay as they are.
pub(super) fn make_read_only(mount_point: impl AsRef<Path>) -> io::Result<()> {
    // In a user namespace, a remount that dropped one of these would be refused.
    let kept = statvfs(mount_point.as_ref())?.flags()
        & (FsFlags::ST_NOSUID | FsFlags::ST_NODEV | FsFlags::ST_NOEXEC);
    let flags = MsFlags::from_bits_truncate(kept.bits())
        | MsFlags::MS_REMOUNT
        | MsFlags::MS_BIND
        | MsFlags::MS_RDONLY;
    Ok(mount(NONE, mount_point.as_ref(), NONE, flags, NONE)?)
}
