//! The programs and files that a study's runs depend on, so that a run is not reused once they have changed.
//!
//! Any word of a scenario that leads to a file counts. That finds the script in
//! `python3 $TESTBED_DIR/peer.py` as well as the program,
//! and a word that is taken for a file by mistake can only have a run made again.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use indexmap::IndexSet;
use sha2::{Digest, Sha256};
use testbed_director::program::Environment;
use testbed_director::shell::named_paths;
use testbed_input::{Problem, Result, Source, Value, Yaml};
use testbed_model::plan::Plan;
use testbed_model::scenario::{Group, ImageSource, Scenario};
use testbed_sandbox::image;
use testbed_sandbox::{Caller, bundled_node};

/// Files here are the kernel's, and differ at each reading.
const UNSTEADY: [&str; 2] = ["/proc", "/sys"];
/// The keys that hold a command, whose words may be found on the `PATH`.
const COMMANDS: [&str; 4] = ["run", "setup", "write", "read"];

#[derive(Debug, Default)]
pub struct Inputs {
    /// With when each had last been written.
    files: BTreeMap<PathBuf, (Vec<u8>, Option<SystemTime>)>,
    images: HashMap<ImageSource, OsString>,
}

impl Inputs {
    /// A hash of what a scenario names, and of testbed itself.
    pub fn digest(&mut self, plan: &Plan, folder: &Path, caller: &Caller) -> Result<Vec<u8>> {
        let scenario = &plan.scenario;
        let document = Yaml::parse(&Source::inline("scenario", &scenario.to_yaml()))?;
        let mut paths = IndexSet::from_iter(std::env::current_exe());
        let mut hash = Sha256::new();
        for group in &scenario.groups {
            let scope = Scope::of(group, scenario, folder, caller);
            for (key, section) in document.entries()? {
                match key.as_text() {
                    Some("name" | "params") => {}
                    Some("nodes") => {
                        if let Some(own) = section.get(&group.name) {
                            scope.gather(own, "", &mut paths);
                        }
                    }
                    _ => scope.gather(section, "", &mut paths),
                }
            }
        }
        for source in scenario.groups.iter().filter_map(|group| Some(&group.image.as_ref()?.source)) {
            hash.update(self.key_of(source, plan, caller)?.as_encoded_bytes());
        }
        for path in paths {
            hash.update(self.digest_of(path)?);
        }
        Ok(hash.finalize().to_vec())
    }

    /// An image is unpacked under a name that its content gives it.
    fn key_of(&mut self, source: &ImageSource, plan: &Plan, caller: &Caller) -> Result<&OsStr> {
        if !self.images.contains_key(source) {
            let unpacked = image::prepare(plan, caller).map_err(|error| {
                error.downcast().unwrap_or_else(|other| Problem::new(format!("{other:#}")))
            })?;
            self.images.extend(
                plan.scenario.groups.iter().zip(unpacked).filter_map(|(group, unpacked)| {
                    Some((group.image.clone()?.source, unpacked?.root.into()))
                }),
            );
        }
        Ok(&self.images[source])
    }

    fn digest_of(&mut self, path: PathBuf) -> Result<Vec<u8>> {
        if let Some((digest, _)) = self.files.get(&path) {
            return Ok(digest.clone());
        }
        let written = written(&path);
        let digest = match hash(&path) {
            // A program can be allowed to run and not to be read.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => format!("{written:?}").into(),
            digest => {
                digest.map_err(|error| Problem::new(format!("cannot read {}: {error}", path.display())))?
            }
        };
        self.files.insert(path, (digest.clone(), written));
        Ok(digest)
    }

    /// The files that are no longer what they were.
    pub fn changed(&self) -> impl Iterator<Item = &Path> {
        let touched = self.files.iter().filter(|(path, (_, then))| written(path) != *then);
        touched
            .filter(|(path, (digest, _))| hash(path).ok().as_ref() != Some(digest))
            .map(|(path, _)| &**path)
    }
}

fn written(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).and_then(|facts| facts.modified()).ok()
}

fn hash(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let mut hash = Sha256::new();
    let mut buffer = vec![0; 1 << 16];
    while let length @ 1.. = file.read(&mut buffer)? {
        hash.update(&buffer[..length]);
    }
    Ok(hash.finalize().to_vec())
}

/// Where one group's words can lead.
struct Scope {
    env: Environment,
    /// What a relative path may count from.
    folders: [PathBuf; 2],
    search: Vec<PathBuf>,
}

impl Scope {
    fn of(group: &Group, scenario: &Scenario, folder: &Path, caller: &Caller) -> Self {
        let mut env: Environment = scenario.params.clone().into_iter().chain(group.env.clone()).collect();
        env.push(("TESTBED_DIR".to_owned(), group.dir.display().to_string()));
        let own_path = group.env.iter().filter(|(name, _)| name == "PATH");
        let search = bundled_node()
            .and_then(|node| Some(node.parent()?.to_owned()))
            .into_iter()
            .chain(own_path.flat_map(|(_, path)| std::env::split_paths(path)))
            .chain(caller.search_path(group.privileged));
        Self { search: search.collect(), env, folders: [group.dir.clone(), folder.to_owned()] }
    }

    /// `key` is the one that `yaml` is under.
    fn gather(&self, yaml: &Yaml, key: &str, found: &mut IndexSet<PathBuf>) {
        match &yaml.value {
            Value::Null => {}
            Value::List(items) => items.iter().for_each(|item| self.gather(item, key, found)),
            Value::Map(entries) => entries
                .iter()
                .for_each(|(key, value)| self.gather(value, key.as_text().unwrap_or_default(), found)),
            Value::Text(text) => {
                for word in named_paths(text, &self.env) {
                    let beside = self.folders.iter().map(|folder| folder.join(&word));
                    let program = self
                        .search
                        .iter()
                        .filter(|_| COMMANDS.contains(&key))
                        .map(|folder| folder.join(&word));
                    found.extend(
                        beside
                            .filter(|path| is_input(path))
                            .chain(program.filter(|path| is_input(path)).take(1)),
                    );
                }
            }
        }
    }
}

fn is_input(path: &Path) -> bool {
    path.is_file() && !UNSTEADY.iter().any(|folder| path.starts_with(folder))
}
