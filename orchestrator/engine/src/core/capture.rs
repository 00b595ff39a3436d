//! `capture.pcapng`: the packets that came out of tapped pipes, each pipe as an interface of its own.
//!
//! A thread of its own writes the file, so that a slow disk cannot hold the core up.

use std::borrow::Cow;
use std::error::Error;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use testbed_emulator::{Bytes, PipeId, Time};
use testbed_host::clock::{HostTime, wall_clock};
use testbed_host::{Result, Step};
use testbed_model::plan::Plan;

/// The most packets that may wait for the disk: up to 50 MB.
const BACKLOG: usize = 32_768;
/// What the format adds to each packet, at most.
const FRAMING: u64 = 36;

type Sighting = (u32, Duration, Vec<u8>);
type Writer = JoinHandle<Result<(), String>>;

pub struct Capture {
    /// In order. A pipe's place here is its interface's number.
    pipes: Vec<PipeId>,
    /// The real-time clock, less the monotonic one.
    epoch: Duration,
    /// `None` once the file is closed.
    writer: Option<(SyncSender<Sighting>, Writer)>,
    room: u64,
    limit: Bytes,
    missed: u64,
    failure: Option<String>,
}

impl Capture {
    /// `None` if the plan taps no pipe.
    pub fn create(plan: &Plan, path: &Path) -> Result<Option<Self>> {
        let graph = &plan.graph;
        let pipes: Vec<_> = graph.pipes().filter(|&pipe| graph.spec(pipe).is_tapped).collect();
        if pipes.is_empty() {
            return Ok(None);
        }
        let name =
            |&pipe: &PipeId| [graph.tail(pipe), graph.head(pipe)].map(|end| plan.name_of(end)).join(">");
        let names = pipes.iter().map(name).collect();
        let file = File::create(path).step("create the capture")?;
        let (sender, sightings) = mpsc::sync_channel(BACKLOG);
        let work = move || write(file, names, &sightings).map_err(|error| error.to_string());
        let thread = thread::Builder::new().name("capture".into()).spawn(work).step("start the capture")?;
        let limit = plan.scenario.network.capture_limit;
        Ok(Some(Self {
            pipes,
            epoch: wall_clock().saturating_sub(HostTime::now() - HostTime::default()),
            writer: Some((sender, thread)),
            room: limit.0,
            limit,
            missed: 0,
            failure: None,
        }))
    }

    pub(super) fn record(&mut self, pipe: PipeId, at: Time, packet: &[u8]) {
        let (Some((sender, _)), Ok(interface)) = (&self.writer, self.pipes.binary_search(&pipe)) else {
            return;
        };
        self.room = self.room.saturating_sub(packet.len() as u64 + FRAMING);
        let time = self.epoch + (at - Time::ZERO);
        self.missed +=
            u64::from(self.room == 0 || sender.try_send((interface as u32, time, packet.to_vec())).is_err());
    }

    /// Takes no more packets. Returns the writer, which may still have some to write.
    pub(super) fn close(&mut self) -> Option<Writer> {
        self.writer.take().map(|(_, thread)| thread)
    }

    pub(super) fn note_failure(&mut self, failure: String) {
        self.failure = Some(failure);
    }

    /// What a reader of the file should know.
    pub(super) fn caveat(&self) -> Option<String> {
        let missed = self.missed;
        match &self.failure {
            Some(failure) => Some(format!("the capture is cut short: {failure}")),
            None if missed == 0 => None,
            None if self.room == 0 => Some(format!(
                "the capture reached {} and lacks {missed} packets; raise `network.capture_limit`",
                self.limit
            )),
            None => {
                Some(format!("the capture lacks {missed} packets, which came faster than the disk took them"))
            }
        }
    }
}

fn write(file: File, names: Vec<String>, sightings: &Receiver<Sighting>) -> Result<(), Box<dyn Error>> {
    let mut writer = PcapNgWriter::new(BufWriter::new(file))?;
    for name in names {
        let options = vec![InterfaceDescriptionOption::IfName(name.into())];
        writer.write_pcapng_block(InterfaceDescriptionBlock {
            linktype: DataLink::RAW,
            snaplen: 0,
            options,
        })?;
    }
    loop {
        // Whenever there is a lull, so that the file can be read while the run goes on.
        writer.get_mut().flush()?;
        let Ok(first) = sightings.recv() else { return Ok(()) };
        for (interface_id, timestamp, packet) in std::iter::once(first).chain(sightings.try_iter()) {
            let original_len = packet.len() as u32;
            let data = Cow::Owned(packet);
            writer.write_pcapng_block(EnhancedPacketBlock {
                interface_id,
                timestamp,
                original_len,
                data,
                options: Vec::new(),
            })?;
        }
    }
}
