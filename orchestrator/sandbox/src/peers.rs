//! Keeps the file that `TESTBED_PEERS` names up to date when a node's address changes.
//!
//! Some nodes have the file itself mounted, and would not see another that replaced it. So an address is
//! overwritten where it stands, which works because all the addresses of one node have the same length.

use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use testbed_emulator::NodeId;
use testbed_results::folder::PEERS;

/// The file's two copies.
pub(super) struct PeersFiles {
    in_firmware: File,
    in_results: PathBuf,
    /// By node: where its address begins, which is after the first tab of its line.
    offsets: Vec<u64>,
}

impl PeersFiles {
    pub fn new(content: &str, in_firmware: File, results: &Path) -> Self {
        let offsets = content.split_inclusive('\n').scan(0, |next, line| {
            let start = std::mem::replace(next, *next + line.len());
            Some((start + line.find('\t')? + 1) as u64)
        });
        Self { in_firmware, in_results: results.join(PEERS), offsets: offsets.collect() }
    }

    pub fn set_address(&self, node: NodeId, address: IpAddr) -> io::Result<()> {
        // A node's program could have put a link in its place.
        let in_results =
            File::options().write(true).custom_flags(OFlag::O_NOFOLLOW.bits()).open(&self.in_results)?;
        let text = address.to_string();
        let offset = self.offsets[node.index()];
        [&self.in_firmware, &in_results]
            .iter()
            .try_for_each(|file| file.write_all_at(text.as_bytes(), offset))
    }
}
