//! The stage of a real run: a sandbox of machines, and the engine between them.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::time::Duration;

use testbed_emulator::{NodeId, Routes, Time};
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;

use super::director::{Direction, Stage};
use super::folder::{Folder, NODE_FOLDERS, PEERS};
use super::program;
use crate::engine::{self, Change, Engine};
use crate::host::{HostError, Result, Step, monotonic};
use crate::plan::{Plan, address_of};
use crate::sandbox::{Attachment, Caller, Channel, Machine, Notice, Order, Report, Sandbox};
use crate::scenario::{Command, Condition};

/// The hub's interfaces below this may be the kernel's own.
const FIRST_PORT: u32 = 100;
/// How long a `stop` waits before SIGKILL.
const STOP_GRACE: Duration = Duration::from_secs(10);
/// How many first starts may be under way at once. More would only queue for the processors.
const START_WINDOW: usize = 8;
/// Each node's usage is read once a second, or less often where that would be more than this.
const USAGE_SAMPLES_PER_SECOND: u32 = 100;

/// A report from the machine on a port, or `None` when its channel has closed.
pub(super) type Heard = (NodeId, u32, Option<Report>);

struct Link {
    channel: Rc<AsyncFd<Channel>>,
    port: u32,
    is_halting: bool,
    /// It holds a place in the window of first starts.
    is_starting: bool,
}

pub(super) struct Machines<'a> {
    plan: &'a Plan,
    folder: &'a Folder,
    pub engine: Box<dyn Engine + 'a>,
    /// By node.
    links: Vec<Option<Link>>,
    has_run: Vec<bool>,
    sandbox: Rc<Sandbox>,
    reports: mpsc::Sender<Heard>,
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
    pub fn create(
        plan: &'a Plan,
        routes: Routes,
        folder: &'a Folder,
        caller: &Caller,
        reports: mpsc::Sender<Heard>,
    ) -> Result<Self> {
        let line = |node| {
            format!(
                "{}\t{}\t{}\t{}\n",
                plan.node(node).name,
                address_of(node),
                plan.group_of(node).name,
                plan.domain_of(node).replace(['\t', '\n'], " ")
            )
        };
        folder.write(PEERS, plan.graph.nodes().map(line).collect::<String>())?;
        let hosts: String = plan
            .graph
            .nodes()
            .map(|node| format!("{} {}\n", address_of(node), plan.node(node).name))
            .collect();
        let sandbox = Rc::new(Sandbox::create(
            &folder.path,
            &format!("127.0.0.1 localhost\n::1 ip6-localhost\n{hosts}"),
            caller,
        )?);
        Ok(Self {
            plan,
            folder,
            engine: engine::start(plan, routes, &sandbox)?,
            links: plan.nodes.iter().map(|_| None).collect(),
            has_run: vec![false; plan.nodes.len()],
            sandbox,
            reports,
            next_port: FIRST_PORT,
            next_exec: 0,
            outbox: Vec::new(),
            first_starts: VecDeque::new(),
            starting: 0,
            origin: monotonic(),
        })
    }

    fn describe(&mut self, node: NodeId) -> Machine {
        let (name, group) = (&self.plan.node(node).name, self.plan.group_of(node));
        let env = program::environment(self.plan, node, self.folder);
        let personal = |condition: &Condition| match condition {
            Condition::File(path) => Condition::File(program::fill(&path.to_string_lossy(), &env).into()),
            other => other.clone(),
        };
        self.next_port += 1;
        Machine {
            name: name.clone(),
            address: address_of(node),
            port: self.next_port,
            congestion_control: self.plan.scenario.network.congestion_control.clone(),
            folder: self.folder.path.join(NODE_FOLDERS).join(name),
            log: self.folder.log_of(name),
            log_limit: group.log_limit.0,
            privileged: group.privileged,
            program: group.run.as_ref().map(|command| program::arguments(command, &env)).unwrap_or_default(),
            ready: personal(&group.ready),
            complete: group.complete.as_ref().map(personal),
            usage_period: (Duration::from_secs(1) * self.plan.nodes.len() as u32 / USAGE_SAMPLES_PER_SECOND)
                .max(Duration::from_secs(1)),
            env,
        }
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
                self.links[node.index()] = Some(self.connect(node, machine.port)?);
            }
            self.send(node, &order, &[]);
        }
        Ok(())
    }

    fn connect(&self, node: NodeId, port: u32) -> Result<Link> {
        let channel = Rc::new(self.sandbox.spawn_init()?.watch().step("watch a node")?);
        let (reader, reports) = (Rc::clone(&channel), self.reports.clone());
        tokio::task::spawn_local(async move {
            loop {
                let report = Channel::receive_async(&reader).await.ok().flatten().map(|(report, _)| report);
                let is_last = report.is_none();
                if reports.send((node, port, report)).await.is_err() || is_last {
                    break;
                }
            }
        });
        Ok(Link { channel, port, is_halting: false, is_starting: false })
    }

    /// Says whether the node has a machine to send to.
    pub fn send(&mut self, node: NodeId, order: &Order, fds: &[BorrowedFd<'_>]) -> bool {
        let Some(link) = self.links[node.index()].as_mut().filter(|link| !link.is_halting) else {
            return false;
        };
        link.is_halting = matches!(order, Order::Halt { .. });
        // An init that has died is reported by the end of its channel, after whatever it said first.
        link.channel.get_ref().send(order, fds).is_ok()
    }

    /// Turns what was heard into a notice, with its time in the run.
    pub fn interpret(&mut self, (node, port, report): Heard) -> Result<Option<(NodeId, Time, Notice)>> {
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
            self.send(node, &Order::Halt { grace }, &[]);
        }
    }

    /// How many machines have yet to close their channel.
    pub fn alive(&self) -> usize {
        self.links.iter().flatten().count()
    }
}

impl Stage for Machines<'_> {
    fn now(&self) -> Time {
        Time::ZERO + (monotonic() - self.origin)
    }

    fn direct(&mut self, node: NodeId, direction: Direction) {
        let order = match direction {
            Direction::Boot => Order::Boot(Box::new(self.describe(node))),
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

    fn exec(&mut self, node: NodeId, command: &Command) -> u64 {
        let (id, arguments) = (
            self.new_exec_id(),
            program::arguments(command, &program::environment(self.plan, node, self.folder)),
        );
        self.outbox.push((node, Order::Exec { id, arguments, attachment: Attachment::Log }));
        id
    }

    fn set_plugged(&mut self, node: NodeId, plugged: bool) -> Result<()> {
        match self.links[node.index()].as_ref().filter(|_| plugged) {
            Some(link) => self.engine.plug(node, link.port),
            None => self.engine.unplug(node),
        }
    }

    fn change(&mut self, change: Change) -> Result<()> {
        self.engine.apply(change)
    }

    fn log_tail(&self, node: NodeId) -> Vec<String> {
        self.folder.log_tail(&self.plan.node(node).name)
    }
}
