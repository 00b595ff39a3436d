//! The stage of a real run: the nodes' machines, wherever they are, and the engine between them.

use std::collections::VecDeque;
use std::fs::Permissions;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::PermissionsExt;
use std::rc::Rc;
use std::time::Duration;

use testbed_director::{NetworkChange, Notice, Order, Stage};
use testbed_emulator::{NodeId, Routes, Time};
use testbed_host::clock::HostTime;
use testbed_host::{HostError, Result, Step};
use testbed_model::command::Command;
use testbed_model::hardware::Hardware;
use testbed_model::plan::Plan;
use testbed_model::scenario::{ClockKind, Condition};
use testbed_results::folder::{CAPTURE, Folder, PEERS, SHARED};
use testbed_results::metrics::Call;
use testbed_sandbox::image::Unpacked;
use testbed_sandbox::{Attachment, Needs, Report, Request, Sandbox, ToInit, limits};
use tokio::sync::mpsc;

use super::Setting;
use super::backend::{Backend, LocalBackend, Received};
use super::description::{MachineBuilder, Paths, peers_file, site};
use super::hardware::HardwareStates;

/// The hub's interfaces below this may be the kernel's own.
const FIRST_PORT: u32 = 100;
/// How many first starts may be under way at once. More would only queue for the processors.
const START_WINDOW: usize = 8;

/// Where a node's machine is attached to the hub.
struct Port {
    index: u32,
    is_halting: bool,
    /// It holds a place in the window of first starts.
    is_starting: bool,
    knows_origin: bool,
}

pub(super) struct Machines<'a> {
    plan: &'a Plan,
    folder: &'a Folder,
    builder: MachineBuilder<'a>,
    pub backend: Box<dyn Backend + 'a>,
    /// By node.
    ports: Vec<Option<Port>>,
    has_run: Vec<bool>,
    hardware: HardwareStates,
    next_port: u32,
    next_exec: u64,
    /// Held back until the director has finished, since a woken node would compete with it.
    outbox: Vec<(NodeId, ToInit)>,
    first_starts: VecDeque<(NodeId, ToInit)>,
    starting: usize,
    /// When the network came up.
    origin: HostTime,
}

impl<'a> Machines<'a> {
    pub async fn create(
        plan: &'a Plan,
        routes: Routes,
        setting: &Setting<'a>,
        reports: mpsc::Sender<Received>,
    ) -> Result<Self> {
        let &Setting { folder, caller, images, .. } = setting;
        folder.write(PEERS, peers_file(plan))?;
        let (backend, paths): (Box<dyn Backend>, _) = if let Some(start) = setting.remote {
            start(reports).await?
        } else {
            make_shared_folder(folder, images, plan).step("make the shared folder")?;
            limits::make_room_for(plan.peak_online())?;
            let needs = Needs { folder: &folder.path, is_temporary: false, site: site(plan) };
            let sandbox = Rc::new(Sandbox::create(needs, caller)?);
            let engine = crate::start(plan, routes, &sandbox, &folder.path.join(CAPTURE))?;
            let here = Rc::new(Paths { folder: Folder::at(&folder.path), moved: Vec::new() });
            let backend = LocalBackend::new(engine, sandbox, reports);
            if plan.scenario.clock == ClockKind::Virtual {
                backend.never_remove_namespaces()?;
            }
            (Box::new(backend), vec![here; plan.nodes.len()])
        };
        Ok(Self {
            plan,
            folder,
            builder: MachineBuilder::new(plan, setting, paths),
            backend,
            ports: plan.nodes.iter().map(|_| None).collect(),
            has_run: vec![false; plan.nodes.len()],
            hardware: HardwareStates::default(),
            next_port: FIRST_PORT,
            next_exec: 0,
            outbox: Vec::new(),
            first_starts: VecDeque::new(),
            starting: 0,
            origin: HostTime::now(),
        })
    }

    pub fn start_clock(&mut self) -> Result<()> {
        self.origin = HostTime::now();
        self.backend.engine().begin(self.origin)
    }

    pub fn host_time(&self, time: Time) -> HostTime {
        self.origin + (time - Time::ZERO)
    }

    /// Sends the orders that have been held back.
    pub fn flush(&mut self) -> Result<()> {
        while self.starting < START_WINDOW
            && let Some((node, order)) = self.first_starts.pop_front()
        {
            if let Some(port) = &mut self.ports[node.index()] {
                port.is_starting = true;
                self.starting += 1;
                self.outbox.push((node, order));
            }
        }
        // A crashed node is unplugged already, so ending it is the least urgent.
        self.outbox.sort_by_key(|(_, order)| matches!(order, ToInit::Order(Order::Halt)));
        for (node, order) in std::mem::take(&mut self.outbox) {
            if let ToInit::Boot(machine) = &order {
                self.ports[node.index()] = Some(Port {
                    index: machine.port,
                    is_halting: false,
                    is_starting: false,
                    knows_origin: false,
                });
            }
            self.send(node, order, &[])?;
        }
        Ok(())
    }

    /// Says whether the node has a machine to send to.
    pub fn send(&mut self, node: NodeId, order: ToInit, fds: &[BorrowedFd<'_>]) -> Result<bool> {
        let Some(port) = self.ports[node.index()].as_mut().filter(|port| !port.is_halting) else {
            return Ok(false);
        };
        port.is_halting = matches!(order, ToInit::Order(Order::Halt | Order::CutPower) | ToInit::Shutdown);
        // Not before its first process, so that no machine is woken only for this.
        let starts = matches!(
            order,
            ToInit::Order(Order::SetUp { .. } | Order::Start { .. })
                | ToInit::Exec { .. }
                | ToInit::Watch { .. }
        );
        if starts && !std::mem::replace(&mut port.knows_origin, true) {
            self.backend.send(node, ToInit::Origin(self.origin), &[])?;
        }
        self.backend.send(node, order, fds).map(|()| true)
    }

    /// Turns what was heard into a notice, with its time in the run.
    pub fn interpret(&mut self, received: Received) -> Result<Option<(NodeId, Time, Notice)>> {
        let (node, index, report) = received?;
        let slot = &mut self.ports[node.index()];
        let Some(port) = slot.as_mut().filter(|port| port.index == index) else { return Ok(None) };
        let Some(Report { at, notice }) = report else {
            return match slot.take() {
                Some(port) if port.is_halting => Ok(None),
                _ => Err(HostError::new(format!(
                    "the init process of node {} has died",
                    self.plan.node(node).name
                ))
                .remedy("see whether the host ran out of memory")),
            };
        };
        if notice == Notice::Done && std::mem::take(&mut port.is_starting) {
            self.starting -= 1;
        }
        if notice == Notice::Quiet {
            self.backend.set_running(node, false);
        }
        Ok(Some((node, at.since(self.origin), notice)))
    }

    pub fn new_exec_id(&mut self) -> u64 {
        self.next_exec += 1;
        self.next_exec
    }

    /// Asks every machine to end its processes, and then itself.
    pub fn shut_down(&mut self) {
        self.outbox.clear();
        self.first_starts.clear();
        for node in self.plan.graph.nodes() {
            // A machine that cannot be told ends with its backend.
            let _ = self.send(node, ToInit::Shutdown, &[]);
        }
    }

    /// Whether any machine has yet to close its channel.
    /// The last are the likeliest, since they are told last.
    pub fn is_any_alive(&self) -> bool {
        let is_alive = |(index, port): (usize, &Option<Port>)| {
            port.is_some() && self.backend.can_reach(NodeId(index as u32))
        };
        self.ports.iter().enumerate().rev().any(is_alive)
    }
}

impl Stage for Machines<'_> {
    fn now(&self) -> Time {
        HostTime::now().since(self.origin)
    }

    fn order(&mut self, node: NodeId, order: Order) {
        if matches!(order, Order::Start { .. } | Order::Kill) || order.ends_machine() {
            self.backend.set_running(node, matches!(order, Order::Start { .. }));
        }
        let message = if order == Order::Boot {
            self.next_port += 1;
            let mut machine = self.builder.machine(node, self.next_port);
            (machine.hardware, machine.clock_gain) = self.hardware.get(self.plan, node, self.now());
            ToInit::Boot(Box::new(machine))
        } else {
            ToInit::Order(order)
        };
        // A node that joins by churn has a time to keep, where a group that starts together has none.
        let is_first =
            matches!(order, Order::Start { .. }) && !std::mem::replace(&mut self.has_run[node.index()], true);
        if is_first && self.plan.node(node).online_at_start {
            self.first_starts.push_back((node, message));
        } else {
            self.outbox.push((node, message));
        }
    }

    fn hurry(&mut self, node: NodeId) {
        let place = self.first_starts.iter().position(|&(waiting, _)| waiting == node);
        self.outbox.extend(place.and_then(|place| self.first_starts.remove(place)));
    }

    fn exec(&mut self, node: NodeId, command: &Command) -> u64 {
        let id = self.new_exec_id();
        let arguments = self.builder.arguments(node, command);
        self.outbox.push((node, ToInit::Exec { id, arguments, attachment: Attachment::Log }));
        id
    }

    fn watch(&mut self, node: NodeId, id: u64, condition: &Condition) {
        self.outbox.push((node, ToInit::Watch { id, condition: self.builder.condition(node, condition) }));
    }

    fn operate(&mut self, node: NodeId, call: &Call, command: &Command, timeout: Duration) {
        let variables = [("KEY".to_owned(), call.key.clone()), ("VALUE".to_owned(), call.value.clone())];
        let arguments = self.builder.arguments_with(node, command, &variables);
        self.outbox
            .push((node, ToInit::Operate(Box::new(Request { call: call.clone(), arguments, timeout }))));
    }

    fn renew_address(&mut self, node: NodeId) -> Result<Option<IpAddr>> {
        let Some(change) = self.plan.address_change(node, self.builder.boots(node)) else { return Ok(None) };
        self.backend.readdress(&change)?;
        Ok(Some(change.host.public[0]))
    }

    fn set_plugged(&mut self, node: NodeId, plugged: bool) -> Result<()> {
        match self.ports[node.index()].as_ref().filter(|_| plugged) {
            Some(port) => self.backend.engine().plug(node, port.index),
            None => self.backend.engine().unplug(node),
        }
    }

    fn change(&mut self, change: NetworkChange) -> Result<()> {
        self.backend.engine().apply(change)
    }

    fn set_hardware(&mut self, node: NodeId, hardware: Hardware) {
        self.hardware.set(self.plan, node, self.now(), hardware);
        self.outbox.push((node, ToInit::Hardware(hardware)));
    }

    fn log_tail(&self, node: NodeId) -> Vec<String> {
        self.folder.log_tail(&self.plan.node(node).name)
    }
}

/// The users of groups and of images must be able to write there too.
fn make_shared_folder(folder: &Folder, images: &[Option<Unpacked>], plan: &Plan) -> std::io::Result<()> {
    let path = folder.path.join(SHARED);
    let has_other_users =
        images.iter().flatten().filter_map(|image| image.account.as_ref()).any(|account| account.uid != 0)
            || plan.scenario.groups.iter().any(|group| group.user.is_some());
    std::fs::create_dir_all(&path)?;
    if has_other_users { std::fs::set_permissions(path, Permissions::from_mode(0o1777)) } else { Ok(()) }
}
