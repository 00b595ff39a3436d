//! Where the files of a recorded run are now.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use testbed_host::alias;

#[derive(Clone, Debug, Default)]
pub enum Relocation {
    /// Where they were.
    #[default]
    None,
    /// One folder, such as a checkout, is at another path.
    Moved { from: PathBuf, to: PathBuf },
    /// All are below this folder, where a pack has been unpacked.
    Packed(PathBuf),
}

impl Relocation {
    /// For a scenario's folder that has moved.
    /// The folders above it that have kept their names have moved with it.
    pub fn between(mut from: &Path, mut to: &Path) -> Self {
        while from.file_name() == to.file_name()
            && let Some((above, other)) = from.parent().zip(to.parent())
            && above.parent().and(other.parent()).is_some()
        {
            (from, to) = (above, other);
        }
        if from == to { Self::None } else { Self::Moved { from: from.to_owned(), to: to.to_owned() } }
    }

    /// Where the file is that the run had at `original`.
    /// In a pack, no link or `..` in the path can lead outside.
    pub fn locate(&self, original: &Path) -> io::Result<PathBuf> {
        match self {
            Self::None => Ok(original.to_owned()),
            Self::Moved { from, to } => Ok(replace_start(original, from, to)),
            Self::Packed(root) => {
                let how = OpenHow::new()
                    .flags(OFlag::O_PATH | OFlag::O_CLOEXEC)
                    .resolve(ResolveFlag::RESOLVE_IN_ROOT);
                fs::read_link(alias(&openat2(&fs::File::open(root)?, original, how)?))
            }
        }
    }

    /// The reverse of [`Self::locate`].
    pub(crate) fn original(&self, located: &Path) -> PathBuf {
        match self {
            Self::None => located.to_owned(),
            Self::Moved { from, to } => replace_start(located, to, from),
            Self::Packed(root) => replace_start(located, root, "/".as_ref()),
        }
    }
}

fn replace_start(path: &Path, old: &Path, new: &Path) -> PathBuf {
    path.strip_prefix(old).map_or_else(|_| path.to_owned(), |rest| new.join(rest).components().collect())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_checkout_moves_with_its_scenario() {
        let moved = Relocation::between("/ci/work/app/tests".as_ref(), "/home/me/app/tests".as_ref());
        let locate = |path: &str| moved.locate(path.as_ref()).unwrap();
        assert_eq!(locate("/ci/work/app/target/peer"), Path::new("/home/me/app/target/peer"));
        assert_eq!(locate("/ci/workshop"), Path::new("/ci/workshop"));
        assert_eq!(moved.original("/home/me/app".as_ref()), Path::new("/ci/work/app"));
        let deeper = Relocation::between("/app".as_ref(), "/tmp/app".as_ref());
        assert_eq!(deeper.locate("/usr/bin/sh".as_ref()).unwrap(), Path::new("/usr/bin/sh"));
    }

    #[test]
    fn no_path_leads_out_of_a_pack() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::create_dir(root.join("etc")).and_then(|()| symlink("/etc", root.join("link"))).unwrap();
        let pack = Relocation::Packed(root.clone());
        for path in ["/link", "/../../etc", "/link/../../etc"] {
            assert_eq!(pack.locate(path.as_ref()).unwrap(), root.join("etc"), "{path}");
        }
        assert!(pack.locate("/link/passwd".as_ref()).is_err());
    }
}
