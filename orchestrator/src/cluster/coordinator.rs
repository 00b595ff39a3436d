//! The agents together, as one backend and one engine.

use std::io::{self, Seek};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use testbed_director::NetworkChange;
use testbed_emulator::NodeId;
use testbed_engine::Engine;
use testbed_engine::core::{CoreConfig, Statistics};
use testbed_engine::run::Paths;
use testbed_engine::run::backend::{Backend, Received};
use testbed_host::clock::HostTime;
use testbed_host::relay::{Side, make_raw};
use testbed_host::secret::{Secret, random};
use testbed_host::{HostError, Result, Step};
use testbed_model::plan::Plan;
use testbed_model::plan::zone::AddressChange;
use testbed_results::folder::Folder;
use testbed_results::metrics::{Audit, ClusterAudit, Traffic};
use testbed_results::totals::PipeTotals;
use testbed_sandbox::{Attachment, ToInit};

use super::message::{AgentSetup, Answer, Call, ToAgent};
use super::remote::{Exchange, Remote, listen};
use super::slurm::Srun;
use super::split::Split;
use super::{agent, bundle};

/// Names a folder for the agents' files, which machines may share. By default `/tmp`.
const SCRATCH: &str = "TESTBED_SLURM_SCRATCH";
/// How long after the first agent the last may join. The wait in Slurm's queue has no limit.
const STRAGGLING: Duration = Duration::from_secs(60);

pub struct Cluster {
    /// By rank. Dropped first, which ends the agents and so srun.
    remotes: Vec<Remote>,
    _srun: Srun,
    split: Split,
    /// By rank: the last that each has given.
    statistics: Vec<Statistics>,
    rejected: u64,
    folder: PathBuf,
}

impl Cluster {
    pub async fn start(
        plan: &Plan,
        machines: u16,
        folder: &Folder,
        reports: tokio::sync::mpsc::Sender<Received>,
    ) -> Result<(Box<dyn Backend>, Vec<Rc<Paths>>)> {
        let scratch = std::env::var_os(SCRATCH).map_or_else(|| "/tmp".into(), PathBuf::from);
        let program = scratch.join(format!("testbed-{:016x}", u64::from_ne_bytes(random())));
        let bundle = bundle::pack(plan, folder).step("pack the scenario's files")?;

        // Unbounded, since a listener that waited here could not pass on the answer that the supervisor waits
        // for.
        let (received, mut backlog) = tokio::sync::mpsc::unbounded_channel();
        let (arrivals, arrived) = mpsc::channel();
        tokio::task::spawn_local(async move {
            while let Some(received) = backlog.recv().await
                && reports.send(received).await.is_ok()
            {}
        });
        let logs = plan.nodes.iter().map(|node| folder.log_of(&node.name)).collect();
        let exchange = Arc::new(Exchange {
            secret: Secret::random(),
            logs,
            folder: folder.path.clone(),
            received,
            arrivals,
        });

        let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, 0)).step("listen for the agents")?;
        let port = listener
            .set_nonblocking(true)
            .and_then(|()| listener.local_addr())
            .step("listen for the agents")?
            .port();
        let mut srun =
            Srun::start(machines, &program, &AgentSetup { secret: exchange.secret.clone(), port })?;
        let mut remotes = Vec::<Remote>::new();
        let mut rejected = 0;
        let mut first_came = None;
        while remotes.len() < machines.into() {
            while let Ok((stream, _)) = listener.accept() {
                let exchange = Arc::clone(&exchange);
                std::thread::Builder::new()
                    .spawn(move || listen(stream, &exchange))
                    .step("listen to an agent")?;
            }
            for arrival in arrived.try_iter() {
                match arrival {
                    Some(remote) => remotes.push(remote),
                    None => rejected += 1,
                }
            }
            srun.job = remotes.first().map(|remote| remote.hello.job.clone());
            srun.check()?;
            if !remotes.is_empty() && first_came.get_or_insert_with(Instant::now).elapsed() > STRAGGLING {
                let what = format!("only {} of {machines} agents have joined", remotes.len());
                return Err(
                    HostError::new(what).remedy("see whether every machine can reach this one by TCP")
                );
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        remotes.sort_by_key(|remote| remote.hello.rank);
        let split = Split::new(&plan.graph, machines);
        let statistics = vec![Statistics::default(); remotes.len()];
        let cluster = Self { remotes, _srun: srun, split, statistics, rejected, folder: folder.path.clone() };
        cluster.set_up(plan, &bundle.archive)?;
        let paths_of = |rank| Rc::new(bundle.paths_in(&agent::folder_of(&program, rank)));
        let by_rank: Vec<_> = (0..machines).map(paths_of).collect();
        let by_node =
            cluster.split.nodes.iter().map(|&rank| Rc::clone(&by_rank[usize::from(rank)])).collect();
        Ok((Box::new(cluster), by_node))
    }

    fn set_up(&self, plan: &Plan, bundle: &[u8]) -> Result<()> {
        // An agent on this very machine may have come by loopback, which the others cannot use.
        let ours =
            self.remotes.iter().map(|remote| remote.addresses[1]).find(|address| !address.is_loopback());
        let machine = |Remote { hello, addresses: [theirs, _], .. }: &Remote| {
            (
                hello.name.clone(),
                SocketAddr::new(ours.filter(|_| theirs.is_loopback()).unwrap_or(*theirs), hello.udp_port),
            )
        };
        let (machines, site): (Vec<_>, _) =
            (self.remotes.iter().map(machine).collect(), Box::new(testbed_engine::run::site(plan)));
        let config =
            postcard::to_stdvec(&(CoreConfig::of(plan), &self.split.pipes)).expect("it is plain data");
        for remote in &self.remotes {
            let nodes = self.split.nodes.iter().filter(|&&rank| rank == remote.hello.rank).count();
            let setup = Call::Setup {
                machines: machines.clone(),
                site: site.clone(),
                nodes: nodes.min(plan.peak_online()),
            };
            remote.connection.send(&ToAgent::Bundle, bundle);
            remote.connection.send(&ToAgent::Call(setup), &config);
        }
        self.remotes.iter().try_for_each(|remote| remote.answer().map(drop))
    }

    fn remote_of(&self, node: NodeId) -> &Remote {
        &self.remotes[usize::from(self.split.nodes[node.index()])]
    }

    /// By rank. The agents work side by side.
    fn call_all(&self, call: Call) -> Vec<Result<Answer>> {
        let message = ToAgent::Call(call);
        for remote in &self.remotes {
            let _ = remote.connection.send(&message, &[]);
        }
        self.remotes.iter().map(Remote::answer).collect()
    }

    fn connect(&self, node: NodeId, port: Option<u32>) -> Result<()> {
        let remote = self.remote_of(node);
        remote.connection.send(&ToAgent::Call(Call::Plug(node, port)), &[]);
        remote.answer().map(drop)
    }
}

impl Backend for Cluster {
    fn engine(&mut self) -> &mut dyn Engine {
        self
    }

    fn send(&mut self, node: NodeId, order: ToInit, fds: &[BorrowedFd<'_>]) -> Result<()> {
        let remote = self.remote_of(node);
        let streams = fds.iter().map(BorrowedFd::try_clone_to_owned);
        let streams: Vec<_> = streams.collect::<io::Result<_>>().step("attach to a command")?;
        let (command, terminal) = match (&order, fds.first()) {
            (&ToInit::Exec { id, attachment, .. }, Some(&input)) => (
                Some(id),
                Some(input)
                    .filter(|_| attachment == Attachment::Terminal)
                    .and_then(|input| make_raw(input).ok()),
            ),
            _ => (None, None),
        };
        let send = || remote.connection.send(&ToAgent::Order { node, order, terminal }, &[]);
        // A failure to send closes the connection, and is heard of from there.
        match command {
            Some(command) => remote.relays.open(command, streams, Side::Client, send),
            None => _ = send(),
        }
        Ok(())
    }

    fn readdress(&mut self, change: &AddressChange) -> Result<()> {
        Engine::readdress(self, change)
    }

    fn can_reach(&self, node: NodeId) -> bool {
        !self.remote_of(node).state.get().is_lost
    }

    fn gather(&mut self) -> Result<()> {
        let answers = self.call_all(Call::Gather);
        for mut archive in self.remotes.iter().filter_map(|remote| remote.state.get().folders.take()) {
            let unpacked = archive.rewind().and_then(|()| tar::Archive::new(archive).unpack(&self.folder));
            unpacked.step("unpack the nodes' folders")?;
        }
        let failure = self.remotes.iter().find_map(|remote| remote.state.get().failure.clone());
        failure.or(answers.into_iter().find_map(Result::err)).map_or(Ok(()), Err)
    }
}

/// The counts go on without an agent that is lost, so that the run keeps its results so far.
impl Engine for Cluster {
    fn plug(&mut self, node: NodeId, port: u32) -> Result<()> {
        self.connect(node, Some(port))
    }

    fn unplug(&mut self, node: NodeId) -> Result<()> {
        self.connect(node, None)
    }

    /// Each agent tells its name server too.
    fn readdress(&mut self, change: &AddressChange) -> Result<()> {
        self.call_all(Call::Readdress(change.clone())).into_iter().try_for_each(|answer| answer.map(drop))
    }

    fn begin(&mut self, origin: HostTime) -> Result<()> {
        self.call_all(Call::Begin(origin)).into_iter().try_for_each(|answer| answer.map(drop))
    }

    fn apply(&mut self, change: NetworkChange) -> Result<()> {
        let call = match change {
            NetworkChange::Links { pipes, detour } => {
                Call::Links { pipes, around: detour.map(|detour| detour.around) }
            }
            NetworkChange::Cuts(cuts) => Call::Cuts(cuts),
        };
        self.call_all(call).into_iter().try_for_each(|answer| answer.map(drop))
    }

    fn traffic(&mut self) -> Result<Traffic> {
        let add = |sum: Traffic, more: Traffic| Traffic {
            packets: sum.packets + more.packets,
            wire_bytes: sum.wire_bytes + more.wire_bytes,
            payload_bytes: sum.payload_bytes + more.payload_bytes,
        };
        Ok(self.remotes.iter().map(|remote| remote.state.get().traffic).fold(Traffic::default(), add))
    }

    fn audit(&mut self) -> Result<Audit> {
        for (rank, answer) in self.call_all(Call::Statistics).into_iter().enumerate() {
            if let Ok(Answer::Statistics(statistics)) = answer {
                self.statistics[rank] = *statistics;
            }
        }
        let mut sum = self.statistics[1..].iter().fold(self.statistics[0].clone(), Statistics::merge);
        sum.crossings.rejected += self.rejected;
        let mut errors: Vec<_> = self.remotes.iter().map(|remote| remote.state.get().clock_error).collect();
        errors.sort_unstable();
        let cluster = ClusterAudit {
            machines: self.remotes.iter().map(|remote| remote.hello.name.clone()).collect(),
            clock_error_us: errors.iter().rev().take(2).sum::<Duration>().as_micros() as u64,
            crossings: sum.crossings,
            failed: self.remotes.iter().filter(|remote| remote.state.get().failure.is_some()).count(),
        };
        Ok(Audit { cluster: Some(cluster), ..sum.report() })
    }

    fn totals(&mut self) -> Result<Vec<PipeTotals>> {
        let mut totals = vec![PipeTotals::from(&Default::default()); self.split.pipes.len()];
        for answer in self.call_all(Call::Totals) {
            let Ok(Answer::Totals(theirs)) = answer else { continue };
            for (pipe, more) in theirs {
                totals[pipe].add(more);
            }
        }
        Ok(totals)
    }
}
