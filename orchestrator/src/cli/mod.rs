//! The command line. Results go to standard output, progress and complaints to standard error.

mod check;
mod detach;
mod doctor;
mod hunt;
mod import;
mod init;
mod kernel;
mod live;
mod pack;
mod reference;
mod replay;
mod schema;
mod study;
mod table;
mod terminal;
mod topology;
mod trace;
mod up;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use miette::{GraphicalReportHandler, GraphicalTheme};
use testbed_guest::{GUEST_ARGUMENT, WARDEN_ARGUMENT, guest_main, warden_main};
use testbed_host::own_limits::{self, HOST_CANNOT};
use testbed_host::spin::{SPIN_ARGUMENT, spin_main};
use testbed_host::trace::Tracing;
use testbed_host::{HostError, Step};
use testbed_input::Problem;
use testbed_model::plan::Plan;
use testbed_model::scenario::{ClockKind, EngineKind, Overrides, Scenario};
use testbed_results::metrics::{Ending, Summary};
use testbed_sandbox::{KEEPER_ARGUMENT, keeper_main};

use crate::capacity::Load;
use crate::cluster::{AGENT_ARGUMENT, agent_main};

const SUCCESS: u8 = 0;
/// An expectation failed, the run timed out, or a node failed.
const FAILURE: u8 = 1;
const BAD_INPUT: u8 = 2;
const INTERRUPTED: u8 = 130;

/// An exit status.
type Status = anyhow::Result<u8>;

/// Builds an emulated Internet from a YAML file, runs real programs on it, disturbs them, and
/// reports what happened and how far the report can be trusted.
#[derive(Parser)]
#[command(name = "testbed", version)]
#[command(after_help = "Exit status: 0 done; 1 an expectation failed, the run timed out or a node failed; \
    2 bad input; 3 this host cannot do it, or a replay differed; 130 interrupted.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Show each step of set-up and tear-down, with its time. RUST_LOG=debug does the same
    #[arg(long, short, global = true)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Build a scenario's network, run its programs, report, and tear it down
    Up(up::Up),
    /// Validate a scenario and say what it means, without privileges
    Check(check::Check),
    /// Show the route between two nodes
    Path(check::Path),
    /// List the nodes of a run
    Ps(live::Ps),
    /// Print the nodes' output
    Logs(live::Logs),
    /// Run a command inside a node of a live run
    Exec(live::Exec),
    /// Reach a node's TCP port from this host's loopback address
    Forward(live::Forward),
    /// Apply a fault to a live run
    Inject(live::Inject),
    /// Wait for a detached run to end, and exit as `up` would have
    Wait(live::WaitForEnd),
    /// End a live run and print its summary
    Down(live::Down),
    /// Make a run on the virtual clock again, and say whether it was the same
    Replay(replay::Replay),
    /// Put a run on the virtual clock into one file, with every file that it read, so that it replays
    /// anywhere
    Pack(pack::Pack),
    /// Run a study: scenarios over a matrix of params and seeds, with the claims they test
    Sweep(study::Sweep),
    /// Try many seeds of a scenario with random faults, and cut each failure down to the faults that it needs
    Hunt(hunt::Hunt),
    /// Write the report of a run, a study or a hunt again, from what its folder holds
    Report(study::Report),
    /// Compare two runs or two studies, and fail if the second is worse beyond the noise
    Compare(study::Compare),
    /// Inspect, convert and draw networks
    #[command(subcommand)]
    Topology(topology::Topology),
    /// Inspect, convert, generate and fetch churn traces
    #[command(subcommand)]
    Trace(trace::Trace),
    /// Build or find the guest kernel, which the virtual clock needs
    #[command(subcommand)]
    Kernel(kernel::Kernel),
    /// Try what this host can do
    Doctor(doctor::Doctor),
    /// Print the JSON Schema of the scenario file, for editors
    Schema(schema::Schema),
    /// Write a scenario to start from, or a bundled scenario or study
    Init(init::Init),
    /// Write a scenario from a Compose file, a shadow.yaml or a Kollaps experiment
    Import(import::Import),
    /// Print a script that completes these commands in your shell
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
    /// Write reference.md and commands.md into a folder
    #[command(hide = true)]
    Reference { folder: PathBuf },
    /// Load the network, as a node of a benchmark
    #[command(hide = true, subcommand)]
    Load(Load),
}

/// A scenario, and what the command line changes in it.
#[derive(Args)]
struct ScenarioArgs {
    /// The scenario file
    file: PathBuf,
    /// Give one of the scenario's params another value
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = setting)]
    params: Vec<(String, String)>,
    /// Use this seed in place of the scenario's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Use this engine in place of the scenario's
    #[arg(long)]
    engine: Option<EngineKind>,
    /// Use this clock in place of the scenario's
    #[arg(long)]
    clock: Option<ClockKind>,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it as NAME=VALUE")
}

impl ScenarioArgs {
    fn plan(&self) -> Result<Plan, Problem> {
        let overrides = Overrides {
            params: self.params.clone(),
            seed: self.seed,
            engine: self.engine,
            clock: self.clock,
        };
        crate::run::plan(
            Scenario::load(&self.file, &overrides)
                .map_err(|problem| crate::import::or_suggest(&self.file, problem))?,
        )
    }
}

/// Runs the `testbed` command.
pub fn main() -> ExitCode {
    own_limits::survive_large_files();
    match std::env::args_os().nth(1) {
        Some(first) if first == KEEPER_ARGUMENT => return keeper_main(),
        Some(first) if first == AGENT_ARGUMENT => return agent_main(),
        Some(first) if first == GUEST_ARGUMENT => return guest_main(),
        Some(first) if first == WARDEN_ARGUMENT => return warden_main(),
        Some(first) if first == SPIN_ARGUMENT => return spin_main(),
        _ => {}
    }
    let cli = Cli::parse();
    let filter = ["TESTBED_LOG", "RUST_LOG"].into_iter().find_map(|name| std::env::var(name).ok());
    if let Some(filter) = cli.verbose.then(|| "debug".to_owned()).or(filter) {
        Tracing::new(filter).install();
    }
    let status = match cli.command {
        Command::Up(up) => up.run(),
        Command::Check(check) => check.run(),
        Command::Path(path) => path.run(),
        Command::Ps(ps) => ps.run(),
        Command::Logs(logs) => logs.run(),
        Command::Exec(exec) => exec.run(),
        Command::Forward(forward) => forward.run(),
        Command::Inject(inject) => inject.run(),
        Command::Wait(wait) => wait.run(),
        Command::Down(down) => down.run(),
        Command::Replay(replay) => replay.run(),
        Command::Pack(pack) => pack.run(),
        Command::Sweep(sweep) => sweep.run(),
        Command::Hunt(hunt) => hunt.run(),
        Command::Report(report) => report.run(),
        Command::Compare(compare) => compare.run(),
        Command::Topology(topology) => topology.run(),
        Command::Trace(trace) => trace.run(),
        Command::Kernel(kernel) => kernel.run(),
        Command::Doctor(doctor) => doctor.run(),
        Command::Schema(schema) => schema.run(),
        Command::Init(init) => init.run(),
        Command::Import(import) => import.run(),
        Command::Completions { shell } => completions(shell),
        Command::Manual { folder } => manual(&folder),
        Command::Reference { folder } => reference::write_pages(&folder, &Cli::command()),
        Command::Load(load) => load.run().map(|()| SUCCESS).map_err(Into::into),
    };
    ExitCode::from(status.unwrap_or_else(|error| complain(&error)))
}

fn completions(shell: clap_complete::Shell) -> Status {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "testbed", &mut script);
    print(String::from_utf8_lossy(&script)).map(|()| SUCCESS)
}

fn manual(folder: &std::path::Path) -> Status {
    for command in [Cli::command(), testbed_node::Options::command()] {
        clap_mangen::generate_to(command, folder).step(format_args!("write to {}", folder.display()))?;
    }
    Ok(SUCCESS)
}

fn complain(error: &anyhow::Error) -> u8 {
    let other = HostError::new(format!("{error:#}"));
    let (diagnostic, status): (&dyn miette::Diagnostic, _) = match error.downcast_ref::<Problem>() {
        Some(problem) => (problem, BAD_INPUT),
        None if error.downcast_ref() == Some(&HostError::interrupted()) => (&other, INTERRUPTED),
        None => (error.downcast_ref::<HostError>().unwrap_or(&other), HOST_CANNOT),
    };
    let theme = if console::colors_enabled_stderr() {
        GraphicalTheme::unicode()
    } else {
        GraphicalTheme::unicode_nocolor()
    };
    let mut text = String::new();
    if GraphicalReportHandler::new_themed(theme)
        .with_wrap_lines(false)
        .render_report(&mut text, diagnostic)
        .is_err()
    {
        text = format!("{diagnostic}\n");
    }
    // There is nowhere left to report a failure to report.
    let _ = write!(std::io::stderr(), "{text}");
    status
}

/// Writes a result. A reader that has seen enough and left, like `head`, is no error.
fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    match write!(std::io::stdout(), "{text}").and_then(|()| std::io::stdout().flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(anyhow::anyhow!("cannot write the result: {error}"))
        }
        _ => Ok(()),
    }
}

fn print_json(value: &serde_json::Value) -> anyhow::Result<()> {
    print(format_args!("{value:#}\n"))
}

/// Writes a result to a file that does not exist yet, or else to standard output.
fn write_new(path: Option<&std::path::Path>, text: &str) -> Status {
    let Some(path) = path else { return print(text).map(|()| SUCCESS) };
    let mut file = std::fs::File::create_new(path).map_err(|error| {
        Problem::new(format!("cannot create {}: {error}", path.display()))
            .help("name a new file in a folder that you can write to")
    })?;
    file.write_all(text.as_bytes())
        .inspect_err(|_| {
            let _ = std::fs::remove_file(path);
        })
        .step(format_args!("write {}", path.display()))?;
    Ok(SUCCESS)
}

fn warn(warning: &str) {
    let _ = writeln!(
        std::io::stderr(),
        "{} {}",
        console::style("warning:").for_stderr().yellow(),
        testbed_input::words::printable(warning)
    );
}

/// Adds to the summary of a GitHub Actions step, if this is one.
fn tell_github(markdown: &str) {
    let Some(path) = std::env::var_os("GITHUB_STEP_SUMMARY") else { return };
    if let Err(error) = std::fs::File::options()
        .append(true)
        .create(true)
        .open(path)
        .and_then(|mut file| writeln!(file, "{markdown}"))
    {
        warn(&format!("cannot write the step's summary: {error}"));
    }
}

/// Rows with their columns lined up.
fn columns(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| {
                testbed_input::words::printable(cell) + &" ".repeat(width + 2 - cell.chars().count())
            })
            .collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

/// Prints a run's summary, and returns the exit status that it calls for.
fn conclude(summary: &Summary, folder: &std::path::Path, as_json: bool) -> Status {
    let text = testbed_results::report::summary_text(summary, folder);
    if as_json {
        if !summary.passed || summary.fidelity.verdict == testbed_results::metrics::Verdict::Degraded {
            let _ = write!(std::io::stderr(), "{}", console::strip_ansi_codes(&text));
        }
        print_json(&summary.to_value())?;
    } else {
        print(text)?;
    }
    if !summary.failures.is_empty() {
        let _ =
            write!(std::io::stderr(), "{}", live::last_moments(&testbed_results::folder::Folder::at(folder)));
    }
    Ok(match summary.end {
        Some(Ending::Interrupted) => INTERRUPTED,
        _ if summary.passed => SUCCESS,
        _ => FAILURE,
    })
}
