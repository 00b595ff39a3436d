//! The faults in force. Every state is worked out afresh from them, so that however faults overlap,
//! ending them all gives the baseline.

use std::collections::BTreeMap;

use testbed_emulator::{Cut, Graph, LinkId, NodeId, PipeSpec, Time};
use testbed_model::fault::{Effect, FaultId, Outage};
use testbed_model::hardware::{Hardware, Skew};

#[derive(Debug)]
pub struct Faults {
    /// In the order they began, and with when.
    active: Vec<((FaultId, Time), Effect)>,
    /// By node: how churn has it away. The timeline cannot bring such a node back.
    away: Vec<Option<Outage>>,
}

impl Faults {
    pub fn new(online: impl Iterator<Item = bool>) -> Self {
        Self { active: Vec::new(), away: online.map(|online| (!online).then_some(Outage::Crash)).collect() }
    }

    pub fn begin(&mut self, id: FaultId, at: Time, effect: Effect) {
        self.active.push(((id, at), effect));
    }

    pub fn active(&self) -> impl Iterator<Item = (Time, &Effect)> {
        let is_spent = |effect: &Effect| matches!(effect, Effect::Links(_, links) if links.is_empty());
        self.active
            .iter()
            .map(|((_, since), effect)| (*since, effect))
            .filter(move |(_, effect)| !is_spent(effect))
    }

    /// Returns what was left of the effect.
    pub fn end(&mut self, id: FaultId) -> Option<Effect> {
        self.active.extract_if(.., |((active, _), _)| *active == id).next().map(|(_, effect)| effect)
    }

    pub fn set_away(&mut self, node: NodeId, outage: Option<Outage>) {
        self.away[node.index()] = outage;
    }

    pub fn is_away(&self, node: NodeId) -> bool {
        self.away[node.index()].is_some()
    }

    pub fn is_partitioned(&self, node: NodeId) -> bool {
        self.active.iter().any(|(_, effect)| match effect {
            Effect::Partition { sets, .. } => sets.iter().any(|set| set.contains(&node)),
            _ => false,
        })
    }

    /// Frees `nodes`, which are in order, from the outages that `which` accepts.
    pub fn lift(&mut self, nodes: &[NodeId], which: impl Fn(Outage) -> bool) {
        self.active.retain_mut(|(_, effect)| match effect {
            Effect::Outage(outage, victims) if which(*outage) => {
                victims.retain(|victim| nodes.binary_search(victim).is_err());
                !victims.is_empty()
            }
            _ => true,
        });
    }

    /// Ends the partitions that involve any of `nodes`, which are in order. Says whether there were any.
    pub fn heal(&mut self, nodes: &[NodeId]) -> bool {
        let involves =
            |sets: &[Vec<NodeId>]| sets.iter().flatten().any(|node| nodes.binary_search(node).is_ok());
        self.active
            .extract_if(.., |(_, effect)| matches!(effect, Effect::Partition { sets, .. } if involves(sets)))
            .count()
            > 0
    }

    pub fn heal_links(&mut self) {
        self.active.retain(|(_, effect)| !matches!(effect, Effect::Links(..)));
    }

    /// Frees `links`, which are in order, from the faults that took them down.
    pub fn bring_up(&mut self, links: &[LinkId]) {
        for (_, effect) in &mut self.active {
            if let Effect::Links(change, victims) = effect
                && change.down
            {
                victims.retain(|(victim, ..)| links.binary_search(victim).is_err());
            }
        }
    }

    /// The worst that is being done to a node.
    pub fn outage(&self, node: NodeId) -> Option<Outage> {
        let outages = self.active.iter().filter_map(|(_, effect)| match effect {
            Effect::Outage(outage, victims) => victims.binary_search(&node).ok().map(|_| *outage),
            _ => None,
        });
        outages.chain(self.away[node.index()]).max()
    }

    /// The node's clock and disk, if its clock has `skew` without any fault.
    pub fn hardware(&self, node: NodeId, skew: Skew) -> Hardware {
        fn of<T: Copy + Default>(node: NodeId, victims: &[(NodeId, T)]) -> T {
            victims
                .binary_search_by_key(&node, |victim| victim.0)
                .map_or(T::default(), |index| victims[index].1)
        }
        self.active.iter().fold(
            Hardware { skew, ..Hardware::default() },
            |hardware, (_, effect)| match effect {
                Effect::Skew(victims) => Hardware { skew: hardware.skew.and(of(node, victims)), ..hardware },
                Effect::Disk(victims) => Hardware { disk: hardware.disk.and(of(node, victims)), ..hardware },
                _ => hardware,
            },
        )
    }

    pub fn cuts(&self) -> Vec<Cut> {
        let cut = |(_, effect): &(_, Effect)| {
            if let Effect::Partition { cut, .. } = effect { Some(cut.clone()) } else { None }
        };
        self.active.iter().filter_map(cut).collect()
    }

    /// The links that faults have touched, as they now are.
    pub fn links(&self, graph: &Graph) -> BTreeMap<LinkId, [PipeSpec; 2]> {
        let (mut links, mut down) = (BTreeMap::new(), Vec::new());
        for (_, effect) in &self.active {
            let Effect::Links(change, victims) = effect else { continue };
            for &(link, is_reversed, dice) in victims {
                let pipes = links.entry(link).or_insert_with(|| link.pipes().map(|pipe| *graph.spec(pipe)));
                for (direction, pipe) in pipes.iter_mut().enumerate() {
                    *pipe = change
                        .set
                        .as_ref()
                        .map_or(*pipe, |set| set.0[direction ^ usize::from(is_reversed)].apply(dice, *pipe));
                    *pipe = change.scale.as_ref().map_or(*pipe, |scale| scale.apply(dice, *pipe));
                }
                down.extend(change.down.then_some(link));
            }
        }
        // Links that are down come last, so that no `closed: false` opens a link that another fault holds
        // down.
        for link in down {
            links.entry(link).and_modify(|pipes| pipes.iter_mut().for_each(|pipe| pipe.down = true));
        }
        links
    }
}
