//! A repetition of a timeline entry, written back as plain entries: those with fixed times, named victims and
//! no ranges.
//!
//! Each starts from the text that the user wrote, and replaces only what was drawn. So a fault keeps all its
//! other keys without this module knowing them.

use std::time::Duration;

use indexmap::IndexMap;
use testbed_emulator::{Cut, LinkId, NodeId, Probability, Rate, Vertex};
use testbed_input::{FromYaml, Value, Yaml};

use super::Plan;
use crate::fault::{Action, Anchor, Choice, Effect, Moment, exact_time};
use crate::hardware::Amounts;
use crate::link::{Capacity, Continuous, Dice, Spread};

impl Plan {
    /// The entries that do `action` at `at`, whatever the seed. There are none if it has no victim.
    pub fn plain_entries(
        &self,
        choice: &Choice,
        at: Moment,
        lasts: Option<Duration>,
        action: &Action,
    ) -> Vec<Yaml> {
        let place = &choice.written.place;
        let entry = |fault| {
            let mut entry = Yaml::empty_map(place);
            entry.set("at", Yaml::from_text(self.moment_text(at), place));
            if let Some(lasts) = lasts {
                entry.set("for", Yaml::from_text(exact_time(lasts), place));
            }
            entry.set(choice.kind, fault);
            entry
        };
        self.plain_faults(&choice.written, action).into_iter().map(entry).collect()
    }

    /// A moment as a scenario has it.
    pub fn moment_text(&self, Moment { anchor, offset }: Moment) -> String {
        match anchor {
            Anchor::Start => exact_time(offset),
            _ if offset.is_zero() => self.name_of_anchor(anchor).to_owned(),
            _ => format!("{} + {}", self.name_of_anchor(anchor), exact_time(offset)),
        }
    }

    fn plain_faults(&self, written: &Yaml, action: &Action) -> Vec<Yaml> {
        match action {
            Action::Begin(_, Effect::Outage(_, nodes))
            | Action::Start(nodes)
            | Action::Restart(nodes)
            | Action::Resume(nodes)
            | Action::Heal(nodes)
            | Action::Exec(nodes, _)
            | Action::Wait(nodes, _) => self.aimed(nodes.iter().map(|&node| (node, written.clone()))),
            Action::Begin(_, Effect::Partition { cut, sets }) => self.partitions(written, cut, sets),
            Action::Begin(_, Effect::Links(_, links)) => self.link_changes(
                links.iter().map(|&(link, is_reversed, dice)| (link, is_reversed, with_dice(written, dice))),
            ),
            Action::Begin(_, Effect::Skew(victims)) => {
                self.aimed(victims.iter().map(|&(node, skew)| (node, with_amounts(written, skew.amounts()))))
            }
            Action::Begin(_, Effect::Disk(victims)) => {
                self.aimed(victims.iter().map(|&(node, disk)| (node, with_amounts(written, disk.amounts()))))
            }
            Action::LinkUp(links) => {
                self.link_changes(links.iter().map(|&link| (link, false, written.clone())))
            }
            Action::HealLinks => vec![written.clone()],
            Action::Mark
            | Action::End(_)
            | Action::Close(_)
            | Action::Finish
            | Action::Prepare(_)
            | Action::Churn(..) => Vec::new(),
        }
    }

    /// Takes each victim with its own copy of the fault, and names together those whose copies are the same.
    fn aimed(&self, victims: impl Iterator<Item = (NodeId, Yaml)>) -> Vec<Yaml> {
        let mut alike = IndexMap::<_, (Yaml, Vec<_>)>::new();
        for (node, fault) in victims {
            alike.entry(fault.to_line()).or_insert((fault, Vec::new())).1.push(node);
        }
        let aim = |(mut fault, nodes): (Yaml, Vec<_>)| {
            let names = self.names(&nodes, &fault);
            match fault.get_mut("node") {
                Some(selection) => *selection = names,
                None => fault = names,
            }
            fault
        };
        alike.into_values().map(aim).collect()
    }

    fn names(&self, nodes: &[NodeId], written: &Yaml) -> Yaml {
        let name = |&node| Yaml::from_text(&self.node(node).name, &written.place);
        match nodes {
            [node] => name(node),
            _ => Yaml::from_items(nodes.iter().map(name), &written.place),
        }
    }

    fn partitions(&self, written: &Yaml, cut: &Cut, sets: &[Vec<NodeId>]) -> Vec<Yaml> {
        let place = &written.place;
        let partition = |sets: &[Vec<NodeId>]| {
            let sets: Vec<_> = sets.iter().filter(|set| !set.is_empty()).collect();
            let mut named: Vec<_> = sets.iter().map(|set| self.names(set, written)).collect();
            let has_everyone = sets.iter().map(|set| set.len()).sum::<usize>() == self.nodes.len();
            if has_everyone && written.get("halves").is_none() && sets.last()?.len() > 1 {
                *named.last_mut()? = Yaml::from_text("rest", place);
            }
            let named = (sets.len() > 1).then(|| Yaml::from_items(named, place))?;
            let Some(one_way) = written.get("one_way") else { return Some(named) };
            let mut partition = Yaml::empty_map(place);
            partition.set("sets", named);
            partition.set("one_way", one_way.clone());
            Some(partition)
        };
        if written.get("ring").is_none() {
            return partition(sets).into_iter().collect();
        }
        // A ring's order is always drawn, so each node is cut off from the later ones that it cannot see.
        let ring = sets.concat();
        let cut_off = |(index, &node): (usize, &NodeId)| {
            let unseen = ring[index + 1..].iter().copied().filter(|&other| cut.blocks(node, other));
            partition(&[vec![node], unseen.collect()])
        };
        ring.iter().enumerate().filter_map(cut_off).collect()
    }

    /// Takes each link, whether it was named from its second end, and its own copy of the fault.
    fn link_changes(&self, links: impl Iterator<Item = (LinkId, bool, Yaml)>) -> Vec<Yaml> {
        let (mut of_routers, mut of_nodes) = (Vec::new(), Vec::new());
        for (link, is_reversed, mut fault) in links {
            let pipe = link.pipes()[usize::from(is_reversed)];
            let place = fault.place.clone();
            let ends = [self.graph.tail(pipe), self.graph.head(pipe)];
            fault.remove("pick");
            if let Vertex::Node(node) = ends[0] {
                // A `pick` falls on the nodes' own links where there are no others,
                // and those call their directions otherwise.
                if let Some(set) = fault.get_mut("set") {
                    for (picked, own) in [("forward", "up"), ("reverse", "down")] {
                        if let Some(settings) = set.remove(picked) {
                            set.set(own, settings);
                        }
                    }
                }
                fault.set("node", Yaml::empty_map(&place));
                of_nodes.push((node, fault));
            } else {
                let routers = ends.map(|end| Yaml::from_text(self.name_of(end), &place));
                fault.set("between", Yaml::from_items(routers, &place));
                of_routers.push(fault);
            }
        }
        [of_routers, self.aimed(of_nodes.into_iter())].concat()
    }
}

/// A `skew` or `disk` fault with the amounts that one node has drawn, and a place for its victims.
fn with_amounts(written: &Yaml, amounts: Amounts) -> Yaml {
    let mut fault = Yaml::empty_map(&written.place);
    fault.set("node", Yaml::empty_map(&written.place));
    for (key, value) in amounts {
        fault.set(&key, Yaml::from_text(value, &written.place));
    }
    fault
}

/// A `link` fault with the values that one link has drawn.
fn with_dice(written: &Yaml, dice: Dice) -> Yaml {
    fn settle_pipe(pipe: &mut Yaml, Dice([rate, delay, jitter, loss]): Dice) {
        if let Some(written) = pipe.get_mut("rate").filter(|rate| rate.is_map() || is_range(rate))
            && let Ok(capacity) = Capacity::from_yaml(written)
        {
            written.value = Value::Text(capacity.at(rate).exact());
        }
        settle::<Duration>(pipe, "delay", delay);
        settle::<Duration>(pipe, "jitter", jitter);
        settle::<Probability>(pipe, "loss", loss);
    }
    let mut fault = written.clone();
    if let Some(set) = fault.get_mut("set") {
        settle_pipe(set, dice);
        for direction in ["forward", "reverse", "up", "down"] {
            if let Some(pipe) = set.get_mut(direction) {
                settle_pipe(pipe, dice);
            }
        }
    }
    if let Some(scale) = fault.get_mut("scale") {
        for (key, quantile) in ["rate", "delay", "jitter", "loss"].into_iter().zip(dice.0) {
            settle::<f64>(scale, key, quantile);
        }
    }
    fault
}

fn settle<T: Continuous + Exact>(fault: &mut Yaml, key: &str, quantile: f64) {
    if let Some(Ok(range)) = fault.get(key).map(Yaml::read::<Spread<T>>) {
        put_drawn(fault, key, &range.at(quantile));
    }
}

/// Replaces the range at `key`, if there is one, by what was drawn from it.
fn put_drawn(fault: &mut Yaml, key: &str, drawn: &impl Exact) {
    if let Some(range) = fault.get_mut(key).filter(|written| is_range(written)) {
        range.value = Value::Text(drawn.exact());
    }
}

fn is_range(written: &Yaml) -> bool {
    written.as_text().is_some_and(|text| text.contains(".."))
}

/// A quantity that can be written so that it is read back the same.
trait Exact {
    fn exact(&self) -> String;
}

impl Exact for f64 {
    fn exact(&self) -> String {
        self.to_string()
    }
}

impl Exact for Duration {
    fn exact(&self) -> String {
        exact_time(*self)
    }
}

impl Exact for Probability {
    fn exact(&self) -> String {
        format!("{}%", self.fraction() * 100.0)
    }
}

impl Exact for Rate {
    fn exact(&self) -> String {
        self.bits_per_second().map_or("unlimited".to_owned(), |bits| format!("{bits}bit"))
    }
}
