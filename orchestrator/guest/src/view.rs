//! The guest's view of the host's files: the table that tells the kernel where they are, and its notes of
//! those that were used.
//!
//! kernel/files.c has the other side. Both are in one file in memory, the notes after the table.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{getegid, geteuid};
use testbed_host::alias;
use testbed_sandbox::bundled_node;

use crate::relocation::Relocation;
use crate::surroundings::Surroundings;

/// Where the guest finds testbed's programs, the run's folder and the mailbox,
/// wherever those are on the host.
pub(crate) const PROGRAMS: &str = "/.testbed";
pub(crate) const RUN_FOLDER: &str = "/.results";
pub(crate) const MAILBOX: &str = "/.mailbox";

/// What a run has done with one of the host's paths. The numbers are the letters of the kernel's notes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Use {
    Seen = b's' as isize,
    Read = b'r' as isize,
    Listed = b'l' as isize,
    Written = b'w' as isize,
    Made = b'm' as isize,
}

pub(crate) type Uses = BTreeMap<PathBuf, BTreeSet<Use>>;

pub(crate) struct View {
    file: File,
    table_bytes: usize,
}

/// The guest's paths that do not lead to the same path on the host, each with where it does lead.
pub(crate) fn places(surroundings: &Surroundings, relocation: &Relocation) -> Vec<(PathBuf, PathBuf)> {
    let mut places = surroundings.fixed_levels();
    if let Relocation::Moved { from, .. } = relocation {
        let way_there = from.ancestors().filter(|folder| folder == from || !folder.is_dir());
        places.extend(way_there.map(|folder| (folder.to_owned(), folder.to_owned())));
    }
    // A folder that is not on this host is only passed through, so any other will do.
    let root = relocation.locate("/".as_ref()).unwrap_or_default();
    for (_, host) in &mut places {
        *host = relocation.locate(host).ok().filter(|path| path.is_dir()).unwrap_or_else(|| root.clone());
    }
    places
}

impl View {
    pub fn new(
        surroundings: &Surroundings,
        relocation: &Relocation,
        run_folder: &Path,
        mailbox: &Path,
    ) -> io::Result<Self> {
        let program = std::env::current_exe()?;
        let programs = Path::new(PROGRAMS);
        let mut places = places(surroundings, relocation);
        places.extend([
            (programs.to_owned(), program.parent().unwrap_or(&program).to_owned()),
            (programs.join("testbed"), program),
            (RUN_FOLDER.into(), run_folder.canonicalize()?),
            // The first process looks there before it has a /proc of its own, and must not find the host's.
            ("/proc".into(), "/dev/null/nothing".into()),
            (MAILBOX.into(), mailbox.canonicalize()?),
        ]);
        if let Some(node) = bundled_node() {
            places.push((programs.join("testbed-node"), node.canonicalize()?));
        }
        places.sort_by_key(|(guest, _)| std::cmp::Reverse(guest.as_os_str().len()));

        let caller = &surroundings.caller;
        let ids = format!("{} {} {} {}", geteuid(), caller.uid, getegid(), caller.gid);
        let pack = if let Relocation::Packed(root) = relocation { root } else { Path::new("") };
        let mut table = [ids.as_bytes(), b"\0", without_last_slash(pack), b"\0"].concat();
        for (guest, host) in &places {
            table.extend([guest.as_os_str().as_bytes(), b"\0", without_last_slash(host), b"\0"].concat());
        }
        let mut file = File::from(memfd_create("view", MFdFlags::MFD_CLOEXEC)?);
        file.write_all(&table).and_then(|()| file.rewind())?;
        Ok(Self { file, table_bytes: table.len() })
    }

    /// By the host's paths.
    pub fn uses(&self) -> io::Result<Uses> {
        let all = fs::read(alias(&self.file))?;
        let mut uses = Uses::new();
        for (&letter, path) in
            all[self.table_bytes..].split(|&byte| byte == 0).filter_map(<[u8]>::split_first)
        {
            let kinds = [Use::Seen, Use::Read, Use::Listed, Use::Written, Use::Made];
            let path = Path::new("/").join(OsStr::from_bytes(path)).components().collect();
            uses.entry(path).or_default().extend(kinds.into_iter().filter(|&kind| kind as u8 == letter));
        }
        Ok(uses)
    }
}

/// The kernel appends a slash and the rest of a path.
fn without_last_slash(path: &Path) -> &[u8] {
    let bytes = path.as_os_str().as_bytes();
    bytes.strip_suffix(b"/").unwrap_or(bytes)
}

impl AsFd for View {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
