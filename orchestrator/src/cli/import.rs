//! `testbed import`.

use std::path::{Path, PathBuf};

use testbed_guest::Kernel;
use testbed_model::plan::Plan;
use testbed_model::scenario::{Overrides, Scenario};

use super::{Status, warn, write_new};
use crate::import::{Target, import};

#[derive(clap::Args)]
pub(super) struct Import {
    /// A Compose file, a shadow.yaml, or a Kollaps experiment
    file: PathBuf,
    /// The new scenario [default: standard output, with paths that count from this folder]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Import {
    pub fn run(self) -> Status {
        let folder =
            self.out.as_deref().and_then(Path::parent).filter(|folder| !folder.as_os_str().is_empty());
        let target =
            Target { folder: folder.unwrap_or(Path::new(".")), has_virtual_clock: Kernel::find().is_ok() };
        let imported = import(&self.file, &target)?;
        let status = write_new(self.out.as_deref(), &imported.text)?;
        for difference in &imported.differences {
            warn(difference);
        }
        let scenario = match &self.out {
            Some(out) => Scenario::load(out, &Overrides::default()),
            None => Scenario::from_text("the scenario", &imported.text, &Overrides::default()),
        };
        match (scenario.and_then(Plan::new), &self.out) {
            (Err(problem), _) => {
                warn(&format!("the scenario needs an edit before it runs: {}", problem.in_full()))
            }
            (Ok(_), Some(out)) => eprintln!("Wrote {0}. Read it, then run `testbed up {0}`.", out.display()),
            (Ok(_), None) => {}
        }
        Ok(status)
    }
}
