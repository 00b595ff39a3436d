//! `testbed replay`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use testbed_guest::{Guest, Kernel, Tools};
use testbed_host::Step;
use testbed_input::Problem;
use testbed_input::words::{duration, printable};
use testbed_model::plan::Plan;
use testbed_results::folder::Folder;
use testbed_results::metrics::Ending;
use testbed_sandbox::folder::create_folder;
use testbed_sandbox::{Caller, image, programs};

use super::detach::{cut_loose, leave_running};
use super::live::Trail;
use super::{HOST_CANNOT, INTERRUPTED, SUCCESS, Status, conclude, warn};
use crate::progress::Progress;
use crate::repeat::record::StoredRun;
use crate::repeat::watch::{Watch, difference_so_far};
use crate::repeat::{Difference, moment};
use crate::run::Launch;

const DIFFERED: u8 = HOST_CANNOT;

#[derive(clap::Args)]
pub(super) struct Replay {
    /// The folder of a run on the virtual clock, or a pack.
    /// A pack runs its programs with your rights, so it is as dangerous as any program
    #[arg(value_name = "DIR|PACK")]
    record: PathBuf,
    /// Put the results in this new or empty folder [default: a new one under results/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Hold the run at a time, before a named step, or before its `failure`, and leave it there for `exec`,
    /// `logs` and `ps`
    #[arg(long, value_name = "MOMENT")]
    until: Option<String>,
    /// Where the scenario's folder is now, if it has moved since the run
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    /// Show no progress
    #[arg(long, short)]
    quiet: bool,
    /// This is the process that `--until` leaves behind.
    #[arg(long, hide = true)]
    detached: bool,
}

impl Replay {
    pub fn run(self) -> Status {
        if self.until.is_some() && !self.detached {
            return leave_running("replay", self.json);
        }
        let mut caller = Caller::detect();
        caller.give_up_root().step("take the caller's identity")?;
        let stored = StoredRun::open(&self.record, self.dir.as_deref())?;
        let hold_at = self.hold_at(&stored)?;
        if self.record.is_file() {
            warn("a pack runs its own programs with your rights, so replay only one that you trust");
        }
        let mut changes = stored.changed_files();
        let kernel = stored.ledger.header.clock.map(|_| Kernel::find()).transpose()?;
        let tools =
            kernel.as_ref().map(Tools::here).transpose().step("identify testbed and the processor")?;
        changes.extend(tools.iter().flat_map(|tools| stored.other_tools(tools)));
        for change in changes.iter() {
            warn(change);
        }

        let mut plan = stored.plan()?;
        let (replay, images) = match stored.recording.clone() {
            Some(recording) => {
                let relocation = stored.relocation.clone();
                let scenario = stored.scenario_text().step("read the scenario")?;
                (Some(testbed_guest::Replay { recording, relocation, scenario, hold_at }), Vec::new())
            }
            None => {
                plan.warnings.extend(programs::check(&plan, &caller)?);
                (None, image::prepare(&plan, &caller)?)
            }
        };
        let guest = kernel.map(|kernel| Guest { kernel, is_attended: false, replay });
        let folder = create_folder(self.out.as_deref(), &format!("{}-replay", plan.scenario.name), &caller)?;
        let launch = Launch { guest: guest.as_ref(), images: &images, ..Launch::new(&folder, &caller) };
        let trail = Trail::begin(&folder, &plan.scenario.name, self.detached);
        let outcome = match hold_at {
            Some(moment) => self.visit(&stored, &plan, launch, moment),
            None => self.compare(&stored, &plan, &launch),
        };
        let (status, difference) = outcome.inspect_err(|error| {
            if let Some(error) = error.downcast_ref() {
                trail.note(error);
            }
            folder.discard_if_unused();
        })?;
        let Some(difference) = difference else { return Ok(status) };
        changes.extend(tools.iter().flat_map(|tools| stored.other_suspects(&plan, tools, &folder)));
        explain(&difference, &changes, &folder);
        Ok(DIFFERED)
    }

    fn hold_at(&self, stored: &StoredRun) -> Result<Option<Duration>, Problem> {
        let shown = self.record.display();
        let ledger = &stored.ledger;
        let Some(moment) = &self.until else {
            return match ledger.ending {
                None | Some(Ending::Interrupted | Ending::Stopped | Ending::Cut) => {
                    Err(Problem::new(format!(
                        "the run in {shown} was ended by hand after {}, which no replay can repeat",
                        duration(ledger.now)
                    ))
                    .help("look at an earlier moment of it with --until"))
                }
                Some(_) => Ok(None),
            };
        };
        if stored.recording.is_none() {
            let problem = Problem::new(format!("--until needs a recording, and {shown} has none"));
            return Err(problem
                .help("run its scenario to the end on the virtual clock, with an engine other than `sim`"));
        }
        moment::find(moment, &stored.folder, ledger).map(Some)
    }

    /// Makes the whole run again. Returns the exit status that it calls for,
    /// and where it differs from the record.
    fn compare(
        &self,
        stored: &StoredRun,
        plan: &Plan,
        launch: &Launch<'_>,
    ) -> anyhow::Result<(u8, Option<Difference>)> {
        let folder = launch.folder;
        let watch =
            Watch::start(&stored.folder.path, &folder.path, stored.ledger.now).step("start a thread")?;
        let summary = launch.run(plan, &mut Progress::new(self.quiet, true));
        if let Some(difference) = watch.finish() {
            return Ok((DIFFERED, Some(difference)));
        }
        let summary = summary?;
        if summary.end == Some(Ending::Interrupted) {
            return Ok((INTERRUPTED, None));
        }
        let difference = stored.first_difference(folder).step("compare the runs")?;
        let status = conclude(&summary, &folder.shown, self.json)?;
        if difference.is_none() {
            eprintln!(
                "the replay was the same: its events, logs, files and captures are those of the record"
            );
        }
        Ok((status, difference))
    }

    /// Makes the run again up to `moment`, and stays there until a command ends it.
    fn visit(
        &self,
        stored: &StoredRun,
        plan: &Plan,
        launch: Launch<'_>,
        moment: Duration,
    ) -> anyhow::Result<(u8, Option<Difference>)> {
        let folder = launch.folder;
        let moment_s = moment.as_secs_f64();
        let difference = || difference_so_far(&stored.folder.path, &folder.path, moment_s);
        let was_held = std::cell::Cell::new(false);
        let on_held = |shown: &Path| {
            was_held.set(true);
            if let Some(Difference { place, .. }) = difference() {
                warn(&format!("this is not the recorded run: {place}"));
            }
            eprintln!(
                "held at {moment_s:.6} s; look inside with `testbed exec NODE`, `logs` and `ps`, and end \
                 with `testbed down`"
            );
            if let Err(error) = cut_loose(shown, folder) {
                warn(&format!("{error:#}"));
            }
        };
        let summary =
            Launch { on_up: &on_held, ..launch }.run(plan, &mut Progress::new(self.quiet, false))?;
        Ok(match summary.end {
            _ if was_held.get() => (SUCCESS, None),
            Some(Ending::Interrupted) => (INTERRUPTED, None),
            _ => {
                let place = format!("it ended after {}, before the moment", duration(summary.duration_s));
                (DIFFERED, difference().or(Some(Difference { place, sides: None })))
            }
        })
    }
}

fn explain(Difference { place, sides }: &Difference, suspects: &[String], replay: &Folder) {
    eprintln!("\nthe replay in {} was not the same: {}", replay.shown.display(), printable(place));
    if let Some([recorded, replayed]) = sides {
        eprintln!("  record  {recorded}\n  replay  {replayed}");
    }
    match suspects {
        [] => eprintln!(
            "nothing that testbed records has changed; docs/replay.md lists what else can make runs differ"
        ),
        _ => eprintln!("what may be the cause:"),
    }
    for suspect in suspects.iter() {
        eprintln!("  {}", printable(suspect));
    }
}
