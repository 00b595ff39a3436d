//! Ranges, `any` and `where` in the timeline, and writing back what was drawn.

use std::collections::BTreeSet;
use std::time::Duration;

use testbed_emulator::{NodeId, PipeSpec};
use testbed_input::{Result, Yaml};

use super::{Plan, Source, Step};
use crate::fault::{Action, ENTRY, Effect};
use crate::scenario::{Overrides, Scenario};

const TRIANGLE: &str =
    "{ routers: [x, y, z], links: [{ between: [x, y] }, { between: [y, z] }, { between: [z, x] }] }";

fn try_plan(seed: u64, network: &str, timeline: &str) -> Result<Plan> {
    let text = format!(
        "seed: {seed}\nnetwork: {network}\nnodes: {{ n: {{ count: 7, run: program }}, m: {{}} }}\n\
         timeline: [{timeline}]\nstop: {{ after: 1h }}"
    );
    Scenario::from_text("test", &text, &Overrides::default()).and_then(Plan::new)
}

fn plan(seed: u64, timeline: &str) -> Plan {
    try_plan(seed, TRIANGLE, timeline).unwrap_or_else(|problem| panic!("{timeline}: {problem}"))
}

fn repetitions(plan: &Plan) -> impl Iterator<Item = (&Step, &Source)> {
    plan.schedule.iter().filter_map(|step| Some((step, step.source.as_ref()?)))
}

fn plain(plan: &Plan) -> Vec<String> {
    let entries = repetitions(plan)
        .flat_map(|(step, source)| plan.plain_entries(source.choice(), step.at, source.lasts, &step.action));
    entries.map(|entry| Yaml::to_line(&entry)).collect()
}

#[test]
fn times_are_drawn_anew_from_the_whole_of_their_ranges() {
    let entry = "{ at: ready + 2s..3s, until: ready + 50m, every: 1s..5s, for: 0s..8s, crash: n-1 }";
    let plan = plan(1, entry);
    let (times, lengths): (Vec<_>, Vec<_>) = repetitions(&plan)
        .map(|(step, source)| (step.at.offset.as_secs_f64(), source.lasts.unwrap().as_secs_f64()))
        .unzip();
    let gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    for (drawn, low, high) in [(gaps, 1.0, 5.0), (lengths, 0.001, 8.0)] {
        let (least, most) = drawn
            .iter()
            .fold((high, low), |(least, most): (f64, f64), &time| (least.min(time), most.max(time)));
        assert!(
            low - 1e-9 <= least && least < low + 0.1 && high - 0.1 < most && most <= high + 1e-9,
            "{least} to {most}"
        );
    }
    assert!((2.0..=3.0).contains(&times[0]) && (2995.0..=3000.0).contains(times.last().unwrap()));
    assert_eq!(plain(&plan), plain(&self::plan(1, entry)));
    assert_ne!(plain(&plan)[0], plain(&self::plan(2, entry))[0]);
}

#[test]
fn any_takes_each_choice_about_as_often_and_for_goes_to_those_that_last() {
    let plan =
        plan(1, "{ at: 0s, every: 1s, for: 3s, any: [crash: n-1, restart: n-2, { for: 1s, pause: n-3 }] }");
    for (choice, lasts) in [Some(3), None, Some(1)].into_iter().enumerate() {
        let drawn: Vec<_> = repetitions(&plan).filter(|(_, source)| source.choice == choice).collect();
        assert!((1100..1300).contains(&drawn.len()));
        assert!(drawn.iter().all(|(_, source)| source.lasts == lasts.map(Duration::from_secs)));
    }
}

#[test]
fn a_mistake_in_a_random_entry_is_refused_whatever_the_seed_draws() {
    for (entry, message) in [
        ("at: 1s, any: [crash: n-1, crash: n-2, crash: nobody]", "no node or group `nobody`"),
        ("at: 1s, any: []", "no faults to choose from"),
        ("at: 1s, crash: n, any: [crash: n]", "beside `any`"),
        ("at: 1s, any: [{ at: 2s, crash: n }]", "has no key `at`"),
        ("at: 1s, any: [wait: { node: n, port: 80 }]", "in `any`"),
        ("at: 1s, for: 1s, any: [restart: n, start: n]", "nothing to undo"),
        ("at: 5s..1s, crash: n", "from an earlier time"),
        ("at: ready..publish, crash: n", "after one moment"),
        ("at: 1s..9s, every: 1s, until: 5s, crash: n", "must come after `at`"),
        ("at: 1s, every: 1s, until: 5s..9s, crash: n", "cannot be a range"),
        ("at: 1s, every: 0s..0s, crash: n", "above zero"),
        ("at: 1s, every: 0s..1ms, crash: n-1", "repeats too often"),
        ("at: 1s, every: 1..5s, crash: n", "has no unit"),
        ("at: 1s, crash: { where: is-leader }", "expected keys"),
        ("at: 1s, crash: { among: all, where: { run: is-leader } }", "beside `where`"),
        ("at: 1s, skew: { node: n }", "needs `offset` or `drift`"),
        ("at: 1s, skew: { node: n, offset: 1s..-1s }", "from a lower value"),
        ("at: 1s, skew: { node: n, offset: --1s }", "is negative"),
        ("at: 1s, skew: { node: n, drift: 0.01 }", "not a drift"),
        ("at: 1s, skew: { node: n, drift: -60%..0% }", "not a drift"),
        ("at: 1s, disk: { node: n, full: false }", "needs `full: true`"),
        ("at: 1s, disk: { node: n, sync: 1s..2m }", "a minute at most"),
        ("at: 1s", "needs one of"),
    ] {
        for seed in 1..=4 {
            let problem = try_plan(seed, TRIANGLE, &format!("{{ {entry} }}")).unwrap_err().to_string();
            assert!(problem.contains(message), "{entry}: {problem}");
        }
    }
}

/// What a plan's faults do, in a form that does not depend on how they were written.
fn effects(plan: &Plan) -> BTreeSet<String> {
    let mut effects = BTreeSet::new();
    for (step, source) in repetitions(plan) {
        let mut add = |effect: String| effects.insert(format!("{:?} {:?} {effect}", step.at, source.lasts));
        match &step.action {
            Action::Begin(_, Effect::Partition { cut, .. }) => {
                let pairs = plan.graph.nodes().flat_map(|a| plan.graph.nodes().map(move |b| (a, b)));
                pairs
                    .filter(|&(a, b)| cut.blocks(a, b))
                    .for_each(|pair: (NodeId, NodeId)| _ = add(format!("{pair:?}")));
            }
            Action::Begin(_, Effect::Links(change, links)) => {
                for &(link, is_reversed, dice) in links {
                    let mut pipes = [PipeSpec::default(); 2];
                    for pipe in pipes.iter_mut() {
                        pipe.delay = Duration::from_millis(7);
                    }
                    pipes = change.set.as_ref().map_or(pipes, |set| set.apply(dice, pipes));
                    pipes =
                        pipes.map(|pipe| change.scale.as_ref().map_or(pipe, |scale| scale.apply(dice, pipe)));
                    let pipes = pipes.map(|pipe| {
                        format!(
                            "{} {:?} {} {}",
                            pipe.rate.bits_per_second().unwrap_or(0),
                            pipe.delay,
                            pipe.loss,
                            pipe.duplicate
                        )
                    });
                    add(format!("{link:?} {is_reversed} {} {pipes:?}", change.down));
                }
            }
            Action::LinkUp(links) => links.iter().for_each(|link| _ = add(format!("{link:?} up"))),
            Action::Exec(nodes, exec) => _ = add(format!("{nodes:?} {} {:?}", exec.command, exec.expect)),
            Action::Wait(nodes, wait) => _ = add(format!("{nodes:?} {}", wait.condition)),
            Action::Begin(_, Effect::Skew(victims)) => {
                victims.iter().for_each(|victim| _ = add(format!("{victim:?}")))
            }
            Action::Begin(_, effect) => _ = add(format!("{effect:?}")),
            action => _ = add(format!("{action:?}")),
        }
    }
    effects
}

#[test]
fn every_kind_of_fault_is_written_back_as_plain_entries_that_do_the_same() {
    let faults = [
        "for: 1ms..9s, crash: { pick: 2 }",
        "power_cut: { pick: 2 }",
        "skew: { node: { pick: 3 }, offset: -30d..30s }",
        "skew: { node: n-1, offset: -1ms..+1ms, drift: -3%..50ppm }",
        "disk: { node: n-2, full: true, errors: 0%..9%, sync: 1ms..1m }",
        "kill: { from: n, pick: 1 }",
        "stop: { pick: 30% }",
        "start: { pick: 2 }",
        "restart: { pick: 1 }",
        "pause: { pick: 3 }",
        "resume: { pick: 3 }",
        "heal: { pick: 1 }",
        "heal: links",
        "for: 10us..20us, partition: { halves: n }",
        "partition: { halves: all, one_way: true }",
        "partition: { isolate: { pick: 2 } }",
        "partition: { ring: n }",
        "partition: [{ pick: 2 }, rest, { pick: 1 }]",
        "link: { pick: 2, state: down }",
        "link: { pick: 2, state: up }",
        "link: { pick: 2, scale: { delay: 0.5..3 } }",
        "link: { pick: 1, set: { duplicate: 1%, forward: { delay: 1ms..2s, loss: 1%..9% } } }",
        "link: { node: { pick: 3 }, set: { rate: { pareto: 1mbit, shape: 2 }, up: { rate: 1kbit..1mbit } } }",
        r#"exec: { node: { pick: 2 }, run: "echo \"a: [1..2]\" # $HOME\nexit 1", expect: failure }"#,
        "wait: { node: { pick: 2 }, log: '^up, \\d+' }",
    ];
    for key in ENTRY.keys.iter().map(|key| key.0).skip_while(|&key| key != "any").skip(1) {
        assert!(faults.iter().any(|fault| fault.contains(&format!("{key}: "))), "no sample has `{key}`");
    }
    for (network, fault) in
        [TRIANGLE, "{}"].into_iter().flat_map(|network| faults.map(|fault| (network, fault)))
    {
        let drawn = try_plan(1, network, &format!("{{ at: ready + 1s..9s, {fault} }}")).unwrap();
        let plain = plain(&drawn).join(", ");
        for seed in [2, 3] {
            let written =
                try_plan(seed, network, &plain).unwrap_or_else(|problem| panic!("{plain}: {problem}"));
            assert!(!effects(&drawn).is_empty());
            assert_eq!(effects(&written), effects(&drawn), "{plain}");
        }
    }
}
