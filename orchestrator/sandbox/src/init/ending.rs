//! Stops a node's processes, collects those that have ended, and reports how they ended.

use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::WaitPidFlag;
use testbed_director::Notice;
use testbed_host::clock::HostTime;
use testbed_host::{Result, Step};
use testbed_model::scenario::Condition;
use testbed_results::metrics::Usage;

use super::exit::{self, Change, Exit};
use super::probe::Probe;
use super::{Init, signals, usage};
use crate::shortage;

impl Init<'_> {
    /// Notes that the program is about to be ended.
    /// The time that it takes to end does not count as its usage.
    fn begin_ending(&mut self) {
        self.asked = true;
        // A command that is told to stop may exit with status 0 and no output, which is no answer.
        self.operation = None;
        self.forget_program();
        if let Some(meter) = &mut self.meter {
            meter.close();
        }
    }

    pub(super) fn stop(&mut self, grace: Duration) -> Result<()> {
        // An exit that came before the order was not asked for.
        self.reap(WaitPidFlag::WNOHANG)?;
        self.begin_ending();
        self.kill_at = Some(HostTime::now() + grace);
        match self.program.zip(self.machine.root.as_ref()) {
            Some((program, root)) if root.is_entry_point => {
                signals::ask_to_stop(program, root);
                // An entry point stops its own processes, but knows nothing of the commands of `exec`.
                for &(_, exec) in &self.execs {
                    let _ = killpg(exec, Signal::SIGTERM);
                }
                signals::send_to_all(self.program, &[Signal::SIGCONT]);
            }
            _ => signals::send_to_all(self.program, &[Signal::SIGTERM, Signal::SIGCONT]),
        }
        self.freezer.thaw();
        self.reap(WaitPidFlag::WNOHANG)
    }

    pub(super) fn kill_all(&mut self) -> Result<()> {
        self.send_kill()?;
        self.reap(WaitPidFlag::empty())
    }

    pub(super) fn send_kill(&mut self) -> Result<()> {
        self.reap(WaitPidFlag::WNOHANG)?;
        self.begin_ending();
        signals::send_to_all(self.program, &[Signal::SIGKILL]);
        self.freezer.thaw();
        Ok(())
    }

    /// Collects the processes that have ended, or without `WNOHANG` waits for them all.
    pub(super) fn reap(&mut self, flags: WaitPidFlag) -> Result<()> {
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
        if let Some(meter) = &mut self.meter {
            meter.sample_last(pid);
        }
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
            if let Some(remark) = &own_limit {
                self.output.log.note(remark);
            }
            self.check(now, |probe| probe.look() || (probe.condition == Condition::Exit && code == Some(0)))?;
            self.tell_at(now, Notice::Exited { code, signal, asked: self.asked })?;
        } else {
            self.on_attempt_ended(pid, status, now)?;
        }
        Ok(())
    }

    /// Reports new kills by the memory limit. The killed process may not have been the init's own child, so
    /// this is called at every sample as well as at every exit.
    pub(super) fn note_kills(&mut self, now: HostTime) -> Result<()> {
        let kills = self.confinement.kills();
        let Some(limit) = self.machine.quota.memory else { return Ok(()) };
        let reported = std::mem::replace(&mut self.kills, kills);
        if kills <= reported {
            return Ok(());
        }
        let remark = format!("a process was killed for going past its memory limit of {limit}");
        self.output.log.note(&remark);
        self.tell_at(now, Notice::LimitKill(remark))
    }

    /// Called when the node has no process left.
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
