//! Cuts a failing timeline down, one small change at a time, for as long as it still fails in the same way.

use std::collections::HashSet;
use std::time::Duration;

use testbed_input::{Value, Yaml};
use testbed_model::fault::exact_time;

use super::plain::{Line, Timeline, faults};

/// A fault is not shortened below this. It would be no easier to understand.
const SHORTEST: Duration = Duration::from_millis(100);
/// Each fault can be aimed at many other nodes, and few of those are worth a run.
const MOST_EXCHANGES: usize = 24;

/// Makes runs of some timelines, and returns the place of the first that fails as the original did.
pub type FirstToFail<'a> = &'a mut dyn FnMut(&[Timeline]) -> anyhow::Result<Option<usize>>;

/// `groups` has the names of the nodes that can stand in for each other.
pub fn shrink(
    timeline: Timeline,
    groups: &[Vec<String>],
    first_to_fail: FirstToFail<'_>,
) -> anyhow::Result<Timeline> {
    // The caller has found that it does not fail without faults.
    let mut shrinker = Shrinker { best: timeline, tried: HashSet::from([String::new()]), first_to_fail };
    loop {
        let before = text(&shrinker.best);
        let mut size = faults(&shrinker.best).count();
        while size > 1 {
            size = size.min(faults(&shrinker.best).count()).div_ceil(2);
            shrinker.improve(|timeline| with_fewer_faults(timeline, size))?;
        }
        shrinker.improve(|timeline| with_exchanged_victims(timeline, groups))?;
        shrinker.improve(|timeline| with_one_changed(timeline, fewer_victims))?;
        shrinker.improve(|timeline| with_one_changed(timeline, shorter))?;
        if text(&shrinker.best) == before {
            return Ok(shrinker.best);
        }
    }
}

struct Shrinker<'a> {
    best: Timeline,
    tried: HashSet<String>,
    first_to_fail: FirstToFail<'a>,
}

impl Shrinker<'_> {
    /// Takes one of the `simpler` timelines again and again, until none of them fails.
    fn improve(&mut self, simpler: impl Fn(&[Line]) -> Vec<Timeline>) -> anyhow::Result<()> {
        // The changes that have just been in vain are likely to be so again, and are tried last.
        let mut first = 0;
        loop {
            let mut all: Vec<_> = simpler(&self.best).into_iter().enumerate().collect();
            all.sort_by_key(|&(place, _)| place < first);
            all.retain(|(_, timeline)| !self.tried.contains(&text(timeline)));
            let (places, mut timelines): (Vec<_>, Vec<_>) = all.into_iter().unzip();
            let found = (self.first_to_fail)(&timelines)?;
            self.tried
                .extend(timelines[..found.unwrap_or(timelines.len())].iter().map(|timeline| text(timeline)));
            let Some(found) = found else { return Ok(()) };
            first = places[found];
            self.best = timelines.swap_remove(found);
        }
    }
}

fn text(timeline: &[Line]) -> String {
    faults(timeline).map(Yaml::to_line).collect()
}

fn places_of_faults(timeline: &[Line]) -> Vec<usize> {
    (0..timeline.len()).filter(|&place| timeline[place].is_fault).collect()
}

/// Each without `size` faults in a row. The last go first, since a run stays the same up to the first change.
fn with_fewer_faults(timeline: &[Line], size: usize) -> Vec<Timeline> {
    let without = |dropped: &[usize]| {
        timeline
            .iter()
            .enumerate()
            .filter(|(place, _)| !dropped.contains(place))
            .map(|(_, line)| line.clone())
            .collect()
    };
    places_of_faults(timeline).rchunks(size).map(without).collect()
}

/// Each without one fault, and with two nodes exchanged in those that follow it. A fault is often needed only
/// because it makes the next one's victim the leader.
fn with_exchanged_victims(timeline: &[Line], groups: &[Vec<String>]) -> Vec<Timeline> {
    let pairs = groups.iter().flat_map(|group| {
        group.iter().enumerate().flat_map(|(index, a)| group[index + 1..].iter().map(move |b| [&**a, &**b]))
    });
    let exchanged = |dropped: usize, pair| {
        let mut timeline = timeline.to_vec();
        timeline.remove(dropped);
        let before = text(&timeline);
        for line in timeline[dropped..].iter_mut().filter(|line| line.is_fault) {
            exchange(&mut line.entry, pair);
        }
        (text(&timeline) != before).then_some(timeline)
    };
    let all = pairs.flat_map(|pair| {
        places_of_faults(timeline).into_iter().filter_map(move |dropped| exchanged(dropped, pair))
    });
    all.take(MOST_EXCHANGES).collect()
}

fn exchange(yaml: &mut Yaml, [a, b]: [&str; 2]) {
    match &mut yaml.value {
        Value::Text(name) if name == a => *name = b.to_owned(),
        Value::Text(name) if name == b => *name = a.to_owned(),
        Value::List(items) => items.iter_mut().for_each(|item| exchange(item, [a, b])),
        Value::Map(entries) => entries.iter_mut().for_each(|(_, value)| exchange(value, [a, b])),
        Value::Text(_) | Value::Null => {}
    }
}

/// Each with one fault replaced by a `milder` form of it.
fn with_one_changed(timeline: &[Line], milder: fn(&Yaml) -> Vec<Yaml>) -> Vec<Timeline> {
    let changes = places_of_faults(timeline).into_iter().rev().flat_map(|place| {
        milder(&timeline[place].entry).into_iter().map(move |entry| {
            let mut timeline = timeline.to_vec();
            timeline[place].entry = entry;
            timeline
        })
    });
    changes.collect()
}

/// The entry without each half of its victims, or without each one if they are few.
fn fewer_victims(entry: &Yaml) -> Vec<Yaml> {
    const FEW: usize = 4;
    fn victims(entry: &mut Yaml) -> Option<&mut Vec<Yaml>> {
        let Value::Map(keys) = &mut entry.value else { return None };
        // The fault follows the times. A partition's list is of sets, and not of victims.
        let (_, fault) = keys.last_mut().filter(|(kind, _)| kind.as_text() != Some("partition"))?;
        let names = if fault.is_map() { fault.get_mut("node")? } else { fault };
        if let Value::List(names) = &mut names.value { Some(names) } else { None }
    }
    let count = victims(&mut entry.clone()).map_or(0, |names| names.len());
    let size = if count > FEW { count.div_ceil(2) } else { 1 };
    let without = |first: usize| {
        let mut entry = entry.clone();
        victims(&mut entry)?.drain(first..count.min(first + size));
        (count > 1).then_some(entry)
    };
    (0..count).step_by(size).filter_map(without).collect()
}

/// The entry with the shortest `for`, and with about half of its own.
fn shorter(entry: &Yaml) -> Vec<Yaml> {
    let Some(Ok(lasts)) = entry.get("for").map(Yaml::read::<Duration>) else { return Vec::new() };
    let half = SHORTEST * (lasts.div_duration_f64(SHORTEST) / 2.0).ceil() as u32;
    let lasting = |time| {
        let mut entry = entry.clone();
        entry.set("for", Yaml::from_text(exact_time(time), &entry.place));
        entry
    };
    [Some(SHORTEST), (half > SHORTEST).then_some(half)]
        .into_iter()
        .flatten()
        .filter(|&time| time < lasts)
        .map(lasting)
        .collect()
}

#[cfg(test)]
mod tests {
    use testbed_input::Source;

    use super::*;

    /// Shrinks `entries` for as long as `fails` says so of their text.
    /// Returns what is left, and how many runs that took.
    fn shrunk(entries: &[String], fails: impl Fn(&str) -> bool) -> (String, usize) {
        let line = |text: &String| Line {
            entry: Yaml::parse(&Source::inline("test", text)).unwrap(),
            is_fault: !text.contains("exec"),
        };
        let mut runs = 0;
        let mut first_to_fail = |timelines: &[Timeline]| {
            Ok(timelines.iter().inspect(|_| runs += 1).position(|timeline| fails(&text(timeline))))
        };
        let group = ["a", "b", "c"].map(str::to_owned).to_vec();
        let timeline = shrink(entries.iter().map(line).collect(), &[group], &mut first_to_fail).unwrap();
        (timeline.iter().map(|line| line.entry.to_line()).collect(), runs)
    }

    #[test]
    fn any_two_faults_that_are_needed_are_found_among_many_in_few_runs() {
        let entries = Vec::from_iter((0..24).map(|at| format!("{{ at: {at}s, kill: n }}")));
        for (first, second) in (0..24).flat_map(|second| (0..second).map(move |first| (first, second))) {
            let needed = [&*entries[first], &*entries[second]];
            let (left, runs) = shrunk(&entries, |text| needed.iter().all(|entry| text.contains(entry)));
            assert!(left == needed.concat() && runs <= 25, "{left} after {runs} runs");
        }
    }

    #[test]
    fn faults_lose_the_time_and_the_victims_that_they_do_not_need_and_other_steps_stay() {
        let entries = [
            "{ at: 1s, for: 7.9s, pause: [a, b, c] }",
            "{ at: 2s, exec: x }",
            "{ at: 3s, for: 5s, kill: d }",
        ];
        let fails = |text: &str| {
            let is_long_enough = ["7.9s", "4s", "2s"]
                .iter()
                .any(|lasts| text.starts_with(&format!("{{ at: 1s, for: {lasts}")));
            is_long_enough && text.contains('b') && text.contains("kill")
        };
        let (left, _) = shrunk(&entries.map(str::to_owned), fails);
        assert_eq!(left, "{ at: 1s, for: 2s, pause: [b] }{ at: 2s, exec: x }{ at: 3s, for: 100ms, kill: d }");
    }

    #[test]
    fn a_fault_that_only_moves_the_leader_is_dropped() {
        let entries = ["{ at: 1s, pause: a }", "{ at: 2s, kill: c }"];
        let fails = |text: &str| text.contains(if text.contains("pause: a") { "kill: c" } else { "kill: a" });
        assert_eq!(shrunk(&entries.map(str::to_owned), fails).0, "{ at: 2s, kill: a }");
    }
}
