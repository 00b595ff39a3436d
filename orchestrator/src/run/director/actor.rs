//! One node's way from the state it is in to the state it should be in.

use std::collections::VecDeque;

use testbed_emulator::Time;

use super::Direction;
use crate::metrics::Cause;
use crate::scenario::timeline::Outage;

/// A state that a node should reach. Wishes are granted in turn, so that even the briefest absence
/// really happens.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wish {
    pub outage: Option<Outage>,
    pub cause: Cause,
    /// `None` if the wish has had to wait for the program itself.
    pub due: Option<Time>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Program {
    #[default]
    Idle,
    Running,
    /// It has had SIGTERM, and has not gone yet.
    Stopping,
    /// It ended by itself, and stays so until a fault starts it again.
    Ended,
}

#[derive(Debug, Default)]
pub(super) struct Actor {
    pub has_machine: bool,
    pub is_plugged: bool,
    /// It is away, and should have a machine ready for its return.
    pub is_expected: bool,
    pub program: Program,
    pub is_paused: bool,
    /// Its turn to start has come. Never true of an idle host.
    pub is_released: bool,
    pub has_started: bool,
    pub is_ready: bool,
    pub is_complete: bool,
    pub wants_fresh_folder: bool,
    /// The direction that has yet to be confirmed.
    pub pending: Option<Direction>,
    pub wishes: VecDeque<Wish>,
    /// The last wish granted, which is what the log shows.
    pub outage: Option<Outage>,
    /// When it crashed. Whatever it says after that was said in the time it took us to end it.
    pub silenced_at: Option<Time>,
}

pub(super) fn is_online(outage: Option<Outage>) -> bool {
    outage <= Some(Outage::Pause)
}

pub(super) enum Next {
    Direct(Direction),
    Plug,
    WaitForProgram,
    Arrived,
}

impl Actor {
    /// The state that it will be in once every wish is granted.
    pub fn destination(&self) -> Option<Outage> {
        self.wishes.back().map_or(self.outage, |wish| wish.outage)
    }

    pub fn next_towards(&self, outage: Option<Outage>) -> Next {
        use {Outage::*, Program::*};
        Next::Direct(match (outage, self.program) {
            (Some(Crash), _) if self.is_plugged => Direction::Halt,
            (Some(Crash), _) if self.is_expected && !self.has_machine => Direction::Boot,
            (Some(Crash), _) => return Next::Arrived,
            _ if !self.has_machine => Direction::Boot,
            _ if !self.is_plugged => return Next::Plug,
            (Some(Kill), Running | Stopping | Ended) | (Some(Stop), Ended) => Direction::Kill,
            (Some(Stop), Running) => Direction::Stop,
            (Some(Pause), Running) if !self.is_paused => Direction::Pause,
            (None, _) if self.is_paused => Direction::Resume,
            (None, Stopping) => return Next::WaitForProgram,
            (None, Idle) if self.is_released => Direction::Start { fresh_folder: self.wants_fresh_folder },
            _ => return Next::Arrived,
        })
    }

    /// Notes that a direction is on its way. Notices about the program may overtake its confirmation.
    pub fn give(&mut self, direction: Direction) {
        self.pending = Some(direction);
        match direction {
            Direction::Boot => self.silenced_at = None,
            Direction::Start { .. } => (self.program, self.wants_fresh_folder) = (Program::Running, false),
            Direction::Stop => (self.program, self.is_paused) = (Program::Stopping, false),
            Direction::Kill | Direction::Halt => (self.program, self.is_paused) = (Program::Idle, false),
            Direction::Pause => self.is_paused = true,
            Direction::Resume => self.is_paused = false,
        }
        if direction == Direction::Halt {
            (self.has_machine, self.is_plugged) = (false, false);
        }
    }
}
