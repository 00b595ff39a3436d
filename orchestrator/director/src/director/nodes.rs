//! The director's dealings with single nodes: giving orders, and hearing back.

use testbed_emulator::{NodeId, Time};
use testbed_input::host::Result;
use testbed_model::fault::{Anchor, Outage};
use testbed_model::scenario::Stop;
use testbed_results::metrics::{Cause, Event, NodeChange};

use super::Turn;
use super::readiness::Need;
use super::state::{Next, Program, Target, is_online};
use crate::journal::seconds;
use crate::{Director, Notice, Order, ProgramEvent, Stage};

impl<S: Stage> Director<'_, S> {
    pub(super) fn release(&mut self, group: usize) -> Result<()> {
        self.turns[group] = Turn::Come;
        self.needs_review = true;
        self.plan.members(group).try_for_each(|node| {
            self.states[node.index()].is_released = true;
            self.advance(node, self.stage.now())
        })
    }

    /// Sends a node towards the state that the faults in force give it.
    pub(super) fn reconcile(&mut self, node: NodeId, cause: Cause, due: Option<Time>) -> Result<()> {
        self.aim(node, Target { outage: self.faults.outage(node), cause, due })
    }

    pub(super) fn aim(&mut self, node: NodeId, target: Target) -> Result<()> {
        let state = &mut self.states[node.index()];
        if state.destination() != target.outage {
            state.targets.push_back(target);
            if state.pending.is_some() {
                self.stage.hurry(node);
            }
        }
        self.advance(node, self.stage.now())
    }

    /// Gives the node its next order, if it needs one. `at` is when it last did something.
    pub(super) fn advance(&mut self, node: NodeId, at: Time) -> Result<()> {
        loop {
            let state = &mut self.states[node.index()];
            if state.pending.is_some() || self.ending.is_some() {
                return Ok(());
            }
            match state.next_towards(state.targets.front().map_or(state.outage, |target| target.outage)) {
                Next::Order(order) => {
                    state.give(order);
                    if matches!(order, Order::Stop | Order::Kill) || order.ends_machine() {
                        self.cut_tasks_short(node);
                    }
                    if !matches!(order, Order::Pause | Order::Resume) {
                        self.clients.interrupt(node);
                    }
                    if order.ends_machine() {
                        // To its peers the node is gone with its cable, before its sockets can close.
                        self.stage.set_plugged(node, false)?;
                        self.states[node.index()].silenced_at = Some(self.stage.now());
                        self.reach(node, self.stage.now());
                    }
                    self.stage.order(node, order);
                }
                Next::Plug => {
                    (state.is_plugged, state.is_expected) = (true, false);
                    if let Some(address) = self.stage.renew_address(node)? {
                        let event = Event::Address { node: self.name(node), address: address.to_string() };
                        self.journal.log(self.stage.now(), event);
                    }
                    self.stage.set_plugged(node, true)?;
                    self.resume_waits(node);
                }
                Next::WaitForProgram => {
                    for target in &mut state.targets {
                        target.due = None;
                    }
                    // A worse fault need not wait for a program that is slow to stop.
                    if state.targets.iter().all(|target| target.outage < Some(Outage::Kill)) {
                        return Ok(());
                    }
                    state.give(Order::Kill);
                    self.stage.order(node, Order::Kill);
                }
                Next::Arrived if state.targets.is_empty() => return Ok(()),
                Next::Arrived => self.reach(node, at),
            }
        }
    }

    /// Logs that the node has reached its first target.
    fn reach(&mut self, node: NodeId, at: Time) {
        let state = &mut self.states[node.index()];
        let Some(target) = state.targets.pop_front() else { return };
        let before = std::mem::replace(&mut state.outage, target.outage);
        let how = target.outage.filter(|_| !is_online(target.outage)).map(|outage| outage.name().to_owned());
        let change =
            NodeChange { node: self.name(node), how, cause: target.cause, due: target.due.map(seconds) };
        let event = match (is_online(before), is_online(target.outage)) {
            (false, false) => return,
            (false, true) => Event::Join(change),
            (true, false) => Event::Leave(change),
            (true, true) if target.outage.is_some() => Event::Pause(change),
            (true, true) => Event::Resume(change),
        };
        self.journal.log(at.max(target.due.unwrap_or_default()), event);
        self.needs_review = true;
    }

    /// Takes in what a node reported at time `at`.
    pub fn hear(&mut self, node: NodeId, at: Time, notice: Notice) -> Result<()> {
        let state = &mut self.states[node.index()];
        let is_silenced = state.silenced_at.is_some_and(|crashed| at > crashed);
        // While the nodes wind down, only what they did before the end and their last figures count.
        let is_over = self.journal.ledger.ending.is_some() && seconds(at) > self.journal.ledger.now;
        let name = self.plan.node(node).name.clone();
        match notice {
            Notice::Broken(error) => return Err(error),
            Notice::Usage(usage) => self.journal.log(at, Event::Usage { node: name, usage }),
            Notice::Warning(warning) => self.journal.warn(at, format!("{name}: {warning}")),
            Notice::LimitKill(remark) if self.plan.scenario.strict && !self.plan.group_of(node).may_fail => {
                self.fail(Some(node), &format!("broke its `limits`: {remark}"))
            }
            Notice::LimitKill(remark) => self.journal.warn(at, format!("{name}: {remark}")),
            // What a node did in the time that it took to end it may be read later,
            // so the call must be known.
            Notice::Event(call @ ProgramEvent::Call(_)) if !is_over => self.on_event(node, name, at, call),
            Notice::Event(_) | Notice::Met { .. } if is_silenced => {}
            Notice::Event(event) if !is_over || matches!(event, ProgramEvent::Metric { .. }) => {
                self.on_event(node, name, at, event)
            }
            _ if is_over => {}
            Notice::Event(_) => {}
            Notice::Done => {
                match state.pending.take() {
                    Some(Order::Boot) => state.has_machine = true,
                    Some(Order::Start { .. }) => {
                        if !std::mem::replace(&mut state.has_started, true) {
                            self.last_progress = self.last_progress.max(at);
                        }
                        self.journal.log(at, Event::Start { node: name });
                    }
                    _ => {}
                }
                self.needs_review = true;
                self.advance(node, at)?;
            }
            Notice::Exited { code, signal, asked } => {
                let asked = asked || is_silenced;
                self.journal.log(at, Event::Exit { node: name, code, signal, asked });
                if !asked && code != Some(0) && !self.plan.group_of(node).may_fail {
                    self.fail(Some(node), &describe_exit(code, signal));
                }
            }
            Notice::Quiet => self.on_quiet(node, at)?,
            Notice::SetUp { status } => self.on_set_up(node, at, status)?,
            Notice::ExecEnded { id, status } => self.on_exec_ended(node, at, id, status),
            Notice::AttemptFailed { id, attempt } => {
                self.on_answer(node, id, false);
                self.on_attempt_failed(node, at, id, attempt);
            }
            Notice::Met { id, attempts, uncertainty } => {
                self.on_answer(node, id, true);
                self.on_met(node, at, id, attempts, uncertainty);
            }
        }
        Ok(())
    }

    fn on_set_up(&mut self, node: NodeId, at: Time, status: i32) -> Result<()> {
        let state = &mut self.states[node.index()];
        let group = self.plan.group_of(node);
        // In any other state a fault has ended the setup, which is run again before the next start.
        if state.program == Program::SettingUp {
            state.needs_setup = status != 0;
            state.program = if status == 0 { Program::Idle } else { Program::Ended };
            let remark = format!("could not be set up: its `setup` ended with status {status}");
            match status {
                0 => {}
                _ if group.may_fail => self.journal.warn(at, format!("{} {remark}", self.name(node))),
                _ => self.fail(Some(node), &remark),
            }
            self.needs_review = true;
        }
        self.advance(node, at)
    }

    fn on_event(&mut self, id: NodeId, node: String, at: Time, event: ProgramEvent) {
        if event == ProgramEvent::Ready && !self.states[id.index()].is_ready {
            self.on_first_readiness(id, at);
        }
        match &event {
            ProgramEvent::Ready => self.clients.note_readiness(id),
            ProgramEvent::Return(answer) => self.on_return(id, at, answer),
            _ => {}
        }
        let state = &mut self.states[id.index()];
        state.is_ready |= event == ProgramEvent::Ready;
        state.is_complete |= event == ProgramEvent::Complete;
        self.needs_review |=
            !matches!(event, ProgramEvent::Metric { .. } | ProgramEvent::Call(_) | ProgramEvent::Return(_));
        if matches!(event, ProgramEvent::Publish { .. }) && !self.anchors.contains_key(&Anchor::Publish) {
            self.arm(Anchor::Publish, at);
        }
        let logged = match event {
            ProgramEvent::Ready => Event::Ready { node },
            ProgramEvent::Complete => Event::Complete { node },
            ProgramEvent::Publish { id, bytes } => Event::Publish { node, id, bytes },
            ProgramEvent::Deliver { id } => Event::Deliver { node, id },
            ProgramEvent::Metric { name, value } => Event::Metric { node, name, value },
            ProgramEvent::Call(call) => Event::Call { node, call },
            ProgramEvent::Return(answer) => Event::Return { node, answer },
        };
        self.journal.log(at, logged);
    }

    fn on_first_readiness(&mut self, node: NodeId, at: Time) {
        self.last_progress = self.last_progress.max(at);
        let group = self.plan.node(node).group;
        if self.needs[group] == Need::Started
            && self.anchors.contains_key(&Anchor::Ready)
            && self.depends_on(Anchor::Ready)
        {
            // Once for the group is enough.
            self.needs[group] = Need::Ready;
            let name = self.name(node);
            let group = &self.plan.group_of(node).name;
            self.journal.warn(
                at,
                format!(
                    "the moment `ready` did not wait for {name}; give {group} `ready: event` if it should"
                ),
            );
        }
    }

    fn on_quiet(&mut self, node: NodeId, at: Time) -> Result<()> {
        let state = &mut self.states[node.index()];
        state.program = match state.program {
            Program::Running | Program::Ended => Program::Ended,
            Program::Stopping | Program::Idle => Program::Idle,
            Program::SettingUp => Program::SettingUp,
        };
        self.needs_review = true;
        let has_ended = state.program == Program::Ended;
        let group = self.plan.group_of(node);
        if has_ended
            && self.ending.is_none()
            && self.plan.scenario.strict
            && group.is_server()
            && !group.may_fail
        {
            self.fail(
                Some(node),
                "stopped serving: its last process ended unasked; if it may, give its group `may_fail: true`",
            );
        }
        let state = &self.states[node.index()];
        // With nothing on the agenda to start it again, those who wait for it would wait for ever.
        if has_ended && self.agenda.is_empty() && self.ending.is_none() {
            let is_ready = state.is_ready;
            let is_complete = state.is_complete;
            let group = self.plan.node(node).group;
            let mut waiting =
                self.plan.scenario.groups.iter().zip(&self.turns).filter(|(_, turn)| **turn == Turn::Waiting);
            let record = &self.journal.ledger.nodes[node.index()];
            let must_complete = record.is_measured
                && record.has_condition
                && matches!(self.plan.scenario.stop, Stop::Complete { .. });
            if let Some((later, _)) = waiting.find(|(later, _)| !is_ready && later.after.contains(&group)) {
                self.fail(
                    Some(node),
                    &format!(
                        "ended without becoming ready, so {} cannot start; say what \
                    makes it ready, like `ready: exit`",
                        later.name
                    ),
                );
            } else if self.holds_up_ready(node)
                && !self.anchors.contains_key(&Anchor::Ready)
                && self.depends_on(Anchor::Ready)
            {
                self.fail(
                    Some(node),
                    "ended without becoming ready, so the moment `ready` cannot come; say \
                    what makes it ready, like `ready: start`",
                );
            } else if must_complete && !is_complete && !self.plan.group_of(node).may_fail {
                self.fail(Some(node), "ended without meeting its `complete` condition");
            }
        }
        self.advance(node, at)
    }
}

fn describe_exit(code: Option<i32>, signal: Option<i32>) -> String {
    match (code, signal.map(nix::sys::signal::Signal::try_from)) {
        (Some(code), _) => format!("exited with status {code}"),
        (None, Some(Ok(signal))) => format!("was killed by {signal}"),
        (None, _) => "was killed by a signal".to_owned(),
    }
}
