//! Finds a source of Linux, and unpacks it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use testbed_host::{HostError, Result, Step};

use super::tools::run;
use crate::recipe::SERIES;

/// Where Debian's `linux-source` packages put their archives.
const ARCHIVES: &str = "/usr/src";

/// The release that is downloaded where the distribution has none of the series.
pub const PINNED_URL: &str = "https://cdn.kernel.org/pub/linux/kernel/v6.x/linux-6.12.114.tar.xz";
pub const PINNED_SHA256: &str = "7a8589912bd7a8adb07fed074283652cf482a35facef8954554654f0154b4af3";

pub(super) fn of_distribution() -> Option<PathBuf> {
    let [major, minor] = SERIES;
    let start = format!("linux-source-{major}.{minor}.tar.");
    let mut archives = fs::read_dir(ARCHIVES).ok()?.flatten();
    archives
        .find(|archive| archive.file_name().to_string_lossy().starts_with(&start))
        .map(|archive| archive.path())
}

/// Returns the source's series, like `[6, 12]`. A tree is copied, since the build writes to it.
pub(super) fn unpack(source: &Path, tree: &Path) -> Result<[u32; 2]> {
    let source = std::path::absolute(source).step("find the source")?;
    let mut command = Command::new(if source.is_dir() { "cp" } else { "tar" });
    match source.is_dir() {
        true => command.arg("-R").arg(source.join(".")).arg("."),
        false => command.args(["--strip-components=1", "--no-same-owner", "-xf"]).arg(&source),
    };
    run(&mut command, tree, |_| {})?;
    let makefile = fs::read_to_string(tree.join("Makefile")).unwrap_or_default();
    let field = |name| makefile.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    match [field("VERSION ="), field("PATCHLEVEL =")] {
        [Some(major), Some(minor)] if [major, minor] >= SERIES => Ok([major, minor]),
        _ => {
            let [major, minor] = SERIES;
            Err(HostError::new(format!(
                "{} is not the source of Linux {major}.{minor} or later",
                source.display()
            )))
        }
    }
}
