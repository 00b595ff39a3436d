//! `hunt.json`: all that a hunt has learnt.
//! The reports are made from it, and an interrupted hunt goes on from it.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use testbed_input::Problem;
use testbed_results::folder::Folder;
use testbed_results::metrics::FORMAT;

pub const RECORD: &str = "hunt.json";
/// Folders in the hunt's own. Each has one entry for each cause, numbered from 1.
pub const FAILURES: &str = "failures";
pub const UNDECIDED: &str = "undecided";
/// In the folder of a failure that has been shrunk.
pub const REGRESSION: &str = "regression.yaml";

/// Past so many causes, runs are only counted. With the next, this bounds the size of a hunt's folder.
pub const MOST_CAUSES: usize = 100;
/// Past so many causes, no folder is kept and nothing is shrunk.
pub const MOST_KEPT: usize = 10;
/// After so many runs for one failure, the smallest timeline so far is taken.
pub const MOST_SHRINKING_RUNS: usize = 200;
const SEEDS_NAMED: usize = 10;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub format: u32,
    pub name: String,
    /// A hash of the scenario, the files that it names, testbed and its kernel.
    pub fingerprint: String,
    pub first_seed: u64,
    pub seeds_begun: u64,
    /// The seeds that have no result, each with how the host spoilt its run, if it did.
    /// A resumed hunt tries them again.
    pub seeds_open: BTreeMap<u64, Option<String>>,
    /// Whether it has used the time or the seeds that it was last given,
    /// or has found that going on is of no use.
    pub is_finished: bool,
    pub wall_s: f64,
    /// The virtual time of the seeds that passed or failed.
    pub virtual_s: f64,
    pub passed_seeds: usize,
    pub failed_seeds: usize,
    /// By the fault as the scenario has it. Only seeds that passed or failed count.
    pub faults: IndexMap<String, Tally>,
    pub failures: Vec<Failure>,
    /// By what could not be decided.
    pub undecided: IndexMap<String, Undecided>,
}

/// How often a kind of fault was tried.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    pub times: usize,
    /// How often the fault was due and found no victim.
    pub missed: usize,
    pub seeds: usize,
    pub failed_seeds: usize,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Seeds {
    pub count: usize,
    pub first: Vec<u64>,
}

impl Seeds {
    pub fn add(&mut self, seed: u64) {
        self.count += 1;
        self.first.extend((self.first.len() < SEEDS_NAMED).then_some(seed));
    }
}

/// The seeds in which the same rules had no value.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Undecided {
    pub seeds: Seeds,
    /// What the first of them said of that.
    pub symptoms: Vec<String>,
}

/// The seeds that failed with one cause.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Failure {
    pub cause: String,
    pub seeds: Seeds,
    pub state: State,
    /// The seed of the run that is kept, and the number of faults that it drew.
    pub seed: u64,
    pub faults_drawn: usize,
    /// The faults of the run that is kept, each as a line of YAML.
    pub faults: Vec<String>,
    /// What that run said of its failure.
    pub symptoms: Vec<String>,
    pub shrinking_runs: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// There are too many causes.
    #[default]
    NotKept,
    /// The folder has a seed's own run, or the smallest so far of those that fail like it.
    ToShrink,
    Shrunk,
    /// The folder has a run without faults, which fails like the seed's own.
    BrokenSetUp,
    /// The folder has a seed's own run, since its plain timeline did not fail like it.
    Unshrinkable,
}

impl Record {
    /// `None` if the folder is not a hunt's.
    pub fn read(folder: &Folder) -> Result<Option<Self>, Problem> {
        let unreadable =
            |why: String| Problem::new(format!("cannot read {}: {why}", folder.shown.join(RECORD).display()));
        let text = match std::fs::read(folder.path.join(RECORD)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            text => text.map_err(|error| unreadable(error.to_string()))?,
        };
        let record: Self = serde_json::from_slice(&text).map_err(|error| unreadable(error.to_string()))?;
        if record.format > FORMAT {
            Err(unreadable("a later release wrote it".to_owned()))
        } else {
            Ok(Some(record))
        }
    }

    pub fn write(&self, folder: &Folder) -> testbed_host::Result<()> {
        folder.write(RECORD, serde_json::to_string_pretty(self).expect("the record is plain data") + "\n")
    }

    pub fn faults_tried(&self) -> usize {
        self.faults.values().map(|tally| tally.times).sum()
    }

    fn undecided_seeds(&self) -> usize {
        self.undecided.values().map(|undecided| undecided.seeds.count).sum()
    }

    /// Counts the seeds that neither passed nor failed, whether for their rules or for the host.
    pub fn inconclusive_seeds(&self) -> usize {
        self.undecided_seeds() + self.seeds_open.values().flatten().count()
    }

    pub fn seeds_tried(&self) -> usize {
        self.passed_seeds + self.failed_seeds + self.inconclusive_seeds()
    }

    /// Whether the first seeds show that the scenario has to be put right before a hunt can find anything.
    pub fn is_hopeless(&self) -> bool {
        const BROKEN_SEEDS: usize = 3;
        const UNDECIDED_SEEDS: usize = 10;
        let is_broken =
            |failure: &Failure| failure.state == State::BrokenSetUp && failure.seeds.count >= BROKEN_SEEDS;
        self.passed_seeds == 0
            && (self.failures.iter().any(is_broken)
                || (self.failed_seeds == 0 && self.undecided_seeds() >= UNDECIDED_SEEDS))
    }
}

/// The folder of the failure at this place in the record, within the hunt's.
pub fn failure_folder(index: usize) -> String {
    format!("{FAILURES}/{}", index + 1)
}

/// The scenario of the first seed that was undecided for the reason at this place in the record.
pub fn undecided_file(index: usize) -> String {
    format!("{UNDECIDED}/{}.yaml", index + 1)
}
