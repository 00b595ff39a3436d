//! `testbed init`.

use std::path::Path;

use testbed_host::Step;
use testbed_input::{Problem, one_of};

use super::{Status, print, write_new};

macro_rules! bundle {
    ($folder:literal: $($name:literal),*) => {
        &[$((concat!($folder, "/", $name), include_str!(concat!("../../", $folder, "/", $name)))),*]
    };
}

/// A path in the repository, and the file's text.
type File = (&'static str, &'static str);

const SCENARIOS: &[File] = bundle!("topologies":
    "starter.yaml", "hetero60.yaml", "homo60.yaml", "dumbbell.yaml", "overnet.yaml", "partition.yaml",
    "etcd.yaml", "etcd-write.yaml", "etcd-hunt.yaml", "sentinel.yaml", "sentinel-hunt.yaml", "bounce.yaml",
    "pulp.yaml", "pulp-overnet.yaml", "pulp-day.yaml", "pulp-week.yaml", "saro.yaml", "crp.yaml",
    "hierarchy.yaml");
const STUDIES: &[File] = bundle!("testbeds":
    "crew.yaml", "hetero.yaml", "bounce.yaml", "pulp.yaml", "saro.yaml", "crp.yaml", "hierarchy.yaml",
    "processes.yaml", "thousand.yaml", "engines.yaml");
const STUDIES_PARTS: &[File] = bundle!("testbeds/scenarios":
    "bittorrent.py", "bittorrent.yaml", "bounce-churn.yaml", "bounce-partition.yaml", "crp-failure.yaml",
    "crp-shared.yaml", "flash.yaml", "hierarchy-failure.yaml", "pulp-rates.yaml", "pulp-shared.yaml",
    "saro-perturbed.yaml", "saro-shared.yaml");

#[derive(clap::Args)]
pub(super) struct Init {
    /// A bundled scenario, such as hetero60, overnet or partition
    #[arg(default_value = "starter")]
    name: String,
    /// Write the study of that name, such as crew or pulp, into testbeds/, with the scenarios that it runs
    #[arg(long, requires = "name")]
    study: bool,
}

fn name_of(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Adds the bundled files that `file` names, and those that they name.
fn add_needs((path, text): File, needs: &mut Vec<File>) {
    let (folder, _) = path.rsplit_once('/').unwrap_or_default();
    let settings = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    for word in settings
        .flat_map(|line| line.split([' ', ',', '}']))
        .map(|word| word.trim_start_matches("$TESTBED_DIR/"))
    {
        let named = if word.starts_with("../") {
            word.trim_start_matches("../").to_owned()
        } else {
            format!("{folder}/{word}")
        };
        if let Some(&file) =
            SCENARIOS.iter().chain(STUDIES_PARTS).find(|file| file.0 == named && !needs.contains(file))
        {
            needs.push(file);
            add_needs(file, needs);
        }
    }
}

impl Init {
    pub fn run(self) -> Status {
        let (files, kind, verb) =
            if self.study { (STUDIES, "study", "sweep") } else { (SCENARIOS, "scenario", "up") };
        let name = self.name.trim_end_matches(".yaml");
        let stem = |file: &File| name_of(file.0).trim_end_matches(".yaml");
        let &file = files.iter().find(|file| stem(file) == name).ok_or_else(|| {
            let is_study = STUDIES.iter().any(|file| stem(file) == name);
            let help = if is_study {
                "that is a study: add --study".to_owned()
            } else {
                one_of(name, files.iter().map(stem))
            };
            Problem::new(format!("there is no bundled {kind} `{name}`")).help(help)
        })?;
        let verb = if name.ends_with("-hunt") { "hunt" } else { verb };
        let place = |(path, _): File| Path::new(if self.study { path } else { name_of(path) });
        let write = |file: File| {
            place(file).parent().map_or(Ok(()), std::fs::create_dir_all).step("make a folder")?;
            write_new(Some(place(file)), file.1)
        };
        let status = write(file)?;
        let mut needs = Vec::new();
        add_needs(file, &mut needs);
        // One that is there already may have been changed on purpose.
        needs.into_iter().filter(|&need| !place(need).exists()).try_for_each(|need| write(need).map(drop))?;
        print(format_args!("wrote {0}; run it with `testbed {verb} {0}`\n", place(file).display()))?;
        Ok(status)
    }
}
