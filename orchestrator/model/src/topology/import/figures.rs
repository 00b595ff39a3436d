//! Measured delays between pairs of sites, and the links that they make.

use testbed_emulator::RouterId;
use testbed_input::{Place, Problem, Result, Unit};

use super::draft::{self, Draft};
use crate::topology::{Link, Placement};

/// Every pair takes a link, and so about 400 bytes.
pub(super) const MAX_SITES: usize = 3000;

pub(super) fn too_many_sites() -> Problem {
    Problem::new(format!("the matrix has more than {MAX_SITES} sites, the limit"))
        .help("keep only the sites that you need")
}

pub(super) fn totals_left_out(label: &str) -> String {
    format!("`{label}` was taken for totals, and left out")
}

/// From each site to each other: the sum of the figures, and how many there are.
#[derive(Default)]
pub(super) struct Figures(Vec<Vec<(f64, u32)>>);

/// The number of the site with this name, which is added if it is new.
pub(super) fn site(draft: &mut Draft, name: &str, place: &Place) -> Result<usize> {
    let site = draft.mention(name, place)? as usize;
    if site < MAX_SITES { Ok(site) } else { Err(too_many_sites().or_at(place)) }
}

impl Figures {
    pub fn add(&mut self, [from, to]: [usize; 2], figure: Option<f64>) {
        // Data sets write zero or less for a pair that they could not measure.
        let Some(figure) = figure.filter(|&figure| figure > 0.0) else { return };
        self.0.resize(self.0.len().max(from + 1), Vec::new());
        let row = &mut self.0[from];
        row.resize(row.len().max(to + 1), (0.0, 0));
        row[to] = (row[to].0 + figure, row[to].1 + 1);
    }

    fn get(&self, from: usize, to: usize) -> Option<f64> {
        let &(sum, count) = self.0.get(from)?.get(to)?;
        (count > 0).then(|| sum / f64::from(count))
    }

    /// Joins every pair of sites. `is_round_trip` is what the file says of its figures.
    pub fn make_links(self, draft: &mut Draft, unit: Unit, is_round_trip: Option<bool>) -> Result<()> {
        let is_round_trip = draft.hints.is_round_trip.or(is_round_trip).unwrap_or_else(|| {
            draft.guess("its figures were read as round trips; say so, or otherwise, with `times`");
            true
        });
        let sites = draft.routers.len();
        let place = draft.source.at(0..0);
        let delay =
            |figure: f64| draft::delay(if is_round_trip { figure / 2.0 } else { figure }, unit, &place);
        let either_way = |from, to| self.get(from, to).or_else(|| self.get(to, from));
        let mut detours = None;
        let (mut mirrored, mut detoured, mut unknown) = (0, 0, 0);
        for (from, to) in (0..sites).flat_map(|from| (from..sites).map(move |to| (from, to))) {
            let figures = match (self.get(from, to), self.get(to, from)) {
                (Some(there), Some(back)) => [there, back],
                (None, None) if from == to => continue,
                (Some(figure), None) | (None, Some(figure)) => {
                    mirrored += 1;
                    [figure; 2]
                }
                (None, None) => {
                    let detour =
                        detours.get_or_insert_with(|| Detours::new(sites, either_way)).quickest(from, to);
                    *(if detour.is_some() { &mut detoured } else { &mut unknown }) += 2;
                    let Some(detour) = detour else { continue };
                    [detour; 2]
                }
            };
            let measured = Some([delay(figures[0])?, delay(figures[1])?]);
            draft
                .links
                .push(Link { measured, ..Link::between([from, to].map(|site| RouterId(site as u32))) });
        }
        let counts = || self.0.iter().flatten().map(|&(_, count)| count as usize);
        draft.origin.records = counts().sum();
        if is_round_trip {
            draft.origin.notes.push("the figures are round trips: each way takes half".to_owned());
        }
        draft.note(counts().filter(|&count| count > 1).count(), "pair", "given more than once: the mean");
        draft.note(mirrored, "missing pair", "filled from the other direction");
        draft.note(detoured, "missing pair", "filled by the quickest way through a third site");
        draft.note(unknown, "missing pair", "left to longer routes");
        let loops = (0..sites).filter(|&site| self.get(site, site).is_some()).count();
        draft.note(loops, "loop", "kept, as the way between nodes of one router");
        draft.note(draft.links.len(), "link", "without a rate: that of `defaults`, or else unlimited");
        draft.placement = Placement::InTurn((0..sites as u32).map(RouterId).collect());
        (draft.is_direct, draft.heeds_times) = (true, true);
        Ok(())
    }
}

/// The figures laid out for finding ways through a third site.
struct Detours {
    /// Infinite where there is none.
    all: Vec<Vec<f64>>,
    /// By site: those that it has a figure to.
    known: Vec<Vec<usize>>,
}

impl Detours {
    fn new(sites: usize, figure: impl Fn(usize, usize) -> Option<f64>) -> Self {
        let row = |from| (0..sites).map(|to| figure(from, to).unwrap_or(f64::INFINITY)).collect::<Vec<_>>();
        let all: Vec<_> = (0..sites).map(row).collect();
        let known = all.iter().map(|row| (0..sites).filter(|&to| row[to].is_finite()).collect()).collect();
        Self { all, known }
    }

    fn quickest(&self, from: usize, to: usize) -> Option<f64> {
        let thirds = std::cmp::min_by_key(&self.known[from], &self.known[to], |known| known.len());
        let (from, to) = (&self.all[from], &self.all[to]);
        Some(thirds.iter().map(|&third| from[third] + to[third]).fold(f64::INFINITY, f64::min))
            .filter(|sum| sum.is_finite())
    }
}
