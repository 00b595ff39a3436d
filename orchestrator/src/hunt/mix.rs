//! Which kinds of fault are on in each seed.
//!
//! One fault can hide another's bug, as when frequent crashes never let a partition last. So each seed uses
//! only some of the kinds, which is known as swarm testing.

use rand::RngExt;
use rand::seq::index::sample;
use testbed_input::Yaml;
use testbed_model::fault::{Choice, Entry};
use testbed_model::plan::{Stream, stream};
use testbed_model::scenario::Scenario;

use super::plain::mark;

/// The entries of one seed's timeline, each with the places of those of its choices that are on.
pub struct Mix<'a>(Vec<(&'a Entry, Vec<usize>)>);

impl<'a> Mix<'a> {
    /// A seed has some of the faults of each `any`, and some of the entries that repeat a fault. Steps that
    /// happen once stay, since other steps may rely on them, and so do those that repair, make load or check.
    pub fn of(scenario: &'a Scenario, seed: u64) -> Self {
        let rng = &mut stream(seed, "hunt");
        let is_optional =
            |entry: &Entry| entry.every.is_some() && entry.choices.iter().all(|choice| choice.is_harmful);
        let entries_on = some(scenario.timeline.iter().map(|entry| is_optional(entry)), rng);
        let mixed = scenario.timeline.iter().enumerate().map(|(number, entry)| {
            let choices_on = some(entry.choices.iter().map(|choice| choice.is_harmful), rng);
            (&**entry, if entries_on.contains(&number) { choices_on } else { Vec::new() })
        });
        Self(mixed.filter(|(entry, choices)| !choices.is_empty() || entry.name.is_some()).collect())
    }

    pub fn timeline(&self) -> impl Iterator<Item = Yaml> {
        self.0.iter().map(|(entry, choices)| {
            let mut written = entry.written.clone();
            if let (true, Some(until)) = (choices.is_empty(), written.get("until")) {
                return mark(entry, until.clone());
            } else if let Some(any) = written.get_mut("any") {
                *any = Yaml::from_items(
                    choices.iter().map(|&choice| any.one_or_more()[choice].clone()),
                    &any.place,
                );
            }
            if choices.iter().all(|&choice| entry.choices[choice].lasts.is_none()) {
                written.remove("for");
            }
            written
        })
    }

    /// What an event of this seed's run means by these two numbers.
    pub fn choice(&self, entry: usize, choice: usize) -> Option<&'a Choice> {
        let (entry, choices) = self.0.get(entry)?;
        Some(&entry.choices[*choices.get(choice)?])
    }
}

/// The places of all items that are not optional, and of one or more that are. Each number of those is as
/// likely as any other, so that a kind is often alone, and often with all the rest.
fn some(are_optional: impl Iterator<Item = bool>, rng: &mut Stream) -> Vec<usize> {
    let (optional, fixed): (Vec<_>, Vec<_>) =
        are_optional.enumerate().partition(|&(_, is_optional)| is_optional);
    let count = rng.random_range(optional.len().min(1)..=optional.len());
    let chosen = sample(rng, optional.len(), count).into_iter().map(|index| optional[index]);
    let mut places: Vec<_> = chosen.chain(fixed).map(|(place, _)| place).collect();
    places.sort_unstable();
    places
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use testbed_model::plan::Plan;
    use testbed_model::scenario::Overrides;

    use super::*;

    #[test]
    fn seeds_cover_every_mix_of_faults_and_keep_the_other_steps() {
        let read = |text: &str| Scenario::from_text("test", text, &Overrides::default()).unwrap();
        let scenario = read(
            "nodes: { a: {} }
timeline:
  - { at: 1s, every: 1s, until: 9s, name: faults, for: 1s, any: [crash: a, restart: a] }
  - { at: 1s, every: 2s, for: 1s, pause: a }
  - { at: 2s, kill: a }
  - { at: faults, every: 1s, exec: { node: a, run: 'true' } }
stop: { after: 20s }",
        );
        let kinds = |seed| {
            let variant =
                Plan::new(read(&scenario.variant(seed, Mix::of(&scenario, seed).timeline()))).unwrap();
            let choices = variant.scenario.timeline.iter().flat_map(|entry| &entry.choices);
            Vec::from_iter(choices.map(|choice| choice.kind)).join(" ")
        };
        let faults = [
            "crash",
            "restart",
            "crash restart",
            "crash pause",
            "restart pause",
            "crash restart pause",
            "moment pause",
        ];
        assert_eq!(
            BTreeSet::from_iter((1..60).map(kinds)),
            faults.map(|faults| format!("{faults} kill exec")).into()
        );
    }
}
