//! An agent: one machine's sandbox and core, worked by the coordinator's orders.
//! It knows nothing of the scenario.

mod logs;
mod uplink;

use std::fs::{self, DirBuilder};
use std::io::{self, BufWriter, Write};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::rc::Rc;
use std::time::Duration;

use testbed_director::{Detour, NetworkChange, Notice};
use testbed_emulator::{Graph, NodeId, Routes};
use testbed_engine::Engine;
use testbed_engine::core::{Core, CoreConfig, CoreOptions, Tunnel};
use testbed_engine::run::Interrupts;
use testbed_engine::run::backend::{LocalBackend, Received};
use testbed_host::{HostError, Result, Step};
use testbed_results::folder::{LOG_TIMES, LOGS, NODE_FOLDERS};
use testbed_results::metrics::Traffic;
use testbed_sandbox::{Caller, Needs, Report, Sandbox, Site, ToInit, limits};
use tokio::sync::mpsc;

use self::logs::Logs;
use self::uplink::{Inbound, Uplink, variable};
use super::bundle::PROGRAMS;
use super::connection::Outgoing;
use super::message::{AgentFailure, AgentSetup, Answer, Call, FromAgent, Hello, ToAgent};

/// The first argument that makes `testbed` an agent.
pub const AGENT_ARGUMENT: &str = "--slurm-agent";
/// How often the coordinator hears of the traffic, which is as often as it samples that.
const TICK: Duration = Duration::from_millis(10);

/// The folder of one of the agents that Slurm has copied to `copy`.
/// Machines may share the folder that both are in.
pub(super) fn folder_of(copy: &Path, rank: u16) -> PathBuf {
    copy.with_extension(rank.to_string())
}

/// Slurm starts its copy of the program, and that starts again from its own folder,
/// with the copy's path as an argument.
pub fn agent_main() -> ExitCode {
    let work = || {
        let rank = variable("SLURM_PROCID")?;
        let argument = std::env::args_os().nth(2);
        let copy = argument.clone().map_or_else(std::env::current_exe, |copy| Ok(copy.into()));
        let copy = copy.step("find this program")?;
        let folder = folder_of(&copy, rank);
        let outcome = if argument.is_some() { serve(rank, &copy, &folder) } else { move_in(&copy, &folder) };
        let _ = (fs::remove_file(&copy), fs::remove_dir_all(&folder));
        outcome
    };
    let Err(error) = work() else { return ExitCode::SUCCESS };
    let machine: String = variable("SLURMD_NODENAME").unwrap_or_default();
    // In one write, so that srun passes it on as one line.
    let _ = io::stderr().write_all(AgentFailure { machine, error }.to_line().as_bytes());
    ExitCode::FAILURE
}

/// Returns only if it fails.
fn move_in(copy: &Path, folder: &Path) -> Result<()> {
    for path in
        std::iter::once(folder.to_owned()).chain([PROGRAMS, LOGS, NODE_FOLDERS].map(|name| folder.join(name)))
    {
        DirBuilder::new().mode(0o700).create(&path).step(format_args!("make {}", path.display())).map_err(
            |error| {
                error.remedy(
                    "name a folder with room, that every machine can write to, in TESTBED_SLURM_SCRATCH",
                )
            },
        )?;
    }
    let program = folder.join(PROGRAMS).join("testbed");
    fs::hard_link(copy, &program)
        .or_else(|_| fs::copy(copy, &program).map(drop))
        .step("move into its folder")?;
    Err(Command::new(program).arg(AGENT_ARGUMENT).arg(copy).exec()).step("start from its folder")
}

fn serve(rank: u16, copy: &Path, folder: &Path) -> Result<()> {
    let setup = serde_json::from_reader(io::stdin()).step("read the coordinator's setup")?;
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().step("start a runtime")?;
    tokio::task::LocalSet::new().block_on(&runtime, take_part(rank, setup, copy, folder))
}

/// This machine's part of the network.
struct Share {
    backend: LocalBackend<Core>,
    graph: Graph,
    baseline: Routes,
}

struct Agent<'a> {
    rank: u16,
    /// Slurm's copy of the program.
    copy: &'a Path,
    folder: &'a Path,
    uplink: Uplink,
    /// Until the core takes it.
    socket: Option<UdpSocket>,
    share: Option<Share>,
    reports: mpsc::Sender<Received>,
    logs: Logs,
    traffic: Traffic,
    has_failed: bool,
}

async fn take_part(rank: u16, setup: AgentSetup, copy: &Path, folder: &Path) -> Result<()> {
    let mut interrupts = Interrupts::catch()?;
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).step("open a socket for packets")?;
    let udp_port = socket.local_addr().step("open a socket for packets")?.port();
    let hello = Hello { rank, name: variable("SLURMD_NODENAME")?, job: variable("SLURM_JOB_ID")?, udp_port };
    let (uplink, mut inbox) = Uplink::open(setup, hello)?;
    let (reports, mut received) = mpsc::channel(1024);
    let socket = Some(socket);
    let logs = Logs::default();
    let traffic = Traffic::default();
    let mut agent =
        Agent { rank, copy, folder, uplink, socket, share: None, reports, logs, traffic, has_failed: false };
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let outcome = tokio::select! {
            message = inbox.recv() => match message {
                Some(message) => agent.obey(message),
                None => return Ok(()),
            },
            Some(received) = received.recv() => {
                received.and_then(|(node, port, report)| agent.pass_on(node, port, report))
            }
            _ = ticks.tick() => agent.tell_traffic().and(agent.logs.send_if_due(&agent.uplink.connection)),
            () = interrupts.next() => {
                let error = HostError::new("Slurm is ending the job");
                Err(error.remedy("see whether it was cancelled or ran out of time"))
            }
        };
        // The coordinator decides what follows, and may still want the logs.
        if let Err(error) = outcome
            && !std::mem::replace(&mut agent.has_failed, true)
        {
            agent.uplink.connection.send(&FromAgent::Failed(error), &[]);
        }
    }
}

impl Agent<'_> {
    fn share(&mut self) -> Result<&mut Share> {
        self.share.as_mut().ok_or_else(|| HostError::new("the network is not up"))
    }

    fn obey(&mut self, Inbound { message, bytes, streams }: Inbound) -> Result<()> {
        match message {
            ToAgent::Bundle => {
                // Every agent has started by now. One that shares the copy may have removed it.
                let _ = fs::remove_file(self.copy);
                tar::Archive::new(&bytes[..]).unpack(self.folder).step("unpack the scenario's files")
            }
            ToAgent::Call(call) => {
                let answer = self.answer(call, &bytes);
                self.uplink.connection.send(&FromAgent::Answer(answer), &[]);
                Ok(())
            }
            ToAgent::Order { node, mut order, .. } => {
                if let ToInit::Origin(origin) = &mut order {
                    *origin = self.uplink.clock.localise(*origin);
                }
                if let ToInit::Boot(machine) = &order {
                    self.logs.follow(node, &machine.log, &self.uplink.connection);
                }
                let streams: Vec<_> = streams.iter().map(OwnedFd::as_fd).collect();
                self.share()?.backend.deliver(node, &order, &streams)
            }
            ToAgent::Pong { .. } | ToAgent::Relay(_) => Ok(()),
        }
    }

    fn answer(&mut self, call: Call, bytes: &[u8]) -> Result<Answer> {
        match call {
            Call::Setup { machines, site, nodes } => {
                self.share = Some(self.set_up(&machines, *site, nodes, bytes)?)
            }
            Call::Plug(node, Some(port)) => self.share()?.backend.engine.plug(node, port)?,
            Call::Plug(node, None) => self.share()?.backend.engine.unplug(node)?,
            Call::Readdress(change) => self.share()?.backend.readdress(&change)?,
            Call::Links { pipes, around } => {
                let Share { backend, graph, baseline } = self.share()?;
                let detour =
                    around.map(|around| Detour { routes: baseline.avoiding_pipes(graph, &around), around });
                backend.engine.apply(NetworkChange::Links { pipes, detour })?;
            }
            Call::Cuts(cuts) => self.share()?.backend.engine.apply(NetworkChange::Cuts(cuts))?,
            Call::Begin(origin) => self.share()?.backend.engine.begin(origin)?,
            Call::Statistics => {
                return Ok(Answer::Statistics(Box::new(self.share()?.backend.engine.statistics()?)));
            }
            Call::Totals => {
                let totals = self.share()?.backend.engine.totals()?.into_iter().enumerate();
                return Ok(Answer::Totals(totals.filter(|(_, totals)| !totals.is_idle()).collect()));
            }
            Call::Gather => {
                self.logs.send_all(&self.uplink.connection, u64::MAX)?;
                self.send_folders().step("send the nodes' folders")?;
            }
        }
        Ok(Answer::Done)
    }

    fn set_up(
        &mut self,
        machines: &[(String, SocketAddr)],
        site: Site,
        nodes: usize,
        bytes: &[u8],
    ) -> Result<Share> {
        let (config, owners): (CoreConfig, _) =
            postcard::from_bytes(bytes).map_err(io::Error::other).step("read the plan")?;
        limits::make_room_for(nodes)?;
        let baseline = Routes::new(&config.graph);
        let needs = Needs { folder: self.folder, is_temporary: true, site };
        let sandbox = Rc::new(Sandbox::create(needs, &Caller::detect())?);
        let socket = self.socket.take().ok_or_else(|| HostError::new("the network is up already"))?;
        let tunnel = Tunnel::new(socket, &self.uplink.secret, self.rank, machines, owners)?;
        let options = CoreOptions { capture: None, tunnel: Some(tunnel), clock: self.uplink.clock.clone() };
        let core = Core::start(&config, baseline.clone(), &sandbox, options)?;
        Ok(Share {
            backend: LocalBackend::new(Box::new(core), sandbox, self.reports.clone()),
            graph: config.graph,
            baseline,
        })
    }

    fn tell_traffic(&mut self) -> Result<()> {
        let Some(share) = &mut self.share else { return Ok(()) };
        let traffic = share.backend.engine.traffic()?;
        if traffic != std::mem::replace(&mut self.traffic, traffic) {
            self.uplink.connection.send(&FromAgent::Traffic(traffic), &[]);
        }
        Ok(())
    }

    /// The coordinator gets a report after the traffic and the output that led to it.
    fn pass_on(&mut self, node: NodeId, port: u32, mut report: Option<Report>) -> Result<()> {
        if let Some(report) = report.as_mut() {
            report.at = self.uplink.clock.to_shared(report.at);
        }
        let (connection, relays) = (self.uplink.connection.clone(), self.uplink.relays.clone());
        let caught_up = match report.as_ref().map(|report| &report.notice) {
            Some(&Notice::ExecEnded { id, .. }) => {
                self.logs.send(node, &connection, u64::MAX)?;
                std::thread::spawn(move || {
                    relays.drain(id);
                    relays.close(id);
                    connection.send(&FromAgent::Received(node, port, report), &[]);
                });
                return Ok(());
            }
            Some(Notice::Exited { .. } | Notice::SetUp { .. } | Notice::Quiet) => {
                self.logs.send(node, &connection, u64::MAX)
            }
            _ => self.tell_traffic(),
        };
        connection.send(&FromAgent::Received(node, port, report), &[]);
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
        let mut archive =
            tar::Builder::new(BufWriter::with_capacity(1 << 18, Pieces(&self.uplink.connection)));
        archive.follow_symlinks(false);
        let root = self.folder;
        let mut pending = [NODE_FOLDERS, LOG_TIMES].map(PathBuf::from).to_vec();
        pending.retain(|folder| root.join(folder).exists());
        while let Some(folder) = pending.pop() {
            for entry in fs::read_dir(root.join(&folder))? {
                let entry = entry?;
                let name = folder.join(entry.file_name());
                let kind = entry.file_type()?;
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
