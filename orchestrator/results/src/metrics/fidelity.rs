//! The run's audit of itself.

use serde::{Deserialize, Serialize};
use testbed_emulator::Bytes;
use testbed_input::words::counted;
use testbed_model::scenario::Tolerance;

use super::quantiles::tidy;
use super::{ClusterAudit, Crossings, Lateness, Ledger, Quantiles};

/// The share of packets that may be past the tolerance.
const LATE_SHARE: f64 = 0.01;
/// Less waiting than this is the cost of starting, whatever share of a short life it is.
const CPU_WAIT_FLOOR_S: f64 = 0.25;
/// Linux's CUBIC leaves slow start when so many round trips in a row have grown.
const HYSTART_SAMPLES: u64 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Faithful,
    Degraded,
    #[default]
    Unmeasured,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        ["faithful", "degraded", "unmeasured"][self as usize]
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Fidelity {
    pub verdict: Verdict,
    pub reasons: Vec<String>,
    pub remedy: Option<String>,
    pub host_drops: u64,
    pub lateness_us: Lateness,
    /// The share of packets past the tolerance.
    pub late_share: Option<f64>,
    pub longest_stall_us: Option<u64>,
    pub fault_lateness_ms: Quantiles,
    /// The largest share of its life that a node waited for a processor.
    pub cpu_wait_share: Option<f64>,
    /// At most how long the median node waited for a processor around each of its deliveries.
    pub delivery_wait_ms: Option<f64>,
    pub realtime: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterAudit>,
    pub tolerance: Tolerance,
}

impl Fidelity {
    pub fn judge(ledger: &Ledger) -> Self {
        let audit = &ledger.audit;
        let tolerance = ledger.header.tolerance;
        let timing = audit.timing.as_ref();
        let waits =
            ledger.nodes.iter().zip(&ledger.header.nodes).filter(|(node, _)| node.usage.alive_s > 0.0);
        let waits: Vec<_> = waits
            .map(|(node, facts)| {
                (node.usage.cpu_wait_s / node.usage.alive_s, node.usage.cpu_wait_s, &facts.name)
            })
            .collect();
        let delivery_waits = ledger
            .nodes
            .iter()
            .map(|node| node.usage)
            .filter(|usage| usage.deliveries > 0)
            .map(|usage| Some(usage.delivery_wait_s * 1e3 / usage.deliveries as f64));
        let mut fidelity = Self {
            host_drops: audit.host_drops,
            lateness_us: timing.map(|timing| timing.lateness_us).unwrap_or_default(),
            late_share: timing.map(|timing| tidy(timing.late as f64 / timing.delivered.max(1) as f64)),
            longest_stall_us: timing.map(|timing| timing.longest_stall_us),
            fault_lateness_ms: ledger.fault_lateness.iter().map(|late| Some(late.max(0.0) * 1e3)).collect(),
            cpu_wait_share: waits.iter().map(|wait| tidy(wait.0)).reduce(f64::max),
            delivery_wait_ms: Quantiles::from_iter(delivery_waits).p50,
            realtime: timing.map(|timing| timing.realtime),
            cluster: audit.cluster.clone(),
            tolerance,
            ..Self::default()
        };

        let mut reasons = Vec::new();
        if let Some(share) = fidelity.late_share.filter(|&share| share > LATE_SHARE) {
            let most = tolerance.lateness_s * 1e3;
            let transit = tolerance.transit_share * 100.0;
            reasons.push(format!(
                "{:.1}% of packets were late by more than {most} ms and {transit}% of their transit time",
                share * 100.0
            ));
        }
        if let Some(stall) = fidelity.longest_stall_us.filter(|&stall| stall as f64 > tolerance.stall_s * 1e6)
        {
            reasons.push(format!("the core stalled for {} ms", stall / 1000));
        }
        reasons.extend(slow_start_cut_short(ledger));
        if audit.host_drops > 0 {
            reasons.push(format!("the host dropped {} packets that the model did not", audit.host_drops));
        }
        if let Some(late) = fidelity.fault_lateness_ms.p99.filter(|&late| late > tolerance.faults_s * 1e3) {
            reasons.push(format!("faults were applied late: {late:.0} ms at the 99th percentile"));
        }
        reasons.extend(audit.cluster.iter().flat_map(|cluster| judge_cluster(cluster, tolerance)));
        let starved = waits
            .iter()
            .filter(|&&(share, time, _)| share > tolerance.cpu_wait_share && time > CPU_WAIT_FLOOR_S);
        if let Some((share, _, name)) = starved.clone().max_by(|a, b| a.0.total_cmp(&b.0)) {
            let count = starved.count();
            reasons.push(format!(
                "{count} of the nodes starved for CPU; {name} waited for {:.0}% of its life",
                share * 100.0
            ));
        }

        if let Some(error) = &ledger.host_failure {
            reasons.insert(0, "the host failed, so the figures do not describe the scenario".to_owned());
            fidelity.verdict = Verdict::Degraded;
            fidelity.remedy = error.remedy.clone();
        } else if !reasons.is_empty() {
            let sudo = if fidelity.realtime == Some(false) && audit.cluster.is_none() {
                "run under sudo, which gives the core real-time priority; "
            } else {
                ""
            };
            let is_only_late =
                reasons.len() == 1 && fidelity.late_share > Some(LATE_SHARE) && audit.cluster.is_none();
            let spin = if is_only_late { "; in a virtual machine, try --spin" } else { "" };
            fidelity.verdict = Verdict::Degraded;
            fidelity.remedy = Some(format!(
                "{sudo}stop other work on this machine, or use fewer nodes, lower rates or more cores{spin}"
            ));
        } else if let Some((reason, remedy)) = tcp_shortage(ledger).or_else(|| slow_disk(ledger)) {
            reasons.push(reason);
            fidelity.verdict = Verdict::Degraded;
            fidelity.remedy = Some(remedy.to_owned());
        } else {
            reasons = missing_evidence(ledger);
            fidelity.verdict = if reasons.is_empty() { Verdict::Faithful } else { Verdict::Unmeasured };
        }
        reasons.extend(audit.caveats.iter().cloned());
        Self { reasons, ..fidelity }
    }

    /// Waits that are a small part of a node's life can all come just when items spread, and add up along a
    /// path. The figure is only an upper bound, so it gives a warning and no verdict.
    pub fn doubt_about(&self, completion_s: &Quantiles) -> Option<String> {
        let wait_s = self.delivery_wait_ms? / 1e3;
        let median_s = completion_s.p50?;
        (wait_s > self.tolerance.lateness_s.max(median_s * self.tolerance.transit_share)).then(|| {
            format!(
                "completion times may be too long: nodes waited up to {:.0} ms for a processor around each \
                 delivery; see whether they hold with fewer nodes or more cores",
                wait_s * 1e3
            )
        })
    }
}

/// One short stall is enough to end a flow's slow start, which can cost it most of its rate for many seconds.
/// Among very many flows that left it, such a one is within the share that may be late.
fn slow_start_cut_short(ledger: &Ledger) -> Option<String> {
    let timing = ledger.audit.timing.as_ref().filter(|timing| timing.like_queued >= HYSTART_SAMPLES)?;
    let exits: u64 = ledger.nodes.iter().map(|node| node.usage.slow_start_exits).sum();
    (exits > 0 && exits as f64 * LATE_SHARE <= 1.0).then(|| {
        format!(
            "packets were up to {} ms late, which may be why {} left slow start",
            timing.lateness_us.max.unwrap_or(0) / 1000,
            counted(exits as usize, "TCP flow")
        )
    })
}

/// A reason and its remedy, if a flow needs more memory than the host allows TCP,
/// and the nodes sent enough for it to matter.
fn tcp_shortage(ledger: &Ledger) -> Option<(String, &'static str)> {
    let has = ledger.header.host.as_ref()?.tcp_memory_bytes?;
    let buffers = ledger.header.tcp_buffers?;
    // The limits leave room for twice what a flow holds at both its ends.
    let needs = (buffers.send_bytes + buffers.receive_bytes) / 2;
    (has < needs.min(ledger.traffic.last()?.1.payload_bytes)).then(|| {
        let (has, needs) = (Bytes(has), Bytes(needs));
        (
            format!("the host leaves TCP {has} of memory, and one flow on these paths can need {needs}"),
            "raise the sysctl net.ipv4.tcp_mem on the host",
        )
    })
}

/// A complaint and its remedy, if a node's output had to wait for its log.
/// An event is timed as its line is read.
fn slow_disk(ledger: &Ledger) -> Option<(String, &'static str)> {
    let waits = ledger.nodes.iter().map(|node| node.usage.log_wait_s).zip(&ledger.header.nodes);
    let (wait_s, node) = waits.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (wait_s > ledger.header.tolerance.stall_s).then(|| {
        let (name, ms) = (&node.name, wait_s * 1e3);
        (
            format!(
                "a write to the log of {name} took {ms:.0} ms, so its next events may be timed that much \
                too late"
            ),
            "put the results on a quicker disk, or in /dev/shm",
        )
    })
}

/// What the log would have to hold for the run to be called faithful.
fn missing_evidence(ledger: &Ledger) -> Vec<String> {
    // On a virtual clock no timer is late, and no node waits for a processor.
    let is_virtual = ledger.header.clock.is_some();
    let is_real_time = !is_virtual && ledger.header.host.is_some();
    let unmetered = ledger.nodes.iter().filter(|node| is_real_time && !node.is_metered()).count();
    let gaps = [
        (ledger.audit.timing.is_none() && !is_virtual)
            .then(|| "how late packets were was not measured".to_owned()),
        ledger.ending.is_none().then(|| "the run was cut off before its last audit".to_owned()),
        (unmetered > 0)
            .then(|| format!("how long {unmetered} of the nodes waited for a processor was never reported")),
    ];
    gaps.into_iter().flatten().collect()
}

fn judge_cluster(cluster: &ClusterAudit, tolerance: Tolerance) -> impl Iterator<Item = String> {
    let Crossings { crossed, late, lost, .. } = cluster.crossings;
    let error_us = cluster.clock_error_us;
    let late_share = late as f64 / crossed.max(1) as f64;
    let reasons = [
        (error_us as f64 > tolerance.lateness_s * 1e6)
            .then(|| format!("the machines' clocks were known only to within {error_us} µs")),
        (cluster.failed > 0)
            .then(|| format!("{} of the machines failed, so the counts are too low", cluster.failed)),
        (lost > 0).then(|| format!("the network between the machines lost {lost} packets")),
        (late_share > LATE_SHARE).then(|| {
            format!(
                "{:.1}% of the packets between machines came too late for their next link",
                late_share * 100.0
            )
        }),
    ];
    reasons.into_iter().flatten()
}
