//! Private storage: a home, `/tmp`, `/var/tmp`, `/run` and `/dev/shm` that are the node's alone.
//!
//! Its home is its folder. The rest is one file system in memory, which goes with the machine.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use testbed_director::shell::named_paths;
use testbed_host::{Result, Step, alias};

use crate::firmware::bundled_node;
use crate::message::{HOME, KeeperSetup, Machine};
use crate::mounts::{bind, bind_anew, hold, make_read_only, mount_memory};

const RUN: &str = "/run";
/// Each with the folder that takes its place.
const SCRATCH: [(&str, &str); 3] =
    [("/tmp", "/run/.tmp"), ("/var/tmp", "/run/.var-tmp"), ("/dev/shm", "/run/.shm")];
/// Where a node finds a scenario that lies right in one of those,
/// or in a folder that its `user` may not enter.
const SCENARIO: &str = "/run/scenario";
/// Where a node with a `user` finds the shared folder, since the results may be out of that user's reach.
pub const SHARED_FOR_USER: &str = "/run/shared";

fn hidden() -> impl Iterator<Item = &'static Path> {
    SCRATCH.iter().map(|&(path, _)| path).chain([RUN]).map(Path::new)
}

/// Where a node with private storage finds the scenario's folder.
pub fn scenario_in_node(folder: &Path, has_user: bool) -> &Path {
    let is_closed =
        |above: &Path| above.metadata().is_ok_and(|facts| facts.permissions().mode() & 0o001 == 0);
    if hidden().any(|path| path == folder) || (has_user && folder.ancestors().any(is_closed)) {
        SCENARIO.as_ref()
    } else {
        folder
    }
}

/// What lies right in a hidden folder and stays in sight, each with whether it can be written to.
#[derive(Clone, Default)]
pub(crate) struct Kept(BTreeMap<PathBuf, bool>);

impl Kept {
    /// What every node of a run needs: its results, and the programs that the caller has installed.
    pub fn by_all(setup: &KeeperSetup) -> Self {
        let mut kept = Self::default();
        kept.add(&setup.folder, true);
        kept.add(&setup.caller.home, true);
        for path in setup.caller.search_path(false).into_iter().chain(bundled_node()) {
            kept.add(&path, false);
        }
        kept
    }

    /// Keeps all that is around `path` too, since a program's libraries and data lie beside it.
    fn add(&mut self, path: &Path, is_writable: bool) {
        let Ok(real) = path.canonicalize() else { return };
        for path in [path, &real] {
            let top = path.ancestors().find(|above| hidden().any(|folder| above.parent() == Some(folder)));
            if let Some(top) = top {
                *self.0.entry(top.to_owned()).or_default() |= is_writable;
            }
        }
    }

    /// Adds the files that the node's command and variables name. A folder is more likely one to write to,
    /// and is kept only from a list of places to search.
    fn add_named(&mut self, machine: &Machine) {
        let variables = machine.env.iter().map(|(name, value)| (value, name.ends_with("PATH")));
        for (text, is_search) in
            machine.program.iter().chain(&machine.setup).map(|word| (word, false)).chain(variables)
        {
            let paths = named_paths(text, &machine.env).into_iter().map(PathBuf::from);
            for path in paths.filter(|path| hidden().any(|folder| path.starts_with(folder))) {
                if is_search || path.is_file() {
                    self.add(&path, false);
                }
            }
        }
    }
}

/// `folder` is the node's, and `scenario` is where the scenario's is on the host.
pub(super) fn make_private(machine: &Machine, folder: &File, scenario: &Path, mut kept: Kept) -> Result<()> {
    kept.add(scenario, true);
    kept.add_named(machine);
    let mut binds: Vec<_> =
        kept.0.iter().map(|(path, &is_writable)| (&**path, &**path, is_writable)).collect();
    let has_user = machine.user.is_some();
    binds.extend((scenario_in_node(scenario, has_user) != scenario).then_some((
        scenario,
        SCENARIO.as_ref(),
        true,
    )));
    binds.extend(has_user.then_some((&*machine.shared, SHARED_FOR_USER.as_ref(), true)));
    let held: Vec<_> = binds
        .into_iter()
        .filter_map(|(source, target, is_writable)| Some((hold(source).ok()?, target, is_writable)))
        .collect();

    let make = || {
        mount_memory(RUN, 0o1777)?;
        let open_to_all = |path| {
            fs::create_dir(path).and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o1777)))
        };
        open_to_all("/run/lock")?;
        for (path, own) in SCRATCH.into_iter().filter(|(path, _)| Path::new(path).is_dir()) {
            open_to_all(own).and_then(|()| bind(own, path))?;
        }
        fs::create_dir(HOME).and_then(|()| bind(alias(folder), HOME))
    };
    make().step("make its private storage")?;
    for (source, target, is_writable) in held {
        bind_anew(&source, target)
            .and_then(|()| if is_writable { io::Result::Ok(()) } else { make_read_only(target) })
            .step(format_args!("keep {} in its sight", target.display()))?;
    }
    Ok(())
}
