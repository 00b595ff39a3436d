//! When one end of a connection acknowledges, modelled on Linux.
//!
//! At first it does so at once. An end that has answered data with data is taken to be in a dialogue, and
//! holds an acknowledgement back for its next segment to carry. That of a FIN is always held back.

use std::time::Duration;

use testbed_emulator::Time;

use super::flow::Segment;

const LONGEST_WAIT: Duration = Duration::from_millis(40);

#[derive(Debug, Default)]
pub(super) struct Acks {
    is_dialogue: bool,
    /// Data that is sent before this is an answer.
    answer_by: Time,
    owed: Option<Segment>,
}

impl Acks {
    /// Says whether `segment` is to be acknowledged at once, which settles what was owed too.
    pub fn on_arrival(&mut self, segment: Segment, is_in_order: bool, now: Time) -> bool {
        let is_second = self.owed.take().is_some();
        let may_wait = is_in_order && (segment.is_fin() || (self.is_dialogue && !is_second));
        self.owed = may_wait.then_some(segment);
        self.answer_by = now + LONGEST_WAIT;
        !may_wait
    }

    /// The acknowledgement that `segment` is to carry.
    pub fn on_send(&mut self, segment: Segment, now: Time) -> Option<Segment> {
        self.is_dialogue |= !segment.is_fin() && now < self.answer_by;
        self.owed.take()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.owed.map(|_| self.answer_by)
    }

    /// The acknowledgement that has waited in vain, which ends the dialogue.
    pub fn take_overdue(&mut self, now: Time) -> Option<Segment> {
        let overdue = self.owed.take_if(|_| self.answer_by <= now)?;
        self.is_dialogue = false;
        Some(overdue)
    }
}
