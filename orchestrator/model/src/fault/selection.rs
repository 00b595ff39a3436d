//! Who and what a fault is aimed at.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use testbed_emulator::{LinkId, NodeId, Probability};
use testbed_input::Shape::{Either, List, Map, Scalar, Word};
use testbed_input::shape::{NAME, TEXT, TIME};
use testbed_input::{FromYaml, Key, Place, Result, Section, Shape, Yaml};

use crate::condition::{Condition, Retry};

/// A node that is slow to answer holds up the fault, and makes the other nodes' answers stale.
const DEFAULT_ATTEMPT: Duration = Duration::from_secs(1);

pub const NODES: Shape = Either(&[List(&NAME), Map(&PICK)]);

static PICK: Section = Section {
    name: "a random pick",
    keys: &[
        Key("from", List(&NAME), "the nodes or groups to pick from; by default all"),
        Key("pick", Scalar("number or percentage"), "how many; beside `where`, all of them by default"),
        Key("where", Map(&WHERE), "take only nodes in which a command succeeds when the fault is due"),
        Key(
            "among",
            Word(&["all", "eligible"]),
            "`eligible` takes only nodes that the fault can change, and is the default in version 2",
        ),
    ],
};

static WHERE: Section = Section {
    name: "`where`",
    keys: &[
        Key(
            "run",
            List(&TEXT),
            "a shell line or a list of arguments, which is run once in each eligible node",
        ),
        Key("attempt", TIME, "how long it may take before it is killed and counts as failed; 1s by default"),
    ],
};

#[derive(Clone, Copy, Debug)]
pub enum Amount {
    Count(u32),
    Share(Probability),
}

impl FromYaml for Amount {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        if yaml.text()?.contains('%') {
            return yaml.read().map(Self::Share);
        }
        yaml.integer(0..=u32::MAX)
            .map(Self::Count)
            .map_err(|problem| problem.help("write a number like 3 or a share like 10%"))
    }
}

/// Which of the nodes that it names a random pick may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Among {
    All,
    /// The nodes that the fault can change.
    Eligible,
}

impl FromYaml for Among {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        yaml.choice("a set to pick among", &[("all", Self::All), ("eligible", Self::Eligible)])
    }
}

/// What a node must be for a fault to change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Online,
    /// Online, with a program that has started or will, and has not ended.
    Alive,
    /// Alive, and not paused.
    Running,
    Paused,
    /// With a program that only a `start` can set going.
    Startable,
    Partitioned,
}

/// Nodes and groups by name, and perhaps a random pick among them.
#[derive(Clone, Debug)]
pub struct Selection {
    pub names: Vec<Yaml>,
    pub pick: Option<Amount>,
    /// Without it, the scenario's version decides.
    pub among: Option<Among>,
    /// What must succeed in a node for the pick to take it.
    pub condition: Option<Condition>,
    pub place: Place,
}

impl Selection {
    pub fn is_word(&self, word: &str) -> bool {
        matches!(&self.names[..], [name] if name.as_text() == Some(word)) && self.pick.is_none()
    }
}

impl FromYaml for Selection {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let place = yaml.place.clone();
        if !yaml.is_map() {
            let names = Some(yaml.one_or_more().to_vec()).filter(|names| !names.is_empty());
            let help = "name a node or a group, a list of them, `all`, or { from: GROUP, pick: 10% }";
            return Ok(Self {
                names: names.ok_or_else(|| yaml.problem("this names no nodes").help(help))?,
                pick: None,
                among: None,
                condition: None,
                place,
            });
        }
        let fields = yaml.fields(&PICK)?;
        let names = fields.optional("from")?.unwrap_or_else(|| vec![Yaml::from_text("all", &place)]);
        let among = fields.optional("among")?;
        let Some(condition) = fields.get("where").map(read_where).transpose()? else {
            return Ok(Self { names, pick: Some(fields.required("pick")?), among, condition: None, place });
        };
        if among == Some(Among::All) {
            fields.forbid(&["among"], "beside `where`, which asks only the eligible nodes")?;
        }
        let pick = fields.optional("pick")?.or(Some(Amount::Share(Probability::clamped(1.0))));
        Ok(Self { names, pick, among: Some(Among::Eligible), condition: Some(condition), place })
    }
}

fn read_where(yaml: &Yaml) -> Result<Condition> {
    let fields = yaml.fields(&WHERE).map_err(|problem| match yaml.is_map() {
        true => problem,
        false => problem.help("write `where: { run: COMMAND }`"),
    })?;
    let attempt = fields.get("attempt").map_or(Ok(DEFAULT_ATTEMPT), Yaml::period)?;
    Ok(Condition::Run(fields.required("run")?, Retry::once(attempt)))
}

#[derive(Clone, Debug)]
pub enum Links {
    Between(Box<[Yaml; 2]>),
    Of(Selection),
    Pick(Amount),
}

/// The plan, as a fault sees it while it chooses its victims. Nodes and links come in order.
pub trait Picker {
    fn nodes(&mut self, selection: &Selection, fit: Fit) -> Result<Vec<NodeId>>;
    /// A random pick passes over the nodes that are `taken`.
    fn nodes_but(&mut self, selection: &Selection, taken: &BTreeSet<NodeId>) -> Result<Vec<NodeId>>;
    fn everyone_but(&mut self, taken: &BTreeSet<NodeId>) -> Vec<NodeId>;
    /// Each with whether `between` named it from its second end.
    fn links(&mut self, links: &Links) -> Result<Vec<(LinkId, bool)>>;
    fn rng(&mut self) -> &mut Xoshiro256PlusPlus;
    fn name(&self, node: NodeId) -> &str;
}
