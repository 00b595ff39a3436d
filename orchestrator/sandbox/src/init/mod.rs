//! A node's init: the first process of its PID namespace.
//!
//! It builds the machine, runs the program, keeps its log and reads its events. Doing that here
//! costs the supervisor one descriptor a node, and lets a chatty program slow only itself.

mod attempts;
mod calls;
mod environment;
mod exit;
mod folder;
mod forward;
mod freezer;
mod hardware;
mod launch;
mod log;
mod machine;
mod network;
pub(super) mod offload;
mod operation;
mod output;
mod patterns;
mod probe;
mod rights;
mod root;
mod screen;
mod signals;
pub(super) mod spawn;
mod storage;
mod terminal;
mod usage;
mod watch;

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{Signal, killpg};
use nix::sys::signalfd::SignalFd;
use nix::sys::wait::WaitPidFlag;
use nix::unistd::Pid;
use testbed_director::{Notice, Order};
use testbed_host::clock::HostTime;
use testbed_host::{HostError, Result, Step};
use testbed_model::hardware::Hardware;
use testbed_model::scenario::Condition;
use testbed_results::metrics::Usage;
use tracing::{debug, debug_span};

use self::exit::{Change, Exit};
use self::folder::Folder;
use self::freezer::Freezer;
use self::hardware::Disk;
use self::log::Log;
use self::operation::Operation;
use self::output::Output;
use self::patterns::Matcher;
use self::probe::{Probe, Purpose};
pub(super) use self::rights::Rights;
pub use self::root::IN_IMAGE;
pub(super) use self::storage::Kept;
pub use self::storage::{SHARED_FOR_USER, scenario_in_node};
use self::usage::Meter;
use super::cgroups::Confinement;
use super::leftovers::Leftovers;
use super::message::KeeperSetup;
use super::{Attachment, Channel, Machine, Report, ToInit, shortage};

/// Taking namespaces apart is costly, and nodes often join at the moment that others crash.
const LINGER: Duration = Duration::from_millis(200);
/// How long a `stop` waits before SIGKILL.
const STOP_GRACE: Duration = Duration::from_secs(10);
/// How long programs get between SIGTERM and SIGKILL when the run ends.
const FINAL_GRACE: Duration = Duration::from_secs(1);
/// What a shell returns for a command that it cannot run.
const CANNOT_RUN: i32 = 127;

/// What each init inherits from the keeper.
pub(super) struct Legacy<'a> {
    pub setup: &'a KeeperSetup,
    pub leftovers: Leftovers,
    pub kept: Kept,
    pub rights: Rights,
    /// The keeper's PID namespace.
    pub own_pids: File,
}

pub(super) fn main(channel: Channel, legacy: &Legacy<'_>) -> ! {
    let Ok(Some((ToInit::Boot(machine), _))) = channel.receive() else { exit::now(1) };
    let _span = debug_span!("init", node = machine.name).entered();
    report_panics(&channel, &machine.name);
    let Err(error) =
        Init::boot(&channel, legacy, &machine).and_then(|mut init| init.run().map(|()| exit::now(0)));
    report_broken(&channel, HostError { what: format!("node {}: {error}", machine.name), ..error });
    exit::now(1)
}

/// An init has no standard error that anyone reads.
fn report_panics(channel: &Channel, node: &str) {
    let (Ok(channel), node) = (channel.as_fd().try_clone_to_owned().map(Channel::from), node.to_owned())
    else {
        return;
    };
    std::panic::set_hook(Box::new(move |panic| {
        let error = HostError::new(format!("node {node}: its init {}", panic.to_string().replace('\n', " ")));
        report_broken(
            &channel,
            error.remedy("this is a fault in testbed; please report it with the scenario"),
        );
    }));
}

pub(super) fn report_broken(channel: &Channel, error: HostError) {
    // With the supervisor gone there is nobody left to tell.
    let _ = channel.send(&Report { at: HostTime::now(), notice: Notice::Broken(error) }, &[]);
}

struct Init<'a> {
    channel: &'a Channel,
    setup: &'a KeeperSetup,
    rights: &'a Rights,
    machine: &'a Machine,
    folder: Folder<'a>,
    disk: Option<Disk>,
    hardware: Hardware,
    confinement: Confinement,
    /// The kills by the memory limit that have been told of.
    kills: u64,
    /// The same for TCP's exits from slow start, since the kernel's count outlasts a program.
    slow_start_exits: u64,
    children: SignalFd,
    freezer: Freezer,
    output: Output,
    /// Standard input for a program with a terminal. Nothing is ever written to it.
    silence: Option<(PipeReader, PipeWriter)>,
    program: Option<Pid>,
    execs: Vec<(u64, Pid)>,
    setting_up: Option<Pid>,
    operation: Option<Operation>,
    matchers: Vec<Matcher<'a>>,
    /// The conditions that have yet to be met.
    probes: Vec<Probe>,
    next_probe: HostTime,
    /// From the program's start until the node's last process has gone.
    meter: Option<Meter>,
    /// An order has asked the program to end.
    asked: bool,
    kill_at: Option<HostTime>,
    halting: Option<Halt>,
}

/// Why a machine goes, once its processes have.
#[derive(Clone, Copy)]
enum Halt {
    Alone,
    WithTheRun,
}

impl<'a> Init<'a> {
    fn boot(channel: &'a Channel, legacy: &'a Legacy<'a>, machine: &'a Machine) -> Result<Self> {
        let Legacy { setup, leftovers, kept, rights, .. } = legacy;
        let confinement =
            leftovers.cgroups.confine(&machine.name, machine.quota).step("enforce its `limits`")?;
        let children = signals::watch_children().step("watch for exits")?;
        let cable = machine::build(machine, setup, &confinement)?;
        if machine.privileged {
            cable.maintain().step("watch its interface")?;
        } else {
            drop(cable);
        }
        setup.caller.own_new_files().step("take the caller's identity")?;
        let has_terminal = machine.has_terminal && !machine.program.is_empty();
        let stdout = if has_terminal { terminal::open()? } else { io::pipe().step("connect its output")? };
        let output = Log::open(&machine.log, &machine.log_times, machine.log_limit)
            .and_then(|log| Output::open(log, !machine.patterns.is_empty(), stdout))
            .step("open its log")?;
        let disk = Disk::mount(machine, leftovers.layers.as_deref(), &setup.caller)?;
        let folder = Folder::open(machine, &setup.caller)?;
        if let Some((root, layers)) = machine.root.as_ref().zip(leftovers.layers.as_ref()) {
            root::enter(root, machine, &folder.folder, layers, &setup.caller)?;
            root::settle_in(root, &output)?;
        } else {
            machine.private.iter().try_for_each(|scenario| {
                storage::make_private(machine, &folder.folder, scenario, kept.clone())
            })?;
            nix::unistd::fchdir(&folder.folder).step("enter its folder")?;
            if let Some(user) = &machine.user {
                // From now on the init looks at the node's files as root, as it does in an image.
                nix::unistd::setfsuid(nix::unistd::geteuid());
                output.give_to(user.account.uid).step("connect its output")?;
                std::env::set_current_dir(machine.work_dir()).step("enter its folder")?;
            }
        }
        let mut init = Self {
            channel,
            setup,
            rights,
            machine,
            children,
            freezer: Freezer::default(),
            output,
            silence: has_terminal.then(io::pipe).transpose().step("connect its input")?,
            folder,
            disk,
            hardware: Hardware::default(),
            kills: confinement.kills(),
            slow_start_exits: 0,
            confinement,
            program: None,
            execs: Vec::new(),
            setting_up: None,
            operation: None,
            matchers: machine.patterns.iter().map(Matcher::new).collect(),
            probes: Vec::new(),
            next_probe: HostTime::default(),
            meter: None,
            asked: false,
            kill_at: None,
            halting: None,
        };
        init.start_hardware()?;
        debug!("booted");
        init.tell(Notice::Done)?;
        Ok(init)
    }

    fn tell(&self, notice: Notice) -> Result<()> {
        self.tell_at(HostTime::now(), notice)
    }

    fn tell_at(&self, at: HostTime, notice: Notice) -> Result<()> {
        self.channel.send(&Report { at, notice }, &[]).step("reach the supervisor")
    }

    fn run(&mut self) -> Result<()> {
        loop {
            let [has_order, has_exit, has_output @ ..] = self.wait()?;
            if has_output.contains(&true) {
                self.read_output(false)?;
            }
            if has_exit {
                while let Ok(Some(_)) = self.children.read_signal() {}
                self.reap(WaitPidFlag::WNOHANG)?;
            }
            if has_order {
                let Some((message, fds)) = self.channel.receive().step("hear from the supervisor")? else {
                    return Ok(());
                };
                self.receive(message, fds)?;
            }
            self.keep_time()?;
            if let Some(halt) = self.halting.filter(|_| self.kill_at.is_none()) {
                self.tell(Notice::Done)?;
                debug!("its processes have ended");
                match halt {
                    Halt::Alone => std::thread::sleep(LINGER),
                    // Failing that, the kernel only takes longer.
                    Halt::WithTheRun => drop(self.bequeath_network()),
                }
                return Ok(());
            }
        }
    }

    /// Ends the reports, and hands the supervisor the namespace in place of the channel.
    fn bequeath_network(&self) -> io::Result<()> {
        self.channel.send(&None::<Report>, &[File::open("/proc/self/ns/net")?.as_fd()])
    }

    fn wait(&self) -> Result<[bool; 4]> {
        let deadline = [self.next_look(), self.kill_at, self.meter.as_ref().map(Meter::next_sample)]
            .into_iter()
            .flatten()
            .chain(self.operation.as_ref().and_then(Operation::deadline))
            .min();
        let [stdout, stderr] = self.output.readers();
        let attempts = self.probes.iter().filter_map(|probe| probe.attempts.as_ref()?.reader());
        let fds = [self.channel.as_fd(), self.children.as_fd(), stdout, stderr].into_iter().chain(attempts);
        let fds = fds.chain(self.operation.iter().flat_map(Operation::readers));
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match ppoll(&mut fds, deadline.map(|deadline| (deadline - HostTime::now()).into()), None) {
            Ok(_) | Err(Errno::EINTR) => Ok(std::array::from_fn(|index| fds[index].any() == Some(true))),
            Err(error) => Err(error).step("wait"),
        }
    }

    fn keep_time(&mut self) -> Result<()> {
        let now = HostTime::now();
        self.keep_watch(now)?;
        self.operation.iter_mut().for_each(|operation| operation.keep_time(now));
        if let Some(meter) = self.meter.as_mut().filter(|meter| meter.next_sample() <= now) {
            meter.sample_all();
            self.note_kills(now)?;
        }
        if self.kill_at.is_some_and(|deadline| deadline <= now) {
            self.kill_all()?;
        }
        Ok(())
    }

    fn receive(&mut self, message: ToInit, fds: Vec<OwnedFd>) -> Result<()> {
        match message {
            ToInit::Boot(_) => self.obey(Order::Boot),
            ToInit::Order(order) => self.obey(order),
            ToInit::Shutdown => {
                self.halting = Some(Halt::WithTheRun);
                self.spare_disk()?;
                self.stop(FINAL_GRACE)
            }
            ToInit::Exec { id, arguments, attachment } => self.exec(id, &arguments, attachment, fds),
            ToInit::Watch { id, condition } => {
                self.probes.push(Probe::new(Purpose::Wait(id), condition));
                Ok(())
            }
            ToInit::Operate(request) => self.begin_operation(*request),
            ToInit::Hold => {
                self.probes.clear();
                crate::guest_kernel::become_visitor().step("let commands into the held run")
            }
            ToInit::Origin(origin) => {
                self.output.log.origin = Some(origin);
                Ok(())
            }
            ToInit::Hardware(hardware) => self.set_hardware(hardware),
            ToInit::HangUp { id } => {
                // It may have ended in the meantime.
                let _ =
                    self.execs.iter().find(|exec| exec.0 == id).map(|&(_, pid)| killpg(pid, Signal::SIGHUP));
                Ok(())
            }
        }
    }

    fn obey(&mut self, order: Order) -> Result<()> {
        debug!(?order);
        match order {
            Order::Boot => {}
            Order::SetUp { fresh_folder } => return self.set_up(fresh_folder),
            Order::Start { fresh_folder } => return self.start(fresh_folder),
            Order::Kill => self.kill_all()?,
            Order::Stop => self.stop(STOP_GRACE)?,
            Order::Pause => return self.pause(),
            Order::Resume => self.freezer.thaw(),
            Order::Halt => {
                self.halting = Some(Halt::Alone);
                self.send_kill()?;
                self.spare_disk()?;
                self.reap(WaitPidFlag::empty())?;
                return self.sync_disk();
            }
            Order::CutPower => {
                self.halting = Some(Halt::Alone);
                self.send_kill()?;
                self.cut_power()?;
                return self.reap(WaitPidFlag::empty());
            }
        }
        self.tell(Notice::Done)
    }

    fn pause(&mut self) -> Result<()> {
        self.freezer.freeze();
        self.tell(Notice::Done)?;
        self.freezer.settle();
        if !self.freezer.has_signalled() {
            return Ok(());
        }
        let warning = "a `pause` had to use SIGSTOP, which programs can see: a debugger is attached, or this host does not allow ptrace";
        self.tell(Notice::Warning(warning.to_owned()))
    }

    fn set_up(&mut self, fresh_folder: bool) -> Result<()> {
        if fresh_folder {
            self.provision(|init| init.folder.renew())?;
        }
        let spawned =
            self.spawn(&self.machine.setup, self.output.writers().step("connect its output")?, false)?;
        self.tell(Notice::Done)?;
        self.setting_up = spawned
            .inspect_err(|error| {
                self.output.log.note(&format!("cannot run {}: {error}", self.machine.setup[0]))
            })
            .ok();
        if self.setting_up.is_none() { self.tell(Notice::SetUp { status: CANNOT_RUN }) } else { Ok(()) }
    }

    fn start(&mut self, fresh_folder: bool) -> Result<()> {
        if fresh_folder {
            self.provision(|init| init.folder.renew())?;
        }
        let Machine { program, usage_period, .. } = self.machine;
        self.watch_program();
        self.asked = false;
        let streams = self.output.writers().step("connect its output")?;
        let started = HostTime::now();
        let spawned = (!program.is_empty()).then(|| self.unless_host_failed(self.spawn_program(streams)));
        let spawned = spawned.transpose()?.transpose();
        self.meter = Some(Meter::start(started, *usage_period, self.confinement.throttled_s()));
        self.tell_at(started, Notice::Done)?;
        match spawned {
            Ok(pid) => {
                self.program = pid;
                self.check(started, |probe| probe.condition == Condition::Start)
            }
            Err(error) => {
                self.output.log.note(&format!("cannot run {}: {error}", program[0]));
                self.tell(Notice::Exited { code: Some(CANNOT_RUN), signal: None, asked: false })?;
                self.reap(WaitPidFlag::WNOHANG)
            }
        }
    }

    fn exec(
        &mut self,
        id: u64,
        arguments: &[String],
        attachment: Attachment,
        fds: Vec<OwnedFd>,
    ) -> Result<()> {
        let streams = fds.try_into().or_else(|_| self.output.writers()).step("connect a command's output")?;
        if let Attachment::Port(port) = attachment {
            return self.forward(id, port, streams);
        }
        let complaints = streams[2].try_clone().step("connect a command's output")?;
        match self.spawn(arguments, streams, attachment == Attachment::Terminal)? {
            Ok(pid) => self.execs.push((id, pid)),
            Err(error) => {
                // The status says as much, should this not get through.
                let _ = nix::unistd::write(
                    complaints,
                    format!("testbed: cannot run {}: {error}\n", arguments[0]).as_bytes(),
                );
                self.tell(Notice::ExecEnded { id, status: CANNOT_RUN })?;
            }
        }
        Ok(())
    }

    /// Notes that the program is about to be ended. How long that takes is not its usage.
    fn begin_ending(&mut self) {
        self.asked = true;
        // A command that is told to stop may exit with status 0 and no output, which is no answer.
        self.operation = None;
        self.forget_program();
        self.meter.iter_mut().for_each(Meter::close);
    }

    fn stop(&mut self, grace: Duration) -> Result<()> {
        // An exit that came before the order was not asked for.
        self.reap(WaitPidFlag::WNOHANG)?;
        self.begin_ending();
        self.kill_at = Some(HostTime::now() + grace);
        match self.program.zip(self.machine.root.as_ref()) {
            Some((program, root)) if root.is_entry_point => {
                signals::ask_to_stop(program, root);
                // It sees to its own processes, but knows nothing of these.
                self.execs.iter().for_each(|&(_, exec)| _ = killpg(exec, Signal::SIGTERM));
                signals::send_to_all(self.program, &[Signal::SIGCONT]);
            }
            _ => signals::send_to_all(self.program, &[Signal::SIGTERM, Signal::SIGCONT]),
        }
        self.freezer.thaw();
        self.reap(WaitPidFlag::WNOHANG)
    }

    fn kill_all(&mut self) -> Result<()> {
        self.send_kill()?;
        self.reap(WaitPidFlag::empty())
    }

    fn send_kill(&mut self) -> Result<()> {
        self.reap(WaitPidFlag::WNOHANG)?;
        self.begin_ending();
        signals::send_to_all(self.program, &[Signal::SIGKILL]);
        self.freezer.thaw();
        Ok(())
    }

    /// Collects the processes that have ended, or without `WNOHANG` waits for them all.
    fn reap(&mut self, flags: WaitPidFlag) -> Result<()> {
        loop {
            match exit::peek(flags) {
                Ok(Some(Change::Ended(exit))) => self.on_exit(exit)?,
                Ok(Some(Change::Stopped(thread))) => {
                    exit::acknowledge_stop(thread);
                    self.freezer.on_stopped(thread);
                }
                Err(Errno::EINTR) => {}
                Err(Errno::ECHILD) => return self.on_quiet(),
                Ok(None) => return Ok(()),
                Err(error) => return Err(error).step("collect a process"),
            }
        }
    }

    fn on_exit(&mut self, Exit { pid, code, signal }: Exit) -> Result<()> {
        let now = HostTime::now();
        self.meter.iter_mut().for_each(|meter| meter.sample_last(pid));
        let has_failed = self.program == Some(pid) && code != Some(0) && !self.asked;
        let own_limit = has_failed.then(|| shortage::own_limit_on_files(pid)).flatten();
        exit::collect(pid).step("collect a process")?;
        self.note_kills(now)?;
        let status = code.unwrap_or(128 + signal.unwrap_or(0));
        if let Some(index) = self.execs.iter().position(|&(_, exec)| exec == pid) {
            let (id, _) = self.execs.remove(index);
            self.read_output(true)?;
            self.tell(Notice::ExecEnded { id, status })?;
        } else if let Some(operation) = self.operation.take_if(|operation| operation.pid == pid) {
            self.end_operation(operation, status, now)?;
        } else if self.setting_up.take_if(|setup| *setup == pid).is_some() {
            self.read_output(true)?;
            if status == 0 {
                self.sync_disk()?;
            }
            self.tell(Notice::SetUp { status })?;
        } else if self.program.take_if(|program| *program == pid).is_some() {
            self.read_output(true)?;
            own_limit.iter().for_each(|remark| self.output.log.note(remark));
            self.check(now, |probe| probe.look() || (probe.condition == Condition::Exit && code == Some(0)))?;
            self.tell_at(now, Notice::Exited { code, signal, asked: self.asked })?;
        } else {
            self.on_attempt_ended(pid, status, now)?;
        }
        Ok(())
    }

    /// The victim may have been another's child, so this is also for calling now and then.
    fn note_kills(&mut self, now: HostTime) -> Result<()> {
        let kills = self.confinement.kills();
        let limit = self.machine.quota.memory.filter(|_| kills > std::mem::replace(&mut self.kills, kills));
        let Some(limit) = limit else { return Ok(()) };
        let remark = format!("a process was killed for going past its memory limit of {limit}");
        self.output.log.note(&remark);
        self.tell_at(now, Notice::LimitKill(remark))
    }

    fn on_quiet(&mut self) -> Result<()> {
        self.kill_at = None;
        // A node that has only operations has no process between two of them, and is still at work.
        let is_between_operations = self.machine.program.is_empty() && !self.asked;
        if is_between_operations || self.give_last_chance()? {
            return Ok(());
        }
        let Some(meter) = self.meter.take() else { return Ok(()) };
        self.read_output(true)?;
        self.check(HostTime::now(), Probe::look)?;
        self.forget_program();
        if self.machine.usage_period.is_some() {
            let exits = usage::slow_start_exits().unwrap_or(0).saturating_sub(self.slow_start_exits);
            self.slow_start_exits += exits;
            self.tell(Notice::Usage(Usage {
                slow_start_exits: exits,
                log_wait_s: self.output.longest_wait.as_secs_f64(),
                ..meter.finish(self.confinement.throttled_s())
            }))?;
        }
        self.tell(Notice::Quiet)
    }
}
