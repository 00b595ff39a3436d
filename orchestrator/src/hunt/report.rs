//! A hunt's results in words, for the terminal, the page and CI.

use std::path::Path;

use indexmap::IndexSet;
use testbed_input::words::{counted, duration, printable, some_of};
use testbed_results::folder::{Folder, RECORDING, SCENARIO};
use testbed_results::report::ci::{Check, Outcome, checks_markdown};
use testbed_results::report::markup::markdown;

use super::record::{
    Failure, MOST_KEPT, MOST_SHRINKING_RUNS, REGRESSION, Record, Seeds, State, Tally, Undecided,
    failure_folder, undecided_file,
};
use crate::repeat;

/// Of a failure's faults, so many are listed.
const FAULTS_SHOWN: usize = 20;
const COMPLAINTS_SHOWN: usize = 5;

pub const TALLY_HEADER: [&str; 5] = ["Fault", "Times", "Found no victim", "Seeds", "Of which failed"];

/// Like "40 seeds in 2 min: 37 passed, 3 failed".
pub fn tally(record: &Record) -> String {
    let others = [(record.failed_seeds, "failed"), (record.inconclusive_seeds(), "inconclusive")];
    let others: String = others
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, word)| format!(", {count} {word}"))
        .collect();
    format!(
        "{} in {}: {} passed{others}",
        counted(record.seeds_tried(), "seed"),
        duration(record.wall_s),
        record.passed_seeds
    )
}

pub fn tally_rows(record: &Record) -> Vec<Vec<String>> {
    let row = |(fault, &Tally { times, missed, seeds, failed_seeds }): (&String, _)| {
        std::iter::once(fault.clone())
            .chain([times, missed, seeds, failed_seeds].map(|count| count.to_string()))
            .collect()
    };
    record.faults.iter().map(row).collect()
}

pub(super) fn outcome_of_shrinking(failure: &Failure) -> String {
    let seed = failure.seed;
    let drawn = counted(failure.faults_drawn, "fault");
    let left = failure.faults.len();
    match failure.state {
        State::Shrunk if failure.shrinking_runs >= MOST_SHRINKING_RUNS => {
            format!("seed {seed} drew {drawn}, and {MOST_SHRINKING_RUNS} runs got that down to {left}")
        }
        State::Shrunk => format!("seed {seed} drew {drawn}, and fails in the same way with {left}"),
        State::ToShrink => format!("seed {seed} drew {drawn}, and shrinking was cut short at {left}"),
        State::BrokenSetUp => format!("seed {seed} fails in the same way with no fault at all"),
        State::Unshrinkable => format!(
            "seed {seed} is kept as it ran, since its {drawn} did not give the same failure as a plain \
             timeline"
        ),
        State::NotKept => format!("no run is kept, as that is done only for the first {MOST_KEPT} causes"),
    }
}

fn seed_list(seeds: &Seeds) -> String {
    let first = Vec::from_iter(seeds.first.iter().map(u64::to_string));
    format!("{} ({})", counted(seeds.count, "seed"), some_of(&first, seeds.count, 5))
}

/// One for each cause of failure, in the record's order.
pub(super) fn failure_checks(record: &Record, folder: &Folder) -> Vec<Check> {
    let check = |(index, failure): (usize, &Failure)| {
        let kind = if failure.state == State::BrokenSetUp { "broken set-up" } else { "failure" };
        let detail = format!("{}; {}", seed_list(&failure.seeds), outcome_of_shrinking(failure));
        let log = paragraphs(&[
            &fault_lines(failure),
            &failure.symptoms,
            &next_steps(failure, &folder.shown.join(failure_folder(index))),
        ]);
        Check {
            log,
            ..Check::new(format!("{kind} {}: {}", index + 1, failure.cause), Outcome::Failed, detail)
        }
    };
    record.failures.iter().enumerate().map(check).collect()
}

fn paragraphs(parts: &[&[String]]) -> String {
    let paragraph = |lines: &&[String]| Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n");
    Vec::from_iter(parts.iter().filter(|lines| !lines.is_empty()).map(paragraph)).join("\n\n")
}

fn fault_lines(failure: &Failure) -> Vec<String> {
    let more = failure.faults.len().saturating_sub(FAULTS_SHOWN);
    let shown = failure.faults.iter().take(FAULTS_SHOWN).map(|fault| format!("- {fault}"));
    shown.chain((more > 0).then(|| format!("and {more} more"))).collect()
}

fn next_steps(failure: &Failure, kept: &Path) -> Vec<String> {
    let steps = [
        // A run on the sim engine has no recording.
        kept.join(RECORDING).exists().then(|| format!("to replay it: {}", repeat::replay_command(kept))),
        (failure.state != State::NotKept).then(|| format!("to run it again: {}", up(&kept.join(SCENARIO)))),
        (failure.state == State::Shrunk)
            .then(|| format!("to keep it as a test: {}", kept.join(REGRESSION).display())),
    ];
    steps.into_iter().flatten().collect()
}

fn up(scenario: &Path) -> String {
    repeat::command(&[scenario.display().to_string()])
}

/// Whether the hunt did enough for its result to mean something.
pub(super) fn other_checks(record: &Record, folder: &Folder) -> Vec<Check> {
    let caution = |name: &str, detail: &str| Check::new(name, Outcome::Unsettled, detail);
    let mut checks = Vec::from_iter((record.failed_seeds == 0).then(|| check_without_failures(record)));
    for (fault, tally) in
        record.faults.iter().filter(|(_, tally)| tally.times == 0 && record.faults_tried() > 0)
    {
        let why = match tally.missed {
            0 => "no seed came to it".to_owned(),
            missed => format!("it was due {}, and found no victim", counted(missed, "time")),
        };
        checks.push(caution(&format!("never tried: {fault}"), &why));
    }
    for (index, (why, Undecided { seeds, symptoms })) in record.undecided.iter().enumerate() {
        let again = format!("to run the first again: {}", up(&folder.shown.join(undecided_file(index))));
        let log = paragraphs(&[symptoms, &[again]]);
        checks.push(Check { log, ..caution(&format!("inconclusive: {why}"), &seed_list(seeds)) });
    }
    let (mut spoilt, mut complaints) = (Seeds::default(), IndexSet::new());
    for (&seed, how) in record.seeds_open.iter().filter_map(|(seed, how)| Some((seed, how.as_ref()?))) {
        spoilt.add(seed);
        complaints.insert(format!("a run {how}"));
    }
    if spoilt.count > 0 {
        let detail = format!("{}; the same command tries them again", seed_list(&spoilt));
        let log = paragraphs(&[&Vec::from_iter(complaints.into_iter().take(COMPLAINTS_SHOWN))]);
        checks.push(Check { log, ..caution("inconclusive, for the host's reasons", &detail) });
    }
    if record.is_hopeless() {
        checks.push(caution("the hunt stopped early", "no seed has passed, so put the scenario right first"));
    } else if !record.is_finished {
        checks.push(caution("the hunt was cut short", "the same command goes on with it"));
    }
    checks
}

fn check_without_failures(record: &Record) -> Check {
    if record.inconclusive_seeds() >= record.passed_seeds.max(1) {
        let detail = "a hunt passes only if more than half of its seeds do";
        Check::new("too few seeds came to a conclusion", Outcome::Failed, detail)
    } else if record.faults_tried() == 0 {
        Check::new(
            "no fault was tried",
            Outcome::Failed,
            "none came due and found a victim, so this is no pass",
        )
    } else {
        let seeds = counted(record.passed_seeds, "seed");
        let faults = counted(record.faults_tried(), "fault");
        let detail =
            format!("{seeds} passed, with {faults} in {} of virtual time", duration(record.virtual_s));
        Check::new("no seed failed", Outcome::Passed, detail)
    }
}

pub fn checks(record: &Record, folder: &Folder) -> Vec<Check> {
    [failure_checks(record, folder), other_checks(record, folder)].concat()
}

pub fn to_markdown(record: &Record, checks: &[Check]) -> String {
    let mut text = checks_markdown(&format!("{}, {}", record.name, tally(record)), checks);
    for check in checks.iter().filter(|check| !check.log.is_empty()) {
        text += &format!("\n{}\n\n", markdown(&check.name));
        text.extend(check.log.lines().map(|line| format!("    {line}\n")));
    }
    text += &format!("\n| {} |\n|---|---|---|---|---|\n", TALLY_HEADER.join(" | "));
    for row in tally_rows(record) {
        text += &format!("| {} |\n", Vec::from_iter(row.iter().map(|cell| markdown(cell))).join(" | "));
    }
    text
}
