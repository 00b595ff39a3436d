//! `testbed up`.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Instant;

use nix::unistd;
use testbed_guest::{Guest, Kernel};
use testbed_host::Step;
use testbed_host::spin::Spinner;
use testbed_input::Problem;
use testbed_model::scenario::{EngineKind, Scenario};
use testbed_results::metrics::Ending;
use testbed_results::report::ci;
use testbed_sandbox::Caller;
use testbed_sandbox::folder::create_folder;
use testbed_sandbox::{image, programs};
use tracing::debug;

use super::detach::{cut_loose, leave_running};
use super::live::Trail;
use super::{FAILURE, INTERRUPTED, ScenarioArgs, Status, conclude, tell_github, warn};
use crate::capacity::Capacity;
use crate::progress::Progress;
use crate::repeat::Verification;
use crate::run::Launch;
use crate::{cluster, repeat};

#[derive(clap::Args)]
pub(super) struct Up {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// Put the results in this new or empty folder [default: a new one under results/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    /// Return once the network is up, and leave the run going
    #[arg(long, short)]
    detach: bool,
    /// Show no progress
    #[arg(long, short)]
    quiet: bool,
    /// Keep every processor awake, which in a virtual machine makes packets more punctual
    #[arg(long, conflicts_with = "slurm")]
    spin: bool,
    /// Spread the run over this many machines of a Slurm job, the present one or a new one
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    slurm: Option<u16>,
    /// On the virtual clock, run twice, and fail with the first line that differs
    #[arg(long, conflicts_with = "detach")]
    verify: bool,
    /// This is the process that `--detach` leaves behind.
    #[arg(long, hide = true)]
    detached: bool,
    /// This run is one of a sweep's, and is to end with it.
    #[arg(long, hide = true)]
    in_sweep: bool,
    /// This run is the library's, and is to end when its standard input does.
    #[arg(long, hide = true)]
    tethered: bool,
}

impl Up {
    pub fn run(self) -> Status {
        if self.detach && !self.detached {
            return leave_running("up", self.json);
        }
        let began = Instant::now();
        let mut plan = self.scenario.plan()?;
        self.check_flags(&plan.scenario)?;
        debug!("made the plan");
        let mut caller = Caller::detect();
        caller.own_new_files().step("take the caller's identity")?;
        self.follow_sweep()?;
        plan.warnings.extend(programs::check(&plan, &caller)?);
        match self.slurm {
            Some(_) if caller.through_sudo => {
                return Err(Problem::new("--slurm needs no root").help("leave out sudo").into());
            }
            Some(machines) => plan.warnings.extend(cluster::check(&plan, machines)?),
            None if plan.scenario.runs_in_guest() => {}
            None => plan.warnings.extend(Capacity::known().warnings(&plan)),
        }
        let is_attended = self.detached || self.tethered;
        let guest = plan.scenario.runs_in_guest().then(Kernel::find).transpose()?.map(|kernel| Guest {
            kernel,
            is_attended,
            replay: None,
        });
        if guest.is_some() && plan.scenario.guest.preempt {
            plan.warnings.push("with `guest.preempt`, one seed no longer gives one run".to_owned());
        }
        plan.warnings.extend(guest.as_ref().and_then(|guest| guest.kernel.warning()));
        let images = image::prepare(&plan, &caller)?;
        debug!("found the programs and images");
        if self.tethered {
            let follow = || {
                let _ = std::io::stdin().read_to_end(&mut Vec::new());
                nix::sys::signal::kill(unistd::getpid(), nix::sys::signal::Signal::SIGINT)
            };
            std::thread::Builder::new().spawn(follow).step("start a thread")?;
        }
        let _spinner = self.spin.then(Spinner::start).transpose()?;
        let folder = create_folder(self.out.as_deref(), &plan.scenario.name, &caller)?;

        if guest.is_some() {
            caller.give_up_root().step("take the caller's identity")?;
            self.follow_sweep()?;
        }
        let trail = Trail::begin(&folder, &plan.scenario.name, self.detached);
        let on_up = |shown: &Path| {
            if is_attended && let Err(error) = cut_loose(shown, &folder) {
                warn(&format!("{error:#}"));
            }
        };
        let mut progress = Progress::new(self.quiet, !self.detached);
        let launch = Launch {
            folder: &folder,
            caller: &caller,
            images: &images,
            slurm: self.slurm,
            guest: guest.as_ref(),
            began,
            on_up: &on_up,
        };
        let mut summary = launch.run(&plan, &mut progress).inspect_err(|error| {
            trail.note(error);
            folder.discard_if_unused();
            if folder.read_summary().is_some() {
                warn(&format!("the results so far are in {}", folder.shown.display()));
            }
        })?;
        let mut is_verified = false;
        if self.verify && summary.end != Some(Ending::Interrupted) {
            match repeat::verify(&plan, &launch, &mut Progress::new(self.quiet, true))? {
                Verification::Same => is_verified = true,
                Verification::Differs(failed) => summary = *failed,
                Verification::Interrupted => return Ok(INTERRUPTED),
            }
        }
        if !is_attended {
            tell_github(&ci::run_markdown(&summary, &ci::run_checks(&summary)));
        }
        let status = conclude(&summary, &folder.shown, self.json)?;
        if guest.is_some() && status == FAILURE {
            eprintln!("to replay it: {}", repeat::replay_command(&folder.shown));
            eprintln!("to have this run again: {}", self.command_for_seed(&plan.scenario));
        }
        if is_verified {
            eprintln!("verified: a second run gave the same events, logs, files and captures");
        }
        Ok(status)
    }

    fn check_flags(&self, scenario: &Scenario) -> Result<(), Problem> {
        let refuse = |what: &str, help: &str| Err(Problem::new(what).help(help));
        let is_sim = scenario.engine == EngineKind::Sim;
        let in_guest = scenario.runs_in_guest();
        if is_sim && (self.detached || self.tethered) {
            refuse("a run in virtual time cannot be detached", "use `--engine core`")
        } else if in_guest && self.slurm.is_some() {
            refuse(
                "--slurm spreads a run over machines, and the virtual clock is one kernel's",
                "leave it out; `sweep --slurm` can spread a study's runs",
            )
        } else if in_guest && self.spin {
            refuse("--spin has no meaning on the virtual clock, where no packet is late", "leave it out")
        } else if self.verify && !in_guest && !is_sim {
            refuse(
                "--verify has no meaning in real time, where no two runs are the same",
                "add `--clock virtual`",
            )
        } else {
            Ok(())
        }
    }

    /// A change of identity undoes this.
    fn follow_sweep(&self) -> testbed_host::Result<()> {
        if self.in_sweep {
            nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGINT).step("follow the sweep")?;
        }
        Ok(())
    }

    fn command_for_seed(&self, scenario: &Scenario) -> String {
        let ScenarioArgs { file, params, engine, .. } = &self.scenario;
        let mut words = vec![
            file.display().to_string(),
            "--clock=virtual".to_owned(),
            format!("--seed={}", scenario.seed),
        ];
        words.extend(engine.map(|engine| format!("--engine={}", engine.name())));
        words.extend(params.iter().map(|(name, value)| format!("--set={name}={value}")));
        repeat::command(&words)
    }
}
