//! How series are told apart. Each has a colour, and for print in grey also dashes and a marker of its own.

/// Okabe and Ito's, which stay apart for colour-blind readers.
const COLOURS: [&str; 8] =
    ["#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9", "#7d8590"];
const DASHES: [&str; 4] = ["none", "8 4", "2 3", "10 3 2 3"];
/// Outlines around a point: a circle, a square, a triangle, a diamond, and a triangle that points down. Their
/// number has no factor in common with that of the dashes, so twenty series differ in one or the other.
const MARKERS: [&str; 5] = [
    "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "m-3.5-3.5h7v7h-7z",
    "m0-4.5l4.5 8h-9z",
    "m0-5l4.5 5-4.5 5-4.5-5z",
    "m0 4.5l4.5-8h-9z",
];

pub(super) struct Pen {
    pub colour: &'static str,
    dashes: &'static str,
    marker: &'static str,
}

impl Pen {
    /// With more series than this, some share their dashes, and curves need markers too.
    pub const DISTINCT: usize = DASHES.len();

    /// For the series with this index.
    pub fn new(index: usize, must_be_dashed: bool) -> Self {
        let dashes = (index % DASHES.len()).max(usize::from(must_be_dashed));
        Self {
            colour: COLOURS[index % COLOURS.len()],
            dashes: DASHES[dashes],
            marker: MARKERS[index % MARKERS.len()],
        }
    }

    pub fn line(&self, path: &str) -> String {
        let Self { colour, dashes, .. } = self;
        format!(
            r#"<path d="{path}" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}" stroke-linejoin="round" fill="none"/>"#
        )
    }

    pub fn thin_line(&self, path: &str) -> String {
        format!(r#"<path d="{path}" stroke="{}" stroke-width="1.3" fill="none"/>"#, self.colour)
    }

    /// `tooltip` must have been escaped.
    pub fn marker(&self, [x, y]: [f64; 2], is_hollow: bool, tooltip: &str) -> String {
        let Self { colour, marker, .. } = self;
        let fill = if is_hollow { "#fff" } else { self.colour };
        format!(
            r#"<path d="M{x:.1} {y:.1}{marker}" stroke="{colour}" stroke-width="1.3" fill="{fill}"><title>{tooltip}</title></path>"#
        )
    }
}
