//! The `core` engine: every node's cable ends at one thread, which walks each packet through the
//! emulator and sends it on when its time has come.

mod audit;
mod capture;
mod directory;
mod forwarder;
mod intake;
mod nat;
mod outbox;
mod pacer;
mod pool;
mod switch;
#[cfg(test)]
mod tests;
mod tunnel;

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::task::{Context, Poll};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};
use serde::{Deserialize, Serialize};
use testbed_director::NetworkChange;
use testbed_emulator::{Graph, NodeId, PipeId, Routes, Time};
use testbed_host::clock::{Clock, HostTime};
use testbed_host::{HostError, Result, Step};
use testbed_model::feature::{Feature, Support};
use testbed_model::plan::Plan;
use testbed_model::plan::zone::AddressChange;
use testbed_model::scenario::Tolerance;
use testbed_results::metrics::{Audit, Traffic};
use testbed_results::totals::PipeTotals;
use testbed_sandbox::Sandbox;

use self::audit::SharedTraffic;
pub use self::audit::Statistics;
pub use self::capture::Capture;
use self::directory::Directory;
use self::forwarder::Forwarder;
use self::intake::Intake;
use self::outbox::Outbox;
use self::pacer::{Pacer, take_priority};
use self::switch::Switch;
pub use self::tunnel::{SILENCE, Tunnel};
use super::cables::Cables;
use super::{Engine, huge_pages, sends_aggregates};

/// A nap is this share of the lateness that the scenario tolerates, and no longer than by default.
const NAP_SHARE: f64 = 0.2;

pub(super) const SUPPORT: Support = Support { name: "the core engine", remedy: "remove it", has };

fn has(feature: Feature) -> bool {
    use Feature::*;
    match feature {
        Ipv6 | Nat | Addresses | GlobalAddresses | NewAddress | Lan | Balance | Sysctl | Ecn | Image
        | Files | Setup | Operations | LogPatterns | SharedFolder | Limits | CpuLimit | Reorder | Mtu
        | Capture | LinkTraces | BurstLoss | Duplicate | Corrupt | Codel | LongJitter | OwnDisk | Skew => {
            true
        }
    }
}

/// As much of a plan as a core needs, in a form that can go to another machine.
#[derive(Serialize, Deserialize)]
pub struct CoreConfig {
    pub graph: Graph,
    seed: u64,
    tolerance: Tolerance,
    directory: Directory,
    has_aggregates: bool,
    is_virtual: bool,
}

impl CoreConfig {
    pub fn of(plan: &Plan) -> Self {
        Self {
            graph: plan.graph.clone(),
            seed: plan.pipes_seed(),
            tolerance: plan.scenario.tolerance,
            directory: Directory::of(plan),
            is_virtual: plan.scenario.runs_in_guest(),
            has_aggregates: plan.graph.nodes().any(|node| sends_aggregates(plan, node)),
        }
    }
}

/// What a core may have beside its nodes.
#[derive(Default)]
pub struct CoreOptions {
    pub capture: Option<Capture>,
    pub tunnel: Option<Tunnel>,
    pub clock: Clock,
}

/// Work for the core's thread to do between packets.
type Job = Box<dyn FnOnce(&mut Switch) + Send>;

pub struct Core {
    /// `None` only while being dropped.
    jobs: Option<Sender<Job>>,
    doorbell: Arc<EventFd>,
    thread: Option<JoinHandle<Result<()>>>,
    traffic: Arc<SharedTraffic>,
    last_traffic: Traffic,
    pipes: Vec<PipeId>,
    cables: Cables,
}

impl Core {
    pub fn start(
        config: &CoreConfig,
        routes: Routes,
        sandbox: &Sandbox,
        options: CoreOptions,
    ) -> Result<Self> {
        let CoreOptions { capture, tunnel, clock } = options;
        let mut forwarder = Forwarder::new(config, routes, capture);
        if let Some(tunnel) = &tunnel {
            forwarder.emulator.disown(tunnel.foreign_pipes());
        }
        huge_pages::gather();
        let intake = Intake::open(sandbox, config.has_aggregates)?;
        let traffic = Arc::default();
        let mut switch = Switch {
            forwarder,
            outbox: Outbox::new(&intake, &clock)?,
            intake,
            tunnel,
            clock,
            traffic: Arc::clone(&traffic),
            senders: Vec::new(),
            ports: vec![None; config.directory.hosts.len()],
            entered: Time::ZERO,
            due: Vec::new(),
            least_reaction: None,
        };
        let doorbell = Arc::new(
            EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).step("create an eventfd")?,
        );
        let (jobs, inbox) = mpsc::channel();
        let bell = Arc::clone(&doorbell);
        let nap = Duration::from_secs_f64(
            config.tolerance.lateness_s.min(Tolerance::default().lateness_s) * NAP_SHARE,
        );
        let is_virtual = config.is_virtual;
        let run = move || {
            let is_realtime = take_priority();
            switch.forwarder.statistics.is_realtime = is_realtime;
            switch.run((!is_virtual).then(|| Pacer::new(nap, is_realtime)), &inbox, &bell)
        };
        let thread = thread::Builder::new().name("core".into()).spawn(run).step("start the core")?;
        Ok(Self {
            jobs: Some(jobs),
            doorbell,
            thread: Some(thread),
            traffic,
            last_traffic: Traffic::default(),
            pipes: config.graph.pipes().collect(),
            cables: Cables::new(sandbox.interface_counts()?),
        })
    }

    /// Whatever the nodes have sent and no figure accounts for is among the host's drops.
    pub fn statistics(&mut self) -> Result<Statistics> {
        self.cables.count().step("read the hub's counters")?;
        let (statistics, unaccounted, taken, overflowed) = self.call(|switch| {
            (
                switch.statistics(),
                switch.forwarder.unaccounted(),
                switch.intake.taken.clone(),
                switch.intake.overflowed,
            )
        })?;
        let mut statistics = statistics?;
        statistics.host_drops += unaccounted + self.cables.lost(&taken, overflowed);
        Ok(statistics)
    }

    /// Has the core's thread do `job`, and waits for the result.
    fn call<T: Send + 'static>(&mut self, job: impl FnOnce(&mut Switch) -> T + Send + 'static) -> Result<T> {
        let (reply, result) = mpsc::sync_channel(1);
        // If the thread has ended the job is dropped, and the wait below ends with it.
        let _ =
            self.jobs.as_ref().map(|jobs| jobs.send(Box::new(move |switch| drop(reply.send(job(switch))))));
        self.doorbell.write(1).step("wake the core")?;
        result.recv().map_err(|_| match self.thread.take().map(JoinHandle::join) {
            Some(Ok(Err(error))) => error,
            _ => HostError::new("the core has stopped"),
        })
    }
}

impl Engine for Core {
    fn plug(&mut self, node: NodeId, port: u32) -> Result<()> {
        self.call(move |switch| {
            switch.forwarder.renew(node);
            switch.connect(node, Some(port));
        })
    }

    fn unplug(&mut self, node: NodeId) -> Result<()> {
        self.call(move |switch| switch.connect(node, None))
    }

    fn readdress(&mut self, &AddressChange { node, address, .. }: &AddressChange) -> Result<()> {
        self.call(move |switch| switch.forwarder.readdress(node, address))
    }

    fn begin(&mut self, origin: HostTime) -> Result<()> {
        self.call(move |switch| {
            // Every machine is up by now.
            if let Some(tunnel) = &mut switch.tunnel {
                tunnel.watch(true);
            }
            switch.forwarder.emulator.start_traces(Clock::in_model(origin));
        })
    }

    fn apply(&mut self, change: NetworkChange) -> Result<()> {
        self.call(move |switch| change.apply_to(&mut switch.forwarder.emulator))
    }

    fn traffic(&mut self) -> Result<Traffic> {
        if self.thread.as_ref().is_some_and(JoinHandle::is_finished) {
            self.call(|_| ())?;
        }
        self.last_traffic = self.traffic.read();
        Ok(self.last_traffic)
    }

    fn poll_traffic(&mut self, context: &mut Context<'_>) -> Poll<()> {
        self.traffic.poll_change(self.last_traffic, context)
    }

    fn audit(&mut self) -> Result<Audit> {
        let caveat = self.call(|switch| switch.forwarder.capture.as_ref().and_then(Capture::caveat))?;
        Ok(Audit { caveats: caveat.into_iter().collect(), ..self.statistics()?.report() })
    }

    fn totals(&mut self) -> Result<Vec<PipeTotals>> {
        let pipes = self.pipes.clone();
        // The capture ends at the same instant, so that it holds just what was counted.
        let (totals, writer) = self.call(|Switch { forwarder, tunnel, .. }| {
            if let Some(tunnel) = tunnel {
                tunnel.watch(false);
            }
            let totals = pipes.into_iter().map(|pipe| forwarder.emulator.counters(pipe).into()).collect();
            (totals, forwarder.capture.as_mut().and_then(Capture::close))
        })?;
        if let Some(Ok(Err(failure))) = writer.map(JoinHandle::join) {
            self.call(|switch| {
                switch.forwarder.capture.as_mut().map(|capture| capture.note_failure(failure))
            })?;
        }
        Ok(totals)
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        self.jobs = None;
        // Without the bell the thread still ends at its next heartbeat, and its result no longer matters.
        let _ = self.doorbell.write(1);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
