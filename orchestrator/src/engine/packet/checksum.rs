//! The Internet checksum (RFC 1071).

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

/// Mends a checksum for a change from `old` to `new` in what it covers (RFC 1624).
pub fn adjust(sum: &mut [u8], old: &[u8], new: &[u8]) {
    let without = fold(u32::from(!u16::from_be_bytes([sum[0], sum[1]])) + u32::from(!add(0, old)));
    let mended = Some(checksum(without, new)).filter(|&sum| sum != 0).unwrap_or(0xffff);
    sum.copy_from_slice(&mended.to_be_bytes());
}
