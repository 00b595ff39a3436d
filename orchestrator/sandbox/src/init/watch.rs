//! The part of an init that observes: it reads the node's output, and sees its conditions met.

use std::time::Duration;

use nix::unistd::Pid;
use testbed_director::{Attempt, Notice, ProgramEvent};
use testbed_host::clock::HostTime;
use testbed_host::{Result, Step};
use testbed_model::scenario::Condition;

use super::attempts::Attempts;
use super::probe::{Probe, Purpose};
use super::screen::{as_seen, last_written};
use super::{CANNOT_RUN, Init};

/// How often a port, file or URL is looked at.
const PROBE_PERIOD: Duration = Duration::from_millis(10);
/// How long a `ready` or `complete` command may fail before the log says how.
const EXPLAIN_AFTER: Duration = Duration::from_secs(5);

impl Init<'_> {
    /// For a program that is about to start.
    pub(super) fn watch_program(&mut self) {
        self.forget_program();
        self.probes.push(Probe::new(Purpose::Ready, self.machine.ready.clone()));
        self.probes
            .extend(self.machine.complete.clone().map(|complete| Probe::new(Purpose::Complete, complete)));
        for matcher in &mut self.matchers {
            matcher.matches = 0;
        }
    }

    pub(super) fn forget_program(&mut self) {
        self.probes.retain(Probe::is_wait);
    }

    /// While the node's processes are being ended, a new one would only delay that.
    fn may_attempt(&self) -> bool {
        self.kill_at.is_none() && self.halting.is_none()
    }

    /// When [`Self::keep_watch`] next has something to do.
    pub(super) fn next_look(&self) -> Option<HostTime> {
        let attempts =
            self.probes.iter().filter_map(|probe| probe.attempts.as_ref()).filter(|_| self.may_attempt());
        let polling = self.probes.iter().any(Probe::is_polled).then_some(self.next_probe);
        attempts.map(|attempts| attempts.due).chain(polling).filter(|&due| due != HostTime::NEVER).min()
    }

    pub(super) fn keep_watch(&mut self, now: HostTime) -> Result<()> {
        if self.next_probe <= now {
            self.next_probe = now + PROBE_PERIOD;
            self.check(now, Probe::look)?;
        }
        self.probes.retain(|probe| !probe.attempts.as_ref().is_some_and(Attempts::are_over));
        let may_attempt = self.may_attempt();
        for index in 0..self.probes.len() {
            let Some(attempts) = &mut self.probes[index].attempts else { continue };
            attempts.read();
            match attempts.pid() {
                _ if attempts.due > now || !may_attempt => {}
                Some(_) => attempts.give_up(),
                None => {
                    self.attempt(index)?;
                }
            }
        }
        Ok(())
    }

    /// Starts a probe's command, and says whether it could.
    fn attempt(&mut self, index: usize) -> Result<bool> {
        let Condition::Run(arguments, _) = &self.probes[index].condition else { return Ok(false) };
        let began = HostTime::now();
        let (streams, output) = Attempts::streams().step("connect a command's output")?;
        let spawned = self
            .spawn(arguments, streams, false)?
            .map_err(|error| format!("cannot run {}: {error}", arguments[0]));
        let Some(attempts) = &mut self.probes[index].attempts else { return Ok(false) };
        match spawned {
            Ok(pid) => attempts.begin(pid, output, began),
            Err(ref last_line) => {
                let (_, attempt) = attempts.end(CANNOT_RUN, began);
                self.on_failure(index, began, Attempt { last_line: last_line.clone(), ..attempt })?;
            }
        }
        Ok(spawned.is_ok())
    }

    /// What a program does last may be what meets its condition. Says whether a command is now finding out.
    pub(super) fn give_last_chance(&mut self) -> Result<bool> {
        let mut is_trying = false;
        for index in 0..self.probes.len() {
            let probe = &mut self.probes[index];
            if !probe.is_wait() && !std::mem::replace(&mut probe.has_had_last_chance, true) {
                is_trying |= self.attempt(index)?;
            }
        }
        Ok(is_trying)
    }

    /// Does nothing if the process was no attempt.
    pub(super) fn on_attempt_ended(&mut self, pid: Pid, status: i32, now: HostTime) -> Result<()> {
        let mut all = self
            .probes
            .iter_mut()
            .enumerate()
            .filter_map(|(index, probe)| Some((index, probe.attempts.as_mut()?)));
        let Some((index, attempts)) = all.find(|(_, attempts)| attempts.pid() == Some(pid)) else {
            return Ok(());
        };
        let (began, attempt) = attempts.end(status, now);
        if status != 0 {
            return self.on_failure(index, began, attempt);
        }
        // What the program printed first comes first.
        let probe = self.probes.remove(index);
        self.read_output(false)?;
        self.pass_on(now, probe.notice(now))
    }

    fn on_failure(&mut self, index: usize, began: HostTime, attempt: Attempt) -> Result<()> {
        let probe = &mut self.probes[index];
        probe.miss(began);
        let key = match probe.purpose {
            Purpose::Wait(id) => return self.tell(Notice::AttemptFailed { id, attempt }),
            Purpose::Ready => "ready",
            Purpose::Complete => "complete",
        };
        let is_notable = began - probe.began > EXPLAIN_AFTER
            || probe.has_had_last_chance
            || attempt.status.is_none_or(|status| status == CANNOT_RUN);
        if is_notable && !std::mem::replace(&mut probe.is_explained, true) {
            self.output.log.note(&format!("not yet {key}: the command {attempt}"));
        }
        Ok(())
    }

    /// Reports the conditions that are now met.
    pub(super) fn check(&mut self, at: HostTime, mut is_met: impl FnMut(&mut Probe) -> bool) -> Result<()> {
        let met: Vec<_> = self.probes.extract_if(.., |probe| is_met(probe)).collect();
        met.into_iter().try_for_each(|probe| self.pass_on(at, probe.notice(at)))
    }

    /// With `to_the_end`, a last line that lacks its line end counts too.
    pub(super) fn read_output(&mut self, to_the_end: bool) -> Result<()> {
        let mut notices = Vec::new();
        let (probes, matchers) = (&mut self.probes, &mut self.matchers);
        let read = self.output.read(to_the_end, |at, line, notice| {
            let plain = if probes.is_empty() && matchers.is_empty() { line.into() } else { as_seen(line) };
            notices.extend(
                matchers.iter_mut().filter_map(|matcher| matcher.read(&plain)).map(|notice| (at, notice)),
            );
            let is_met = |probe: &mut Probe| probe.is_met_by([last_written(line), &plain], notice.as_ref());
            notices.extend(probes.extract_if(.., is_met).map(|probe| (at, probe.notice(at))));
            // `ready` and `complete` events count only where they are the condition,
            // which the probes have checked.
            let notice = notice.filter(|notice| {
                !matches!(notice, Notice::Event(ProgramEvent::Ready | ProgramEvent::Complete))
            });
            notices.extend(notice.map(|notice| (at, notice)));
        });
        read.step("write its log")?;
        notices.into_iter().try_for_each(|(at, notice)| self.pass_on(at, notice))
    }

    /// Tells the supervisor, and then the meter, what the program has done.
    fn pass_on(&mut self, at: HostTime, notice: Notice) -> Result<()> {
        let is_delivery = matches!(notice, Notice::Event(ProgramEvent::Deliver { .. }));
        let is_readiness =
            notice == Notice::Event(ProgramEvent::Ready) && self.machine.ready != Condition::Start;
        self.tell_at(at, notice)?;
        match &mut self.meter {
            Some(meter) if is_delivery => meter.note_delivery(),
            Some(meter) if is_readiness => meter.note_readiness(),
            _ => {}
        }
        Ok(())
    }
}
