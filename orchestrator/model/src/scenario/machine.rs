//! What a group's machines have beside a network: an image, files, settings and limits.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};
use testbed_emulator::Bytes;
use testbed_input::{FromYaml, Place, Problem, Result, Yaml};

use super::keys;

/// Each node gets a copy, so this is for configuration and not for data.
const MAX_COPIED: Bytes = Bytes(16_000_000);
const MAX_FILES: usize = 1000;

#[derive(Clone, Debug)]
pub struct Image {
    pub source: ImageSource,
    pub place: Place,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ImageSource {
    /// A name that the local Docker engine knows.
    Docker(String),
    Archive(PathBuf),
}

impl fmt::Display for ImageSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Docker(name) => f.write_str(name),
            Self::Archive(path) => path.display().fmt(f),
        }
    }
}

pub(super) fn is_archive(name: &str) -> bool {
    [".tar", ".tar.gz", ".tgz", ".tar.zst"].iter().any(|ending| name.ends_with(ending))
        || name.starts_with(['/', '.'])
}

impl FromYaml for Image {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let name = yaml.text()?.trim();
        let source = if is_archive(name) {
            match existing(yaml)? {
                path if path.is_file() => ImageSource::Archive(path),
                path => {
                    return Err(yaml
                        .problem(format!("{} is not a file", path.display()))
                        .help("name an archive, as `docker save` writes it"));
                }
            }
        } else if name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            ImageSource::Docker(name.to_owned())
        } else {
            return Err(yaml
                .problem("this is not the name of an image")
                .help("write it like my-peer:1.0 or peer.tar"));
        };
        Ok(Self { source, place: yaml.place.clone() })
    }
}

fn unreadable(yaml: &Yaml, path: &Path, error: &std::io::Error) -> Problem {
    yaml.problem(format!("cannot read {}: {error}", path.display()))
        .help("a relative path counts from the scenario file")
}

fn existing(yaml: &Yaml) -> Result<PathBuf> {
    let path: PathBuf = yaml.read()?;
    path.metadata().map_err(|error| unreadable(yaml, &path, &error))?;
    Ok(path)
}

/// A folder or file that is mounted inside the nodes' image.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Volume {
    /// Where it is on the host. Without one,
    /// it is what the node has at `target` before any volume covers that.
    pub source: Option<PathBuf>,
    pub target: PathBuf,
    pub is_writable: bool,
}

/// Reads the volumes, in an order in which one that lies within another comes after it.
pub(super) fn read_volumes(yaml: &Yaml) -> Result<Vec<Volume>> {
    let read = |(inside, volume): &(Yaml, Yaml)| {
        let target = PathBuf::from(inside.text()?);
        if !target.is_absolute() || !is_plain_name(target.strip_prefix("/").unwrap_or(&target)) {
            let problem = inside.problem("this is not an absolute path below the image's root");
            return Err(problem.help("the path in the image comes first, like `/data: ./data`"));
        }
        if !volume.is_map() {
            return Ok(Volume { source: Some(existing(volume)?), target, is_writable: false });
        }
        let fields = volume.fields(&keys::VOLUME)?;
        if fields.or_default("own")? {
            fields.forbid(&["from", "writable"], "beside `own`")?;
            return Ok(Volume { source: None, target, is_writable: true });
        }
        Ok(Volume {
            source: Some(existing(fields.need("from")?)?),
            target,
            is_writable: fields.or_default("writable")?,
        })
    };
    let entries = yaml.entries().map_err(|problem| problem.help("write it like `{ /data: ./data }`"))?;
    let mut volumes = entries.iter().map(read).collect::<Result<Vec<_>>>()?;
    for ((inside, _), volume) in entries.iter().zip(&volumes) {
        if let Some(missing) = missing_mount_point(volume, &volumes) {
            let problem =
                inside.problem("this lies within a read-only volume, which has no place to mount it");
            return Err(problem.help(format!("create {}, or make that volume writable", missing.display())));
        }
    }
    volumes.sort_by(|a, b| a.target.cmp(&b.target));
    Ok(volumes)
}

/// The path on the host that `inner` would be mounted on, if that is not there and cannot be made.
fn missing_mount_point(inner: &Volume, all: &[Volume]) -> Option<PathBuf> {
    let mut around = inner.target.ancestors().skip(1);
    let outer = around.find_map(|folder| all.iter().find(|volume| volume.target == folder))?;
    let source = outer.source.as_ref().filter(|_| !outer.is_writable)?;
    let within = inner.target.strip_prefix(&outer.target).ok()?;
    // A link is followed in the image, where it may lead anywhere.
    let has_link = within.ancestors().any(|part| source.join(part).is_symlink());
    Some(source.join(within)).filter(|path| !has_link && matches!(path.try_exists(), Ok(false)))
}

pub(super) fn read_sysctls(yaml: &Yaml) -> Result<Vec<(String, String)>> {
    let read = |(key, value): &(Yaml, Yaml)| {
        let name = key.text()?;
        let is_word = |part: &str| {
            !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
        };
        if !name.starts_with("net.") || !name.split('.').all(is_word) {
            let problem = key.problem(format!("`{name}` is not a setting of a node's own network"));
            return Err(
                problem.help("those start with `net.`, like net.ipv4.tcp_ecn; set others on the host")
            );
        }
        Ok((name.replace('.', "/"), value.read()?))
    };
    yaml.entries()?.iter().map(read).collect()
}

/// Which variables are filled into a group's lists of arguments and its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fill {
    #[default]
    All,
    Testbed,
}

impl Fill {
    /// Returns the variables of `env` that are filled in.
    pub fn select(self, env: &[(String, String)]) -> Vec<(String, String)> {
        env.iter().filter(|(name, _)| self == Self::All || name.starts_with("TESTBED_")).cloned().collect()
    }
}

impl FromYaml for Fill {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        yaml.choice("a set of variables", &[("all", Self::All), ("testbed", Self::Testbed)])
    }
}

/// A file to copy into each node's folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Template {
    /// Relative, and without `..`.
    pub name: PathBuf,
    pub source: PathBuf,
}

fn is_plain_name(name: &Path) -> bool {
    name.file_name().is_some() && name.components().all(|part| matches!(part, Component::Normal(_)))
}

pub(super) fn read_files(yaml: &Yaml) -> Result<Vec<Template>> {
    let pairs: Vec<_> = match yaml.is_map() {
        true => yaml.entries()?.iter().map(|(name, source)| (Some(name), source)).collect(),
        false => yaml.one_or_more().iter().map(|source| (None, source)).collect(),
    };
    let mut files = Vec::new();
    for (name, written) in pairs {
        let source = existing(written)?;
        let place = name.unwrap_or(written);
        let name = match name {
            Some(name) => PathBuf::from(name.text()?.trim_start_matches("./")),
            None => source.file_name().unwrap_or_default().into(),
        };
        if !is_plain_name(&name) {
            return Err(place
                .problem("this name is not inside the node's folder")
                .help("write it like conf/peer.toml"));
        }
        add_files(Template { name, source }, written, &mut files)?;
    }
    Ok(files)
}

/// Adds a file, or those below a folder in the order of their names.
fn add_files(Template { name, source }: Template, written: &Yaml, files: &mut Vec<Template>) -> Result<()> {
    let too_much = |what: String| Err(written.problem(what).help("let the nodes read it from $TESTBED_DIR"));
    let facts = source.metadata().map_err(|error| unreadable(written, &source, &error))?;
    if facts.is_dir() {
        let names =
            source.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let names: BTreeSet<_> = names.map_err(|error| unreadable(written, &source, &error))?;
        let below = |part| Template { name: name.join(part), source: source.join(part) };
        return names.iter().try_for_each(|part| add_files(below(part), written, files));
    } else if !facts.is_file() {
        return Err(written.problem(format!("{} is neither a file nor a folder", source.display())));
    } else if facts.len() > MAX_COPIED.0 {
        return too_much(format!(
            "{} holds more than {MAX_COPIED}, the most that is copied",
            source.display()
        ));
    } else if files.len() == MAX_FILES {
        return too_much(format!("a group can have at most {MAX_FILES} files"));
    } else if files.iter().any(|other| other.name.starts_with(&name) || name.starts_with(&other.name)) {
        let problem = written.problem(format!("two files would be at {}", name.display()));
        return Err(problem.help("write `files` as a map from each new name to its source"));
    }
    files.push(Template { name, source });
    Ok(())
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Quota {
    /// In processors.
    pub cpu: Option<f64>,
    pub memory: Option<Bytes>,
}

impl FromYaml for Quota {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&keys::LIMITS)?;
        let read_cpu = |cpu: &Yaml| {
            let text = cpu.text()?.trim();
            let (number, unit) = text.strip_suffix('%').map_or((text, 1.0), |number| (number.trim(), 0.01));
            let share = number.parse().ok().map(|number: f64| number * unit);
            share.filter(|share| (0.01..=1024.0).contains(share)).ok_or_else(|| {
                cpu.problem(format!("`{text}` is not from 0.01 to 1024 processors"))
                    .help("write it like 0.5 or 50%")
            })
        };
        let memory = fields.optional::<Bytes>("memory")?;
        if memory.is_some_and(|memory| memory.0 < 1_000_000) {
            return Err(fields.need("memory")?.problem("no program starts in less than 1MB"));
        }
        Ok(Self { cpu: fields.get("cpu").map(read_cpu).transpose()?, memory })
    }
}

/// Whose `HOME`, `/tmp`, `/var/tmp`, `/run` and `/dev/shm` a node has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Storage {
    #[default]
    Host,
    Private,
}

impl FromYaml for Storage {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        yaml.choice("a kind of storage", &[("host", Self::Host), ("private", Self::Private)])
    }
}
