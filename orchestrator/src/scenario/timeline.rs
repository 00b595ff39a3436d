//! The `timeline` section, as written. The plan resolves its names and draws its picks.

use std::time::Duration;

use testbed_emulator::Probability;

use super::group::Command;
use super::keys;
use super::link::{LinkSettings, Scale};
use super::network::pair;
use crate::input::{Fields, FromYaml, Place, Result, Value, Yaml};

const ACTIONS: [&str; 11] =
    ["crash", "kill", "stop", "start", "restart", "pause", "resume", "partition", "heal", "link", "exec"];

/// What a time counts from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anchor {
    #[default]
    Start,
    Publish,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    pub anchor: Anchor,
    pub offset: Duration,
}

impl FromYaml for Moment {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let Some(rest) = yaml.text()?.trim().strip_prefix("publish").map(str::trim) else {
            return Ok(Self { anchor: Anchor::Start, offset: yaml.read()? });
        };
        let offset = match rest.strip_prefix('+') {
            Some(time) => Yaml::from_text(time.trim(), &yaml.place).read()?,
            None if rest.is_empty() => Duration::ZERO,
            None => {
                return Err(yaml
                    .problem("this is not a time after the first publication")
                    .help("write `publish + 5s`"));
            }
        };
        Ok(Self { anchor: Anchor::Publish, offset })
    }
}

/// Ways for a node to be out of action, from the mildest to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outage {
    Pause,
    Stop,
    Kill,
    Crash,
}

impl Outage {
    pub fn name(self) -> &'static str {
        ["pause", "stop", "kill", "crash"][self as usize]
    }
}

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

/// Nodes and groups by name, and perhaps a random pick among them.
#[derive(Clone, Debug)]
pub struct Selection {
    pub names: Vec<Yaml>,
    pub pick: Option<Amount>,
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
                place,
            });
        }
        let fields = yaml.fields(&keys::PICK)?;
        let names = fields.optional("from")?.unwrap_or_else(|| vec![Yaml::from_text("all", &place)]);
        Ok(Self { names, pick: Some(fields.required("pick")?), place })
    }
}

#[derive(Clone, Debug)]
pub enum Split {
    Sets(Vec<Selection>),
    Halves(Selection),
    Isolate(Selection),
    Ring(Selection),
}

#[derive(Clone, Debug)]
pub enum Links {
    Between(Box<[Yaml; 2]>),
    Of(Selection),
    Pick(Amount),
}

/// What a `link` fault does to each link. All three parts may be there, and apply in this order.
#[derive(Clone, Debug)]
pub struct LinkChange {
    pub set: Option<LinkSettings>,
    pub scale: Option<Scale>,
    pub down: bool,
}

#[derive(Clone, Debug)]
pub enum Action {
    Outage(Outage, Selection),
    Start(Selection),
    Restart(Selection),
    Resume(Selection),
    Partition { split: Split, one_way: bool },
    Heal(Selection),
    HealLinks,
    Link(Links, Box<LinkChange>),
    LinkUp(Links),
    Exec(Selection, Command),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub at: Moment,
    pub lasts: Option<Duration>,
    pub every: Option<Duration>,
    pub until: Option<Duration>,
    pub action: Action,
    pub place: Place,
}

impl Entry {
    /// Reads a fault for a live run, where `at` counts from now and may be left out.
    pub fn injected(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&keys::ENTRY)?;
        let at = Moment { anchor: Anchor::Start, offset: fields.or_default("at")? };
        Self::read(fields, at)
    }

    fn read(fields: Fields<'_>, at: Moment) -> Result<Self> {
        let (verb, object) = fields.exactly_one_of(&ACTIONS)?;
        let action = read_action(verb, object)?;
        if !matches!(action, Action::Outage(..) | Action::Partition { .. } | Action::Link(..)) {
            fields.forbid(&["for"], "here, where there is nothing to undo")?;
        }
        let every = fields.get("every").map(Yaml::period).transpose()?;
        if every.is_none() {
            fields.forbid(&["until"], "without `every`; a fault's length is `for`")?;
        }
        let until = fields.optional::<Moment>("until")?;
        if until.is_some_and(|until| until.anchor != at.anchor || until.offset < at.offset) {
            return Err(fields
                .need("until")?
                .problem("`until` must come after `at`, and count from the same moment"));
        }
        let lasts = fields.get("for").map(Yaml::period).transpose()?;
        Ok(Self {
            at,
            lasts,
            every,
            until: until.map(|until| until.offset),
            action,
            place: fields.map.place.clone(),
        })
    }
}

impl FromYaml for Entry {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&keys::ENTRY)?;
        Self::read(fields, fields.required("at")?)
    }
}

fn read_action(verb: &str, object: &Yaml) -> Result<Action> {
    Ok(match verb {
        "crash" => Action::Outage(Outage::Crash, object.read()?),
        "kill" => Action::Outage(Outage::Kill, object.read()?),
        "stop" => Action::Outage(Outage::Stop, object.read()?),
        "pause" => Action::Outage(Outage::Pause, object.read()?),
        "start" => Action::Start(object.read()?),
        "restart" => Action::Restart(object.read()?),
        "resume" => Action::Resume(object.read()?),
        "partition" => read_partition(object)?,
        "heal" => match &object.value {
            Value::Text(word) if word == "links" => Action::HealLinks,
            Value::Text(word) if word != "true" => Action::Heal(object.read()?),
            Value::List(names) if !names.is_empty() => Action::Heal(object.read()?),
            Value::Map(keys) if !keys.is_empty() => Action::Heal(object.read()?),
            _ => Action::Heal(Yaml::from_text("all", &object.place).read()?),
        },
        "link" => read_link(object)?,
        _ => {
            let fields = object.fields(&keys::EXEC)?;
            Action::Exec(fields.required("node")?, fields.required("run")?)
        }
    })
}

fn read_partition(yaml: &Yaml) -> Result<Action> {
    let (mut kind, mut object, mut one_way) = ("sets", yaml, false);
    if yaml.is_map() {
        let fields = yaml.fields(&keys::PARTITION)?;
        (kind, object) = fields.exactly_one_of(&["sets", "halves", "isolate", "ring"])?;
        one_way = fields.or_default("one_way")?;
        if kind == "ring" {
            fields.forbid(&["one_way"], "for a ring")?;
        }
    }
    let split = match kind {
        "halves" => Split::Halves(object.read()?),
        "isolate" => Split::Isolate(object.read()?),
        "ring" => Split::Ring(object.read()?),
        _ if object.one_or_more().len() >= 2 => Split::Sets(object.read()?),
        _ => {
            return Err(object
                .problem("a partition needs two sets of nodes or more")
                .help("write `partition: [[a, b], rest]`"));
        }
    };
    Ok(Action::Partition { split, one_way })
}

fn read_link(yaml: &Yaml) -> Result<Action> {
    let fields = yaml.fields(&keys::LINK_FAULT)?;
    let links = match fields.exactly_one_of(&["between", "node", "pick"])? {
        ("between", routers) => Links::Between(Box::new(pair(routers)?.map(Yaml::clone))),
        ("node", nodes) => Links::Of(nodes.read()?),
        (_, amount) => Links::Pick(amount.read()?),
    };
    let down = fields
        .get("state")
        .map(|state| state.choice("a state", &[("down", true), ("up", false)]))
        .transpose()?;
    if down == Some(false) {
        fields.forbid(&["set", "scale"], "beside `state: up`")?;
        return Ok(Action::LinkUp(links));
    }
    let read_set = |set: &Yaml| {
        let (routers, nodes) = (["forward", "reverse"], ["up", "down"]);
        let (own, foreign) = if matches!(links, Links::Of(_)) { (nodes, routers) } else { (routers, nodes) };
        let fields = set.fields(&keys::LINK_SET)?;
        fields.forbid(
            &foreign,
            &format!("for this kind of link, whose directions are `{}` and `{}`", own[0], own[1]),
        )?;
        let settings = LinkSettings::from_fields(fields, own)?;
        if settings.0.iter().any(|pipe| pipe.trace().is_some()) {
            return Err(set
                .problem("a fault cannot start a trace")
                .help("give the link its `trace` from the start"));
        }
        Ok(settings)
    };
    let change = LinkChange {
        set: fields.get("set").map(read_set).transpose()?,
        scale: fields.optional("scale")?,
        down: down.is_some(),
    };
    if change.set.is_none() && change.scale.is_none() && !change.down {
        return Err(yaml.problem("a link change needs `set`, `scale` or `state`"));
    }
    Ok(Action::Link(links, Box::new(change)))
}
