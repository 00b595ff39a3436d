//! Builds the guest kernel from a Linux source tree or archive.
//! One source and one set of tools give the same bytes.

mod blank_disk;
mod source;
mod tools;

use std::env;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use sha2::{Digest, Sha256};
use testbed_host::{HostError, Result, Step, cpus, remove};
use testbed_input::words::hex;

pub use self::source::{PINNED_SHA256, PINNED_URL};
use self::tools::run;
use super::kernel::{self, FILE_NAME, Kernel};
use super::recipe::{self, BANNER, CONFIG, PATCHES, RULES, SERIES, SOURCES, UNUSED_TOOLS};

/// About how many files are compiled.
const FILES: usize = 960;
/// In the cache: a link to the source, which `make dist` puts beside the packages.
const SOURCE_LINK: &str = "built-from";

pub enum BuildStep<'a> {
    /// Another build holds the cache.
    Waiting,
    Unpacking(&'a Path),
    /// A later release than the recipe's own does not have these options of the configuration.
    Lacking(&'a str),
    Compiling {
        done: usize,
        about: usize,
    },
}

/// Without a `source`, a kernel that is there already is kept. A new one is then built from the
/// distribution's source, or else from the archive that `download` returns.
pub fn build(
    source: Option<&Path>,
    download: &dyn Fn() -> Result<PathBuf>,
    show: &mut dyn FnMut(BuildStep<'_>),
) -> Result<Kernel> {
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
    tools::check()?;
    let source = source.map(Path::to_owned).or_else(source::of_distribution).map_or_else(download, Ok)?;
    let tree = cache.join("source");
    let target = cache.join(FILE_NAME);
    remove(&tree).and_then(|()| fs::create_dir(&tree)).step(step)?;
    let built = build_in(&tree, &source, show).and_then(|built| {
        keep_notices(&source, &tree, &cache).and_then(|()| fs::rename(built, &target)).step(step)
    });
    let _ = remove(&tree);
    built.and_then(|()| Kernel::open(&target))
}

/// Returns the kernel's file, within `tree`.
fn build_in(tree: &Path, source: &Path, show: &mut dyn FnMut(BuildStep<'_>)) -> Result<PathBuf> {
    show(BuildStep::Unpacking(source));
    let is_own_series = source::unpack(source, tree)? == SERIES;
    if tree.join(".config").exists() {
        run(&mut make("mrproper"), tree, |_| {})?;
    }
    if is_own_series {
        apply_patches(tree)?;
        add_rules(tree, recipe::rules_for_node_clocks()).step("add to the kernel's makefiles")?;
    }
    add_sources(tree).step("add to the kernel's source")?;
    blank_disk::add_to(tree)?;

    run(&mut make("allnoconfig"), tree, |_| {})?;
    match options_left_out(tree).step("read the kernel's configuration")?.join(", ") {
        missing if missing.is_empty() => {}
        missing if is_own_series => {
            return Err(HostError::new(format!("this source of Linux lacks {missing}")));
        }
        missing => show(BuildStep::Lacking(&missing)),
    }
    let mut done = 0;
    run(&mut make("linux"), tree, |line| {
        if line.starts_with("  CC ") {
            done += 1;
            show(BuildStep::Compiling { done, about: FILES.max(done + 1) });
        }
    })?;
    run(Command::new("strip").args(["-o", "stripped", "linux"]), tree, |_| {})?;
    Ok(tree.join("stripped"))
}

fn make(target: &str) -> Command {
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
}

fn apply_patches(tree: &Path) -> Result<()> {
    fs::write(tree.join("testbed.patch"), PATCHES.concat()).step("write the kernel's patches")?;
    run(Command::new("patch").args(["--force", "--strip=1", "--input=testbed.patch"]), tree, |_| {})
        .map_err(|error| error.remedy(format!("give --source an unchanged release, such as {PINNED_URL}")))
}

fn add_sources(tree: &Path) -> io::Result<()> {
    fs::write(
        tree.join("testbed-options"),
        format!("{CONFIG}CONFIG_LOCALVERSION=\"-{}\"\n", recipe::name()),
    )?;
    SOURCES.iter().try_for_each(|(path, text)| fs::write(tree.join(path), text))?;
    add_rules(tree, RULES.iter().copied())
}

fn add_rules(tree: &Path, mut rules: impl Iterator<Item = (&'static str, impl Display)>) -> io::Result<()> {
    rules.try_for_each(|(folder, rule)| {
        writeln!(File::options().append(true).open(tree.join(folder).join("Makefile"))?, "{rule}")
    })
}

/// The kernel's tools drop an option that they do not know, or whose conditions are not met, without a word.
fn options_left_out(tree: &Path) -> io::Result<Vec<&'static str>> {
    let chosen = fs::read_to_string(tree.join(".config"))?;
    let wanted = CONFIG.lines().filter(|line| line.starts_with("CONFIG_"));
    let missing = wanted.filter(|&option| chosen.lines().all(|line| line != option));
    Ok(missing.map(|option| option.trim_end_matches("=y")).collect())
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
    )?;
    remove(&cache.join(SOURCE_LINK))?;
    symlink(std::path::absolute(source)?, cache.join(SOURCE_LINK))
}
