//! The user and the capabilities that a node's programs have: no more than they need.
#![allow(unsafe_code)]

use caps::{CapSet, Capability, CapsHashSet};
use nix::errno::Errno;

use crate::Account;

/// Every program may ping and listen on port 80: its network is its own.
const GRANTED: [Capability; 2] = [Capability::CAP_NET_RAW, Capability::CAP_NET_BIND_SERVICE];
/// No namespace has a calendar of its own,
/// so a node that set its clock would set the host's and every other node's.
const NEVER_GRANTED: Capability = Capability::CAP_SYS_TIME;
/// What a program that runs as root keeps beside those. None of them reaches another namespace.
const KEPT_BY_ROOT: [Capability; 9] = {
    use Capability::*;
    [
        CAP_CHOWN,
        CAP_DAC_OVERRIDE,
        CAP_FOWNER,
        CAP_FSETID,
        CAP_KILL,
        CAP_SETGID,
        CAP_SETPCAP,
        CAP_SETUID,
        CAP_SYS_CHROOT,
    ]
};

pub(crate) struct Rights {
    /// What a privileged node is granted.
    all: CapsHashSet,
    ordinary: CapsHashSet,
    /// What has yet to be put beyond the reach of an ordinary node's programs.
    withheld: Vec<Capability>,
}

impl Rights {
    /// For the keeper. Where no node will be privileged it withholds at once,
    /// and loses nothing by that itself.
    pub fn for_all(may_be_privileged: bool) -> nix::Result<Self> {
        let mut all = caps::read(None, CapSet::Permitted).map_err(|_| Errno::EPERM)?;
        if all.remove(&NEVER_GRANTED) {
            // Root gets back at each exec what is in either of these sets.
            for set in [CapSet::Bounding, CapSet::Inheritable] {
                caps::drop(None, set, NEVER_GRANTED).or(Err(Errno::EPERM))?;
            }
        }
        let (ordinary, others): (CapsHashSet, _) = all.iter().partition(|kind| GRANTED.contains(kind));
        let withheld = others.into_iter().filter(|kind| !KEPT_BY_ROOT.contains(kind)).collect();
        let mut this = Self { all, ordinary, withheld };
        if !may_be_privileged && this.withhold().is_ok() {
            this.withheld.clear();
        }
        Ok(this)
    }

    fn withhold(&self) -> nix::Result<()> {
        self.withheld
            .iter()
            .try_for_each(|&kind| caps::drop(None, CapSet::Bounding, kind).or(Err(Errno::EPERM)))
    }

    /// For a child that is about to execute a program. It is fit for [`super::launch::launch`].
    pub(super) fn assume(&self, account: Option<&Account>, is_privileged: bool) -> nix::Result<()> {
        if !is_privileged {
            self.withhold()?;
        }
        account.into_iter().try_for_each(become_user)?;
        if nix::unistd::geteuid().is_root() {
            return Ok(());
        }
        // A process that is not root keeps only its ambient capabilities across exec.
        let granted = if is_privileged { &self.all } else { &self.ordinary };
        caps::set(None, CapSet::Inheritable, granted)
            .and_then(|()| granted.iter().try_for_each(|&kind| caps::raise(None, CapSet::Ambient, kind)))
            .or(Err(Errno::EPERM))
    }
}

fn become_user(Account { uid, gid, groups }: &Account) -> nix::Result<()> {
    nix::sys::prctl::set_keepcaps(true)?;
    // SAFETY: the pointer and the length are those of `groups`, and the rest are numbers.
    unsafe {
        Errno::result(libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()))?;
        Errno::result(libc::syscall(libc::SYS_setgid, *gid))?;
        Errno::result(libc::syscall(libc::SYS_setuid, *uid)).map(drop)
    }
}
