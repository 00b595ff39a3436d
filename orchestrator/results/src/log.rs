//! The nodes' logs, with the time of each line.
//!
//! A log holds the node's output and nothing else. Its index has a line for each write to it: the offset at
//! which that began, a tab, and the time in the run.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::folder::Folder;

/// A file's lines as it grows. It is opened for each read, so that thousands can be merged.
struct FollowedFile {
    path: PathBuf,
    /// Of the first byte of `unread`.
    offset: u64,
    unread: VecDeque<u8>,
    /// How much of `unread` is known to have no line end.
    searched: usize,
}

impl FollowedFile {
    const PIECE: usize = 8192;

    fn new(path: PathBuf, offset: u64) -> Self {
        Self { path, offset, unread: VecDeque::new(), searched: 0 }
    }

    /// A line with its end, and its offset. With `is_final`, one that lacks its end counts.
    fn next(&mut self, is_final: bool) -> Option<(u64, Vec<u8>)> {
        let length = loop {
            if let Some(end) = self.unread.range(self.searched..).position(|&byte| byte == b'\n') {
                break self.searched + end + 1;
            }
            self.searched = self.unread.len();
            let mut piece = [0; Self::PIECE];
            let from = self.offset + self.searched as u64;
            match File::open(&self.path).and_then(|file| file.read_at(&mut piece, from)).unwrap_or(0) {
                0 if is_final && self.searched > 0 => break self.searched,
                0 => return None,
                read => self.unread.extend(&piece[..read]),
            }
        };
        let offset = self.offset;
        self.offset = offset + length as u64;
        self.searched = 0;
        Some((offset, self.unread.drain(..length).collect()))
    }
}

#[derive(Debug, PartialEq)]
pub struct Line {
    /// When its first byte was written. Runs of early releases have no times.
    pub at: Option<f64>,
    /// An index into the nodes that were asked for.
    pub node: usize,
    /// With its line end, if it has one.
    pub text: Vec<u8>,
}

struct Log {
    text: FollowedFile,
    index: FollowedFile,
    time: Option<f64>,
    next_mark: Option<(u64, f64)>,
}

impl Log {
    fn next(&mut self, node: usize, is_final: bool) -> Option<Line> {
        let (offset, text) = self.text.next(is_final)?;
        while let Some((from, time)) = self.next_mark.take().or_else(|| self.read_mark()) {
            if from > offset {
                self.next_mark = Some((from, time));
                break;
            }
            self.time = Some(time);
        }
        Some(Line { at: self.time, node, text })
    }

    fn read_mark(&mut self) -> Option<(u64, f64)> {
        let (_, line) = self.index.next(false)?;
        let (offset, time) = str::from_utf8(&line).ok()?.trim_end().split_once('\t')?;
        offset.parse().ok().zip(time.parse().ok())
    }
}

/// Several nodes' logs, read as one.
pub struct Logs(Vec<Log>);

impl Logs {
    pub fn new(folder: &Folder, nodes: &[&str]) -> Self {
        Self::ends(folder, nodes, u64::MAX)
    }

    /// Only the whole lines among the last `bytes` of each.
    pub fn ends(folder: &Folder, nodes: &[&str], bytes: u64) -> Self {
        let open = |node: &&str| {
            let from = folder.log_of(node).metadata().map_or(0, |facts| facts.len().saturating_sub(bytes));
            let mut text = FollowedFile::new(folder.log_of(node), from);
            if from > 0 {
                text.next(true);
            }
            Log { text, index: FollowedFile::new(folder.log_times_of(node), 0), time: None, next_mark: None }
        };
        Self(nodes.iter().map(open).collect())
    }

    /// The lines written since the last call, by time.
    /// With `is_final`, a last line that lacks its end counts.
    pub fn lines(&mut self, is_final: bool) -> impl Iterator<Item = Line> {
        // Times are never negative, so their bits are in the same order.
        let key = |line: Line| Reverse((line.at.map(f64::to_bits), line.node, line.text));
        let firsts = self.0.iter_mut().enumerate().filter_map(|(node, log)| log.next(node, is_final));
        let mut heads: BinaryHeap<_> = firsts.map(key).collect();
        std::iter::from_fn(move || {
            let Reverse((at, node, text)) = heads.pop()?;
            heads.extend(self.0[node].next(node, is_final).map(key));
            Some(Line { at: at.map(f64::from_bits), node, text })
        })
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn lines_merge_by_the_time_of_their_first_byte_and_an_unfinished_one_waits() {
        let place = tempfile::tempdir().unwrap();
        let folder = Folder::at(place.path());
        let long = "x".repeat(3 * FollowedFile::PIECE);
        for (node, text, times) in
            [("a", format!("{long}\ntwo\nthr"), "0\t1\n9\t3\n"), ("b", "one\n".into(), "0\t2\n")]
        {
            for (path, content) in [(folder.log_of(node), &*text), (folder.log_times_of(node), times)] {
                fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, content)).unwrap();
            }
        }
        let mut logs = Logs::new(&folder, &["a", "b", "never-online"]);
        let mut read = |is_final| {
            Vec::from_iter(logs.lines(is_final).map(|line| (line.at.unwrap(), line.node, line.text.len())))
        };
        assert_eq!(read(false), [(1.0, 0, long.len() + 1), (2.0, 1, 4), (3.0, 0, 4)]);
        assert_eq!(read(true), [(3.0, 0, 3)]);
    }
}
