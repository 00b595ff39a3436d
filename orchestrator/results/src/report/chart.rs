//! Line charts as SVG that stands on its own.

use std::fmt::Write;

use super::figures::number;
use super::markup::xml;

const WIDTH: f64 = 460.0;
/// The plot's edges within the picture.
const LEFT: f64 = 58.0;
const RIGHT: f64 = WIDTH - 18.0;
const TOP: f64 = 34.0;
const BOTTOM: f64 = 244.0;
const LINE_HEIGHT: f64 = 17.0;
/// Okabe and Ito's, which stay apart for colour-blind readers.
const COLOURS: [&str; 8] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7d8590"];
const MOST_POINTS: usize = 400;
const MOST_MARKS: usize = 60;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Style {
    #[default]
    Line,
    /// Each value holds until the next.
    Steps,
    DashedSteps,
    /// Dots with error bars, joined if the x axis is one of numbers.
    Dots,
}

#[derive(Default)]
pub struct Series {
    pub name: String,
    pub style: Style,
    pub points: Vec<(f64, f64)>,
    /// For dots: each point's interval, where it has one.
    pub intervals: Vec<Option<[f64; 2]>>,
}

impl Series {
    pub fn new(name: &str, style: Style, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { name: name.to_owned(), style, points: points.into_iter().collect(), intervals: Vec::new() }
    }
}

#[derive(Default)]
pub struct Chart {
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    pub series: Vec<Series>,
    /// Upright lines, each with a word.
    pub marks: Vec<(f64, String)>,
    /// If there are any, x is an index into these.
    pub categories: Vec<String>,
}

/// Round values at even steps that take in zero and all of `values`.
pub(super) fn ticks(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let (low, high) = values
        .filter(|value| value.is_finite())
        .fold((0.0_f64, 0.0_f64), |(low, high), value| (low.min(value), high.max(value)));
    let high = if high > low { high } else { 1.0 };
    let rough = high / 5.0 - low / 5.0;
    let power = 10_f64.powf(rough.log10().floor());
    let step = [1.0, 2.0, 2.5, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|&step| step >= rough * 0.85)
        .unwrap_or(10.0 * power);
    ((low / step).floor() as i32..=(high / step - 1e-9).ceil() as i32)
        .map(|index| f64::from(index) * step)
        .collect()
}

fn short(value: f64) -> String {
    let (scale, suffix) = [(1e9_f64, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|&(scale, _)| value.abs() >= scale.max(1e4))
        .unwrap_or((1.0, ""));
    if value.abs() < 1e12 { format!("{}{suffix}", number(value / scale)) } else { format!("{value:.1e}") }
}

pub(super) fn clipped(text: &str, most: usize) -> String {
    xml(&if text.chars().count() > most {
        text.chars().take(most - 1).chain(['…']).collect()
    } else {
        text.to_owned()
    })
}

pub(super) fn text(x: f64, y: f64, more: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {more}>{content}</text>"#)
}

impl Chart {
    pub fn new(title: &str, x_label: &str, y_label: &str, series: Vec<Series>) -> Self {
        Self {
            title: title.to_owned(),
            x_label: x_label.to_owned(),
            y_label: y_label.to_owned(),
            series,
            ..Self::default()
        }
    }

    /// The points of each series are the corners of a CDF, in percent.
    pub fn cdf(title: &str, x_label: &str, series: Vec<Series>) -> Self {
        Self::new(title, x_label, "Cumulative share (%)", series)
    }

    pub fn is_empty(&self) -> bool {
        self.series.iter().all(|series| series.points.is_empty())
    }

    pub fn to_svg(&self) -> String {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let bounds = self.series.iter().flat_map(|series| &series.intervals).flatten().flatten().copied();
        // An interval that dips below zero is cut off there, unless the values themselves do.
        let ys = ticks(points().map(|point| point.1).chain(bounds.filter(|&bound| bound > 0.0)));
        let xs = if self.categories.is_empty() {
            ticks(points().map(|point| point.0))
        } else {
            vec![-0.5, self.categories.len() as f64 - 0.5]
        };
        let along = |ticks: &[f64], value: f64| {
            ((value - ticks[0]) / (ticks[ticks.len() - 1] - ticks[0])).clamp(0.0, 1.0)
        };
        let (x, y) = (
            |value| LEFT + along(&xs, value) * (RIGHT - LEFT),
            |value| BOTTOM - along(&ys, value) * (BOTTOM - TOP),
        );

        let mut body = text(12.0, 20.0, r#"font-size="14" font-weight="600""#, &clipped(&self.title, 56));
        for &tick in &ys {
            let _ = write!(body, r##"<path d="M{LEFT} {:.1}H{RIGHT}" stroke="#e4e8ec"/>"##, y(tick));
            body += &text(LEFT - 6.0, y(tick) + 4.0, r#"text-anchor="end""#, &short(tick));
        }
        let room = 58 / self.categories.len().max(1);
        let labels: Vec<_> = match &self.categories[..] {
            [] => xs.iter().map(|&tick| (tick, short(tick))).collect(),
            names => names
                .iter()
                .enumerate()
                .map(|(index, name)| (index as f64, clipped(name, room.max(3))))
                .collect(),
        };
        body.extend(
            labels.iter().map(|(at, label)| text(x(*at), BOTTOM + 16.0, r#"text-anchor="middle""#, label)),
        );
        body += &text(
            (LEFT + RIGHT) / 2.0,
            BOTTOM + 34.0,
            r##"text-anchor="middle" fill="#59636e""##,
            &clipped(&self.x_label, 60),
        );
        body += &text(
            -(TOP + BOTTOM) / 2.0,
            15.0,
            r##"transform="rotate(-90)" text-anchor="middle" fill="#59636e""##,
            &clipped(&self.y_label, 36),
        );
        let mut labelled_at = f64::MIN;
        for (at, word) in self.marks.iter().step_by(self.marks.len().div_ceil(MOST_MARKS).max(1)) {
            let _ = write!(
                body,
                r##"<path d="M{:.1} {TOP}V{BOTTOM}" stroke="#cf222e" stroke-dasharray="2 3" opacity=".7"/>"##,
                x(*at)
            );
            if x(*at) - labelled_at > 14.0 && self.marks.len() <= 12 {
                labelled_at = x(*at);
                body += &text(
                    6.0 - BOTTOM,
                    labelled_at + 11.0,
                    r##"transform="rotate(-90)" fill="#cf222e" font-size="11""##,
                    &clipped(word, 20),
                );
            }
        }

        let (mut legend_x, mut legend_y) = (LEFT, BOTTOM + 36.0 + LINE_HEIGHT);
        for (index, (series, colour)) in self.series.iter().zip(COLOURS.iter().cycle()).enumerate() {
            // Dots of different series stand a little apart, so that their bars can be told apart.
            let aside = if series.style == Style::Dots {
                (index as f64 - (self.series.len() - 1) as f64 / 2.0)
                    * if self.categories.is_empty() { 3.0 } else { 12.0 }
            } else {
                0.0
            };
            body += &self.draw(series, colour, |value| x(value) + aside, y);
            if self.series.len() > 1 {
                let width = 32.0 + 6.8 * series.name.chars().count().min(50) as f64;
                if legend_x + width > WIDTH && legend_x > LEFT {
                    (legend_x, legend_y) = (LEFT, legend_y + LINE_HEIGHT);
                }
                let _ = write!(
                    body,
                    r#"<path d="M{legend_x} {}h16" stroke="{colour}" stroke-width="3"/>"#,
                    legend_y - 4.0
                );
                body += &text(legend_x + 21.0, legend_y, "", &clipped(&series.name, 50));
                legend_x += width;
            }
        }
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {}" font-family="system-ui, sans-serif" font-size="12" fill="#1f2328" role="img" aria-label="{}"><rect width="100%" height="100%" fill="#fff"/>{body}</svg>"##,
            legend_y + 10.0,
            xml(&self.title)
        )
    }

    fn draw(&self, series: &Series, colour: &str, x: impl Fn(f64) -> f64, y: impl Fn(f64) -> f64) -> String {
        let (stride, last) =
            (series.points.len().div_ceil(MOST_POINTS).max(1), series.points.len().saturating_sub(1));
        let shown =
            series.points.iter().enumerate().filter(|&(index, _)| index % stride == 0 || index == last);
        let (mut line, mut extras) = (String::new(), String::new());
        for (index, &(at, value)) in shown {
            let (at, height) = (x(at), y(value));
            let _ = match series.style {
                _ if index == 0 || !self.categories.is_empty() => write!(line, "M{at:.1} {height:.1}"),
                Style::Steps | Style::DashedSteps => write!(line, "H{at:.1}V{height:.1}"),
                Style::Line | Style::Dots => write!(line, "L{at:.1} {height:.1}"),
            };
            if series.style == Style::Dots || last == 0 {
                let _ = write!(
                    extras,
                    r#"<circle cx="{at:.1}" cy="{height:.1}" r="3.5" fill="{colour}"><title>{}</title></circle>"#,
                    number(value)
                );
            }
            if let Some(&Some([low, high])) = series.intervals.get(index) {
                let _ = write!(
                    extras,
                    r#"<path d="M{:.1} {:.1}h8m-4 0V{:.1}m-4 0h8" stroke="{colour}" fill="none"/>"#,
                    at - 4.0,
                    y(low),
                    y(high)
                );
            }
        }
        let dashes = if series.style == Style::DashedSteps { r#" stroke-dasharray="5 3""# } else { "" };
        format!(
            r#"<path d="{line}" stroke="{colour}" stroke-width="2" stroke-linejoin="round" fill="none"{dashes}/>{extras}"#
        )
    }
}
