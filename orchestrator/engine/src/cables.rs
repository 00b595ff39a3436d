//! The kernel's count of what the nodes' interfaces have sent, to hold against what has reached an engine.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::time::{Duration, Instant};

/// By now a frame that the kernel has counted is in a ring, and has been taken from it.
const SETTLING: Duration = Duration::from_secs(1);

/// The frames that have come in on one of the hub's ports, and those that the kernel dropped there.
struct Count {
    port: usize,
    received: u64,
    dropped: u64,
}

pub(super) struct Cables {
    /// The hub's `/proc/net/dev`. Unlike netlink,
    /// it takes no lock that the end of a namespace holds for long.
    table: File,
    /// By port. A port goes with its node, so its last count stays here.
    dropped: Vec<u64>,
    unsettled: Option<(Instant, Vec<Count>)>,
    /// By port, as of a count that has settled.
    received: Vec<u64>,
}

fn parse(table: &str) -> Vec<Count> {
    let count = |line: &str| {
        let (name, figures) = line.trim_start().strip_prefix("port")?.split_once(':')?;
        let mut figures = figures.split_whitespace().map(str::parse);
        Some(Count {
            port: name.parse().ok()?,
            received: figures.nth(1)?.ok()?,
            dropped: figures.nth(1)?.ok()?,
        })
    };
    table.lines().filter_map(count).collect()
}

fn put(by_port: &mut Vec<u64>, port: usize, count: u64) {
    by_port.resize(by_port.len().max(port + 1), 0);
    by_port[port] = count;
}

impl Cables {
    pub fn new(table: File) -> Self {
        Self { table, dropped: Vec::new(), unsettled: None, received: Vec::new() }
    }

    /// Reads the kernel's counts. That takes a while in a large network, so it is not for the core's thread.
    pub fn count(&mut self) -> io::Result<()> {
        let mut text = String::new();
        self.table.rewind().and_then(|()| self.table.read_to_string(&mut text))?;
        let counts = parse(&text);
        for count in counts.iter() {
            put(&mut self.dropped, count.port, count.dropped);
        }
        if let Some((_, settled)) = self.unsettled.take_if(|(since, _)| since.elapsed() >= SETTLING) {
            for count in settled.iter() {
                put(&mut self.received, count.port, count.received);
            }
        }
        self.unsettled.get_or_insert((Instant::now(), counts));
        Ok(())
    }

    /// The frames that a port has refused, or had no room for.
    pub fn dropped(&self) -> u64 {
        self.dropped.iter().sum()
    }

    /// The frames that were lost on the way to the core, beyond the `overflowed` that found a ring full.
    /// `taken` is by port, and must be newer than the last count.
    pub fn lost(&self, taken: &[u64], overflowed: u64) -> u64 {
        let missing =
            |(port, received): (usize, &u64)| received.saturating_sub(taken.get(port).copied().unwrap_or(0));
        let missing: u64 = self.received.iter().enumerate().map(missing).sum();
        missing.saturating_sub(overflowed) + self.dropped()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_port_received_and_the_core_never_saw_is_lost() {
        let mut table = tempfile::tempfile().unwrap();
        io::Write::write_all(&mut table, b"head\n  lo: 9 9 0 9\nport1: 9000 10 0 2 0\nport2: 600 7 0 0 0\n")
            .unwrap();
        let mut cables = Cables::new(table);
        cables.count().unwrap();
        assert_eq!(cables.lost(&[0, 5, 7], 0), 2, "the rest may be on their way");
        if let Some((since, _)) = &mut cables.unsettled {
            *since -= SETTLING;
        }
        cables.count().unwrap();
        assert_eq!([0, 3].map(|overflowed| cables.lost(&[0, 5, 9], overflowed)), [7, 4]);
    }
}
