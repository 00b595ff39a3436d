//! The Internet checksum (RFC 1071).

/// Where a TCP header has it.
pub const IN_TCP: usize = 16;

fn fold(mut sum: u32) -> u16 {
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    sum as u16
}

fn add(start: u16, bytes: &[u8]) -> u16 {
    let (words, odd) = bytes.as_chunks();
    let sum: u32 = words.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum();
    fold(u32::from(start) + sum + odd.first().map_or(0, |&byte| u32::from(byte) << 8))
}

pub fn checksum(pseudo_header: u16, bytes: &[u8]) -> u16 {
    !add(pseudo_header, bytes)
}

/// The sum that a transport's checksum starts from. `addresses` are the source and the destination.
pub fn pseudo_header(addresses: &[u8], protocol: u8, length: usize) -> u16 {
    add(fold(u32::from(protocol) + length as u32), addresses)
}

/// Fills in the checksum that `bytes` hold at `at`.
pub fn seal(pseudo_header: u16, bytes: &mut [u8], at: usize) {
    bytes[at..at + 2].fill(0);
    let sum = checksum(pseudo_header, bytes);
    bytes[at..at + 2].copy_from_slice(&sum.to_be_bytes());
}

/// Writes `sum` at `at` in a transport's header. Zero is written as all ones, since to UDP it would mean
/// that there is no checksum. TCP's stays zero: tshark calls the other form bad.
pub fn store(header: &mut [u8], at: usize, sum: u16) {
    let sum = if sum == 0 && at != IN_TCP { 0xffff } else { sum };
    header[at..at + 2].copy_from_slice(&sum.to_be_bytes());
}

/// Mends the checksum at `at` in a transport's header for a change from `old` to `new` in what it covers
/// (RFC 1624).
pub fn adjust(header: &mut [u8], at: usize, old: &[u8], new: &[u8]) {
    let sum = u16::from_be_bytes([header[at], header[at + 1]]);
    let without = fold(u32::from(!sum) + u32::from(!add(0, old)));
    store(header, at, checksum(without, new));
}
