//! Searches for a valid order of one key's operations, where values repeat or there is a `cas`. The problem
//! is NP-complete.
//!
//! The search goes through the calls and returns in order, and keeps every state that the key can be in. An
//! operation is placed only when some return needs it to be, as in Lowe's just-in-time linearization
//! ("Testing for linearizability", 2017). Three rules keep the states few:
//!
//! - A read is placed as soon as the key has its value, which rules nothing out.
//! - Operations whose outcome is not known, and that have the same effect, can stand in for each other, so
//!   they are only counted.
//! - A state is dropped if another is the same but has used up fewer of those.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet};

use super::history::Text;
use super::register::{Access, Effect, NEVER, Position};

/// Stands for all the values that no operation ever asks about, since nothing can tell them apart.
const UNOBSERVED: Text = Text(u32::MAX);

#[derive(Debug, PartialEq)]
pub(super) enum Outcome {
    Linearizable,
    /// No order explains the access with this index together with those that returned before it.
    Unexplained(usize),
    /// The search had to drop states for want of room or of steps, and the others led nowhere.
    Inconclusive,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    value: Text,
    /// The operations that are known to take effect, have been called, and have not been placed.
    waiting: Vec<usize>,
    /// The effects of unknown outcome that it has placed, in sorted order.
    used: Vec<Effect>,
}

struct Search<'a> {
    accesses: Vec<Access>,
    states: Vec<State>,
    /// How many operations of unknown outcome have been called, by effect,
    /// less those that every state has used.
    spare: BTreeMap<Effect, usize>,
    width: usize,
    has_dropped: bool,
    steps_left: &'a mut usize,
}

/// Keeps about `width` states at most, and takes from `steps_left` as it works.
pub(super) fn search(accesses: &[Access], width: usize, steps_left: &mut usize) -> Outcome {
    let simpler = simplify(accesses);
    let calls = simpler.iter().enumerate().map(|(index, access)| (access.called, 0, index));
    // A write that has taken the return of its first reader comes second,
    // so that the reader is the one to be blamed.
    let returns =
        simpler.iter().enumerate().map(|(index, access)| (access.returned, accesses[index].returned, index));
    let mut events: Vec<_> = calls.chain(returns).filter(|&(position, ..)| position != NEVER).collect();
    events.sort_unstable();

    let start = State { value: Text::NOTHING, waiting: Vec::new(), used: Vec::new() };
    let mut search = Search {
        accesses: simpler,
        states: vec![start],
        spare: BTreeMap::new(),
        width,
        has_dropped: false,
        steps_left,
    };
    for (position, _, index) in events {
        if position == search.accesses[index].called {
            search.call(index);
        } else {
            search.place(index);
        }
        if *search.steps_left == 0 || (search.states.is_empty() && search.has_dropped) {
            return Outcome::Inconclusive;
        } else if search.states.is_empty() {
            return Outcome::Unexplained(index);
        }
    }
    Outcome::Linearizable
}

/// A history with the same answer and fewer unknowns. If a value was seen and only one operation stores it,
/// then that operation took effect before the value was first seen.
fn simplify(accesses: &[Access]) -> Vec<Access> {
    let (mut asked_about, mut first_seen, mut writers) =
        (HashSet::new(), HashMap::<_, Position>::new(), HashMap::from([(Text::NOTHING, 1)]));
    for access in accesses {
        if let Effect::Mismatch(value) = access.effect {
            asked_about.insert(value);
        }
        if let Some(value) = access.effect.needs() {
            asked_about.insert(value);
            first_seen
                .entry(value)
                .and_modify(|at| *at = access.returned.min(*at))
                .or_insert(access.returned);
        }
        if let Some(value) = access.effect.stores() {
            *writers.entry(value).or_insert(0) += 1;
        }
    }
    let simplify = |mut access: Access| {
        if let Effect::Write(new) | Effect::Swap { new, .. } = &mut access.effect {
            match first_seen.get(new) {
                Some(&seen) if access.returned == NEVER && writers[new] == 1 && seen > access.called => {
                    access.returned = seen
                }
                _ if !asked_about.contains(new) => *new = UNOBSERVED,
                _ => {}
            }
        }
        access
    };
    accesses.iter().copied().map(simplify).collect()
}

impl Search<'_> {
    fn spend(&mut self, steps: usize) {
        *self.steps_left = self.steps_left.saturating_sub(steps);
    }

    fn call(&mut self, index: usize) {
        let Access { effect, returned, .. } = self.accesses[index];
        if returned == NEVER {
            return *self.spare.entry(effect).or_default() += 1;
        }
        self.spend(self.states.len());
        let must_wait = |state: &&mut State| effect.stores().is_some() || effect.apply(state.value).is_none();
        for state in self.states.iter_mut().filter(must_wait) {
            state.waiting.push(index);
        }
    }

    /// Replaces the states by all those that they can lead to in which the operation `due` has been placed.
    fn place(&mut self, due: usize) {
        // The states that have used the least come first,
        // so that a state is seen before any that it makes needless.
        let mut queue: BinaryHeap<_> = self
            .states
            .drain(..)
            .enumerate()
            .map(|(order, state)| Reverse((state.used.len(), order, state)))
            .collect();
        let mut queued = queue.len();
        let room = queue.len() + self.width;
        let mut seen = HashMap::<_, Vec<Vec<Effect>>>::new();
        while let Some(Reverse((.., state))) = queue.pop().filter(|_| *self.steps_left > 0) {
            let rivals = seen.entry((state.value, state.waiting.clone())).or_default();
            self.spend(1 + (state.waiting.len() + rivals.len() * state.used.len()) / 16);
            if rivals.iter().any(|used| is_among(used, &state.used)) {
                continue;
            }
            rivals.push(state.used.clone());
            if !state.waiting.contains(&due) {
                self.states.push(state);
                continue;
            }
            for (effect, placed) in self.moves(&state) {
                self.spend(1);
                // There is always room for the plainest move, so that a narrow search gets on.
                if queued >= room && placed != Some(due) {
                    self.has_dropped = true;
                } else if let Some(next) = self.after(&state, effect, placed) {
                    self.spend((next.waiting.len() + next.used.len()) / 16);
                    queue.push(Reverse((next.used.len(), queued, next)));
                    queued += 1;
                }
            }
        }
        self.has_dropped |= self.states.len() > self.width;
        self.states.truncate(self.width);
        self.forget_what_all_have_used();
    }

    /// The writes that could come next, each with its index if it is one of those that are waiting.
    fn moves(&self, state: &State) -> Vec<(Effect, Option<usize>)> {
        let waiting = state.waiting.iter().map(|&index| (self.accesses[index].effect, Some(index)));
        let swap = |new| Effect::Swap { expected: state.value, new };
        let spare = (self.spare.range(..=Effect::Write(UNOBSERVED)))
            .chain(self.spare.range(swap(Text::NOTHING)..=swap(UNOBSERVED)))
            .filter(|&(effect, &count)| state.used.iter().filter(|&used| used == effect).count() < count)
            .map(|(&effect, _)| (effect, None));
        waiting.filter(|(effect, _)| effect.stores().is_some()).chain(spare).collect()
    }

    fn after(&self, state: &State, effect: Effect, placed: Option<usize>) -> Option<State> {
        let mut next = State { value: effect.apply(state.value)?, ..state.clone() };
        next.waiting.retain(|&index| {
            let effect = self.accesses[index].effect;
            Some(index) != placed && (effect.stores().is_some() || effect.apply(next.value).is_none())
        });
        if placed.is_none() {
            next.used.insert(next.used.partition_point(|&used| used < effect), effect);
        }
        Some(next)
    }

    /// Keeps the states small, however long the history is.
    fn forget_what_all_have_used(&mut self) {
        for effect in self.states.first().map(|state| state.used.clone()).unwrap_or_default() {
            let places: Option<Vec<_>> =
                self.states.iter().map(|state| state.used.binary_search(&effect).ok()).collect();
            let Some(places) = places else { continue };
            for (state, place) in self.states.iter_mut().zip(places) {
                state.used.remove(place);
            }
            if *self.spare.entry(effect).and_modify(|count| *count -= 1).or_default() == 0 {
                self.spare.remove(&effect);
            }
        }
    }
}

/// Whether `all` has each of `some` at least as often. Both are sorted.
fn is_among(some: &[Effect], all: &[Effect]) -> bool {
    let mut all = all.iter();
    some.iter().all(|effect| all.find(|&other| other >= effect) == Some(effect))
}
