//! `testbed pack`.

use std::fs::{self, File};
use std::path::PathBuf;

use testbed_guest::HostFile;
use testbed_host::Step;
use testbed_input::Problem;
use testbed_input::words::{counted, some_of};
use testbed_results::report::size;
use testbed_sandbox::Caller;

use super::{SUCCESS, Status, columns, print, warn};
use crate::repeat::record::StoredRun;
use crate::repeat::{self, pack};

#[derive(clap::Args)]
pub(super) struct Pack {
    /// The folder of a run on the virtual clock
    folder: PathBuf,
    /// The pack to write, which must not exist yet
    #[arg(long, short, value_name = "PACK")]
    out: PathBuf,
    /// Where the scenario's folder is now, if it has moved since the run
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

impl Pack {
    pub fn run(self) -> Status {
        Caller::detect().give_up_root().step("take the caller's identity")?;
        let run = StoredRun::open(&self.folder, self.dir.as_deref())?;
        let Some(recording) = &run.recording else {
            let problem =
                Problem::new(format!("{} does not say which files its run read", self.folder.display()));
            return Err(problem
                .help("run the scenario to its end with `--clock virtual`, and pack that")
                .into());
        };
        let changes = run.changed_files();
        if !changes.is_empty() {
            let problem =
                Problem::new(format!("the pack would not replay: since the run, {}", changes.join(", ")));
            return Err(problem.help("put those files back, or run the scenario again and pack that").into());
        }

        let (mut rows, mut total) = (Vec::new(), 0);
        for (path, file) in &recording.files {
            let HostFile::File { bytes, sha256: Some(_), was_written, .. } = file else { continue };
            if let Some(why) = pack::why_private(path, file) {
                warn(&format!("{} goes into the pack, and looks private: {why}", path.display()));
            }
            if *was_written {
                warn(&format!(
                    "the run wrote to {}, so the pack has it as it was afterwards",
                    path.display()
                ));
            }
            rows.push(vec![size(*bytes as f64), path.display().to_string()]);
            total += bytes;
        }
        let withheld = recording.surroundings.withheld_variables();
        if !withheld.is_empty() {
            let names = some_of(withheld, withheld.len(), 5);
            warn(&format!(
                "the programs had the variables {names}, whose values are not packed; a replay gives them \
                 its caller's"
            ));
        }

        let file = File::create_new(&self.out).map_err(|error| {
            Problem::new(format!("cannot create {}: {error}", self.out.display()))
                .help("name a new file in a folder that you can write to")
        })?;
        pack::write(&file, &run.folder, recording, &run.relocation)
            .inspect_err(|_| {
                let _ = fs::remove_file(&self.out);
            })
            .step(format_args!("write {}", self.out.display()))?;
        let packed = size(file.metadata().step("measure the pack")?.len() as f64);
        let files = counted(rows.len(), "file");
        let total = size(total as f64);
        print(format_args!(
            "{}\n{}: the results and {files} of {total}, packed into {packed}\n",
            columns(&rows),
            self.out.display()
        ))?;
        eprintln!("to replay it: {}", repeat::replay_command(&self.out));
        Ok(SUCCESS)
    }
}
