//! Which nodes have a disk of their own, and how each node's clock starts.

use rand::RngExt;
use testbed_emulator::NodeId;
use testbed_input::{Problem, Result};

use super::{Plan, Step, stream};
use crate::fault::{Action, Effect, Outage};
use crate::hardware::{Skew, SkewRange};

impl Plan {
    /// What its group's `skew` gives the node.
    pub fn skew_of(&self, node: NodeId) -> Skew {
        let draw = |range: SkewRange| {
            range.draw(&mut stream(self.scenario.seed, &format!("skew {}", self.node(node).name)))
        };
        self.group_of(node).skew.map(draw).unwrap_or_default()
    }

    /// If the node has a disk of its own: what decides that disk's errors, and what it keeps at a power cut.
    pub fn disk_seed_of(&self, node: NodeId) -> Option<u64> {
        let draw = || stream(self.scenario.seed, &format!("disk {}", self.node(node).name)).random();
        self.own_disks.contains(&node).then(draw)
    }

    /// Gives a disk to each node whose group asks for one, or whose disk the schedule may come to touch.
    pub(super) fn add_own_disks(&mut self) {
        let asking = self.graph.nodes().filter(|&node| self.group_of(node).has_own_disk);
        self.own_disks = asking.chain(self.schedule.iter().flat_map(disk_victims)).collect();
    }

    /// Refuses steps that need a disk which their victim lacks, as injected ones may,
    /// or a calendar before 1970.
    pub(crate) fn check_hardware(&self, steps: &[Step]) -> Result<()> {
        if let Some(node) = steps.iter().flat_map(disk_victims).find(|node| !self.own_disks.contains(node)) {
            let (name, group) = (&self.node(node).name, &self.group_of(node).name);
            return Err(Problem::new(format!(
                "{name} shares its disk with other nodes, since no fault of the \
                scenario needs it to have its own"
            ))
            .help(format!("give the group {group} `own_disk: true`, and start the run again")));
        }
        let of_faults = steps.iter().flat_map(|step| match &step.action {
            Action::Begin(_, Effect::Skew(victims)) => &victims[..],
            _ => &[],
        });
        let unharmed = self.graph.nodes().map(|node| (node, Skew::default()));
        let date = self.scenario.guest.date.as_nanosecond();
        let is_too_early =
            |&(node, skew): &(_, _)| date + i128::from(self.skew_of(node).and(skew).offset.0) < 0;
        unharmed.chain(of_faults.copied()).find(is_too_early).map_or(Ok(()), |(node, _)| {
            Err(Problem::new(format!(
                "`skew` would set the calendar of {} to before 1970",
                self.node(node).name
            ))
            .help("give `guest.date` a later date"))
        })
    }
}

fn disk_victims(step: &Step) -> Vec<NodeId> {
    match &step.action {
        Action::Begin(_, Effect::Outage(Outage::PowerCut, nodes)) => nodes.clone(),
        Action::Begin(_, Effect::Disk(victims)) => victims.iter().map(|&(node, _)| node).collect(),
        Action::Churn(node, Some(Outage::PowerCut)) => vec![*node],
        _ => Vec::new(),
    }
}
