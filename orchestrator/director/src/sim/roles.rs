//! What the sim engine can run, and each group's command line as it understands it.

use std::sync::Arc;

use testbed_emulator::NodeId;
use testbed_input::Problem;
use testbed_model::command::{Command, Words};
use testbed_model::fault::Fault;
use testbed_model::feature::{Feature, Support};
use testbed_model::plan::{Plan, Step};
use testbed_model::scenario::{Condition, Stop};
use testbed_node::{Options, Peer, Roster};
use testbed_results::folder::Folder;

use crate::program;
use crate::shell::ShellLine;

pub const SUPPORT: Support = Support { name: "the sim engine", remedy: "use `--engine core`", has };

fn has(feature: Feature) -> bool {
    use Feature::*;

    match feature {
        LinkTraces | BurstLoss | Duplicate | Corrupt | Codel | LongJitter => true,
        Ipv6 | Nat | Addresses | GlobalAddresses | NewAddress | Lan | Balance | Sysctl | Ecn | Reorder
        | Mtu | Capture | Image | Files | Setup | Operations | LogPatterns | SharedFolder | Limits
        | CpuLimit | OwnDisk | Skew => false,
    }
}

/// A group's `testbed-node` command line, understood.
pub(super) struct Role {
    pub options: Options,
    pub roster: Arc<Roster>,
}

pub fn check(plan: &Plan) -> testbed_input::Result<()> {
    if plan.scenario.stop == Stop::Never {
        return Err(Problem::new("in virtual time a run needs a `stop`").help("add `stop: { after: 5m }`"));
    }
    let refuse = |problem: Problem| Err(problem.help("use `--engine core`"));
    let mut choices = plan.scenario.timeline.iter().flat_map(|entry| &entry.choices);
    if let Some(choice) = choices.find(|choice| matches!(choice.fault, Fault::Task { .. })) {
        return refuse(choice.written.problem("the sim engine has no machines to run this in"));
    }
    if let Some((_, command)) = plan.schedule.iter().flat_map(Step::commands).next() {
        return refuse(
            command.place.problem("the sim engine does not have `where`, since it has no machines to ask"),
        );
    }
    let is_plain = |condition: &Condition| matches!(condition, Condition::Event | Condition::Start);
    match plan.scenario.groups.iter().find(|group| group.complete.is_some() || !is_plain(&group.ready)) {
        Some(group) => {
            refuse(group.place.problem(
                "the sim engine has only the nodes' own events to go by, not this group's conditions",
            ))
        }
        None => roles(plan).map(drop),
    }
}

/// By group.
pub(super) fn roles(plan: &Plan) -> testbed_input::Result<Vec<Option<Role>>> {
    let peer = |node| Peer { group: &plan.group_of(node).name, domain: plan.domain_of(node) };
    let peers: Vec<_> = plan.graph.nodes().map(peer).collect();
    let role = |(command, first, last): (&Command, NodeId, NodeId)| {
        let words_of = |node| {
            program::plain_words(command, &program::environment(plan, node, &Folder::at(".".as_ref())))
        };
        let needs_shell =
            matches!(&command.words, Words::Shell(line) if !ShellLine::new(line).is_only_words());
        let words = Option::<Vec<_>>::from_iter(words_of(first)).unwrap_or_default();
        if words.first().is_none_or(|program| program != "testbed-node")
            || needs_shell
            || words_of(first) != words_of(last)
        {
            let problem = command.place.problem(
                "the sim engine runs only testbed-node, with the same plain arguments for a whole group",
            );
            return Err(problem.help("use `--engine core` for other programs"));
        }
        let options = program::node_options(&words).map_err(|problem| problem.or_at(&command.place))?;
        let roster =
            Roster::new(&peers, &options).map_err(|error| command.place.problem(error.to_string()))?;
        Ok(Role { options, roster: Arc::new(roster) })
    };
    let groups = plan.scenario.groups.iter().enumerate();
    groups
        .map(|(index, group)| {
            (|| Some((group.run.as_ref()?, plan.members(index).next()?, plan.members(index).last()?)))()
                .map(role)
                .transpose()
        })
        .collect()
}
