//! `testbed schema`.

use super::{SUCCESS, Status, print, print_json};
use crate::scenario::keys::SCENARIO;

const INTRODUCTION: &str = "# Reference: the scenario file

Every key of the file. `testbed schema --markdown` writes this page from the parser's own tables, and
a test keeps it current. [Scenarios](scenarios.md) explains how the parts fit together.
";

#[derive(clap::Args)]
pub(super) struct Schema {
    /// Print the reference page instead
    #[arg(long)]
    markdown: bool,
}

impl Schema {
    pub fn run(self) -> Status {
        if self.markdown {
            print(format_args!("{INTRODUCTION}{}", SCENARIO.markdown()))?;
        } else {
            let mut schema = SCENARIO.json_schema();
            schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
            schema["title"] = "testbed scenario".into();
            print_json(&schema)?;
        }
        Ok(SUCCESS)
    }
}
