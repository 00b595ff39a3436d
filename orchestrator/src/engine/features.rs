//! What each engine lacks. It is refused by name, before anything starts.

use testbed_emulator::{PipeSpec, Probability};

use super::{EngineKind, netem, sim};
use crate::input::{Problem, Result};
use crate::plan::{Act, Fault, Plan, Step};
use crate::scenario::Quota;

/// The least that IPv6 allows of a link.
const IPV6_MTU: u16 = 1280;
const BOTH: &[EngineKind] = &[EngineKind::Netem, EngineKind::Sim];
const NETEM: &[EngineKind] = &[EngineKind::Netem];
const SIM: &[EngineKind] = &[EngineKind::Sim];

/// Each feature comes with whether it is used, and the engines that lack it.
fn refuse(engine: EngineKind, features: &[(bool, &str, &[EngineKind])]) -> Result<()> {
    match features.iter().find(|(is_used, _, lacking)| *is_used && lacking.contains(&engine)) {
        Some((_, what, _)) => Err(Problem::new(format!("the {} engine does not have {what}", engine.name()))
            .help("use `--engine core`")),
        None => Ok(()),
    }
}

fn check_pipe(plan: &Plan, spec: &PipeSpec) -> Result<()> {
    let network = &plan.scenario.network;
    if let Some(mtu) = spec.mtu.filter(|&mtu| mtu < IPV6_MTU && network.ip.has_v6()) {
        let problem = network.place.problem(format!("a link has an MTU of {mtu}, and IPv6 needs {IPV6_MTU}"));
        return Err(problem.help("raise it, or use `ip: v4`"));
    }
    let none = Probability::default();
    let features = [
        (spec.reorder != none, "`reorder`", BOTH),
        (spec.mtu.is_some(), "`mtu`", BOTH),
        (spec.is_tapped, "`capture`", BOTH),
        (spec.trace.is_some(), "link traces", NETEM),
        (spec.burst_loss.is_some(), "`burst_loss`", NETEM),
        (spec.duplicate != none, "`duplicate`", NETEM),
        (spec.corrupt != none, "`corrupt`", NETEM),
        (spec.codel, "CoDel", NETEM),
        (spec.jitter.min(spec.delay) > netem::MAX_JITTER, "jitter above 2.1 s", NETEM),
    ];
    refuse(plan.scenario.engine, &features)
}

/// Refuses faults that would give a link something that it cannot have.
pub fn check_steps(plan: &Plan, steps: &[Step]) -> Result<()> {
    let mut tapped = PipeSpec::default();
    tapped.is_tapped = true;
    for step in steps {
        let Act::Begin(_, Fault::Links(change, links)) = &step.act else { continue };
        let (Some(set), Some(&(_, _, dice))) = (&change.set, links.first()) else { continue };
        let specs = set.apply(dice, Default::default());
        if specs.iter().any(|spec| spec.is_tapped)
            || set.apply(dice, [tapped; 2]).iter().any(|spec| !spec.is_tapped)
        {
            return Err(
                Problem::new("a fault cannot switch `capture` on or off").help("put it on the link itself")
            );
        }
        specs.iter().try_for_each(|spec| check_pipe(plan, spec))?;
    }
    Ok(())
}

/// Refuses a plan that its engine cannot run on any host.
pub fn check(plan: &Plan) -> Result<()> {
    let (engine, network) = (plan.scenario.engine, &plan.scenario.network);
    refuse(engine, &[(network.ip.has_v6(), "IPv6", BOTH)])
        .map_err(|problem| problem.or_at(&network.place))?;
    for group in &plan.scenario.groups {
        let features = [
            (group.nat.is_some(), "`nat`", BOTH),
            (group.addresses > 1, "`addresses`", BOTH),
            (group.image.is_some(), "`image`", SIM),
            (!group.files.is_empty(), "`files`", SIM),
            (group.quota != Quota::default(), "`limits`", SIM),
        ];
        refuse(engine, &features).map_err(|problem| problem.or_at(&group.place))?;
    }
    plan.graph.pipes().try_for_each(|pipe| check_pipe(plan, plan.graph.spec(pipe)))?;
    check_steps(plan, &plan.schedule)?;
    match engine {
        EngineKind::Core => Ok(()),
        EngineKind::Netem => netem::check(plan),
        EngineKind::Sim => sim::check(plan),
    }
}
