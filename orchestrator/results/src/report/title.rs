//! What a chart or a table calls a figure: `completion_s.p50` is "Completion time, median (s)".

use crate::metrics::Unit;

/// Keys that only sort other keys, and add nothing to a title.
const SECTIONS: [&str; 6] = ["metrics", "samples", "groups", "steps", "operations", "churn"];

/// The keys whose own words would not do.
/// Any other key stands for itself, without the ending that gives its unit.
const WORDS: [(&str, &str); 22] = [
    ("completion_s", "completion time"),
    ("catch_up_s", "time to catch up"),
    ("recovery_s", "time to recover"),
    ("duration_s", "length of the run"),
    ("wall_s", "real time taken"),
    ("took_s", "time"),
    ("ok_share", "success rate"),
    ("found_share", "rate of values found"),
    ("duplicate_share", "duplicates"),
    ("mean_online", "nodes online on average"),
    ("wire", "on the wire"),
    ("wire_bytes", "on the wire"),
    ("payload", "in payload"),
    ("payload_bytes", "in payload"),
    ("p50", ", median"),
    ("p90", ", 90th percentile"),
    ("p99", ", 99th percentile"),
    ("max", ", maximum"),
    ("min", ", minimum"),
    ("mean", ", mean"),
    ("sum", ", sum"),
    ("count", ", count"),
];

/// How a figure is shown.
pub struct Title {
    pub words: String,
    pub symbol: Option<&'static str>,
    /// What a value is multiplied by, to be in the unit of `symbol`.
    pub factor: f64,
}

impl Title {
    /// `path` is a dotted path into the summary.
    pub fn of(path: &str) -> Self {
        let keys = path.split('.').filter(|key| !SECTIONS.contains(key));
        let words = keys.map(|key| match WORDS.iter().find(|(known, _)| *known == key) {
            Some((_, words)) => (*words).to_owned(),
            None => Unit::split(key).0.replace('_', " "),
        });
        let words = capitalised(&words.collect::<Vec<_>>().join(" ").replace(" ,", ","));
        match Unit::of(path) {
            unit if unit == Unit::Share || path.starts_with("overhead.") => {
                Self { words, symbol: Some("%"), factor: 100.0 }
            }
            unit => Self { words, symbol: unit.symbol(), factor: 1.0 },
        }
    }

    /// For the name of a param, a metric or anything else that the user has named,
    /// whose values are shown as they are.
    pub fn of_name(name: &str) -> Self {
        let (stem, unit) =
            Some(Unit::split(name)).filter(|(_, unit)| *unit != Unit::Share).unwrap_or((name, Unit::Plain));
        Self { words: capitalised(&stem.replace('_', " ")), symbol: unit.symbol(), factor: 1.0 }
    }

    pub fn with_unit(&self) -> String {
        self.symbol.map_or_else(|| self.words.clone(), |symbol| format!("{} ({symbol})", self.words))
    }
}

fn capitalised(words: &str) -> String {
    words.chars().take(1).flat_map(char::to_uppercase).chain(words.chars().skip(1)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_becomes_words_and_a_unit() {
        for (path, title) in [
            ("completion_s.p50", "Completion time, median (s)"),
            ("groups.slow_peers.coverage", "Slow peers coverage (%)"),
            ("overhead.wire", "Overhead on the wire (%)"),
            ("metrics.lookup_ms.samples.p99", "Lookup, 99th percentile (ms)"),
            ("metrics.lookup_ms.samples.count", "Lookup, count"),
            ("operations.read.ok_share", "Read success rate (%)"),
            ("steps.failover.took_s", "Failover time (s)"),
        ] {
            assert_eq!(Title::of(path).with_unit(), title);
        }
    }
}
