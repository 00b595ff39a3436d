//! Carries out the supervisor's orders.

use std::os::fd::OwnedFd;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::WaitPidFlag;
use testbed_director::{Notice, Order};
use testbed_host::clock::HostTime;
use testbed_host::{Result, Step};
use testbed_model::scenario::Condition;
use tracing::debug;

use super::probe::{Probe, Purpose};
use super::usage::Meter;
use super::{CANNOT_RUN, Halt, Init};
use crate::{Attachment, Machine, ToInit};

/// How long a `stop` waits before SIGKILL.
const STOP_GRACE: Duration = Duration::from_secs(10);
/// How long programs get between SIGTERM and SIGKILL when the run ends.
const FINAL_GRACE: Duration = Duration::from_secs(1);

impl Init<'_> {
    pub(super) fn receive(&mut self, message: ToInit, fds: Vec<OwnedFd>) -> Result<()> {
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
                if let Some(&(_, pid)) = self.execs.iter().find(|exec| exec.0 == id) {
                    // The command may have ended in the meantime.
                    let _ = killpg(pid, Signal::SIGHUP);
                }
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
        let warning = "a `pause` had to use SIGSTOP, which programs can see: a debugger is attached, or this \
            host does not allow ptrace";
        self.tell(Notice::Warning(warning.to_owned()))
    }

    fn set_up(&mut self, fresh_folder: bool) -> Result<()> {
        if fresh_folder {
            self.provision(|init| init.folder.renew())?;
        }
        let spawned =
            self.spawn(&self.machine.setup, self.output.writers().step("connect its output")?, false)?;
        self.tell(Notice::Done)?;
        self.setting_up = spawned.as_ref().ok().copied();
        if let Err(error) = spawned {
            self.output.log.note(&format!("cannot run {}: {error}", self.machine.setup[0]));
            self.tell(Notice::SetUp { status: CANNOT_RUN })?;
        }
        Ok(())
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
        let spawned = if program.is_empty() {
            drop(streams);
            Ok(None)
        } else {
            self.unless_host_failed(self.spawn_program(streams))?.map(Some)
        };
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
        let stderr = streams[2].try_clone().step("connect a command's output")?;
        match self.spawn(arguments, streams, attachment == Attachment::Terminal)? {
            Ok(pid) => self.execs.push((id, pid)),
            Err(error) => {
                // If this message is lost, the exit status still says that the command could not run.
                let _ = nix::unistd::write(
                    stderr,
                    format!("testbed: cannot run {}: {error}\n", arguments[0]).as_bytes(),
                );
                self.tell(Notice::ExecEnded { id, status: CANNOT_RUN })?;
            }
        }
        Ok(())
    }
}
