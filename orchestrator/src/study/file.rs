//! The study file, unrolled into cells and runs.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use sha2::{Digest, Sha256};
use testbed_guest::Kernel;
use testbed_input::Shape::{Either, List, Map, Named, Scalar, Word};
use testbed_input::words::hex;
use testbed_input::{Fields, Key, Problem, Result, Section, Source, Yaml};
use testbed_model::scenario::{ClockKind, MAX_FILE, Overrides, Scenario, Stop};
use testbed_results::metrics::{FORMAT, check_path};
use testbed_sandbox::Caller;
use testbed_sandbox::programs;

use super::claim::Claim;
use super::design::{Cell, Design, Experiment, NamedClaim, Run};
use super::inputs::Inputs;
use super::plot::{Matrix, PLOT};
use super::window;

const MAX_RUNS: usize = 100_000;
/// The fewest that give an interval.
const QUICK_REPETITIONS: u32 = 2;

pub static STUDY: Section = Section {
    name: "a study",
    keys: &[
        Key("name", Scalar("text"), "by default the file's stem"),
        Key("seed", Scalar("number"), "the first seed; every cell runs on the same ones"),
        Key("repetitions", Scalar("number"), "how many seeds; 5 by default"),
        Key("clock", Word(&["real", "virtual"]), "in place of the scenarios'"),
        Key("experiments", Named(&Map(&EXPERIMENT)), "the experiments, by name"),
        Key("claims", List(&Map(&CLAIM)), "what the results should show"),
        Key("strict", Word(&["true", "false"]), "also fail if the data cannot settle a claim"),
    ],
};

static EXPERIMENT: Section = Section {
    name: "an experiment",
    keys: &[
        Key("scenario", Scalar("path"), "the scenario to run"),
        Key("engine", Word(&["core", "netem", "sim"]), "in place of the scenario's"),
        Key("clock", Word(&["real", "virtual"]), "in place of the study's and the scenario's"),
        Key("repetitions", Scalar("number"), "in place of the study's"),
        Key("set", Named(&Scalar("text")), "params for every cell"),
        Key(
            "matrix",
            Named(&Either(&[List(&Scalar("text")), Named(&Named(&Scalar("text")))])),
            "axes: a param and its values, or labels that each set params, `scenario`, `engine` or `clock`",
        ),
        Key("quick", Named(&Scalar("text")), "params that `--quick` gives every cell"),
        Key("plots", List(&Map(&PLOT)), "the charts; by default median completion and overhead"),
        Key(
            "titles",
            Named(&Scalar("text")),
            "what the report calls an axis, a label or a plotted figure; it adds the unit",
        ),
        Key("may_fail", Word(&["true", "false"]), "runs that fail are results, and do not fail the study"),
    ],
};

static CLAIM: Section = Section {
    name: "a claim",
    keys: &[
        Key(
            "that",
            Scalar("comparison"),
            "like `size[protocol=crew].completion_s.max < 0.5 * size[protocol=gossip].completion_s.max`",
        ),
        Key("name", Scalar("text"), "the claim in words"),
    ],
};

/// One value of an axis: its label, and what it sets.
type Level<'a> = (String, Vec<(&'a str, &'a Yaml)>);

fn settings(map: Option<&Yaml>) -> Result<Vec<(&str, &Yaml)>> {
    map.map(Yaml::entries)
        .transpose()?
        .unwrap_or_default()
        .iter()
        .map(|(key, value)| Ok((key.text()?, value)))
        .collect()
}

impl Design {
    /// Checks every cell's scenario, so that a study does not fail after an hour on a typo.
    pub fn load(
        path: &Path,
        is_quick: bool,
        clock: Option<ClockKind>,
        caller: &Caller,
        inputs: &mut Inputs,
    ) -> Result<Self> {
        let document = Yaml::parse(&Source::read(path, MAX_FILE)?)?;
        let fields = document.fields(&STUDY)?;
        let repetitions = |fields: &Fields<'_>| fields.integer("repetitions", 1..=10_000);
        let usual = repetitions(&fields)?.unwrap_or(5);
        let most = if is_quick { QUICK_REPETITIONS } else { u32::MAX };
        let first: u64 = fields.optional("seed")?.unwrap_or(1);
        let name = fields
            .optional("name")?
            .unwrap_or_else(|| path.file_stem().unwrap_or_default().to_string_lossy().into_owned());
        let strict = fields.or_default("strict")?;
        let mut design =
            Self { format: FORMAT, name, experiments: IndexMap::new(), claims: Vec::new(), strict };

        let mut samples = IndexMap::new();
        for (name, experiment) in settings(Some(fields.need("experiments")?))? {
            let experiment = experiment.fields(&EXPERIMENT)?;
            let count = repetitions(&experiment)?.unwrap_or(usual).min(most);
            let seeds: Vec<_> = (0..count).map(|n| first.wrapping_add(n.into())).collect();
            let clock = clock.or(experiment.optional("clock")?).or(fields.optional("clock")?);
            let (experiment, scenarios) =
                read_experiment(experiment, &seeds, is_quick, clock, caller, inputs)?;
            design.experiments.insert(name.to_owned(), experiment);
            samples.insert(name, scenarios);
        }
        for claim in fields.get("claims").map(Yaml::one_or_more).unwrap_or_default() {
            let (name, that) = match claim.is_map() {
                true => (claim.fields(&CLAIM)?.optional("name")?, claim.fields(&CLAIM)?.need("that")?),
                false => (None, claim),
            };
            let check = || {
                Claim::parse(that.text()?, &design)?.figures().try_for_each(|(experiment, cell, path)| {
                    check_path(window::split(path)?.0, &samples[experiment][cell]).map(drop)
                })
            };
            check().map_err(|problem| problem.or_at(&that.place))?;
            design.claims.push(NamedClaim { name: name.unwrap_or(that.read()?), that: that.read()? });
        }
        Ok(design)
    }
}

/// Also returns each cell's scenario.
fn read_experiment(
    fields: Fields<'_>,
    seeds: &[u64],
    is_quick: bool,
    clock: Option<ClockKind>,
    caller: &Caller,
    inputs: &mut Inputs,
) -> Result<(Experiment, Vec<Scenario>)> {
    let mut common: Vec<_> =
        ["scenario", "engine"].into_iter().filter_map(|key| Some((key, fields.get(key)?))).collect();
    common.extend(settings(fields.get("set"))?);
    let mut axes = Vec::new();
    let mut combinations = vec![Vec::<Level<'_>>::new()];
    for (axis, values) in settings(fields.get("matrix"))? {
        let levels: Vec<Level<'_>> = match values.is_map() {
            true => settings(Some(values))?
                .into_iter()
                .map(|(label, sets)| Ok((label.to_owned(), settings(Some(sets))?)))
                .collect::<Result<_>>()?,
            false => values
                .one_or_more()
                .iter()
                .map(|value| Ok((value.read()?, vec![(axis, value)])))
                .collect::<Result<_>>()?,
        };
        if levels.is_empty() || combinations.len() * levels.len() * seeds.len() > MAX_RUNS {
            return Err(values.problem(format!(
                "an axis needs a value, and an experiment can have at most {MAX_RUNS} runs"
            )));
        }
        combinations = combinations
            .iter()
            .flat_map(|so_far| levels.iter().map(|level| [&so_far[..], std::slice::from_ref(level)].concat()))
            .collect();
        axes.push(axis.to_owned());
    }
    let quick = settings(fields.get("quick").filter(|_| is_quick))?;
    let read = |levels: &Vec<Level<'_>>| {
        let sets: IndexMap<_, _> =
            common.iter().chain(levels.iter().flat_map(|level| &level.1)).chain(&quick).copied().collect();
        let labels = axes.iter().cloned().zip(levels.iter().map(|level| level.0.clone())).collect();
        read_cell(sets, labels, seeds, clock, caller, inputs)
            .map_err(|problem| problem.or_at(&fields.map.place))
    };
    let (cells, scenarios): (Vec<_>, Vec<_>) = combinations.iter().map(read).collect::<Result<_>>()?;

    let matrix = Matrix { cells: &cells, scenarios: &scenarios };
    let plots = matrix.read_plots(fields)?;
    let titles = matrix.read_titles(fields, &plots)?;
    Ok((Experiment { axes, cells, plots, titles, may_fail: fields.or_default("may_fail")? }, scenarios))
}

fn read_cell(
    mut sets: IndexMap<&str, &Yaml>,
    labels: IndexMap<String, String>,
    seeds: &[u64],
    mut clock: Option<ClockKind>,
    caller: &Caller,
    inputs: &mut Inputs,
) -> Result<(Cell, Scenario)> {
    let file: PathBuf = sets
        .shift_remove("scenario")
        .ok_or_else(|| Problem::new("an experiment needs a `scenario`"))?
        .read()?;
    let engine = sets.shift_remove("engine").map(Yaml::read).transpose()?;
    // A scenario may have a param of that name.
    if sets.contains_key("clock") && !Scenario::declares(&file, "clock")? {
        clock = sets.shift_remove("clock").map(Yaml::read).transpose()?;
    }
    let params: Vec<_> =
        sets.into_iter().map(|(name, value)| Ok((name.to_owned(), value.read()?))).collect::<Result<_>>()?;
    let overrides = Overrides { params: params.clone(), seed: Some(seeds[0]), engine, clock };
    let plan = crate::run::plan(Scenario::load(&file, &overrides)?)?;
    programs::check(&plan, caller)?;
    let content = inputs.digest(&plan, file.parent().unwrap_or(&file), caller)?;
    let mut scenario = plan.scenario;
    if scenario.stop == Stop::Never {
        return Err(Problem::new(format!("{} has no `stop`, so its runs would never end", file.display())));
    }

    let kernel = scenario
        .runs_in_guest()
        .then(Kernel::find)
        .and_then(Result::ok)
        .map(|kernel| kernel.name)
        .unwrap_or_default();
    let engine = scenario.engine.name();
    let mut runs = Vec::new();
    for &seed in seeds {
        scenario.seed = seed;
        let hash = hex(&Sha256::new_with_prefix(&content)
            .chain_update(&kernel)
            .chain_update(scenario.to_yaml())
            .finalize()[..5]);
        let stem = file.file_stem().unwrap_or_default().to_string_lossy();
        let mut arguments =
            vec![file.display().to_string(), format!("--seed={seed}"), format!("--engine={engine}")];
        arguments.extend(clock.map(|clock| format!("--clock={}", clock.name())));
        arguments.extend(params.iter().map(|(name, value)| format!("--set={name}={value}")));
        runs.push(Run { seed, folder: format!("runs/{stem}-seed{seed}-{hash}"), arguments });
    }
    Ok((Cell { labels, engine: engine.to_owned(), clock: scenario.clock, runs }, scenario))
}
