//! Charts that a paper can print: each is an SVG that fits one column and reads in grey,
//! and a table of its numbers.

mod axis;
mod pen;
mod svg;

use std::borrow::Cow;

use testbed_input::csv_text;

use self::axis::Axis;
pub use self::axis::Scale;
pub(super) use self::axis::ticks;
pub(super) use self::svg::{clipped, text};

/// A curve with more points than this is cut into columns,
/// and keeps the lowest and the highest point of each.
const MOST_POINTS: usize = 2000;
const COLUMNS: f64 = 500.0;
/// A CDF whose values span this ratio has a logarithmic axis, or its smaller values could not be told apart.
const WIDE_RATIO: f64 = 100.0;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Style {
    #[default]
    Line,
    /// Each value holds until the next.
    Steps,
    DashedSteps,
}

/// The mean of a figure over the runs of one cell of a study.
#[derive(Clone, Copy)]
pub struct Mean {
    pub x: f64,
    /// Absent if no run has a value.
    pub y: Option<f64>,
    pub interval: Option<[f64; 2]>,
    /// How many runs have a value, and how many do not.
    pub runs: usize,
    pub missing: usize,
}

/// A curve through `points`, or else markers with error bars at `means`. Either is in the order of x.
#[derive(Default)]
pub struct Series {
    pub name: String,
    pub style: Style,
    pub points: Vec<(f64, f64)>,
    pub means: Vec<Mean>,
}

impl Series {
    pub fn new(name: &str, style: Style, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { name: name.to_owned(), style, points: points.into_iter().collect(), means: Vec::new() }
    }

    /// The points that are drawn. No peak is lost, and neither is the tail of a CDF.
    fn shown(&self, x: &Axis) -> Cow<'_, [(f64, f64)]> {
        let [first, .., last] = self.points[..] else { return Cow::from(&self.points) };
        if self.points.len() <= MOST_POINTS {
            return Cow::from(&self.points);
        }
        let column = |point: &(f64, f64)| (x.fraction(point.0) * COLUMNS) as usize;
        let extremes = self.points.chunk_by(|a, b| column(a) == column(b)).flat_map(|points| {
            let by_height = |&a: &usize, &b: &usize| points[a].1.total_cmp(&points[b].1);
            let ends = [(0..points.len()).min_by(by_height), (0..points.len()).max_by(by_height)];
            [ends[0].min(ends[1]), ends[0].max(ends[1])].into_iter().flatten().map(|index| points[index])
        });
        let mut kept: Vec<_> = std::iter::once(first).chain(extremes).chain([last]).collect();
        kept.dedup();
        Cow::from(kept)
    }
}

#[derive(Default)]
pub struct Chart {
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    pub x_scale: Scale,
    pub y_scale: Scale,
    /// The y axis goes at least this high.
    pub y_reaches: Option<f64>,
    pub series: Vec<Series>,
    /// What the names of the series are names of.
    pub legend_title: String,
    /// Upright lines, each with a word.
    pub marks: Vec<(f64, String)>,
    /// If there are any, x is an index into these.
    pub categories: Vec<String>,
    /// Sentences below the legend. They are part of the picture, so that they go wherever it goes.
    pub notes: Vec<String>,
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
        let values = series.iter().flat_map(|series| &series.points).map(|point| point.0);
        let least = values.clone().fold(f64::MAX, f64::min);
        let most = values.fold(0.0, f64::max);
        let x_scale = if least > 0.0 && most / least >= WIDE_RATIO { Scale::Log } else { Scale::Linear };
        Self { x_scale, y_reaches: Some(100.0), ..Self::new(title, x_label, "Cumulative share (%)", series) }
    }

    fn means(&self) -> impl Iterator<Item = &Mean> + Clone {
        self.series.iter().flat_map(|series| &series.means)
    }

    /// Every point that has a value.
    fn points(&self) -> impl Iterator<Item = (f64, f64)> + Clone {
        let means = self.means().filter_map(|mean| Some((mean.x, mean.y?)));
        self.series.iter().flat_map(|series| series.points.iter().copied()).chain(means)
    }

    pub fn is_empty(&self) -> bool {
        self.points().next().is_none()
    }

    fn x_axis(&self) -> Axis {
        match self.categories.len() {
            0 => Axis::over(
                self.x_scale,
                self.points().map(|point| point.0).chain(self.means().map(|mean| mean.x)),
            ),
            count => Axis::of_categories(count),
        }
    }

    fn y_axis(&self) -> Axis {
        // An interval that dips below zero is cut off there, unless the values themselves do.
        let is_signed = self.points().any(|point| point.1 < 0.0);
        let bounds =
            self.means().filter_map(|mean| mean.interval).flatten().filter(|&end| is_signed || end > 0.0);
        Axis::over(self.y_scale, self.points().map(|point| point.1).chain(bounds).chain(self.y_reaches))
    }

    /// A row for each point that is drawn, and for each that is missing.
    pub fn to_csv(&self) -> String {
        let mut header = vec![if self.legend_title.is_empty() { "Series" } else { &self.legend_title }];
        header.extend([&*self.x_label, if self.y_label.is_empty() { &self.title } else { &self.y_label }]);
        if self.means().next().is_some() {
            header.extend(["95% interval, low", "95% interval, high", "Runs with a value", "Runs without"]);
        }
        // Twelve digits are more than is measured, and leave out the noise of converting units.
        let cell = |value: f64| format!("{value:.11e}").parse().unwrap_or(value).to_string();
        let x_cell = |x: f64| self.categories.get(x as usize).cloned().unwrap_or_else(|| cell(x));
        let x_axis = self.x_axis();
        let mut rows = Vec::new();
        for series in &self.series {
            rows.extend(
                series.shown(&x_axis).iter().map(|&(x, y)| vec![series.name.clone(), x_cell(x), cell(y)]),
            );
            for &Mean { x, y, interval, runs, missing } in &series.means {
                let [y, low, high] = [y, interval.map(|ends| ends[0]), interval.map(|ends| ends[1])]
                    .map(|value| value.map(cell).unwrap_or_default());
                rows.push(vec![
                    series.name.clone(),
                    x_cell(x),
                    y,
                    low,
                    high,
                    runs.to_string(),
                    missing.to_string(),
                ]);
            }
        }
        csv_text(&header, rows.into_iter())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_curve_keeps_its_peaks() {
        let points = (0..100_000).map(|index| (f64::from(index), if index == 31_417 { 9.5 } else { 1.0 }));
        let csv = Chart::new("t", "x", "y", vec![Series::new("s", Style::Line, points)]).to_csv();
        assert!(csv.starts_with("Series,x,y\ns,0,1\n") && csv.ends_with("s,99999,1\n"), "{csv}");
        assert!(csv.contains("s,31417,9.5\n") && csv.lines().count() < MOST_POINTS);
    }

    #[test]
    fn any_values_give_a_small_picture_with_every_coordinate_a_number() {
        let values = [-f64::MAX, -3.0, -5e-324, 0.0, 5e-324, 1e-9, 7.0, f64::MAX];
        for (a, b) in values.into_iter().flat_map(|a| values.map(|b| (a, b))) {
            for scale in [Scale::Linear, Scale::Log] {
                let series = vec![Series::new("s", Style::Steps, [(a, a), (b, b)])];
                let svg =
                    Chart { x_scale: scale, y_scale: scale, ..Chart::new("t", "x", "y", series) }.to_svg();
                assert!(!svg.contains("NaN") && !svg.contains("inf") && svg.len() < 10_000, "{a} {b} {svg}");
                assert_eq!(svg.contains("logarithmic"), scale == Scale::Log && a.min(b) <= 0.0, "{a} {b}");
            }
        }
    }
}
