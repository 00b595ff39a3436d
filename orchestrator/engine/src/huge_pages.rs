//! A large network is read at random, so that with small pages much of a hop goes on finding them.
#![allow(unsafe_code)]

use std::ops::Range;

use testbed_host::read_field;

/// A process with less memory than this, in KiB, gains nothing.
const WORTH_IT: u64 = 32 * 1024;
/// `MADV_COLLAPSE`, from Linux 6.1 on.
const COLLAPSE: libc::c_int = 25;

/// Moves what this process has allocated so far to huge pages, if the kernel can. Its other threads may stall
/// meanwhile.
///
/// The allocator is left alone, since every node's init is this program too, and must stay small.
pub fn gather() {
    if read_field("/proc/self/status", "RssAnon:").is_none_or(|size| size < WORTH_IT) {
        return;
    }
    for range in std::fs::read_to_string("/proc/self/maps").unwrap_or_default().lines().filter_map(heap) {
        // SAFETY: this advice changes no byte and no right of access, whatever is mapped there by now.
        unsafe { libc::madvise(range.start as *mut libc::c_void, range.len(), COLLAPSE) };
    }
}

/// The addresses on a line of `/proc/self/maps`, if they are private memory that no file is behind.
fn heap(line: &str) -> Option<Range<usize>> {
    let fields: Vec<_> = line.split_whitespace().collect();
    let [addresses, "rw-p", _, _, "0", ref name @ ..] = fields[..] else { return None };
    let (start, end) = addresses.split_once('-').filter(|_| matches!(name, [] | ["[heap]"]))?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_heap_is_gathered() {
        let maps = "\
1000-2000 rw-p 00000000 00:00 0      [heap]
2000-a000 rw-p 00000000 00:00 0
a000-b000 ---p 00000000 00:00 0
b000-c000 rw-p 00001000 fe:01 77     /usr/lib/libc.so.6
c000-d000 rw-s 00000000 00:09 78     socket:[78]
d000-e000 rw-p 00000000 00:00 0      [stack]";
        assert_eq!(Vec::from_iter(maps.lines().filter_map(heap)), [0x1000..0x2000, 0x2000..0xa000]);
    }
}
