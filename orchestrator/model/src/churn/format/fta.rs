//! The Failure Trace Archive's event table.

use std::sync::Arc;

use testbed_input::{Result, Source, data_lines, number};

use super::{CUT_SHORT, Format, Head, Hint, Hints};
use crate::churn::trace::Builder;

pub const FORMAT: Format = Format { name: "fta", recognises, read, write: None, takes: &[Hint::Invert] };

fn recognises(head: &Head<'_>) -> bool {
    let ascend = |words: &[&str]| words.iter().map(|word| word.parse::<f64>().ok()).is_sorted();
    head.lines.first().is_some_and(|words| words[0] == "event_id")
        || head.mostly(|words| matches!(words, [_, _, _, _, _, "0" | "1", _, _, _]) && !ascend(words))
}

fn read(source: &Arc<Source>, hints: &Hints, trace: &mut Builder) -> Result<()> {
    for line in data_lines(&source.text).filter(|line| !line.to_lowercase().starts_with("event_id")) {
        let place = source.place_of(line);
        // A node's name may have spaces in it, so the later columns count from the end.
        let words: Vec<_> = line.split_whitespace().collect();
        let [_, _, node, _, _, .., kind, start, stop, _] = words[..] else {
            return Err(place
                .problem(format!("this row has {} columns, not nine", words.len()))
                .help(CUT_SHORT));
        };
        let is_up = match kind {
            "0" | "1" => (kind == "1") != hints.invert,
            _ => {
                return Err(source.place_of(kind).problem(format!("the event type is `{kind}`, not 0 or 1")));
            }
        };
        let host = trace.host(node);
        let time =
            |word: &str| (!word.eq_ignore_ascii_case("null")).then(|| number(source, word)).transpose();
        match (time(start)?, time(stop)?) {
            (Some(start), Some(stop)) if is_up => trace.session(host, start, stop, place)?,
            (Some(start), Some(stop)) => {
                for time in [start, stop] {
                    trace.observe(time);
                }
            }
            _ => trace.repair("events without a start or stop time were dropped", &place),
        }
    }
    Ok(())
}
