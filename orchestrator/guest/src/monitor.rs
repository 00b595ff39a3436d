//! The host's side of a run on the virtual clock: boots the guest, shows its progress, and collects the outcome.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, io};

use testbed_director::journal::seconds;
use testbed_director::{Outcome, Snapshot};
use testbed_emulator::{NodeId, Time};
use testbed_engine::run::control::{Call, RunFacts, Server};
use testbed_engine::run::{Interrupts, Setting, on_runtime};
use testbed_host::trace::Tracing;
use testbed_host::{HostError, Result, Step};
use testbed_model::plan::Plan;
use testbed_model::scenario::Pacing;
use testbed_results::follower::Follower;
use testbed_results::metrics::{Failure, Header, HostFacts, Ledger};
use testbed_results::totals::PipeTotals;
use testbed_sandbox::Channel;
use tokio::time::sleep;
use tracing::debug;

use super::diagnosis::{check_limits, post_mortem};
use super::kernel::Kernel;
use super::log;
use super::mailbox::{ERRORS, FromGuest, Job, Mailbox, ToGuest};
use super::process::GuestProcess;
use super::proxy::Proxy;
use super::status::{Status, StatusPage};
use super::watchdog::{Finding, Watchdog, charge_warning};

const LOOK_PERIOD: Duration = Duration::from_millis(10);
/// How long a guest that has been told to end gets to do so.
const ENDING: Duration = Duration::from_secs(60);
/// These tell of the shell that testbed was started from, and differ between runs that should be the same.
const PASSING_VARIABLES: [&str; 6] = ["_", "OLDPWD", "PWD", "SHLVL", "SUDO_COMMAND", "TESTBED_RUN"];

/// How a plan is to run in a guest.
pub struct Guest {
    pub kernel: Kernel,
    /// Someone means to act on the run while it lasts.
    pub is_attended: bool,
}

/// The run as the host sees it, once it is up.
struct View<'a> {
    plan: &'a Plan,
    log: Follower,
    /// The guest's uptime at the start of the run, and now.
    uptimes: [Duration; 2],
    blocked: Option<(usize, NodeId)>,
    /// In real time.
    setup: Duration,
}

impl Snapshot for View<'_> {
    fn plan(&self) -> &Plan {
        self.plan
    }

    fn ledger(&self) -> &Ledger {
        &self.log.ledger
    }

    fn now(&self) -> Time {
        Time::ZERO + self.uptimes[1].saturating_sub(self.uptimes[0])
    }

    fn blocked_group(&self) -> Option<(usize, NodeId)> {
        self.blocked
    }
}

struct Monitor<'a, 'b> {
    plan: &'a Plan,
    setting: &'b mut Setting<'a>,
    process: GuestProcess,
    status: Arc<StatusPage>,
    mailbox: Mailbox<FromGuest>,
    proxy: Proxy,
    watchdog: Watchdog,
    pacing: Option<Pacing>,
    view: Option<View<'a>>,
    /// Once the guest has been told to end: when to stop waiting for that.
    deadline: Option<Instant>,
    stuck: Option<Failure>,
    ended: Option<(Vec<PipeTotals>, Option<HostError>)>,
}

impl Guest {
    /// Like [`testbed_engine::run::run`]. The scenario must be in the run's folder, and this process must have no more rights than the caller.
    pub fn run<'a>(
        &self,
        plan: &'a Plan,
        setting: &mut Setting<'a>,
        callers: &mut Vec<Channel>,
    ) -> Result<Outcome> {
        on_runtime(async {
            let mut interrupts = Interrupts::catch()?;
            let mut server = Server::open(setting.caller, &setting.folder.path)?;
            let mut monitor = self.boot(plan, setting)?;
            while monitor.look().step("watch the guest")? {
                tokio::select! {
                    () = sleep(LOOK_PERIOD) => {}
                    () = interrupts.next() => {
                        if monitor.view.is_none() {
                            return Err(HostError::interrupted());
                        }
                        monitor.end().step("reach the guest")?;
                    }
                    call = server.next(), if monitor.view.is_some() => monitor.answer(call).step("reach the guest")?,
                }
            }
            monitor.conclude(&self.kernel, callers)
        })
    }

    fn boot<'a, 'b>(&self, plan: &'a Plan, setting: &'b mut Setting<'a>) -> Result<Monitor<'a, 'b>> {
        check_limits(plan.guest_memory())?;
        let folder = &setting.folder.path;
        let status = Arc::new(StatusPage::new().step("share a page with the guest")?);
        let pacing = plan.scenario.pacing(self.is_attended);
        let mut watchdog = Watchdog::new(&plan.scenario.guest, pacing.is_some());
        let process = GuestProcess::start(&self.kernel, plan, folder, &status, &job(plan, setting))?;
        watchdog.look(&Status::default(), &status, &process).step("watch the guest")?;
        debug!("started the guest kernel {}", self.kernel.name);
        let (mailbox, proxy) =
            (Mailbox::of(process.mailbox.path()), Proxy::new(process.mailbox.path(), Arc::clone(&status)));
        Ok(Monitor {
            plan,
            setting,
            process,
            status,
            mailbox,
            proxy,
            watchdog,
            pacing,
            view: None,
            deadline: None,
            stuck: None,
            ended: None,
        })
    }
}

fn job(plan: &Plan, setting: &Setting<'_>) -> Job {
    let mut env: BTreeMap<_, _> =
        env::vars_os().filter(|(name, _)| PASSING_VARIABLES.iter().all(|passing| name != passing)).collect();
    // Else a first run would leave files that the second finds.
    env.insert("PYTHONDONTWRITEBYTECODE".into(), "1".into());
    Job {
        caller: setting.caller.clone(),
        env: env.into_iter().collect(),

        images: setting.images.to_vec(),
        warnings: plan.warnings.clone(),
        tracing: Tracing::installed(),
    }
}

impl Monitor<'_, '_> {
    /// Says whether the guest goes on.
    fn look(&mut self) -> io::Result<bool> {
        let has_ended = self.process.has_ended();
        while let Some((message, attached)) = self.mailbox.receive()? {
            self.take(message, attached)?;
        }
        let status = self.status.read()?;
        if let Some(view) = &mut self.view {
            view.uptimes[1] = status.uptime;
            view.log.catch_up(self.setting.folder);
            self.setting.observer.update(view);
        }
        let finding = self.watchdog.look(&status, &self.status, &self.process)?;
        // Set-up takes no virtual time either, and testbed's own processes are no node's.
        let node = status.running.host_name;
        match finding.filter(|_| self.plan.node_named(&node).is_ok()).zip(self.view.as_mut()) {
            Some((Finding::Slow(what), view)) => view.log.ledger.warnings.push(format!("{node} has {what}")),
            Some((Finding::Stuck(reason), _)) => {
                self.stuck = Some(Failure { node: Some(node), reason, log: Vec::new() });
                self.end()?;
            }
            None => {}
        }
        Ok(!has_ended
            && self.ended.is_none()
            && self.deadline.is_none_or(|deadline| Instant::now() < deadline))
    }

    fn take(&mut self, message: FromGuest, attached: Vec<u8>) -> io::Result<()> {
        match message {
            FromGuest::Booting { done, total } => self.setting.observer.booting(done, total),
            FromGuest::Up(uptime) => {
                let (mut log, setup) = (Follower::default(), self.setting.began.elapsed());
                log.catch_up(self.setting.folder);
                log.ledger.header.paced = self.pacing;
                self.setting.observer.network_is_up(&log.ledger);
                (self.setting.on_up)(&self.setting.folder.shown);
                self.view = Some(View { plan: self.plan, log, uptimes: [uptime; 2], blocked: None, setup });
            }
            FromGuest::Blocked(blocked) => self.view.iter_mut().for_each(|view| view.blocked = blocked),
            FromGuest::Reply { client, reply } => self.proxy.reply(client, &reply),
            FromGuest::Relay(about) => self.proxy.relays.take(about, attached),
            FromGuest::Ended(totals, failure) => self.ended = Some((totals, failure)),
        }
        Ok(())
    }

    fn answer(&mut self, call: Call) -> io::Result<()> {
        let facts = RunFacts {
            name: self.plan.scenario.name.clone(),
            pid: std::process::id(),
            folder: self.setting.folder.path.clone(),
            elapsed_s: self.view.as_ref().map_or(0.0, |view| seconds(view.now())),
        };
        self.proxy.pass_on(call, facts)
    }

    /// Asks the guest to end the run. Asked again, it waits no longer.
    fn end(&mut self) -> io::Result<()> {
        self.deadline = Some(Instant::now() + if self.deadline.is_some() { Duration::ZERO } else { ENDING });
        self.watchdog.hurry();
        self.proxy.send(&ToGuest::Interrupt)
    }

    fn conclude(mut self, kernel: &Kernel, callers: &mut Vec<Channel>) -> Result<Outcome> {
        let folder = self.setting.folder;
        let errors = fs::read_to_string(self.process.mailbox.path().join(ERRORS)).unwrap_or_default();
        errors.lines().for_each(|line| debug!("guest: {line}"));
        let is_cut = self.ended.is_none() && self.deadline.is_none();
        let (totals, failure) = self.ended.take().unwrap_or_else(|| {
            let why = || post_mortem(&self.process, self.plan.guest_memory(), &errors, self.view.is_some());
            (Vec::new(), is_cut.then(why))
        });
        let Some(view) = &self.view else { return Err(failure.unwrap_or_else(HostError::interrupted)) };

        let died = failure.as_ref().filter(|_| is_cut).map(|error| Failure {
            node: None,
            reason: error.to_string(),
            log: Vec::new(),
        });
        let stuck = self.stuck.take().map(|stuck| Failure {
            log: stuck.node.iter().flat_map(|node| folder.log_tail(node)).collect(),
            ..stuck
        });
        let amend = |header: &mut Header| {
            header.host =
                Some(HostFacts { guest_kernel: Some(kernel.name.clone()), ..testbed_host::facts() });
            header.paced = self.pacing;
            header.setup_s = view.setup.as_secs_f64();
            header.wall_s = Some(self.setting.began.elapsed().as_secs_f64());
        };
        let warning = charge_warning(&self.status.read().step("watch the guest")?);
        log::complete(folder, amend, warning, stuck.or(died), seconds(view.now()))
            .step("complete the event log")?;
        callers.extend(self.proxy.into_clients());
        let ledger = folder.read_ledger().map_err(|problem| HostError::new(problem.in_full()))?;
        Ok(Outcome { ledger, totals, failure })
    }
}
