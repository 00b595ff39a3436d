//! A node's own disk and its own clock, which it can have on the virtual clock.
//!
//! Only the node's mount namespace has its disk mounted, over its folder and over its image's layer.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, chown};
use std::path::Path;

use nix::sys::statvfs::fstatvfs;
use nix::unistd::syncfs;
use testbed_director::Notice;
use testbed_host::{Result, Step, alias};
use testbed_model::hardware::{DiskTrouble, Hardware, Skew};

use super::Init;
use crate::guest_kernel::{OwnDisk, mount_disk, set_clock};
use crate::mounts::bind;
use crate::{Caller, Machine};

/// At the top of the disk: what the node has written over its image.
const LAYER: &str = "layer";
/// The blocks that ext4 keeps for itself on a disk of this size.
const USUAL_RESERVE: u64 = 4096;

pub(super) struct Disk {
    device: OwnDisk,
    top: File,
    /// ext4's setting of the blocks that it keeps for itself. While it keeps them all, the disk is full.
    reserve: File,
}

impl Disk {
    /// `layers` is the folder of all nodes' layers.
    pub fn mount(machine: &Machine, layers: Option<&Path>, caller: &Caller) -> Result<Option<Self>> {
        let Some(seed) = machine.disk_seed else { return Ok(None) };
        let layer = layers.filter(|_| machine.root.is_some()).map(|layers| layers.join(&machine.name));
        let mount = || {
            let device = OwnDisk::open(machine.index, seed)?;
            mount_disk(&device.device(), &machine.folder)?;
            let top = File::open(&machine.folder)?;
            let folder = Path::new(OwnDisk::NODE_FOLDERS).join(&machine.name);
            for (part, place) in [(&*folder, &machine.folder)]
                .into_iter()
                .chain(layer.iter().map(|layer| (LAYER.as_ref(), layer)))
            {
                let part = alias(&top).join(part);
                if !part.exists() {
                    fs::create_dir_all(&part)
                        .and_then(|()| chown(&part, Some(caller.uid), Some(caller.gid)))?;
                }
                bind(part, place)?;
            }
            let reserve = File::create(format!("/sys/fs/ext4/{}/reserved_clusters", device.device()))?;
            io::Result::Ok(Self { device, top, reserve })
        };
        let made = layer.iter().chain([&machine.folder]).try_for_each(fs::create_dir_all);
        made.and_then(|()| caller.as_root(mount)).map(Some).step("mount its disk")
    }

    fn hinder(&self, trouble: DiskTrouble) -> Result<()> {
        let set = || {
            let blocks = if trouble.is_full { fstatvfs(&self.top)?.blocks() } else { USUAL_RESERVE };
            self.reserve.write_all_at(blocks.to_string().as_bytes(), 0)?;
            self.device.hinder(trouble)
        };
        set().step("change the state of its disk")
    }
}

impl Init<'_> {
    /// Gives a machine that has booted the faults that are in force.
    pub(super) fn start_hardware(&mut self) -> Result<()> {
        self.sync_disk()?;
        if self.machine.clock_gain != 0 {
            self.set_clock(Skew::default())?;
        }
        self.set_hardware(self.machine.hardware)
    }

    fn set_clock(&self, skew: Skew) -> Result<()> {
        set_clock(skew, self.machine.clock_gain)
            .step("give it a clock of its own")
            .map_err(|error| error.remedy("`skew` needs a guest kernel that is built from Linux 6.12"))
    }

    pub(super) fn set_hardware(&mut self, hardware: Hardware) -> Result<()> {
        let before = std::mem::replace(&mut self.hardware, hardware);
        if before.skew != hardware.skew {
            self.set_clock(hardware.skew)?;
        }
        if before.disk != hardware.disk {
            self.warn_of_stray_files("the `disk` fault")?;
            self.disk.iter().try_for_each(|disk| disk.hinder(hardware.disk))?;
        }
        Ok(())
    }

    /// Does testbed's own `work` in the node's folder.
    /// No fault of the disk hinders it, and no power cut undoes it.
    pub(super) fn provision(&self, work: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        let Some(disk) = &self.disk else { return work(self) };
        disk.hinder(DiskTrouble::default())?;
        work(self)?;
        // An error here is one that a fault has caused in a program's own writes, and so not testbed's.
        let _ = syncfs(&disk.top);
        disk.hinder(self.hardware.disk)
    }

    pub(super) fn sync_disk(&self) -> Result<()> {
        self.provision(|_| Ok(()))
    }

    /// Ends the faults of the disk, for a machine that is about to go and is to keep all that it has written.
    pub(super) fn spare_disk(&mut self) -> Result<()> {
        self.set_hardware(Hardware { disk: DiskTrouble::default(), ..self.hardware })
    }

    /// The programs must have had SIGKILL, so that none sees its disk fail.
    pub(super) fn cut_power(&self) -> Result<()> {
        let disk = self.disk.as_ref().ok_or(io::ErrorKind::Unsupported.into());
        disk.and_then(|disk: &Disk| disk.device.cut_power(&disk.top)).step("cut the power of its disk")?;
        self.warn_of_stray_files("`power_cut`")
    }

    fn warn_of_stray_files(&self, fault: &str) -> Result<()> {
        std::iter::from_fn(|| self.disk.as_ref()?.device.take_stray_file()).try_for_each(|path| {
            self.tell(Notice::Warning(format!(
                "{fault} does not reach {}, which is outside the node's own disk; keep the data under test \
                 in the node's folder",
                path.display()
            )))
        })
    }
}
