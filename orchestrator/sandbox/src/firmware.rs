//! The files that every node comes with: what it has in `/etc` in place of the host's, and `testbed-node`.
//!
//! They lie in memory, on a mount that only the run sees and only the keeper's user can change. So nothing of
//! them can be left behind, and root may trust them. The mount covers `/sys/firmware`: that folder is on
//! every host, only root can replace it, and a node has no use for the host's.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use nix::mount::{MsFlags, mount};
use nix::sys::stat::{Mode, umask};
use testbed_host::{Result, Step};
use testbed_model::plan::zone::Host;

use super::message::{HOME, KeeperSetup, Machine};
use super::mounts::{bind, cover, make_read_only, mount_fresh, mount_memory};

const FIRMWARE: &str = "/sys/firmware";
/// For the front of `PATH`.
pub(super) const PROGRAMS: &str = "/sys/firmware/bin";
/// The list of peers, for programs that run as root.
pub(super) const PEERS: &str = "/sys/firmware/peers.tsv";

const SHARED: [&str; 3] = ["hosts", "resolv.conf", "nsswitch.conf"];
const OWN: [&str; 2] = ["hostname", "machine-id"];
/// Folders through which names would be looked up on the host, or its namespaces entered.
const HIDDEN_FOLDERS: [&str; 3] = ["/run/nscd", "/run/netns", "/run/docker/netns"];
/// In a larger network, a node's own copy of `/etc/hosts` leaves the others to the name server.
const MOST_HOSTS_COPIED: usize = 1000;
const LOOPBACK: &str = "127.0.0.1 localhost\n::1 ip6-localhost\n";

/// The `testbed-node` that came with this `testbed`.
pub fn bundled_node() -> Option<PathBuf> {
    Some(std::env::current_exe().ok()?.with_file_name("testbed-node")).filter(|path| path.exists())
}

fn in_etc(name: &str) -> PathBuf {
    Path::new("/etc").join(name)
}

/// Whatever the caller's umask, everyone must be able to read these files.
fn readable<T>(write: impl FnOnce() -> T) -> T {
    let before = umask(Mode::from_bits_truncate(0o022));
    let result = write();
    umask(before);
    result
}

/// Makes the keeper's mounts, and leaves it working in the firmware's folder.
/// That is how an init finds the files once it has a `/sys` of its own.
pub(super) fn install(setup: &KeeperSetup) -> Result<()> {
    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).step("make mounts private")?;
    mount_fresh("proc", "/proc")?;
    keep_spare_proc()?;
    mount_memory(FIRMWARE, 0o755)
        .and_then(|()| std::env::set_current_dir(FIRMWARE))
        .and_then(|()| readable(|| write_shared(setup)))
        .step("make the files that all nodes see")?;
    // Without overlayfs, nodes lack the files that the host lacks.
    let _ = readable(add_missing);
    SHARED.iter().try_for_each(|name| cover(name, &in_etc(name)))?;
    HIDDEN_FOLDERS
        .into_iter()
        .filter(|folder| Path::new(folder).is_dir())
        .try_for_each(|folder| mount_fresh("tmpfs", folder))
}

/// Linux lets a program mount `/proc` in a user namespace of its own only if some `/proc` has none of its
/// files covered, and a node's has its boot id covered.
/// So this one lies beneath the firmware, where no path leads to it.
fn keep_spare_proc() -> Result<()> {
    let place = format!("{FIRMWARE}/proc");
    mount_memory(FIRMWARE, 0o755)
        .and_then(|()| fs::create_dir(&place))
        .step("make a place for a spare /proc")?;
    mount_fresh("proc", &place)
}

/// The file that [`show_boot_id`] needs.
pub(super) fn boot_id_file(machine: &Machine) -> PathBuf {
    format!("{FIRMWARE}/nodes/{}.boot_id", machine.name).into()
}

/// Gives a newly mounted `/proc` the node's boot id in place of the host's.
pub(super) fn show_boot_id(file: &Path) -> io::Result<()> {
    bind(file, "/proc/sys/kernel/random/boot_id")
}

fn write_shared(KeeperSetup { site, caller, passwd, .. }: &KeeperSetup) -> io::Result<()> {
    ["bin", "nodes"].into_iter().try_for_each(fs::create_dir)?;
    match bundled_node() {
        // The caller could swap the file that a link leads to, and another user may be unable to reach it.
        Some(node) if (site.has_root_programs && caller.is_apart_from_root()) || !site.users.is_empty() => {
            let mut copy = File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o755)
                .open("bin/testbed-node")?;
            if let Ok(mut original) = caller.as_user(caller.uid, || File::open(node)) {
                io::copy(&mut original, &mut copy)?;
            }
        }
        Some(node) => symlink(node, "bin/testbed-node")?,
        None => {}
    }
    fs::write("hosts", hosts_file(site.zone.hosts.iter().map(|host| (host, &host.public[..]))))?;
    fs::write("resolv.conf", format!("nameserver {}\noptions timeout:1 attempts:3\n", site.zone.server))?;
    let switch = fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    let others = switch.lines().filter(|line| !line.trim_start().starts_with("hosts"));
    fs::write("nsswitch.conf", others.chain(["hosts: files dns", ""]).collect::<Vec<_>>().join("\n"))?;
    fs::write("passwd", passwd)?;
    fs::write(PEERS, &site.peers)
}

fn hosts_file<'a>(hosts: impl Iterator<Item = (&'a Host, &'a [IpAddr])>) -> String {
    let lines = hosts.filter(|(host, _)| !host.changes_address).flat_map(|(host, addresses)| {
        addresses.iter().map(move |address| format!("{address} {}\n", host.name))
    });
    std::iter::once(LOOPBACK.to_owned()).chain(lines).collect()
}

/// Lays a layer over `/etc` if the host lacks a file that nodes need, since only what exists can be covered.
fn add_missing() -> io::Result<()> {
    let names = ["hosts", "resolv.conf"].iter().chain(&OWN);
    let missing: Vec<_> = names.filter(|name| in_etc(name).symlink_metadata().is_err()).collect();
    if missing.is_empty() {
        return Ok(());
    }
    ["etc", "etc-work"].into_iter().try_for_each(fs::create_dir)?;
    missing.into_iter().try_for_each(|name| fs::write(Path::new("etc").join(name), ""))?;
    let options = "lowerdir=/etc,upperdir=etc,workdir=etc-work";
    Ok(mount(Some("overlay"), "/etc", Some("overlay"), MsFlags::empty(), Some(options))?)
}

/// The host's users, with [`HOME`] for these. The JVM and ssh go by this file, and not by the variable.
pub(super) fn passwd_with_homes(users: &[u32]) -> String {
    let listed = fs::read("/etc/passwd").unwrap_or_default();
    let listed = String::from_utf8_lossy(&listed);
    let is_moved = |line: &&str| {
        line.split(':').nth(2).and_then(|uid| uid.parse().ok()).is_some_and(|uid| users.contains(&uid))
    };
    // A directory service may know a user whom the file does not.
    let known = users.iter().filter_map(|&uid| nix::unistd::User::from_uid(uid.into()).ok()?);
    let moved = known
        .map(|user| format!("{}:x:{}:{}::{HOME}:{}\n", user.name, user.uid, user.gid, user.shell.display()));
    moved.chain(listed.lines().filter(|line| !is_moved(line)).map(|line| format!("{line}\n"))).collect()
}

/// Shows a node the firmware, and gives it the files that tell it from the others. It must have a new `/sys`.
pub(super) fn personalise(machine: &Machine, setup: &KeeperSetup) -> Result<()> {
    bind(".", FIRMWARE).and_then(|()| make_read_only(FIRMWARE)).step("mount the files that all nodes see")?;
    let write = |name: &str, content: String| {
        let path = format!("nodes/{}.{name}", machine.name);
        let written = readable(|| File::create(&path)?.write_all(content.as_bytes()));
        written.map(|()| path).step(format_args!("write its {name}"))
    };
    let give = |name: &str, content: String| cover(write(name, content)?, &in_etc(name));
    write("boot_id", format!("{}\n", machine.boot_id))?;
    show_boot_id(&boot_id_file(machine)).step("give it a boot id")?;
    give(OWN[0], format!("{}\n", machine.name))?;
    give(OWN[1], format!("{}\n", machine.id))?;
    let hosts = &setup.site.zone.hosts;
    let own = &hosts[machine.index];
    // Only these can write to the file, or need another address for their own name.
    if machine.privileged || machine.root.is_some() || own.inner() != own.public {
        let others = hosts.iter().filter(|host| hosts.len() <= MOST_HOSTS_COPIED && host.name != own.name);
        let all = std::iter::once((own, own.inner())).chain(others.map(|host| (host, &host.public[..])));
        give("hosts", hosts_file(all))?;
    }
    machine.private.iter().try_for_each(|_| cover("passwd", &in_etc("passwd")))
}
