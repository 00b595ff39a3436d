//! A hunt's results in words, for the terminal, the page and CI.

use indexmap::IndexMap;
use testbed_input::words::{counted, duration, printable};
use testbed_results::folder::{Folder, SCENARIO};
use testbed_results::report::ci::{Check, Outcome, checks_markdown};
use testbed_results::report::markup::markdown;

use super::record::{
    Failure, MOST_KEPT, MOST_SHRINKING_RUNS, REGRESSION, Record, Seeds, State, Tally, failure_folder,
    undecided_file,
};
use crate::repeat;

/// Of a failure's faults, so many are listed.
const FAULTS_SHOWN: usize = 20;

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
    let (seed, drawn, left) = (failure.seed, counted(failure.faults_drawn, "fault"), failure.faults.len());
    match failure.state {
        State::Shrunk if failure.shrinking_runs >= MOST_SHRINKING_RUNS => {
            format!("seed {seed} drew {drawn}, and {MOST_SHRINKING_RUNS} runs got that down to {left}")
        }
        State::Shrunk => format!("seed {seed} drew {drawn}, and fails in the same way with {left}"),
        State::ToShrink => format!("seed {seed} drew {drawn}, and shrinking was cut short at {left}"),
        State::BrokenSetUp => format!("seed {seed} fails in the same way with no fault at all"),
        State::Unshrinkable => format!(
            "seed {seed} is kept as it ran, since its {drawn} did not give the same failure as a plain timeline"
        ),
        State::NotKept => format!("no run is kept, as that is done only for the first {MOST_KEPT} causes"),
    }
}

fn seed_list(seeds: &Seeds) -> String {
    let first = Vec::from_iter(seeds.first.iter().map(u64::to_string));
    format!("{} ({})", counted(seeds.count, "seed"), testbed_input::words::some_of(&first, seeds.count, 5))
}

/// One for each cause of failure, in the record's order.
pub(super) fn failure_checks(record: &Record, folder: &Folder) -> Vec<Check> {
    let check = |(index, failure): (usize, &Failure)| {
        let kind = if failure.state == State::BrokenSetUp { "broken set-up" } else { "failure" };
        let kept = folder.shown.join(failure_folder(index));
        let mut lines: Vec<_> =
            failure.faults.iter().take(FAULTS_SHOWN).map(|fault| format!("- {fault}")).collect();
        lines.extend(
            (failure.faults.len() > FAULTS_SHOWN)
                .then(|| format!("and {} more", failure.faults.len() - FAULTS_SHOWN)),
        );
        if failure.state != State::NotKept {
            lines.push(format!(
                "to run it again: {}",
                repeat::command(&[kept.join(SCENARIO).display().to_string()])
            ));
        }
        lines.extend(
            (failure.state == State::Shrunk)
                .then(|| format!("to keep it as a test: {}", kept.join(REGRESSION).display())),
        );
        let detail = format!("{}; {}", seed_list(&failure.seeds), outcome_of_shrinking(failure));
        let log = Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n");
        Check {
            log,
            ..Check::new(format!("{kind} {}: {}", index + 1, failure.cause), Outcome::Failed, detail)
        }
    };
    record.failures.iter().enumerate().map(check).collect()
}

/// Whether the hunt did enough for its result to mean something.
pub(super) fn other_checks(record: &Record, folder: &Folder) -> Vec<Check> {
    let mut checks = Vec::new();
    let times: usize = record.faults.values().map(|tally| tally.times).sum();
    let conclusive = record.passed_seeds + record.failed_seeds;
    if times == 0 && record.failed_seeds == 0 {
        checks.push(Check::new(
            "no fault was tried",
            Outcome::Failed,
            "none found a victim in a run that came to a conclusion, so this is no pass",
        ));
    } else if record.inconclusive_seeds() >= conclusive && record.failed_seeds == 0 {
        checks.push(Check::new(
            "too few runs came to a conclusion",
            Outcome::Failed,
            "a hunt passes only if more than half of its seeds do",
        ));
    } else if record.failed_seeds == 0 {
        let detail = format!(
            "{} passed, with {} in {} of virtual time",
            counted(conclusive, "seed"),
            counted(times, "fault"),
            duration(record.virtual_s)
        );
        checks.push(Check::new("no seed failed", Outcome::Passed, detail));
    }
    let mut caution = |name: &str, detail: String| checks.push(Check::new(name, Outcome::Unsettled, detail));
    for (fault, tally) in record.faults.iter().filter(|(_, tally)| times > 0 && tally.times == 0) {
        let why = if tally.missed > 0 {
            format!("it was due {}, and found no victim", counted(tally.missed, "time"))
        } else {
            "no seed came to it".to_owned()
        };
        caution(&format!("never tried: {fault}"), why);
    }
    for (index, (why, seeds)) in record.undecided.iter().enumerate() {
        let again = repeat::command(&[folder.shown.join(undecided_file(index)).display().to_string()]);
        caution(&format!("inconclusive: {why}"), format!("{}; to see why: {again}", seed_list(seeds)));
    }
    let mut spoilt = IndexMap::<_, Seeds>::new();
    record
        .seeds_open
        .iter()
        .for_each(|(&seed, how)| how.iter().for_each(|how| spoilt.entry(how).or_default().add(seed)));
    for (how, seeds) in spoilt.iter().take(MOST_KEPT) {
        caution(
            &format!("inconclusive, for the host's reasons: the run {how}"),
            format!("{}; the same command tries them again", seed_list(seeds)),
        );
    }
    if record.is_hopeless() {
        caution("the hunt stopped early", "no seed has passed, so put the scenario right first".to_owned());
    } else if !record.is_finished {
        caution("the hunt was cut short", "the same command goes on with it".to_owned());
    }
    checks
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
