//! A node's own folder, and the files that it starts with.
//!
//! It belongs to the user whom the node's programs run as.
//! Were root's the caller's, they could plant links there.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use testbed_director::program::fill_text;
use testbed_host::{Result, Step, alias, remove};

use crate::{Caller, Machine};

/// Held open, since a node in an image cannot reach any of these by its path on the host.
pub(super) struct Folder<'a> {
    machine: &'a Machine,
    caller: &'a Caller,
    pub folder: File,
    /// Unless it is the caller.
    owner: Option<u32>,
    sources: Vec<File>,
}

fn open_in_place(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)
}

/// Root is going to write to this folder and empty it, so it must be one that root has made for the purpose.
fn open_for(owner: u32, group: Option<u32>, path: &Path, caller: &Caller) -> io::Result<File> {
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
    let parent = fs::create_dir_all(parent).and_then(|()| open_in_place(parent))?;
    let path = alias(&parent).join(name);
    let is_callers = parent.metadata()?.uid() == caller.uid;
    caller.as_root(|| {
        let folder =
            is_callers.then(|| fs::create_dir_all(&path).and_then(|()| open_in_place(&path))).transpose()?;
        // An image's entry point may have given it to another of its users.
        let is_ours = |folder: &File| {
            folder
                .metadata()
                .is_ok_and(|facts| facts.uid() != caller.uid || [0, owner].contains(&facts.uid()))
        };
        let folder = folder
            .filter(is_ours)
            .ok_or_else(|| io::Error::other("another folder has been put in its place"))?;
        folder.set_permissions(Permissions::from_mode(0o755))?;
        fchown(&folder, Some(owner), group).map(|()| folder)
    })
}

impl<'a> Folder<'a> {
    /// Makes the folder if need be. Files that an earlier life of the node left are kept as they are.
    pub fn open(machine: &'a Machine, caller: &'a Caller) -> Result<Self> {
        let (named, group) = machine.account().map(|account| (account.uid, account.gid)).unzip();
        let owner = named.or((machine.privileged && caller.is_apart_from_root()).then_some(0));
        let folder = match owner {
            Some(owner) => open_for(owner, group, &machine.folder, caller),
            None => fs::create_dir_all(&machine.folder).and_then(|()| File::open(&machine.folder)),
        };
        let open = |source: &Path| File::open(source).step(format_args!("read {}", source.display()));
        let sources = machine.files.iter().map(|file| open(&file.source)).collect::<Result<_>>()?;
        let this = Self { machine, caller, folder: folder.step("make its folder")?, owner, sources };
        this.copy_files().map(|()| this)
    }

    fn as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        self.caller.as_user(self.owner.unwrap_or(self.caller.uid), work)
    }

    fn copy_files(&self) -> Result<()> {
        self.machine.files.iter().zip(&self.sources).try_for_each(|(file, source)| {
            let target = alias(&self.folder).join(&file.name);
            self.caller
                .as_user(self.caller.uid, || fs::read(alias(source)))
                .and_then(|content| self.as_owner(|| self.copy(source, content, &target)))
                .step(format_args!("copy in {}", file.name.display()))
        })
    }

    fn copy(&self, source: &File, content: Vec<u8>, target: &Path) -> io::Result<()> {
        fs::create_dir_all(target.parent().unwrap_or(target))?;
        let mode = source.metadata()?.permissions().mode() & 0o777;
        let mut copy = match File::options().write(true).create_new(true).mode(mode).open(target) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
            created => created?,
        };
        copy.write_all(&fill_text(content, &self.machine.fill.select(&self.machine.env)))
    }

    /// Makes it as it was at the start of the run.
    pub fn renew(&self) -> Result<()> {
        let empty = || fs::read_dir(alias(&self.folder))?.try_for_each(|entry| remove(&entry?.path()));
        // The caller's folder could be a link to anywhere, so it is emptied with no more than their rights.
        let emptied = if self.owner.is_some() { self.caller.as_root(empty) } else { empty() };
        emptied.step("empty its folder")?;
        self.copy_files()
    }
}
