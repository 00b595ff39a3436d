//! The first place at which the folders of two runs differ.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use testbed_input::words::printable;
use testbed_results::folder::{CAPTURE, EVENTS, LOGS, NODE_FOLDERS, SHARED};
use walkdir::WalkDir;

/// What a run itself wrote. The other files follow from these.
const COMPARED: [&str; 5] = [EVENTS, LOGS, NODE_FOLDERS, SHARED, CAPTURE];
/// A longer line is compared in pieces, since a node's file may be huge and have no line end.
const PIECE: u64 = 1 << 16;
const CHARACTERS_SHOWN: usize = 400;

#[derive(Debug, PartialEq)]
pub struct Difference {
    /// Like "logs/a.log differs from line 2".
    pub place: String,
    /// What each run has there, unless that is not text.
    pub sides: Option<[String; 2]>,
}

#[derive(PartialEq)]
enum Entry {
    File,
    Folder,
    Link(PathBuf),
    /// A socket, a named pipe or a device, which has no content to compare.
    Special,
}

fn describe(entry: Option<&Entry>) -> String {
    match entry {
        None => "(nothing)".to_owned(),
        Some(Entry::File) => "a file".to_owned(),
        Some(Entry::Folder) => "a folder".to_owned(),
        Some(Entry::Link(target)) => format!("a link to {}", target.display()),
        Some(Entry::Special) => "a special file".to_owned(),
    }
}

/// How far two files have been found to be the same.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    bytes: u64,
    lines: u64,
}

pub(super) fn first_difference(runs: [&Path; 2]) -> io::Result<Option<Difference>> {
    first_difference_among(runs, |_| true)
}

/// Like [`first_difference`], for a first run that may have been through an archive,
/// which keeps nothing but files.
pub(super) fn first_difference_from_copy(runs: [&Path; 2]) -> io::Result<Option<Difference>> {
    first_difference_among(runs, |both| {
        !matches!(
            both,
            [None, Some(Entry::Folder | Entry::Link(_) | Entry::Special)]
                | [Some(Entry::File), Some(Entry::Link(_))]
        )
    })
}

fn first_difference_among(
    runs: [&Path; 2],
    counts: impl Fn([Option<&Entry>; 2]) -> bool,
) -> io::Result<Option<Difference>> {
    for part in COMPARED {
        let [first, second] = [entries(runs[0], part)?, entries(runs[1], part)?];
        for name in first.keys().chain(second.keys().filter(|name| !first.contains_key(*name))) {
            let difference = match [first.get(name), second.get(name)] {
                [Some(Entry::File), Some(Entry::File)] => {
                    compare_files(runs, name, &mut Cursor::default(), |_| true).map_err(|error| {
                        io::Error::new(error.kind(), format!("cannot read {}: {error}", name.display()))
                    })?
                }
                both if both[0] == both[1] || !counts(both) => None,
                both => Some(Difference {
                    place: format!("{} differs", name.display()),
                    sides: Some(both.map(describe)),
                }),
            };
            if difference.is_some() {
                return Ok(difference);
            }
        }
    }
    Ok(None)
}

/// Everything at or under `part`, by its path within the run's folder. Links are not followed.
fn entries(run: &Path, part: &str) -> io::Result<BTreeMap<PathBuf, Entry>> {
    let root = run.join(part);
    let walk = root.exists().then(|| WalkDir::new(root).follow_root_links(false));
    let read = |found: walkdir::Result<walkdir::DirEntry>| {
        let found = found?;
        let entry = match found.file_type() {
            kind if kind.is_file() => Entry::File,
            kind if kind.is_dir() => Entry::Folder,
            kind if kind.is_symlink() => Entry::Link(fs::read_link(found.path())?),
            _ => Entry::Special,
        };
        Ok((found.path().strip_prefix(run).expect("the walk began there").to_owned(), entry))
    };
    walk.into_iter().flatten().map(read).collect()
}

/// Compares the files from `cursor` on, and moves that along.
/// It stops before two lines for which `is_settled` is false.
pub(super) fn compare_files(
    runs: [&Path; 2],
    name: &Path,
    cursor: &mut Cursor,
    is_settled: impl Fn(&[Vec<u8>; 2]) -> bool,
) -> io::Result<Option<Difference>> {
    let mut files = [File::open(runs[0].join(name))?, File::open(runs[1].join(name))?].map(BufReader::new);
    // The event log's first line is the host's, and does not count.
    let skipped_lines = u64::from(name == Path::new(EVENTS));
    for file in &mut files {
        (0..skipped_lines).try_for_each(|_| file.skip_until(b'\n').map(drop))?;
        file.seek_relative(cursor.bytes as i64)?;
    }
    let mut pieces = [Vec::new(), Vec::new()];
    loop {
        for (file, piece) in files.iter_mut().zip(&mut pieces) {
            piece.clear();
            file.take(PIECE).read_until(b'\n', piece)?;
        }
        if pieces.iter().all(Vec::is_empty) || !is_settled(&pieces) {
            return Ok(None);
        } else if pieces[0] != pieces[1] {
            break;
        }
        cursor.lines += u64::from(pieces[0].ends_with(b"\n"));
        cursor.bytes += pieces[0].len() as u64;
    }
    if name == Path::new(CAPTURE) || pieces.iter().any(|piece| piece.contains(&0)) {
        return Ok(Some(Difference { place: format!("{} differs", name.display()), sides: None }));
    }
    let show = |piece: Vec<u8>| match String::from_utf8_lossy(&piece) {
        text if text.is_empty() => describe(None),
        text => printable(text.trim_end()).chars().take(CHARACTERS_SHOWN).collect(),
    };
    Ok(Some(Difference {
        place: format!("{} differs from line {}", name.display(), skipped_lines + cursor.lines + 1),
        sides: Some(pieces.map(show)),
    }))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// Where two runs differ, if each has left what its shell line makes in a node's folder.
    fn place(lines: [&str; 2]) -> Option<String> {
        let runs = lines.map(|line| {
            let run = tempfile::tempdir().unwrap();
            let script = format!("mkdir -p shared nodes/a && cd nodes/a && {line}");
            assert!(Command::new("sh").args(["-c", &script]).current_dir(&run).status().unwrap().success());
            run
        });
        first_difference([runs[0].path(), runs[1].path()]).unwrap().map(|difference| difference.place)
    }

    #[test]
    fn whatever_the_nodes_leave_is_compared() {
        let long = "head -c 200000 /dev/zero >f; echo";
        for (lines, expected) in [
            (["mkdir d; seq 3 >d/f", "mkdir d; seq 2 >d/f"], "nodes/a/d/f differs from line 3"),
            (["echo 1 >../../shared/f", "printf 1 >../../shared/f"], "shared/f differs from line 1"),
            (["true", "touch f"], "nodes/a/f differs"),
            (["mkdir f", "touch f"], "nodes/a/f differs"),
            (["ln -s here f", "ln -s there f"], "nodes/a/f differs"),
            ([&format!("{long} 1 >>f"), &format!("{long} 2 >>f")], "nodes/a/f differs"),
        ] {
            assert_eq!(place(lines).as_deref(), Some(expected), "{lines:?}");
        }
        assert_eq!(place(["mkfifo pipe; ln -s .. loop; ln -s nowhere broken; seq 9 >f"; 2]), None);
    }
}
