//! The virtual clock: a run inside User-Mode Linux, whose clock stands still while anything computes and
//! jumps when all wait.
//!
//! ```text
//! testbed up                  shows progress, takes live commands, writes the report
//! ├─ warden                   ends the guest when testbed does, however that happens
//! └─ guest kernel             an ordinary process of the caller's
//!    └─ testbed               the guest's first process: an ordinary run, with its keeper and inits
//! ```
//!
//! Nothing that the host does unasked reaches the guest, so one seed gives one run.
//!
//! This crate is internal to `testbed`, and its items may change in any release.
#![allow(missing_docs)]

mod build;
mod diagnosis;
mod inside;
mod kernel;
mod log;
mod mailbox;
mod monitor;
mod observed;
mod process;
mod proxy;
mod recipe;
mod recording;
mod relocation;
mod sparse;
mod status;
mod surroundings;
mod view;
mod watchdog;

use testbed_model::feature::{Feature, Support};

pub use self::build::{BuildStep, PINNED_SHA256, PINNED_URL, build};
pub use self::inside::guest_main;
pub use self::kernel::Kernel;
pub use self::monitor::{Guest, Replay};
pub use self::process::{GUEST_ARGUMENT, WARDEN_ARGUMENT, warden_main};
pub use self::recording::{Change, HostFile, Recording, Tools};
pub use self::relocation::Relocation;

pub const SUPPORT: Support = Support {
    name: "the virtual clock, on which computing takes no time,",
    remedy: "use `--clock real`",
    has,
};

fn has(feature: Feature) -> bool {
    use Feature::*;
    match feature {
        Ipv6 | Nat | Addresses | GlobalAddresses | NewAddress | Lan | Balance | Sysctl | Ecn | Image
        | Files | Setup | Operations | LogPatterns | SharedFolder | Limits | Reorder | Mtu | Capture
        | LinkTraces | BurstLoss | Duplicate | Corrupt | Codel | LongJitter | OwnDisk | Skew => true,
        CpuLimit => false,
    }
}
