//! The person who typed the command, who under sudo is not the one we run as.

use std::env;
use std::ffi::CString;
use std::fs::{self, DirEntry, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use nix::fcntl::AtFlags;
use nix::unistd::{self, Gid, Uid, User};
use serde::{Deserialize, Serialize};
use testbed_host::alias;

/// Where people install programs of their own. sudo drops these from `PATH`.
const PERSONAL_PATH: [&str; 4] = [".cargo/bin", ".local/bin", "go/bin", "bin"];

const ROOTS_CACHE: &str = "/var/cache/testbed";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub name: Option<String>,
    pub home: PathBuf,
    /// We are root on this user's behalf.
    pub through_sudo: bool,
}

impl Caller {
    pub fn detect() -> Self {
        let Some((uid, gid)) = testbed_input::sudo_ids() else {
            let uid = unistd::geteuid().as_raw();
            let gid = unistd::getegid().as_raw();
            let home = env::home_dir().unwrap_or_default();
            let groups = unistd::getgroups().unwrap_or_default().into_iter().map(Gid::as_raw).collect();
            return Self { uid, gid, groups, name: None, home, through_sudo: false };
        };
        let user = User::from_uid(Uid::from_raw(uid)).ok().flatten();
        let listed =
            |user: &User| unistd::getgrouplist(&CString::new(&*user.name).ok()?, Gid::from_raw(gid)).ok();
        let groups =
            user.as_ref().and_then(listed).unwrap_or_default().into_iter().map(Gid::as_raw).collect();
        let (name, home) = user.map_or((None, PathBuf::from("/")), |user| (Some(user.name), user.dir));
        Self { uid, gid, groups, name, home, through_sudo: true }
    }

    /// The caller's name, or else their number.
    pub fn user_name(&self) -> String {
        let listed = || Some(User::from_uid(Uid::from_raw(self.uid)).ok()??.name);
        self.name.clone().or_else(listed).unwrap_or_else(|| self.uid.to_string())
    }

    /// From now on this thread opens and creates files as the caller. It keeps root's other powers.
    pub fn own_new_files(&self) -> nix::Result<()> {
        if self.through_sudo {
            unistd::setgroups(&self.groups.iter().copied().map(Gid::from_raw).collect::<Vec<_>>())?;
            unistd::setfsgid(Gid::from_raw(self.gid));
            unistd::setfsuid(Uid::from_raw(self.uid));
        }
        Ok(())
    }

    /// Makes the whole process the caller's, for good.
    pub fn give_up_root(&mut self) -> nix::Result<()> {
        self.own_new_files()?;
        if std::mem::take(&mut self.through_sudo) {
            unistd::setgid(Gid::from_raw(self.gid))?;
            unistd::setuid(Uid::from_raw(self.uid))?;
        }
        Ok(())
    }

    /// Whether root's powers are real, and the caller's processes must not get them.
    /// Inside a guest kernel they are not.
    pub fn is_apart_from_root(&self) -> bool {
        self.through_sudo && testbed_input::sudo_ids().is_some()
    }

    /// Does `work` with root's access to files, if we have given that up.
    pub fn as_root<T>(&self, work: impl FnOnce() -> T) -> T {
        let group = unistd::setfsgid(unistd::getegid());
        let result = self.as_user(unistd::geteuid().as_raw(), work);
        unistd::setfsgid(group);
        result
    }

    /// Does `work` with this user's access to files.
    pub fn as_user<T>(&self, uid: u32, work: impl FnOnce() -> T) -> T {
        let before = unistd::setfsuid(Uid::from_raw(uid));
        let result = work();
        unistd::setfsuid(before);
        result
    }

    /// Gives the caller what others have made in `folder` since then.
    ///
    /// The caller can change the tree meanwhile. So each entry is opened once, in place, and all else is done
    /// through that descriptor. What could have been linked or moved in from elsewhere is left alone,
    /// as is what cannot be opened.
    pub fn take_over(&self, folder: &File, since: SystemTime) {
        /// Files are dated by a clock that lags.
        const SLACK: Duration = Duration::from_secs(1);
        let Ok(device) = folder.metadata().map(|facts| facts.dev()) else { return };
        let open = |entry: DirEntry| {
            File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(entry.path())
        };
        let list = |folder: File| Some((fs::read_dir(alias(&folder)).ok()?, folder));
        let mut stack = Vec::from_iter(folder.try_clone().ok().and_then(list));
        while let Some((entries, _)) = stack.last_mut() {
            let Some(entry) = entries.next() else {
                stack.pop();
                continue;
            };
            let Ok((facts, file)) = entry.and_then(open).and_then(|file| Ok((file.metadata()?, file))) else {
                continue;
            };
            let is_from_elsewhere = facts.created().is_ok_and(|made| made + SLACK < since)
                || (facts.created().is_err() && !facts.is_dir() && facts.nlink() > 1)
                || (facts.is_dir() && facts.dev() != device);
            if facts.uid() != self.uid && !is_from_elsewhere {
                let _ = unistd::fchownat(
                    &file,
                    "",
                    Some(self.uid.into()),
                    Some(self.gid.into()),
                    AtFlags::AT_EMPTY_PATH,
                );
            }
            if facts.is_dir() && (facts.uid() == self.uid || !is_from_elsewhere) {
                stack.extend(list(file));
            }
        }
    }

    /// Where unpacked images are kept. Root runs what is in them,
    /// so under sudo that is not the caller's own cache.
    pub fn cache_for_images(&self) -> PathBuf {
        let own = testbed_input::cache_folder();
        if self.is_apart_from_root() && !is_roots_alone(&own) { ROOTS_CACHE.into() } else { own }
    }

    /// Where a node's programs are looked for. Root does not look among the caller's own.
    pub fn search_path(&self, is_privileged: bool) -> Vec<PathBuf> {
        let path = env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
        let has_personal = self.through_sudo && !(is_privileged && self.is_apart_from_root());
        let personal = PERSONAL_PATH.iter().filter(|_| has_personal).map(|folder| self.home.join(folder));
        // A node has a working folder of its own, so relative entries would mean something else there.
        env::split_paths(&path)
            .filter_map(|folder| std::path::absolute(folder).ok())
            .chain(personal)
            .collect()
    }
}

/// Whether only root can make or replace `path`.
fn is_roots_alone(path: &Path) -> bool {
    const STICKY: u32 = 0o1000;
    let mut existing =
        path.ancestors().filter_map(|above| above.symlink_metadata().ok()).enumerate().peekable();
    existing.peek().is_some()
        && existing.all(|(height, facts)| {
            // In a folder like /tmp others cannot replace what is there, but they can make what is not.
            facts.is_dir()
                && facts.uid() == 0
                && (facts.mode() & 0o022 == 0 || (height > 0 && facts.mode() & STICKY != 0))
        })
}
