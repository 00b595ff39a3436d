//! The `core` engine: every node's cable ends at one thread, which walks each packet through the
//! emulator and sends it on when its time has come.

mod audit;
mod outbox;
mod pacer;
mod pool;
mod switch;

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use nix::sys::eventfd::{EfdFlags, EventFd};
use testbed_emulator::{NodeId, PipeId, Routes};

use self::audit::{Auditor, SharedTraffic};
use self::switch::Switch;
use super::socket::PacketSocket;
use super::{Change, Engine, PipeTotals};
use crate::host::{HostError, Result, Step};
use crate::metrics::{Audit, Traffic};
use crate::plan::Plan;
use crate::sandbox::Sandbox;

/// Work for the core's thread to do between packets.
type Job = Box<dyn FnOnce(&mut Switch) + Send>;

pub(super) struct Core {
    /// `None` only while being dropped.
    jobs: Option<Sender<Job>>,
    doorbell: Arc<EventFd>,
    thread: Option<JoinHandle<Result<()>>>,
    traffic: Arc<SharedTraffic>,
    pipes: Vec<PipeId>,
}

impl Core {
    pub fn start(plan: &Plan, routes: Routes, sandbox: &Sandbox) -> Result<Self> {
        let emulator = super::emulator(plan, routes);
        let socket = PacketSocket::new(sandbox.packet_socket()?)?;
        let doorbell = Arc::new(
            EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).step("create an eventfd")?,
        );
        let traffic = Arc::default();
        let switch = Switch::new(
            emulator,
            plan.nodes.len(),
            socket,
            Auditor::new(plan.scenario.tolerance, Arc::clone(&traffic)),
        );
        let (jobs, inbox) = mpsc::channel();
        let bell = Arc::clone(&doorbell);
        let thread = thread::Builder::new()
            .name("core".into())
            .spawn(move || switch.run(&inbox, &bell))
            .step("start the core")?;
        Ok(Self {
            jobs: Some(jobs),
            doorbell,
            thread: Some(thread),
            traffic,
            pipes: plan.graph.pipes().collect(),
        })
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
        self.call(move |switch| change.apply_to(&mut switch.emulator))
    }

    fn traffic(&mut self) -> Result<Traffic> {
        Ok(self.traffic.read())
    }

    fn audit(&mut self) -> Result<Audit> {
        self.call(Switch::audit)?
    }

    fn totals(&mut self) -> Result<Vec<PipeTotals>> {
        let pipes = self.pipes.clone();
        self.call(|switch| pipes.into_iter().map(|pipe| switch.emulator.counters(pipe).into()).collect())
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
