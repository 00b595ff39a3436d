//! Finds the guest kernel.

use std::path::{Path, PathBuf};
use std::{env, fs};

use regex::bytes::Regex;
use sha2::{Digest, Sha256};
use testbed_host::{HostError, Result, Step};
use testbed_input::cache_folder;
use testbed_input::words::hex;

use super::recipe;

pub(super) const FILE_NAME: &str = "linux";
const VARIABLE: &str = "TESTBED_KERNEL";
const BUILD: &str = "build it once with `testbed kernel build`";

pub(super) fn cache() -> PathBuf {
    cache_folder().join("kernel").join(recipe::name())
}

pub struct Kernel {
    pub path: PathBuf,
    /// Its release, and the start of its SHA-256.
    pub name: String,
}

impl Kernel {
    /// The one that `TESTBED_KERNEL` names, or else the caller's own build,
    /// or else the one that came with testbed.
    pub fn find() -> Result<Self> {
        if !cfg!(target_arch = "x86_64") {
            return Err(HostError::new("the virtual clock needs an x86-64 host")
                .remedy("use `--clock real`, or `--engine sim`"));
        }
        if let Some(path) = env::var_os(VARIABLE).filter(|path| !path.is_empty()) {
            return Self::open(path.as_ref())
                .map_err(|error| error.remedy(format!("correct {VARIABLE}, or unset it and {BUILD}")));
        }
        let installed =
            env::current_exe().ok().and_then(|program| Some(program.parent()?.parent()?.join("lib/testbed")));
        let mut paths = [cache()].into_iter().chain(installed).map(|folder| folder.join(FILE_NAME));
        let path = paths
            .find(|path| path.exists())
            .ok_or_else(|| HostError::new("the virtual clock needs its guest kernel"));
        path.and_then(|path| Self::open(&path)).map_err(|error| error.remedy(BUILD))
    }

    /// What users of a guest from a later release must know.
    pub fn warning(&self) -> Option<String> {
        let [major, minor] = recipe::SERIES;
        (!self.name.starts_with(&format!("{major}.{minor}."))).then(|| {
            format!("the guest kernel is not Linux {major}.{minor}, and so lacks {}", recipe::UNPATCHED_LACKS)
        })
    }

    pub(super) fn open(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).step(format_args!("read the guest kernel {}", path.display()))?;
        let banner = Regex::new(&format!(r"(?-u)Linux version (\S+-{}) ", recipe::name()))
            .expect("the pattern is valid");
        let foreign = || {
            HostError::new(format!("{} is not a guest kernel for this release of testbed", path.display()))
        };
        let release = String::from_utf8_lossy(&banner.captures(&bytes).ok_or_else(foreign)?[1]).into_owned();
        Ok(Self {
            path: std::path::absolute(path).step("find the guest kernel")?,
            name: format!("{release} {}", hex(&Sha256::digest(&bytes)[..8])),
        })
    }
}
