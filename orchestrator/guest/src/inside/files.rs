//! The guest's file system: the host's files, with the run's folder at a path that is always the same.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::{chdir, pivot_root};
use testbed_host::{Result, Step};

use super::disk;
use crate::process::{MAILBOX_FOLDER, RUN_FOLDER};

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

pub(super) fn set_up() -> Result<()> {
    // Until it is covered, /proc is the host's view of the kernel's process.
    let results = fs::read_link(format!("/proc/self/fd/{RUN_FOLDER}")).step("find the run's folder")?;
    change_root(&results).step("make the guest's root")?;
    for (path, kind, options) in FRESH {
        mount_at(path.as_ref(), kind, options).step(format_args!("mount {path}"))?;
    }
    // hostfs hands this path to the host, so the folder's own name, which differs in each run, stays out of the guest.
    mount_at(MAILBOX.as_ref(), "hostfs", &format!("/proc/self/fd/{MAILBOX_FOLDER}/."))
        .step("mount the mailbox")?;
    LINKS
        .iter()
        .try_for_each(|(name, end)| symlink(format!("/proc/self/fd{end}"), format!("/dev/{name}")))
        .step("fill /dev")
}

fn bind(from: &Path, to: &Path) -> io::Result<()> {
    Ok(mount(Some(from), to, None::<&str>, MsFlags::MS_BIND, None::<&str>)?)
}

/// The host's root cannot take a new folder, so ours is a copy of its top level.
fn change_root(results: &Path) -> io::Result<()> {
    let (root, none) = (Path::new(NEW_ROOT), None::<&str>);
    mount(none, "/", none, MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_NOATIME, none)?;
    mount_at(root, "tmpfs", "mode=755")?;
    for entry in fs::read_dir("/")? {
        let from = entry?.path();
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
    let inside = PathBuf::from(format!("{NEW_ROOT}{RESULTS}"));
    disk::mount_at(&inside, results)?;
    bind(results, &inside.join(disk::ON_HOST))?;
    chdir(root)?;
    pivot_root(".", ".")?;
    umount2(".", MntFlags::MNT_DETACH)?;
    Ok(chdir("/")?)
}
