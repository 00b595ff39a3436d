//! The steps of set-up and tear-down, for `-v` and `RUST_LOG`. The keeper and the inits write theirs to the
//! same standard error, and all count their time from the same moment.

use std::fmt;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::layer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::prelude::*;

use crate::clock::HostTime;

/// How one process traces. It goes from `testbed` to the keeper.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tracing {
    /// As `RUST_LOG` has it, like `debug` or `testbed_sandbox=debug`.
    filter: String,
    began: HostTime,
}

static INSTALLED: OnceLock<Tracing> = OnceLock::new();

impl Tracing {
    pub fn new(filter: String) -> Self {
        Self { filter, began: HostTime::now() }
    }

    /// For a guest, whose clock is its own.
    pub fn restarted(self) -> Self {
        Self::new(self.filter)
    }

    /// `None` if nothing is traced.
    pub fn installed() -> Option<Self> {
        INSTALLED.get().cloned()
    }

    pub fn install(self) {
        // The variable may be meant for the nodes' programs, in a form that only they know.
        let Ok(targets) = self.filter.parse::<Targets>() else { return };
        if targets.would_enable(module_path!(), &Level::DEBUG) || self.filter.contains("testbed_") {
            let lines = layer()
                .with_writer(std::io::stderr)
                .with_target(false)
                .with_level(false)
                .with_timer(self.clone());
            INSTALLED.get_or_init(|| {
                tracing_subscriber::registry().with(lines).with(targets).init();
                self
            });
        }
    }
}

impl FormatTime for Tracing {
    fn format_time(&self, line: &mut Writer<'_>) -> fmt::Result {
        write!(line, "{:>9.4} s", (HostTime::now() - self.began).as_secs_f64())
    }
}
