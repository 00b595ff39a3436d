use std::collections::VecDeque;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use testbed_emulator::{Cut, PipeId};
use testbed_model::command::Command;
use testbed_model::scenario::{Condition, Overrides, Scenario};
use testbed_results::metrics::Call;

use super::*;
use crate::{NetworkChange, Notice, Order};

/// What a node is really doing, as the orders have left it.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Machine {
    is_plugged: bool,
    is_running: bool,
    is_paused: bool,
}

const HEALTHY: Machine = Machine { is_plugged: true, is_running: true, is_paused: false };

/// A world in which every order takes a while.
struct SlowWorld {
    now: Time,
    machines: Vec<Machine>,
    notices: VecDeque<(Time, NodeId, Notice)>,
    pipes: BTreeMap<PipeId, PipeSpec>,
    routes: Routes,
    cuts: Vec<Cut>,
}

impl Stage for SlowWorld {
    fn now(&self) -> Time {
        self.now
    }

    fn order(&mut self, node: NodeId, order: Order) {
        let machine = &mut self.machines[node.index()];
        let at = self.now + Duration::from_millis(30);
        self.notices.push_back((at, node, Notice::Done));
        match order {
            Order::Boot => assert!(!machine.is_plugged),
            Order::SetUp { .. } => unreachable!("no test has a setup"),
            Order::Start { .. } => {
                assert!(machine.is_plugged && !std::mem::replace(&mut machine.is_running, true))
            }
            Order::Pause | Order::Resume => machine.is_paused = order == Order::Pause,
            Order::Kill | Order::Stop | Order::Halt | Order::CutPower => {
                assert_eq!(machine.is_plugged, !order.ends_machine());
                (machine.is_running, machine.is_paused) = (false, false);
                self.notices.extend((order == Order::Stop).then_some((at, node, Notice::Quiet)));
            }
        }
    }

    fn exec(&mut self, _: NodeId, _: &Command) -> u64 {
        unreachable!("no test has an exec")
    }

    fn watch(&mut self, _: NodeId, _: u64, _: &Condition) {
        unreachable!("no test has a wait")
    }

    fn operate(&mut self, _: NodeId, _: &Call, _: &Command, _: Duration) {
        unreachable!("no test has operations")
    }

    fn set_plugged(&mut self, node: NodeId, plugged: bool) -> Result<()> {
        self.machines[node.index()].is_plugged = plugged;
        Ok(())
    }

    fn change(&mut self, change: NetworkChange) -> Result<()> {
        match change {
            NetworkChange::Cuts(cuts) => self.cuts = cuts,

            NetworkChange::Links { pipes, detour } => {
                self.pipes.extend(pipes);
                if let Some(detour) = detour {
                    self.routes = detour.routes;
                }
            }
        }
        Ok(())
    }

    fn log_tail(&self, _: NodeId) -> Vec<String> {
        Vec::new()
    }
}

fn plan(timeline: &str) -> Plan {
    plan_in(1, timeline)
}

fn plan_in(version: u8, timeline: &str) -> Plan {
    let text = format!(
        "
version: {version}
network:
  routers: [x, y, z]
  defaults: {{ rate: 1mbit, delay: 1ms..9ms }}
  links: [{{ between: [x, y] }}, {{ between: [y, z] }}, {{ between: [z, x] }}]
nodes: {{ n: {{ count: 5, at: [x, y, z], run: program }} }}
timeline: [{timeline}]
stop: {{ after: 10s }}"
    );
    Scenario::from_text("test", &text, &Overrides::default())
        .and_then(Plan::new)
        .unwrap_or_else(|problem| panic!("{problem}"))
}

fn rehearse(plan: &Plan) -> Director<'_, SlowWorld> {
    let routes = Routes::new(&plan.graph);
    let machines = vec![Machine { is_running: false, ..HEALTHY }; plan.nodes.len()];
    let stage = SlowWorld {
        now: Time::ZERO,
        machines,
        notices: VecDeque::new(),
        pipes: BTreeMap::new(),
        routes: routes.clone(),
        cuts: Vec::new(),
    };
    let mut director =
        Director::new(plan, routes, stage, Journal::new(Box::new(std::io::sink()), crate::header(plan)));
    while director.ending().is_none() {
        director.review().unwrap();
        director.stage.now = director
            .stage
            .notices
            .front()
            .map(|notice| notice.0)
            .into_iter()
            .chain(director.deadline())
            .min()
            .unwrap();
        if director.stage.notices.front().is_some_and(|notice| notice.0 <= director.stage.now) {
            let (at, node, notice) = director.stage.notices.pop_front().unwrap();
            director.hear(node, at, notice).unwrap();
        }
        director.keep_time().unwrap();
    }
    director
}

fn any_entry() -> impl Strategy<Value = String> {
    let lasting = prop::sample::select(vec![
        "crash: { pick: 2 }",
        "kill: { pick: 2 }",
        "stop: { pick: 2 }",
        "pause: { pick: 3 }",
        "partition: { halves: n }",
        "partition: { ring: n }",
        "partition: { isolate: { pick: 1 }, one_way: true }",
        "link: { pick: 2, state: down }",
        "link: { pick: 2, scale: { delay: 0.5..3, rate: 0.1 } }",
        "link: { node: { pick: 2 }, set: { loss: 9% } }",
    ]);
    let instant = prop::sample::select(vec![
        "start: { pick: 2 }",
        "restart: { pick: 2 }",
        "resume: n",
        "heal: n-1",
        "heal: links",
        "link: { pick: 1, state: up }",
    ]);
    prop_oneof![
        3 => (0..300, 1..300, lasting)
            .prop_map(|(at, lasts, fault)| format!("{{ at: {at}ms, for: {lasts}ms, {fault} }}")),
        1 => (0..300, instant).prop_map(|(at, fault)| format!("{{ at: {at}ms, {fault} }}")),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn any_overlap_of_faults_ends_at_the_baseline(
        entries in prop::collection::vec(any_entry(), 1..14),
        version in 1..=2_u8
    ) {
        let plan = plan_in(version, &entries.join(", "));
        let Director { stage, journal, baseline, .. } = rehearse(&plan);
        prop_assert_eq!(stage.machines, [HEALTHY; 5]);
        prop_assert!(stage.cuts.is_empty());
        prop_assert!(stage.pipes.iter().all(|(&pipe, spec)| spec == plan.graph.spec(pipe)));
        for (from, to) in plan.graph.nodes().flat_map(|from| plan.graph.nodes().map(move |to| (from, to))) {
            prop_assert_eq!(stage.routes.path(&plan.graph, from, to), baseline.path(&plan.graph, from, to));
        }
        prop_assert_eq!(journal.ledger.joins, journal.ledger.leaves);
    }
}

#[test]
fn ending_one_fault_leaves_the_others_in_force() {
    let plan = plan("{ at: 1s, pause: n-1 }, { at: 2s, for: 1s, pause: n }, { at: 1s, kill: n-2 }, { at: 2s, for: 1s, crash: n-2 },
  { at: 1s, partition: [n-3, n-4] }, { at: 2s, for: 1s, partition: { halves: n } },
  { at: 1s, for: 2s, link: { between: [x, y], scale: { rate: 2 } } }, { at: 2s, link: { between: [x, y], scale: { rate: 3 } } }");
    let stage = rehearse(&plan).stage;
    assert_eq!(
        stage.machines[..3],
        [Machine { is_paused: true, ..HEALTHY }, Machine { is_running: false, ..HEALTHY }, HEALTHY]
    );
    assert_eq!(stage.cuts, [Cut::between(&[vec![NodeId(2)], vec![NodeId(3)]])]);
    assert_eq!(stage.pipes[&PipeId(0)].rate.bits_per_second(), Some(3_000_000));
}

#[test]
fn an_absence_shorter_than_a_reboot_still_happens() {
    let plan = plan("{ at: 1s, every: 2ms, until: 1004ms, for: 1ms, crash: n-1 }");
    let ledger = rehearse(&plan).journal.ledger;
    assert_eq!((ledger.leaves, ledger.joins), (3, 3));
}

#[test]
fn a_pick_among_the_eligible_takes_only_nodes_that_its_fault_can_change() {
    let four = "[n-1, n-2, n-4, n-5]";
    for (before, fault) in [("crash", "crash"), ("kill", "stop"), ("pause", "pause"), ("crash", "restart")] {
        let plan =
            plan_in(2, &format!("{{ at: 1s, {before}: {four} }}, {{ at: 2s, {fault}: {{ pick: 1 }} }}"));
        assert_eq!(rehearse(&plan).journal.ledger.faults[1].1.nodes, [["n-3"]], "{fault} after {before}");
    }
    for (before, fault) in [("kill", "start"), ("pause", "resume")] {
        let plan = plan(&format!(
            "{{ at: 1s, {before}: n-3 }}, {{ at: 2s, {fault}: {{ pick: 2, among: eligible }} }}"
        ));
        let Director { stage, journal, .. } = rehearse(&plan);
        assert_eq!(stage.machines, [HEALTHY; 5]);
        assert!(journal.ledger.warnings[0].ends_with("than it was to pick: 1"));
    }
    let halving =
        plan_in(2, "{ at: 1s, crash: n-1 }, { at: 2s, every: 1s, until: 3s, crash: { pick: 50% } }");
    assert_eq!(rehearse(&halving).journal.ledger.leaves, 1 + 2 + 1);
}

#[test]
fn an_entry_repeats_from_one_named_step_until_another() {
    let plan = plan(
        "{ at: 1s, name: first, heal: links }, { at: first + 3500ms, name: last, heal: links },
  { at: first + 1s, every: 1s, until: last, for: 100ms, name: blows, kill: n-1 }, { at: blows + 1s, crash: n-2 }",
    );
    let ledger = rehearse(&plan).journal.ledger;
    let times = |action| {
        Vec::from_iter(ledger.faults.iter().filter(|(_, fault)| fault.action == action).map(|fault| fault.0))
    };
    assert_eq!((times("kill"), times("crash")), (vec![2.0, 3.0, 4.0], vec![5.5]));
    assert!(ledger.warnings.is_empty() && ledger.failures.is_empty());
}
