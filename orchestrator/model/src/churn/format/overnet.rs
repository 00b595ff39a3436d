//! The Overnet probe log: a line of five fields opens a round and ends with its time, and each line of three
//! gives a host, its address and whether it answered.

use std::collections::HashMap;
use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use testbed_input::{Result, Source, data_lines};

use super::{CUT_SHORT, Format, Head, Hints};
use crate::churn::trace::Builder;

pub const FORMAT: Format = Format { name: "overnet", recognises, read, write: None, takes: &[] };

enum Line<'a> {
    Round { time: f64 },
    Probe { host: &'a str, is_up: bool },
    Malformed,
}

impl<'a> Line<'a> {
    fn parse(line: &'a str) -> Self {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, _, _, _, time] => match time.parse::<f64>() {
                Ok(time) if time.is_finite() => Self::Round { time },
                _ => Self::Malformed,
            },
            [host, _, state] => Self::Probe { host, is_up: state == "1" },
            _ => Self::Malformed,
        }
    }
}

fn recognises(head: &Head<'_>) -> bool {
    let is_probe = |words: &[&str]| matches!(words, [_, _, "0" | "1"]);
    head.lines.iter().take_while(|words| !is_probe(words)).any(|words| words.len() == 5)
        && head.lines.iter().any(|words| is_probe(words))
        && head.mostly(|words| words.len() == 5 || is_probe(words))
}

/// For each host: how many rounds it is in.
fn count_rounds(text: &str) -> HashMap<&str, usize> {
    let (mut round, mut hosts) = (0, HashMap::<_, (usize, usize)>::new());
    for line in data_lines(text) {
        match Line::parse(line) {
            Line::Round { .. } => round += 1,
            Line::Probe { host, .. } => {
                let (count, last) = hosts.entry(host).or_default();
                *count += usize::from(std::mem::replace(last, round) != round);
            }
            Line::Malformed => {}
        }
    }
    hosts.into_iter().map(|(host, (count, _))| (host, count)).collect()
}

/// A probe shows only that a change happened since the last round, so each is put at a random time
/// in that interval. The seed is fixed: a file always gives the same trace.
fn read(source: &Arc<Source>, _: &Hints, trace: &mut Builder) -> Result<()> {
    let mut rounds_of = count_rounds(&source.text);
    let most_rounds = rounds_of.values().copied().max().unwrap_or(0);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let mut origin = None;
    let mut round = None::<(f64, f64)>;
    let mut up_since = Vec::new();
    for line in data_lines(&source.text) {
        let place = source.place_of(line);
        match (Line::parse(line), round) {
            (Line::Round { time }, _) => {
                let time = time - *origin.get_or_insert(time);
                let last = round.map_or(time, |(_, last)| last);
                if time < last {
                    return Err(place
                        .problem("this probe round is earlier than the one before it")
                        .help(CUT_SHORT));
                }
                round = Some((last, time));
                trace.observe(time);
            }
            // As in Splay's converter.
            (Line::Probe { host, .. }, Some(_)) if rounds_of.get(host) != Some(&most_rounds) => {
                if rounds_of.remove(host).is_some() {
                    trace.repair("hosts that are missing from some rounds were dropped", &place);
                }
            }
            (Line::Probe { host, is_up }, Some((last, now))) => {
                let host = trace.host(host);
                up_since.resize(up_since.len().max(host + 1), None);
                let mut change = || last + (now - last) * rng.random::<f64>();
                match (is_up, up_since[host].take()) {
                    (true, None) => up_since[host] = Some((change(), place)),
                    (false, Some((up, place))) => trace.session(host, up, change().max(up), place)?,
                    (_, unchanged) => up_since[host] = unchanged,
                }
            }
            (Line::Malformed, _) | (Line::Probe { .. }, None) => {
                trace.repair("lines that are neither a round nor a probe in one were left out", &place);
            }
        }
    }
    let open = up_since.into_iter().enumerate().filter_map(|(host, since)| Some((host, since?)));
    open.into_iter().try_for_each(|(host, (up, place))| trace.session(host, up, f64::INFINITY, place))
}
