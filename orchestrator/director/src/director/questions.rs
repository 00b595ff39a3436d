//! `where`: before a pick is made, a command is run once in each node that it could take.

use testbed_emulator::{NodeId, Time};
use testbed_model::condition::Condition;
use testbed_model::plan::Question;

use super::agenda::Due;
use crate::{Director, Stage};

/// A step that waits for the nodes' answers.
pub(super) struct WaitingStep {
    due: Due,
    /// A node that has not answered by then has said no. It may have crashed meanwhile.
    pub deadline: Time,
    asked: Vec<Asked>,
}

struct Asked {
    /// What the node answers under.
    id: u64,
    node: NodeId,
    condition: Condition,
    answer: Option<bool>,
}

impl WaitingStep {
    fn has_succeeded(&self, node: NodeId, condition: &Condition) -> bool {
        self.asked
            .iter()
            .any(|asked| asked.node == node && asked.condition == *condition && asked.answer == Some(true))
    }
}

impl<S: Stage> Director<'_, S> {
    pub(super) fn inquire(&mut self, mut due: Due) {
        let now = self.stage.now();
        let mut asked = Vec::new();
        let mut deadline = now;
        for Question { nodes, fit, condition } in std::mem::take(&mut due.step.questions) {
            if let Condition::Run(_, retry) = condition {
                deadline = deadline.max(now + retry.attempt);
            }
            self.steps_added += 1;
            let id = self.steps_added as u64;
            for node in nodes {
                if self.is_plugged(node) && self.fits(node, fit) {
                    self.stage.watch(node, id, &condition);
                    asked.push(Asked { id, node, condition: condition.clone(), answer: None });
                }
            }
        }
        self.waiting_steps.push(WaitingStep { due, deadline, asked });
        self.close_inquiries();
    }

    /// Does nothing if `id` is that of a `wait`.
    pub(super) fn on_answer(&mut self, node: NodeId, id: u64, has_succeeded: bool) {
        let mut all = self.waiting_steps.iter_mut().flat_map(|waiting| &mut waiting.asked);
        if let Some(asked) = all.find(|asked| (asked.id, asked.node) == (id, node)) {
            asked.answer = Some(has_succeeded);
            self.close_inquiries();
        }
    }

    /// Puts back on the agenda the steps that have all their answers, or have waited long enough for them.
    pub(super) fn close_inquiries(&mut self) {
        let now = self.stage.now();
        let is_over = |waiting: &mut WaitingStep| {
            waiting.deadline <= now || waiting.asked.iter().all(|asked| asked.answer.is_some())
        };
        for waiting in Vec::from_iter(self.waiting_steps.extract_if(.., is_over)) {
            self.take_up_again(&waiting.due, &|node, condition| waiting.has_succeeded(node, condition));
        }
    }
}
