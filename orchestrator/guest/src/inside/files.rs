//! The guest's file system: the host's files, with the run's folder at a path that is always the same.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::{chdir, pivot_root};
use testbed_host::{Result, Step};

use super::disk;
use crate::view;

pub(super) const RESULTS: &str = "/results";
pub(super) const MAILBOX: &str = "/run/.mailbox";
/// Where the new root is put together.
const NEW_ROOT: &str = "/dev/root-to-be";
/// The guest's own, in place of the host's.
const FRESH: [(&str, &str, &str); 7] = [
    ("/dev", "devtmpfs", ""),
    ("/dev/pts", "devpts", "ptmxmode=666"),
    ("/dev/shm", "tmpfs", ""),
    ("/proc", "proc", ""),
    ("/run", "tmpfs", "mode=755"),
    ("/sys", "sysfs", ""),
    ("/sys/fs/cgroup", "cgroup2", ""),
];
const LINKS: [(&str, &str); 4] = [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")];

fn mount_at(path: &Path, kind: &str, options: &str) -> io::Result<()> {
    fs::create_dir_all(path)?;
    Ok(mount(Some(kind), path, Some(kind), MsFlags::MS_NOATIME, Some(options))?)
}

/// `places` are the folders that the guest has beside the host's.
pub(super) fn set_up(places: &[PathBuf]) -> Result<()> {
    change_root(places).step("make the guest's root")?;
    LINKS
        .iter()
        .try_for_each(|(name, end)| symlink(format!("/proc/self/fd{end}"), format!("/dev/{name}")))
        .step("fill /dev")
}

fn bind(from: &Path, to: &Path) -> io::Result<()> {
    Ok(mount(Some(from), to, None::<&str>, MsFlags::MS_BIND, None::<&str>)?)
}

/// The host's root cannot take a new folder, so ours is a copy of its top level.
fn change_root(places: &[PathBuf]) -> io::Result<()> {
    let root = Path::new(NEW_ROOT);
    let none = None::<&str>;
    let inside = |path: &str| PathBuf::from(format!("{NEW_ROOT}{path}"));
    mount(none, "/", none, MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_NOATIME, none)?;
    mount_at(root, "tmpfs", "mode=755")?;
    let mut top_level =
        fs::read_dir("/")?.map(|entry| Ok(entry?.path())).collect::<io::Result<BTreeSet<_>>>()?;
    top_level.extend(places.iter().filter(|place| place.parent() == Some("/".as_ref())).cloned());
    top_level.insert(view::PROGRAMS.into());
    for from in top_level {
        let to = root.join(from.file_name().unwrap_or_default());
        if from == Path::new(RESULTS) || FRESH.iter().any(|(path, ..)| from == Path::new(path)) {
            continue;
        } else if from.is_symlink() {
            symlink(fs::read_link(from)?, to)?;
        } else {
            if from.is_dir() {
                fs::create_dir(&to)?
            } else {
                fs::write(&to, "")?
            }
            // What the caller may not look at stays empty.
            let _ = bind(&from, &to);
        }
    }
    disk::mount_at(&inside(RESULTS), view::RUN_FOLDER.as_ref())?;
    bind(view::RUN_FOLDER.as_ref(), &inside(RESULTS).join(disk::ON_HOST))?;
    FRESH.iter().try_for_each(|(path, kind, options)| mount_at(&inside(path), kind, options))?;
    fs::create_dir(inside(MAILBOX))?;
    bind(view::MAILBOX.as_ref(), &inside(MAILBOX))?;
    chdir(root)?;
    pivot_root(".", ".")?;
    umount2(".", MntFlags::MNT_DETACH)?;
    Ok(chdir("/")?)
}
