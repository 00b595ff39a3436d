//! The nodes' disk, an ext4 of the guest's own. kernel/disk.c is the device.
//!
//! Inside the guest, the run's folder is on that disk. So the nodes' folders, the shared one and the layers
//! over images are all on one file system, as they are on the real clock. What the host must see during the
//! run is a link to the host's folder, and the rest is copied there at the end.
//! So is the folder of each node that has a disk of its own.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{self, File, FileTimes, Metadata, Permissions};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, umount2};
use testbed_model::hardware::DiskTrouble;
use testbed_results::folder::{CAPTURE, EVENTS, LOG_TIMES, LOGS, NODE_FOLDERS, PEERS, ROUTERS, SCENARIO};
use testbed_sandbox::guest_kernel::{OwnDisk, mount_disk};

use crate::sparse;

const DEVICE: &str = "vda";
/// Where the nodes' own disks are mounted in turn, to be copied.
const OWN_DISK_AT: &str = "/run/.own-disk";
/// Where the host's folder is mounted, within the guest's.
pub(super) const ON_HOST: &str = ".host";
/// What goes straight to the host, and so is there even if the run is killed.
const LINKED: [&str; 7] = [SCENARIO, ROUTERS, PEERS, EVENTS, CAPTURE, LOGS, LOG_TIMES];

/// Mounts the disk at `results`. `on_host` is the host's folder, which is still to be mounted at [`ON_HOST`].
pub(super) fn mount_at(results: &Path, on_host: &Path) -> io::Result<()> {
    fs::create_dir(results)?;
    mount_disk(DEVICE, results)?;
    fs::remove_dir(results.join("lost+found"))?;
    let owner = on_host.metadata()?;
    chown(results, Some(owner.uid()), Some(owner.gid()))?;
    fs::create_dir_all(on_host.join(LOG_TIMES))?;
    fs::create_dir(results.join(ON_HOST))?;
    LINKED.iter().try_for_each(|name| symlink(Path::new(ON_HOST).join(name), results.join(name)))
}

/// Copies what the run has left on the disk into the host's folder.
pub(super) fn export(results: &Path) -> io::Result<()> {
    let mut copier = Copier::default();
    for entry in fs::read_dir(results)? {
        let name = entry?.file_name();
        if name != ON_HOST && LINKED.iter().all(|linked| name != *linked) {
            copier.copy(&results.join(&name), &results.join(ON_HOST).join(&name))?;
        }
    }
    OwnDisk::all()?
        .into_iter()
        .try_for_each(|disk| export_own(disk, &results.join(ON_HOST).join(NODE_FOLDERS)))
}

/// If the node's power is still off, the copy is what it would find on starting again.
fn export_own(disk: OwnDisk, nodes: &Path) -> io::Result<()> {
    let top = Path::new(OWN_DISK_AT);
    fs::create_dir_all(top)?;
    disk.hinder(DiskTrouble::default())?;
    mount_disk(&disk.device(), top)?;
    for entry in fs::read_dir(top.join(OwnDisk::NODE_FOLDERS))? {
        let entry = entry?;
        Copier::default().copy(&entry.path(), &nodes.join(entry.file_name()))?;
    }
    Ok(umount2(top, MntFlags::MNT_DETACH)?)
}

#[derive(Default)]
struct Copier {
    /// By inode: the first copy of a file that has several names.
    copies: HashMap<u64, PathBuf>,
}

impl Copier {
    /// The copies are the caller's, so none keeps a set-user-id bit. Sockets, pipes and devices are left out.
    fn copy(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let facts = from.symlink_metadata()?;
        if facts.is_symlink() {
            symlink(fs::read_link(from)?, to)
        } else if facts.is_dir() {
            fs::create_dir_all(to)?;
            for entry in fs::read_dir(from)? {
                let name = entry?.file_name();
                self.copy(&from.join(&name), &to.join(&name))?;
            }
            copy_attributes(&facts, &File::open(to)?)
        } else if !facts.is_file() {
            Ok(())
        } else if facts.nlink() == 1 {
            copy_file(from, to, &facts)
        } else {
            match self.copies.entry(facts.ino()) {
                Entry::Occupied(first) => fs::hard_link(first.get(), to),
                Entry::Vacant(first) => copy_file(from, first.insert(to.to_owned()), &facts),
            }
        }
    }
}

/// Holes stay holes: databases make files of many gigabytes that hold little.
fn copy_file(from: &Path, to: &Path, facts: &Metadata) -> io::Result<()> {
    let (mut from, mut to) = (File::open(from)?, File::create(to)?);
    for part in sparse::parts_with_data(&from)? {
        from.seek(SeekFrom::Start(part.start))?;
        to.seek(SeekFrom::Start(part.start))?;
        io::copy(&mut (&from).take(part.end - part.start), &mut to)?;
    }
    to.set_len(facts.len())?;
    copy_attributes(facts, &to)
}

fn copy_attributes(facts: &Metadata, to: &File) -> io::Result<()> {
    to.set_times(FileTimes::new().set_modified(facts.modified()?))?;
    to.set_permissions(Permissions::from_mode(facts.mode() & 0o777))
}
