//! What a run has on the host. The keeper's parent makes it and clears it, since that process outlives even a
//! `testbed` that is killed. If it is killed too, the next run clears what it finds unlocked.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use testbed_host::{Result, Step};

use super::cgroups::Cgroups;
use super::claim::Claim;
use super::message::KeeperSetup;

/// Within the run's folder.
const LAYERS: &str = ".sandbox";

pub(super) struct Leftovers {
    pub cgroups: Cgroups,
    /// What the nodes write on top of their images.
    pub layers: Option<PathBuf>,
    claim: Option<Claim>,
    /// The run's folder, if programs that are not the caller's may write there.
    results: Option<File>,
    began: SystemTime,
}

impl Leftovers {
    pub fn make(setup: &KeeperSetup) -> Result<Self> {
        let KeeperSetup { caller, site, folder, .. } = setup;
        let results = (site.has_root_programs && caller.is_apart_from_root())
            .then(|| caller.as_user(caller.uid, || File::open(folder)))
            .transpose()
            .step("open the run's folder")?;
        let cgroups = Cgroups::create(&site.quotas)?;
        let mut this = Self { cgroups, layers: None, claim: None, results, began: SystemTime::now() };
        if site.has_images {
            this.make_layers(setup)
                .step("make a folder for the nodes' layers")
                .inspect_err(|_| this.clear(setup))?;
        }
        Ok(this)
    }

    fn make_layers(&mut self, KeeperSetup { caller, folder, .. }: &KeeperSetup) -> io::Result<()> {
        // A layer may hold set-user-id programs, which nobody else must reach.
        let private = |path: &Path| DirBuilder::new().recursive(true).mode(0o700).create(path);
        if !caller.is_apart_from_root() {
            return caller.as_user(caller.uid, || private(self.layers.insert(folder.join(LAYERS))));
        }
        let all = caller.cache_for_images().join("layers");
        private(&all)?;
        let claim = self.claim.insert(Claim::make(&all, |stale| fs::remove_dir_all(stale))?);
        private(self.layers.insert(claim.path.clone()))
    }

    /// The nodes' processes must have gone. Nobody is left to tell of a failure.
    pub fn clear(&self, setup: &KeeperSetup) {
        self.cgroups.remove();
        if let Some(layers) = &self.layers {
            let _ = fs::remove_dir_all(layers);
        }
        if let Some(results) = self.results.as_ref() {
            setup.caller.take_over(results, self.began);
        }
        if setup.is_temporary {
            let _ = fs::remove_dir_all(&setup.folder);
        }
    }
}
