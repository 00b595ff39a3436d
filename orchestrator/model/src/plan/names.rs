//! From the names in a scenario to nodes and routers.

use std::collections::{BTreeSet, HashMap};

use rand::seq::SliceRandom;
use testbed_emulator::{NodeId, RouterId};
use testbed_input::words::composed;
use testbed_input::{Place, Problem, Result, Yaml, one_of};

use super::{Plan, Stream};
use crate::fault::{Amount, Selection};
use crate::scenario::Group;
use crate::topology::Topology;

#[derive(Debug)]
pub(super) struct Names {
    nodes: HashMap<String, NodeId>,
    /// A name stands for one router, and an alias may for several.
    routers: HashMap<String, Vec<RouterId>>,
}

pub(super) fn node_name(group: &Group, number: u32) -> String {
    if group.count.is_some() { format!("{}-{number}", group.name) } else { group.name.clone() }
}

impl Names {
    pub fn new(groups: &[Group], topology: &Topology) -> Result<Self> {
        let mut nodes = HashMap::new();
        for group in groups {
            for number in 1..=group.size() {
                // Host names are the same in any letter case.
                let name = node_name(group, number).to_lowercase();
                if nodes.insert(name.clone(), NodeId(nodes.len() as u32)).is_some() {
                    return Err(group
                        .place
                        .problem(format!("two nodes would be called `{name}`"))
                        .help("rename one of their groups"));
                }
            }
        }
        if let Some(group) = groups
            .iter()
            .find(|group| group.count.is_some() && nodes.contains_key(&group.name.to_lowercase()))
        {
            return Err(group
                .place
                .problem(format!("`{}` would be both a group and a node", group.name))
                .help("rename the group"));
        }
        let mut routers = HashMap::<_, Vec<_>>::new();
        let numbered = || (0..).map(RouterId).zip(&topology.routers);
        for (id, router) in numbered() {
            router
                .aliases
                .iter()
                .for_each(|alias| routers.entry(composed(alias).into_owned()).or_default().push(id));
        }
        routers.extend(numbered().map(|(id, router)| (composed(&router.name).into_owned(), vec![id])));
        Ok(Self { nodes, routers })
    }
}

impl Plan {
    pub fn node_named(&self, name: &str) -> Result<NodeId> {
        self.names.nodes.get(&name.to_lowercase()).copied().ok_or_else(|| {
            let help = match self.scenario.groups.iter().find(|group| group.name == name) {
                Some(group) => {
                    format!("that is a group, whose nodes are {name}-1 to {name}-{}", group.size())
                }
                None => one_of(name, self.nodes.iter().map(|node| &*node.name)),
            };
            Problem::new(format!("there is no node `{name}`")).help(help)
        })
    }

    pub(super) fn router_named(&self, name: &Yaml) -> Result<RouterId> {
        let text = name.text()?;
        let help = || one_of(text, self.topology.routers.iter().map(|router| &*router.name));
        match self.names.routers.get(&*composed(text)).map(Vec::as_slice) {
            Some(&[router]) => Ok(router),
            Some(several) => {
                let names = several.iter().map(|router| &*self.topology.routers[router.index()].name);
                Err(name
                    .problem(format!("{} routers are labelled `{text}`", several.len()))
                    .help(format!("name one by its id: {}", names.take(20).collect::<Vec<_>>().join(", "))))
            }
            None => Err(name.problem(format!("there is no router `{text}`")).help(help())),
        }
    }

    /// The nodes that a selection names, before any pick.
    pub(super) fn candidates(&self, selection: &Selection) -> Result<Vec<NodeId>> {
        let mut nodes = BTreeSet::new();
        let groups = || self.scenario.groups.iter().map(|group| &*group.name);
        for name in &selection.names {
            let text = name.text()?;
            match (groups().position(|group| group == text), self.names.nodes.get(&text.to_lowercase())) {
                (Some(group), _) => nodes.extend(self.members(group)),
                (None, Some(&node)) => nodes.extend([node]),
                (None, None) if text == "all" => nodes.extend(self.graph.nodes()),
                (None, None) => {
                    let known = groups().chain(
                        self.nodes
                            .iter()
                            .map(|node| &*node.name)
                            .filter(|name| groups().all(|group| group != *name)),
                    );
                    return Err(name
                        .problem(format!("there is no node or group `{text}`"))
                        .help(one_of(text, known)));
                }
            }
        }
        Ok(nodes.into_iter().collect())
    }
}

/// A share is rounded to the nearest whole, and to at least one unless it is zero.
pub(super) fn how_many(amount: Amount, among: usize, place: &Place) -> Result<usize> {
    match amount {
        Amount::Count(count) if count as usize > among => {
            Err(place.problem(format!("{count} cannot be picked from {among}")))
        }
        Amount::Count(count) => Ok(count as usize),
        Amount::Share(share) => {
            Ok(((share.fraction() * among as f64).round() as usize).max((share.fraction() > 0.0).into()))
        }
    }
}

/// Up to `count` of `items`, in order.
pub(super) fn pick<T: Ord>(mut items: Vec<T>, count: usize, rng: &mut Stream) -> Vec<T> {
    items.shuffle(rng);
    items.truncate(count);
    items.sort_unstable();
    items
}
