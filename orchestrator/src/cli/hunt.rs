//! `testbed hunt`.

use std::path::PathBuf;
use std::time::Duration;

use sha2::{Digest, Sha256};
use testbed_emulator::parse_duration;
use testbed_guest::Kernel;
use testbed_host::{HostError, Step};
use testbed_input::Problem;
use testbed_input::words::{hex, printable};
use testbed_model::scenario::ClockKind;
use testbed_results::folder::{Folder, JUNIT, MARKDOWN, REPORT};
use testbed_results::report::ci::{self, Outcome};
use testbed_sandbox::{Caller, programs};

use super::{
    FAILURE, INTERRUPTED, SUCCESS, ScenarioArgs, Status, columns, print, print_json, tell_github, warn,
};
use crate::hunt::{self, Order, RECORD, Record, page, report};
use crate::study::Inputs;

const DEFAULT_TIME: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
#[command(mut_arg("seed", |seed| seed.help("Begin with this seed in place of the scenario's")))]
#[command(mut_arg("clock", |clock| clock.hide(true)))]
pub(super) struct Hunt {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// Begin no new seed after this much real time [default: 10m, unless --seeds is given]
    #[arg(long = "for", value_name = "TIME", value_parser = parse_duration)]
    time: Option<Duration>,
    /// Try this many seeds
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// The most runs at once [default: the number of processors, or 64 with --slurm]
    #[arg(long, short, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    jobs: Option<u16>,
    /// Where the results go; a hunt that was begun there goes on [default: results/SCENARIO-HASH]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Begin again, in place of an earlier hunt in that folder
    #[arg(long)]
    fresh: bool,
    /// Make the runs as Slurm job arrays
    #[arg(long)]
    slurm: bool,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

impl Hunt {
    pub fn run(mut self) -> Status {
        if self.scenario.clock.replace(ClockKind::Virtual) == Some(ClockKind::Real) {
            let problem =
                Problem::new("a hunt needs the virtual clock, on which a failure can be made again");
            return Err(problem.help("leave out --clock").into());
        }
        let plan = self.scenario.plan()?;
        let file = &self.scenario.file;
        let caller = Caller::detect();
        hunt::check(&plan)?;
        caller.own_new_files().step("take the caller's identity")?;
        for warning in plan.warnings.iter().chain(&programs::check(&plan, &caller)?) {
            warn(warning);
        }
        let kernel = plan.scenario.runs_in_guest().then(Kernel::find).transpose()?;
        let mut inputs = Inputs::default();
        let fingerprint =
            Sha256::new_with_prefix(inputs.digest(&plan, file.parent().unwrap_or(file), &caller)?)
                .chain_update(kernel.map(|kernel| kernel.name).unwrap_or_default())
                .chain_update(plan.scenario.to_yaml());
        let fingerprint = hex(&fingerprint.finalize()[..5]);
        let stem = file.file_stem().unwrap_or_default().to_string_lossy();
        let folder = Folder::at(&self.out.unwrap_or_else(|| format!("results/{stem}-{fingerprint}").into()));
        crate::runner::make_folder(&folder, "hunt", RECORD, &caller)?;
        let (record, ending) = hunt::hunt(&Order {
            plan: &plan,
            file,
            fingerprint: &fingerprint,
            folder: &folder,
            time: self.time.or(self.seeds.is_none().then_some(DEFAULT_TIME)),
            seeds: self.seeds,
            jobs: self.jobs.map(usize::from),
            on_slurm: self.slurm,
            is_fresh: self.fresh,
        })?;
        for file in inputs.changed() {
            warn(&format!("{} changed during the hunt, so its runs may differ", file.display()));
        }
        let status = conclude(&record, &folder, self.json)?;
        match ending {
            Err(error) if error.downcast_ref() == Some(&HostError::interrupted()) => Ok(INTERRUPTED),
            ending => ending.map(|()| status),
        }
    }
}

/// Writes a hunt's reports from its record, and prints its results.
pub(super) fn conclude(record: &Record, folder: &Folder, as_json: bool) -> Status {
    let checks = report::checks(record, folder);
    let outcome = Outcome::worst(checks.iter().map(|check| check.outcome));
    let markdown = report::to_markdown(record, &checks);
    folder.write(REPORT, page::render(record, folder))?;
    folder.write(JUNIT, ci::junit(&record.name, record.wall_s, &checks))?;
    folder.write(MARKDOWN, &markdown)?;
    tell_github(&markdown);
    if as_json {
        let mut results = serde_json::to_value(record)?;
        results["passed"] = (outcome != Outcome::Failed).into();
        results["outcome"] = serde_json::to_value(outcome)?;
        results["folder"] = folder.shown.display().to_string().into();
        print_json(&results)?;
    } else {
        let mut text = format!("{}: {}\n\n", printable(&record.name), report::tally(record));
        // The fault comes last, since it can be long.
        let mut rows =
            [vec![report::TALLY_HEADER.map(str::to_lowercase).to_vec()], report::tally_rows(record)].concat();
        for row in rows.iter_mut() {
            row.rotate_left(1);
        }
        text += &columns(&rows);
        for check in &checks {
            text += &format!("\n{} {}\n", check.outcome.mark(), printable(&check.name));
            text.extend(
                check
                    .detail
                    .lines()
                    .chain(check.log.lines())
                    .map(|line| format!("  {}", printable(line)).trim_end().to_owned() + "\n"),
            );
        }
        print(format_args!("{text}\nreport: {}\n", folder.shown.join(REPORT).display()))?;
    }
    Ok(if outcome == Outcome::Failed { FAILURE } else { SUCCESS })
}
