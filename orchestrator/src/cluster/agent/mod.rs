//! An agent: one machine's sandbox and core, worked by the coordinator's orders. It knows nothing of the scenario.

mod link;
mod logs;

use std::fs::{self, DirBuilder};
use std::io::{self, BufWriter, Write};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Duration;

use testbed_emulator::{Graph, NodeId, Routes, Time};
use tokio::sync::mpsc;

use self::link::{Inbound, Link, variable};
use self::logs::Logs;
use super::kit::PROGRAMS;
use super::line::Outgoing;
use super::message::{Answer, Call, FromAgent, Hello, Invitation, ToAgent};
use crate::engine::core::{Blueprint, Core, Fittings, Trunk};
use crate::engine::{Change, Detour, Engine};
use crate::host::{HostError, Result, Step};
use crate::metrics::Traffic;
use crate::run::Interrupts;
use crate::run::folder::{LOGS, NODE_FOLDERS};
use crate::run::site::{Heard, Local};
use crate::sandbox::{Caller, Needs, Notice, Order, Report, Sandbox, limits};

/// The first argument that makes `testbed` an agent.
pub const AGENT_ARGUMENT: &str = "--slurm-agent";
/// How often the coordinator hears of the traffic, which is as often as it samples that.
const TICK: Duration = Duration::from_millis(10);

/// The folder of the agent that Slurm has copied to `program`.
pub(super) fn folder_of(program: &Path) -> PathBuf {
    program.with_extension("d")
}

pub fn agent_main() -> ExitCode {
    let serve = || {
        let rank = variable("SLURM_PROCID")?;
        let invitation: Invitation =
            serde_json::from_reader(io::stdin()).step("read the coordinator's invitation")?;
        let program = std::env::current_exe().step("find this program")?;
        let folder = folder_of(&program);
        DirBuilder::new().mode(0o700).create(&folder).step(format_args!("make {}", folder.display()))?;
        let work = || {
            [PROGRAMS, LOGS, NODE_FOLDERS]
                .iter()
                .try_for_each(|name| fs::create_dir(folder.join(name)))
                .step("make its folders")?;
            fs::rename(&program, folder.join(PROGRAMS).join("testbed")).step("move into its folder")?;
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().step("start a runtime")?;
            tokio::task::LocalSet::new().block_on(&runtime, take_part(rank, invitation, &folder))
        };
        let outcome = work();
        let _ = fs::remove_dir_all(&folder);
        outcome
    };
    serve().map_or_else(
        |error: HostError| {
            eprintln!("testbed agent: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

struct Network {
    site: Local<Core>,
    graph: Graph,
    baseline: Routes,
}

struct Agent<'a> {
    rank: u16,
    folder: &'a Path,
    link: Link,
    /// Until the core takes it.
    socket: Option<UdpSocket>,
    network: Option<Network>,
    reports: mpsc::Sender<Heard>,
    logs: Logs,
    traffic: Traffic,
    has_failed: bool,
}

async fn take_part(rank: u16, invitation: Invitation, folder: &Path) -> Result<()> {
    let mut interrupts = Interrupts::catch()?;
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).step("open a socket for packets")?;
    let udp_port = socket.local_addr().step("open a socket for packets")?.port();
    let hello = Hello { rank, name: variable("SLURMD_NODENAME")?, job: variable("SLURM_JOB_ID")?, udp_port };
    let (link, mut inbox) = Link::open(invitation, hello)?;
    let (reports, mut heard) = mpsc::channel(1024);
    let (socket, logs, traffic) = (Some(socket), Logs::default(), Traffic::default());
    let mut agent =
        Agent { rank, folder, link, socket, network: None, reports, logs, traffic, has_failed: false };
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let outcome = tokio::select! {
            message = inbox.recv() => match message {
                Some(message) => agent.obey(message),
                None => return Ok(()),
            },
            Some(heard) = heard.recv() => heard.and_then(|(node, port, report)| agent.pass_on(node, port, report)),
            _ = ticks.tick() => agent.tell_traffic().and(agent.logs.send_if_due(&agent.link.line)),
            () = interrupts.next() => Err(HostError::new("Slurm is ending the job").remedy("see whether it was cancelled or ran out of time")),
        };
        // The coordinator decides what follows, and may still want the logs.
        if let Err(error) = outcome
            && !std::mem::replace(&mut agent.has_failed, true)
        {
            agent.link.line.send(&FromAgent::Failed(error), &[]);
        }
    }
}

impl Agent<'_> {
    fn network(&mut self) -> Result<&mut Network> {
        self.network.as_mut().ok_or_else(|| HostError::new("the network is not up"))
    }

    fn obey(&mut self, Inbound { message, bytes, streams }: Inbound) -> Result<()> {
        match message {
            ToAgent::Kit => {
                tar::Archive::new(&bytes[..]).unpack(self.folder).step("unpack the scenario's files")
            }
            ToAgent::Call(call) => {
                let answer = self.answer(call, &bytes);
                self.link.line.send(&FromAgent::Answer(answer), &[]);
                Ok(())
            }
            ToAgent::Order { node, order, .. } => {
                if let Order::Boot(machine) = &order {
                    self.logs.follow(node, &machine.log, &self.link.line);
                }
                let streams: Vec<_> = streams.iter().map(OwnedFd::as_fd).collect();
                self.network()?.site.deliver(node, &order, &streams)
            }
            ToAgent::Pong { .. } | ToAgent::Relay(_) => Ok(()),
        }
    }

    fn answer(&mut self, call: Call, bytes: &[u8]) -> Result<Answer> {
        match call {
            Call::Setup { machines, hosts, nodes } => {
                self.network = Some(self.set_up(&machines, &hosts, nodes, bytes)?)
            }
            Call::Plug(node, Some(port)) => self.network()?.site.engine.plug(node, port)?,
            Call::Plug(node, None) => self.network()?.site.engine.unplug(node)?,
            Call::Links { pipes, around } => {
                let Network { site, graph, baseline } = self.network()?;
                let detour =
                    around.map(|around| Detour { routes: baseline.avoiding(graph, &around), around });
                site.engine.apply(Change::Links { pipes, detour })?;
            }
            Call::Cuts(cuts) => self.network()?.site.engine.apply(Change::Cuts(cuts))?,
            Call::Origin(origin) => self.network()?.site.engine.apply(Change::Origin(origin))?,
            Call::Tally => return Ok(Answer::Tally(Box::new(self.network()?.site.engine.tally()?))),
            Call::Totals => {
                let totals = self.network()?.site.engine.totals()?.into_iter().enumerate();
                return Ok(Answer::Totals(totals.filter(|(_, totals)| !totals.is_idle()).collect()));
            }
            Call::Gather => {
                self.logs.send_all(&self.link.line, u64::MAX)?;
                self.send_folders().step("send the nodes' folders")?;
            }
        }
        Ok(Answer::Done)
    }

    fn set_up(
        &mut self,
        machines: &[(String, SocketAddr)],
        hosts: &str,
        nodes: usize,
        bytes: &[u8],
    ) -> Result<Network> {
        let (blueprint, owners): (Blueprint, _) =
            postcard::from_bytes(bytes).map_err(io::Error::other).step("read the plan")?;
        limits::make_room_for(nodes)?;
        let baseline = Routes::new(&blueprint.graph);
        let needs = Needs { folder: self.folder, is_temporary: true, hosts, quotas: &[] };
        let sandbox = Rc::new(Sandbox::create(needs, &Caller::detect())?);
        let socket = self.socket.take().ok_or_else(|| HostError::new("the network is up already"))?;
        let trunk = Trunk::new(socket, &self.link.secret, self.rank, machines, owners)?;
        let fittings = Fittings { capture: None, trunk: Some(trunk), clock: self.link.clock.clone() };
        let core = Core::start(&blueprint, baseline.clone(), &sandbox, fittings)?;
        Ok(Network {
            site: Local::new(Box::new(core), sandbox, self.reports.clone()),
            graph: blueprint.graph,
            baseline,
        })
    }

    fn tell_traffic(&mut self) -> Result<()> {
        let Some(network) = &mut self.network else { return Ok(()) };
        let traffic = network.site.engine.traffic()?;
        if traffic != std::mem::replace(&mut self.traffic, traffic) {
            self.link.line.send(&FromAgent::Traffic(traffic), &[]);
        }
        Ok(())
    }

    /// The coordinator gets a report after the traffic and the output that led to it.
    fn pass_on(&mut self, node: NodeId, port: u32, mut report: Option<Report>) -> Result<()> {
        report
            .iter_mut()
            .for_each(|report| report.at = self.link.clock.to_shared(Time::from_nanos(report.at)).as_nanos());
        let (line, relays) = (self.link.line.clone(), self.link.relays.clone());
        let caught_up = match report.as_ref().map(|report| &report.notice) {
            Some(&Notice::ExecEnded { id, .. }) => {
                std::thread::spawn(move || {
                    relays.drain(id);
                    relays.close(id);
                    line.send(&FromAgent::Heard(node, port, report), &[]);
                });
                return Ok(());
            }
            Some(Notice::Exited { .. } | Notice::Quiet) => self.logs.send(node, &line, u64::MAX),
            _ => self.tell_traffic(),
        };
        line.send(&FromAgent::Heard(node, port, report), &[]);
        caught_up
    }

    fn send_folders(&self) -> io::Result<()> {
        struct Pieces<'a>(&'a Outgoing);
        impl Write for Pieces<'_> {
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                self.0
                    .send(&FromAgent::Folders, bytes)
                    .then_some(bytes.len())
                    .ok_or(io::ErrorKind::BrokenPipe.into())
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
        let mut archive = tar::Builder::new(BufWriter::with_capacity(1 << 18, Pieces(&self.link.line)));
        archive.follow_symlinks(false);
        let (root, mut pending) = (self.folder.join(NODE_FOLDERS), vec![PathBuf::new()]);
        while let Some(folder) = pending.pop() {
            for entry in fs::read_dir(root.join(&folder))? {
                let entry = entry?;
                let (name, kind) = (folder.join(entry.file_name()), entry.file_type()?);
                // Sockets and pipes mean nothing once their programs have gone.
                if kind.is_file() || kind.is_dir() || kind.is_symlink() {
                    archive.append_path_with_name(entry.path(), &name)?;
                }
                pending.extend(kind.is_dir().then_some(name));
            }
        }
        archive.into_inner()?.flush()
    }
}
