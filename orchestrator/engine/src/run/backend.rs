//! Where the nodes' machines are: on this host, or across a cluster.

use std::cell::RefCell;
use std::collections::HashMap;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::rc::{Rc, Weak};

use testbed_emulator::NodeId;
use testbed_host::{Result, Step};
use testbed_model::plan::zone::AddressChange;
use testbed_sandbox::{Channel, Report, Sandbox, ToInit};
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;

use crate::Engine;

/// A report from a node's machine on a port, or `None` when its channel has closed.
/// An error is the backend's own.
pub type Received = Result<(NodeId, u32, Option<Report>)>;

pub trait Backend {
    fn engine(&mut self) -> &mut dyn Engine;
    /// [`ToInit::Boot`] makes a new machine for the node. What a machine has to say comes as [`Received`].
    fn send(&mut self, node: NodeId, order: ToInit, fds: &[BorrowedFd<'_>]) -> Result<()>;

    /// Makes the engine, the name server and the list of peers follow a node's new address.
    fn readdress(&mut self, change: &AddressChange) -> Result<()>;

    /// Tells the name server whether a node's program runs, for a group with `balance`.
    fn set_running(&self, _: NodeId, _is_running: bool) {}

    /// Whether anything more can be heard of a node.
    fn can_reach(&self, _: NodeId) -> bool {
        true
    }

    /// Brings the nodes' logs and folders into the run's folder, once the nodes have ended.
    fn gather(&mut self) -> Result<()> {
        Ok(())
    }
}

/// The machines on this host.
pub struct LocalBackend<E: ?Sized> {
    /// Dropped before the sandbox, so that it does not see the nodes' cables go.
    pub engine: Box<E>,
    /// Each closes when its reader has heard the last.
    channels: HashMap<NodeId, Weak<AsyncFd<Channel>>>,
    sandbox: Rc<Sandbox>,
    /// The network namespaces that inits have left when the run ended, to be dropped after the sandbox. For
    /// each of an interface's files that it removes,
    /// Linux 7.3 searches every node's `/sys` that is still mounted.
    kept_namespaces: Rc<RefCell<Vec<OwnedFd>>>,
    reports: mpsc::Sender<Received>,
}

impl<E: Engine + ?Sized> LocalBackend<E> {
    pub fn new(engine: Box<E>, sandbox: Rc<Sandbox>, reports: mpsc::Sender<Received>) -> Self {
        Self { engine, channels: HashMap::new(), sandbox, kept_namespaces: Rc::default(), reports }
    }

    /// Has the network namespaces outlive the run. That is for a guest, which is switched off afterwards.
    /// Linux walks lists of all namespaces for each one that it removes.
    pub fn never_remove_namespaces(&self) -> Result<()> {
        let socket_in_hub = self.sandbox.packet_socket()?;
        std::mem::forget((socket_in_hub, Rc::clone(&self.kept_namespaces)));
        Ok(())
    }

    pub fn readdress(&mut self, change: &AddressChange) -> Result<()> {
        self.engine.readdress(change)?;
        self.sandbox.readdress(change)
    }

    pub fn deliver(&mut self, node: NodeId, order: &ToInit, fds: &[BorrowedFd<'_>]) -> Result<()> {
        if let ToInit::Boot(machine) = order {
            let channel = Rc::new(self.sandbox.spawn_init()?.watch().step("watch a node")?);
            self.channels.insert(node, Rc::downgrade(&channel));
            let port = machine.port;
            let reports = self.reports.clone();
            let kept_namespaces = Rc::clone(&self.kept_namespaces);
            tokio::task::spawn_local(async move {
                loop {
                    let (report, namespaces): (Option<Report>, _) =
                        Channel::receive_async(&channel).await.ok().flatten().unwrap_or_default();
                    kept_namespaces.borrow_mut().extend(namespaces);
                    let is_last = report.is_none();
                    if reports.send(Ok((node, port, report))).await.is_err() || is_last {
                        break;
                    }
                }
            });
        }
        let channel = self.channels.get(&node).and_then(Weak::upgrade);
        match channel.map(|channel| channel.get_ref().send(order, fds)) {
            Some(Err(error)) if error.kind() == std::io::ErrorKind::TimedOut => {
                Err(error).step("reach a node's init")
            }
            // An init that has died is reported by the end of its channel, after whatever it said first.
            _ => Ok(()),
        }
    }
}

impl Backend for LocalBackend<dyn Engine + '_> {
    fn engine(&mut self) -> &mut dyn Engine {
        &mut *self.engine
    }

    fn send(&mut self, node: NodeId, order: ToInit, fds: &[BorrowedFd<'_>]) -> Result<()> {
        self.deliver(node, &order, fds)
    }

    fn readdress(&mut self, change: &AddressChange) -> Result<()> {
        LocalBackend::readdress(self, change)
    }

    fn set_running(&self, node: NodeId, is_running: bool) {
        self.sandbox.set_running(node, is_running);
    }
}
