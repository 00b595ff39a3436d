//! `testbed kernel`.

use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressStyle};
use testbed_guest::{BuildStep, PINNED_SHA256, PINNED_URL};
use testbed_host::{HostError, Step};
use testbed_input::{Problem, cache_folder};
use testbed_sandbox::Caller;

use super::{SUCCESS, Status, print};
use crate::fetch::fetch_archive;

/// Without a terminal, a line tells of every so many files.
const FILES_PER_LINE: usize = 100;

#[derive(clap::Subcommand)]
pub(super) enum Kernel {
    /// Make the guest kernel and keep it in your cache, unless it is there. Takes several minutes
    Build {
        /// Build anew from this tree or archive of Linux 6.12 or later [default:
        /// the distribution's 6.12 in /usr/src, or else a download]
        #[arg(long, value_name = "PATH")]
        source: Option<PathBuf>,
        #[command(flatten)]
        download: Download,
    },
    /// Print where the guest kernel is
    Path,
}

#[derive(clap::Args)]
pub(super) struct Download {
    /// Where to download the source from, if the distribution has none
    #[arg(long, env = "TESTBED_KERNEL_URL", default_value = PINNED_URL)]
    url: String,
    /// The SHA-256 that the download must have
    #[arg(long, value_name = "HASH", env = "TESTBED_KERNEL_SHA256", default_value = PINNED_SHA256)]
    sha256: String,
}

impl Download {
    fn fetch(&self) -> testbed_host::Result<PathBuf> {
        eprintln!("downloading {}", self.url);
        fetch_archive(&self.url, &self.sha256, &cache_folder().join("linux-source")).map_err(|error| {
            HostError::new(format!("cannot get the source of Linux: {:#}", anyhow::Error::from(error)))
                .remedy(
                    "on Debian, run `sudo apt-get install linux-source-6.12`; elsewhere, give --url a \
                    mirror, or --source an archive",
                )
        })
    }
}

impl Kernel {
    pub fn run(self) -> Status {
        // The kernel is the caller's to run, so it is theirs to build.
        Caller::detect().give_up_root().step("take the caller's identity")?;
        let kernel = match self {
            Self::Path => testbed_guest::Kernel::find()?,
            Self::Build { source: Some(source), .. } if !source.exists() => {
                return Err(Problem::new(format!("there is no {}", source.display()))
                    .help("give --source a tree or an archive of Linux")
                    .into());
            }
            Self::Build { source, download } => build(source.as_deref(), &download)?,
        };
        print(format_args!("{}\n", kernel.path.display())).map(|()| SUCCESS)
    }
}

fn build(source: Option<&Path>, download: &Download) -> testbed_host::Result<testbed_guest::Kernel> {
    let look = ProgressStyle::with_template("compiling {bar:24.cyan/dim} {percent}% · {elapsed}")
        .expect("the template is valid");
    let bar = ProgressBar::no_length().with_style(look.progress_chars("━━─"));
    let kernel = testbed_guest::build(source, &|| download.fetch(), &mut |step| match step {
        BuildStep::Waiting => eprintln!("waiting for another build of the kernel to end"),
        BuildStep::Unpacking(source) => eprintln!("unpacking {}", source.display()),
        BuildStep::Lacking(options) => eprintln!("warning: this release of Linux lacks {options}"),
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
