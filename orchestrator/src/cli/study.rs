//! `testbed sweep`, `report` and `compare`.

use std::path::PathBuf;

use serde_json::json;
use testbed_emulator::Probability;
use testbed_host::Step;
use testbed_host::spin::Spinner;
use testbed_input::Problem;
use testbed_model::scenario::{Audience, ClockKind};
use testbed_results::folder::{Folder, REPORT};
use testbed_results::report::ci::{Check, Outcome, checks_markdown};
use testbed_sandbox::Caller;

use super::{FAILURE, INTERRUPTED, SUCCESS, Status, columns, conclude, print, print_json, tell_github, warn};
use crate::study::compare::compare;
use crate::study::{DESIGN, Design, Inputs, Order, Results, array, sweep};

#[derive(clap::Args)]
pub(super) struct Sweep {
    /// The study file
    file: PathBuf,
    /// Run a small version: two seeds, with each experiment's `quick` params
    #[arg(long)]
    quick: bool,
    /// Use this clock in place of the study's and its scenarios'
    #[arg(long)]
    clock: Option<ClockKind>,
    /// Where the results go; a sweep that was begun there goes on [default: results/STUDY]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Make every run again, and reuse none from an earlier sweep into that folder
    #[arg(long)]
    fresh: bool,
    /// The most runs at once; fewer if they do not stay faithful [default: the number of processors]
    #[arg(long, short, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    jobs: Option<u16>,
    /// Keep every processor awake, which in a virtual machine makes packets more punctual
    #[arg(long, conflicts_with = "slurm")]
    spin: bool,
    /// Make the runs as a Slurm job array, each on a machine of its own
    #[arg(long)]
    slurm: bool,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct Report {
    /// The folder of a run, a study or a hunt
    folder: PathBuf,
    /// Work the figures out for this audience, in place of the scenario's
    #[arg(long, value_name = "RULE")]
    audience: Option<Audience>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct Compare {
    /// The folder of the run or study to compare with
    before: PathBuf,
    /// The folder of the new one
    after: PathBuf,
    /// How much worse a figure other than coverage may be
    #[arg(long, value_name = "SHARE", default_value = "10%")]
    tolerance: Probability,
    /// Compare this key of the summary, of which less is better, in place of the usual ones
    #[arg(long, value_name = "KEY")]
    lower: Vec<String>,
    /// The same, for a key of which more is better
    #[arg(long, value_name = "KEY")]
    higher: Vec<String>,
    /// Print the comparison as JSON
    #[arg(long)]
    json: bool,
}

fn status_of(checks: &[Check]) -> u8 {
    if checks.iter().any(|check| check.outcome == Outcome::Failed) { FAILURE } else { SUCCESS }
}

fn print_checks(checks: &[Check]) -> anyhow::Result<()> {
    print(columns(
        &checks
            .iter()
            .map(|check| vec![format!("{} {}", check.outcome.mark(), check.name), check.detail.clone()])
            .collect::<Vec<_>>(),
    ))
}

/// Writes a study's results from its runs, and prints them.
fn conclude_study(folder: &Folder, audience: Option<Audience>, as_json: bool) -> Status {
    let results = Results::read(folder, audience)?;
    let checks = results.write_all(folder)?;
    tell_github(&checks_markdown(&results.design.name, &checks));
    if as_json {
        print_json(&results.to_json())?;
    } else {
        print_checks(&checks)?;
        print(format_args!("report: {}\n", folder.shown.join(REPORT).display()))?;
    }
    Ok(status_of(&checks))
}

impl Sweep {
    pub fn run(self) -> Status {
        let caller = Caller::detect();
        caller.own_new_files().step("take the caller's identity")?;
        let mut inputs = Inputs::default();
        let design = Design::load(&self.file, self.quick, self.clock, &caller, &mut inputs)?;
        let stem = self.file.file_stem().unwrap_or_default().to_string_lossy();
        let folder =
            Folder::at(&self.out.unwrap_or_else(|| {
                format!("results/{stem}{}", if self.quick { "-quick" } else { "" }).into()
            }));
        crate::runner::make_folder(&folder, "sweep", DESIGN, &caller)?;
        let _spinner = self.spin.then(Spinner::start).transpose()?;
        let make_runs = if self.slurm { array::make_runs } else { sweep::make_runs };
        let jobs = self.jobs.map(usize::from);
        let is_done = make_runs(&Order { design: &design, folder: &folder, jobs, is_fresh: self.fresh })?;
        for file in inputs.changed() {
            warn(&format!(
                "{} changed during the sweep, so its runs may differ; the next sweep makes them again",
                file.display()
            ));
        }
        let status = conclude_study(&folder, None, self.json)?;
        Ok(if is_done { status } else { INTERRUPTED })
    }
}

impl Report {
    pub fn run(self) -> Status {
        Caller::detect().own_new_files().step("take the caller's identity")?;
        let folder = Folder::at(&self.folder);
        // The status says whether the report was made, not what is in it.
        if Results::is_in(&folder) {
            conclude_study(&folder, self.audience, self.json)?;
        } else if let Some(record) = crate::hunt::Record::read(&folder)? {
            if self.audience.is_some() {
                let problem = Problem::new("a hunt cannot be worked out for another audience");
                return Err(problem.help("give the folder of one of its runs").into());
            }
            super::hunt::conclude(&record, &folder, self.json)?;
        } else {
            let mut ledger = folder.read_ledger()?;
            if let Some(audience) = self.audience {
                ledger.set_audience(audience);
            }
            conclude(&testbed_results::report::write_all(&folder, &ledger)?, &folder.shown, self.json)?;
        }
        Ok(SUCCESS)
    }
}

impl Compare {
    pub fn run(self) -> Status {
        let lower = self.lower.into_iter().map(|path| (path, false));
        let named: Vec<_> = lower.chain(self.higher.into_iter().map(|path| (path, true))).collect();
        let [before, after] = [&self.before, &self.after].map(|path| Folder::at(path));
        let checks = compare(&before, &after, &named, self.tolerance.fraction())?;
        tell_github(&checks_markdown(
            &format!("{} against {}", self.after.display(), self.before.display()),
            &checks,
        ));
        if self.json {
            let rows: Vec<_> = checks
                .iter()
                .map(
                    |check| json!({ "figure": check.name, "outcome": check.outcome, "detail": check.detail }),
                )
                .collect();
            print_json(&json!({ "passed": status_of(&checks) == SUCCESS, "figures": rows }))?;
        } else {
            print_checks(&checks)?;
        }
        Ok(status_of(&checks))
    }
}
