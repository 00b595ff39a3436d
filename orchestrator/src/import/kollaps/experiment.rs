//! A Kollaps experiment as its XML has it.

use std::sync::Arc;

use testbed_emulator::Probability;
use testbed_input::xml::{self, Element};
use testbed_input::{Dimension, Record, Result, Source, Yaml};

use crate::import::draft::{Draft, Keys, Set, rate, time};

#[derive(Default)]
pub(super) struct Experiment {
    pub services: Vec<Record>,
    pub bridges: Vec<String>,
    /// One for each pair of ends, with those that only an event adds.
    pub links: Vec<Link>,
    /// In order of time. Without a `dynamic` block, all services start at once.
    pub events: Option<Vec<(f64, Record)>>,
    pub routes_by_latency: bool,
}

/// Kollaps's links lead one way, and one with a `download` is two. This holds both ways between two ends.
pub(super) struct Link {
    pub ends: [String; 2],
    /// From the first end, and back.
    pub ways: [Option<Way>; 2],
}

#[derive(Clone)]
pub(super) struct Way {
    pub settings: Settings,
    pub is_there_at_first: bool,
}

/// What a link or an event says of one way. Times are in milliseconds.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Settings {
    pub rate: Option<f64>,
    latency: Option<f64>,
    /// The standard deviation.
    jitter: Option<f64>,
    drop: Option<f64>,
}

impl Settings {
    /// Of the way from `origin`, and of the way back if there is a `download`.
    pub fn read(record: &Record, draft: &mut Draft) -> Result<(Self, Option<Self>)> {
        let within = |name: &str, most: f64| match record.number(name)? {
            Some(number) if !(0.0..=most).contains(&number) => {
                Err(record.place.problem(format!("`{name}` must be from 0 to {most}")))
            }
            number => Ok(number),
        };
        let bandwidth = |key| {
            let read = |text| {
                let wrong = || {
                    record.place.problem(format!("`{text}` is not a bandwidth")).help("write it like 100Mbps")
                };
                Dimension::Rate.multiple(text).map(|unit| unit.size).ok_or_else(wrong)
            };
            record.get(key).map(read).transpose()
        };
        let there = Self {
            rate: bandwidth("upload")?,
            latency: within("latency", 3.6e6)?,
            jitter: within("jitter", 3.6e6)?,
            drop: within("drop", 1.0)?,
        };
        if there.jitter.is_some_and(|jitter| jitter > 0.0) {
            draft.note(
                "",
                "jitter is uniform and not normal, with the same deviation as far as the delay allows",
            );
        }
        Ok((there, bandwidth("download")?.map(|rate| Self { rate: Some(rate), ..there })))
    }

    /// These settings, with those of `before` for what they leave out.
    pub fn or(self, before: Self) -> Self {
        Self {
            rate: self.rate.or(before.rate),
            latency: self.latency.or(before.latency),
            jitter: self.jitter.or(before.jitter),
            drop: self.drop.or(before.drop),
        }
    }

    pub fn keys(self) -> Keys {
        let jitter = self.jitter.map(|deviation| (deviation * 3_f64.sqrt()).min(self.latency.unwrap_or(0.0)));
        let mut pipe = Keys::new();
        pipe.set("rate", self.rate.map(rate));
        pipe.set("delay", self.latency.map(|latency| time(latency / 1e3)));
        pipe.set("jitter", jitter.map(|jitter| time((jitter * 1e3).floor() / 1e6)));
        pipe.set("loss", self.drop.map(|loss| Probability::clamped(loss).to_string()));
        pipe
    }
}

impl Link {
    /// The settings at the start, from the first end and back.
    pub fn pipes(&self) -> [Keys; 2] {
        self.ways.each_ref().map(|way| {
            let mut pipe = way.as_ref().map(|way| way.settings.keys()).unwrap_or_default();
            pipe.set("closed", way.as_ref().is_none_or(|way| !way.is_there_at_first).then_some(true));
            pipe
        })
    }

    /// Whether it joins these two, and if so whether they name it from its second end.
    pub fn is_reversed(&self, [origin, dest]: [&str; 2]) -> Option<bool> {
        (self.ends == [origin, dest] || self.ends == [dest, origin]).then(|| self.ends[0] != origin)
    }
}

pub(super) fn ends(record: &Record) -> Result<[&str; 2]> {
    Ok([record.need("origin")?, record.need("dest")?])
}

/// Notes the attributes of `record` that are not among `read`.
pub(super) fn report(record: &Record, read: &str, subject: &str, draft: &mut Draft) {
    for (name, _) in record.iter().filter(|(name, _)| !read.split(' ').any(|known| known == *name)) {
        draft.note(subject, format!("`{name}` has no equivalent"));
    }
}

impl Experiment {
    pub fn read(source: &Arc<Source>, draft: &mut Draft) -> Result<Self> {
        let (mut experiment, mut links) = (Self::default(), Vec::new());
        xml::walk(source, |Element { name, attributes: own, .. }, open| {
            match &*name {
                // Kollaps takes its settings from the children of `<config>`, whatever they are called.
                _ if open.last().is_some_and(|parent| parent.name == "config") => {
                    if let Some(routing) = own.get("shortest_path") {
                        let choices = [("hop", false), ("latency", true)];
                        experiment.routes_by_latency = Yaml::from_text(routing, &own.place)
                            .choice("a kind of shortest path", &choices)?;
                    }
                    report(&own, "shortest_path", "config", draft);
                }
                "service" if own.get("supervisor").is_some() => {
                    draft.note(
                        own.need("name")?,
                        "is left out: it is a supervisor, and the report takes its place",
                    );
                }
                "service" => experiment.services.push(own),
                "bridge" => experiment.bridges.push(own.need("name")?.to_owned()),
                "link" => links.push(own),
                "schedule" => {
                    let at = own.number("time")?.unwrap_or(0.0);
                    if !(0.0..1e8).contains(&at) {
                        return Err(own
                            .place
                            .problem("this `time` is not a number of seconds from the start"));
                    }
                    experiment.events.get_or_insert_default().push((at, own));
                }
                "config" => own.iter().for_each(|(name, _)| {
                    draft.note(
                        "config",
                        format!(
                            "`{name}` is ignored, as in Kollaps, which reads only the children of <config>"
                        ),
                    );
                }),
                "experiment" | "services" | "bridges" | "links" | "dynamic" => {}
                other => draft.note("", format!("<{other}> has no equivalent")),
            }
            Ok(())
        })?;
        for link in &links {
            report(link, "origin dest latency upload download jitter drop network", "links", draft);
            experiment.add_link(link, true, draft)?;
        }
        let mut events = experiment.events.take();
        if let Some(events) = &mut events {
            events.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        for (_, event) in events.iter().flatten() {
            if event.get("action") == Some("join") && event.get("origin").is_some() {
                experiment.add_link(event, false, draft)?;
            }
        }
        for Link { ends: [origin, dest], .. } in experiment.links.iter().filter(|link| link.ways[1].is_none())
        {
            draft.note(
                "",
                format!(
                    "nothing leads back from {dest} to {origin}, as in Kollaps, since that \
                link has no `download`"
                ),
            );
        }
        Ok(Self { events, ..experiment })
    }

    pub fn is_bridge(&self, name: &str) -> bool {
        self.bridges.iter().any(|bridge| bridge == name)
    }

    /// Adds the ways that it has and that are new.
    fn add_link(&mut self, record: &Record, is_there_at_first: bool, draft: &mut Draft) -> Result<()> {
        let ends = ends(record)?;
        let is_known = |end: &&str| {
            self.is_bridge(end) || self.services.iter().any(|service| service.get("name") == Some(end))
        };
        if let Some(end) = ends.iter().find(|end| !is_known(end)) {
            return Err(record.place.problem(format!("there is no service or bridge `{end}`")));
        }
        let found =
            self.links.iter().enumerate().find_map(|(index, link)| Some((index, link.is_reversed(ends)?)));
        let (index, is_reversed) = found.unwrap_or_else(|| {
            self.links.push(Link { ends: ends.map(str::to_owned), ways: [None, None] });
            (self.links.len() - 1, false)
        });
        let ways = &mut self.links[index].ways;
        let own = usize::from(is_reversed);
        if ways[own].is_some() && !is_there_at_first {
            // A link that joins again comes back as it was.
            return Ok(());
        }
        record.need("upload")?;
        let (there, back) = Settings::read(record, draft)?;
        for (way, settings, [from, to]) in [(own, Some(there), ends), (1 - own, back, [ends[1], ends[0]])] {
            match (settings, &ways[way]) {
                (Some(settings), None) => ways[way] = Some(Way { settings, is_there_at_first }),
                (Some(_), Some(_)) => {
                    draft.note("", format!("a further link from {from} to {to} is left out"))
                }
                (None, _) => {}
            }
        }
        Ok(())
    }
}
