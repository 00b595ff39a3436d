//! Bytes from one stream to another.

use std::io::{self, Read, Write};

/// Like [`io::copy`], which for a pipe uses splice,
/// and that keeps the pipe locked while it waits for a socket.
pub fn pump(from: &mut impl Read, to: &mut impl Write) -> io::Result<()> {
    let mut buffer = [0; 16 * 1024];
    loop {
        match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            read => to.write_all(&buffer[..read?])?,
        }
    }
}
