//! Copies the nodes' logs to the coordinator as they grow,
//! so that a machine that is lost takes little with it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::Duration;

use testbed_emulator::NodeId;
use testbed_host::clock::HostTime;
use testbed_host::{Result, Step};

use crate::cluster::connection::Outgoing;
use crate::cluster::message::FromAgent;

const PERIOD: Duration = Duration::from_millis(500);
/// The most of one log that goes in one message, and while its program runs in one period.
const PIECE: u64 = 1 << 18;

#[derive(Default)]
pub(super) struct Logs {
    /// With how much of each has been sent.
    files: BTreeMap<NodeId, (PathBuf, u64)>,
    next: HostTime,
}

impl Logs {
    pub fn follow(&mut self, node: NodeId, path: &Path, connection: &Outgoing) {
        self.files.entry(node).or_insert_with(|| (path.to_owned(), 0));
        // A node that says nothing still has a log.
        connection.send(&FromAgent::Log(node), &[]);
    }

    pub fn send(&mut self, node: NodeId, connection: &Outgoing, most: u64) -> Result<()> {
        let Some((path, sent)) = self.files.get_mut(&node) else { return Ok(()) };
        let mut copy = || {
            let end = path.metadata()?.len().min(sent.saturating_add(most));
            while *sent < end {
                let mut file = File::open(&path)?;
                let mut piece = Vec::new();
                file.seek(SeekFrom::Start(*sent))?;
                *sent += file.take(PIECE).read_to_end(&mut piece)?.max(1) as u64;
                connection.send(&FromAgent::Log(node), &piece);
            }
            std::io::Result::Ok(())
        };
        match copy() {
            // The node is still booting.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            copied => copied.step("read a node's log"),
        }
    }

    pub fn send_all(&mut self, connection: &Outgoing, most: u64) -> Result<()> {
        let nodes: Vec<_> = self.files.keys().copied().collect();
        nodes.into_iter().try_for_each(|node| self.send(node, connection, most))
    }

    pub fn send_if_due(&mut self, connection: &Outgoing) -> Result<()> {
        if HostTime::now() < self.next {
            return Ok(());
        }
        self.next = HostTime::now() + PERIOD;
        self.send_all(connection, PIECE)
    }
}
