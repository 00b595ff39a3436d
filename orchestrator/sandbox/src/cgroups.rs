//! Limits on what a node's processes take, through control groups of either version.
//!
//! The run has one group in each hierarchy that it needs, and each limited node has one within that.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, umount2};
use testbed_host::{HostError, Result, Step, alias};
use testbed_model::scenario::Quota;

use super::claim::Claim;
use super::mounts::{bind_anew, hold, make_read_only, mount_memory};

/// The default period of 100 ms would let a node run in bursts longer than most round trips.
const PERIOD_US: f64 = 10_000.0;
/// The kernel's least.
const LEAST_QUOTA_US: f64 = 1000.0;
/// Where programs look for their limits.
const USUAL_PLACE: &str = "/sys/fs/cgroup";
const REMEDY: &str = "run under sudo, or in a control group of your own (systemd-run --user --scope -p \
    Delegate=yes); or remove `limits`";

/// A mounted tree of groups.
#[derive(Clone, Debug, PartialEq)]
struct Hierarchy {
    /// In version 2 there are none here.
    controllers: Vec<String>,
    mount_point: PathBuf,
    /// The group that we are in.
    own: PathBuf,
}

/// Goes by the two files of these names in `/proc/self`.
fn hierarchies(mountinfo: &str, cgroup: &str) -> Vec<Hierarchy> {
    let hierarchy = |line: &str| {
        let (names, own) = line.split_once(':')?.1.split_once(':')?;
        let controllers: Vec<_> = names.split_terminator(',').map(str::to_owned).collect();
        mountinfo.lines().find_map(|line| {
            let (mount, filesystem) = line.split_once(" - ")?;
            let (mount, filesystem): (Vec<_>, Vec<_>) =
                (mount.split(' ').collect(), filesystem.split(' ').collect());
            let is_it = match controllers.first() {
                None => filesystem[0] == "cgroup2",
                Some(first) => {
                    filesystem[0] == "cgroup" && filesystem.get(2)?.split(',').any(|option| option == first)
                }
            };
            let mount_point = PathBuf::from(mount.get(4).filter(|_| is_it)?);
            let own = mount_point.join(Path::new(own).strip_prefix(mount[3]).ok()?);
            Some(Hierarchy { controllers: controllers.clone(), mount_point, own })
        })
    };
    cgroup.lines().filter_map(hierarchy).collect()
}

fn own_hierarchies() -> Vec<Hierarchy> {
    let [mountinfo, cgroup] = ["mountinfo", "cgroup"]
        .map(|name| fs::read_to_string(format!("/proc/self/{name}")).unwrap_or_default());
    hierarchies(&mountinfo, &cgroup)
}

/// The groups that this process is in.
pub(super) fn own_groups() -> impl Iterator<Item = PathBuf> {
    own_hierarchies().into_iter().map(|tree| tree.own)
}

impl Hierarchy {
    fn is_v2(&self) -> bool {
        self.controllers.is_empty()
    }

    /// In version 2 a group that has processes cannot hand controllers down,
    /// so ours goes beside the one we are in.
    fn parent(&self) -> &Path {
        self.own
            .parent()
            .filter(|above| self.is_v2() && above.starts_with(&self.mount_point))
            .unwrap_or(&self.own)
    }

    /// Has each group from the top down to `group` hand `controller` down. systemd does so only once a unit
    /// needs it.
    fn enable(&self, controller: &str, group: &Path) -> io::Result<()> {
        let has_it = |group: &&Path| {
            fs::read_to_string(group.join("cgroup.subtree_control"))
                .is_ok_and(|names| names.split_whitespace().any(|name| name == controller))
        };
        let above =
            group.ancestors().take_while(|group| self.is_v2() && group.starts_with(&self.mount_point));
        let lacking: Vec<_> = above.take_while(|group| !has_it(group)).collect();
        lacking
            .iter()
            .rev()
            .try_for_each(|group| write(group, "cgroup.subtree_control", format!("+{controller}")))
    }
}

fn write(group: &Path, name: &str, value: impl ToString) -> io::Result<()> {
    io::Write::write_all(
        &mut File::options().write(true).open(group.join(name))?,
        value.to_string().as_bytes(),
    )
}

/// The files in a group go with it.
fn remove(group: &Path) -> io::Result<()> {
    for entry in fs::read_dir(group)?.flatten() {
        let _ = fs::remove_dir(entry.path());
    }
    fs::remove_dir(group)
}

#[derive(Default)]
pub(super) struct Cgroups {
    /// Each with the run's group in it, if it has one.
    trees: Vec<(Hierarchy, Option<Claim>)>,
    /// Indices of those.
    cpu: Option<usize>,
    memory: Option<usize>,
}

impl Cgroups {
    pub fn create(quotas: &[Quota]) -> Result<Self> {
        let mut this = Self::default();
        if quotas.iter().all(|quota| *quota == Quota::default()) {
            return Ok(this);
        }
        this.trees = own_hierarchies().into_iter().map(|tree| (tree, None)).collect();
        let mut make = || {
            this.cpu =
                quotas.iter().any(|quota| quota.cpu.is_some()).then(|| this.make("cpu")).transpose()?;
            this.memory =
                quotas.iter().any(|quota| quota.memory.is_some()).then(|| this.make("memory")).transpose()?;
            Ok(())
        };
        make().inspect_err(|_| this.remove()).map_err(|error: HostError| error.remedy(REMEDY))?;
        Ok(this)
    }

    /// Gives the run a group that has `controller`, and returns the index of its tree.
    fn make(&mut self, controller: &str) -> Result<usize> {
        let find = |is_it: &dyn Fn(&Hierarchy) -> bool| self.trees.iter().position(|(tree, _)| is_it(tree));
        let index = find(&|tree| tree.controllers.iter().any(|name| name == controller))
            .or_else(|| find(&Hierarchy::is_v2));
        let absent = || {
            HostError::new(format!(
                "`limits` cannot be enforced: no control group here can limit {controller}"
            ))
        };
        let index = index.ok_or_else(absent)?;
        let (tree, claim) = &mut self.trees[index];
        let mut make = || {
            let claim = match claim {
                Some(claim) => claim,
                None => claim.insert(Claim::make(tree.parent(), remove)?),
            };
            tree.enable(controller, &claim.path)
        };
        make().step(format_args!("enforce `limits` on {controller} in {}", tree.parent().display()))?;
        Ok(index)
    }

    /// Removes the run's control groups, whose processes must have ended.
    /// What cannot be removed now, the next run removes.
    pub fn remove(&self) {
        for claim in self.trees.iter().filter_map(|(_, claim)| claim.as_ref()) {
            let _ = remove(&claim.path);
        }
    }

    /// Makes a node's groups.
    pub fn confine(&self, node: &str, quota: Quota) -> io::Result<Confinement> {
        let mut confinement = Confinement::default();
        if quota != Quota::default() {
            confinement.groups = self.trees.iter().map(|(tree, _)| tree.clone()).collect();
        }
        let mut enter = |index: usize| {
            let (tree, claim) = &self.trees[index];
            // A node could have the name of one of the group's files.
            let path = claim.as_ref().ok_or(io::ErrorKind::NotFound)?.path.join(format!("node-{node}"));
            fs::create_dir_all(&path)?;
            confinement.procs_files.push(File::options().write(true).open(path.join("cgroup.procs"))?);
            confinement.groups[index].own = path.clone();
            Ok::<_, io::Error>((path, tree.is_v2()))
        };
        let (mut throttling, mut kills) = (None, None);
        if let Some((index, share)) = self.cpu.zip(quota.cpu) {
            let (path, is_v2) = enter(index)?;
            let period = PERIOD_US.max(LEAST_QUOTA_US / share).ceil();
            let quota = (period * share).round();
            match is_v2 {
                true => write(&path, "cpu.max", format!("{quota} {period}"))?,
                false => write(&path, "cpu.cfs_period_us", period)
                    .and_then(|()| write(&path, "cpu.cfs_quota_us", quota))?,
            }
            throttling = Some(File::open(path.join("cpu.stat"))?);
        }
        if let Some((index, bytes)) = self.memory.zip(quota.memory) {
            let (path, is_v2) = enter(index)?;
            let ([limit, swap, events], no_swap) = match is_v2 {
                true => (["memory.max", "memory.swap.max", "memory.events"], 0),
                false => {
                    (["memory.limit_in_bytes", "memory.memsw.limit_in_bytes", "memory.oom_control"], bytes.0)
                }
            };
            write(&path, limit, bytes.0)?;
            if path.join(swap).exists() {
                write(&path, swap, no_swap)?;
            }
            kills = Some(File::open(path.join(events))?);
        }
        Ok(Confinement { throttling, kills, ..confinement })
    }
}

/// A node's groups. They are held open, since the node cannot write to them through its own `/sys`.
#[derive(Default)]
pub(super) struct Confinement {
    /// A process joins a group by writing 0 to its `cgroup.procs`.
    pub procs_files: Vec<File>,
    /// Every hierarchy, with the group that its programs are in. A node with no limits has none.
    groups: Vec<Hierarchy>,
    throttling: Option<File>,
    kills: Option<File>,
}

/// A node's groups as a container has them: each at the top of its hierarchy.
pub(super) struct View<'a> {
    groups: Vec<(&'a Hierarchy, File)>,
    hosts: File,
}

impl View<'_> {
    pub fn show(&self) -> io::Result<()> {
        if self.groups.iter().all(|(tree, _)| tree.mount_point != Path::new(USUAL_PLACE)) {
            mount_memory(USUAL_PLACE, 0o755)?;
        }
        for (tree, group) in &self.groups {
            bind_anew(group, &tree.mount_point).and_then(|()| make_read_only(&tree.mount_point))?;
            // Controllers that share a hierarchy each have a link to it.
            // One that is alone has its name already.
            for name in &tree.controllers {
                let _ = std::os::unix::fs::symlink(&tree.mount_point, Path::new(USUAL_PLACE).join(name));
            }
        }
        // Though covered, the host's mounts are listed first, and in version 1 the JVM would go by them.
        // Without root they must stay, but then it is version 2.
        let _ = umount2(&alias(&self.hosts), MntFlags::MNT_DETACH);
        Ok(())
    }
}

fn counter(file: Option<&File>, name: &str) -> Option<u64> {
    let mut text = [0; 1024];
    let length = std::os::unix::fs::FileExt::read_at(file?, &mut text, 0).ok()?;
    str::from_utf8(&text[..length])
        .ok()?
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
}

impl Confinement {
    /// Takes hold of the groups, while the host's `/sys` is still in sight.
    pub fn view(&self) -> io::Result<Option<View<'_>>> {
        let usual = self.groups.iter().filter(|tree| tree.mount_point.starts_with(USUAL_PLACE));
        let groups: Vec<_> = usual.map(|tree| Ok((tree, hold(&tree.own)?))).collect::<io::Result<_>>()?;
        (!groups.is_empty()).then(|| Ok(View { groups, hosts: hold(USUAL_PLACE)? })).transpose()
    }

    /// How long the CPU limit has held the node back so far.
    pub fn throttled_s(&self) -> f64 {
        let read = |name| counter(self.throttling.as_ref(), name);
        read("throttled_time").or_else(|| Some(read("throttled_usec")? * 1000)).unwrap_or(0) as f64 / 1e9
    }

    /// How many of its processes the memory limit has killed so far.
    pub fn kills(&self) -> u64 {
        counter(self.kills.as_ref(), "oom_kill").unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_runs_group_is_within_ours_in_version_1_and_beside_it_with_its_controller_in_version_2() {
        let root = tempfile::tempdir().unwrap();
        let files =
            ["", "users", "users/me"].map(|group| root.path().join(group).join("cgroup.subtree_control"));
        fs::create_dir_all(root.path().join("users/me/session")).unwrap();
        for (file, names) in files.iter().zip(["cpu memory\n", "", ""]) {
            fs::write(file, names).unwrap();
        }
        let mounts = format!(
            "30 24 0:26 /outer /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct\n31 24 0:27 / {} rw \
             shared:4 - cgroup2 none rw",
            root.path().display()
        );
        let [v1, v2] = &hierarchies(&mounts, "2:cpu,cpuacct:/outer/us\n0::/users/me/session\n")[..] else {
            panic!()
        };
        assert_eq!(
            (v1.parent(), v2.parent()),
            ("/sys/fs/cgroup/cpu/us".as_ref(), &*root.path().join("users/me"))
        );
        v2.enable("cpu", v2.parent()).unwrap();
        assert_eq!(files.map(|file| fs::read_to_string(file).unwrap()), ["cpu memory\n", "+cpu", "+cpu"]);
    }
}
