//! A service's volumes, secrets and configs.
//! Those from the host are mounted, and the others are folders of each node's own.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use testbed_input::{Result, Yaml, one_of};

use crate::import::draft::{Draft, Keys, Set};
use crate::import::keys::Unread;

#[derive(PartialEq)]
enum Origin<'a> {
    Host(PathBuf),
    Named(&'a str),
    Anonymous,
}

struct Volume<'a> {
    source: Origin<'a>,
    target: &'a str,
    is_writable: bool,
}

impl<'a> Volume<'a> {
    /// `./data:/data:ro`, or a map that says the same.
    fn read(volume: &'a Yaml) -> Result<Self> {
        let text = |key| volume.get(key).and_then(Yaml::as_text);
        let (source, target, is_read_only) = match volume
            .as_text()
            .map(|short| short.split(':').collect::<Vec<_>>())
        {
            Some(parts) if parts.len() == 1 => (None, Some(parts[0]), false),
            Some(parts) => (
                Some(parts[0]),
                Some(parts[1]),
                parts[2..].iter().any(|modes| modes.split(',').any(|mode| mode == "ro")),
            ),
            None => (text("source"), text("target"), volume.get("read_only").map_or(Ok(false), Yaml::read)?),
        };
        let source = match source {
            Some(path) if path.starts_with(['.', '/', '~']) || text("type") == Some("bind") => {
                Origin::Host(on_host(path, volume))
            }
            Some(name) => Origin::Named(name),
            None => Origin::Anonymous,
        };
        Ok(Self {
            source,
            target: target.ok_or_else(|| volume.problem("this volume has no `target`"))?,
            is_writable: !is_read_only,
        })
    }
}

fn on_host(path: &str, written: &Yaml) -> PathBuf {
    let in_home = Path::new(path).strip_prefix("~").ok().zip(std::env::home_dir());
    in_home.map_or_else(|| written.place.source.folder.join(path), |(rest, home)| home.join(rest))
}

/// The group's `volumes`. `replicas` is how many nodes it has.
pub(super) fn mounts(
    name: &str,
    replicas: u32,
    keys: &mut Unread<'_>,
    services: &[(&str, &Yaml)],
    document: &Yaml,
    draft: &mut Draft,
) -> Result<Keys> {
    let volumes = keys.take("volumes").map(Yaml::one_or_more).unwrap_or_default();
    let volumes = volumes.iter().map(Volume::read).collect::<Result<Vec<_>>>()?;
    let is_shared = |source: &Origin<'_>| {
        let all = services.iter().filter_map(|(_, service)| service.get("volumes"));
        let all = all.flat_map(Yaml::one_or_more).filter_map(|other| Volume::read(other).ok());
        replicas > 1 || all.filter(|other| other.source == *source).count() > 1
    };
    let mut mounts = Keys::new();
    for Volume { source, target, is_writable } in &volumes {
        match source {
            Origin::Host(path) => {
                mounts.set(target, bind(name, path, target, *is_writable, draft));
                continue;
            }
            Origin::Named(volume) if is_shared(source) => {
                let remedy = format!(
                    "make a folder for it, and add `volumes: {{ {target}: {{ from: FOLDER, writable: true }} \
                     }}`"
                );
                draft.note(name, format!("the volume `{volume}` is not shared: {remedy}"));
            }
            Origin::Named(_) | Origin::Anonymous => {
                draft.note(
                    name,
                    format!("{target} is no volume: each node keeps its own, until the run ends"),
                );
            }
        }
        let covers = |other: &Volume<'_>| {
            matches!(other.source, Origin::Host(_)) && Path::new(target).starts_with(other.target)
        };
        mounts.set(target, volumes.iter().any(covers).then(|| json!({ "own": true })));
    }
    for (kind, folder) in [("secrets", "/run/secrets"), ("configs", "/")] {
        for grant in keys.take(kind).map(Yaml::one_or_more).unwrap_or_default() {
            let (source, target) = read_grant(name, grant, draft)?;
            let target = Path::new(folder).join(target).display().to_string();
            match declaration(kind, source, document)?.get("file") {
                Some(file) => {
                    mounts.set(&target, bind(name, &on_host(file.text()?, file), &target, false, draft))
                }
                // A value that went into the scenario would also go into each run's results.
                None => draft.note(
                    name,
                    format!(
                        "{target} is not mounted, since it comes from no `file`: put it in one, and add \
                        `volumes: {{ {target}: FILE }}`"
                    ),
                ),
            }
        }
    }
    Ok(mounts)
}

fn bind(name: &str, path: &Path, target: &str, is_writable: bool, draft: &mut Draft) -> Option<Value> {
    if !path.is_file() && !path.is_dir() {
        draft.note(name, format!("{target} is not mounted, since {} is no file or folder", path.display()));
        return None;
    }
    let from = draft.path(path);
    Some(if is_writable { json!({ "from": from, "writable": true }) } else { from.into() })
}

/// The name of a secret or a config that a service asks for, and where it is to be.
fn read_grant<'a>(name: &str, grant: &'a Yaml, draft: &mut Draft) -> Result<(&'a Yaml, &'a str)> {
    if !grant.is_map() {
        return Ok((grant, grant.text()?));
    }
    let mut keys = Unread::new(grant)?;
    let source = keys.need("source")?;
    let target = keys.take("target").unwrap_or(source).text()?;
    keys.report(name, &["uid", "gid", "mode"].map(|key| (key, "the file is as it is on the host")), draft);
    Ok((source, target))
}

/// What the top of the file says of a secret or a config.
fn declaration<'a>(kind: &str, source: &Yaml, document: &'a Yaml) -> Result<&'a Yaml> {
    let wanted = source.text()?;
    let all = document.get(kind);
    all.and_then(|all| all.get(wanted)).ok_or_else(|| {
        let known = all.and_then(|all| all.entries().ok()).unwrap_or_default();
        let help = one_of(wanted, known.iter().filter_map(|(name, _)| name.as_text()));
        source.problem(format!("`{wanted}` is not among the file's `{kind}`")).help(help)
    })
}
