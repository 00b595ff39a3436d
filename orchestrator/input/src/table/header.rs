//! The name of a column, taken apart into whole words and a unit.

use super::phrase::is_in;
use super::unit::{Dimension, is_prefix};

/// Longer text is a sentence, and no name.
const LONGEST: usize = 120;

/// Which figure of many measurements a column holds, the most wanted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Statistic {
    Plain,
    Mean,
    Median,
    Extreme,
    Scatter,
}

impl Statistic {
    pub fn of(word: &str) -> Self {
        let is_digits = |digits: &str| digits.parse::<u16>().is_ok();
        match word {
            "avg" | "mean" | "average" => Self::Mean,
            "median" | "med" | "p50" | "50th" => Self::Median,
            "min" | "minimum" | "max" | "maximum" | "best" | "worst" | "peak" | "low" | "high" => {
                Self::Extreme
            }
            "std" | "stddev" | "stdev" | "sd" | "dev" | "deviation" | "mdev" | "var" | "variance"
            | "sigma" | "stderr" | "err" | "ci" | "iqr" | "spread" | "diff" | "delta" => Self::Scatter,
            _ if word.strip_prefix('p').or(word.strip_suffix("th")).is_some_and(is_digits) => Self::Extreme,
            _ => Self::Plain,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Header {
    /// As it is written.
    pub text: String,
    /// In lower case, and without the unit.
    pub(super) words: Vec<String>,
    /// The unit that the header names. The column's role decides its dimension: `m` is minutes or metres.
    pub(super) unit: Option<String>,
}

impl Header {
    /// Takes apart each of a table's headers.
    /// Words that are run together are split into those that are `known`.
    pub(super) fn parse_all(texts: &[String], known: &dyn Fn(&str) -> bool) -> Vec<Self> {
        let mut headers: Vec<_> = texts.iter().map(|text| Self::parse(text, known)).collect();
        // Beside `delay_max` or `delay_ms`, `delay_min` is not in minutes.
        for index in 0..headers.len() {
            let own = &headers[index];
            let is_sibling = |other: &&Self| other.quantity().eq(own.quantity());
            if own.unit.as_ref().is_some_and(|unit| unit.eq_ignore_ascii_case("min"))
                && headers.iter().filter(is_sibling).count() > 1
            {
                headers[index].unit = None;
                headers[index].words.push("min".to_owned());
            }
        }
        headers
    }

    fn parse(text: &str, known: &dyn Fn(&str) -> bool) -> Self {
        if text.len() > LONGEST {
            return Self { text: text.to_owned(), ..Self::default() };
        }
        let spaced = text.replace('%', " % ").replace('‰', " ‰ ").replace('/', " / ");
        let chunks = spaced.split(|c: char| !c.is_alphanumeric() && !"%‰/".contains(c));
        let mut tokens: Vec<String> = Vec::new();
        for chunk in chunks.filter(|chunk| !chunk.is_empty()) {
            tokens.extend(split_chunk(chunk, known).into_iter().map(str::to_owned));
        }
        join_prefixes(&mut tokens);
        join_units(&mut tokens);
        let unit = find_unit(&tokens, known).map(|at| {
            let unit = tokens.remove(at);
            // Physicists write `Delay / ms`.
            if at > 0 && tokens[at - 1] == "/" && find_unit(&tokens, known).is_none() {
                tokens.remove(at - 1);
            }
            unit
        });
        let singular = |token: &String| {
            let word = token.to_lowercase();
            let stem = word.strip_suffix('s').filter(|stem| stem.len() > 2 && !known(&word) && known(stem));
            stem.unwrap_or(&word).to_owned()
        };
        Self { text: text.to_owned(), words: tokens.iter().map(singular).collect(), unit }
    }

    /// Whether it has all the parts of `phrase`: a space lies between parts,
    /// and a bar between the words for one.
    pub fn says(&self, phrase: &str) -> bool {
        phrase.split(' ').all(|part| self.words.iter().any(|word| is_in(part, word)))
    }

    /// The words that say what is measured.
    pub(super) fn quantity(&self) -> impl Iterator<Item = &str> {
        self.words.iter().map(String::as_str).filter(|word| Statistic::of(word) == Statistic::Plain)
    }
}

/// Splits `linkDelayMs`, `packetloss` and `node2`.
fn split_chunk<'a>(chunk: &'a str, known: &dyn Fn(&str) -> bool) -> Vec<&'a str> {
    let is_word = |text: &str| {
        let word = text.to_lowercase();
        known(&word) || Statistic::of(&word) != Statistic::Plain
    };
    let is_whole = |text: &str| is_word(text) || Dimension::is_any_unit(text) || is_amount(text);
    if is_whole(chunk) || chunk.parse::<f64>().is_ok() {
        return vec![chunk];
    }
    let cuts = || chunk.char_indices().skip(1).map(|(at, _)| chunk.split_at(at));
    let is_seam = |(before, after): &(&str, &str)| {
        let last = before.chars().next_back().unwrap_or_default();
        let mut next = after.chars();
        let (first, second) = (next.next().unwrap_or_default(), next.next().unwrap_or_default());
        (first.is_uppercase() && (last.is_lowercase() || second.is_lowercase()))
            || first.is_numeric() != last.is_numeric()
    };
    let two_words = cuts().find(|(a, b)| a.len() > 2 && b.len() > 1 && is_word(a) && is_whole(b));
    match two_words.or_else(|| cuts().find(is_seam)) {
        Some((first, rest)) => [split_chunk(first, known), split_chunk(rest, known)].concat(),
        None => vec![chunk],
    }
}

/// Whether it is so much data, like `kB`, and would be a rate with `/s` after it.
fn is_amount(text: &str) -> bool {
    Dimension::Rate.unit(&format!("{text}/s")).is_some()
}

/// Makes one token of `milli seconds` and `k bit`, whose second halves are units too.
fn join_prefixes(tokens: &mut Vec<String>) {
    tokens.dedup_by(|rest, prefix| {
        let joined = format!("{prefix}{rest}");
        let is_one =
            is_prefix(&prefix.to_lowercase()) && (Dimension::is_any_unit(&joined) || is_amount(&joined));
        if is_one {
            *prefix = joined;
        }
        is_one
    });
}

/// Makes one token of `Mb / s`, `bytes per sec`, `mbit s` and `per cent`.
fn join_units(tokens: &mut Vec<String>) {
    for at in 0.. {
        let lower: Vec<_> = tokens.iter().skip(at).take(3).map(|token| token.to_lowercase()).collect();
        let lower: Vec<_> = lower.iter().map(String::as_str).collect();
        let (length, joined) = match lower[..] {
            [] => return,
            ["per", share @ ("cent" | "mille"), ..] => (2, format!("per{share}")),
            [amount, "/", "s" | "sec" | "second"] if is_amount(amount) => (3, tokens[at..at + 3].concat()),
            [amount, "per", "s" | "sec" | "second"] | [amount, "s" | "sec", ..] if is_amount(amount) => {
                // Names in lower case have lost the B that stood for bytes, so `mb_s` is left as no unit.
                let is_doubtful = amount.ends_with('b') && !tokens[at].contains(char::is_uppercase);
                let joined = format!("{}{}s", tokens[at], if is_doubtful { '_' } else { '/' });
                (if lower[1] == "per" { 3 } else { 2 }, joined)
            }
            _ => continue,
        };
        tokens.splice(at..at + length, [joined]);
    }
}

/// The last token that is a unit. A single letter, `min` or `bit` is one only at the end,
/// and where there is no other.
fn find_unit(tokens: &[String], known: &dyn Fn(&str) -> bool) -> Option<usize> {
    let is_weak = |token: &str| is_in("min bit", &token.to_lowercase()) || (token.len() == 1 && token != "%");
    let is_name = |token: &str| tokens.len() == 1 && known(&token.to_lowercase());
    let units =
        || (0..tokens.len()).rev().filter(|&at| Dimension::is_any_unit(&tokens[at]) && !is_name(&tokens[at]));
    units().find(|&at| !is_weak(&tokens[at])).or_else(|| units().find(|&at| at + 1 == tokens.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_whole_words_and_a_unit() {
        let headers = [
            ("Loss (%)", "loss", "%"),
            ("packetloss, per cent", "packet loss", "percent"),
            ("latency_min_ms", "latency min", "ms"),
            ("min_latency", "min latency", ""),
            ("latency_ms_p95", "latency p95", "ms"),
            ("RTTms", "rtt", "ms"),
            ("Latency / µs", "latency", "µs"),
            ("latency (ms/km)", "latency ms /", "km"),
            ("linkRateMBps", "link rate", "MBps"),
            ("Rate [Mb/s]", "rate", "Mb/s"),
            ("Rate (kB/s)", "rate", "kB/s"),
            ("rateMiB/s", "rate", "MiB/s"),
            ("rate (k bit/s)", "rate", "kbit/s"),
            ("latency_milli_seconds", "latency", "milliseconds"),
            ("rate_bytes_per_sec", "rate", "bytes/s"),
            ("rate_mb_s", "rate mb_s", ""),
            ("Node2", "node 2", ""),
            ("translation", "translation", ""),
        ];
        for (text, words, unit) in headers {
            let header = Header::parse(text, &|word| is_in("loss packet latency lat rtt rate node", word));
            assert_eq!(
                (&*header.words.join(" "), &*header.unit.unwrap_or_default()),
                (words, unit),
                "{text}"
            );
        }
    }
}
