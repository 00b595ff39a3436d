//! `testbed trace`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;
use testbed_host::{HostError, Step};
use testbed_input::words::{counted, duration};
use testbed_input::{Choices, Problem, Source, Yaml};
use testbed_model::churn::{self, Format, Hints, catalogue};
use testbed_model::plan::model_trace;
use testbed_model::scenario::churn::{Churn, ChurnSource};
use testbed_model::scenario::keys;
use testbed_sandbox::Caller;

use super::table::TableArgs;
use super::{SUCCESS, Status, columns, print, print_json, warn, write_new};

#[derive(clap::Subcommand)]
pub(super) enum Trace {
    /// Print a trace's figures and plot its population
    Info {
        #[command(flatten)]
        input: Input,
        /// Print the figures as JSON
        #[arg(long)]
        json: bool,
    },
    /// Write a trace in another format
    Convert {
        #[command(flatten)]
        input: Input,
        #[command(flatten)]
        output: Output,
    },
    /// Write a synthetic trace
    Generate {
        /// `overnet`, or a model as in a scenario, like 'model: weibull, up: 1h, down: 2h, shape: 0.6'
        model: String,
        /// How many hosts
        #[arg(
            long,
            value_name = "N",
            default_value_t = 100,
            value_parser = clap::value_parser!(u32).range(1..=1_000_000),
        )]
        hosts: u32,
        /// The trace's length
        #[arg(
            long,
            value_name = "TIME",
            default_value = "24h",
            value_parser = testbed_emulator::parse_duration,
        )]
        span: Duration,
        /// Decides every random choice
        #[arg(long, value_name = "N", default_value_t = 1)]
        seed: u64,
        #[command(flatten)]
        output: Output,
    },
    /// Download a measured trace into the cache, so that scenarios can name it
    Fetch {
        #[arg(value_parser = ["overnet"])]
        name: String,
        /// Fetch it from this mirror; the hash must still match
        #[arg(long, value_name = "URL")]
        from: Option<String>,
    },
}

#[derive(clap::Args)]
pub(super) struct Input {
    /// The trace, or `overnet` once that has been fetched
    file: PathBuf,
    /// The trace's format [default: told from its content]
    #[arg(long, value_parser = Format::NAMES)]
    format: Option<String>,
    #[command(flatten)]
    table: TableArgs,
    /// Failure Trace Archive: read event type 0 as up
    #[arg(long)]
    invert: bool,
}

#[derive(clap::Args)]
pub(super) struct Output {
    /// The new file [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The format to write [default: by the new file's ending, or else avt]
    #[arg(long, value_parser = Format::writable())]
    to: Option<String>,
}

impl Input {
    fn read(&self) -> Result<(Format, churn::Trace), Problem> {
        let cached = catalogue::cached_path(&self.file.to_string_lossy())
            .filter(|cached| cached.exists() && !self.file.exists());
        let flags = Yaml::parse(&Source::inline("the command line", &format!("{:#}", self.table.keys())))?;
        let choices = Choices::read(flags.fields(&keys::CHURN)?, &churn::ROLES)?;
        let format = self.format.as_deref().and_then(Format::named);
        Format::read(cached.as_ref().unwrap_or(&self.file), format, &Hints { invert: self.invert, choices })
    }
}

impl Output {
    fn write(&self, trace: &churn::Trace, comment: &str) -> Status {
        let ending = self.out.as_deref().and_then(Path::extension).and_then(|ending| ending.to_str());
        let format = self.to.as_deref().or(ending).and_then(Format::named).unwrap_or(Format::USUAL);
        let text = format.write(trace, comment).ok_or_else(|| {
            let help = format!("write one of {}", Format::writable().join(", "));
            Problem::new(format!("{} can only be read", format.name)).help(help)
        })?;
        write_new(self.out.as_deref(), &text)
    }
}

impl Trace {
    pub fn run(self) -> Status {
        match self {
            Self::Info { input, json } => info(&input, json),
            Self::Convert { input, output } => {
                let (_, trace) = input.read()?;
                for repair in &trace.repairs {
                    warn(repair);
                }
                output.write(&trace, &trace.synthetic.clone().unwrap_or_default())
            }
            Self::Generate { model, hosts, span, seed, output } => {
                let keys = if model.contains("model:") {
                    model.trim_matches(['{', '}', ' ']).to_owned()
                } else {
                    format!("model: {model}")
                };
                let written = Yaml::parse(&Source::inline("model", &format!("{{ {keys} }}")))?;
                let churn: Churn = written.read()?;
                let (ChurnSource::Model(model), 1.0, None) = (churn.source, churn.speed, churn.length) else {
                    return Err(written
                        .problem("only a model and its distributions belong here")
                        .help("give the length with --span, and the speed when you replay it")
                        .into());
                };
                output.write(
                    &model_trace(model, hosts, span.as_secs_f64(), seed, "host")?,
                    &format!("synthetic: {keys}, seed {seed}"),
                )
            }
            Self::Fetch { from, .. } => {
                Caller::detect().own_new_files().step("take the caller's identity")?;
                let entry = catalogue::Entry {
                    url: from.as_deref().unwrap_or(catalogue::OVERNET.url),
                    ..catalogue::OVERNET
                };
                let remedy =
                    "try again, or give --from a mirror; `churn: { model: overnet }` is a synthetic stand-in";
                let path = crate::fetch::fetch(&entry, &testbed_input::cache_folder()).map_err(|error| {
                    HostError::new(format!("{:#}", anyhow::Error::from(error))).remedy(remedy)
                })?;
                eprintln!("`churn: {{ trace: {} }}` now works. Credit: {}", entry.name, entry.credit);
                print(format_args!("{}\n", path.display()))?;
                Ok(SUCCESS)
            }
        }
    }
}

fn info(input: &Input, as_json: bool) -> Status {
    let (format, trace) = input.read()?;
    let never_up = trace.hosts.iter().filter(|host| host.sessions.is_empty()).count();
    let kept: usize = trace.hosts.iter().map(|host| host.sessions.len()).sum();
    let at_start = trace
        .hosts
        .iter()
        .filter(|host| host.sessions.first().is_some_and(|session| session.up == 0.0))
        .count();
    let per_minute = trace.changes() as f64 * 60.0 / trace.span.max(f64::MIN_POSITIVE);
    if as_json {
        print_json(&json!({
            "format": format.name,
            "synthetic": trace.synthetic.is_some(),
            "hosts": trace.hosts.len(),
            "never_up": never_up,
            "sessions": trace.recorded_sessions,
            "sessions_after_repair": kept,
            "span_s": trace.span,
            "uptime_s": trace.uptime(),
            "mean_online": trace.mean_online(),
            "online_at_start": at_start,
            "changes_per_minute": per_minute,
            "repairs": trace.repairs,
            "columns": trace.columns,
        }))?;
        return Ok(SUCCESS);
    }
    let facts = [
        (
            "format",
            trace
                .synthetic
                .as_ref()
                .map_or(format.name.to_owned(), |origin| format!("{} ({origin})", format.name)),
        ),
        ("hosts", format!("{} ({never_up} never up)", counted(trace.hosts.len(), "host"))),
        (
            "sessions",
            format!(
                "{}, {} long on average",
                counted(trace.recorded_sessions, "session"),
                duration(trace.uptime() / kept.max(1) as f64)
            ),
        ),
        ("span", format!("{} s ({})", trace.span, duration(trace.span))),
        ("online", format!("{:.1} on average, {at_start} at the start", trace.mean_online())),
        ("churn", format!("{per_minute:.2} joins and leaves a minute")),
    ];
    let rows = facts
        .into_iter()
        .chain(trace.columns.iter().map(|column| ("columns", column.clone())))
        .chain(trace.repairs.iter().map(|repair| ("repaired", repair.clone())));
    print(columns(&rows.map(|(label, text)| vec![label.to_owned(), text]).collect::<Vec<_>>()))?;
    print(plot(&trace))?;
    Ok(SUCCESS)
}

/// The population over time, in block characters.
fn plot(trace: &churn::Trace) -> String {
    const WIDTH: usize = 64;
    const HEIGHT: usize = 6;
    const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let population = trace.population(WIDTH);
    let top = population.iter().copied().fold(1.0, f64::max);
    let row = |row: usize| {
        let block = |online: &f64| {
            EIGHTHS[((online / top * HEIGHT as f64 - row as f64) * 8.0).round().clamp(0.0, 8.0) as usize]
        };
        let label = if row == HEIGHT - 1 { format!("{top:.0}") } else { String::new() };
        format!("{label:>7} │{}\n", population.iter().map(block).collect::<String>().trim_end())
    };
    format!(
        "\n{}      0 └{}\n         0{:>rest$}\n",
        (0..HEIGHT).rev().map(row).collect::<String>(),
        "─".repeat(WIDTH),
        duration(trace.span),
        rest = WIDTH - 1
    )
}
