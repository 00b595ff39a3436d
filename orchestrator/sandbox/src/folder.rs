//! Makes a run's folder, for whoever typed the command.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::AtFlags;
use nix::unistd::{AccessFlags, faccessat, fchownat};
use testbed_host::alias;
use testbed_input::{Problem, Result};
use testbed_results::folder::{Folder, LOGS};

use crate::Caller;

/// Makes `wanted`, or else a new folder under `results/`. Never takes one that has anything in it.
pub fn create_folder(wanted: Option<&Path>, name: &str, caller: &Caller) -> Result<Folder> {
    let Some(wanted) = wanted else {
        let name: String =
            name.chars().take(64).map(|c| if c.is_alphanumeric() || c == '_' { c } else { '-' }).collect();
        let stem = format!(
            "results/{name}-{}",
            jiff::tz::TimeZone::system().to_datetime(jiff::Timestamp::now()).strftime("%Y%m%d-%H%M%S")
        );
        let mut names = std::iter::once(stem.clone()).chain((2..).map(|copy| format!("{stem}-{copy}")));
        loop {
            let path = PathBuf::from(names.next().expect("the names never end"));
            match make(&path, caller) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists && path.exists() => {}
                made => return claim(&path, made),
            }
        }
    };
    let is_empty = || wanted.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    match make(wanted, caller) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && !is_empty() => Err(in_use(wanted)),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => claim(wanted, Ok(())),
        made => claim(wanted, made),
    }
}

fn claim(path: &Path, made: std::io::Result<()>) -> Result<Folder> {
    let folder = Folder::at(path);
    let reach = || Ok(faccessat(nix::fcntl::AT_FDCWD, &folder.path, AccessFlags::X_OK, AtFlags::AT_EACCESS)?);
    // Of two runs that were given the same empty folder, only one can make this.
    match made.and_then(|()| reach()).and_then(|()| fs::create_dir(folder.path.join(LOGS))) {
        Ok(()) => Ok(folder),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(in_use(path)),
        Err(error) => Err(Problem::new(format!("cannot put the results in {}: {error}", path.display()))
            .help("choose a folder that you can write to with --out")),
    }
}

fn in_use(path: &Path) -> Problem {
    Problem::new(format!("{} is in use, and results are never written over", path.display()))
        .help("give --out a new folder")
}

/// Under sudo, a folder that the caller could not have made is made for them.
pub fn make(path: &Path, caller: &Caller) -> std::io::Result<()> {
    let create = || path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::create_dir(path));
    match create() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied && caller.through_sudo => {
            caller.as_root(|| make_as_root(path, caller))
        }
        made => made,
    }
}

/// Goes down the path one descriptor at a time, and follows no link but root's own. Else the caller's
/// processes could have root give them a folder anywhere.
fn make_as_root(path: &Path, caller: &Caller) -> std::io::Result<()> {
    let open = |path: &Path, flags| File::options().read(true).custom_flags(libc::O_PATH | flags).open(path);
    let mut folder = open(".".as_ref(), 0)?;
    let mut is_new = false;
    for part in path.components() {
        let next = alias(&folder).join(part);
        is_new = fs::create_dir(&next).is_ok();
        folder = open(&next, libc::O_NOFOLLOW)?;
        match folder.metadata()? {
            facts if facts.is_symlink() && facts.uid() == 0 && !is_new => folder = open(&next, 0)?,
            facts if facts.is_dir() => {}
            _ => return Err(ErrorKind::PermissionDenied.into()),
        }
    }
    if !is_new || fs::read_dir(alias(&folder))?.next().is_some() {
        return Err(ErrorKind::AlreadyExists.into());
    }
    Ok(fchownat(&folder, "", Some(caller.uid.into()), Some(caller.gid.into()), AtFlags::AT_EMPTY_PATH)?)
}
