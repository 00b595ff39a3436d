//! Builds what a node sees: its namespaces, its identity and its interface.

use nix::sched::{CloneFlags, unshare};
use nix::unistd::sethostname;
use testbed_host::{Result, Step};
use tracing::debug;

use super::network::Cable;
use crate::cgroups::Confinement;
use crate::message::KeeperSetup;
use crate::mounts::mount_fresh;
use crate::netlink::Netlink;
use crate::{Machine, firmware};

pub(super) fn build(machine: &Machine, setup: &KeeperSetup, confinement: &Confinement) -> Result<Cable> {
    let hub = Netlink::open().step("open a netlink socket")?;
    let kinds = CloneFlags::CLONE_NEWNET
        | CloneFlags::CLONE_NEWNS
        | CloneFlags::CLONE_NEWUTS
        | CloneFlags::CLONE_NEWIPC;
    unshare(kinds)
        .step("create its namespaces")
        .map_err(|error| error.remedy("raise the limits in /proc/sys/user, or use fewer nodes"))?;
    sethostname(&machine.name).step("set its host name")?;
    mount_fresh("proc", "/proc")?;
    let limits = confinement.view().step("find its control groups")?;
    // Some containers refuse this. /sys/class/net then lists the wrong interfaces, and nothing worse.
    let _ = mount_fresh("sysfs", "/sys");
    limits.iter().try_for_each(|limits| limits.show()).step("show it its limits")?;
    firmware::personalise(machine, setup)?;
    debug!("made its namespaces");
    Cable::connect(hub, machine, setup.site.zone.server)
        .inspect(|_| debug!("made its interface, addresses and routes"))
}
