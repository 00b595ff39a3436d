//! The links as events leave them. Each way carries packets while it and the bridges at its ends are all
//! there.

use std::collections::BTreeSet;

use testbed_input::{Record, Result};

use super::experiment::{Experiment, Settings, ends};
use crate::import::draft::{Draft, Keys, Set, link, literal};

#[derive(Clone, Copy, Default)]
struct Way {
    /// `None` until the way first joins.
    settings: Option<Settings>,
    is_there: bool,
}

pub(super) struct Links<'a> {
    experiment: &'a Experiment,
    /// For each of the experiment's links: from its first end, and back.
    ways: Vec<[Way; 2]>,
    absent_bridges: BTreeSet<&'a str>,
}

impl<'a> Links<'a> {
    pub fn new(experiment: &'a Experiment) -> Self {
        let ways = experiment.links.iter().map(|link| {
            link.ways.each_ref().map(|way| {
                let at_first = way.as_ref().filter(|way| way.is_there_at_first);
                Way { settings: at_first.map(|way| way.settings), is_there: at_first.is_some() }
            })
        });
        Self { experiment, ways: ways.collect(), absent_bridges: BTreeSet::new() }
    }

    pub fn set_bridge(&mut self, at: f64, bridge: &'a str, is_there: bool, draft: &mut Draft) {
        let before: Vec<_> = (0..self.ways.len()).map(|index| self.pipes(index)).collect();
        if is_there {
            self.absent_bridges.remove(bridge);
        } else {
            self.absent_bridges.insert(bridge);
        }
        for (index, before) in before.into_iter().enumerate() {
            self.add_step(at, index, before, draft);
        }
    }

    /// A link leaves and joins only from `origin` to `dest`.
    /// One that is new and has a `download` brings the way back too.
    pub fn set_link(&mut self, at: f64, event: &Record, is_there: bool, draft: &mut Draft) -> Result<()> {
        let (index, own) = self.find(event)?;
        let before = self.pipes(index);
        let is_new = is_there && self.ways[index][own].settings.is_none();
        let back = (is_new && event.get("download").is_some()).then_some(1 - own);
        for direction in std::iter::once(own).chain(back) {
            let way = &mut self.ways[index][direction];
            let first = &self.experiment.links[index].ways[direction];
            way.is_there = is_there;
            way.settings = way.settings.or(first.as_ref().filter(|_| is_there).map(|first| first.settings));
        }
        self.add_step(at, index, before, draft);
        Ok(())
    }

    /// An event changes the way back only if it has a `download`, and never changes a way that has left.
    pub fn change(&mut self, at: f64, event: &Record, draft: &mut Draft) -> Result<()> {
        let (index, own) = self.find(event)?;
        let (there, back) = Settings::read(event, draft)?;
        if there == Settings::default() && back.is_none() {
            return Err(event
                .place
                .problem("this event changes nothing")
                .help("give it an `action`, or settings"));
        }
        let before = self.pipes(index);
        for (direction, new) in [(own, Some(there)), (1 - own, back)] {
            let way = &mut self.ways[index][direction];
            if let Some(new) = new.filter(|_| way.is_there) {
                way.settings = way.settings.map(|old| new.or(old));
            }
        }
        self.add_step(at, index, before, draft);
        Ok(())
    }

    /// The link that an event is about, and which of its ways leads from `origin`.
    fn find(&self, event: &Record) -> Result<(usize, usize)> {
        let ends = ends(event)?;
        let mut links = self.experiment.links.iter().enumerate();
        let found = links.find_map(|(index, link)| Some((index, usize::from(link.is_reversed(ends)?))));
        found.ok_or_else(|| {
            event.place.problem(format!("there is no link between {} and {}", ends[0], ends[1]))
        })
    }

    /// A link's settings just now.
    fn pipes(&self, index: usize) -> [Keys; 2] {
        let link = &self.experiment.links[index];
        let has_ends = link.ends.iter().all(|end| !self.absent_bridges.contains(&**end));
        [0, 1].map(|direction| {
            let Way { settings, is_there } = self.ways[index][direction];
            let first = link.ways[direction].as_ref().map(|first| first.settings);
            let mut pipe = settings.or(first).unwrap_or_default().keys();
            pipe.set("closed", !(is_there && has_ends));
            pipe
        })
    }

    /// Adds a step for the settings of a link that are no longer as they were `before`.
    fn add_step(&self, at: f64, index: usize, before: [Keys; 2], draft: &mut Draft) {
        let edge = &self.experiment.links[index];
        let mut changes = self.pipes(index);
        for (pipe, before) in changes.iter_mut().zip(before) {
            pipe.retain(|key, value| before.get(key) != Some(value));
        }
        if changes.iter().all(Keys::is_empty) {
            return;
        }
        let mut keys = Keys::new();
        let owner = self.experiment.owner(edge);
        match owner {
            Some(end) => keys.set("node", draft.group(&edge.ends[end])),
            None => keys.set("between", edge.ends.each_ref().map(|end| literal(end)).to_vec()),
        }
        let ways = owner
            .map_or(["forward", "reverse"], |end| if end == 0 { ["up", "down"] } else { ["down", "up"] });
        keys.set("set", link(changes, ways));
        draft.add_step(at, "link", keys.into());
    }
}
