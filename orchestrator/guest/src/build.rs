//! Builds the guest kernel from a Linux source tree or archive. One source and one compiler give the same bytes.

use std::collections::VecDeque;
use std::env;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use sha2::{Digest, Sha256};
use testbed_host::{HostError, Result, Step, cpus, remove};
use testbed_input::words::hex;

use super::kernel::{self, FILE_NAME, Kernel};
use super::recipe::{self, BANNER, CONFIG, RULES, SOURCES, UNUSED_TOOLS};

/// The first whose clock we have seen jump.
const OLDEST: [u32; 2] = [6, 12];
/// Where Debian and Ubuntu put the archives of their `linux-source` packages.
const ARCHIVES: &str = "/usr/src";
const PACKAGE: &str = "linux-source-6.12";
const TOOLS: [&str; 5] = ["make", "gcc", "flex", "bison", "bc"];
/// About how many files are compiled.
const FILES: usize = 750;

pub enum BuildStep<'a> {
    /// Another build holds the cache.
    Waiting,
    Unpacking(&'a Path),
    Compiling {
        done: usize,
        about: usize,
    },
}

/// Without a `source`, a kernel that is there already is kept.
pub fn build(source: Option<&Path>, show: &mut dyn FnMut(BuildStep<'_>)) -> Result<Kernel> {
    let kept = || Kernel::find().ok().filter(|_| source.is_none());
    if let Some(kernel) = kept() {
        return Ok(kernel);
    }
    let (cache, step) = (kernel::cache(), "write to the cache of kernels");
    let lock = fs::create_dir_all(&cache).and_then(|()| File::create(cache.join(".lock"))).step(step)?;
    if lock.try_lock().is_err() {
        show(BuildStep::Waiting);
        lock.lock().step(step)?;
    }
    if let Some(kernel) = kept() {
        return Ok(kernel);
    }
    let source = source.map_or_else(distributions_source, |source| Ok(source.to_owned()))?;
    check_tools()?;
    let (tree, target) = (cache.join("source"), cache.join(FILE_NAME));
    remove(&tree).and_then(|()| fs::create_dir(&tree)).step(step)?;
    show(BuildStep::Unpacking(&source));
    let built = unpack(&source, &tree).and_then(|()| compile(&tree, show)).and_then(|()| {
        keep_notices(&source, &tree, &cache)
            .and_then(|()| fs::rename(tree.join("stripped"), &target))
            .step(step)
    });
    let _ = remove(&tree);
    built.and_then(|()| Kernel::open(&target))
}

fn numbers(text: &str) -> Vec<u32> {
    text.split(|c: char| !c.is_ascii_digit()).filter_map(|number| number.parse().ok()).collect()
}

/// The newest that will do.
fn distributions_source() -> Result<PathBuf> {
    let version = |path: &Path| {
        let (version, _) = path.file_name()?.to_str()?.strip_prefix("linux-source-")?.split_once(".tar.")?;
        Some(numbers(version)).filter(|version| version[..] >= OLDEST[..])
    };
    let archives = fs::read_dir(ARCHIVES).into_iter().flatten().flatten().map(|entry| entry.path());
    archives.filter_map(|path| Some((version(&path)?, path))).max().map(|(_, path)| path).ok_or_else(|| {
        HostError::new(format!("{ARCHIVES} has no source of Linux {}.{} or later", OLDEST[0], OLDEST[1])).remedy(format!(
            "on Debian, run `sudo apt-get install {PACKAGE} flex bison bc`; elsewhere, give --source an archive from kernel.org"
        ))
    })
}

fn check_tools() -> Result<()> {
    let folders: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    let missing: Vec<_> =
        TOOLS.into_iter().filter(|tool| folders.iter().all(|folder| !folder.join(tool).exists())).collect();
    match missing.is_empty() {
        true => Ok(()),
        false => Err(HostError::new(format!("building the kernel needs {}", missing.join(", ")))
            .remedy(format!("on Debian, run `sudo apt-get install {}`", missing.join(" ")))),
    }
}

/// A tree is copied, since the build writes to it.
fn unpack(source: &Path, tree: &Path) -> Result<()> {
    let source = std::path::absolute(source).step("find the source")?;
    let mut command = Command::new(if source.is_dir() { "cp" } else { "tar" });
    match source.is_dir() {
        true => command.arg("-R").arg(source.join(".")).arg("."),
        false => command.args(["--strip-components=1", "--no-same-owner", "-xf"]).arg(&source),
    };
    run(&mut command, tree, |_| {})?;
    let makefile = fs::read_to_string(tree.join("Makefile")).unwrap_or_default();
    let field = |name| makefile.lines().find_map(|line| numbers(line.strip_prefix(name)?).pop());
    match [field("VERSION ="), field("PATCHLEVEL =")] {
        [Some(major), Some(minor)] if [major, minor] >= OLDEST => Ok(()),
        _ => Err(HostError::new(format!(
            "{} is not the source of Linux {}.{} or later",
            source.display(),
            OLDEST[0],
            OLDEST[1]
        ))),
    }
}

fn compile(tree: &Path, show: &mut dyn FnMut(BuildStep<'_>)) -> Result<()> {
    let make = |target: &str| {
        let mut command = Command::new("make");
        command.env_clear().envs(env::var_os("PATH").map(|path| ("PATH", path))).envs(BANNER);
        command.args(UNUSED_TOOLS).args([
            "ARCH=um",
            "SUBARCH=x86_64",
            "LOCALVERSION=",
            "KCONFIG_ALLCONFIG=testbed-options",
            &format!("-j{}", cpus()),
            target,
        ]);
        command
    };
    if tree.join(".config").exists() {
        run(&mut make("mrproper"), tree, |_| {})?;
    }
    let add = || {
        fs::write(
            tree.join("testbed-options"),
            format!("{CONFIG}CONFIG_LOCALVERSION=\"-{}\"\n", recipe::name()),
        )?;
        SOURCES.iter().try_for_each(|(path, text)| fs::write(tree.join(path), text))?;
        RULES.iter().try_for_each(|(folder, rule)| {
            writeln!(File::options().append(true).open(tree.join(folder).join("Makefile"))?, "{rule}")
        })
    };
    add().step("add to the kernel's source")?;
    run(&mut make("allnoconfig"), tree, |_| {})?;
    let mut done = 0;
    run(&mut make("linux"), tree, |line| {
        if line.starts_with("  CC ") {
            done += 1;
            show(BuildStep::Compiling { done, about: FILES.max(done + 1) });
        }
    })?;
    run(Command::new("strip").args(["-o", "stripped", "linux"]), tree, |_| {})
}

/// What the kernel's licence asks of a package that carries it.
fn keep_notices(source: &Path, tree: &Path, cache: &Path) -> io::Result<()> {
    let notices = cache.join("notices");
    fs::create_dir_all(&notices)?;
    for name in
        ["COPYING", "LICENSES/preferred/GPL-2.0", "LICENSES/exceptions/Linux-syscall-note"].map(Path::new)
    {
        fs::copy(tree.join(name), notices.join(name.file_name().unwrap_or_default()))?;
    }
    let hash =
        fs::read(source).map_or_else(|_| "(a tree)".to_owned(), |archive| hex(&Sha256::digest(archive)));
    fs::write(
        notices.join("SOURCE"),
        format!("{hash}  {}\n", source.file_name().unwrap_or_default().display()),
    )
}

/// Shows `each` the lines that a program prints, and keeps the last of them for the error.
fn run(command: &mut Command, folder: &Path, mut each: impl FnMut(&str)) -> Result<()> {
    let (program, mut last) = (command.get_program().display().to_string(), VecDeque::new());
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
