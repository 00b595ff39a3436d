//! `partition` and `heal`.

use std::collections::BTreeSet;

use rand::seq::SliceRandom;
use testbed_emulator::{Cut, NodeId};
use testbed_input::Shape::{Either, List, Map};
use testbed_input::shape::FLAG;
use testbed_input::{Key, Result, Section, Value, Yaml};

use super::kind::Kind;
use super::selection::{Fit, NODES};
use super::{Action, Effect, Fault, Picker, Selection};

pub(super) const PARTITION: Kind = Kind {
    key: Key(
        "partition",
        Either(&[List(&NODES), Map(&KEYS)]),
        "sets of nodes that cannot reach each other; `rest` is everyone else",
    ),
    read,
};

pub(super) const HEAL: Kind = Kind {
    key: Key(
        "heal",
        NODES,
        "ends the partitions that involve these nodes, or `all`; `links` undoes link changes",
    ),
    read: read_heal,
};

static KEYS: Section = Section {
    name: "a partition",
    keys: &[
        Key("sets", List(&NODES), "the sets of nodes"),
        Key("halves", NODES, "split these nodes in two at random"),
        Key("isolate", NODES, "cut each of these nodes off from every other node"),
        Key("ring", NODES, "let each of these nodes see a different majority of them"),
        Key("one_way", FLAG, "lose only the packets from a set to a later one"),
    ],
};

#[derive(Clone, Copy, PartialEq)]
enum Split {
    Sets,
    Halves,
    Isolate,
    Ring,
}

fn read(yaml: &Yaml) -> Result<Fault> {
    let mut split = Split::Sets;
    let mut nodes = yaml;
    let mut one_way = false;
    if yaml.is_map() {
        let fields = yaml.fields(&KEYS)?;
        (split, nodes) = fields.choose(&[
            ("sets", Split::Sets),
            ("halves", Split::Halves),
            ("isolate", Split::Isolate),
            ("ring", Split::Ring),
        ])?;
        one_way = fields.or_default("one_way")?;
        if split == Split::Ring {
            fields.forbid(&["one_way"], "for a ring")?;
        }
    }
    if split == Split::Sets && nodes.one_or_more().len() < 2 {
        return Err(nodes
            .problem("a partition needs two sets of nodes or more")
            .help("write `partition: [[a, b], rest]`"));
    }
    let selections = if split == Split::Sets { nodes.read()? } else { vec![nodes.read()?] };
    Ok(Fault::lasting(move |picker| {
        let sets = match split {
            Split::Sets => named_sets(picker, &selections)?,
            Split::Halves => {
                let mut nodes = shuffled(picker, &selections[0], 2)?;
                let second = nodes.split_off(nodes.len() / 2);
                vec![nodes, second]
            }
            Split::Isolate => {
                let nodes = picker.nodes(&selections[0], Fit::Online)?;
                let rest = picker.everyone_but(&nodes.iter().copied().collect());
                nodes.into_iter().map(|node| vec![node]).chain([rest]).collect()
            }
            Split::Ring => {
                let nodes = shuffled(picker, &selections[0], 4)?;
                let cut = Cut::ring_of_majorities(&nodes);
                return Ok(Effect::Partition {
                    cut,
                    sets: nodes.into_iter().map(|node| vec![node]).collect(),
                });
            }
        };
        Ok(Effect::Partition { cut: if one_way { Cut::one_way(&sets) } else { Cut::between(&sets) }, sets })
    }))
}

fn shuffled(picker: &mut dyn Picker, selection: &Selection, least: usize) -> Result<Vec<NodeId>> {
    let mut nodes = picker.nodes(selection, Fit::Online)?;
    if nodes.len() < least {
        return Err(selection.place.problem(format!("this kind of partition needs {least} nodes or more")));
    }
    nodes.shuffle(picker.rng());
    Ok(nodes)
}

/// Named sets are chosen first, then random picks from the nodes still free, then `rest`.
fn named_sets(picker: &mut dyn Picker, selections: &[Selection]) -> Result<Vec<Vec<NodeId>>> {
    let mut order: Vec<_> = selections.iter().enumerate().collect();
    order.sort_by_key(|(_, selection)| (selection.is_word("rest"), selection.pick.is_some()));
    let mut sets = vec![Vec::new(); selections.len()];
    let mut taken = BTreeSet::new();
    for (index, selection) in order {
        sets[index] = match selection.is_word("rest") {
            true => picker.everyone_but(&taken),
            false => picker.nodes_but(selection, &taken)?,
        };
        if let Some(&twice) = sets[index].iter().find(|&&node| !taken.insert(node)) {
            let message = format!("{} is in two sets of this partition", picker.name(twice));
            return Err(selection.place.problem(message).help("write `rest` for all the nodes not named"));
        }
    }
    Ok(sets)
}

fn read_heal(yaml: &Yaml) -> Result<Fault> {
    let names_nodes = match &yaml.value {
        Value::Text(word) if word == "links" => return Ok(Fault::instant(|_| Ok(Action::HealLinks))),
        Value::Text(word) => word != "true",
        Value::List(names) => !names.is_empty(),
        Value::Map(keys) => !keys.is_empty(),
        Value::Null => false,
    };
    let all = Yaml::from_text("all", &yaml.place);
    Fault::on_nodes(if names_nodes { yaml } else { &all }, Fit::Partitioned, Action::Heal)
}
