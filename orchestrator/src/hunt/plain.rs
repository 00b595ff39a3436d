//! A run's timeline as plain entries, in which removing one changes no other.

use testbed_input::{Result, Source, Yaml};
use testbed_model::fault::{Action, Choice, Entry, Fault};
use testbed_model::plan::Plan;
use testbed_results::metrics::Ledger;

#[derive(Clone)]
pub struct Line {
    pub entry: Yaml,
    /// Whether it is a fault that shrinking may change. The other lines are part of the set-up.
    pub is_fault: bool,
}

pub type Timeline = Vec<Line>;

/// The timeline that does what the run of `plan` did.
pub fn of_run(plan: &Plan, ledger: &Ledger) -> Result<Timeline> {
    let mut timeline = Vec::new();
    for (number, entry) in plan.scenario.timeline.iter().enumerate() {
        let mut lines = Vec::new();
        for (_, drawn) in ledger.drawn.iter().filter(|(_, drawn)| drawn.entry == number) {
            for text in &drawn.plain {
                let is_fault = entry.choices[drawn.choice].is_harmful;
                lines.push(Line { entry: Yaml::parse(&Source::inline("a drawn entry", text))?, is_fault });
            }
        }
        let step = |entry| Line { entry, is_fault: false };
        let is_command = |choice: &Choice| matches!(choice.fault, Fault::Task { .. }) && !choice.is_harmful;
        match (entry.written.get("name").filter(|_| entry.name.is_some()), lines.last_mut()) {
            // The entry left nothing to chance, or the run was over before its turn.
            (_, None) if entry.choices.iter().all(|choice| !choice.is_harmful) => {
                lines.push(step(entry.written.clone()))
            }
            (None, _) => {}
            // The entry's name stands for the end of its last command.
            (Some(name), Some(last)) if entry.choices.iter().all(is_command) => {
                last.entry.set("name", name.clone())
            }
            (Some(_), last) => {
                let drawn =
                    last.filter(|_| entry.every.is_none()).and_then(|line| line.entry.get("at").cloned());
                lines.push(step(mark(entry, drawn.unwrap_or_else(|| planned_end(plan, number)))));
            }
        }
        timeline.extend(lines);
    }
    Ok(timeline)
}

/// The moment that the name of an entry stands for.
fn planned_end(plan: &Plan, number: usize) -> Yaml {
    let closing =
        plan.schedule.iter().find(|step| matches!(step.action, Action::Close(closed) if closed == number));
    let last =
        plan.schedule.iter().rfind(|step| step.source.as_ref().is_some_and(|source| source.id.0 == number));
    let moment = closing.or(last).expect("every entry has a step").at;
    Yaml::from_text(plan.moment_text(moment), &plan.scenario.timeline[number].place)
}

/// An entry that keeps the name of a fault that is gone, for whatever counts from it.
pub fn mark(entry: &Entry, at: Yaml) -> Yaml {
    let mut mark = Yaml::empty_map(&entry.place);
    mark.set("at", at);
    mark.set("name", Yaml::from_text(entry.name.clone().unwrap_or_default(), &entry.place));
    mark
}

pub fn faults(timeline: &[Line]) -> impl Iterator<Item = &Yaml> {
    timeline.iter().filter(|line| line.is_fault).map(|line| &line.entry)
}
