//! A pack: one file with a run's results and the content of every host file that it read.
//!
//! It is a tar archive, compressed with gzip. docs/replay.md describes the format.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use tar::{Archive, Builder, EntryType, Header};
use tempfile::TempDir;
use testbed_guest::{HostFile, Recording, Relocation};
use testbed_host::Step;
use testbed_input::Problem;
use testbed_results::folder::{Folder, NODE_FOLDERS, SHARED};
use walkdir::WalkDir;

/// The first entry, which holds the number of the format.
const MARK: &str = "testbed-pack";
const FORMAT: u32 = 1;
const RESULTS: &str = "results";
/// Each file in it is named by its SHA-256.
const CONTENT: &str = "content";

/// Folders and files in which people keep their keys and passwords.
const PRIVATE_NAMES: [&str; 13] = [
    ".aws",
    ".azure",
    ".docker",
    ".env",
    ".git-credentials",
    ".gnupg",
    ".kube",
    ".netrc",
    ".npmrc",
    ".pgpass",
    ".ssh",
    "credentials",
    "shadow",
];

/// Why a file that the run has read should perhaps not be passed on.
pub fn why_private(path: &Path, file: &HostFile) -> Option<String> {
    let name = PRIVATE_NAMES.iter().find(|name| path.iter().any(|part| part == **name));
    let is_closed = matches!(file, HostFile::File { mode, .. } if mode & 0o044 == 0);
    let is_key = path.extension().is_some_and(|ending| ending == "key" || ending == "p12");
    name.map(|name| format!("its path has `{name}`"))
        .or(is_key.then(|| "it is named as a key".to_owned()))
        .or(is_closed.then(|| "only its owner may read it".to_owned()))
}

pub fn write(to: &File, folder: &Folder, recording: &Recording, relocation: &Relocation) -> io::Result<()> {
    let mut archive = Builder::new(GzEncoder::new(to, Compression::fast()));
    let mark = format!("{FORMAT}\n");
    append(&mut archive, MARK.as_ref(), mark.len() as u64, mark.as_bytes())?;

    archive.follow_symlinks(false);
    let own_inode = std::os::unix::fs::MetadataExt::ino(&to.metadata()?);
    for entry in WalkDir::new(&folder.path).min_depth(1).sort_by_file_name() {
        let entry = entry?;
        let kind = entry.file_type();
        let name = entry.path().strip_prefix(&folder.path).expect("the walk began there");
        // The pack may be written into the run's folder.
        if (kind.is_file() || kind.is_dir() || kind.is_symlink())
            && walkdir::DirEntryExt::ino(&entry) != own_inode
        {
            archive.append_path_with_name(entry.path(), Path::new(RESULTS).join(name))?;
        }
    }
    let by_hash: BTreeMap<_, _> =
        recording.files.iter().filter_map(|(path, file)| Some((file.sha256()?, path))).collect();
    for (hash, path) in by_hash {
        let file = File::open(relocation.locate(path)?)?;
        append(&mut archive, &Path::new(CONTENT).join(hash), file.metadata()?.len(), file)?;
    }
    archive.into_inner()?.finish().map(drop)
}

fn append(
    archive: &mut Builder<impl io::Write>,
    name: &Path,
    bytes: u64,
    content: impl Read,
) -> io::Result<()> {
    let mut header = Header::new_gnu();
    header.set_size(bytes);
    header.set_mode(0o644);
    archive.append_data(&mut header, name, content.take(bytes))
}

pub struct Unpacked {
    /// It holds the other two, and goes when this is dropped.
    pub scratch: TempDir,
    pub folder: Folder,
    /// The host's files as the run found them.
    pub root: PathBuf,
}

pub fn unpack(pack: &Path) -> anyhow::Result<Unpacked> {
    let scratch =
        tempfile::Builder::new().prefix("testbed-pack-").tempdir().step("make a folder to unpack into")?;
    let place = scratch.path().canonicalize().step("make a folder to unpack into")?;
    let refuse = |error: io::Error| match error.raw_os_error().and_then(testbed_input::host::remedy_for) {
        Some(_) => {
            Err::<(), _>(error).step(format_args!("unpack into {}", place.display())).unwrap_err().into()
        }
        None => anyhow::Error::from(Problem::new(format!("cannot unpack {}: {error}", pack.display())).help(
            "give a run's folder, or a whole file that `testbed pack` of this or an earlier release has made",
        )),
    };
    extract(pack, &place).map_err(refuse)?;
    let folder = Folder::at(&place.join(RESULTS));
    let root = place.join("root");
    let recording =
        Recording::read(&folder)?.ok_or_else(|| refuse(io::Error::other("it has no recording")))?;
    lay_out(&recording.files, &place.join(CONTENT), &root).map_err(refuse)?;
    Ok(Unpacked { scratch, folder, root })
}

fn is_plain(path: &Path) -> bool {
    path.components().all(|part| matches!(part, Component::Normal(_)))
}

fn leads_outside(path: &Path) -> io::Error {
    io::Error::other(format!("{} would lead outside the pack", path.display()))
}

fn extract(pack: &Path, into: &Path) -> io::Result<()> {
    let mut archive = Archive::new(GzDecoder::new(File::open(pack)?));
    let mut entries = archive.entries()?;
    let mark = entries.next().and_then(Result::ok).filter(|entry| *entry.path_bytes() == *MARK.as_bytes());
    match mark.and_then(|mark| io::read_to_string(mark.take(16)).ok()?.trim().parse::<u32>().ok()) {
        Some(..=FORMAT) => {}
        Some(later) => return Err(io::Error::other(format!("it has format {later}, from a later release"))),
        None => return Err(io::Error::other("it is not a pack")),
    }
    let mut links = BTreeSet::new();
    for entry in entries {
        let mut entry = entry?;
        let path = entry.path()?.into_owned();
        let is_allowed = match entry.header().entry_type() {
            EntryType::Regular | EntryType::GNUSparse | EntryType::Directory => {
                path.starts_with(RESULTS) || path.starts_with(CONTENT)
            }
            // What the nodes have left is only compared, and no link there is followed.
            EntryType::Symlink => [NODE_FOLDERS, SHARED].iter().any(|part| {
                path.parent().is_some_and(|above| above.starts_with(Path::new(RESULTS).join(part)))
            }),
            _ => false,
        };
        if !is_allowed || !is_plain(&path) || path.ancestors().any(|above| links.contains(above)) {
            return Err(leads_outside(&path));
        }
        match entry.header().entry_type() {
            // With its own mode, a folder might not let us fill it or remove it.
            EntryType::Directory => fs::create_dir_all(into.join(&path))?,
            kind => {
                entry.unpack_in(into)?;
                links.extend(kind.is_symlink().then_some(path));
            }
        }
    }
    // The checksum is at the very end.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)
}

/// A file that the run only looked at gets its size and date, and no content.
fn lay_out(files: &BTreeMap<PathBuf, HostFile>, content: &Path, root: &Path) -> io::Result<()> {
    fs::create_dir(root)?;
    for (original, file) in files {
        let is_below_link =
            original.ancestors().skip(1).any(|above| matches!(files.get(above), Some(HostFile::Link { .. })));
        let relative = original.strip_prefix("/").ok().filter(|path| is_plain(path) && !is_below_link);
        let path = root.join(relative.ok_or_else(|| leads_outside(original))?);
        fs::create_dir_all(path.parent().unwrap_or(root))?;
        match file {
            HostFile::Folder { mode } => {
                fs::create_dir_all(&path)?;
                fs::set_permissions(&path, Permissions::from_mode(mode & 0o1777 | 0o700))?;
            }
            HostFile::Link { target } => symlink(target, &path)?,
            HostFile::File { mode, bytes, modified, sha256, .. } => {
                let mut copy = File::create_new(&path)?;
                match sha256 {
                    Some(hash) if !hash.chars().all(|digit| digit.is_ascii_hexdigit()) => {
                        return Err(leads_outside(hash.as_ref()));
                    }
                    Some(hash) => {
                        io::copy(&mut File::open(content.join(hash))?, &mut copy)?;
                    }
                    None => copy.set_len(*bytes)?,
                }
                copy.set_modified(
                    SystemTime::UNIX_EPOCH + Duration::from_nanos(u64::try_from(*modified).unwrap_or(0)),
                )?;
                copy.set_permissions(Permissions::from_mode(mode & 0o777))?;
            }
        }
    }
    Ok(())
}
