//! Draws a chart, from the title at its top to the notes at its foot.

use std::fmt::Write;

use super::axis::{Axis, label};
use super::pen::Pen;
use super::{Chart, Mean, Series, Style};
use crate::report::figures::number;
use crate::report::markup::xml;

/// The picture is this many units wide, and a column of a paper this many inches.
/// That makes its text 7.8 points.
const WIDTH: f64 = 400.0;
const COLUMN_INCHES: f64 = 3.33;
const FONT_SIZE: f64 = 13.0;
/// About the width of a letter, and the height of a line.
const LETTER: f64 = 7.4;
const LINE: f64 = 16.0;
const MARGIN: f64 = 6.0;
const PLOT_HEIGHT: f64 = 200.0;
const RIGHT: f64 = WIDTH - 20.0;
const MOST_MARKS: usize = 60;
/// The names of marks stand above the plot, in this many lines at most.
const MARK_LINES: usize = 3;
const CENTRED: &str = r#"text-anchor="middle""#;
const SMALL: &str = r#"font-size="12""#;
const AT_END: &str = r#"text-anchor="end""#;

/// Escapes text, and cuts it short if it has more than `most` characters.
pub(in crate::report) fn clipped(text: &str, most: usize) -> String {
    xml(&if text.chars().count() > most {
        text.chars().take(most.saturating_sub(1)).chain(['…']).collect()
    } else {
        text.to_owned()
    })
}

/// `content` must have been escaped.
pub(in crate::report) fn text(x: f64, y: f64, more: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {more}>{content}</text>"#)
}

/// A little more than text takes in the widest of the usual fonts.
fn width_of(text: &str) -> f64 {
    let width = |letter: char| match letter {
        ' ' | '.' | ',' | ':' | ';' | '(' | ')' | 'f' | 'i' | 'j' | 'l' | 'r' | 't' => 0.6,
        'm' | 'w' | '%' => 1.6,
        _ if letter.is_uppercase() => 1.3,
        _ => 1.08,
    };
    text.chars().map(width).sum::<f64>() * LETTER
}

/// Breaks text into escaped lines that fit `width`.
fn wrapped(text: &str, width: f64) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in text.split_whitespace() {
        match lines.last_mut().filter(|line| width_of(&format!("{line} {word}")) <= width) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(word.to_owned()),
        }
    }
    lines.iter().map(|line| fitted(line, width)).collect()
}

/// Escapes text, and cuts it short if it is wider than `width`.
fn fitted(text: &str, width: f64) -> String {
    clipped(text, (text.chars().count() as f64 * (width / width_of(text)).min(1.0)) as usize)
}

/// The picture, as it grows downwards.
struct Canvas<'a> {
    chart: &'a Chart,
    svg: String,
    x_axis: Axis,
    y_axis: Axis,
    /// The plot's corner.
    left: f64,
    top: f64,
    /// The baseline of the last line of text.
    baseline: f64,
}

impl Chart {
    pub fn to_svg(&self) -> String {
        let (x_axis, y_axis) = (self.x_axis(), self.y_axis());
        let mut canvas =
            Canvas { chart: self, svg: String::new(), x_axis, y_axis, left: 0.0, top: 0.0, baseline: 2.0 };
        // Bold letters are wider.
        canvas.lines(MARGIN, r#"font-weight="bold""#, &wrapped(&self.title, WIDTH * 0.86));
        canvas.left = canvas.room_for_y_axis();
        canvas.draw_counts();
        let marks = canvas.name_marks();
        canvas.top = canvas.baseline + LINE;
        canvas.draw_y_axis();
        canvas.draw_x_axis();
        canvas.draw_marks(&marks);
        for (index, series) in self.series.iter().enumerate() {
            canvas.draw_curve(series, index);
            canvas.draw_means(series, index);
        }
        canvas.draw_legend();
        canvas.draw_notes();
        let height = canvas.baseline + 2.0 * MARGIN;
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height:.0}" width="{COLUMN_INCHES}in" height="{:.2}in" font-family="Helvetica, Arial, sans-serif" font-size="{FONT_SIZE}" fill="#1f2328" role="img" aria-label="{}"><rect width="100%" height="100%" fill="#fff"/>{}</svg>"##,
            height * COLUMN_INCHES / WIDTH,
            xml(&self.title),
            canvas.svg
        )
    }

    fn pen(&self, index: usize) -> Pen {
        Pen::new(index, self.series[index].style == Style::DashedSteps)
    }

    fn has_markers(&self, series: &Series) -> bool {
        !series.means.is_empty() || series.points.len() == 1 || self.series.len() > Pen::DISTINCT
    }
}

impl Canvas<'_> {
    fn x(&self, value: f64) -> f64 {
        self.left + self.x_axis.fraction(value) * (RIGHT - self.left)
    }

    fn y(&self, value: f64) -> f64 {
        self.bottom() - self.y_axis.fraction(value) * PLOT_HEIGHT
    }

    fn bottom(&self) -> f64 {
        self.top + PLOT_HEIGHT
    }

    fn lines(&mut self, x: f64, more: &str, lines: &[String]) {
        for line in lines {
            self.baseline += LINE;
            self.svg += &text(x, self.baseline, more, line);
        }
    }

    fn rule(&mut self, path: &str, colour: &str) {
        let _ = write!(self.svg, r#"<path d="{path}" stroke="{colour}" fill="none"/>"#);
    }

    fn y_label(&self) -> Vec<String> {
        wrapped(&self.chart.y_label, PLOT_HEIGHT + 2.0 * LINE).into_iter().take(3).collect()
    }

    fn room_for_y_axis(&self) -> f64 {
        let widest = self.y_axis.ticks.iter().map(|&tick| width_of(&label(tick))).fold(0.0, f64::max);
        self.y_label().len() as f64 * LINE + widest + 3.0 * MARGIN
    }

    fn draw_y_axis(&mut self) {
        for (line, number) in self.y_label().iter().zip(1..) {
            let upright = format!(r#"transform="rotate(-90)" {CENTRED}"#);
            self.svg += &text(-(self.top + PLOT_HEIGHT / 2.0), f64::from(number) * LINE, &upright, line);
        }
        for tick in self.y_axis.ticks.clone() {
            let y = self.y(tick);
            self.rule(&format!("M{:.1} {y:.1}H{RIGHT}", self.left), "#dde2e7");
            self.svg += &text(self.left - MARGIN, y + 4.5, AT_END, &label(tick));
        }
    }

    /// A line above the plot for each series that lacks some values.
    /// It says how many runs had one, like "3/5".
    fn draw_counts(&mut self) {
        for (index, series) in self.chart.series.iter().enumerate() {
            let lacking: Vec<_> = series.means.iter().filter(|mean| mean.missing > 0).collect();
            if !lacking.is_empty() {
                self.baseline += LINE;
                self.svg +=
                    &self.chart.pen(index).marker([LINE, self.baseline - 4.0], true, &xml(&series.name));
            }
            for Mean { x, runs, missing, .. } in lacking {
                let count = format!("{runs}/{}", runs + missing);
                self.svg += &text(self.x(*x), self.baseline, &format!("{SMALL} {CENTRED}"), &count);
            }
        }
    }

    fn draw_x_axis(&mut self) {
        let bottom = self.bottom();
        let names = &self.chart.categories;
        let room = (RIGHT - self.left) / self.x_axis.ticks.len() as f64;
        let is_crowded = names.iter().flat_map(|name| name.split(' ')).any(|word| width_of(word) > room);
        let mut path = format!("M{:.1} {}V{bottom}H{RIGHT}", self.left, self.top);
        let mut lowest = bottom;
        for (index, tick) in self.x_axis.ticks.clone().into_iter().enumerate() {
            let x = self.x(tick);
            let _ = write!(path, "M{x:.1} {bottom}v4");
            self.baseline = bottom + 2.0;
            match names.get(index) {
                None => self.lines(x, CENTRED, &[label(tick)]),
                Some(name) if !is_crowded => self.lines(x, CENTRED, &wrapped(name, room)),
                Some(name) => {
                    // At 45 degrees a name reaches down and to the left by 0.7 of its length.
                    let y = bottom + LINE - 2.0;
                    let length = width_of(name).min(x / 0.7).min(20.0 * LETTER);
                    let slanted = format!(r#"transform="rotate(-45 {x:.1} {y})" {AT_END}"#);
                    self.svg += &text(x, y, &slanted, &fitted(name, length));
                    self.baseline = y + length * 0.7;
                }
            }
            lowest = lowest.max(self.baseline);
        }
        self.rule(&path, "#59636e");
        self.baseline = lowest + 3.0;
        self.lines((self.left + RIGHT) / 2.0, CENTRED, &wrapped(&self.chart.x_label, RIGHT - self.left));
    }

    /// Writes the word of each mark that has room, and returns where the rule of every mark begins.
    fn name_marks(&mut self) -> Vec<[f64; 2]> {
        let marks = &self.chart.marks;
        let mut taken_until = Vec::<f64>::new();
        let mut tops = Vec::new();
        for (at, word) in marks.iter().step_by(marks.len().div_ceil(MOST_MARKS).max(1)) {
            let x = self.x(*at);
            let half = width_of(word).min(20.0 * LETTER) / 2.0;
            let centre = x.clamp(half, WIDTH - half);
            let line =
                taken_until.iter().position(|&until| until < centre - half).unwrap_or(taken_until.len());
            if line < MARK_LINES {
                taken_until.resize(taken_until.len().max(line + 1), 0.0);
                taken_until[line] = centre + half;
                let y = self.baseline + (line + 1) as f64 * LINE;
                let red = r##"fill="#cf222e""##;
                self.svg += &text(centre, y, &format!("{SMALL} {CENTRED} {red}"), &fitted(word, 2.0 * half));
            }
            tops.push([x, self.baseline + (line.min(MARK_LINES - 1) + 1) as f64 * LINE + 3.0]);
        }
        self.baseline += (taken_until.len() as f64 * LINE - MARGIN).max(0.0);
        tops
    }

    fn draw_marks(&mut self, tops: &[[f64; 2]]) {
        let rules: String = tops.iter().map(|[x, top]| format!("M{x:.1} {top}V{}", self.bottom())).collect();
        let _ =
            write!(self.svg, r##"<path d="{rules}" stroke="#cf222e" stroke-dasharray="2 3" opacity=".6"/>"##);
    }

    fn draw_curve(&mut self, series: &Series, index: usize) {
        let shown = series.shown(&self.x_axis);
        let places: Vec<_> = shown.iter().map(|&(x, y)| [self.x(x), self.y(y)]).collect();
        let Some(([x, y], rest)) = places.split_first() else { return };
        let pen = self.chart.pen(index);
        let mut path = format!("M{x:.1} {y:.1}");
        for [x, y] in rest {
            let _ = match series.style {
                Style::Steps | Style::DashedSteps => write!(path, "H{x:.1}V{y:.1}"),
                Style::Line => write!(path, "L{x:.1} {y:.1}"),
            };
        }
        self.svg += &pen.line(&path);
        if self.chart.has_markers(series) {
            // Four are enough to tell the curve by. Those of each series come at other places.
            let stride = places.len().div_ceil(4);
            for &place in places.iter().skip(stride * index / self.chart.series.len()).step_by(stride) {
                self.svg += &pen.marker(place, false, &xml(&series.name));
            }
        }
    }

    /// Only the means over all of a cell's runs are joined by the line, which breaks at any other.
    fn draw_means(&mut self, series: &Series, index: usize) {
        let pen = self.chart.pen(index);
        let count = self.chart.series.len() as f64;
        let is_joined = self.chart.categories.is_empty();
        // The series stand a little apart, so that their bars can be told apart.
        let room = if is_joined { 12.0 } else { (self.x(1.0) - self.x(0.0)).max(40.0) * 0.7 };
        let aside =
            (index as f64 - (count - 1.0) / 2.0) * (room / count).min(if is_joined { 3.0 } else { 14.0 });
        let mut line = String::new();
        let mut markers = String::new();
        let mut is_broken = true;
        for &Mean { x, y, interval, missing, .. } in &series.means {
            let x = self.x(x) + aside;
            let Some(value) = y else {
                is_broken = true;
                continue;
            };
            let y = self.y(value);
            if let Some([low, high]) = interval.map(|ends| ends.map(|end| self.y(end))) {
                markers += &pen.thin_line(&format!("M{:.1} {low:.1}h8m-4 0V{high:.1}m-4 0h8", x - 4.0));
            }
            markers += &pen.marker([x, y], missing > 0, &number(value));
            if missing == 0 && is_joined {
                let _ = write!(line, "{}{x:.1} {y:.1}", if is_broken { 'M' } else { 'L' });
            }
            is_broken = missing > 0;
        }
        if !line.is_empty() {
            self.svg += &pen.line(&line);
        }
        self.svg += &markers;
    }

    fn draw_legend(&mut self) {
        const SAMPLE: f64 = 28.0;
        let chart = self.chart;
        if chart.series.len() < 2 && chart.legend_title.is_empty() {
            return;
        }
        self.baseline += LINE + MARGIN;
        let mut x = MARGIN;
        if !chart.legend_title.is_empty() {
            let title = format!("{}:", chart.legend_title);
            self.svg += &text(x, self.baseline, "", &fitted(&title, WIDTH - MARGIN));
            x += width_of(&title) + MARGIN;
        }
        for (index, series) in chart.series.iter().enumerate() {
            let width = SAMPLE + 4.0 + width_of(&series.name);
            if x + width > WIDTH && x > MARGIN {
                x = MARGIN;
                self.baseline = self.baseline + LINE + 1.0;
            }
            let pen = chart.pen(index);
            let middle = self.baseline - 4.5;
            if chart.categories.is_empty() {
                self.svg += &pen.line(&format!("M{x:.1} {middle}h{SAMPLE}"));
            }
            if chart.has_markers(series) {
                self.svg += &pen.marker([x + SAMPLE / 2.0, middle], false, "");
            }
            self.svg += &text(
                x + SAMPLE + 4.0,
                self.baseline,
                "",
                &fitted(&series.name, WIDTH - SAMPLE - 2.0 * MARGIN),
            );
            x += width + 2.0 * MARGIN;
        }
    }

    fn draw_notes(&mut self) {
        let chart = self.chart;
        let is_partial = |mean: &Mean| mean.y.is_some() && mean.missing > 0;
        // A CDF begins at 0%, which is no value of the run's.
        let y_is_off = |y| !self.y_axis.can_show(y) && chart.y_reaches.is_none();
        let own = [
            (
                chart.means().any(|mean| mean.missing > 0),
                "The counts above the plot say how many runs had a value, where not all did.",
            ),
            (chart.means().any(is_partial), "A hollow marker is the mean of only those runs."),
            (
                chart.points().any(|(x, y)| !self.x_axis.can_show(x) || y_is_off(y)),
                "Values of zero or less are drawn at the start of the logarithmic axis.",
            ),
        ];
        let own = own.into_iter().filter_map(|(applies, note)| applies.then_some(note));
        let notes = own.chain(chart.notes.iter().map(String::as_str));
        // Small letters are narrower.
        let lines: Vec<_> = notes.flat_map(|note| wrapped(note, WIDTH * 1.04)).collect();
        self.baseline += if lines.is_empty() { 0.0 } else { 3.0 };
        self.lines(MARGIN, &format!(r#"{SMALL} font-style="italic""#), &lines);
    }
}
