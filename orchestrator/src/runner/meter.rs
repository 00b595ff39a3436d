//! Progress on standard error: a bar on a terminal, and lines elsewhere.

use std::io::{IsTerminal, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub struct Meter(ProgressBar);

impl Meter {
    const STEPS: f64 = 1000.0;

    pub fn new() -> Self {
        let bar = match std::io::stderr().is_terminal() {
            true => ProgressBar::new(Self::STEPS as u64),
            false => ProgressBar::hidden(),
        };
        let style =
            ProgressStyle::with_template("{bar:24.cyan/dim} {wide_msg}").expect("the template is valid");
        Self(bar.with_style(style.progress_chars("━━─")).with_finish(ProgressFinish::AndClear))
    }

    pub fn has_bar(&self) -> bool {
        !self.0.is_hidden()
    }

    /// Prints a line that stays.
    pub fn say(&self, line: &str) {
        self.0.suspend(|| {
            let _ = writeln!(std::io::stderr(), "{line}");
        });
    }

    /// Fills the bar to a `share` of its length, if there is one.
    pub fn show(&self, share: f64, status: String) {
        self.0.set_position((share * Self::STEPS) as u64);
        self.0.set_message(status);
    }
}
