//! Which run a command is about.

use std::path::Path;
use std::time::{Duration, Instant};

use testbed_engine::run::control::{ANSWER_WITHIN, Client, NodeState, Reply, Request, RunFacts};
use testbed_host::patience::is_stopped;
use testbed_host::{HostError, Step};
use testbed_input::Problem;
use testbed_results::folder::{Folder, LOGS};
use testbed_sandbox::Caller;

use super::trail::Detached;
use crate::cli::warn;

/// How long the other runs have to say who they are, once one that fits has.
const OTHERS_WITHIN: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct RunChoice {
    /// The run's name, folder or process id [default: the one that is live, or was last detached from here]
    #[arg(long, value_name = "RUN", env = "TESTBED_RUN")]
    run: Option<String>,
}

pub(super) struct Live {
    pub facts: RunFacts,
    pub client: Client,
}

/// A run that may have ended.
pub(super) struct Found {
    pub folder: Folder,
    pub live: Option<Live>,
}

/// The runs that have a control socket.
#[derive(Default)]
struct LiveRuns {
    fitting: Vec<Live>,
    others: Vec<RunFacts>,
    silent: Vec<Client>,
}

pub(super) fn is_same(a: &Path, b: &Path) -> bool {
    a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

fn label(name: &str, pid: u32, folder: &Path) -> String {
    format!("{name} (process {pid}, in {})", folder.display())
}

impl LiveRuns {
    fn listing(&self) -> String {
        let answered = self.fitting.iter().map(|live| &live.facts).chain(&self.others);
        let answered = answered.map(|run| label(&run.name, run.pid, &run.folder));
        let silent = self.silent.iter().map(|client| format!("process {} (not answering)", client.pid));
        answered.chain(silent).collect::<Vec<_>>().join(", ")
    }
}

impl RunChoice {
    fn fits(&self, name: &str, pid: u32, folder: &Path) -> bool {
        let is_named = |run: &String| run == name || *run == pid.to_string() || is_same(run.as_ref(), folder);
        self.run.as_ref().is_none_or(is_named)
    }

    /// The folder that `--run` names, if it is a run's.
    fn folder(&self) -> Option<Folder> {
        self.run.as_deref().map(Path::new).filter(|folder| folder.join(LOGS).is_dir()).map(Folder::at)
    }

    /// Asks all runs at once who they are, so that one that is silent holds up no other.
    fn take_census(&self) -> anyhow::Result<LiveRuns> {
        let caller = Caller::detect();
        caller.own_new_files().step("take the caller's identity")?;
        let mut census = LiveRuns::default();
        let mut clients = Client::to_all(&caller);
        let is_named = |pid: u32| self.run == Some(pid.to_string());
        // A run closes its socket before it has written its results.
        let names_a_detached = || self.run.is_some() && Detached::all().iter().any(|run| is_named(run.pid));
        if clients.iter().any(|client| is_named(client.pid)) || names_a_detached() {
            clients.retain(|client| is_named(client.pid));
        } else if let Some(folder) = self.folder() {
            clients.retain(|client| client.may_write_to(&folder.path));
        }
        clients.retain(|client| client.tell(&Request::Describe, &[]).is_ok());
        let began = Instant::now();
        loop {
            for mut client in clients.extract_if(.., |client| client.has_word(Duration::ZERO)) {
                match client.reply(None) {
                    Ok(Some(Reply::Run(facts))) if self.fits(&facts.name, facts.pid, &facts.folder) => {
                        census.fitting.push(Live { facts, client })
                    }
                    Ok(Some(Reply::Run(facts))) => census.others.push(facts),
                    _ => {}
                }
            }
            let limit = if census.fitting.is_empty() { ANSWER_WITHIN } else { OTHERS_WITHIN };
            match clients.iter().find(|client| !is_stopped(client.pid)) {
                Some(client) if began.elapsed() < limit => {
                    let _ = client.has_word(Duration::from_millis(10));
                }
                _ => return Ok(LiveRuns { silent: clients, ..census }),
            }
        }
    }

    /// A run that does not answer, but that may be the one.
    fn find_ended(&self) -> Option<Folder> {
        let is_wanted = |run: &Detached| self.fits(&run.name, run.pid, &run.folder);
        let from_elsewhere = || {
            let [run] = Vec::from_iter(Detached::all().into_iter().filter(is_wanted)).try_into().ok()?;
            self.run.is_some().then_some(run)
        };
        let remembered = || Detached::from_here().filter(is_wanted).or_else(from_elsewhere);
        self.folder().or_else(|| remembered().map(|run| Folder::at(&run.folder)))
    }

    pub fn find(&self) -> anyhow::Result<Found> {
        let mut census = self.take_census()?;
        let choose = format!("choose with --run among {}", census.listing());
        let may_be_another = self.run.is_none() && census.silent.iter().any(|client| !is_stopped(client.pid));
        if census.fitting.len() + usize::from(may_be_another) > 1 {
            return Err(Problem::new("more than one run is live").help(choose).into());
        }
        if let Some(live) = census.fitting.pop() {
            let passed_over = census.silent.iter().filter(|_| self.run.is_none());
            for client in passed_over {
                warn(&format!("{}, and is passed over", client.silence()));
            }
            return Ok(Found { folder: Folder::at(&live.facts.folder), live: Some(live) });
        }
        let is_over = |folder: &Folder| self.run.is_some() && !super::trail::is_in_use(folder);
        match (self.find_ended(), census.silent.first()) {
            (Some(folder), silent) if silent.is_none() || is_over(&folder) => {
                Ok(Found { folder, live: None })
            }
            (_, Some(client)) => Err(client.silence().into()),
            _ if census.others.is_empty() => Err(Problem::new("no run of yours is live")
                .help(
                    "start one with `testbed up FILE --detach`, or give --run the folder of one that has \
                    ended",
                )
                .into()),
            _ => Err(Problem::new("that run is not live").help(choose).into()),
        }
    }

    /// Like [`Self::find`], but a run that happens to be live cannot hide the end of the one detached from
    /// here.
    pub fn find_awaited(&self) -> anyhow::Result<Found> {
        let found = self.find()?;
        let is_hidden = |run: &Detached| !run.is_reported && !is_same(&run.folder, &found.folder.path);
        match (Detached::from_here().filter(|run| self.run.is_none() && is_hidden(run)), &found.live) {
            (Some(ended), Some(Live { facts, .. })) => {
                let ended = label(&ended.name, ended.pid, &ended.folder);
                let live = label(&facts.name, facts.pid, &facts.folder);
                let problem =
                    Problem::new("the run that was detached from here has ended, and another is live");
                Err(problem.help(format!("choose with --run between {ended} and {live}")).into())
            }
            _ => Ok(found),
        }
    }

    pub fn connect(&self) -> anyhow::Result<Live> {
        let Found { folder, live } = self.find()?;
        let problem = || Problem::new(format!("the run in {} is no longer live", folder.shown.display()));
        live.ok_or_else(|| problem().help("`testbed wait` says how it ended").into())
    }
}

impl Live {
    pub fn ask(&mut self, request: &Request) -> anyhow::Result<Reply> {
        self.client.tell(request, &[])?;
        self.reply(Some(ANSWER_WITHIN))
    }

    pub fn nodes(&mut self) -> anyhow::Result<Vec<NodeState>> {
        let mut nodes = Vec::new();
        while let Reply::Nodes(more) = self.ask(&Request::Nodes(nodes.len()))?
            && !more.is_empty()
        {
            nodes.extend(more);
        }
        Ok(nodes)
    }

    pub fn reply(&mut self, limit: Option<Duration>) -> anyhow::Result<Reply> {
        match self.client.reply(limit)? {
            Some(Reply::Refused(why)) => Err(Problem::new(why).into()),
            Some(reply) => Ok(reply),
            None => Err(HostError::new("the run has ended").remedy("`testbed wait` says how").into()),
        }
    }
}
