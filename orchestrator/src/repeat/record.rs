//! A stored run that is to be made again, and what has changed since it was made.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use tempfile::TempDir;
use testbed_guest::{Change, Recording, Relocation, Tools};
use testbed_input::Problem;
use testbed_input::words::some_of;
use testbed_model::churn::catalogue;
use testbed_model::plan::Plan;
use testbed_model::scenario::Scenario;
use testbed_results::folder::{Folder, SCENARIO};
use testbed_results::metrics::Ledger;

use super::difference::{Difference, first_difference_from_copy};
use super::pack;

/// More files than this are only counted.
const FILES_NAMED: usize = 20;

pub struct StoredRun {
    pub folder: Folder,
    pub ledger: Ledger,
    /// A run on the `sim` engine has none, nor one that was killed or made by an early release.
    pub recording: Option<Recording>,
    pub relocation: Relocation,
    _unpacked: Option<TempDir>,
}

impl StoredRun {
    /// `path` is a run's folder or a pack.
    /// `scenario_folder` is where the scenario's folder is now, if the user has said.
    pub fn open(path: &Path, scenario_folder: Option<&Path>) -> anyhow::Result<Self> {
        if path.is_file() {
            if scenario_folder.is_some() {
                return Err(Problem::new("--dir has no meaning for a pack, which has its own files")
                    .help("leave it out")
                    .into());
            }
            let pack::Unpacked { scratch, folder, root } = pack::unpack(path)?;
            let ledger = folder.read_ledger()?;
            let recording = Recording::read(&folder)?;
            return Ok(Self {
                folder,
                ledger,
                recording,
                relocation: Relocation::Packed(root),
                _unpacked: Some(scratch),
            });
        }
        let folder = Folder::at(path);
        let ledger = folder.read_ledger()?;
        let recording = Recording::read(&folder)?;
        if ledger.header.host.is_some() && ledger.header.clock.is_none() {
            let problem = Problem::new(format!(
                "the run in {} was in real time, where no two runs are the same",
                path.display()
            ));
            return Err(problem.help("run its scenario with `--clock virtual`, and replay that").into());
        }
        let relocation =
            recording.as_ref().map(|recording| find_files(recording, scenario_folder)).transpose()?;
        Ok(Self { folder, ledger, recording, relocation: relocation.unwrap_or_default(), _unpacked: None })
    }

    pub fn scenario_text(&self) -> io::Result<String> {
        fs::read_to_string(self.folder.path.join(SCENARIO))
    }

    pub fn plan(&self) -> Result<Plan, Problem> {
        let locate = |written: &Path| match catalogue::cached_path(written.to_str()?) {
            // The run read that trace from the cache of whoever started it.
            Some(cached) => {
                let mut read = self.recording.as_ref()?.files.keys();
                self.relocation.locate(read.find(|path| path.file_name() == cached.file_name())?).ok()
            }
            None => self.relocation.locate(written).ok().filter(|_| written.is_absolute()),
        };
        crate::run::plan(Scenario::load_stored(&self.folder.path.join(SCENARIO), locate)?)
    }

    /// The files that the run read and that have changed or gone since, in words.
    pub fn changed_files(&self) -> Vec<String> {
        let Some(recording) = &self.recording else { return Vec::new() };
        let changes = recording.changed_files(&self.relocation);
        let describe = |&(path, change): &(&Path, Change)| {
            let here = self
                .relocation
                .locate(path)
                .ok()
                .filter(|_| !matches!(self.relocation, Relocation::Packed(_)));
            let what = if change == Change::Missing { "is missing" } else { "has changed" };
            format!("{} {what}", here.as_deref().unwrap_or(path).display())
        };
        let more = changes.len().checked_sub(FILES_NAMED).filter(|&more| more > 0);
        let more = more.map(|more| format!("{more} more files have changed or are missing"));
        changes.iter().take(FILES_NAMED).map(describe).chain(more).collect()
    }

    /// What the record wants in place of this `testbed` and its kernel.
    pub fn other_tools(&self, here: &Tools) -> Vec<String> {
        let host = self.ledger.header.host.as_ref();
        let (testbed, kernel) = match &self.recording {
            Some(recording) => (Some(&recording.tools.testbed), Some(&recording.tools.guest_kernel)),
            None => (host.map(|host| &host.testbed), host.and_then(|host| host.guest_kernel.as_ref())),
        };
        let pairs = [("testbed", testbed, &here.testbed), ("the guest kernel", kernel, &here.guest_kernel)];
        let describe = |(what, wanted, found): (&str, Option<&String>, &String)| {
            wanted
                .filter(|&wanted| wanted != found)
                .map(|wanted| format!("the record wants {what} {wanted}, and this is {found}"))
        };
        pairs.into_iter().filter_map(describe).collect()
    }

    /// What else may be why the replay in `replay` has differed.
    /// Often none of it matters, so it is not said beforehand.
    pub fn other_suspects(&self, plan: &Plan, here: &Tools, replay: &Folder) -> Vec<String> {
        let Some(Recording { tools, surroundings, was_touched, files, .. }) = &self.recording else {
            return vec!["the record does not say which files and variables the run had".to_owned()];
        };
        let mut suspects = Vec::new();
        let again =
            Recording::read(replay).ok().flatten().map(|recording| recording.files).unwrap_or_default();
        let is_new = |path: &PathBuf| files.get(path).is_none_or(|file| file.sha256().is_none());
        let new = again.iter().filter(|(path, file)| file.sha256().is_some() && is_new(path));
        let new: Vec<_> = new.map(|(path, _)| path.display().to_string()).collect();
        if !new.is_empty() {
            suspects.push(format!("the replay read {}, which the run did not", some_of(&new, new.len(), 5)));
        }
        let written = files.iter().filter(|(_, file)| file.was_written());
        let written: Vec<_> = written.map(|(path, _)| path.display().to_string()).collect();
        if !written.is_empty() {
            suspects.push(format!("the run itself wrote to {}", some_of(&written, written.len(), 5)));
        }
        if (&tools.processor, tools.traps_cpuid) != (&here.processor, here.traps_cpuid) {
            suspects.push(format!("the processor was {}, and this is {}", tools.processor, here.processor));
        }
        if !surroundings.has_same_variables() {
            let names = surroundings.withheld_variables();
            suspects
                .push(format!("one of the variables {} has another value", some_of(names, names.len(), 5)));
        }
        suspects.extend(was_touched.then(|| "a live command reached the run".to_owned()));
        suspects.extend(plan.scenario.guest.preempt.then(|| "the scenario sets `guest.preempt`".to_owned()));
        suspects
    }

    pub fn first_difference(&self, replay: &Folder) -> io::Result<Option<Difference>> {
        first_difference_from_copy([&self.folder.path, &replay.path])
    }
}

/// The scenario's folder is where the user says, or where it was,
/// or at the same path from the working folder as it was.
fn find_files(recording: &Recording, said: Option<&Path>) -> Result<Relocation, Problem> {
    let surroundings = &recording.surroundings;
    let Some((_, was)) = surroundings.scenario_folders.first() else { return Ok(Relocation::None) };
    let from_here =
        || Some(env::current_dir().ok()?.join(was.strip_prefix(&surroundings.working_folder).ok()?));
    let now = match said {
        Some(said) => said.canonicalize().ok().filter(|folder| folder.is_dir()).ok_or_else(|| {
            Problem::new(format!("--dir {}: there is no such folder", said.display()))
                .help("name the folder that has the scenario's file")
        })?,
        None if was.is_dir() => was.clone(),
        None => from_here().and_then(|folder| folder.canonicalize().ok()).ok_or_else(|| {
            Problem::new(format!("the run's scenario was in {}, which is not on this machine", was.display()))
                .help(
                    "say where that folder is now with --dir, or replay a pack that was made where the run \
                    was",
                )
        })?,
    };
    Ok(Relocation::between(was, &now))
}
