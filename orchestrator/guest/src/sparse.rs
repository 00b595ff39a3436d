//! Files with holes.

use std::fs::File;
use std::io;
use std::ops::Range;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

/// Where in `file` there is no hole.
pub(super) fn parts_with_data(file: &File) -> io::Result<Vec<Range<u64>>> {
    let (mut parts, mut end) = (Vec::new(), 0);
    loop {
        let start = match lseek(file, end, Whence::SeekData) {
            Err(Errno::ENXIO) => return Ok(parts),
            start => start?,
        };
        end = lseek(file, start, Whence::SeekHole)?;
        parts.push(start as u64..end as u64);
    }
}
