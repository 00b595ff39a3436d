//! The director's dealings with single nodes: giving directions, and hearing back.

use testbed_emulator::{NodeId, Time};

use super::actor::{Next, Program, Wish, is_online};
use super::{Direction, Director, Stage, Turn};
use crate::host::Result;
use crate::metrics::{Cause, Change, Event};
use crate::run::journal::seconds;
use crate::sandbox::{Notice, Saying};
use crate::scenario::Stop;
use crate::scenario::timeline::{Anchor, Outage};

impl<S: Stage> Director<'_, S> {
    pub(super) fn release(&mut self, group: usize) -> Result<()> {
        self.turns[group] = Turn::Come;
        self.needs_review = true;
        self.plan.members(group).try_for_each(|node| {
            self.actors[node.index()].is_released = true;
            self.advance(node, self.stage.now())
        })
    }

    /// Sends a node towards the state that the faults in force give it.
    pub(super) fn reconcile(&mut self, node: NodeId, cause: Cause, due: Option<Time>) -> Result<()> {
        self.wish(node, Wish { outage: self.faults.outage(node), cause, due })
    }

    pub(super) fn wish(&mut self, node: NodeId, wish: Wish) -> Result<()> {
        let actor = &mut self.actors[node.index()];
        if actor.destination() != wish.outage {
            actor.wishes.push_back(wish);
            if actor.pending.is_some() {
                self.stage.hurry(node);
            }
        }
        self.advance(node, self.stage.now())
    }

    /// Gives the node its next direction, if it needs one. `at` is when it last did something.
    pub(super) fn advance(&mut self, node: NodeId, at: Time) -> Result<()> {
        loop {
            let actor = &mut self.actors[node.index()];
            if actor.pending.is_some() || self.ending.is_some() {
                return Ok(());
            }
            match actor.next_towards(actor.wishes.front().map_or(actor.outage, |wish| wish.outage)) {
                Next::Direct(direction) => {
                    actor.give(direction);
                    if direction == Direction::Halt {
                        // To its peers the node is gone with its cable, before its sockets can close.
                        self.stage.set_plugged(node, false)?;
                        self.actors[node.index()].silenced_at = Some(self.stage.now());
                        self.grant(node, self.stage.now());
                    }
                    self.stage.direct(node, direction);
                }
                Next::Plug => {
                    (actor.is_plugged, actor.is_expected) = (true, false);
                    self.stage.set_plugged(node, true)?;
                }
                Next::WaitForProgram => {
                    actor.wishes.iter_mut().for_each(|wish| wish.due = None);
                    // A worse fault need not wait for a program that is slow to stop.
                    if actor.wishes.iter().all(|wish| wish.outage < Some(Outage::Kill)) {
                        return Ok(());
                    }
                    actor.give(Direction::Kill);
                    self.stage.direct(node, Direction::Kill);
                }
                Next::Arrived if actor.wishes.is_empty() => return Ok(()),
                Next::Arrived => self.grant(node, at),
            }
        }
    }

    /// Logs that the node's first wish has come true.
    fn grant(&mut self, node: NodeId, at: Time) {
        let actor = &mut self.actors[node.index()];
        let Some(wish) = actor.wishes.pop_front() else { return };
        let before = std::mem::replace(&mut actor.outage, wish.outage);
        let how = wish.outage.filter(|_| !is_online(wish.outage)).map(|outage| outage.name().to_owned());
        let change = Change { node: self.name(node), how, cause: wish.cause, due: wish.due.map(seconds) };
        let event = match (is_online(before), is_online(wish.outage)) {
            (false, false) => return,
            (false, true) => Event::Join(change),
            (true, false) => Event::Leave(change),
            (true, true) if wish.outage.is_some() => Event::Pause(change),
            (true, true) => Event::Resume(change),
        };
        self.journal.log(at.max(wish.due.unwrap_or_default()), event);
        self.needs_review = true;
    }

    /// Takes in what a node reported at time `at`.
    pub fn hear(&mut self, node: NodeId, at: Time, notice: Notice) -> Result<()> {
        let actor = &mut self.actors[node.index()];
        let is_silenced = actor.silenced_at.is_some_and(|crashed| at > crashed);
        // While the nodes wind down, only what they did before the end and their last figures count.
        let is_over = self.journal.ledger.ending.is_some() && seconds(at) > self.journal.ledger.now;
        let name = self.plan.node(node).name.clone();
        match notice {
            Notice::Broken(error) => return Err(error),
            Notice::Usage(usage) => self.journal.log(at, Event::Usage { node: name, usage }),
            Notice::Warning(warning) => self.journal.warn(at, format!("{name}: {warning}")),
            Notice::Said(_) if is_silenced => {}
            Notice::Said(saying) if !is_over || matches!(saying, Saying::Metric { .. }) => {
                self.on_saying(node, name, at, saying)
            }
            _ if is_over => {}
            Notice::Said(_) => {}
            Notice::Done => {
                match actor.pending.take() {
                    Some(Direction::Boot) => actor.has_machine = true,
                    Some(Direction::Start { .. }) => {
                        actor.has_started = true;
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
            Notice::ExecEnded { id, status } => {
                if let Some(command) = self.execs.remove(&id) {
                    if status != 0 {
                        self.journal.warn(at, format!("{name}: `{command}` ended with status {status}"));
                    }
                    self.journal.log(at, Event::Exec { node: name, command, status });
                }
            }
        }
        Ok(())
    }

    fn on_saying(&mut self, id: NodeId, node: String, at: Time, saying: Saying) {
        let actor = &mut self.actors[id.index()];
        actor.is_ready |= saying == Saying::Ready;
        actor.is_complete |= saying == Saying::Complete;
        self.needs_review |= !matches!(saying, Saying::Metric { .. });
        if matches!(saying, Saying::Publish { .. }) && !std::mem::replace(&mut self.has_published, true) {
            self.arm(Anchor::Publish, at);
        }
        let event = match saying {
            Saying::Ready => Event::Ready { node },
            Saying::Complete => Event::Complete { node },
            Saying::Publish { id, bytes } => Event::Publish { node, id, bytes },
            Saying::Deliver { id } => Event::Deliver { node, id },
            Saying::Metric { name, value } => Event::Metric { node, name, value },
        };
        self.journal.log(at, event);
    }

    fn on_quiet(&mut self, node: NodeId, at: Time) -> Result<()> {
        let actor = &mut self.actors[node.index()];
        actor.program = match actor.program {
            Program::Running | Program::Ended => Program::Ended,
            Program::Stopping | Program::Idle => Program::Idle,
        };
        self.needs_review = true;
        // With nothing on the agenda to start it again, those who wait for it would wait for ever.
        if actor.program == Program::Ended && self.agenda.is_empty() && self.ending.is_none() {
            let (is_ready, is_complete, group) =
                (actor.is_ready, actor.is_complete, self.plan.node(node).group);
            let mut waiting =
                self.plan.scenario.groups.iter().zip(&self.turns).filter(|(_, turn)| **turn == Turn::Waiting);
            let record = &self.journal.ledger.nodes[node.index()];
            let must_complete = record.is_measured
                && record.has_condition
                && matches!(self.plan.scenario.stop, Stop::Complete { .. });
            if let Some((later, _)) = waiting.find(|(later, _)| !is_ready && later.after.contains(&group)) {
                self.fail(Some(node), &format!("ended without becoming ready, so {} cannot start; say what makes it ready, like `ready: exit`", later.name));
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
