//! `testbed init`.

use std::path::Path;

use super::{Status, print, write_new};
use crate::input::{Problem, one_of};

macro_rules! bundle {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../topologies/", $name, ".yaml")))),*]
    };
}

const BUNDLED: &[(&str, &str)] = &bundle![
    "starter",
    "hetero60",
    "homo60",
    "dumbbell",
    "overnet",
    "partition",
    "etcd",
    "bounce",
    "pulp",
    "pulp-overnet",
    "saro",
    "crp",
    "hierarchy"
];

#[derive(clap::Args)]
pub(super) struct Init {
    /// A bundled scenario, such as hetero60, overnet or partition
    #[arg(default_value = "starter")]
    name: String,
}

impl Init {
    pub fn run(self) -> Status {
        let name = self.name.trim_end_matches(".yaml");
        let status = write_out(name)?;
        print(format_args!("wrote {name}.yaml; run it with `testbed up {name}.yaml`\n"))?;
        Ok(status)
    }
}

/// Also writes the scenario that it extends, unless that is there already.
fn write_out(name: &str) -> Status {
    let (_, text) = BUNDLED.iter().find(|(known, _)| *known == name).ok_or_else(|| {
        Problem::new(format!("there is no bundled scenario `{name}`"))
            .help(one_of(name, BUNDLED.iter().map(|(known, _)| *known)))
    })?;
    let status = write_new(Some(Path::new(&format!("{name}.yaml"))), text)?;
    match text.lines().find_map(|line| line.strip_prefix("extends: ")) {
        Some(base) if !Path::new(base).exists() => write_out(base.trim_end_matches(".yaml")),
        _ => Ok(status),
    }
}
