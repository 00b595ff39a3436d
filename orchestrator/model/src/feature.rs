//! What a plan asks of its engine. An engine answers for every [`Feature`] in a `match` of its own, and what
//! it lacks is refused by name before anything starts.
//!
//! The settings are taken apart here without `..`,
//! so a new key does not compile until it is known whether it is a feature.

use std::time::Duration;

use testbed_emulator::{PipeSpec, Probability};
use testbed_input::{Problem, Result};

use crate::fault::{Action, Effect, Outage};
use crate::link::Extras;
use crate::plan::{Plan, Step};
use crate::scenario::{Group, NetworkSpec, Quota};

/// The least that IPv6 allows of a link.
const IPV6_MTU: u16 = 1280;
/// What 31 bits of nanoseconds hold, as in netem.
const LONG_JITTER: Duration = Duration::from_nanos(i32::MAX as u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Ipv6,
    Nat,
    Addresses,
    GlobalAddresses,
    NewAddress,
    Lan,
    Balance,
    Sysctl,
    Image,
    Files,
    Setup,
    Operations,
    LogPatterns,
    SharedFolder,
    Limits,
    CpuLimit,
    Reorder,
    Mtu,
    Capture,
    LinkTraces,
    BurstLoss,
    Duplicate,
    Corrupt,
    Codel,
    Ecn,
    LongJitter,
    OwnDisk,
    Skew,
}

/// A feature, what users call it, and whether they have asked for it.
type Demand = (Feature, &'static str, bool);

fn of_network(network: &NetworkSpec) -> Vec<Demand> {
    let NetworkSpec {
        ip,
        has_global_addresses,
        layout: _,
        defaults: _,
        classes: _,
        is_direct: _,
        attach: _,
        congestion_control: _,
        capture_limit: _,
        place: _,
    } = network;
    vec![
        (Feature::Ipv6, "IPv6", ip.has_v6()),
        (Feature::GlobalAddresses, "`addresses: public`", *has_global_addresses),
    ]
}

fn of_group(group: &Group) -> Vec<Demand> {
    let Group {
        nat,
        addresses,
        address,
        balance,
        lan,
        sysctls,
        image,
        volumes: _,
        files,
        quota,
        setup,
        operations,
        patterns,
        skew,
        has_own_disk,
        churn,
        env,
        name: _,
        place: _,
        count: _,
        at: _,
        link: _,
        run: _,
        dir: _,
        fill: _,
        after: _,
        start: _,
        ready: _,
        states_readiness: _,
        complete: _,
        privileged: _,
        user: _,
        may_fail: _,
        log_limit: _,
        storage: _,
        terminal: _,
        callers_variables: _,
    } = group;
    vec![
        (Feature::Operations, "`operations`", operations.is_some()),
        (Feature::Nat, "`nat`", nat.is_some()),
        (Feature::Addresses, "`addresses`", *addresses > 1),
        (Feature::Addresses, "`address`", address.is_some()),
        (Feature::NewAddress, "`churn.new_address`", group.changes_address()),
        (Feature::Balance, "`balance`", *balance),
        (Feature::Lan, "`lan`", lan.is_some()),
        (Feature::Sysctl, "`sysctl`", !sysctls.is_empty()),
        (Feature::Image, "`image`", image.is_some()),
        (Feature::Files, "`files`", !files.is_empty()),
        (Feature::Setup, "`setup`", setup.is_some()),
        (Feature::LogPatterns, "events from log patterns", !patterns.is_empty()),
        of_text(&env.iter().map(|(_, value)| &**value).collect::<String>()),
        (Feature::Limits, "`limits`", *quota != Quota::default()),
        (Feature::CpuLimit, "`limits.cpu`", quota.cpu.is_some()),
        (Feature::Skew, "`skew`", skew.is_some()),
        (Feature::OwnDisk, "`own_disk`", *has_own_disk),
        (
            Feature::OwnDisk,
            "`power_cut`",
            churn.as_ref().is_some_and(|churn| churn.leave == Outage::PowerCut),
        ),
    ]
}

fn of_action(action: &Action) -> Option<Demand> {
    let Action::Begin(_, effect) = action else { return None };
    match effect {
        Effect::Outage(outage, _) => Some((Feature::OwnDisk, "`power_cut`", *outage == Outage::PowerCut)),
        Effect::Disk(_) => Some((Feature::OwnDisk, "the `disk` fault", true)),
        Effect::Skew(_) => Some((Feature::Skew, "`skew`", true)),
        Effect::Partition { .. } | Effect::Links(..) => None,
    }
}

fn of_text(text: &str) -> Demand {
    (Feature::SharedFolder, "`TESTBED_SHARED`", text.contains("TESTBED_SHARED"))
}

fn of_pipe(spec: &PipeSpec) -> [Demand; 10] {
    // A spec is another crate's, and cannot be taken apart whole. These are the keys that it is made from.
    let Extras {
        burst_loss: _,
        duplicate: _,
        corrupt: _,
        reorder: _,
        reorder_by: _,
        codel: _,
        ecn: _,
        mtu: _,
        capture: _,
        closed: _,
    } = Extras::default();
    let none = Probability::default();
    [
        (Feature::Reorder, "`reorder`", spec.reorder != none),
        (Feature::Mtu, "`mtu`", spec.mtu.is_some()),
        (Feature::Capture, "`capture`", spec.is_tapped),
        (Feature::LinkTraces, "link traces", spec.trace.is_some()),
        (Feature::BurstLoss, "`burst_loss`", spec.burst_loss.is_some()),
        (Feature::Duplicate, "`duplicate`", spec.duplicate != none),
        (Feature::Corrupt, "`corrupt`", spec.corrupt != none),
        (Feature::Codel, "CoDel", spec.codel),
        (Feature::Ecn, "`ecn`", spec.ecn),
        (Feature::LongJitter, "jitter above 2.1 s", spec.jitter.min(spec.delay) > LONG_JITTER),
    ]
}

/// What one way of running a plan has.
pub struct Support {
    /// With its article: "the sim engine".
    pub name: &'static str,
    pub remedy: &'static str,
    pub has: fn(Feature) -> bool,
}

impl Support {
    pub fn check(&self, plan: &Plan) -> Result<()> {
        let network = &plan.scenario.network;
        self.meet(&of_network(network)).map_err(|problem| problem.or_at(&network.place))?;
        for group in &plan.scenario.groups {
            self.meet(&of_group(group)).map_err(|problem| problem.or_at(&group.place))?;
        }
        for (_, command) in plan.commands() {
            self.meet(&[of_text(&command.to_string())]).map_err(|problem| problem.or_at(&command.place))?;
        }
        if plan.graph.pipes().map(|pipe| plan.graph.spec(pipe)).any(|spec| spec.ecn && !spec.codel) {
            let problem = network.place.problem("a link has `ecn`, and only CoDel marks packets");
            return Err(problem.help("give it `discipline: codel` too"));
        }
        plan.graph.pipes().try_for_each(|pipe| self.check_pipe(plan, plan.graph.spec(pipe)))?;
        self.check_steps(plan, &plan.schedule)
    }

    /// Refuses the faults that it does not have,
    /// and those that would give a link something that it cannot have.
    pub fn check_steps(&self, plan: &Plan, steps: &[Step]) -> Result<()> {
        for step in steps {
            let place =
                step.source.as_ref().map_or(&plan.scenario.network.place, |source| &source.entry.place);
            self.meet(of_action(&step.action).as_slice()).map_err(|problem| problem.or_at(place))?;
        }
        plan.check_hardware(steps)?;
        let mut tapped = PipeSpec::default();
        tapped.is_tapped = true;
        for step in steps {
            let Action::Begin(_, Effect::Links(change, links)) = &step.action else { continue };
            let (Some(set), Some(&(_, _, dice))) = (&change.set, links.first()) else { continue };
            let specs = set.apply(dice, Default::default());
            if specs.iter().any(|spec| spec.is_tapped)
                || set.apply(dice, [tapped; 2]).iter().any(|spec| !spec.is_tapped)
            {
                return Err(Problem::new("a fault cannot switch `capture` on or off")
                    .help("put it on the link itself"));
            }
            specs.iter().try_for_each(|spec| self.check_pipe(plan, spec))?;
        }
        Ok(())
    }

    fn check_pipe(&self, plan: &Plan, spec: &PipeSpec) -> Result<()> {
        let network = &plan.scenario.network;
        if let Some(mtu) = spec.mtu.filter(|&mtu| mtu < IPV6_MTU && network.ip.has_v6()) {
            let problem =
                network.place.problem(format!("a link has an MTU of {mtu}, and IPv6 needs {IPV6_MTU}"));
            return Err(problem.help("raise it, or use `ip: v4`"));
        }
        self.meet(&of_pipe(spec))
    }

    fn meet(&self, demands: &[Demand]) -> Result<()> {
        match demands.iter().find(|&&(feature, _, is_used)| is_used && !(self.has)(feature)) {
            Some((_, what, _)) => {
                Err(Problem::new(format!("{} does not have {what}", self.name)).help(self.remedy))
            }
            None => Ok(()),
        }
    }
}
