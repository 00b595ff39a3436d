//! The files that every agent is sent, since the machines may share no file system.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use testbed_director::program;
use testbed_emulator::{Bytes, NodeId};
use testbed_engine::run::Paths;
use testbed_model::command::Command;
use testbed_model::plan::Plan;
use testbed_results::folder::{Folder, PEERS, ROUTERS, SCENARIO};
use testbed_sandbox::bundled_node;

/// A scenario's folder that holds more is not sent.
const MAX_BYTES: Bytes = Bytes(200_000_000);
const MAX_FILES: usize = 10_000;
/// Within an agent's folder: where it keeps itself and `testbed-node`.
pub(super) const PROGRAMS: &str = "bin";

/// The folders of the groups whose commands or variables speak of `TESTBED_DIR`, or run a program from there.
fn needed_folders(plan: &Plan) -> BTreeSet<&Path> {
    let is_needed = |&(node, command): &(NodeId, &Command)| {
        let env = program::environment(plan, node, &Folder::at(Path::new(".")));
        let words = program::arguments(command, &env, None);
        let dir = plan.group_of(node).dir.to_string_lossy();
        let texts = words.iter().chain(plan.group_of(node).env.iter().map(|(_, value)| value));
        texts.into_iter().any(|text| text.contains("TESTBED_DIR") || text.starts_with(&*dir))
    };

    plan.commands().filter(is_needed).map(|(node, _)| &*plan.group_of(node).dir).collect()
}

/// A folder's files and links, without hidden ones and the results of runs. `None` if that is too much.
fn contents(folder: &Path) -> Option<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut bytes = 0;
    let mut pending = vec![folder.to_owned()];
    while let Some(next) = pending.pop() {
        for entry in fs::read_dir(next).into_iter().flatten().flatten() {
            let (path, Ok(facts)) = (entry.path(), entry.metadata()) else { continue };
            if entry.file_name().as_encoded_bytes().starts_with(b".") {
                continue;
            } else if facts.is_file() || facts.is_symlink() {
                bytes += facts.len();
                files.push(path);
            } else if facts.is_dir() && ![SCENARIO, ROUTERS].iter().all(|name| path.join(name).exists()) {
                pending.push(path);
            }
            if bytes > MAX_BYTES.0 || files.len() > MAX_FILES {
                return None;
            }
        }
    }
    Some(files)
}

pub(super) fn warnings(plan: &Plan) -> impl Iterator<Item = String> {
    needed_folders(plan).into_iter().filter(|folder| contents(folder).is_none()).map(|folder| {
        format!(
            "{} holds more than {MAX_BYTES} or {MAX_FILES} files and is not sent, so every machine must have \
             it; `dir` can name a smaller folder",
            folder.display()
        )
    })
}

pub(super) struct Bundle {
    /// For each agent to unpack in its folder.
    pub archive: Vec<u8>,
    /// Files and folders, with their names in the archive.
    moved: Vec<(PathBuf, PathBuf)>,
}

impl Bundle {
    /// Where things are once it is unpacked in `remote`.
    pub fn paths_in(&self, remote: &Path) -> Paths {
        let moved = self.moved.iter().map(|(from, name)| (from.clone(), remote.join(name))).collect();
        Paths { folder: Folder::at(remote), moved }
    }
}

pub(super) fn pack(plan: &Plan, folder: &Folder) -> io::Result<Bundle> {
    let mut archive = tar::Builder::new(Vec::new());
    let mut moved = Vec::new();
    archive.append_path_with_name(folder.path.join(PEERS), PEERS)?;
    if let Some(node) = bundled_node() {
        archive.append_path_with_name(node, Path::new(PROGRAMS).join("testbed-node"))?;
    }
    let mut place = |path: &Path| {
        let name = PathBuf::from(format!("bundle/{}", moved.len()));
        moved.push((path.to_owned(), name.clone()));
        name
    };
    for file in plan.scenario.groups.iter().flat_map(|group| &group.files) {
        archive.append_path_with_name(&file.source, place(&file.source))?;
    }
    for (dir, files) in needed_folders(plan).into_iter().filter_map(|dir| Some((dir, contents(dir)?))) {
        let name = place(dir);
        for file in files {
            // A link to a file goes as that file, since its target may be outside the folder.
            archive.follow_symlinks(file.is_file());
            let added = archive
                .append_path_with_name(&file, name.join(file.strip_prefix(dir).expect("it is inside")));
            added.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", file.display())))?;
        }
    }
    Ok(Bundle { archive: archive.into_inner()?, moved })
}
