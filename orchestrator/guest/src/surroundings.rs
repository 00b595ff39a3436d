//! What a run in the guest takes from the machine that it is started on, apart from files.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use testbed_input::words::hex;
use testbed_model::plan::Plan;
use testbed_sandbox::Caller;
use testbed_sandbox::image::Unpacked;

/// These tell of the shell that testbed was started from, and differ between runs that should be the same.
const PASSING_VARIABLES: [&str; 6] = ["_", "OLDPWD", "PWD", "SHLVL", "SUDO_COMMAND", "TESTBED_RUN"];
/// What testbed itself reads inside the guest, beside `PATH` and `HOME`.
/// It passes none of them to a clean environment.
const OWN_VARIABLES: [&str; 2] = ["XDG_CACHE_HOME", testbed_engine::NO_AGGREGATES];
/// How many folders above a scenario's can be reached from its fixed path with `..`.
const LEVELS_ABOVE: usize = 6;

/// This is stored with the results, which people publish.
/// So it has the values of only those variables that hold no secrets.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Surroundings {
    /// Whom the programs run as.
    pub(crate) caller: Caller,
    variables: BTreeMap<String, String>,
    /// The names of the other variables, and a hash of their values. One byte nearly always shows a change,
    /// and gives no secret away.
    withheld: Vec<String>,
    withheld_hash: String,
    /// Where the run was started.
    pub working_folder: PathBuf,
    /// The folders that the scenario's groups count their paths from: as written, and without links.
    pub scenario_folders: Vec<(PathBuf, PathBuf)>,
    /// Whether programs find those at fixed paths.
    has_fixed_paths: bool,
    /// By group, or empty.
    pub(crate) images: Vec<Option<Unpacked>>,
    /// The plan's, with their places in the files as the user wrote them.
    pub(crate) warnings: Vec<String>,
}

/// It names places or a language, and decides which files a program reads.
fn is_harmless(name: &str) -> bool {
    ["HOME", "USER", "LOGNAME", "SHELL", "TERM", "TZ", "LANG", "LANGUAGE"].contains(&name)
        || name.starts_with("LC_")
        || ["PATH", "_HOME", "_ROOT", "USERBASE", "BYTECODE"].iter().any(|end| name.ends_with(end))
}

fn hash_of_values(names: &[String]) -> String {
    let values = names.iter().map(|name| env::var_os(name).map(OsString::into_encoded_bytes));
    hex(&Sha256::digest(format!("{:?}", Vec::from_iter(values)))[..1])
}

impl Surroundings {
    pub(crate) fn here(plan: &Plan, caller: &Caller, images: &[Option<Unpacked>]) -> Self {
        let scenario = &plan.scenario;
        let mut variables = BTreeMap::new();
        let mut withheld = Vec::new();
        for (name, value) in env::vars_os() {
            let is_wanted = scenario.groups.iter().any(|group| group.callers_variables.includes(&name));
            let Ok(name) = name.into_string() else { continue };
            if (!is_wanted && !OWN_VARIABLES.contains(&&*name)) || PASSING_VARIABLES.contains(&&*name) {
                continue;
            }
            match value.into_string() {
                Ok(value) if is_harmless(&name) => drop(variables.insert(name, value)),
                _ => withheld.push(name),
            }
        }
        withheld.sort_unstable();
        // Else a first run would leave files that the second finds.
        variables.insert("PYTHONDONTWRITEBYTECODE".into(), "1".into());

        let mut caller = caller.clone();
        if scenario.is_clean() {
            variables.insert("PATH".into(), existing_search_path(&caller));
            variables.insert("HOME".into(), caller.home.display().to_string());
            caller = Caller { uid: 0, gid: 0, groups: Vec::new(), name: None, ..caller };
        }
        let mut scenario_folders: Vec<(PathBuf, PathBuf)> = Vec::new();
        for folder in scenario.groups.iter().map(|group| &group.dir) {
            if scenario_folders.iter().all(|(known, _)| known != folder) {
                scenario_folders
                    .push((folder.clone(), folder.canonicalize().unwrap_or_else(|_| folder.clone())));
            }
        }
        Self {
            caller,
            variables,
            withheld_hash: hash_of_values(&withheld),
            withheld,
            working_folder: env::current_dir().unwrap_or_default(),
            scenario_folders,
            has_fixed_paths: scenario.is_clean(),
            images: images.to_vec(),
            warnings: plan.warnings.clone(),
        }
    }

    /// The guest's environment. The values that are not stored come from this process.
    pub(crate) fn environment(&self) -> Vec<(OsString, OsString)> {
        let stored = self.variables.iter().map(|(name, value)| (name.into(), value.into()));
        let withheld = self.withheld.iter().filter_map(|name| Some((name.into(), env::var_os(name)?)));
        stored.chain(withheld).collect()
    }

    /// The variables whose values are not stored.
    pub fn withheld_variables(&self) -> &[String] {
        &self.withheld
    }

    /// Whether each of those has the value here that it had in the run.
    pub fn has_same_variables(&self) -> bool {
        hash_of_values(&self.withheld) == self.withheld_hash
    }

    /// Each of the scenario's folders as written, with the fixed path at which programs find it.
    pub(crate) fn fixed_paths(&self) -> Vec<(PathBuf, PathBuf)> {
        let fixed = |(number, (written, _)): (usize, &(PathBuf, PathBuf))| {
            let top = if number == 0 { "/scenario".to_owned() } else { format!("/scenario-{}", number + 1) };
            (written.clone(), PathBuf::from(top + &"/_".repeat(LEVELS_ABOVE)))
        };
        self.scenario_folders.iter().enumerate().filter(|_| self.has_fixed_paths).map(fixed).collect()
    }

    /// Each folder on the way to a fixed path, with the host's folder that it stands for.
    pub(crate) fn fixed_levels(&self) -> Vec<(PathBuf, PathBuf)> {
        let mut levels = Vec::new();
        for ((_, fixed), (_, real)) in self.fixed_paths().iter().zip(&self.scenario_folders) {
            let above = real.ancestors().chain(std::iter::repeat(Path::new("/")));
            let pairs = fixed.ancestors().zip(above).take(LEVELS_ABOVE + 1);
            levels.extend(pairs.map(|(fixed, real)| (fixed.to_owned(), real.to_owned())));
        }
        levels
    }
}

/// `PATH` without the entries that can have no effect.
fn existing_search_path(caller: &Caller) -> String {
    // The guest adds a user's own folders to the path, and will take this caller for root.
    let search_path = Caller { through_sudo: caller.uid != 0, ..caller.clone() }.search_path(false);
    let mut folders: Vec<String> = Vec::new();
    for folder in
        search_path.iter().filter(|folder| folder.is_dir()).map(|folder| folder.display().to_string())
    {
        if !folders.contains(&folder) {
            folders.push(folder);
        }
    }
    folders.join(":")
}
