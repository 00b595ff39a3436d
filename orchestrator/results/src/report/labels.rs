//! Names beside the points of a picture, placed so that none covers another.

use std::fmt::Write;

use super::chart::clipped;

const LONGEST_NAME: usize = 24;
/// In units of the font's size: about the width of a letter, and how far a name stands from its point.
const LETTER: f64 = 0.6;
const GAP: f64 = 0.3;

/// A rectangle, as its centre and half its size.
#[derive(Clone, Copy, Debug)]
struct Area([f64; 2], [f64; 2]);

impl Area {
    fn overlaps(&self, other: &Self) -> bool {
        (0..2).all(|axis| (self.0[axis] - other.0[axis]).abs() < self.1[axis] + other.1[axis])
    }

    fn is_within(&self, size: [f64; 2]) -> bool {
        (0..2).all(|axis| (self.1[axis]..=size[axis] - self.1[axis]).contains(&self.0[axis]))
    }
}

/// A name, the point that it belongs to, and the radius of what is drawn there.
pub struct Label<'a> {
    pub name: &'a str,
    pub point: [f64; 2],
    pub radius: f64,
}

/// Where each label goes in a picture of `size`.
/// Earlier ones choose first, and one that finds no room is left out.
fn place(labels: &[Label<'_>], size: [f64; 2], font_size: f64) -> Vec<Option<Area>> {
    let dots: Vec<_> = labels.iter().map(|label| Area(label.point, [label.radius; 2])).collect();
    let mut placed = Vec::<Option<Area>>::new();
    for &Label { name, point: [x, y], radius } in labels {
        let half =
            [name.chars().count().min(LONGEST_NAME) as f64 * LETTER, 1.15].map(|ems| ems * font_size / 2.0);
        let [across, down] = half.map(|half| half + radius + GAP * font_size);
        let sides = [[0.0, -down], [0.0, down], [across, 0.0], [-across, 0.0]];
        let corners = [[half[0], -down], [-half[0], -down], [half[0], down], [-half[0], down]];
        let mut choices =
            sides.into_iter().chain(corners).map(|[right, below]| Area([x + right, y + below], half));
        let is_free = |area: &Area| {
            area.is_within(size) && !placed.iter().flatten().chain(&dots).any(|other| area.overlaps(other))
        };
        placed.push(choices.find(is_free));
    }
    placed
}

/// The labels as SVG, in a group that has `attributes`.
pub fn draw(labels: &[Label<'_>], size: [f64; 2], font_size: f64, attributes: &str) -> String {
    let mut svg = format!(
        r##"<g {attributes} font-size="{font_size}" text-anchor="middle" fill="#1f2328" stroke="#fff" stroke-width="3" paint-order="stroke">"##
    );
    for (label, area) in labels.iter().zip(place(labels, size, font_size)) {
        if let Some(Area([x, y], _)) = area {
            let baseline = y + font_size * 0.35;
            let name = clipped(label.name, LONGEST_NAME);
            let _ = write!(svg, r#"<text x="{x:.0}" y="{baseline:.0}">{name}</text>"#);
        }
    }
    svg + "</g>"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_in_a_crowd_keep_clear_of_each_other_and_of_the_edge() {
        let label =
            |index: u32| Label { name: "Amsterdam", point: [f64::from(index * 9), 50.0], radius: 4.0 };
        let labels: Vec<_> = (0..20).map(label).collect();
        let areas: Vec<_> = place(&labels, [300.0, 100.0], 12.0).into_iter().flatten().collect();
        assert!((5..20).contains(&areas.len()), "{areas:?}");
        for (index, Area([x, y], _)) in areas.iter().enumerate() {
            assert!(
                *x > 30.0
                    && areas[..index]
                        .iter()
                        .all(|other| (other.0[0] - x).abs() > 60.0 || (other.0[1] - y).abs() > 12.0)
            );
        }
    }
}
