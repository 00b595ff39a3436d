//! The `core` engine: every node's cable ends at one thread, which walks each packet through the
//! emulator and sends it on when its time has come.

mod audit;
mod capture;
mod intake;
mod nat;
mod network;
mod outbox;
mod pacer;
mod pool;
mod switch;
#[cfg(test)]
mod tests;
mod trunk;

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};

use serde::{Deserialize, Serialize};
use testbed_emulator::{Graph, NodeId, PipeId, Routes, Time};

use self::audit::SharedTraffic;
pub use self::audit::Tally;
pub use self::capture::Capture;
use self::intake::Intake;
use self::network::Network;
use self::outbox::Outbox;
use self::pacer::Pacer;
use self::switch::Switch;
pub use self::trunk::Trunk;
use super::{Change, Engine, PipeTotals, huge_pages, sends_aggregates};
use crate::host::{Clock, HostError, Result, Step, cpus};
use crate::metrics::{Audit, Tolerance, Traffic};
use crate::plan::Plan;
use crate::sandbox::Sandbox;
use crate::scenario::Gateway;

/// Sets how many threads send packets beside the one that runs the model.
const IO_THREADS: &str = "TESTBED_IO_THREADS";
const MAX_IO_THREADS: usize = 16;
/// A nap is this share of the lateness that the scenario tolerates, and no longer than by default.
const NAP_SHARE: f64 = 0.2;

/// As much of a plan as a core needs, in a form that can go to another machine.
#[derive(Serialize, Deserialize)]
pub struct Blueprint {
    pub graph: Graph,
    seed: u64,
    tolerance: Tolerance,
    /// By node.
    hosts: Vec<HostSpec>,
    has_ipv6: bool,
    has_aggregates: bool,
}

#[derive(Serialize, Deserialize)]
struct HostSpec {
    addresses: u32,
    gateway: Option<Gateway>,
    /// Only a privileged program could tell a train from its datagrams.
    takes_trains: bool,
}

impl Blueprint {
    pub fn of(plan: &Plan) -> Self {
        Self {
            graph: plan.graph.clone(),
            seed: super::pipes_seed(plan),
            tolerance: plan.scenario.tolerance,
            hosts: plan
                .graph
                .nodes()
                .map(|node| HostSpec {
                    addresses: plan.group_of(node).addresses,
                    gateway: plan.gateway_of(node),
                    takes_trains: sends_aggregates(plan, node) && !plan.group_of(node).privileged,
                })
                .collect(),
            has_ipv6: plan.scenario.network.ip.has_v6(),
            has_aggregates: plan.graph.nodes().any(|node| sends_aggregates(plan, node)),
        }
    }
}

/// What a core may have beside its nodes.
#[derive(Default)]
pub struct Fittings {
    pub capture: Option<Capture>,
    pub trunk: Option<Trunk>,
    pub clock: Clock,
}

fn io_threads() -> Result<usize> {
    let Ok(wanted) = std::env::var(IO_THREADS) else {
        return Ok(if cpus() < 8 { 0 } else { (cpus() / 4).min(4) });
    };
    wanted.parse().ok().filter(|&threads| threads <= MAX_IO_THREADS).ok_or_else(|| {
        HostError::new(format!("{IO_THREADS} is `{wanted}`"))
            .remedy(format!("set it to a number from 0 to {MAX_IO_THREADS}"))
    })
}

/// Work for the core's thread to do between packets.
type Job = Box<dyn FnOnce(&mut Switch) + Send>;

pub struct Core {
    /// `None` only while being dropped.
    jobs: Option<Sender<Job>>,
    doorbell: Arc<EventFd>,
    thread: Option<JoinHandle<Result<()>>>,
    traffic: Arc<SharedTraffic>,
    pipes: Vec<PipeId>,
}

impl Core {
    pub fn start(
        blueprint: &Blueprint,
        routes: Routes,
        sandbox: &Sandbox,
        fittings: Fittings,
    ) -> Result<Self> {
        let Fittings { capture, trunk, clock } = fittings;
        let mut network = Network::new(blueprint, routes, capture);
        trunk.iter().for_each(|trunk| network.emulator.disown(trunk.foreign_pipes()));
        huge_pages::gather();
        let intake = Intake::open(sandbox, blueprint.has_ipv6, blueprint.has_aggregates)?;
        let traffic = Arc::default();
        let switch = Switch {
            network,
            outbox: Outbox::new(&intake, &clock, io_threads()?)?,
            intake,
            trunk,
            clock,
            traffic: Arc::clone(&traffic),
            senders: Vec::new(),
            ports: vec![None; blueprint.hosts.len()],
            entered: Time::ZERO,
            due: Vec::new(),
        };
        let doorbell = Arc::new(
            EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).step("create an eventfd")?,
        );
        let ((jobs, inbox), bell) = (mpsc::channel(), Arc::clone(&doorbell));
        let nap = Duration::from_secs_f64(
            blueprint.tolerance.lateness_s.min(Tolerance::default().lateness_s) * NAP_SHARE,
        );
        let run = move || switch.run(Pacer::new(nap), &inbox, &bell);
        let thread = thread::Builder::new().name("core".into()).spawn(run).step("start the core")?;
        Ok(Self {
            jobs: Some(jobs),
            doorbell,
            thread: Some(thread),
            traffic,
            pipes: blueprint.graph.pipes().collect(),
        })
    }

    pub fn tally(&mut self) -> Result<Tally> {
        self.call(Switch::tally)?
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
        self.call(move |switch| switch.connect(node, Some(port)))
    }

    fn unplug(&mut self, node: NodeId) -> Result<()> {
        self.call(move |switch| switch.connect(node, None))
    }

    fn apply(&mut self, change: Change) -> Result<()> {
        self.call(move |switch| {
            // Every machine is up by the time that the run starts.
            switch
                .trunk
                .iter_mut()
                .filter(|_| matches!(change, Change::Origin(_)))
                .for_each(|trunk| trunk.watch(true));
            change.apply_to(&mut switch.network.emulator);
        })
    }

    fn traffic(&mut self) -> Result<Traffic> {
        if self.thread.as_ref().is_some_and(JoinHandle::is_finished) {
            self.call(|_| ())?;
        }
        Ok(self.traffic.read())
    }

    fn audit(&mut self) -> Result<Audit> {
        let caveat = self.call(|switch| switch.network.capture.as_ref().and_then(Capture::caveat))?;
        Ok(Audit { caveats: caveat.into_iter().collect(), ..self.tally()?.report() })
    }

    fn totals(&mut self) -> Result<Vec<PipeTotals>> {
        let pipes = self.pipes.clone();
        // The capture ends at the same instant, so that it holds just what was counted.
        let (totals, writer) = self.call(|Switch { network, trunk, .. }| {
            trunk.iter_mut().for_each(|trunk| trunk.watch(false));
            let totals = pipes.into_iter().map(|pipe| network.emulator.counters(pipe).into()).collect();
            (totals, network.capture.as_mut().and_then(Capture::close))
        })?;
        if let Some(Ok(Err(failure))) = writer.map(JoinHandle::join) {
            self.call(|switch| switch.network.capture.as_mut().map(|capture| capture.note_failure(failure)))?;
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
