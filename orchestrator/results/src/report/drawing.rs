//! A network as an SVG picture.

use std::fmt::Write;

use super::labels::{self, Label};
pub use super::layout::Spot;
use super::layout::{Line, by_place, radial};
use super::markup::xml;

const WIDTH: f64 = 720.0;
const MARGIN: f64 = 36.0;
/// Past these, few names would find room, and more links would add only weight to the file.
const MOST_LABELS: usize = 60;
const MOST_LINKS: usize = 6000;

pub fn draw(spots: &[Spot<'_>], lines: Vec<Line>) -> String {
    let places = by_place(spots).unwrap_or_else(|| radial(spots.len(), &lines));
    Drawing::new(spots, &places).to_svg(lines, "")
}

pub(super) struct Drawing<'a> {
    spots: &'a [Spot<'a>],
    /// By spot: where it is in the picture.
    pub points: Vec<[f64; 2]>,
    /// By spot: how far the overlay reaches from it, which its name keeps clear of.
    pub overlay_radii: Vec<f64>,
    height: f64,
}

impl<'a> Drawing<'a> {
    pub fn new(spots: &'a [Spot<'a>], places: &[[f64; 2]]) -> Self {
        let [[left, right], [bottom, top]] = [0, 1].map(|axis| {
            places.iter().fold([f64::MAX, f64::MIN], |[low, high], place| {
                [low.min(place[axis]), high.max(place[axis])]
            })
        });
        let inner = WIDTH - 2.0 * MARGIN;
        let scale = (inner / (right - left)).min(inner * 0.75 / (top - bottom)).min(1e9);
        let height = ((top - bottom) * scale).max(120.0) + 2.0 * MARGIN;
        let shift = (WIDTH - (right - left) * scale) / 2.0;
        let points: Vec<_> = places
            .iter()
            .map(|[x, y]| [shift + (x - left) * scale, height / 2.0 + ((top + bottom) / 2.0 - y) * scale])
            .collect();
        Self { spots, points, overlay_radii: vec![0.0; spots.len()], height }
    }

    /// `overlay` is SVG to draw over the routers.
    pub fn to_svg(&self, mut lines: Vec<Line>, overlay: &str) -> String {
        let Self { spots, points, height, .. } = self;
        let mut svg = format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height:.0}" font-family="Helvetica, Arial, sans-serif" role="img" aria-label="The network"><rect width="100%" height="100%" fill="#fff"/>"##
        );
        lines.sort_by(|a, b| a.1.total_cmp(&b.1));
        let lines = &lines[lines.len().saturating_sub(MOST_LINKS)..];
        let opacity = (14.0 / (lines.len() as f64).sqrt()).clamp(0.12, 1.0);
        // One path for each of a few widths keeps thousands of links small and quick to draw.
        let grade = |load: f64| (load.sqrt() * 4.0).ceil();
        for alike in lines.chunk_by(|a, b| grade(a.1) == grade(b.1)) {
            let path: String = alike
                .iter()
                .map(|&([a, b], _)| {
                    format!(
                        "M{:.0} {:.0}L{:.0} {:.0}",
                        points[a][0], points[a][1], points[b][0], points[b][1]
                    )
                })
                .collect();
            let grade = grade(alike[0].1);
            let colour = if alike[0].1 > 0.0 { "#0072b2" } else { "#7d8590" };
            let _ = write!(
                svg,
                r#"<path d="{path}" stroke="{colour}" stroke-width="{:.1}" opacity="{:.2}" fill="none"/>"#,
                0.7 + grade * grade * 0.15,
                (opacity * grade.max(1.0)).min(1.0)
            );
        }
        let radius = (40.0 / (spots.len() as f64).sqrt()).clamp(1.0, 4.0);
        let dots: String = points.iter().take(MOST_LINKS).map(|[x, y]| format!("M{x:.0} {y:.0}h0")).collect();
        let _ = write!(
            svg,
            r##"<path d="{dots}" stroke="#424a53" stroke-width="{:.1}" stroke-linecap="round"/>"##,
            radius * 2.0
        );
        svg += overlay;
        let mut labels = Vec::new();
        for (index, (spot, &[x, y])) in spots.iter().zip(points).enumerate() {
            let radius = (radius + (spot.nodes as f64).sqrt()).min(12.0);
            if spot.nodes > 0 {
                let _ = write!(
                    svg,
                    r##"<circle cx="{x:.0}" cy="{y:.0}" r="{radius:.1}" fill="#d55e00" opacity=".85"><title>{}: {}</title></circle>"##,
                    xml(spot.name),
                    spot.nodes
                );
            }
            let radius = self.overlay_radii[index].max(radius);
            labels.extend((spots.len() <= MOST_LABELS).then_some(Label {
                name: spot.name,
                point: [x, y],
                radius,
            }));
        }
        svg += &labels::draw(&labels, [WIDTH, *height], 11.0, r#"class="wide""#);
        svg += &labels::draw(&labels, [WIDTH, *height], 20.0, r#"class="narrow" display="none""#);
        svg + "</svg>\n"
    }
}
