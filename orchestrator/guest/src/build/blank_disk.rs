//! Makes the empty ext4 that the kernel carries for the nodes' disk,
//! so that no run needs `mke2fs` or depends on its version.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use testbed_host::{Result, Step};

use super::tools::{find, run};
use crate::recipe::{DISK_BYTES, DISK_OPTIONS};
use crate::sparse;

/// In the kernel's tree. kernel/disk.c reads it.
const PACKED: &str = "arch/um/kernel/testbed-blank-disk";
const IMAGE: &str = "testbed-disk";
const BLOCK: usize = 4096;

pub(super) fn add_to(tree: &Path) -> Result<()> {
    let image = tree.join(IMAGE);
    File::create(&image)
        .and_then(|image| image.set_len(DISK_BYTES))
        .step("make a sparse file for the nodes' disk")?;
    let mut command = Command::new(find("mke2fs").unwrap_or_default());
    // Neither the host's settings nor its date may show.
    command.env_clear().env("MKE2FS_CONFIG", "/dev/null").env("E2FSPROGS_FAKE_TIME", "1");
    run(command.args(DISK_OPTIONS.split_whitespace()).arg(IMAGE), tree, |_| {})?;
    pack(&image).and_then(|packed| fs::write(tree.join(PACKED), packed)).step("pack the nodes' empty disk")
}

/// The disk's size, and then the number and the content of each block that is not all zeros.
fn pack(image: &Path) -> io::Result<Vec<u8>> {
    let image = File::open(image)?;
    let mut packed = DISK_BYTES.to_le_bytes().to_vec();
    let mut block = [0; BLOCK];
    for part in sparse::parts_with_data(&image)? {
        for number in part.start / BLOCK as u64..part.end.div_ceil(BLOCK as u64) {
            image.read_exact_at(&mut block, number * BLOCK as u64)?;
            if block != [0; BLOCK] {
                packed.extend(number.to_le_bytes());
                packed.extend(block);
            }
        }
    }
    Ok(packed)
}
