//! Kollaps's dynamic events, as a timeline.

use serde_json::{Value, json};
use testbed_input::{Record, Result, Yaml};

use super::experiment::{Experiment, report};
use super::links::Links;
use crate::import::draft::{Draft, time};

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Join,
    Leave,
    Crash,
    Disconnect,
    Reconnect,
}

fn action(event: &Record) -> Result<Action> {
    let actions = [
        ("join", Action::Join),
        ("leave", Action::Leave),
        ("crash", Action::Crash),
        ("disconnect", Action::Disconnect),
        ("reconnect", Action::Reconnect),
    ];
    Yaml::from_text(event.need("action")?, &event.place).choice("an action", &actions)
}

fn whole_number(record: &Record, name: &str) -> Result<usize> {
    let read = |text| Yaml::from_text(text, &record.place).integer(1..=100_000);
    Ok(record.get(name).map_or(Ok(1), read)? as usize)
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unused,
    Joined,
    Disconnected,
    Gone,
}

/// A service's replicas. Where Kollaps picks some at random, here it is the first that can.
pub(super) struct Replicas<'a> {
    name: &'a str,
    pub count: usize,
    is_reused: bool,
    /// When all of them join, if they do so at once and only once.
    together: Option<f64>,
    has_joins: bool,
    states: Vec<State>,
}

impl<'a> Replicas<'a> {
    /// If any join, there are as many as the events need.
    pub fn new(name: &'a str, service: &Record, experiment: &Experiment) -> Result<Self> {
        let is_reused = service.get("reuse").is_none_or(|reuse| reuse == "true");
        let mut present = 0;
        let mut most = 0;
        let mut joins = Vec::new();
        for (at, event) in
            experiment.events.iter().flatten().filter(|(_, event)| event.get("name") == Some(name))
        {
            let amount = whole_number(event, "amount")?;
            match action(event)? {
                Action::Join => {
                    joins.push(*at);
                    present += amount;
                }
                Action::Leave | Action::Crash if is_reused => present -= amount.min(present),
                Action::Leave | Action::Crash | Action::Disconnect | Action::Reconnect => {}
            }
            most = most.max(present);
        }
        let count = if joins.is_empty() { whole_number(service, "replicas")? } else { most };
        if count > 100_000 {
            return Err(service.place.problem("this service has more than 100000 replicas, the limit"));
        }
        let together = match joins[..] {
            [] => experiment.events.is_none().then_some(0.0),
            [at] => Some(at),
            _ => None,
        };
        Ok(Self {
            name,
            count,
            is_reused,
            together,
            has_joins: !joins.is_empty(),
            states: vec![State::Unused; count],
        })
    }

    /// The group's `start`.
    pub fn start(&self, draft: &mut Draft) -> Option<String> {
        if !self.has_joins && self.together.is_none() {
            draft.note(self.name, "never starts, as in Kollaps, since no event has it join");
        }
        self.together.map_or(Some("manual".to_owned()), |at| (at > 0.0).then(|| time(at)))
    }

    fn apply(&mut self, at: f64, event: &Record, draft: &mut Draft) -> Result<()> {
        let action = action(event)?;
        let amount = whole_number(event, "amount")?;
        let (from, to): (&[_], _) = match action {
            Action::Join if self.is_reused => (&[State::Unused, State::Gone], State::Joined),
            Action::Join => (&[State::Unused], State::Joined),
            Action::Leave | Action::Crash => (&[State::Joined, State::Disconnected], State::Gone),
            Action::Disconnect => (&[State::Joined], State::Disconnected),
            Action::Reconnect => (&[State::Disconnected], State::Joined),
        };
        let chosen: Vec<_> =
            (0..self.count).filter(|&index| from.contains(&self.states[index])).take(amount).collect();
        if chosen.len() < amount {
            let message =
                format!("this is for {amount} of {}, and only {} can do so by then", self.name, chosen.len());
            return Err(event.place.problem(message));
        }
        for &index in chosen.iter() {
            self.states[index] = to;
        }
        let group = draft.group(self.name).unwrap_or_default().to_owned();
        let nodes: Value = if amount == self.count {
            group.into()
        } else {
            draft.note(
                self.name,
                "an event for some of its replicas takes the first that it can, and not random ones",
            );
            chosen.iter().map(|index| format!("{group}-{}", index + 1)).collect()
        };
        match action {
            Action::Join if self.together.is_some() => {}
            Action::Join => draft.add_step(at, "start", nodes),
            Action::Leave => {
                draft.note("", "a replica that leaves gets SIGTERM, where Kollaps kills it as in a crash");
                draft.add_step(at, "stop", nodes);
            }
            // Kollaps kills the processes and leaves the container, so peers see their connections end.
            Action::Crash => draft.add_step(at, "kill", nodes),
            Action::Disconnect => draft.add_step(at, "link", json!({ "node": nodes, "state": "down" })),
            Action::Reconnect => draft.add_step(at, "link", json!({ "node": nodes, "state": "up" })),
        }
        Ok(())
    }
}

pub(super) fn add_all(
    experiment: &Experiment,
    services: &mut [Replicas<'_>],
    draft: &mut Draft,
) -> Result<()> {
    let mut links = Links::new(experiment);
    for (at, event) in experiment.events.iter().flatten() {
        report(
            event,
            "time name action amount origin dest latency upload download jitter drop network",
            "events",
            draft,
        );
        let is_up = || match action(event)? {
            Action::Join => Ok(true),
            Action::Leave => Ok(false),
            Action::Crash | Action::Disconnect | Action::Reconnect => {
                Err(event.place.problem("a link or a bridge can only join or leave"))
            }
        };
        match event.get("name") {
            Some(bridge) if experiment.is_bridge(bridge) => links.set_bridge(*at, bridge, is_up()?, draft),
            Some(name) => match services.iter_mut().find(|service| service.name == name) {
                Some(service) => service.apply(*at, event, draft)?,
                None => draft.note(name, "its events are left out, since it is not in the scenario"),
            },
            None if event.get("action").is_some() => links.set_link(*at, event, is_up()?, draft)?,
            None => links.change(*at, event, draft)?,
        }
    }
    let have_all_gone =
        services.iter().flat_map(|service| &service.states).all(|state| *state == State::Gone);
    match experiment.events.iter().flatten().last().filter(|_| have_all_gone) {
        // A second more, so that the last event comes before the end.
        Some((last, _)) => draft.stop_after = Some(last + 1.0),
        None => draft.advice = "The experiment has no end. To give it one:\nstop: { after: 60s }".to_owned(),
    }
    Ok(())
}
