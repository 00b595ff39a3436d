//! One pipe as queueing disciplines, in the layouts of the kernel's `pkt_sched.h`.
//!
//! ```text
//! netem 1:     loss, then the delay line, with room for anything
//! └─ htb 2:    the rate, in class 2:1
//!    └─ bfifo 3:   the queue, in bytes
//! ```
//!
//! netem's own limit would count packets that are only being delayed, so the queue is apart.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use nix::time::{ClockId, clock_getres};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_ECHO, NlasIterator};
use testbed_emulator::PipeSpec;
use testbed_sandbox::netlink::Netlink;

const ROOT: u32 = u32::MAX;
const NETEM: u32 = 1 << 16;
const HTB: u32 = 2 << 16;
const FIFO: u32 = 3 << 16;
const PLAIN: u32 = 4 << 16;
/// The size of `tcmsg`, and of `tc_netem_qopt`.
const TCMSG: usize = 20;
const NETEM_QOPT: usize = 24;

const TCA_STAB_BASE: u16 = 1;
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_NETEM_RATE: u16 = 6;
const TCA_NETEM_RATE64: u16 = 8;
const TCA_NETEM_LATENCY64: u16 = 10;
const TCA_NETEM_JITTER64: u16 = 11;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_INIT: u16 = 2;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const LINKLAYER_ETHERNET: u8 = 1;
/// A tick of the scheduler's clock, in nanoseconds.
const TICK: u128 = 64;

/// A terabit a second, in bytes. It stands for "unlimited", and as netem's own rate it makes each
/// packet leave after the one before, which is what keeps jitter from reordering.
const BOUNDLESS: u64 = 125_000_000_000;
/// How late the kernel's timer may fire before the pipe loses capacity. It is also the longest burst.
const SLACK: Duration = Duration::from_millis(1);

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(value.len() as u16 + 4).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn words<const N: usize>(words: [u32; N]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

fn find(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let found = NlasIterator::new(attributes).flatten().find(|attribute| attribute.kind() == kind)?;
    let length = usize::from(found.length());
    found.into_inner().get(4..length)
}

fn word_at(bytes: &[u8], index: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(index * 4..)?.first_chunk()?))
}

fn long(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_ne_bytes(*bytes.first_chunk()?))
}

/// Creates or changes one discipline or class, and returns its options as the kernel now has them.
fn put(
    netlink: &Netlink,
    kind: u16,
    [device, handle, parent]: [u32; 3],
    name: &str,
    options: &[u8],
    more: &[u8],
) -> io::Result<Vec<u8>> {
    let name = attribute(libc::TCA_KIND, format!("{name}\0").as_bytes());
    let body =
        [&words([0, device, handle, parent, 0])[..], &name, &attribute(libc::TCA_OPTIONS, options), more]
            .concat();
    let replies = netlink.exchange(kind, NLM_F_CREATE | NLM_F_ECHO, &body)?;
    let echoed = replies
        .iter()
        .filter(|reply| reply.0 == kind)
        .find_map(|(_, body)| find(body.get(TCMSG..)?, libc::TCA_OPTIONS));
    Ok(echoed.unwrap_or_default().to_vec())
}

fn confirm(what: &str, is_applied: Option<bool>) -> io::Result<()> {
    if is_applied == Some(true) {
        Ok(())
    } else {
        Err(io::Error::other(format!("the kernel did not apply the {what} that it was given")))
    }
}

/// Gives `device` the whole of `spec`, since an option that is left out keeps its old value.
pub(super) fn shape(netlink: &Netlink, device: u32, spec: &PipeSpec, is_new: bool) -> io::Result<()> {
    set_line(netlink, device, spec)?;
    if is_new {
        // Version 3, with everything in class 1.
        put(
            netlink,
            libc::RTM_NEWQDISC,
            [device, HTB, NETEM | 1],
            "htb",
            &attribute(TCA_HTB_INIT, &words([3, 10, 1, 0, 0])),
            &[],
        )?;
    }
    set_rate(netlink, device, spec.rate.bits_per_second().map_or(BOUNDLESS, |bits| (bits / 8).max(1)))?;
    // A packet passes through the queue even when it need not wait, so one must always fit.
    let room = words([spec.queue_size().map_or(u32::MAX, |size| size.0.clamp(1500, u32::MAX.into()) as u32)]);
    confirm(
        "queue",
        Some(put(netlink, libc::RTM_NEWQDISC, [device, FIFO, HTB | 1], "bfifo", &room, &[])? == room),
    )
}

/// Gives a device a plain queue, which counts what it is handed.
///
/// That also has it carry packets at once. A device that came up before its peer would drop them all until
/// the kernel's link watcher came round to it, and that does only a hundred a second.
pub(super) fn activate(netlink: &Netlink, device: u32) -> io::Result<()> {
    put(netlink, libc::RTM_NEWQDISC, [device, PLAIN, ROOT], "bfifo", &words([u32::MAX]), &[]).map(drop)
}

fn set_line(netlink: &Netlink, device: u32, spec: &PipeSpec) -> io::Result<()> {
    let [delay, jitter] = [spec.delay, spec.jitter.min(spec.delay)].map(|time| time.as_nanos() as u64);
    let loss = if spec.down { u32::MAX } else { (spec.loss.fraction() * f64::from(u32::MAX)).round() as u32 };
    let options = [
        words([0, i32::MAX as u32, loss, 0, 0, 0]),
        attribute(TCA_NETEM_RATE, &words([u32::MAX, 0, 0, 0])),
        attribute(TCA_NETEM_RATE64, &BOUNDLESS.to_ne_bytes()),
        attribute(TCA_NETEM_LATENCY64, &delay.to_ne_bytes()),
        attribute(TCA_NETEM_JITTER64, &jitter.to_ne_bytes()),
    ];
    // Rates and queues count IP bytes, so the Ethernet header comes off every length below here.
    let sizes = attribute(TCA_STAB_BASE, &words([0, -14_i32 as u32, LINKLAYER_ETHERNET.into(), 0, 0, 0]));
    let applied = put(
        netlink,
        libc::RTM_NEWQDISC,
        [device, NETEM, ROOT],
        "netem",
        &options.concat(),
        &attribute(libc::TCA_STAB, &sizes),
    )?;
    let time = |kind| long(find(applied.get(NETEM_QOPT..)?, kind)?);
    let found = || Some((word_at(&applied, 2)?, time(TCA_NETEM_LATENCY64)?, time(TCA_NETEM_JITTER64)?));
    confirm("delay, jitter or loss", found().map(|found| found == (loss, delay, jitter)))
}

fn set_rate(netlink: &Netlink, device: u32, bytes_per_second: u64) -> io::Result<()> {
    let short = u32::try_from(bytes_per_second).unwrap_or(u32::MAX);
    let rate = [&[0, LINKLAYER_ETHERNET, 0, 0][..], &words([0, short])].concat();
    let resolution: Duration = clock_getres(ClockId::CLOCK_MONOTONIC)?.into();
    let burst = (SLACK.max(resolution * 2).as_nanos() / TICK) as u32;
    let options = [
        attribute(TCA_HTB_PARMS, &[&rate[..], &rate, &words([burst, burst, 1500, 0, 0])].concat()),
        attribute(TCA_HTB_RATE64, &bytes_per_second.to_ne_bytes()),
        attribute(TCA_HTB_CEIL64, &bytes_per_second.to_ne_bytes()),
    ];
    let applied = put(netlink, libc::RTM_NEWTCLASS, [device, HTB | 1, HTB], "htb", &options.concat(), &[])?;
    let found = find(&applied, TCA_HTB_RATE64)
        .and_then(long)
        .or_else(|| word_at(find(&applied, TCA_HTB_PARMS)?, 2).map(u64::from));
    confirm("rate", found.map(|found| found == bytes_per_second))
}

/// What a shaped device has done.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    pub packets: u64,
    pub bytes: u64,
    /// Drops for every cause, and those of them at the queue.
    pub dropped: u64,
    pub overflowed: u64,
    pub waiting: u64,
}

impl Counts {
    pub fn entered(&self) -> u64 {
        self.packets + self.dropped + self.waiting
    }
}

/// The counts of a namespace's shaped devices, by device.
pub(super) fn counts(netlink: &Netlink) -> io::Result<HashMap<u32, Counts>> {
    let mut devices = HashMap::<_, Counts>::new();
    for (_, body) in netlink.exchange(libc::RTM_GETQDISC, NLM_F_DUMP, &[0; TCMSG])? {
        let read = || {
            let statistics = find(body.get(TCMSG..)?, libc::TCA_STATS2)?;
            let basic = find(statistics, TCA_STATS_BASIC)?;
            let queue = find(statistics, TCA_STATS_QUEUE)?;
            Some((
                word_at(&body, 1)?,
                word_at(&body, 2)?,
                long(basic)?,
                word_at(basic, 2)?,
                word_at(queue, 0)?,
                word_at(queue, 2)?,
            ))
        };
        match read() {
            Some((device, NETEM | PLAIN, bytes, packets, waiting, dropped)) => {
                let counts = devices.entry(device).or_default();
                counts.waiting = waiting.into();
                counts.packets = packets.into();
                counts.bytes = bytes;
                counts.dropped = dropped.into();
            }
            Some((device, FIFO, .., dropped)) => {
                devices.entry(device).or_default().overflowed = dropped.into()
            }
            _ => {}
        }
    }
    Ok(devices)
}
