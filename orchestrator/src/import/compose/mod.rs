//! A Compose file: each service becomes a group, and all are on one router.

mod command;
mod service;
mod variables;
mod volume;

use std::sync::Arc;

use testbed_input::{Result, Source, Yaml};

use self::service::{Dependency, Project};
use self::variables::{PROJECT_NAME, Variables};
use super::Tool;
use super::draft::{Draft, Set, literal};
use super::keys::Unread;

pub(super) const TOOL: Tool = Tool { kind: "a Compose file", recognises, convert };

const HARMLESS: [&str; 3] = ["ports", "expose", "restart"];
const FLATTEN: &str = "write the project as one file with `docker compose config`, and import that";

fn recognises(source: &Arc<Source>) -> bool {
    let has_services = |file: &Yaml| ["services", "include"].iter().any(|key| file.get(key).is_some());
    Yaml::parse(source).is_ok_and(|file| has_services(&file) && file.get("nodes").is_none())
}

fn convert(source: &Arc<Source>, draft: &mut Draft) -> Result<()> {
    let mut document = Yaml::parse(source)?;
    let mut variables = Variables::of_project(&source.folder)?;
    let name = project_name(source, &document, &mut variables)?;
    variables.set_project_name(&name);
    variables.interpolate(&mut document)?;
    let mut top = Unread::new(&document)?;
    if let Some(include) = top.take("include") {
        return Err(include.problem("the services of other files cannot be followed").help(FLATTEN));
    }
    draft.settings.set("name", Some(literal(&name)).filter(|name| !name.is_empty()));

    let services = top.need("services")?;
    let services = active(services, &variables, draft)?;
    draft.name_groups(services.iter().map(|(name, _)| *name));
    let mut waits = Vec::new();
    for (_, service) in &services {
        waits.extend(Dependency::all_of(service)?);
    }
    let mut project = Project { name, variables, waits, document: &document, services: &services };
    for (name, service) in &services {
        let group = project.convert(name, service, draft)?;
        draft.add_group(name, group);
    }
    note_harmless_keys(&services, draft);
    // The format's version means nothing any more, and the others have been read where services use them.
    for key in ["version", "name", "volumes", "secrets", "configs"] {
        top.take(key);
    }
    top.report("", &[("networks", "all nodes are on one network")], draft);
    for name in &project.variables.unset {
        draft.note("", format!("`${name}` is not set, and became empty text"));
    }
    let overrides = ["compose", "docker-compose"]
        .map(|stem| ["yaml", "yml"].map(|ending| format!("{stem}.override.{ending}")));
    for file in overrides.as_flattened().iter().filter(|file| source.folder.join(file).is_file()) {
        draft.note("", format!("{file} was not read: to include it, {FLATTEN}"));
    }
    let first = draft.nodes.keys().next().cloned().unwrap_or_default();
    draft.advice = format!(
        "Links are instant until a group has one like `link: {{ delay: 20ms, rate: 10mbit }}`. To cut one \
         off, and to end the run:\ntimeline: [{{ at: 10s, for: 10s, partition: [[{first}], rest] \
         }}]\nstop: {{ after: 30s }}"
    );
    Ok(())
}

fn project_name(source: &Source, document: &Yaml, variables: &mut Variables) -> Result<String> {
    let mut written = document.get("name").filter(|name| !name.is_null()).cloned();
    written.iter_mut().try_for_each(|name| variables.interpolate(name))?;
    let folder = source.folder.canonicalize().unwrap_or_else(|_| source.folder.clone());
    let name = variables.get(PROJECT_NAME).or(written.as_ref().map(Yaml::read).transpose()?);
    let name = name.unwrap_or_else(|| folder.file_name().unwrap_or_default().to_string_lossy().into_owned());
    let name = name.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_', "");
    Ok(name.trim_start_matches(['-', '_']).to_owned())
}

/// Nearly every project has these keys and few need them here, so they share one line.
fn note_harmless_keys(services: &[(&str, &Yaml)], draft: &mut Draft) {
    let is_used = |key: &&str| {
        let mut values = services.iter().filter_map(|(_, service)| service.get(key));
        values.any(|value| !value.is_null() && value.as_text() != Some("no"))
    };
    let used: Vec<_> = HARMLESS.into_iter().filter(is_used).collect();
    let mut reasons = Vec::new();
    if used.iter().any(|&key| key != "restart") {
        reasons.push("nodes reach each other on every port, and the host reaches none");
    }
    if used.contains(&"restart") {
        reasons.push("a program that fails ends the run, unless its group has `may_fail: true`");
    }
    if !used.is_empty() {
        draft.note("", format!("left out `{}`: {}", used.join("`, `"), reasons.join("; ")));
    }
}

/// The services that `docker compose up` would start.
fn active<'a>(
    services: &'a Yaml,
    variables: &Variables,
    draft: &mut Draft,
) -> Result<Vec<(&'a str, &'a Yaml)>> {
    let enabled = variables.get("COMPOSE_PROFILES").unwrap_or_default();
    let mut active = Vec::new();
    for (name, service) in services.entries()? {
        if let Some(extends) = service.get("extends") {
            return Err(extends.problem("a service that extends another cannot be followed").help(FLATTEN));
        }
        let profiles: Vec<String> = service.get("profiles").map(Yaml::read).transpose()?.unwrap_or_default();
        if profiles.is_empty()
            || enabled.split(',').any(|on| on == "*" || profiles.iter().any(|own| own == on))
        {
            active.push((name.text()?, service));
        } else {
            draft.note(name.text()?, "is left out, since COMPOSE_PROFILES has none of its profiles");
        }
    }
    if active.is_empty() { Err(services.problem("there is no service to start")) } else { Ok(active) }
}
