//! The stage of a real run: the nodes' machines, wherever they are, and the engine between them.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::time::Duration;

use testbed_emulator::{NodeId, Routes, Time};
use tokio::sync::mpsc;

use super::Setting;
use super::description::{Describer, Paths, peers_file};
use super::director::{Direction, Stage};
use super::folder::{CAPTURE, Folder, PEERS};
use super::site::{Heard, Local, Site};
use crate::cluster::Cluster;
use crate::engine::{self, Change};
use crate::host::{HostError, Result, monotonic};
use crate::plan::Plan;
use crate::sandbox::{Attachment, Needs, Notice, Order, Report, Sandbox, limits};
use crate::scenario::Command;

/// The hub's interfaces below this may be the kernel's own.
const FIRST_PORT: u32 = 100;
/// How long a `stop` waits before SIGKILL.
const STOP_GRACE: Duration = Duration::from_secs(10);
/// How many first starts may be under way at once. More would only queue for the processors.
const START_WINDOW: usize = 8;

struct Link {
    port: u32,
    is_halting: bool,
    /// It holds a place in the window of first starts.
    is_starting: bool,
}

pub(super) struct Machines<'a> {
    plan: &'a Plan,
    folder: &'a Folder,
    describer: Describer<'a>,
    pub site: Box<dyn Site + 'a>,
    /// By node.
    links: Vec<Option<Link>>,
    has_run: Vec<bool>,

    next_port: u32,
    next_exec: u64,
    /// Held back until the director has finished, since a woken node would compete with it.
    outbox: Vec<(NodeId, Order)>,
    first_starts: VecDeque<(NodeId, Order)>,
    starting: usize,
    /// The monotonic time at which the network came up.
    pub origin: Time,
}

impl<'a> Machines<'a> {
    pub async fn create(
        plan: &'a Plan,
        routes: Routes,
        setting: &Setting<'a>,
        reports: mpsc::Sender<Heard>,
    ) -> Result<Self> {
        let &Setting { folder, caller, images, .. } = setting;
        folder.write(PEERS, peers_file(plan))?;
        let (site, paths): (Box<dyn Site>, _) = if let Some(machines) = setting.slurm {
            let (cluster, paths) = Cluster::start(plan, machines, folder, reports).await?;
            (Box::new(cluster), paths)
        } else {
            limits::make_room_for(plan.peak_online())?;
            let quotas: Vec<_> = plan.scenario.groups.iter().map(|group| group.quota).collect();
            let needs = Needs {
                folder: &folder.path,
                is_temporary: false,
                hosts: &plan.hosts_file(),
                quotas: &quotas,
            };
            let sandbox = Rc::new(Sandbox::create(needs, caller)?);
            let engine = engine::start(plan, routes, &sandbox, &folder.path.join(CAPTURE))?;
            (
                Box::new(Local::new(engine, sandbox, reports)),
                Paths { folder: Folder::at(&folder.path), moved: Vec::new() },
            )
        };
        Ok(Self {
            plan,
            folder,
            describer: Describer { plan, images, paths },
            site,
            links: plan.nodes.iter().map(|_| None).collect(),
            has_run: vec![false; plan.nodes.len()],
            next_port: FIRST_PORT,
            next_exec: 0,
            outbox: Vec::new(),
            first_starts: VecDeque::new(),
            starting: 0,
            origin: monotonic(),
        })
    }

    /// Sends the orders that have been held back.
    pub fn flush(&mut self) -> Result<()> {
        while self.starting < START_WINDOW
            && let Some((node, order)) = self.first_starts.pop_front()
        {
            if let Some(link) = &mut self.links[node.index()] {
                link.is_starting = true;
                self.starting += 1;
                self.outbox.push((node, order));
            }
        }
        // A crashed node is unplugged already, so ending it is the least urgent.
        self.outbox.sort_by_key(|(_, order)| matches!(order, Order::Halt { .. }));
        for (node, order) in std::mem::take(&mut self.outbox) {
            if let Order::Boot(machine) = &order {
                self.links[node.index()] =
                    Some(Link { port: machine.port, is_halting: false, is_starting: false });
            }
            self.send(node, order, &[])?;
        }
        Ok(())
    }

    /// Says whether the node has a machine to send to.
    pub fn send(&mut self, node: NodeId, order: Order, fds: &[BorrowedFd<'_>]) -> Result<bool> {
        let Some(link) = self.links[node.index()].as_mut().filter(|link| !link.is_halting) else {
            return Ok(false);
        };
        link.is_halting = matches!(order, Order::Halt { .. });
        self.site.send(node, order, fds).map(|()| true)
    }

    /// Turns what was heard into a notice, with its time in the run.
    pub fn interpret(&mut self, heard: Heard) -> Result<Option<(NodeId, Time, Notice)>> {
        let (node, port, report) = heard?;
        let slot = &mut self.links[node.index()];
        let Some(link) = slot.as_mut().filter(|link| link.port == port) else { return Ok(None) };
        let Some(Report { at, notice }) = report else {
            return match slot.take() {
                Some(link) if link.is_halting => Ok(None),
                _ => Err(HostError::new(format!(
                    "the init process of node {} has died",
                    self.plan.node(node).name
                ))
                .remedy("see whether the host ran out of memory")),
            };
        };
        if notice == Notice::Done && std::mem::take(&mut link.is_starting) {
            self.starting -= 1;
        }
        Ok(Some((node, Time::ZERO + (Time::from_nanos(at) - self.origin), notice)))
    }

    pub fn new_exec_id(&mut self) -> u64 {
        self.next_exec += 1;
        self.next_exec
    }

    /// Asks every machine to end its processes within `grace`, and then itself.
    pub fn halt_all(&mut self, grace: Duration) {
        self.outbox.clear();
        self.first_starts.clear();
        for node in self.plan.graph.nodes() {
            // A machine that cannot be told ends with its site.
            let _ = self.send(node, Order::Halt { grace }, &[]);
        }
    }

    /// How many machines have yet to close their channel.
    pub fn alive(&self) -> usize {
        self.plan
            .graph
            .nodes()
            .filter(|&node| self.links[node.index()].is_some() && self.site.can_reach(node))
            .count()
    }
}

impl Stage for Machines<'_> {
    fn now(&self) -> Time {
        Time::ZERO + (monotonic() - self.origin)
    }

    fn direct(&mut self, node: NodeId, direction: Direction) {
        let order = match direction {
            Direction::Boot => {
                self.next_port += 1;
                Order::Boot(Box::new(self.describer.machine(node, self.next_port)))
            }
            Direction::Start { fresh_folder } => Order::Start { fresh_folder },
            Direction::Kill => Order::Kill,
            Direction::Stop => Order::Stop { grace: STOP_GRACE },
            Direction::Pause => Order::Pause,
            Direction::Resume => Order::Resume,
            Direction::Halt => Order::Halt { grace: Duration::ZERO },
        };
        // A node that joins by churn has a time to keep, where a group that starts together has none.
        let is_first =
            matches!(order, Order::Start { .. }) && !std::mem::replace(&mut self.has_run[node.index()], true);
        if is_first && self.plan.node(node).online_at_start {
            self.first_starts.push_back((node, order));
        } else {
            self.outbox.push((node, order));
        }
    }

    fn hurry(&mut self, node: NodeId) {
        let place = self.first_starts.iter().position(|&(waiting, _)| waiting == node);
        self.outbox.extend(place.and_then(|place| self.first_starts.remove(place)));
    }

    fn exec(&mut self, node: NodeId, command: &Command) -> u64 {
        let (id, arguments) = (self.new_exec_id(), self.describer.arguments(node, command));
        self.outbox.push((node, Order::Exec { id, arguments, attachment: Attachment::Log }));
        id
    }

    fn set_plugged(&mut self, node: NodeId, plugged: bool) -> Result<()> {
        match self.links[node.index()].as_ref().filter(|_| plugged) {
            Some(link) => self.site.engine().plug(node, link.port),
            None => self.site.engine().unplug(node),
        }
    }

    fn change(&mut self, change: Change) -> Result<()> {
        self.site.engine().apply(change)
    }

    fn log_tail(&self, node: NodeId) -> Vec<String> {
        self.folder.log_tail(&self.plan.node(node).name)
    }
}
