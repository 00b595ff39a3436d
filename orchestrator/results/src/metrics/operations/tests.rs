use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::history::Text;
use super::linearizability::{check, steps_for};
use super::register::{Access, Effect, Margins, NEVER, registers};
use super::search::{Outcome, search};
use super::*;
use crate::metrics::{Call, Ending, Event, Header, NodeFacts, Return};

const NODES: usize = 4;

fn header() -> Header {
    let nodes = (0..NODES).map(|node| NodeFacts { name: node.to_string(), ..NodeFacts::default() }).collect();
    Header { nodes, ..Header::default() }
}

fn record(history: &mut History, t: f64, event: Event) {
    history.record(t, &event, |name| name.parse().ok());
}

/// Reads operations like "0: 1..2 write k a", which are a node, the times of the call and the return, a kind,
/// a key and values. A `-` is no value.
/// A last `?` makes the operation fail, and a last `!` makes a `cas` a mismatch.
fn history(operations: &[&str]) -> History {
    let mut events = Vec::new();
    for (id, line) in operations.iter().enumerate() {
        let words: Vec<_> =
            line.trim_end_matches(['?', '!']).split_whitespace().map(|word| word.replace('-', "")).collect();
        let [node, times, op, key, values @ ..] = &words[..] else { panic!("{line}") };
        let node = node.replace(':', "");
        let id = id.to_string();
        let value = values.last().cloned().unwrap_or_default();
        let (called, returned) = times.split_once("..").unwrap();
        let expected = values.first().filter(|_| op == "cas").cloned().unwrap_or_default();
        let call = Call {
            id: id.clone(),
            op: op.clone(),
            key: key.clone(),
            value: value.clone(),
            expected,
            last: false,
        };
        let swapped = line.ends_with('!').then_some(false);
        let answer = Return { id, ok: !line.ends_with('?'), value, swapped, ..Return::default() };
        events.push((called.parse().unwrap(), Event::Call { node: node.clone(), call }));
        events.extend(returned.parse().map(|t: f64| (t, Event::Return { node, answer })));
    }
    events.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut history = History::default();
    for (t, event) in events {
        record(&mut history, t, event);
    }
    record(&mut history, 100.0, Event::End { reason: Ending::Elapsed });
    history
}

fn summary(operations: &[&str]) -> OperationsSummary {
    OperationsSummary::of(&history(operations), &header(), None).unwrap()
}

fn verdicts(operations: &[&str]) -> (Option<bool>, Option<usize>) {
    let summary = summary(operations);
    (summary.linearizable, summary.lost)
}

#[test]
fn a_stale_read_is_shown_with_only_the_two_writes() {
    let summary = summary(&[
        "0: 1..2 write k a",
        "1: 3..4 read k a",
        "0: 5..6 write k b",
        "2: 7..8 read k b",
        "1: 9..10 read k a",
        "1: 11..12 read k a",
        "1: 13..14 read k b",
    ]);
    assert_eq!((summary.linearizable, summary.lost), (Some(false), Some(0)));
    let [Anomaly { description, operations, .. }] = &summary.anomalies[..] else { panic!("{summary:?}") };
    assert_eq!(description, "a read of k found a after b had replaced it");
    let shown = Vec::from_iter(operations.iter().map(|one| (one.called_s, one.unexplained)));
    assert_eq!(shown, [(1.0, false), (5.0, false), (9.0, true)]);
}

#[test]
fn a_write_that_fails_may_take_effect_at_any_later_time_or_never() {
    let start = ["0: 1..2 write k a ?", "0: 3..4 write k b"];
    for last in ["1: 5..6 read k a", "1: 5..6 read k b"] {
        assert_eq!(verdicts(&[start[0], start[1], last]), (Some(true), Some(0)));
    }
    assert_eq!(verdicts(&[start[0], start[1], "1: 5..6 read k -"]), (Some(false), Some(1)));
    assert_eq!(verdicts(&["1: 1..2 read k a", "0: 3.. write k a"]).0, Some(false));
}

#[test]
fn a_key_is_lost_only_if_no_order_of_its_writes_ends_with_what_was_read() {
    assert_eq!(verdicts(&["0: 1..4 write k a", "1: 2..3 write k b", "2: 5..6 read k b"]).1, Some(0));
    assert_eq!(verdicts(&["0: 1..4 write k a", "1: 2..3 write k b", "2: 5..6 read k a"]).1, Some(0));
    assert_eq!(verdicts(&["0: 1..2 write k a", "1: 3..4 write k b", "2: 5..6 read k a"]).1, Some(1));
    assert_eq!(verdicts(&["0: 1..2 write k a", "2: 5..6 read k garbage"]), (Some(false), Some(1)));
    assert_eq!(
        verdicts(&["0: 1..2 write k a", "0: 3..4 write k -", "2: 5..6 read k -"]),
        (Some(true), Some(0))
    );
}

#[test]
fn a_check_that_has_nothing_to_go_by_has_no_value_and_says_why() {
    let reason = |check: &str, operations: &[&str]| summary(operations).undecided[check].clone();
    assert!(reason("linearizable", &["0: 1..2 write k a", "0: 3..4 read k ?"]).contains("no read succeeded"));
    assert!(
        reason("linearizable", &["0: 1..2 write k -", "0: 3..4 read k -"]).contains("no write has a `value`")
    );
    assert!(
        reason("lost", &["0: 1..2 write k a ?", "0: 3..4 read k -"]).contains("no write was acknowledged")
    );
    for unread in [
        ["0: 1..4 write k a", "1: 2..3 read k a", "1: 5..6 read j -"],
        ["0: 1..2 write k a", "0: 3..4 read k a", "0: 5..6 read k ?"],
    ] {
        assert_eq!(reason("lost", &unread), "no last read succeeded for k");
    }
}

#[test]
fn the_order_of_two_nodes_close_events_is_in_doubt_but_never_that_of_one_nodes() {
    assert_eq!(verdicts(&["0: 1..1 write k a", "0: 1..1 read k -"]).0, Some(false));
    assert_eq!(verdicts(&["0: 1..1 write k a", "1: 1.005..1.005 read k -"]).0, Some(true));
    assert_eq!(verdicts(&["0: 1..1 write k a", "1: 1.015..1.015 read k -"]).0, Some(false));
    assert_eq!(verdicts(&["0: 1..1 write k a", "0: 1..1 write k b", "1: 2..2 read k a"]).0, Some(false));
}

#[test]
fn shares_count_only_the_operations_that_can_be_judged() {
    let summary = summary(&[
        "0: 1..2 read k -",
        "1: 1..3 write k a",
        "0: 2.5..4 read k -",
        "0: 5..6 read k a",
        "0: 7..8 read k -",
        "0: 9..20 read k ?",
        "2: 50.. read k",
        "3: 99.5.. read k",
    ]);
    let KindSummary { count, cut_short, ok_share, took_s, found } = summary.kinds["read"];
    assert_eq!((count, cut_short, ok_share), (7, 1, Some(4.0 / 6.0)));
    assert_eq!((took_s.count, took_s.max, found.unwrap().found_share), (4, Some(1.5), Some(0.5)));
    let read_back: OperationsSummary =
        serde_json::from_value(serde_json::to_value(&summary).unwrap()).unwrap();
    assert_eq!(read_back.kinds, summary.kinds);
}

#[test]
fn a_search_that_runs_out_of_steps_is_no_pass() {
    let writes = (0..40).map(|value| format!("0: 1..9 write k {}", value % 20));
    let reads = (0..60).map(|value| format!("1: 2.{value:02}..2.{value:02} read k {}", value % 20));
    let lines: Vec<_> = writes.chain(reads).collect();
    let registers =
        registers(&history(&Vec::from_iter(lines.iter().map(String::as_str))), Margins::default());
    let verdict = check(&registers, 100_000);
    assert!(verdict.findings.is_empty() && verdict.undecided.len() == 1);
}

/// Tries every order of the accesses that their times allow. One whose outcome is not known may be left out.
fn has_an_order(value: Text, left: &[Access]) -> bool {
    left.iter().all(|access| access.returned == NEVER)
        || (0..left.len()).filter(|&next| !left.iter().any(|other| other.precedes(&left[next]))).any(|next| {
            let rest = [&left[..next], &left[next + 1..]].concat();
            left[next].effect.apply(value).is_some_and(|value| has_an_order(value, &rest))
        })
}

/// Operations of one key. Each takes effect on a real register, and then some answers are replaced at random.
fn small_history() -> impl Strategy<Value = Vec<String>> {
    let operation = (0..4, 0..4_usize, 0..4_usize, 0..4_usize, 0..4_usize, 0..6, 0..7);
    (any::<bool>(), prop::collection::vec(operation, 1..9)).prop_map(|(is_unique, operations)| {
        let name = |value| if value == 0 { "-".to_owned() } else { format!("v{value}") };
        let mut held = 0;
        let line = |(moment, (kind, value, guess, early, late, fate, lie)): (
            usize,
            (_, _, _, usize, usize, _, _),
        )| {
            let value = if is_unique { moment + 1 } else { value };
            let seen = if lie == 0 { guess } else { held };
            let (words, stored) = match kind {
                0 => (format!("write k {}", name(value)), value),
                1 if is_unique => (format!("write k {}", name(value)), value),
                1 if guess == seen || fate < 2 => (format!("cas k {} {}", name(guess), name(value)), value),
                1 => (format!("cas k {} {} !", name(guess), name(value)), held),
                _ => (format!("read k {}", name(seen)), held),
            };
            held = if fate == 0 { held } else { stored };
            let mark = if fate < 2 { " ?" } else { "" };
            format!("{}: {}..{} {words}{mark}", moment % NODES, 10 + moment - early, 10 + moment + late)
        };
        operations.into_iter().enumerate().map(line).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_checker_agrees_with_brute_force(lines in small_history()) {
        let texts = Vec::from_iter(lines.iter().map(String::as_str));
        let registers = registers(&history(&texts), Margins::default());
        let accesses = &registers[0].accesses;
        let expected = has_an_order(Text::NOTHING, accesses);

        let verdict = check(&registers, steps_for(&registers));
        prop_assert!(verdict.undecided.is_empty());
        prop_assert_eq!(verdict.findings.is_empty(), expected);
        // The search must also be right where it is not needed, and never wrong for being narrow.
        for width in [1, 3, 10_000] {
            match search(accesses, width, &mut { usize::MAX }) {
                Outcome::Inconclusive => prop_assert!(width < 10_000),
                outcome => prop_assert_eq!(outcome == Outcome::Linearizable, expected),
            }
        }
        // With unique values, the operations that are shown are enough to prove it.
        for finding in verdict.findings.iter().filter(|_| zones::applies_to(accesses)) {
            let is_shown = |access: &Access| {
                let mut shown = finding.context.iter().chain([&finding.culprit]);
                shown.any(|shown| shown.operation == access.operation)
            };
            prop_assert!(matches!(finding.culprit.effect, Effect::Read(_)));
            let shown = Vec::from_iter(accesses.iter().copied().filter(is_shown));
            prop_assert!(!has_an_order(Text::NOTHING, &shown));
        }
    }
}

/// 100,000 operations on one key, four at a time, with unique values.
/// A third of the writes time out, and half of those take effect.
fn long_history(with_cas: bool) -> Vec<String> {
    let mut held = "-".to_owned();
    let line = |moment: usize| {
        let start = format!("{}: {moment}..{}", moment % NODES, moment + 3);
        let dice = moment * 7919 % 101;
        let words = match dice % 4 {
            0 | 1 => return format!("{start} read k {held}"),
            2 if with_cas && dice < 20 => return format!("{start} cas k v{} v{moment} !", moment + 50),
            2 if with_cas => format!("cas k {held} v{moment}"),
            _ => format!("write k v{moment}"),
        };
        if !dice.is_multiple_of(3) || dice > 50 {
            held = format!("v{moment}");
        }
        format!("{start} {words}{}", if dice.is_multiple_of(3) { " ?" } else { "" })
    };
    (0..100_000).map(line).collect()
}

#[test]
fn a_long_history_with_many_timed_out_writes_takes_few_steps() {
    for with_cas in [false, true] {
        let lines = long_history(with_cas);
        let mut lines = Vec::from_iter(lines.iter().map(String::as_str));
        let first_write = lines.iter().find(|line| line.contains("write") && !line.ends_with('?')).unwrap();
        let stale = format!("0: 200000..200001 read k {}", first_write.rsplit(' ').next().unwrap());
        for findings in [0, 1] {
            let registers = registers(&history(&lines), Margins::default());
            let verdict = check(&registers, if with_cas { 5_000_000 } else { 0 });
            assert_eq!((verdict.findings.len(), verdict.undecided.len()), (findings, 0));
            lines.push(&stale);
        }
    }
}
