//! One service of a Compose file, as a group of nodes.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use indexmap::IndexMap;
use serde_json::{Value, json};
use testbed_input::{Result, Yaml, one_of};

use super::command::{self, Program};
use super::variables::{Syntax, Variables};
use super::{HARMLESS, volume};
use crate::import::draft::{Draft, Keys, Set, is_legal, literal};
use crate::import::keys::Unread;

const OTHER_NAMES: &str = "a node has one name, that of its service";
const REMARKS: [(&str, &str); 7] = [
    ("networks", "all nodes are on one network, with addresses of testbed's choosing and no aliases"),
    ("container_name", OTHER_NAMES),
    ("hostname", OTHER_NAMES),
    ("links", OTHER_NAMES),
    ("working_dir", "the program starts in the image's own"),
    ("user", "the program runs as the image says, unless you give the group a `user`, which needs root"),
    ("cap_add", "`privileged: true` gives every capability"),
];

/// What one service waits for in another, the least first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Condition {
    Started,
    Healthy,
    Completed,
}

/// One entry of a service's `depends_on`.
pub(super) struct Dependency<'a> {
    on: &'a Yaml,
    condition: Condition,
    is_required: bool,
}

impl<'a> Dependency<'a> {
    pub fn all_of(service: &'a Yaml) -> Result<Vec<Self>> {
        let Some(waits) = service.get("depends_on") else { return Ok(Vec::new()) };
        let started = |on| Self { on, condition: Condition::Started, is_required: true };
        if !waits.is_map() {
            return Ok(waits.one_or_more().iter().map(started).collect());
        }
        let conditions = [
            ("service_started", Condition::Started),
            ("service_healthy", Condition::Healthy),
            ("service_completed_successfully", Condition::Completed),
        ];
        let read = |(on, wait): &'a (Yaml, Yaml)| {
            let condition =
                wait.get("condition").map(|word| word.choice("a condition", &conditions)).transpose()?;
            let is_required = wait.get("required").map_or(Ok(true), Yaml::read)?;
            Ok(Self { on, condition: condition.unwrap_or(Condition::Started), is_required })
        };
        waits.entries()?.iter().map(read).collect()
    }
}

pub(super) struct Project<'a> {
    pub name: String,
    pub variables: Variables,
    /// The dependencies of all services.
    pub waits: Vec<Dependency<'a>>,
    pub document: &'a Yaml,
    pub services: &'a [(&'a str, &'a Yaml)],
}

impl Project<'_> {
    pub fn convert(&mut self, name: &str, service: &Yaml, draft: &mut Draft) -> Result<Keys> {
        let mut keys = Unread::new(service)?;
        let mut group = Keys::new();
        let mut deploy = keys.inner("deploy")?;
        let replicas = [deploy.take("replicas"), keys.take("scale")].into_iter().flatten().next();
        let count = replicas.map(|count| count.integer(0..=100_000)).transpose()?.filter(|&count| count != 1);
        if let Some(count @ 2..) = count {
            draft.note(name, format!("its replicas are called {name}-1 to {name}-{count}"));
        }
        group.set("count", count);
        let image = literal(&self.image(name, &mut keys, draft)?);
        match command::read(name, &mut keys, draft)? {
            Program::Nothing => {
                draft.note(
                    name,
                    "its empty `entrypoint` leaves nothing to run, so it is an idle host: give \
                    it a `command`",
                );
                return Ok(group);
            }
            Program::Images => group.set("image", image),
            // Unlike `set`, this keeps an empty list, which takes the place of the image's command.
            Program::Arguments(words) => {
                group.extend([("image".into(), image.into()), ("args".into(), words.into())])
            }
            Program::Whole(words) => {
                group.extend([("image".into(), image.into()), ("run".into(), words.into())])
            }
        }
        group.set("terminal", command::has_terminal(name, &mut keys, draft)?);
        group.set("balance", count.is_some_and(|count| count > 1).then_some(true));
        let environment = self.environment(name, &mut keys, draft)?;
        group.set(
            "env",
            environment.iter().map(|(key, value)| (key.clone(), literal(value).into())).collect::<Keys>(),
        );
        group.set(
            "volumes",
            volume::mounts(name, count.unwrap_or(1), &mut keys, self.services, self.document, draft)?,
        );
        group.set(
            "sysctl",
            pairs(keys.take("sysctls"))?
                .into_iter()
                .map(|(key, value)| (key, value.into()))
                .collect::<Keys>(),
        );
        group.set("limits", limits(name, &mut keys, &mut deploy, draft)?);
        group
            .set("privileged", keys.take("privileged").map(Yaml::read::<bool>).transpose()?.filter(|&is| is));
        group.set("after", self.after(name, service, draft)?);
        self.readiness(name, keys.inner("healthcheck")?, &mut group, draft)?;
        // Compose has filled in all that it would, and Docker fills in nothing.
        let has_dollars = ["run", "args", "ready"]
            .iter()
            .filter_map(|key| group.get(*key))
            .any(|value| value.to_string().contains('$'));
        group.set("fill", has_dollars.then_some("testbed"));
        // These keys are settled for the whole project, or say what holds anyway.
        for key in ["depends_on", "profiles"].into_iter().chain(HARMLESS) {
            keys.take(key);
        }
        for key in ["hostname", "container_name"] {
            if service.get(key).and_then(Yaml::as_text) == Some(name) {
                keys.take(key);
            }
        }
        deploy.report(name, &[], draft);
        keys.report(name, &REMARKS, draft);
        Ok(group)
    }

    fn image(&self, name: &str, keys: &mut Unread<'_>, draft: &mut Draft) -> Result<String> {
        if keys.take("build").is_none() {
            return keys.need("image")?.read();
        }
        draft.note(name, "`build` is not run: make the image with `docker compose build`");
        // Compose 1 joined the names with an underscore.
        let [old, new] = ['_', '-'].map(|joint| format!("{}{joint}{name}", self.name));
        let exists = |image: &str| {
            let mut docker = Command::new("docker");
            docker.args(["image", "inspect", "--", image]).stdout(Stdio::null()).stderr(Stdio::null());
            docker.status().is_ok_and(|status| status.success())
        };
        keys.take("image")
            .map_or_else(|| Ok(if exists(&old) && !exists(&new) { old } else { new }), Yaml::read)
    }

    fn environment(
        &mut self,
        name: &str,
        keys: &mut Unread<'_>,
        draft: &mut Draft,
    ) -> Result<IndexMap<String, String>> {
        let own = pairs(keys.take("environment"))?.into_iter();
        let own: Vec<_> = own.map(|(key, value)| (value.or_else(|| self.variables.get(&key)), key)).collect();
        let mut all = IndexMap::new();
        for file in keys.take("env_file").map(Yaml::one_or_more).unwrap_or_default() {
            let path: PathBuf = file.get("path").unwrap_or(file).read()?;
            let syntax = file
                .get("format")
                .map_or(Ok(Syntax::Dotenv), |format| format.choice("a format", &[("raw", Syntax::Raw)]))?;
            if path.exists() || file.get("required").map_or(Ok(true), Yaml::read)? {
                let mut known = all.clone();
                known.extend(own.iter().filter_map(|(value, key)| Some((key.clone(), value.clone()?))));
                let values = self.variables.read_file(&path, syntax, known);
                all.extend(values.map_err(|problem| problem.or_at(&file.place))?);
            }
        }
        for (value, key) in own {
            match value {
                Some(value) => _ = all.insert(key, value),
                None => _ = all.shift_remove(&key),
            }
        }
        all.retain(|key, _| {
            let is_legal = is_legal("node", json!({ "env": { key: "" } }));
            if !is_legal {
                draft.note(
                    name,
                    format!("the variable `{key}` is left out, since `env` cannot have that name"),
                );
            }
            is_legal
        });
        Ok(all)
    }

    fn after(&self, name: &str, service: &Yaml, draft: &mut Draft) -> Result<Vec<String>> {
        let mut groups = Vec::new();
        for Dependency { on, is_required, .. } in Dependency::all_of(service)? {
            let other = on.text()?;
            match draft.group(other) {
                Some(group) => groups.push(group.to_owned()),
                None if is_required => {
                    let help = one_of(other, self.services.iter().map(|(name, _)| *name));
                    return Err(on.problem(format!("there is no service `{other}` to wait for")).help(help));
                }
                None => draft.note(name, format!("does not wait for {other}, which is not started")),
            }
        }
        Ok(groups)
    }

    /// A group is ready at one moment, so it is the latest that any other service waits for.
    fn readiness(
        &self,
        name: &str,
        mut check: Unread<'_>,
        group: &mut Keys,
        draft: &mut Draft,
    ) -> Result<()> {
        let is_off = check.take("disable").map_or(Ok(false), Yaml::read)?;
        let test = check.take("test").filter(|_| !is_off).map(health_test).transpose()?.flatten();
        let wanted =
            || self.waits.iter().filter(|wait| wait.on.as_text() == Some(name)).map(|wait| wait.condition);
        let (ready, condition) = match (wanted().max(), test) {
            (Some(Condition::Completed), test) => {
                if test.is_some() {
                    draft.note(name, "its health check is not run, since it is ready when it has ended");
                }
                group.set("complete", "exit");
                ("exit".into(), Condition::Completed)
            }
            (_, Some(test)) => (json!({ "run": test }), Condition::Healthy),
            (Some(Condition::Healthy), None) => {
                draft.note(
                    name,
                    "its image's own health check is not run: give it a `ready` like `{ port: 80 }`",
                );
                ("start".into(), Condition::Started)
            }
            (Some(Condition::Started) | None, None) => (Value::from("start"), Condition::Started),
        };
        if wanted().any(|wanted| wanted < condition) {
            draft.note(
                name,
                "all that depend on it wait until it is ready, even those that asked only for its start",
            );
        }
        group.set("ready", ready);
        let timing =
            ["interval", "timeout", "retries", "start_period", "start_interval"].map(|key| check.take(key));
        if timing.iter().any(Option::is_some) {
            draft.note(
                name,
                "the health check's timing has no equivalent: it is tried until it first succeeds",
            );
        }
        check.report(name, &[], draft);
        Ok(())
    }
}

/// A map, or a list like `[A=1, B]`.
fn pairs(yaml: Option<&Yaml>) -> Result<Vec<(String, Option<String>)>> {
    let entry = |(key, value): &(Yaml, Yaml)| {
        Ok((key.read()?, (!value.is_null()).then(|| value.read()).transpose()?))
    };
    let item = |item: &Yaml| {
        let text = item.text()?;
        Ok(text
            .split_once('=')
            .map_or((text.to_owned(), None), |(key, value)| (key.to_owned(), Some(value.to_owned()))))
    };
    match yaml {
        Some(map) if map.is_map() => map.entries()?.iter().map(entry).collect(),
        list => list.map(Yaml::one_or_more).unwrap_or_default().iter().map(item).collect(),
    }
}

fn health_test(test: &Yaml) -> Result<Option<Value>> {
    let Some((kind, words)) = test.one_or_more().split_first().filter(|_| test.as_text().is_none()) else {
        return Ok(test.as_text().map(Value::from));
    };
    let words = words.iter().map(Yaml::text).collect::<Result<Vec<_>>>()?;
    let forms = [
        ("NONE", None),
        ("CMD", Some(Value::from(words.clone()))),
        ("CMD-SHELL", Some(words.join(" ").into())),
    ];
    kind.choice("a kind of health check", &forms.each_ref().map(|(kind, form)| (*kind, form))).cloned()
}

fn limits(name: &str, keys: &mut Unread<'_>, deploy: &mut Unread<'_>, draft: &mut Draft) -> Result<Keys> {
    let mut resources = deploy.inner("resources")?;
    let mut own = resources.inner("limits")?;
    let mut limits = Keys::new();
    let cpu = own.take("cpus").or(keys.take("cpus")).map(Yaml::read::<f64>).transpose()?;
    limits.set("cpu", cpu.filter(|&cpu| cpu > 0.0).map(|cpu| cpu.to_string()));
    if let Some(memory) = own.take("memory").or(keys.take("mem_limit")) {
        // Docker's `m` and `mb` are both 1,048,576 bytes.
        let text = memory.text()?.to_lowercase();
        let (number, prefix) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let units = [("", "B"), ("k", "KiB"), ("m", "MiB"), ("g", "GiB"), ("t", "TiB")];
        let unit = units.into_iter().find(|(known, _)| *known == prefix.trim_end_matches(['i', 'b']));
        let wrong = || memory.problem(format!("`{text}` is not a size")).help("write it like 512m");
        let (number, (_, unit)) = number.trim().parse::<f64>().ok().zip(unit).ok_or_else(wrong)?;
        limits.set("memory", (number > 0.0).then(|| format!("{number}{unit}")));
    }
    own.report(name, &[], draft);
    resources.report(name, &[], draft);
    Ok(limits)
}
