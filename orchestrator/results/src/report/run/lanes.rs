//! A lane for each node over time, under those of the faults and the steps. Many nodes share a lane.

use std::fmt::Write;

use maud::{Markup, PreEscaped, html};
use testbed_input::csv_text;
use testbed_input::words::{counted, duration};

use super::story::{INKS, Ink, Story, Stroke, shares};
use crate::metrics::{GroupFacts, Ledger, NodeFacts};
use crate::report::chart::{clipped, text, ticks};
use crate::report::figures::{count, number};
use crate::report::markup::xml;
use crate::report::page::picture_in_two_layouts;

/// The height of a lane with a name, and that of the thinnest.
const NAMED: f64 = 16.0;
const THINNEST: f64 = 2.0;
/// The height that the nodes of large groups divide among them.
const SHARED_HEIGHT: f64 = 420.0;
/// Each node is named in a run of up to this many nodes, and in a group of up to that many.
const NAMED_IN_RUN: usize = 30;
const NAMED_IN_GROUP: usize = 4;
const MOST_GROUPS: usize = 100;
const MOST_STEPS: usize = 30;
const MOST_ROWS: usize = 20_000;
/// The width of a column, which is also that of a moment.
const COLUMN: f64 = 2.0;
/// How many strengths an ink has, in a lane that nodes share.
const SHADES: f64 = 4.0;
/// About as wide as a letter.
const LETTER: f64 = 6.5;

/// One node, or a group too large to name each.
struct Band<'a> {
    label: String,
    stories: Vec<&'a Story>,
    height: f64,
}

impl Band<'_> {
    fn nodes_per_lane(&self) -> usize {
        (self.stories.len() as f64 * THINNEST / self.height).ceil().max(1.0) as usize
    }
}

pub fn section(ledger: &Ledger, stories: &[Story]) -> Markup {
    let groups = bands(ledger, stories);
    let all = || groups.iter().flatten();
    let absent = ledger.nodes.iter().filter(|node| !node.was_online()).count();
    let layouts = html! {
        .wide { (PreEscaped(draw(ledger, &groups, 960.0))) }
        .narrow { (PreEscaped(draw(ledger, &groups, 360.0))) }
    };
    html! {
        h2 { "What happened" }
        p.quiet {
            "A lane is blank while its node is offline."
            @if all().any(|band| band.stories.len() > 1) {
                " A large group is in the order that its nodes first delivered."
            }
            @if absent > 0 {
                " There is no lane for the " (counted(absent, "node")) " that never came online."
            }
            @if all().any(|band| band.nodes_per_lane() > 1) { " Where nodes share a lane, its colour is as \
                strong as their share; the table below has a lane for each." }
            @if ledger.header.groups.len() > MOST_GROUPS {
                " Only the first " (MOST_GROUPS) " groups are drawn."
            }
        }
        (picture_in_two_layouts(&layouts, to_csv(ledger, stories)))
    }
}

/// A row for each stroke, unless there are so many that they would swell the page.
fn to_csv(ledger: &Ledger, stories: &[Story]) -> Option<String> {
    let strokes = ledger
        .header
        .nodes
        .iter()
        .zip(stories)
        .flat_map(|(node, story)| story.iter().map(move |stroke| (node, stroke)));
    let row = |(node, stroke): (&NodeFacts, &Stroke)| {
        vec![
            node.name.clone(),
            INKS[stroke.ink as usize].2.to_owned(),
            stroke.from.to_string(),
            stroke.to.to_string(),
        ]
    };
    (strokes.clone().count() <= MOST_ROWS)
        .then(|| csv_text(&["Node", "State", "From (s)", "To (s)"], strokes.map(row)))
}

/// Some inks would be the same in grey, so they have lines across them: this path,
/// in a tile of six units by six.
fn hatching(ink: Ink) -> Option<&'static str> {
    match ink {
        Ink::Side1 => Some("M0 6L6 0"),
        Ink::Side2 => Some("M0 0L6 6"),
        Ink::Side3 => Some("M3 0V6"),
        Ink::Down => Some("M0 6L6 0M0 0L6 6"),
        _ => None,
    }
}

/// By group.
fn bands<'a>(ledger: &Ledger, stories: &'a [Story]) -> Vec<Vec<Band<'a>>> {
    let header = &ledger.header;
    let drawn = ledger.nodes.iter().filter(|node| node.was_online()).count();
    let per_node = (SHARED_HEIGHT / drawn as f64).min(6.0);
    let of_group = |(index, group): (usize, &GroupFacts)| {
        let nodes =
            header.nodes.iter().zip(stories).zip(&ledger.nodes).filter(|((node, _), _)| node.group == index);
        let all = count(nodes.clone().count() as u64);
        let members: Vec<_> =
            nodes.filter(|(_, record)| record.was_online()).map(|(member, _)| member).collect();
        if drawn <= NAMED_IN_RUN || members.len() <= NAMED_IN_GROUP {
            let band = |(node, story): (&NodeFacts, _)| Band {
                label: node.name.clone(),
                stories: vec![story],
                height: NAMED,
            };
            return members.into_iter().map(band).collect();
        }
        let mut stories: Vec<_> = members.into_iter().map(|(_, story)| story).collect();
        stories.sort_by_cached_key(|story| rank(story));
        let size = stories.len() as f64;
        let seen = count(stories.len() as u64);
        let label = if seen == all {
            format!("{all} {}", group.name)
        } else {
            format!("{seen}/{all} {}", group.name)
        };
        vec![Band { label, stories, height: (size * per_node).max((size * 4.0).clamp(NAMED, 40.0)) }]
    };
    header.groups.iter().enumerate().take(MOST_GROUPS).map(of_group).collect()
}

/// Puts alike stories side by side: by their side of the first partition, then by first delivery,
/// then by first joining.
fn rank(story: &Story) -> (Option<usize>, [u64; 2]) {
    let side = story.iter().find(|stroke| matches!(stroke.ink, Ink::Side1 | Ink::Side2 | Ink::Side3));
    let microseconds = |time: f64| (time * 1e6) as u64;
    let delivered = story
        .iter()
        .filter(|stroke| stroke.ink == Ink::Delivered)
        .map(|stroke| microseconds(stroke.from))
        .min();
    let joined = story.first().map(|stroke| microseconds(stroke.from));
    (side.map(|stroke| stroke.ink as usize), [delivered, joined].map(|time| time.unwrap_or(u64::MAX)))
}

/// The picture, as it grows downwards.
struct Sheet {
    svg: String,
    width: f64,
    /// Where time begins, and how many columns it takes.
    left: f64,
    columns: usize,
    end: f64,
    y: f64,
    /// By ink.
    is_used: [bool; INKS.len()],
}

fn draw(ledger: &Ledger, groups: &[Vec<Band<'_>>], width: f64) -> String {
    let steps = ledger.steps.iter().map(|(_, step)| step.name.as_ref().unwrap_or(&step.action));
    let longest =
        groups.iter().flatten().map(|band| &band.label).chain(steps).map(|label| label.chars().count()).max();
    let left = (longest.unwrap_or(0).max(6) as f64 * LETTER + 12.0).min(width * 0.27).round();
    let columns = ((width - left - 12.0) / COLUMN) as usize;
    let mut sheet = Sheet {
        svg: String::new(),
        width,
        left,
        columns,
        end: ledger.now.max(1e-6),
        y: 8.0,
        is_used: Default::default(),
    };

    let rules = sheet.faults(ledger);
    sheet.steps(ledger);
    for group in groups.iter().filter(|group| !group.is_empty()) {
        for band in group.iter() {
            sheet.band(band);
        }
        sheet.y += 8.0;
    }
    let rules: String = rules.iter().map(|(x, top)| format!("M{x:.0} {top:.0}V{:.0}", sheet.y)).collect();
    let _ =
        write!(sheet.svg, r##"<path d="{rules}" stroke="#cf222e" stroke-dasharray="2 3" opacity=".6"/>"##);
    sheet.axis();
    sheet.legend();
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {:.0}" font-family="Helvetica, Arial, sans-serif" font-size="11" fill="#1f2328" role="img" aria-label="What happened"><rect width="100%" height="100%" fill="#fff"/>{}</svg>"##,
        sheet.y, sheet.svg
    )
}

impl Sheet {
    fn x(&self, time: f64) -> f64 {
        self.left + (time / self.end).clamp(0.0, 1.0) * self.columns as f64 * COLUMN
    }

    /// The colour or the pattern to stroke with. A pattern is defined when it is first used.
    fn paint(&mut self, ink: Ink) -> String {
        let colour = INKS[ink as usize].1;
        let was_used = std::mem::replace(&mut self.is_used[ink as usize], true);
        let Some(lines) = hatching(ink) else { return colour.to_owned() };
        // Both layouts are in one page, where ids must differ.
        let id = format!("ink{}-{}", ink as usize, self.width);
        if !was_used {
            let _ = write!(
                self.svg,
                r##"<pattern id="{id}" width="6" height="6" patternUnits="userSpaceOnUse"><rect width="6" height="6" fill="{colour}"/><path d="{lines}" stroke="#000" stroke-width=".7" opacity=".45"/></pattern>"##
            );
        }
        format!("url(#{id})")
    }

    fn label(&mut self, label: &str, height: f64) {
        let shown = clipped(label, ((self.left - 8.0) / LETTER) as usize);
        self.svg += &text(self.left - 6.0, self.y + height / 2.0 + 4.0, r#"text-anchor="end""#, &shown);
    }

    /// The stretch that `words` take beside another, on the side that has room.
    fn beside(&self, [from, to]: [f64; 2], words: &str) -> [f64; 2] {
        let width = words.chars().count() as f64 * LETTER * 0.92;
        if to + 4.0 + width <= self.width {
            [to + 4.0, to + 4.0 + width]
        } else {
            [(from - 4.0 - width).max(0.0), from - 4.0]
        }
    }

    /// Names each fault that has room in one of three lines, and returns the top of a rule for each of those.
    fn faults(&mut self, ledger: &Ledger) -> Vec<(f64, f64)> {
        let mut free_from = Vec::new();
        let mut rules = Vec::new();
        let mut last = f64::MIN;
        for (at, fault) in &ledger.faults {
            let x = self.x(*at);
            let action = fault.action.replace('_', " ");
            let words = match (&fault.nodes[..], &fault.links[..]) {
                ([nodes], _) if nodes.len() == 1 => format!("{action} {}", nodes[0]),
                ([nodes], _) if fault.action != "heal" => {
                    format!("{action} {} nodes", count(nodes.len() as u64))
                }
                (_, [[a, b]]) => format!("{action} {a}–{b}"),
                _ => action,
            };
            let [from, to] = self.beside([x, x], &words.chars().take(28).collect::<String>());
            let line = free_from
                .iter()
                .position(|&free| free <= from.min(x))
                .or((free_from.len() < 3).then_some(free_from.len()));
            if let Some(line) = line {
                free_from.resize(free_from.len().max(line + 1), 0.0);
                free_from[line] = to.max(x) + 6.0;
                let top = self.y + line as f64 * 14.0;
                let title = format!("<title>{} at {}</title>", xml(&words), duration(*at));
                let (anchor, at) = if from < x {
                    (r##"text-anchor="end" fill="#cf222e""##, to)
                } else {
                    (r##"fill="#cf222e""##, from)
                };
                self.svg += &text(at, top + 10.0, anchor, &(clipped(&words, 28) + &title));
                rules.push((x, top));
            } else if x - last >= COLUMN {
                let _ = write!(self.svg, r##"<path d="M{x:.0} {:.0}v5" stroke="#cf222e"/>"##, self.y + 42.0);
                last = x;
            }
        }
        if !free_from.is_empty() {
            self.y += free_from.len() as f64 * 14.0 + 7.0;
        }
        rules
    }

    fn steps(&mut self, ledger: &Ledger) {
        let mut steps: Vec<_> = ledger.steps.iter().take(MOST_STEPS).collect();
        steps.sort_by(|a, b| a.1.began.total_cmp(&b.1.began));
        for (ended, step) in &steps {
            self.label(step.name.as_ref().unwrap_or(&step.action), NAMED);
            let from = self.x(step.began);
            let took = duration(ended - step.began);
            let to = self.x(*ended).max(from + 3.0);
            let (colour, words) = match step.failed {
                true => ("#cf222e", format!("failed after {took}")),
                false if *ended > step.began => ("#007a58", took),
                false => ("#007a58", String::new()),
            };
            let _ = write!(
                self.svg,
                r#"<path d="M{from:.1} {:.0}H{to:.1}" stroke="{colour}" stroke-width="14"/>"#,
                self.y + NAMED / 2.0
            );
            let [start, end] = self.beside([from, to], &words);
            let (at, more) = match end - start + 8.0 < to - from {
                true => ((from + to) / 2.0, r##"text-anchor="middle" fill="#fff""##),
                false if start < from => (end, r#"text-anchor="end""#),
                false => (start, ""),
            };
            self.svg += &text(at, self.y + 12.0, more, &words);
            self.y += NAMED;
        }
        self.y += if steps.is_empty() { 0.0 } else { 8.0 };
    }

    fn band(&mut self, band: &Band<'_>) {
        self.label(&band.label, band.height);
        let lanes = band.stories.chunks(band.nodes_per_lane());
        let pitch = band.height / lanes.len() as f64;
        // One path for each ink and shade keeps the picture small, however much has happened.
        let mut paths = INKS.map(|_| [const { String::new() }; SHADES as usize]);
        for (index, lane) in lanes.enumerate() {
            let middle = self.y + (index as f64 + 0.5) * pitch;
            for (((ink, ..), shares), paths) in
                INKS.iter().zip(shares(lane, self.end, self.columns)).zip(&mut paths)
            {
                let least = if ink.is_moment() { SHADES / 2.0 } else { 1.0 };
                let shade = |&share: &f64| {
                    if share > 1e-9 { (share * SHADES).round().max(least) as usize } else { 0 }
                };
                let mut x = self.left;
                for run in shares.chunk_by(|a, b| shade(a) == shade(b)) {
                    let width = run.len() as f64 * COLUMN;
                    if let Some(path) = shade(&run[0]).checked_sub(1) {
                        let _ = write!(paths[path], "M{x} {middle:.1}h{width}");
                    }
                    x += width;
                }
            }
        }
        let thickness = if pitch >= 6.0 { pitch - (pitch / 8.0).ceil() } else { pitch + 0.1 };
        for ((ink, ..), paths) in INKS.iter().zip(paths) {
            for (shade, path) in paths.iter().enumerate().filter(|(_, path)| !path.is_empty()) {
                let colour = self.paint(*ink);
                let opacity = (shade + 1) as f64 / SHADES;
                let _ = write!(
                    self.svg,
                    r#"<path d="{path}" stroke="{colour}" stroke-width="{thickness:.1}" opacity="{opacity}"/>"#
                );
            }
        }
        self.y += band.height;
    }

    fn axis(&mut self) {
        let (unit, name) = [(7200.0, "h"), (120.0, "min")]
            .into_iter()
            .find(|&(least, _)| self.end >= least * 5.0)
            .map_or((1.0, "s"), |(least, name)| (least / 2.0, name));
        let _ = write!(
            self.svg,
            r##"<path d="M{} {:.0}H{:.0}" stroke="#8c959f"/>"##,
            self.left,
            self.y,
            self.x(self.end)
        );
        for tick in
            ticks([self.end / unit].into_iter()).into_iter().filter(|tick| tick * unit <= self.end * 1.001)
        {
            let x = self.x(tick * unit);
            let _ = write!(self.svg, r##"<path d="M{x:.0} {:.0}v4" stroke="#8c959f"/>"##, self.y);
            let anchor =
                if x > self.width - 24.0 { r#"text-anchor="end""# } else { r#"text-anchor="middle""# };
            self.svg += &text(x, self.y + 16.0, anchor, &format!("{} {name}", number(tick)));
        }
        self.y += 38.0;
    }

    fn legend(&mut self) {
        let start = if self.width > 500.0 { self.left } else { 8.0 };
        let mut x = start;
        let is_used = self.is_used;
        for (ink, _, meaning) in INKS.iter().filter(|(ink, ..)| is_used[*ink as usize]) {
            let colour = self.paint(*ink);
            let swatch = if ink.is_moment() { 3.0 } else { 14.0 };
            let words = meaning.len() as f64 * LETTER * 0.92;
            if x + swatch + words > self.width {
                (x, self.y) = (start, self.y + NAMED);
            }
            let _ = write!(
                self.svg,
                r#"<path d="M{x:.0} {:.0}h{swatch}" stroke="{colour}" stroke-width="11"/>"#,
                self.y - 4.0
            );
            self.svg += &text(x + swatch + 4.0, self.y, "", meaning);
            x += swatch + words + 18.0;
        }
        self.y += 10.0;
    }
}
