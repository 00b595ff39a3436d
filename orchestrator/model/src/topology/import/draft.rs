//! A network as its file has it, and the rules for what files leave open.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use testbed_emulator::{Rate, RouterId};
use testbed_input::words::counted;
use testbed_input::{Place, Problem, Reading, Result, Source, Unit};

use super::hints::Hints;
use super::origin::Origin;
use crate::link::{Capacity, LinkSettings, MAX_DELAY, PipeSettings, Spread};
use crate::topology::{Link, MAX_ROUTERS, Placement, Router, Topology, great_circle};

const MAX_RECORDS: usize = 1_100_000;
/// For links of which nothing is known. Zero would look like a result.
const LAST_RESORT: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Edge {
    pub settings: PipeSettings,
    /// The delay that the file's distance gives.
    pub length: Option<Duration>,
    pub is_one_way: bool,
}

pub(super) struct Draft {
    pub source: Arc<Source>,
    pub hints: Hints,
    pub origin: Origin,
    /// By id. A router's name is its label until the end, and empty if it has none.
    pub routers: IndexMap<String, Router>,
    declared: HashSet<u32>,
    edges: Vec<([u32; 2], Edge)>,
    /// Links that need nothing settled, and so need not pass through `edges`.
    pub links: Vec<Link>,
    /// Routes take the fewest hops.
    pub is_direct: bool,
    /// The format had a use for the hint about round trips.
    pub heeds_times: bool,
    has_read_columns: bool,
    /// The user named the format, so an odd shape is no reason to doubt it.
    pub is_format_named: bool,
    /// Positions are longitudes and latitudes.
    pub is_on_earth: bool,
    /// A link from a router to itself is the way between its hosts, and not a mistake.
    pub keeps_loops: bool,
    /// The routers that the file means for hosts.
    pub placement: Placement,
}

/// `number` times `unit`, as a delay.
pub(super) fn delay(number: f64, unit: Unit, place: &Place) -> Result<Duration> {
    let seconds = unit.times(number);
    let delay = Duration::try_from_secs_f64(seconds).ok().filter(|&delay| delay <= MAX_DELAY);
    delay.ok_or_else(|| {
        place.problem(format!("{seconds} s is not a delay from zero to an hour")).help("check the `unit`")
    })
}

/// Files write zero or less for a rate that they do not know.
pub(super) fn rate(bits_per_second: f64) -> Option<Capacity> {
    (bits_per_second > 0.0)
        .then(|| Capacity::Uniform(Spread::fixed(Rate::from_bits_per_second(bits_per_second.round() as u64))))
}

pub(super) fn is_on_earth([east, north]: [f64; 2]) -> bool {
    east.abs() <= 360.0 && north.abs() <= 90.0
}

pub(super) fn check_records(count: usize, place: &Place) -> Result<()> {
    if count > MAX_RECORDS {
        let problem = place.problem(format!("the file has more than {MAX_RECORDS} edges, the limit"));
        return Err(problem.help("if they are delays measured between all sites, say `format: matrix`"));
    }
    Ok(())
}

impl Draft {
    pub fn new(source: &Arc<Source>, format: &'static str, hints: &Hints) -> Self {
        Self {
            source: Arc::clone(source),
            hints: hints.clone(),
            origin: Origin { format, ..Origin::default() },
            routers: IndexMap::new(),
            declared: HashSet::new(),
            edges: Vec::new(),
            links: Vec::new(),
            is_direct: false,
            heeds_times: false,
            has_read_columns: false,
            is_format_named: false,
            is_on_earth: false,
            keeps_loops: false,
            placement: Placement::default(),
        }
    }

    /// The number of the router with this id, which is added if it is new.
    pub fn mention(&mut self, id: &str, place: &Place) -> Result<u32> {
        let number = self
            .routers
            .get_index_of(id)
            .unwrap_or_else(|| self.routers.insert_full(id.to_owned(), Router::default()).0)
            as u32;
        if number >= MAX_ROUTERS {
            Err(place.problem(format!("the file has more than {MAX_ROUTERS} routers, the limit")))
        } else {
            Ok(number)
        }
    }

    pub fn declare(&mut self, id: &str, router: Router, place: &Place) -> Result<RouterId> {
        let number = self.mention(id, place)?;
        if !self.declared.insert(number) {
            return Err(place.problem(format!("there is already a vertex `{id}`")));
        }
        self.routers[number as usize] = router;
        Ok(RouterId(number))
    }

    pub fn add(&mut self, ends: [&str; 2], edge: Edge, place: &Place) -> Result<()> {
        let ends = [self.mention(ends[0], place)?, self.mention(ends[1], place)?];
        self.origin.records += 1;
        self.edges.push((ends, edge));
        check_records(self.edges.len(), place)
    }

    /// Tells the user how the file's columns were read.
    pub fn record(&mut self, reading: Reading) {
        self.has_read_columns = true;
        self.origin.notes.extend(reading.summary);
        for rows in &reading.left_out {
            self.guess(rows);
        }
    }

    /// Notes how `count` of something were treated, if there were any.
    pub fn note(&mut self, count: usize, noun: &str, treatment: &str) {
        self.origin.notes.extend((count > 0).then(|| format!("{} {treatment}", counted(count, noun))));
    }

    pub fn guess(&mut self, guess: &str) {
        let guess = format!("{}: {guess}", self.source.name);
        self.origin.guesses.extend(Some(guess).filter(|guess| !self.origin.guesses.contains(guess)));
    }

    /// What a bare number stands for in a delay, where the format does not say.
    pub fn unit(&mut self) -> Unit {
        self.hints.unit().unwrap_or_else(|| {
            self.guess_unit(Unit::MILLISECOND);
            Unit::MILLISECOND
        })
    }

    pub fn guess_unit(&mut self, unit: Unit) {
        let name = if unit == Unit::MILLISECOND { "milliseconds" } else { "seconds" };
        self.guess(&format!(
            "its delays have no unit, and were read as {name}; say so, or otherwise, with `unit`"
        ));
    }

    fn check_hints(&self) -> Result<()> {
        let file = &self.source.name;
        let format = self.origin.format;
        if self.hints.is_round_trip.is_some() && !self.heeds_times {
            let message = format!(
                "`times` is for latency matrices and lists of edges, and {file} was read as {format}"
            );
            return Err(Problem::new(message).help("add `format: matrix` if it is one"));
        } else if self.has_read_columns {
            return Ok(());
        }
        let used = if self.hints.choices.has_columns() { &[][..] } else { &["delay"] };
        self.hints
            .choices
            .forbid_all_but(used, &format!("for {file}, which has no columns when read as {format}"))
    }

    pub fn finish(mut self) -> Result<Topology> {
        self.check_hints()?;
        if self.routers.is_empty() {
            return Err(Problem::new(format!(
                "{} has no routers when read as {}",
                self.source.name, self.origin.format
            ))
            .help("name its `format`"));
        }
        if !self.declared.is_empty() {
            self.note(self.routers.len() - self.declared.len(), "router", "that only edges mention: added");
        }
        self.place_by_neighbours();
        let links = self.pair_edges();
        let routers = self.name_routers();
        let is_direct = self.is_direct;
        let mut topology = Topology {
            routers,
            links,
            placement: std::mem::take(&mut self.placement),
            is_direct,
            origin: None,
        };
        let parts = topology.components().into_iter().collect::<HashSet<_>>().len();
        self.note(
            if parts > 1 { parts } else { 0 },
            "part",
            "with no link between them: nodes must all be in one, by default the largest",
        );
        topology.origin = Some(self.origin);
        Ok(topology)
    }

    /// Puts each router that lacks coordinates at the mean of its neighbours', working outwards from
    /// those that have them.
    fn place_by_neighbours(&mut self) {
        let mut neighbours = vec![Vec::new(); self.routers.len()];
        for &([a, b], _) in self.edges.iter().filter(|_| self.is_on_earth) {
            neighbours[a as usize].push(b as usize);
            neighbours[b as usize].push(a as usize);
        }
        let mut frontier: VecDeque<_> =
            (0..self.routers.len()).filter(|&router| self.routers[router].position.is_some()).collect();
        let mut placed = 0;
        while let Some(router) = frontier.pop_front() {
            for &next in &neighbours[router] {
                if self.routers[next].position.is_none() {
                    let known: Vec<_> =
                        neighbours[next].iter().filter_map(|&other| self.routers[other].position).collect();
                    self.routers[next].position =
                        Some([0, 1].map(|axis| {
                            known.iter().map(|place| place[axis]).sum::<f64>() / known.len() as f64
                        }));
                    frontier.push_back(next);
                    placed += 1;
                }
            }
        }
        self.origin.delay_notes.extend((placed > 0).then(|| {
            format!("{} without coordinates: put among their neighbours", counted(placed, "router"))
        }));
    }

    /// Makes a link of each edge, or of each one-way edge and its reverse.
    fn pair_edges(&mut self) -> Vec<Link> {
        let (mut links, mut unpaired, mut seen) =
            (std::mem::take(&mut self.links), HashMap::<_, Vec<usize>>::new(), HashSet::new());
        let (mut loops, mut parallel, mut by_distance, mut unknown, mut rateless) = (0, 0, 0, 0, 0);
        for ([a, b], Edge { settings, length, is_one_way }) in std::mem::take(&mut self.edges) {
            loops += usize::from(a == b);
            if let Some(reverse) = unpaired.get_mut(&[b, a]).filter(|_| is_one_way).and_then(Vec::pop) {
                if let Some(both) = links[reverse].settings.as_mut() {
                    both.0[1] = settings.clone();
                }
                continue;
            } else if a == b && !self.keeps_loops {
                continue;
            } else if is_one_way && a != b {
                unpaired.entry([a, b]).or_default().push(links.len());
            }
            let [from, to] =
                [a, b].map(|end| self.routers[end as usize].position.filter(|_| self.is_on_earth));
            let straight = from.zip(to).map(|(from, to)| great_circle(from, to));
            // A length that was rounded from the same coordinates adds nothing to them.
            let adds = |length: &Duration| {
                straight.is_none_or(|straight| straight.abs_diff(*length) > straight / 200)
            };
            let length = length.filter(adds).or(straight);
            parallel += usize::from(!seen.insert([a.min(b), a.max(b)]));
            by_distance += usize::from(
                settings.delay.is_none()
                    && length.is_some_and(|length| !length.is_zero() || straight.is_some()),
            );
            unknown += usize::from(settings.delay.is_none() && length.is_none());
            rateless += usize::from(settings.rate.is_none());
            let settings = Some(Box::new(LinkSettings([settings.clone(), settings])));
            links.push(Link {
                settings,
                length: length.unwrap_or(LAST_RESORT),
                ..Link::between([a, b].map(RouterId))
            });
        }
        self.origin.one_way = unpaired.into_values().flatten().collect();
        self.origin.one_way.sort_unstable();
        self.note(self.origin.one_way.len(), "one-way edge", "without a reverse: the same both ways");
        self.note(parallel, "parallel edge", "kept: routes take the quickest that is up");
        self.note(
            loops,
            "loop",
            if self.keeps_loops { "kept, as the way between nodes of one router" } else { "dropped" },
        );
        self.note(rateless, "link", "without a rate: that of `defaults`, or else unlimited");
        self.origin.delay_notes.extend(
            (by_distance > 0)
                .then(|| format!("{} without a delay: taken from distance", counted(by_distance, "link"))),
        );
        let guess = || {
            format!(
                "{}: {} with neither a delay nor a length, so they get {LAST_RESORT:?}; choose with \
                 `defaults`",
                self.source.name,
                counted(unknown, "link")
            )
        };
        self.origin.delay_guesses.extend((unknown > 0).then(guess));
        links
    }

    /// A router goes by its label if that is its alone, and otherwise by its id. The other still finds it,
    /// unless it is a label that is also some router's id.
    fn name_routers(&mut self) -> Vec<Router> {
        let mut uses = HashMap::<_, usize>::new();
        for name in self.routers.iter().flat_map(|(id, router)| [id, &router.name]) {
            *uses.entry(name.clone()).or_default() += 1;
        }
        let ids: HashSet<_> = self.routers.keys().cloned().collect();
        let name = |(id, router): (String, Router)| {
            let (name, alias) = if !router.name.is_empty() && uses[&router.name] == 1 {
                (router.name, id)
            } else if ids.contains(&router.name) {
                (id, String::new())
            } else {
                (id, router.name)
            };
            Router {
                name,
                aliases: Some(alias).filter(|alias| !alias.is_empty()).into_iter().collect(),
                ..router
            }
        };
        std::mem::take(&mut self.routers).into_iter().map(name).collect()
    }
}
