//! A Kollaps experiment: services become groups, bridges routers, and its dynamic events the timeline.

mod events;
mod experiment;
mod links;

use std::sync::Arc;

use testbed_input::{Record, Result, Source, Yaml, xml};

use self::events::Replicas;
use self::experiment::{Experiment, Link, report};
use super::Tool;
use super::draft::{Draft, Keys, Set, link, literal, words};

pub(super) const TOOL: Tool = Tool {
    kind: "a Kollaps experiment",
    recognises: |source| xml::root(&source.text).is_some_and(|root| root == "experiment"),
    convert,
};

fn convert(source: &Arc<Source>, draft: &mut Draft) -> Result<()> {
    let experiment = Experiment::read(source, draft)?;
    let names = experiment.services.iter().map(|service| service.need("name")).collect::<Result<Vec<_>>>()?;
    if names.is_empty() {
        return Err(source.at(0..0).problem("this experiment has no services"));
    }
    draft.name_groups(names.iter().copied());
    let mut routers = experiment.bridges.clone();
    let mut replicas = Vec::new();
    for (&name, service) in names.iter().zip(&experiment.services) {
        let own = Replicas::new(name, service, &experiment)?;
        let mut group = Keys::new();
        group.set("count", Some(own.count).filter(|&count| count != 1));
        if experiment.access_link(name).is_none() {
            routers.push(name.to_owned());
        }
        attach(name, service, &experiment, own.count, &mut group, draft)?;
        if program(name, service, &mut group, draft)? {
            group.set("start", own.start(draft));
        }
        report(service, "name image command replicas share reuse", name, draft);
        draft.add_group(name, group);
        replicas.push(own);
    }
    let between_routers =
        experiment.links.iter().filter(|link| experiment.owner(link).is_none()).map(|edge| {
            let mut keys = Keys::new();
            keys.set("between", edge.ends.each_ref().map(|end| literal(end)).to_vec());
            keys.extend(link(edge.pipes(), ["forward", "reverse"]));
            keys
        });
    let mut network = Keys::new();
    network.set("routers", routers.iter().map(|name| literal(name)).collect::<Vec<_>>());
    network.set("links", between_routers.collect::<Vec<_>>());
    network.set("routing", (!experiment.routes_by_latency).then_some("direct"));
    draft.settings.set("network", network);
    draft.note("", "there is no KOLLAPS_UUID, and replicas are found as NAME-1, NAME-2 and on");
    events::add_all(&experiment, &mut replicas, draft)
}

impl Experiment {
    fn is_shared(&self, name: &str) -> bool {
        self.services
            .iter()
            .any(|service| service.get("name") == Some(name) && service.get("share") == Some("true"))
    }

    fn links_of(&self, name: &str) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(move |link| link.ends.iter().any(|end| end == name))
    }

    /// The link that each replica of a service can have as its own: its only one, to a bridge.
    /// Any other service gets a router of its name.
    fn access_link(&self, service: &str) -> Option<&Link> {
        let mut links = self.links_of(service);
        let only = links.next().filter(|_| links.next().is_none())?;
        (!self.is_bridge(service)
            && !self.is_shared(service)
            && only.ends.iter().any(|end| self.is_bridge(end)))
        .then_some(only)
    }

    /// The end of `link` whose access link it is.
    fn owner(&self, link: &Link) -> Option<usize> {
        link.ends.iter().position(|end| self.access_link(end).is_some())
    }
}

fn attach(
    name: &str,
    service: &Record,
    experiment: &Experiment,
    count: usize,
    group: &mut Keys,
    draft: &mut Draft,
) -> Result<()> {
    let Some(first) = experiment.links_of(name).next() else {
        return Err(service
            .place
            .problem(format!("no link leads to `{name}`"))
            .help("give it one, or remove it"));
    };
    let own = usize::from(first.ends[0] != name);
    let mut pipes = [own, 1 - own].map(|way| first.pipes()[way].clone());
    if experiment.access_link(name).is_some() {
        group.set("at", literal(&first.ends[1 - own]));
        group.set("link", link(pipes, ["up", "down"]));
        return Ok(());
    }
    group.set("at", literal(name));
    if experiment.is_shared(name) {
        // Kollaps joins each replica to the shared link by one of the same bandwidth.
        for pipe in pipes.iter_mut() {
            pipe.retain(|key, _| key == "rate");
        }
        group.set("link", link(pipes, ["up", "down"]));
    } else if count > 1 {
        draft.note(name, "its replicas share its links, since a node has only one of its own");
    }
    Ok(())
}

/// Returns whether there is one.
fn program(name: &str, service: &Record, group: &mut Keys, draft: &mut Draft) -> Result<bool> {
    let Some(image) = service.get("image") else {
        draft.note(name, "has no image, so it is an idle host: give it a `run`");
        return Ok(false);
    };
    group.set("image", literal(image));
    if let Some(command) = service.get("command") {
        // Kollaps pastes it into a Compose file, where it is a list or a line.
        let list = command.starts_with('[').then(|| Yaml::parse(&Source::inline("the command", command)));
        let command = list.transpose()?.unwrap_or_else(|| Yaml::from_text(command, &service.place));
        group.set("args", words(&command)?);
    }
    group.set("ready", "start");
    group.set("terminal", false);
    Ok(true)
}
