//! Lays an image's layers over each other in a folder, and never writes outside it.
//!
//! The kernel resolves each entry's parent as if the folder were the root, so a link leads where it would
//! lead inside a node. The last part of a path is always replaced, and never followed.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{PermissionsExt, lchown, symlink};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use tar::{Archive, Entry, EntryType};
use testbed_emulator::Bytes;
use testbed_host::{alias, remove};

pub(super) const MAX_BYTES: Bytes = Bytes(20_000_000_000);
const MAX_ENTRIES: u64 = 2_000_000;
const MAX_DEPTH: usize = 256;
/// A name with this in front removes that file of the layers below; the second removes a folder's content.
const WHITEOUT: &str = ".wh.";
const OPAQUE: &str = ".wh..wh..opq";

pub(super) struct Tree {
    root: File,
    /// Files get the owners and the whole modes that the image gives them.
    has_owners: bool,
    bytes: u64,
    entries: u64,
}

/// A folder inside the tree.
struct Parent(OwnedFd);

impl Parent {
    fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        alias(&self.0).join(name)
    }
}

fn refusal(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.into())
}

/// Relative, and made of plain names.
fn tidy(path: &Path) -> io::Result<PathBuf> {
    if path.components().any(|part| part == Component::ParentDir) {
        return Err(refusal("it leads out of the image"));
    }
    let tidy: PathBuf = path.components().filter(|part| matches!(part, Component::Normal(_))).collect();
    if tidy.iter().count() > MAX_DEPTH {
        Err(refusal(format!("it is more than {MAX_DEPTH} folders deep")))
    } else {
        Ok(tidy)
    }
}

impl Tree {
    pub fn create(folder: &Path, has_owners: bool) -> io::Result<Self> {
        fs::create_dir(folder)?;
        Ok(Self { root: File::open(folder)?, has_owners, bytes: 0, entries: 0 })
    }

    /// Makes the folder if it is not there.
    fn folder(&self, path: &Path) -> io::Result<Parent> {
        let how = OpenHow::new()
            .flags(OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::RESOLVE_IN_ROOT | ResolveFlag::RESOLVE_NO_MAGICLINKS);
        // The kernel asks for another try if anything anywhere was mounted or renamed while it followed `..`.
        let open = || {
            std::iter::repeat_with(|| openat2(&self.root, &Path::new(".").join(path), how))
                .find(|opened| !matches!(opened, Err(Errno::EAGAIN)))
                .expect("it repeats for ever")
        };
        if let (Err(Errno::ENOENT), Some((parent, name))) = (open(), path.parent().zip(path.file_name())) {
            let parent = self.folder(parent)?;
            fs::create_dir(parent.join(name))?;
            fs::set_permissions(parent.join(name), Permissions::from_mode(0o755))?;
        }
        Ok(Parent(open()?))
    }

    pub fn add_layer(&mut self, layer: impl Read) -> io::Result<()> {
        let mut laid = HashSet::new();
        for entry in Archive::new(layer).entries()? {
            let mut entry = entry?;
            self.bytes = self.bytes.saturating_add(entry.size());
            self.entries += 1;
            if self.bytes > MAX_BYTES.0 || self.entries > MAX_ENTRIES {
                return Err(refusal(format!(
                    "it holds more than {MAX_BYTES} or {MAX_ENTRIES} files, the limit"
                )));
            }
            let written = entry.path()?.into_owned();
            tidy(&written)
                .and_then(|path| self.lay(&path, &mut entry, &mut laid))
                .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", written.display())))?;
        }
        Ok(())
    }

    /// `laid` has the paths that this layer has written so far.
    fn lay(
        &self,
        path: &Path,
        entry: &mut Entry<'_, impl Read>,
        laid: &mut HashSet<PathBuf>,
    ) -> io::Result<()> {
        let Some((folder, name)) = path.parent().zip(path.file_name()) else { return Ok(()) };
        if name == OPAQUE {
            return self.clear(folder, laid);
        }
        let parent = self.folder(folder)?;
        if let Some(hidden) = name.to_str().and_then(|name| name.strip_prefix(WHITEOUT)) {
            return if matches!(hidden, "" | "." | "..") {
                Err(refusal("it names no file"))
            } else if laid.contains(&folder.join(hidden)) {
                // A whiteout hides only what the layers below have there.
                let is_folder = parent.join(hidden).symlink_metadata()?.is_dir();
                if is_folder { self.clear(&folder.join(hidden), laid) } else { Ok(()) }
            } else {
                remove(&parent.join(hidden))
            };
        }
        laid.extend(path.ancestors().map(Path::to_owned));
        let target = parent.join(name);
        let kind = entry.header().entry_type();
        let owner = |id: io::Result<u64>| u32::try_from(id.ok()?).ok().filter(|_| self.has_owners);
        let (uid, gid) = (owner(entry.header().uid()), owner(entry.header().gid()));
        let mode = match (entry.header().mode()?, self.has_owners) {
            (mode, true) => mode & 0o7777,
            // Whoever unpacks it owns each file, and must be able to read and remove it.
            (mode, false) => mode & 0o1777 | if kind.is_dir() { 0o700 } else { 0o400 },
        };
        // A change of owner clears the set-user-id bit, so it comes first.
        let finish = |path: &Path| {
            lchown(path, uid, gid).and_then(|()| fs::set_permissions(path, Permissions::from_mode(mode)))
        };
        let stays = kind.is_dir() && target.symlink_metadata().is_ok_and(|facts| facts.is_dir());
        if !stays {
            remove(&target)?;
        }
        let link = entry.link_name()?.unwrap_or_default().into_owned();
        match kind {
            EntryType::Directory => {
                if !stays {
                    fs::create_dir(&target)?;
                }
                finish(&target)
            }
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                let mut file = File::create_new(&target)?;
                if io::copy(entry, &mut file)? < entry.size() {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                file.set_modified(UNIX_EPOCH + Duration::from_secs(entry.header().mtime()?.min(1 << 33)))?;
                finish(&target)
            }
            EntryType::Symlink => symlink(link, &target).and_then(|()| lchown(&target, uid, gid)),
            EntryType::Link => {
                let link = tidy(&link)?;
                let (folder, name) =
                    link.parent().zip(link.file_name()).ok_or_else(|| refusal("it links to no file"))?;
                fs::hard_link(self.folder(folder)?.join(name), target)
            }
            // Devices and pipes. A node has a /dev of its own.
            _ => Ok(()),
        }
    }

    /// Removes what the layers below have put in a folder.
    fn clear(&self, folder: &Path, laid: &HashSet<PathBuf>) -> io::Result<()> {
        let parent = self.folder(folder)?;
        for entry in fs::read_dir(parent.join("."))? {
            let entry = entry?;
            let path = folder.join(entry.file_name());
            if !laid.contains(&path) {
                remove(&entry.path())?;
            } else if entry.file_type()?.is_dir() {
                self.clear(&path, laid)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each entry is a kind, a path, and its content or the target of its link. Nothing is checked.
    fn layer(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
        let mut builder = tar::Builder::new(Vec::new());
        for &(kind, path, rest) in entries {
            let mut header = tar::Header::new_old();
            let content = if kind.is_file() { rest } else { "" };
            header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
            header.as_old_mut().linkname[..rest.len()].copy_from_slice(rest.as_bytes());
            header.set_entry_type(kind);
            header.set_size(content.len() as u64);
            header.set_mode(0o4755);
            header.set_mtime(0);
            header.set_cksum();
            builder.append(&header, content.as_bytes()).unwrap();
        }
        builder.into_inner().unwrap()
    }

    #[test]
    fn later_layers_replace_hide_and_follow_links_as_a_node_would() {
        use EntryType::{Link, Regular, Symlink};
        let outer = tempfile::tempdir().unwrap();
        let root = outer.path().join("root");
        let mut tree = Tree::create(&root, false).unwrap();
        let first = [
            (Regular, "usr/lib/a", "1"),
            (Regular, "gone", ""),
            (Regular, "d/e/old", ""),
            (Symlink, "lib", "/usr/lib"),
            (Link, "twin", "lib/a"),
        ];
        let second = [
            (Regular, "./lib/a", "2"),
            (Regular, ".wh.gone", ""),
            (Regular, "own", ""),
            (Regular, ".wh.own", ""),
            (Regular, "d/e/new", ""),
            (Regular, "d/.wh..wh..opq", ""),
        ];
        for layer in [layer(&first), layer(&second)] {
            tree.add_layer(&layer[..]).unwrap();
        }
        assert_eq!(
            ["usr/lib/a", "twin"].map(|name| fs::read_to_string(root.join(name)).unwrap()),
            ["2", "1"]
        );
        assert_eq!(
            ["gone", "d/e/old", "d/e/new", "own"].map(|name| root.join(name).exists()),
            [false, false, true, true]
        );
        assert_eq!(root.join("twin").metadata().unwrap().permissions().mode() & 0o7777, 0o755);
    }

    #[test]
    fn no_entry_reaches_outside_the_folder() {
        use EntryType::{Directory, Link, Regular, Symlink};
        let outer = tempfile::tempdir().unwrap();
        let (outside, precious) = (outer.path().join("outside"), outer.path().join("outside/precious"));
        fs::create_dir(&outside).and_then(|()| fs::write(&precious, "kept")).unwrap();
        let state = || {
            (
                fs::read(&precious).unwrap(),
                outside.metadata().unwrap().permissions(),
                outside.read_dir().unwrap().count(),
                std::os::unix::fs::MetadataExt::nlink(&precious.metadata().unwrap()),
            )
        };
        let before = state();
        let folder = outside.to_str().unwrap();
        let file = precious.to_str().unwrap();
        let attempts: [&[_]; 10] = [
            &[(Regular, "../outside/precious", "lost")],
            &[(Regular, file, "lost")],
            &[(Symlink, "door", folder), (Regular, "door/precious", "lost")],
            &[(Symlink, "door", "../outside"), (Regular, "door/new", "")],
            &[(Symlink, "door", file), (Regular, "door", "lost")],
            &[(Symlink, "door", folder), (Directory, "door", "")],
            &[(Link, "twin", file)],
            &[(Symlink, "door", folder), (Link, "twin", "door/precious")],
            &[(Symlink, "door", folder), (Regular, "door/.wh..wh..opq", "")],
            &[(Regular, ".wh...", "")],
        ];
        for (index, entries) in attempts.into_iter().enumerate() {
            let outcome = Tree::create(&outer.path().join(index.to_string()), true)
                .unwrap()
                .add_layer(&layer(entries)[..]);
            assert_eq!(state(), before, "{entries:?} gave {outcome:?}");
        }
    }
}
