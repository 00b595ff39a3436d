//! A group's `churn`, with its trace read in.

use std::path::PathBuf;
use std::time::Duration;

use testbed_input::{Choices, Fields, FromYaml, Place, Result, Yaml};

use super::keys;
use crate::churn::{Format, Hints, Lifetime, Model, ROLES, Trace, catalogue};
use crate::fault::Outage;

const TRACE_KEYS: [&str; 6] = ["from", "hosts", "invert", "format", "columns", "units"];
const MODEL_KEYS: [&str; 5] = ["up", "down", "shape", "at", "over"];

#[derive(Debug)]
pub struct Churn {
    pub source: ChurnSource,
    /// Where the churn comes from, for people.
    pub label: String,
    pub speed: f64,
    /// The window's length, in the source's time.
    pub length: Option<Duration>,
    /// The moment in the run at which the window starts. Until then the first population stays as it is.
    pub begin: Duration,
    pub leave: Outage,
    pub keep_folder: bool,
    pub new_address: bool,
    pub place: Place,
}

#[derive(Debug)]
pub enum ChurnSource {
    Model(Model),
    Trace { trace: Trace, from: Duration, hosts: HostChoice },
}

#[derive(Debug)]
pub enum HostChoice {
    Random,
    /// At random among those that are online at some time in the window.
    Active,
    First,
    Named(Vec<Yaml>),
}

impl FromYaml for Churn {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&keys::CHURN)?;
        let (source, label) = match fields.choose(&[("trace", true), ("model", false)])? {
            (true, file) => {
                let source = read_trace(fields, file)?;
                let is_synthetic =
                    matches!(&source, ChurnSource::Trace { trace, .. } if trace.synthetic.is_some());
                (source, format!("{}trace {}", if is_synthetic { "synthetic " } else { "" }, file.text()?))
            }
            (false, name) => {
                (ChurnSource::Model(read_model(fields, name)?), format!("synthetic {} model", name.text()?))
            }
        };
        let ways = [Outage::Crash, Outage::PowerCut, Outage::Kill, Outage::Stop].map(|way| (way.name(), way));
        let speed = fields.get("speed").map_or(Ok(1.0), Yaml::positive)?;
        Ok(Self {
            source,
            label: if speed == 1.0 { label } else { format!("{label} at speed {speed}") },
            speed,
            length: fields.get("for").map(Yaml::period).transpose()?,
            leave: fields
                .get("leave")
                .map_or(Ok(Outage::Crash), |way| way.choice("a way to leave", &ways))?,
            keep_folder: fields.optional("keep_folder")?.unwrap_or(true),
            begin: fields.or_default("begin")?,
            new_address: fields.or_default("new_address")?,
            place: yaml.place.clone(),
        })
    }
}

fn read_trace(fields: Fields<'_>, file: &Yaml) -> Result<ChurnSource> {
    fields.forbid(&MODEL_KEYS, "for a trace")?;
    let mut path: PathBuf = file.read()?;
    if let Some(cached) = catalogue::cached_path(file.text()?).filter(|_| !path.is_file()) {
        if !cached.exists() {
            let help = "run `testbed trace fetch overnet`, or use the synthetic `model: overnet`";
            return Err(file.problem("the Overnet trace has not been fetched").help(help));
        }
        path = cached;
    }
    let format = fields
        .get("format")
        .map(|format| format.choice("a format of trace", &Format::choices()))
        .transpose()?;
    let hints = Hints { invert: fields.or_default("invert")?, choices: Choices::read(fields, &ROLES)? };
    let (_, trace) = Format::read(&path, format, &hints).map_err(|problem| problem.or_at(&file.place))?;
    let from: Duration = fields.or_default("from")?;
    if !from.is_zero() && from.as_secs_f64() >= trace.span {
        return Err(fields
            .need("from")?
            .problem(format!("the trace ends after {} s, before this window starts", trace.span)));
    }
    let hosts = match fields.get("hosts").map(|hosts| (hosts.as_text(), hosts)) {
        None | Some((Some("random"), _)) => HostChoice::Random,
        Some((Some("active"), _)) => HostChoice::Active,
        Some((Some("first"), _)) => HostChoice::First,
        Some((_, names)) => HostChoice::Named(names.read()?),
    };
    Ok(ChurnSource::Trace { trace, from, hosts })
}

fn read_model(fields: Fields<'_>, name: &Yaml) -> Result<Model> {
    fields.forbid(&TRACE_KEYS, "for a model")?;
    #[derive(Clone, Copy)]
    enum Kind {
        Exponential,
        Weibull,
        Pareto,
        Flash,
        Overnet,
    }
    let models: [(_, _, &[&str]); 5] = [
        ("exponential", Kind::Exponential, &["up", "down"]),
        ("weibull", Kind::Weibull, &["up", "down", "shape"]),
        ("pareto", Kind::Pareto, &["up", "down", "shape"]),
        ("flash", Kind::Flash, &["up", "at", "over"]),
        ("overnet", Kind::Overnet, &[]),
    ];
    let (name, kind, own_keys) = name.choice("a model of churn", &models.map(|model| (model.0, model)))?;
    let foreign: Vec<_> = MODEL_KEYS.into_iter().filter(|key| !own_keys.contains(key)).collect();
    fields.forbid(&foreign, &format!("for the {name} model"))?;

    let mean = |key| Ok(fields.need(key)?.period()?.as_secs_f64());
    let alternating = |lifetime: fn(f64, f64) -> Lifetime, shape| {
        Ok(Model::Alternating { up: lifetime(shape, mean("up")?), down: lifetime(shape, mean("down")?) })
    };
    let shape_from = |least: f64| match fields.required::<f64>("shape")? {
        shape if (least..=100.0).contains(&shape) => Ok(shape),
        _ => Err(fields
            .need("shape")?
            .problem(format!("the {name} model's shape must be from {least} to 100"))),
    };
    match kind {
        Kind::Exponential => alternating(Lifetime::weibull, 1.0),
        Kind::Weibull => alternating(Lifetime::weibull, shape_from(0.2)?),
        Kind::Pareto => alternating(Lifetime::pareto, shape_from(1.05)?),
        Kind::Flash => Ok(Model::Flash {
            at: fields.or_default::<Duration>("at")?.as_secs_f64(),
            over: fields.required::<Duration>("over")?.as_secs_f64(),
            stay: fields.get("up").map(|_| mean("up")).transpose()?.map(|mean| Lifetime::weibull(1.0, mean)),
        }),
        Kind::Overnet => Ok(Model::OVERNET),
    }
}
