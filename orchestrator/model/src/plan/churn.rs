//! Gives each churning node its sessions, and turns them into steps.

use std::collections::BTreeSet;
use std::time::Duration;

use testbed_emulator::NodeId;
use testbed_input::words::composed;
use testbed_input::{Problem, Result, Yaml, one_of};

use super::names::pick;
use super::{Plan, Step, stream};
use crate::churn::{Host, Model, Session, Trace};
use crate::fault::{Action, Anchor, Moment, Outage};
use crate::scenario::Group;
use crate::scenario::churn::{Churn, ChurnSource, HostChoice};

const MAX_SESSIONS: f64 = 2_000_000.0;

/// A trace of `hosts` hosts that follow `model`. Each has a stream of its own, so that neither more
/// hosts nor a longer span changes what the others do.
pub fn model_trace(model: Model, hosts: u32, span: f64, seed: u64, group: &str) -> Result<Trace> {
    if f64::from(hosts) * model.expected_sessions(span) > MAX_SESSIONS {
        let problem =
            Problem::new(format!("this churn would have more than {MAX_SESSIONS} sessions, the limit"));
        return Err(problem.help("use fewer hosts, longer sessions or a shorter time"));
    }
    let host = |number| {
        let sessions = model.sessions(span, &mut stream(seed, &format!("churn {group} {number}")));
        Host { name: format!("{group}-{number}"), sessions }
    };
    let hosts: Vec<_> = (1..=hosts).map(host).collect();
    Ok(Trace {
        recorded_sessions: hosts.iter().map(|host| host.sessions.len()).sum(),
        hosts,
        span,
        ..Trace::default()
    })
}

pub(super) fn add_to(plan: &mut Plan) -> Result<()> {
    for (index, group) in plan.scenario.groups.iter().enumerate() {
        let Some(churn) = &group.churn else { continue };
        let horizon = plan.scenario.stop.horizon();
        if !churn.begin.is_zero() && horizon.is_some_and(|horizon| horizon <= churn.begin) {
            let problem = churn.place.problem("this churn begins after the run has ended");
            return Err(problem.help("bring `begin` forward, or give `stop` a later time"));
        }
        let run = horizon.map(|horizon| (horizon - churn.begin).as_secs_f64() * churn.speed);
        let length = churn.length.map(|length| length.as_secs_f64()).into_iter().chain(run).reduce(f64::min);
        let (hosts, window) = match &churn.source {
            ChurnSource::Model(model) => {
                let endless = || {
                    churn
                        .place
                        .problem("this churn would go on for ever")
                        .help("give it `for`, or give `stop` a time")
                };
                let length = length
                    .or(matches!(model, Model::Flash { .. }).then_some(f64::MAX))
                    .ok_or_else(endless)?;
                let trace = model_trace(*model, group.size(), length, plan.scenario.seed, &group.name);
                (
                    trace.map_err(|problem| problem.or_at(&churn.place))?.hosts,
                    Session { up: 0.0, down: length },
                )
            }
            ChurnSource::Trace { trace, from, hosts } => {
                let from = from.as_secs_f64();
                plan.warnings.extend(
                    trace.repairs.iter().map(|repair| format!("in the trace of {}, {repair}", group.name)),
                );
                if length.is_some_and(|length| from + length > trace.span) {
                    let left = churn.begin.as_secs_f64() + (trace.span - from) / churn.speed;
                    plan.warnings.push(format!(
                        "the trace of {} ends {left:.1} s into the run; its hosts then stay as they are",
                        group.name
                    ));
                }
                let window = Session {
                    up: from,
                    down: length.map_or(trace.span, |length| trace.span.min(from + length)),
                };
                (choose_hosts(trace, hosts, window, group, churn, plan.scenario.seed)?, window)
            }
        };
        for (node, host) in plan.members(index).zip(hosts) {
            let record = &mut plan.nodes[node.index()];
            record.online_at_start =
                host.sessions.iter().any(|session| session.up <= window.up && window.up < session.down);
            record.host = matches!(churn.source, ChurnSource::Trace { .. }).then_some(host.name);
            plan.schedule.extend(steps(node, &host.sessions, window, churn));
        }
    }
    Ok(())
}

/// The steps by which a node follows the part of its host's sessions that lies in `window`.
fn steps(node: NodeId, sessions: &[Session], window: Session, churn: &Churn) -> Vec<Step> {
    let changes = sessions.iter().flat_map(|session| [(session.up, None), (session.down, Some(churn.leave))]);
    let moment = |offset| Moment { anchor: Anchor::Start, offset };
    let (mut steps, mut left) = (Vec::new(), None);
    // What happens at the window's very end is only the end of observation.
    for (time, outage) in changes.filter(|&(time, _)| window.up < time && time < window.down) {
        let offset = Duration::try_from_secs_f64((time - window.up) / churn.speed).unwrap_or(Duration::MAX);
        let at = moment(offset.saturating_add(churn.begin));
        match (outage, left) {
            (Some(_), _) => left = Some(at.offset),
            // A new address takes a new machine. The old one outlasts `kill` and `stop`,
            // so it goes late in the absence.
            (None, Some(left)) if churn.new_address && !churn.leave.takes_machine() => {
                let preparing = Step::preparing(vec![node], at, left + (at.offset - left) / 2);
                steps.extend([Step::new(preparing.at, Action::Churn(node, Some(Outage::Crash))), preparing]);
            }
            (None, _) => steps.push(Step::preparing(vec![node], at, left.unwrap_or_default())),
        }
        steps.push(Step::new(at, Action::Churn(node, outage)));
    }
    steps
}

/// What churn does to one group, before any fault.
pub struct Population {
    /// The joins and the leaves.
    pub changes: usize,
    /// The average over `span`, which lasts as long as the run can, or else until the last change.
    pub mean_online: f64,
    pub span: Duration,
}

impl Plan {
    pub fn population(&self, group: usize) -> Population {
        let changes = self.schedule.iter().filter_map(|step| match step.action {
            Action::Churn(node, outage) if self.node(node).group == group => {
                Some((step.at.offset, node, outage))
            }
            _ => None,
        });
        let mut online: BTreeSet<_> =
            self.members(group).filter(|&node| self.node(node).online_at_start).collect();
        let mut count = 0;
        let mut last = Duration::ZERO;
        let mut node_seconds = 0.0;
        for (at, node, outage) in changes {
            node_seconds += online.len() as f64 * (at - last).as_secs_f64();
            count += usize::from(if outage.is_none() { online.insert(node) } else { online.remove(&node) });
            last = at;
        }
        let span = self.scenario.stop.horizon().unwrap_or(last);
        node_seconds += online.len() as f64 * span.saturating_sub(last).as_secs_f64();
        let mean_online =
            if span.is_zero() { online.len() as f64 } else { node_seconds / span.as_secs_f64() };
        Population { changes: count, mean_online, span }
    }
}

fn choose_hosts(
    trace: &Trace,
    choice: &HostChoice,
    window: Session,
    group: &Group,
    churn: &Churn,
    seed: u64,
) -> Result<Vec<Host>> {
    let count = group.size() as usize;
    let mut rng = stream(seed, &format!("churn {}", group.name));
    let all = 0..trace.hosts.len();
    let is_active = |&host: &usize| {
        trace.hosts[host].sessions.iter().any(|session| session.up < window.down && session.down > window.up)
    };
    let chosen = match choice {
        HostChoice::First => all.take(count).collect(),
        HostChoice::Random => pick(all.collect(), count, &mut rng),
        HostChoice::Active => pick(all.filter(is_active).collect(), count, &mut rng),
        HostChoice::Named(names) => {
            let find = |name: &Yaml| {
                let text = name.text()?;
                let known = || trace.hosts.iter().map(|host| &*host.name);
                let unknown = || {
                    name.problem(format!("the trace has no host `{text}`"))
                        .help(one_of(text, known().chain(["random", "active", "first"])))
                };
                known().position(|host| host == composed(text)).ok_or_else(unknown)
            };
            names.iter().map(find).collect::<Result<Vec<_>>>()?
        }
    };
    if chosen.len() != count {
        let message =
            format!("{} has {count} nodes, but the trace gives {} hosts for them", group.name, chosen.len());
        return Err(churn.place.problem(message).help(format!("set `count: {}`", chosen.len())));
    }
    Ok(chosen.into_iter().map(|host| trace.hosts[host].clone()).collect())
}
