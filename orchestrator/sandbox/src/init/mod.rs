//! A node's init: the first process of its PID namespace.
//!
//! The init builds the machine, runs the program, keeps its log and reads its events. Doing this work here
//! costs the supervisor only one descriptor for each node, and a program that prints a lot slows only itself.
//!
//! This file has the init's state and its event loop. `boot` sets the node up, `orders` carries out what the
//! supervisor asks for, and `ending` stops processes and collects them.

mod attempts;
mod boot;
mod calls;
mod ending;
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
mod orders;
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
use std::os::fd::AsFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signalfd::SignalFd;
use nix::sys::wait::WaitPidFlag;
use nix::unistd::Pid;
use testbed_director::Notice;
use testbed_host::clock::HostTime;
use testbed_host::{HostError, Result, Step};
use testbed_model::hardware::Hardware;
use tracing::{debug, debug_span};

use self::folder::Folder;
use self::freezer::Freezer;
use self::hardware::Disk;
use self::operation::Operation;
use self::output::Output;
use self::patterns::Matcher;
use self::probe::Probe;
pub(super) use self::rights::Rights;
pub use self::root::IN_IMAGE;
pub(super) use self::storage::Kept;
pub use self::storage::{SHARED_FOR_USER, scenario_in_node};
use self::usage::Meter;
use super::cgroups::Confinement;
use super::leftovers::Leftovers;
use super::message::KeeperSetup;
use super::{Channel, Machine, Report, ToInit};

/// How long the init of a halted node waits before it exits. Taking its namespaces apart is costly, and other
/// nodes often join at the moment that this one crashes.
const LINGER: Duration = Duration::from_millis(200);
/// What a shell returns for a command that it cannot run.
const CANNOT_RUN: i32 = 127;

/// What each init inherits from the keeper.
pub(super) struct FromKeeper<'a> {
    pub setup: &'a KeeperSetup,
    pub leftovers: Leftovers,
    pub kept: Kept,
    pub rights: Rights,
    pub keeper_pid_namespace: File,
}

pub(super) fn main(channel: Channel, from_keeper: &FromKeeper<'_>) -> ! {
    let Ok(Some((ToInit::Boot(machine), _))) = channel.receive() else { exit::now(1) };
    let _span = debug_span!("init", node = machine.name).entered();
    report_panics(&channel, &machine.name);
    let error = match Init::boot(&channel, from_keeper, &machine) {
        // The init exits without dropping its state, which the kernel frees anyway.
        Ok(mut init) => match init.run() {
            Ok(()) => exit::now(0),
            Err(error) => error,
        },
        Err(error) => error,
    };
    report_broken(&channel, HostError { what: format!("node {}: {error}", machine.name), ..error });
    exit::now(1)
}

/// Sends panics to the supervisor, since nobody reads an init's standard error.
fn report_panics(channel: &Channel, node: &str) {
    let Ok(channel) = channel.as_fd().try_clone_to_owned().map(Channel::from) else { return };
    let node = node.to_owned();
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
    /// How many kills by the memory limit have been reported.
    kills: u64,
    /// How many of TCP's exits from slow start have been reported. The kernel's count outlasts a program.
    slow_start_exits: u64,
    children: SignalFd,
    freezer: Freezer,
    output: Output,
    /// Standard input for a program with a terminal. Nothing is ever written to it.
    empty_stdin: Option<(PipeReader, PipeWriter)>,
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

/// Why a machine shuts down once its processes have ended.
#[derive(Clone, Copy)]
enum Halt {
    Alone,
    WithTheRun,
}

/// What there is to read after a wait.
struct Readable {
    has_order: bool,
    has_exit: bool,
    has_output: bool,
}

impl Init<'_> {
    fn tell(&self, notice: Notice) -> Result<()> {
        self.tell_at(HostTime::now(), notice)
    }

    fn tell_at(&self, at: HostTime, notice: Notice) -> Result<()> {
        self.channel.send(&Report { at, notice }, &[]).step("reach the supervisor")
    }

    fn run(&mut self) -> Result<()> {
        loop {
            let Readable { has_order, has_exit, has_output } = self.wait()?;
            if has_output {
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
                    Halt::WithTheRun => {
                        // If this fails, the kernel only takes longer to clean up.
                        let _ = self.hand_over_network();
                    }
                }
                return Ok(());
            }
        }
    }

    /// Ends the reports, and hands the supervisor the network namespace in place of the channel.
    fn hand_over_network(&self) -> io::Result<()> {
        self.channel.send(&None::<Report>, &[File::open("/proc/self/ns/net")?.as_fd()])
    }

    fn wait(&self) -> Result<Readable> {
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
            Ok(_) | Err(Errno::EINTR) => {
                let [order, exit, stdout, stderr] =
                    std::array::from_fn(|index| fds[index].any() == Some(true));
                Ok(Readable { has_order: order, has_exit: exit, has_output: stdout || stderr })
            }
            Err(error) => Err(error).step("wait"),
        }
    }

    fn keep_time(&mut self) -> Result<()> {
        let now = HostTime::now();
        self.keep_watch(now)?;
        if let Some(operation) = &mut self.operation {
            operation.keep_time(now);
        }
        if let Some(meter) = self.meter.as_mut().filter(|meter| meter.next_sample() <= now) {
            meter.sample_all();
            self.note_kills(now)?;
        }
        if self.kill_at.is_some_and(|deadline| deadline <= now) {
            self.kill_all()?;
        }
        Ok(())
    }
}
