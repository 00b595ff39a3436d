//! Moves a node into its image, with a writable layer of its own on top.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::pivot_root;
use testbed_host::{HostError, Result, Step, alias};

use super::output::Output;
use crate::Caller;
use crate::firmware::{PEERS, boot_id_file, show_boot_id};
use crate::message::{Machine, Root};
use crate::mounts::{bind, bind_anew, hold, make_read_only, mount_fresh, mount_memory};

/// Where a node in an image finds its folder, the scenario's, the list of peers, and the shared folder.
pub const IN_IMAGE: [&str; 4] =
    ["/testbed/node", "/testbed/scenario", "/testbed/peers.tsv", "/testbed/shared"];
/// Where the host's root lies for a moment.
const OLD_ROOT: &str = ".testbed-host";
/// The node's, as they are outside the image.
const SETTINGS: [&str; 4] = ["/etc/hosts", "/etc/resolv.conf", "/etc/hostname", "/etc/machine-id"];
/// All that a node sees of the host's `/dev`, unless it is privileged.
const DEVICES: [&str; 6] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"];
const LINKS: [(&str, &str); 5] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/ptmx", "pts/ptmx"),
];
/// Through these, root could change the host without any capability.
const HOSTS_SETTINGS: [&str; 5] = ["/proc/sys", "/proc/sysrq-trigger", "/proc/irq", "/proc/bus", "/proc/fs"];

/// `layers` is the folder of all nodes' layers, and `folder` the node's own.
pub(super) fn enter(
    root: &Root,
    machine: &Machine,
    folder: &File,
    layers: &Path,
    caller: &Caller,
) -> Result<()> {
    // The scenario's folders are opened as the caller,
    // so that no link there can lead to one that only root may see.
    let open = |source: &Path| hold(source).step(format_args!("open {}", source.display()));
    let mut binds = vec![(folder.try_clone().step("open its folder")?, Path::new(IN_IMAGE[0]), true)];
    binds.push((open(PEERS.as_ref())?, IN_IMAGE[2].as_ref(), false));
    let devices = if machine.privileged { &["/dev"][..] } else { &DEVICES };
    for path in devices.iter().chain(&SETTINGS).map(Path::new).filter(|path| path.exists()) {
        binds.push((open(path)?, path, true));
    }
    binds.push((open("/sys".as_ref())?, "/sys".as_ref(), machine.privileged));
    let sources = root.volumes.iter().map(|volume| volume.source.as_deref().map(open).transpose());
    let sources = sources.collect::<Result<Vec<_>>>()?;

    let build = || {
        let merged = lay_over(root, &layers.join(&machine.name), machine.port, caller)?;
        // Every path from here on is the image's, so that no link in it can lead to the host's files.
        pivot_root(&merged, &merged.join(OLD_ROOT)).step("enter its image")?;
        fs::create_dir_all("/proc").step("make /proc")?;
        mount_proc(machine.privileged).step("mount /proc")?;
        make_dev().step("make its /dev")?;
        // The node's own folders are held before any volume can cover them.
        for (volume, source) in root.volumes.iter().zip(sources) {
            let source = source.map_or_else(|| hold_own(&volume.target), Ok)?;
            binds.push((source, &volume.target, volume.is_writable));
        }
        for (source, target, is_writable) in &binds {
            bind_anew(source, target)
                .and_then(|()| if *is_writable { Ok(()) } else { make_read_only(target) })
                .and_then(|()| {
                    if *target == Path::new("/dev") { mount_memory("/dev/shm", 0o1777) } else { Ok(()) }
                })
                .step(format_args!("mount {}", target.display()))?;
        }
        show_boot_id(&boot_id_file(machine)).step("give it a boot id")?;
        let old_root = Path::new("/").join(OLD_ROOT);
        umount2(&old_root, MntFlags::MNT_DETACH).step("leave the host's files")?;
        fs::remove_dir(old_root)
            .and_then(|()| fs::create_dir_all(&root.work_dir))
            .step("make its working folder")
    };
    // With the image's owners kept, its files are root's to change.
    if root.account.is_some() { caller.as_root(build) } else { build() }
}

/// Holds what the node's image has at `path`, or else a new folder there.
fn hold_own(path: &Path) -> Result<File> {
    let made = if path.exists() { Ok(()) } else { fs::create_dir_all(path) };
    made.and_then(|()| hold(path)).step(format_args!("keep the image's {}", path.display()))
}

/// Returns the folder in which the image and the node's layer are seen as one.
fn lay_over(root: &Root, layer: &Path, port: u32, caller: &Caller) -> Result<std::path::PathBuf> {
    // The last life's machine may still have its work folder.
    let [upper, work, merged] = ["upper", &format!("work{port}"), "merged"].map(|name| layer.join(name));
    if root.is_fresh && upper.exists() {
        caller.as_root(|| fs::remove_dir_all(&upper)).step("empty its layer")?;
    }
    [&upper.join(OLD_ROOT), &work, &merged]
        .into_iter()
        .try_for_each(fs::create_dir_all)
        .and_then(|()| fs::set_permissions(&upper, fs::Permissions::from_mode(0o755)))
        .step("make its layer")?;
    let open = |path: &Path| File::open(path).step(format_args!("open {}", path.display()));
    let layers = [open(&root.image)?, open(&upper)?, open(&work)?];
    let [lower, upper, work] = layers.each_ref().map(|layer| alias(layer).display().to_string());
    let options = format!("lowerdir={lower},upperdir={upper},workdir={work}");
    let options = if nix::unistd::geteuid().is_root() { options } else { options + ",userxattr" };
    let flags = if root.account.is_some() { MsFlags::empty() } else { MsFlags::MS_NOSUID };
    let overlay = || mount(Some("overlay"), &merged, Some("overlay"), flags, Some(&*options));
    caller.as_root(overlay).step("mount its image").map_err(|error: HostError| {
        error.remedy(
            "this needs overlayfs, without root Linux 5.11, and --out on a local file system that \
            is no overlay itself",
        )
    })?;
    Ok(merged)
}

/// A `/proc` for the calling process's PID namespace.
pub(super) fn mount_proc(is_privileged: bool) -> io::Result<()> {
    mount_fresh("proc", "/proc").map_err(io::Error::other)?;
    // Without root there is nothing to guard, and a covered /proc could not be mounted again for process 1.
    let guarded = HOSTS_SETTINGS.iter().filter(|_| !is_privileged && nix::unistd::geteuid().is_root());
    guarded
        .filter(|path| Path::new(path).exists())
        .try_for_each(|path| bind(path, path).and_then(|()| make_read_only(path)))
}

fn make_dev() -> io::Result<()> {
    fs::create_dir_all("/dev").and_then(|()| mount_memory("/dev", 0o755))?;
    ["/dev/shm", "/dev/pts"].into_iter().try_for_each(fs::create_dir)?;
    fs::set_permissions("/dev/shm", fs::Permissions::from_mode(0o1777))?;
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NOEXEC;
    mount(Some("devpts"), "/dev/pts", Some("devpts"), flags, Some("newinstance,ptmxmode=666"))?;
    LINKS.iter().try_for_each(|(path, target)| symlink(target, path))
}

/// Enters the working folder. With the image's owners kept, the init looks at its files as root from now on.
pub(super) fn settle_in(root: &Root, output: &Output) -> Result<()> {
    if let Some(account) = &root.account {
        nix::unistd::setfsuid(nix::unistd::geteuid());
        output.give_to(account.uid).step("connect its output")?;
    }
    std::env::set_current_dir(&root.work_dir).step("enter its working folder")
}
