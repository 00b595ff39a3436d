//! The programs that the build runs.

use std::collections::VecDeque;
use std::env;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use testbed_host::{HostError, Result, Step};

/// Each with its package in Debian.
const TOOLS: [(&str, &str); 7] = [
    ("make", "make"),
    ("gcc", "gcc"),
    ("flex", "flex"),
    ("bison", "bison"),
    ("bc", "bc"),
    ("patch", "patch"),
    ("mke2fs", "e2fsprogs"),
];

/// Also looks where `mke2fs` is, which is not on an ordinary user's `PATH`.
pub(super) fn find(tool: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    folders.map(|folder| folder.join(tool)).find(|path| path.exists())
}

pub(super) fn check() -> Result<()> {
    let (tools, packages): (Vec<_>, Vec<_>) =
        TOOLS.into_iter().filter(|(tool, _)| find(tool).is_none()).unzip();
    if tools.is_empty() {
        return Ok(());
    }
    Err(HostError::new(format!("building the kernel needs {}", tools.join(", ")))
        .remedy(format!("on Debian, run `sudo apt-get install {}`", packages.join(" "))))
}

/// Shows `each` the lines that a program prints, and keeps the last of them for the error.
pub(super) fn run(command: &mut Command, folder: &Path, mut each: impl FnMut(&str)) -> Result<()> {
    let program = command.get_program().display().to_string();
    let mut last = VecDeque::new();
    let mut work = || {
        let (output, writer) = io::pipe()?;
        let mut child = command
            .current_dir(folder)
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer)
            .spawn()?;
        // The command holds the pipe open until it is given other streams.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        for line in BufReader::new(output).lines().map_while(io::Result::ok) {
            each(&line);
            last.truncate(15);
            last.push_front(line);
        }
        child.wait()
    };
    if work().step(format_args!("run {program}"))?.success() {
        return Ok(());
    }
    Err(HostError::new(format!("{program} failed:\n{}", Vec::from_iter(last.into_iter().rev()).join("\n"))))
}
