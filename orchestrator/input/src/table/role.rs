//! What a reader looks for in a table, and how well a header fits it.

use std::collections::HashSet;
use std::sync::OnceLock;

use super::header::{Header, Statistic};
use super::phrase::is_in;
use super::unit::Dimension;

/// Words that add nothing to any name.
const FILLERS: &str = "the of in a value val measured observed percentile";
/// Words that make a column something else: `src_port` is no router, and `bytes_up` no time.
const FOREIGN: &str = "port interface iface intf if slot type kind class role group category status state version
count cnt num number total index idx rank score weight cost price metric reason cause code flag note comment description
unit units per / byte bytes kb mb gb packets pkts msgs messages requests error errors sample sampling retransmit
retransmission db hz mhz ghz used usage utilization utilisation util load traffic demand free timeout threshold budget
sla interval period timestamp processing queue queueing queuing buffer product cpu memory disk storage os outage failure
downtime burst correlation lon lng long longitude latitude";

/// The roles that one kind of table may have.
pub struct Roles {
    pub(super) all: &'static [&'static Role],
    vocabulary: OnceLock<HashSet<&'static str>>,
}

impl Roles {
    pub const fn new(all: &'static [&'static Role]) -> Self {
        Self { all, vocabulary: OnceLock::new() }
    }

    pub fn parse_headers(&self, texts: &[String]) -> Vec<Header> {
        let vocabulary = self.vocabulary.get_or_init(|| vocabulary(self.all));
        Header::parse_all(texts, &|word| vocabulary.contains(word))
    }
}

/// A meaning that a column can have. Each name is a phrase for [`Header::says`].
#[derive(Debug)]
pub struct Role {
    /// The role's key in `columns` and `units`.
    pub key: &'static str,
    pub holds: Holds,
    /// Names that stand for it even among unknown words. An earlier one wins over a later.
    pub names: &'static [&'static str],
    /// Names that stand for it only by themselves.
    pub bare_names: &'static [&'static str],
    /// Words that can go with its name and change nothing.
    pub with: &'static str,
    /// Whether its unit is name enough, as `Mbps` is for a rate.
    pub by_unit: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Holds {
    Names,
    Amounts(Dimension),
    /// Whatever passes this test.
    Other(fn(&str) -> bool),
}

/// How far a header can be trusted to mean a role, the surest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Trust {
    Sure,
    /// The header has a bare name, a word that we do not know, or an extreme.
    Likely,
    /// The header has the role's name with another quantity's unit, or the unit with an unknown name.
    Suspect,
}

#[derive(Clone, Debug)]
pub(super) struct Fit {
    pub trust: Trust,
    /// Which of the role's names it has, counting on through the bare ones.
    pub name: usize,
    /// How many of its words that name accounts for.
    pub length: usize,
    pub statistic: Statistic,
    /// The header's words that can go with the name, and those that we do not know.
    pub companions: Vec<String>,
    pub unknown: Vec<String>,
}

impl Role {
    /// A role with no names, to build others on.
    pub const fn new(key: &'static str, holds: Holds) -> Self {
        Self { key, holds, names: &[], bare_names: &[], with: "", by_unit: false }
    }

    pub(super) fn dimension(&self) -> Option<Dimension> {
        if let Holds::Amounts(dimension) = self.holds { Some(dimension) } else { None }
    }

    fn is_named_by(&self, word: &str) -> bool {
        self.names.iter().any(|name| is_in(name, word))
    }

    /// Whether a cell looks like one of this role's.
    pub(super) fn accepts(&self, cell: &str) -> bool {
        match self.holds {
            Holds::Names => true,
            Holds::Amounts(_) => {
                cell.starts_with(|c: char| c.is_ascii_digit() || "+-.,".contains(c))
                    || is_in("unlimited inf", &cell.to_lowercase())
            }
            Holds::Other(test) => test(cell),
        }
    }

    /// `all` are the roles that the table may have.
    pub(super) fn fit(&self, header: &Header, all: &[&Role]) -> Option<Fit> {
        let has_own_unit =
            header.unit.as_ref().map(|unit| self.dimension().and_then(|own| own.unit(unit)).is_some());
        let by_unit = (self.by_unit && has_own_unit == Some(true)).then_some(&"");
        let statistics = header.words.iter().filter(|word| !is_in(self.with, word));
        let statistic = statistics.map(|word| Statistic::of(word)).max().unwrap_or(Statistic::Plain);
        // No delay is in minutes, so `latency_min` is a minimum.
        let is_minimum = self.dimension() == Some(Dimension::Delay)
            && header.unit.as_ref().is_some_and(|unit| unit.eq_ignore_ascii_case("min"));
        let statistic = if is_minimum { statistic.max(Statistic::Extreme) } else { statistic };
        let fit = |(index, name): (usize, &&str)| {
            let others = header.quantity().filter(|word| !is_in(name, word) && !is_in(FILLERS, word));
            let (companions, unknown): (Vec<_>, Vec<_>) =
                others.map(str::to_owned).partition(|word| is_in(self.with, word) || self.is_named_by(word));
            let is_foreign = |word: &String| {
                is_in(FOREIGN, word)
                    || (has_own_unit != Some(true) && all.iter().any(|other| other.is_named_by(word)))
            };
            let is_bare = index >= self.names.len();
            let trust = match (unknown.is_empty(), has_own_unit) {
                _ if unknown.iter().any(is_foreign) || statistic == Statistic::Scatter => return None,
                (true, Some(false)) if !is_bare && self.dimension().is_some() => Trust::Suspect,
                (_, Some(false)) => return None,
                (false, _) if name.is_empty() && self.dimension() != Some(Dimension::Share) => Trust::Suspect,
                (false, _) if is_bare => return None,
                (true, _) if !is_bare && statistic < Statistic::Extreme => Trust::Sure,
                _ => Trust::Likely,
            };
            Some(Fit {
                trust,
                name: index,
                length: name.split_whitespace().count(),
                statistic,
                companions,
                unknown,
            })
        };
        let names = self.names.iter().chain(self.bare_names).chain(by_unit).enumerate();
        names
            .filter(|(_, name)| name.is_empty() || header.says(name))
            .filter_map(fit)
            .min_by_key(|fit| fit.trust)
    }
}

/// Every word that any of `roles` has a use for.
fn vocabulary(roles: &[&Role]) -> HashSet<&'static str> {
    let lists = roles.iter().flat_map(|role| role.names.iter().chain(role.bare_names).chain([&role.with]));
    let parts = lists.chain([&FILLERS, &FOREIGN]).flat_map(|list| list.split_ascii_whitespace());
    parts.flat_map(|part| part.split('|')).collect()
}
