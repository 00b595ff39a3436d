//! The host's side of a run on the virtual clock: boots the guest, shows its progress, and collects the
//! outcome.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use testbed_director::journal::seconds;
use testbed_director::{Outcome, Snapshot};
use testbed_engine::run::control::{Call, Reply, Request, RunFacts, Server};
use testbed_engine::run::{Interrupts, Setting, on_runtime};
use testbed_host::trace::Tracing;
use testbed_host::{HostError, Result, Step};
use testbed_model::plan::Plan;
use testbed_model::scenario::Pacing;
use testbed_results::follower::Follower;
use testbed_results::metrics::{Failure, Header, HostFacts};
use testbed_results::totals::PipeTotals;
use testbed_sandbox::Channel;
use tokio::time::sleep;
use tracing::debug;

use super::diagnosis::{check_limits, post_mortem};
use super::kernel::Kernel;
use super::log;
use super::mailbox::{ERRORS, FromGuest, Job, Mailbox, ToGuest};
use super::observed::Observed;
use super::process::GuestProcess;
use super::proxy::Proxy;
use super::recording::{Recording, Tools};
use super::relocation::Relocation;
use super::status::{FIRST_UPTIME, Status, StatusPage};
use super::surroundings::Surroundings;
use super::view::{self, View};
use super::watchdog::{Finding, Watchdog, charge_warning};

const LOOK_PERIOD: Duration = Duration::from_millis(10);
/// How long a guest that has been told to end gets to do so.
const ENDING: Duration = Duration::from_secs(60);

/// How a plan is to run in a guest.
pub struct Guest {
    pub kernel: Kernel,
    /// Someone means to act on the run while it lasts.
    pub is_attended: bool,
    pub replay: Option<Replay>,
}

/// What makes a run the same as a recorded one.
pub struct Replay {
    pub recording: Recording,
    pub relocation: Relocation,
    /// The recorded scenario, with the paths that it had then.
    pub scenario: String,
    /// The time in the run at which to hold it.
    pub hold_at: Option<Duration>,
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
    surroundings: Surroundings,
    relocation: Relocation,
    hold_at: Option<Duration>,
    is_held: bool,
    observed: Option<Observed<'a>>,
    /// Once the guest has been told to end: when to stop waiting for that.
    deadline: Option<Instant>,
    stuck: Option<Failure>,
    ended: Option<(Vec<PipeTotals>, Option<HostError>)>,
}

impl Guest {
    /// Like [`testbed_engine::run::run`]. The scenario must be in the run's folder, and this process must
    /// have no more rights than the caller.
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
                        if monitor.observed.is_none() {
                            return Err(HostError::interrupted());
                        }
                        monitor.end().step("reach the guest")?;
                    }
                    call = server.next(), if monitor.observed.is_some() => {
                        monitor.answer(call).step("reach the guest")?
                    }
                }
            }
            monitor.conclude(&self.kernel, callers)
        })
    }

    fn boot<'a, 'b>(&self, plan: &'a Plan, setting: &'b mut Setting<'a>) -> Result<Monitor<'a, 'b>> {
        check_limits(plan.guest_memory())?;
        let folder = &setting.folder.path;
        let status = Arc::new(StatusPage::new().step("share a page with the guest")?);
        let (surroundings, relocation) = match &self.replay {
            Some(replay) => (replay.recording.surroundings.clone(), replay.relocation.clone()),
            None => (Surroundings::here(plan, setting.caller, setting.images), Relocation::None),
        };
        let hold_at = self.replay.as_ref().and_then(|replay| replay.hold_at);
        let job = Job {
            caller: surroundings.caller.clone(),
            env: surroundings.environment(),
            places: view::places(&surroundings, &relocation).into_iter().map(|(guest, _)| guest).collect(),
            fixed_paths: surroundings.fixed_paths(),
            hold_at,
            images: surroundings.images.clone(),
            warnings: surroundings.warnings.clone(),
            tracing: Tracing::installed(),
        };
        // A replay goes at full speed to the moment at which it is held, if there is one.
        let pacing = plan.scenario.pacing(self.is_attended).filter(|_| self.replay.is_none());
        let hold_uptime = self.replay.as_ref().zip(hold_at).map(|(replay, at)| replay.recording.started + at);
        hold_uptime
            .iter()
            .try_for_each(|&uptime| status.hold_at(uptime))
            .step("share a page with the guest")?;
        let mut watchdog = Watchdog::new(&plan.scenario.guest, hold_uptime.or(pacing.map(|_| FIRST_UPTIME)));
        let make_view = |mailbox: &Path| View::new(&surroundings, &relocation, folder, mailbox);
        let process = GuestProcess::start(&self.kernel, plan, folder, &status, &job, make_view)?;
        watchdog.look(&Status::default(), &status, &process).step("watch the guest")?;
        debug!("started the guest kernel {}", self.kernel.name);
        let mailbox = Mailbox::of(process.mailbox.path());
        let proxy = Proxy::new(process.mailbox.path(), Arc::clone(&status));
        Ok(Monitor {
            plan,
            setting,
            process,
            status,
            mailbox,
            proxy,
            watchdog,
            pacing,
            surroundings,
            relocation,
            hold_at,
            is_held: false,
            observed: None,
            deadline: None,
            stuck: None,
            ended: None,
        })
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
        if let Some(observed) = &mut self.observed {
            observed.uptime = status.uptime;
            if self.pacing.is_none() {
                observed.note_running(&status.running.host_name);
            }
            observed.log.catch_up(self.setting.folder);
            self.setting.observer.update(observed);
        }
        // A program that a debugger lets continue should find as little time gone as can be.
        if self.is_held && !self.proxy.has_command_under_way() {
            self.watchdog.withhold_time();
        }
        let finding = self.watchdog.look(&status, &self.status, &self.process)?;
        // Set-up takes no virtual time either, and testbed's own processes are no node's.
        let node = status.running.host_name;
        match finding.filter(|_| self.plan.node_named(&node).is_ok()).zip(self.observed.as_mut()) {
            Some((Finding::Slow(what), observed)) => {
                observed.log.ledger.warnings.push(format!("{node} has {what}"))
            }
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
                let mut log = Follower::default();
                let setup = self.setting.began.elapsed();
                log.catch_up(self.setting.folder);
                log.ledger.header.paced = self.pacing;
                self.setting.observer.network_is_up(&log.ledger);
                if self.hold_at.is_none() {
                    (self.setting.on_up)(&self.setting.folder.shown);
                }
                self.observed = Some(Observed::new(self.plan, log, uptime, setup));
            }
            FromGuest::Blocked(blocked) => {
                if let Some(observed) = &mut self.observed {
                    observed.blocked = blocked;
                }
            }
            FromGuest::States(nodes, in_force) => {
                if let Some(observed) = &mut self.observed {
                    observed.note_states(nodes, in_force);
                }
            }
            FromGuest::Held => {
                self.is_held = true;
                (self.setting.on_up)(&self.setting.folder.shown);
            }
            FromGuest::Reply { client, reply } => self.proxy.reply(client, &reply),
            FromGuest::Relay(about) => self.proxy.relays.take(about, attached),
            FromGuest::Ended(totals, failure) => self.ended = Some((totals, failure)),
        }
        Ok(())
    }

    /// Whatever reaches the guest changes the run, so a command that only looks is answered from here.
    fn answer(&mut self, call: Call) -> io::Result<()> {
        let Some(observed) = &self.observed else { return Ok(()) };
        // Once a command has changed the run, the guest has the later news, and there is nothing left to
        // spare.
        let is_untouched = !self.proxy.has_passed_on;
        self.proxy.pass_on(call, |request| match *request {
            Request::Describe => Some(Reply::Run(RunFacts {
                name: self.plan.scenario.name.clone(),
                pid: std::process::id(),
                folder: self.setting.folder.path.clone(),
                elapsed_s: self
                    .hold_at
                    .filter(|_| self.is_held)
                    .map_or(seconds(observed.now()), |at| at.as_secs_f64()),
                is_held: self.is_held,
            })),
            Request::Nodes(first) if is_untouched => Some(observed.nodes(first)),
            Request::InForce if is_untouched => Some(Reply::InForce(observed.in_force.clone())),
            _ => None,
        })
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
        for line in errors.lines() {
            debug!("guest: {line}");
        }
        let is_cut = self.ended.is_none() && self.deadline.is_none();
        let (totals, failure) = self.ended.take().unwrap_or_else(|| {
            let why =
                || post_mortem(&self.process, self.plan.guest_memory(), &errors, self.observed.is_some());
            (Vec::new(), is_cut.then(why))
        });
        let Some(observed) = &self.observed else {
            return Err(failure.unwrap_or_else(HostError::interrupted));
        };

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
            header.setup_s = observed.setup.as_secs_f64();
            header.wall_s = Some(self.setting.began.elapsed().as_secs_f64());
        };
        let warning = charge_warning(&self.status.read().step("watch the guest")?);
        log::complete(folder, amend, warning, stuck.or(died), seconds(observed.now()))
            .step("complete the event log")?;
        let uses = self.process.view.uses().step("list the files that the run used")?;
        let tools = Tools::here(kernel).step("identify testbed and the processor")?;
        let mut recording = Recording::new(tools, self.surroundings, &uses, &self.relocation);
        recording.started = observed.started;
        recording.was_touched = self.proxy.has_passed_on;
        // A full disk may be why the run has failed, and that is then the error to report.
        let failure = failure.or(recording.write(folder).err());
        callers.extend(self.proxy.into_clients());
        let ledger = folder.read_ledger().map_err(|problem| HostError::new(problem.in_full()))?;
        Ok(Outcome { ledger, totals, failure })
    }
}
