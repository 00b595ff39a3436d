//! `testbed kernel`.

use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressStyle};
use testbed_guest::BuildStep;
use testbed_host::Step;
use testbed_input::Problem;
use testbed_sandbox::Caller;

use super::{SUCCESS, Status, print};

/// Without a terminal, a line tells of every so many files.
const FILES_PER_LINE: usize = 75;

#[derive(clap::Subcommand)]
pub(super) enum Kernel {
    /// Make the guest kernel and keep it in your cache, unless it is there. Takes about eight processor minutes
    Build {
        /// Build anew from this tree or archive of Linux 6.12 or later [default: the distribution's, in /usr/src]
        #[arg(long, value_name = "PATH")]
        source: Option<PathBuf>,
    },
    /// Print where the guest kernel is
    Path,
}

impl Kernel {
    pub fn run(self) -> Status {
        // The kernel is the caller's to run, so it is theirs to build.
        Caller::detect().give_up_root().step("take the caller's identity")?;
        let kernel = match self {
            Self::Path => testbed_guest::Kernel::find()?,
            Self::Build { source: Some(source) } if !source.exists() => {
                return Err(Problem::new(format!("there is no {}", source.display()))
                    .help("give --source a tree or an archive of Linux")
                    .into());
            }
            Self::Build { source } => build(source.as_deref())?,
        };
        print(format_args!("{}\n", kernel.path.display())).map(|()| SUCCESS)
    }
}

fn build(source: Option<&Path>) -> testbed_host::Result<testbed_guest::Kernel> {
    let look = ProgressStyle::with_template("compiling {bar:24.cyan/dim} {percent}% · {elapsed}")
        .expect("the template is valid");
    let bar = ProgressBar::no_length().with_style(look.progress_chars("━━─"));
    let kernel = testbed_guest::build(source, &mut |step| match step {
        BuildStep::Waiting => eprintln!("waiting for another build of the kernel to end"),
        BuildStep::Unpacking(source) => eprintln!("unpacking {}", source.display()),
        BuildStep::Compiling { done, about } if !bar.is_hidden() => {
            bar.set_length(about as u64);
            bar.set_position(done as u64);
        }
        BuildStep::Compiling { done, about } if done.is_multiple_of(FILES_PER_LINE) => {
            eprintln!("compiled {done} of about {about} files")
        }
        BuildStep::Compiling { .. } => {}
    });
    bar.finish_and_clear();
    kernel
}
