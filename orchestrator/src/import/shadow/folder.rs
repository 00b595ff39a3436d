//! The files that a host starts with.
//!
//! Shadow copies its template to `shadow.data`, and runs each process in `shadow.data/hosts/NAME`. Files
//! often lead out of there, as Tor's `%include ../../../conf/torrc` does. Such a host gets the same layout
//! inside its node's folder, with a copy of all that its files lead to.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Component, Path, PathBuf};

use testbed_input::{Result, Yaml};

use super::path;
use crate::import::draft::{Draft, Keys, Set};

/// From a process's working folder to the one that Shadow was started in.
pub(super) const WAY_UP: &str = "../../../";
const DATA: &str = "shadow.data";
const HOSTS: &str = "shadow.data/hosts";
/// What Shadow's examples and tornettools pass to `--template-directory`.
const USUAL_TEMPLATE: &str = "shadow.data.template";
/// A larger file is data, and is not searched for paths.
const LARGEST_SEARCHED: u64 = 1_000_000;

/// The paths in a Shadow file count from the folder that Shadow is started in.
pub(super) struct Folders {
    project: PathBuf,
    template: Option<PathBuf>,
}

/// What a search through a host's files has found.
#[derive(Default)]
struct Found {
    searched: BTreeSet<PathBuf>,
    /// The files and folders outside the host's own that they lead to.
    reached: BTreeSet<PathBuf>,
    missing: BTreeSet<PathBuf>,
    empty_folders: BTreeSet<PathBuf>,
}

/// Where the words in `text` that start with `../` lead from `home`, unless that is around it or within it.
fn paths_in<'a>(text: &'a str, home: &'a Path) -> impl Iterator<Item = PathBuf> + 'a {
    let words = text.split(|c: char| c.is_whitespace() || "\"'=,:;<>()[]".contains(c));
    let follow = |word: &str| {
        Path::new(word).components().try_fold(home.to_owned(), |mut path, part| match part {
            Component::ParentDir => path.pop().then_some(path),
            _ => Some(path.join(part)),
        })
    };
    let paths = words.filter(|word| word.starts_with("../")).filter_map(follow);
    paths.filter(move |path| !home.starts_with(path) && !path.starts_with(home))
}

impl Folders {
    pub fn new(project: &Path, written: Option<&Yaml>, draft: &mut Draft) -> Result<Self> {
        let template = match written {
            Some(written) => match path(written)? {
                folder if folder.is_dir() => Some(folder),
                folder => {
                    let problem = written.problem(format!("{} is not a folder", folder.display()));
                    return Err(problem.help("a relative path counts from the configuration's folder"));
                }
            },
            None => Some(project.join(USUAL_TEMPLATE)).filter(|folder| folder.is_dir()),
        };
        if written.is_none() && template.is_some() {
            draft.note(
                "",
                format!("hosts start from {USUAL_TEMPLATE}, as with Shadow's --template-directory"),
            );
        }
        Ok(Self { project: project.to_owned(), template })
    }

    /// Where the file is now that a simulation would have at `path`.
    fn source(&self, path: &Path) -> Option<PathBuf> {
        let source = match path.strip_prefix(DATA) {
            Ok(inside) => self.template.as_ref()?.join(inside),
            Err(_) => self.project.join(path),
        };
        source.exists().then_some(source)
    }

    fn search(&self, path: &Path, home: &Path, found: &mut Found) {
        let Some(source) = self.source(path) else { return };
        if !found.searched.insert(source.canonicalize().unwrap_or_else(|_| source.clone())) {
            return;
        }
        if source.is_dir() {
            let names = names_in(&source);
            found.empty_folders.extend(names.is_empty().then(|| path.to_owned()));
            for name in names.iter() {
                self.search(&path.join(name), home, found);
            }
        } else if source.metadata().is_ok_and(|facts| facts.is_file() && facts.len() <= LARGEST_SEARCHED) {
            // A file that is not text names no paths.
            let text = fs::read_to_string(source).unwrap_or_default();
            for next in paths_in(&text, home) {
                self.reach(next, home, found);
            }
        }
    }

    fn reach(&self, path: PathBuf, home: &Path, found: &mut Found) {
        if self.source(&path).is_some() {
            self.search(&path, home, found);
            found.reached.insert(path);
        } else {
            found.missing.insert(path);
        }
    }

    /// Gives a host's group its `files`. Returns the folder that its processes must start in,
    /// unless it is the node's own.
    pub fn furnish(
        &self,
        host: &str,
        arguments: &[&str],
        group: &mut Keys,
        draft: &mut Draft,
    ) -> Option<String> {
        let home = Path::new(HOSTS).join(host);
        let mut found = Found::default();
        self.search(&home, &home, &mut found);
        for path in arguments.iter().flat_map(|word| paths_in(word, &home)) {
            let other = path.strip_prefix(HOSTS).ok().and_then(|inside| inside.iter().next()?.to_str());
            if !path.starts_with(DATA) {
                // The argument itself is made to lead to the project's folder,
                // so only what a file there names counts.
                if self.project.join(&path).is_file() {
                    self.search(&path, &home, &mut found);
                }
            } else if other.is_none_or(|other| draft.group(other) != Some(other)) {
                // The folders of nodes lie side by side, as those of hosts do, and need no copy.
                self.reach(path, &home, &mut found);
            }
        }
        for path in &found.missing {
            draft.note(
                host,
                format!("{} is named by a relative path, and is not there to be copied", path.display()),
            );
        }

        let is_nested = !found.reached.is_empty();
        let own = self.source(&home).map(|source| names_in(&source)).unwrap_or_default();
        let is_outermost =
            |path: &&PathBuf| !path.ancestors().skip(1).any(|above| found.reached.contains(above));
        let copies =
            own.iter().map(|name| home.join(name)).chain(found.reached.iter().filter(is_outermost).cloned());
        let base = if is_nested { Path::new("") } else { &home };
        let in_node = |path: &Path| {
            Some(path.strip_prefix(base).ok()?.display().to_string()).filter(|name| !name.is_empty())
        };
        let files =
            copies.filter_map(|path| Some((in_node(&path)?, draft.path(&self.source(&path)?).into())));
        group.set("files", files.collect::<Keys>());
        if is_nested {
            draft.note(
                host,
                format!(
                    "works in {HOSTS}/NAME inside its node's folder, beside copies of what \
                its files name with `../`"
                ),
            );
            found.empty_folders.extend(own.is_empty().then(|| home.clone()));
        }
        // `files` makes only the folders that have a file in them.
        let folders: Vec<_> = found.empty_folders.iter().filter_map(|path| in_node(path)).collect();
        if !folders.is_empty() {
            group
                .set("setup", [vec!["mkdir".to_owned(), "-p".to_owned(), "--".to_owned()], folders].concat());
        }
        is_nested.then(|| home.display().to_string())
    }
}

fn names_in(folder: &Path) -> BTreeSet<PathBuf> {
    folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name().into()).collect()
}
