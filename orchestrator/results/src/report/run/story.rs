//! What happened to each node, as strokes of colour along the run's time.

use std::collections::HashSet;

use crate::metrics::{Ledger, Phase};

/// Later ones are painted over earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ink {
    Idle,
    Running,
    Skewed,
    FaultyDisk,
    /// The sides of a partition take these in turn.
    Side1,
    Side2,
    Side3,
    Paused,
    Down,
    Delivered,
    Published,
    Failed,
}

/// In the order of [`Ink`], each with its colour and its meaning.
pub const INKS: [(Ink, &str, &str); 12] = [
    (Ink::Idle, "#e1e5ea", "no program"),
    (Ink::Running, "#b3d7f2", "running"),
    (Ink::Skewed, "#5fc4bd", "skewed clock"),
    (Ink::FaultyDisk, "#c69a5b", "faulty disk"),
    (Ink::Side1, "#d2b5e8", "side 1 of a partition"),
    (Ink::Side2, "#f7cf94", "side 2"),
    (Ink::Side3, "#b7e0c4", "side 3"),
    (Ink::Paused, "#8c959f", "paused"),
    (Ink::Down, "#f08a84", "taken down"),
    (Ink::Delivered, "#005a9c", "delivers or completes"),
    (Ink::Published, "#000000", "publishes"),
    (Ink::Failed, "#cf222e", "fails"),
];
const SIDES: [Ink; 3] = [Ink::Side1, Ink::Side2, Ink::Side3];

impl Ink {
    /// Whether this ink marks a moment, and not a stretch of time.
    pub fn is_moment(self) -> bool {
        matches!(self, Self::Delivered | Self::Published | Self::Failed)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stroke {
    pub ink: Ink,
    pub from: f64,
    pub to: f64,
}

pub type Story = Vec<Stroke>;

#[derive(Clone, Copy)]
enum Change {
    Enters(Phase),
    /// With the index of the fault that began the partition.
    Cut(usize, Ink),
    Healed(usize),
    /// A fault of its clock or its disk begins, or ends.
    Impaired(Ink),
    Repaired(Ink),
}

pub fn of_each_node(ledger: &Ledger) -> Vec<Story> {
    let phases = ledger.course.phases.iter();
    let mut changes: Vec<Vec<_>> = phases
        .map(|phases| phases.iter().map(|&(at, phase)| (at, Change::Enters(phase))).collect())
        .collect();
    add_partitions(ledger, &mut changes);
    add_hardware_faults(ledger, &mut changes);
    let mut stories: Vec<_> = changes.into_iter().map(|changes| stretches(changes, ledger.now)).collect();

    let mut mark = |node: usize, ink, at| stories[node].push(Stroke { ink, from: at, to: at });
    for item in ledger.items.values() {
        for (&node, &at) in &item.delivered {
            mark(node, Ink::Delivered, at);
        }
        if let Some(publication) = item.published.as_ref() {
            mark(publication.by, Ink::Published, publication.at);
        }
    }
    for (index, node) in ledger.nodes.iter().enumerate() {
        if let Some(at) = node.completed {
            mark(index, Ink::Delivered, at);
        }
    }
    for &(at, node) in &ledger.course.failures {
        mark(node, Ink::Failed, at);
    }
    stories
}

fn add_partitions(ledger: &Ledger, changes: &mut [Vec<(f64, Change)>]) {
    let members = |set: &[String]| set.iter().filter_map(|name| ledger.index_of(name)).collect::<Vec<_>>();
    let mut in_force = Vec::new();
    for (index, (at, fault)) in ledger.faults.iter().enumerate() {
        if fault.action == "partition" {
            in_force.push((index, &fault.nodes));
            for (set, &side) in fault.nodes.iter().zip(SIDES.iter().cycle()) {
                for node in members(set) {
                    changes[node].push((*at, Change::Cut(index, side)));
                }
            }
        } else if fault.action == "heal" {
            // A partition whose time is up is named by its sets, and a `heal` entry by its nodes, if at all.
            let ended: Vec<_> =
                match (in_force.iter().position(|(_, sets)| **sets == fault.nodes), &fault.nodes[..]) {
                    (Some(position), _) => vec![in_force.remove(position)],
                    (None, []) => std::mem::take(&mut in_force),
                    (None, [named, ..]) => {
                        let named: HashSet<_> = named.iter().collect();
                        in_force
                            .extract_if(.., |(_, sets)| {
                                sets.iter().flatten().any(|node| named.contains(node))
                            })
                            .collect()
                    }
                };
            for (index, sets) in ended {
                for node in sets.iter().flat_map(|set| members(set)) {
                    changes[node].push((*at, Change::Healed(index)));
                }
            }
        }
    }
}

fn add_hardware_faults(ledger: &Ledger, changes: &mut [Vec<(f64, Change)>]) {
    for (at, fault) in &ledger.faults {
        let change = match &*fault.action {
            "skew" => Change::Impaired(Ink::Skewed),
            "skew_end" => Change::Repaired(Ink::Skewed),
            "disk" => Change::Impaired(Ink::FaultyDisk),
            "disk_end" => Change::Repaired(Ink::FaultyDisk),
            _ => continue,
        };
        let nodes = fault.nodes.iter().flatten().filter_map(|name| ledger.index_of(name));
        for node in nodes {
            changes[node].push((*at, change));
        }
    }
}

fn stretches(mut changes: Vec<(f64, Change)>, end: f64) -> Story {
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut phase = Phase::Away;
    let mut cuts = Vec::new();
    let mut story = Story::new();
    let mut impairments = Vec::new();
    for (index, &(from, change)) in changes.iter().enumerate() {
        match change {
            Change::Enters(next) => phase = next,
            Change::Cut(fault, side) => cuts.push((fault, side)),
            Change::Healed(fault) => cuts.retain(|cut| cut.0 != fault),
            Change::Impaired(ink) => impairments.push(ink),
            Change::Repaired(ink) => {
                impairments.extract_if(.., |&mut other| other == ink).next();
            }
        }
        let ink = match (phase, cuts.last()) {
            (Phase::Away, _) => continue,
            (Phase::Down, _) => Ink::Down,
            (Phase::Paused, _) => Ink::Paused,
            (_, Some(&(_, side))) => side,
            (Phase::Idle, None) => impairments.last().copied().unwrap_or(Ink::Idle),
            (Phase::Running, None) => impairments.last().copied().unwrap_or(Ink::Running),
        };
        let to = changes.get(index + 1).map_or(end, |next| next.0.min(end));
        story.extend((from < to).then_some(Stroke { ink, from, to }));
    }
    story
}

/// Cuts the run into `columns`, and gives for each ink and column how much of the nodes' time there it takes,
/// from 0 to 1.
pub fn shares(stories: &[&Story], end: f64, columns: usize) -> [Vec<f64>; INKS.len()] {
    let mut shares = INKS.map(|_| vec![0.0; columns]);
    let place = |time: f64| (time / end.max(1e-9)).clamp(0.0, 1.0) * columns as f64;
    for stroke in stories.iter().copied().flatten() {
        let from = place(stroke.from);
        let to = place(stroke.to);
        let shares = &mut shares[stroke.ink as usize];
        let first = (from as usize).min(columns - 1);
        for (column, share) in shares.iter_mut().enumerate().take((to as usize).max(first) + 1).skip(first) {
            let part = if stroke.ink.is_moment() {
                1.0
            } else {
                to.min(column as f64 + 1.0) - from.max(column as f64)
            };
            *share = (*share + part / stories.len() as f64).min(1.0);
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::Ink::*;
    use super::*;

    #[test]
    fn a_story_follows_faults_that_overlap() {
        let log = r#"{"t":0,"event":"run","groups":[{}],"nodes":[{"name":"a","online":true},{"name":"b"},{"name":"c"}]}
{"t":1,"event":"start","node":"a"}
{"t":2,"event":"fault","action":"partition","cause":"timeline","due":2,"nodes":[["b"],["a"]]}
{"t":3,"event":"pause","node":"a","cause":"timeline"}
{"t":4,"event":"resume","node":"a","cause":"timeline"}
{"t":4,"event":"fault","action":"heal","cause":"timeline","due":4,"nodes":[["c"]]}
{"t":4,"event":"join","node":"b","cause":"churn"}
{"t":5,"event":"fault","action":"heal","cause":"timeline","due":5,"nodes":[["a"]]}
{"t":6,"event":"leave","node":"a","cause":"timeline"}
{"t":6,"event":"exit","node":"a","signal":9,"asked":true}
{"t":6,"event":"leave","node":"b","cause":"churn"}
{"t":8,"event":"end","reason":"elapsed"}"#;
        let stories = of_each_node(&Ledger::read(log.as_bytes()).unwrap());
        let told = |node: usize| {
            stories[node].iter().map(|stroke| (stroke.ink, stroke.to as u8)).collect::<Vec<_>>()
        };
        assert_eq!(
            told(0),
            [(Idle, 1), (Running, 2), (Side2, 3), (Paused, 4), (Side2, 5), (Running, 6), (Down, 8)]
        );
        assert_eq!(told(1), [(Side1, 5), (Idle, 6)]);
        assert_eq!(shares(&[&stories[0], &stories[1]], 8.0, 4)[Idle as usize], [0.25, 0.0, 0.25, 0.0]);
    }
}
