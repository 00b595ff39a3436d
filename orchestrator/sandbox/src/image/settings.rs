//! What an image's configuration says of how it is to run, as the OCI's specification has it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};
use testbed_director::program::{EntryPoint, Environment};

use crate::{Account, User};

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// The real-time signals, as the C library numbers them.
const REAL_TIME: [(&str, i32); 2] = [("RTMIN", 34), ("RTMAX", 64)];
const LONGEST_TABLE: u64 = 4_000_000;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Settings {
    #[serde(flatten)]
    entry_point: EntryPoint,
    env: Option<Vec<String>>,
    working_dir: Option<PathBuf>,
    user: Option<String>,
    stop_signal: Option<String>,
}

#[derive(Deserialize)]
struct Configuration {
    config: Option<Settings>,
    #[serde(flatten)]
    platform: Platform,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Platform {
    os: Option<String>,
    architecture: Option<String>,
}

impl Platform {
    /// Says why programs for it cannot run here, if they cannot.
    pub fn check(&self) -> Result<(), String> {
        let (ours, emulator) = names(std::env::consts::ARCH);
        let os = self.os.as_deref().unwrap_or("linux");
        let architecture = self.architecture.as_deref().unwrap_or(ours);
        let runs = architecture == ours
            || (architecture, ours) == ("386", "amd64")
            || Path::new(&format!("/proc/sys/fs/binfmt_misc/qemu-{}", names(architecture).1)).exists();
        if os == "linux" && runs {
            return Ok(());
        }
        Err(format!("it is for {os}/{architecture}, and this host is linux/{ours} ({emulator})"))
    }

    pub fn is_native(&self) -> bool {
        self.check().is_ok()
            && self.architecture.as_deref().is_none_or(|name| name == names(std::env::consts::ARCH).0)
    }
}

/// An architecture's name in images, and to Linux.
fn names(either: &str) -> (&str, &str) {
    let differing = [("amd64", "x86_64"), ("arm64", "aarch64"), ("ppc64le", "powerpc64")];
    differing.into_iter().find(|names| names.0 == either || names.1 == either).unwrap_or((either, either))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unpacked {
    pub root: PathBuf,
    /// The image's user, if the image's files have their own owners.
    pub account: Option<Account>,
    pub stop_signal: i32,
    pub is_32_bit: bool,
    entry_point: EntryPoint,
    env: Environment,
    work_dir: Option<PathBuf>,
}

impl Unpacked {
    /// Fails with what is wrong with the image.
    pub(super) fn read(configuration: &[u8], root: PathBuf, has_owners: bool) -> Result<Self, String> {
        let Configuration { config, platform } =
            serde_json::from_slice(configuration).map_err(|error| error.to_string())?;
        platform.check()?;
        let Settings { entry_point, env, working_dir, user, stop_signal } = config.unwrap_or_default();
        let User { account, home, .. } = find_user(&root, user.as_deref().unwrap_or_default())
            .map_err(|lack| format!("its USER names the {lack}, which it does not have"))?;
        let own = env.iter().flatten().filter_map(|setting| setting.split_once('='));
        let env = [("PATH", DEFAULT_PATH), ("HOME", &*home)].into_iter().chain(own);
        let signal = stop_signal.filter(|name| !name.is_empty()).unwrap_or_else(|| "TERM".to_owned());
        Ok(Self {
            account: has_owners.then_some(account),
            stop_signal: signal_number(&signal)
                .ok_or_else(|| format!("its STOPSIGNAL, `{signal}`, is no signal"))?,
            is_32_bit: platform.architecture.as_deref() == Some("386"),
            entry_point,
            env: env.map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            work_dir: working_dir
                .filter(|dir| !dir.as_os_str().is_empty())
                .map(|dir| Path::new("/").join(dir)),
            root,
        })
    }

    /// Has it run as another of its users. Fails as [`User::find`] does.
    pub(super) fn change_user(&mut self, wanted: &str) -> Result<(), String> {
        let User { account, home, .. } = find_user(&self.root, wanted)?;
        self.account = Some(account);
        // The first is the user's home. An image that sets the variable itself has the last word.
        for (_, value) in self.env.iter_mut().filter(|(name, _)| name == "HOME").take(1) {
            value.clone_from(&home);
        }
        Ok(())
    }

    pub fn entry_point(&self) -> &EntryPoint {
        &self.entry_point
    }

    pub fn environment(&self) -> Environment {
        self.env.clone()
    }

    pub fn work_dir(&self) -> Option<PathBuf> {
        self.work_dir.clone()
    }
}

/// Links lead where they would in a node.
fn read_within(root: &Path, name: &str) -> io::Result<String> {
    let how = OpenHow::new().flags(OFlag::O_RDONLY | OFlag::O_CLOEXEC).resolve(ResolveFlag::RESOLVE_IN_ROOT);
    let mut bytes = Vec::new();
    File::from(openat2(File::open(root)?, name, how)?).take(LONGEST_TABLE).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn find_user(root: &Path, wanted: &str) -> Result<User, String> {
    let [passwd, groups] =
        ["etc/passwd", "etc/group"].map(|name| read_within(root, name).unwrap_or_default());
    User::find(wanted, &passwd, &groups)
}

fn signal_number(name: &str) -> Option<i32> {
    let name = name.to_uppercase();
    let name = name.trim_start_matches("SIG");
    let real_time = REAL_TIME.iter().find_map(|(base, number)| match name.strip_prefix(base)? {
        "" => Some(*number),
        offset => number.checked_add(offset.parse().ok()?),
    });
    let named = format!("SIG{name}").parse::<Signal>().ok().map(|signal| signal as i32);
    named.or(real_time).or(name.parse().ok()).filter(|number| (1..=REAL_TIME[1].1).contains(number))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signal_is_read_in_each_form_that_docker_takes() {
        let signals = ["SIGQUIT", "int", "10", "SIGRTMIN+3", "RTMAX-1", "SIGNONE", "0"].map(signal_number);
        assert_eq!(signals, [Some(3), Some(2), Some(10), Some(37), Some(63), None, None]);
    }
}
