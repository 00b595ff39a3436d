//! `testbed schema`.

use testbed_model::scenario::keys::SCENARIO;

use super::{SUCCESS, Status, print, print_json, reference};
use crate::study::STUDY;

#[derive(clap::Args)]
pub(super) struct Schema {
    /// Print the reference page instead
    #[arg(long)]
    markdown: bool,
    /// Print the schema of the study file instead
    #[arg(long)]
    study: bool,
}

impl Schema {
    pub fn run(self) -> Status {
        if self.markdown {
            print(reference::keys_page())?;
        } else {
            let mut schema = if self.study { STUDY.json_schema() } else { SCENARIO.json_schema() };
            schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
            schema["title"] = if self.study { "testbed study" } else { "testbed scenario" }.into();
            print_json(&schema)?;
        }
        Ok(SUCCESS)
    }
}
