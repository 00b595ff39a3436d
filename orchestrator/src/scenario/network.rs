//! The `network` section.

use std::collections::HashMap;
use std::time::Duration;

use indexmap::IndexMap;
use testbed_emulator::{Probability, RouterId};

use super::keys;
use super::link::{LinkSettings, PipeSettings};
use crate::input::{Fields, FromYaml, Place, Result, Yaml, one_of};
use crate::topology::{Generator, Inet, Link, MAX_ROUTERS, Router, Topology};

#[derive(Debug)]
pub struct Network {
    pub layout: Layout,
    pub defaults: PipeSettings,
    pub classes: IndexMap<String, PipeSettings>,
    pub congestion_control: String,
    pub place: Place,
}

#[derive(Debug)]
pub enum Layout {
    Given(Topology),
    Generated(Generator),
}

impl FromYaml for Network {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&keys::NETWORK)?;
        let defaults = fields.or_default("defaults")?;
        let layout = match fields.at_most_one_of(&["routers", "generate"])? {
            Some(("routers", routers)) => Layout::Given(drawn(routers, fields.get("links"), &defaults)?),
            Some((_, generate)) => Layout::Generated(generate.read()?),
            None => {
                fields
                    .forbid(&["defaults"], "with one router, as it applies only to links between routers")?;
                Layout::Given(Topology { routers: vec![Router::named("router")], links: Vec::new() })
            }
        };
        if fields.get("routers").is_none() {
            fields.forbid(&["links"], "without `routers`")?;
        }
        let known = match &layout {
            Layout::Given(_) => &[],
            Layout::Generated(generator) => generator.classes(),
        };
        let mut classes = IndexMap::new();
        for (name, settings) in fields.get("classes").map(Yaml::entries).transpose()?.unwrap_or_default() {
            let choices: Vec<_> = known.iter().map(|&class| (class, class)).collect();
            classes.insert(
                name.choice("a class of link in this network", &choices)?.to_owned(),
                settings.read()?,
            );
        }
        let congestion_control = fields.optional("congestion_control")?.unwrap_or_else(|| "cubic".to_owned());
        Ok(Self { layout, defaults, classes, congestion_control, place: yaml.place.clone() })
    }
}

/// The two names under `between`.
pub fn pair(between: &Yaml) -> Result<[&Yaml; 2]> {
    match between.one_or_more() {
        [a, b] => Ok([a, b]),
        _ => Err(between.problem("`between` takes two routers").help("write `between: [west, east]`")),
    }
}

fn drawn(routers: &Yaml, links: Option<&Yaml>, defaults: &PipeSettings) -> Result<Topology> {
    let names = routers.one_or_more();
    if !(1..=MAX_ROUTERS as usize).contains(&names.len()) {
        return Err(routers.problem(format!("a network has from 1 to {MAX_ROUTERS} routers")));
    }
    let (mut topology, mut ids) = (Topology::default(), HashMap::new());
    for (id, name) in (0..).map(RouterId).zip(names) {
        if ids.insert(name.text()?, id).is_some() {
            return Err(name.problem(format!("there is already a router `{}`", name.text()?)));
        }
        topology.routers.push(Router::named(name.text()?));
    }
    for link in links.map(Yaml::one_or_more).unwrap_or_default() {
        let fields = link.fields(&keys::LINK)?;
        let [a, b] = pair(fields.need("between")?)?.map(|end| {
            let name = end.text()?;
            let help = || one_of(name, topology.routers.iter().map(|router| &*router.name));
            ids.get(name)
                .copied()
                .ok_or_else(|| end.problem(format!("there is no router `{name}`")).help(help()))
        });
        let ends = [a?, b?];
        if ends[0] == ends[1] {
            return Err(fields.need("between")?.problem("a link must join two different routers"));
        }
        let settings = LinkSettings::from_fields(fields, ["forward", "reverse"])?;
        settings.or(defaults).check_jitter(link)?;
        topology.links.push(Link { settings: Some(Box::new(settings)), ..Link::between(ends) });
    }
    Ok(topology)
}

impl FromYaml for Generator {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&keys::GENERATE)?;
        let model: fn(Fields<'_>) -> Result<Self> =
            fields.need("model")?.choice("a model of network", &[("inet", inet as _)])?;
        model(fields)
    }
}

fn inet(fields: Fields<'_>) -> Result<Generator> {
    let share = |key, default| Ok(fields.optional(key)?.map_or(default, Probability::fraction));
    Ok(Generator::Inet(Inet {
        routers: fields.need("routers")?.integer(2..=MAX_ROUTERS)?,
        // Inet's plane is 10,000 km wide, and ModelNet has signals cross it at 300 km a millisecond.
        span: fields.optional("span")?.unwrap_or(Duration::from_millis(10_000) / 300),
        leaves: share("leaves", 0.3)?,
        transit: share("transit", 0.05)?,
    }))
}
