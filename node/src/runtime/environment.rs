//! The node's side of its contract with testbed: the environment, the folder and standard output.

use std::io::{self, Write};
use std::path::PathBuf;
use std::str::FromStr;
use std::{env, fs};

use serde_json::json;

use crate::error::{RuntimeError, SetupError, failed_to};
use crate::interface::Report;
use crate::item::Item;
use crate::peer::PeerId;

pub(super) struct Environment {
    pub me: PeerId,
    pub seed: u64,
    peers_file: PathBuf,
    /// Whether the addresses in that file can change during the run.
    pub peers_change: bool,
    /// Whether items are kept in the folder, each in a file named by its id.
    saving: bool,
}

fn variable<T: FromStr>(name: &str) -> Result<T, SetupError> {
    env::var(name).ok().and_then(|value| value.parse().ok()).ok_or_else(|| {
        SetupError(format!(
            "{name} is not set: testbed-node runs as a node of a scenario, under `testbed up`"
        ))
    })
}

impl Environment {
    pub fn read(saving: bool) -> Result<Self, SetupError> {
        Ok(Self {
            me: PeerId(variable("TESTBED_INDEX")?),
            seed: variable("TESTBED_SEED")?,
            peers_file: variable("TESTBED_PEERS")?,
            peers_change: env::var_os("TESTBED_PEERS_CHANGE").is_some(),
            saving,
        })
    }

    pub fn read_peers(&self) -> Result<String, RuntimeError> {
        fs::read_to_string(&self.peers_file).map_err(failed_to("read TESTBED_PEERS"))
    }

    pub fn saved_items(&self) -> io::Result<Vec<Item>> {
        let mut items = Vec::new();
        for entry in fs::read_dir(".")? {
            let name = entry?.file_name();
            if let Some(id) = name.to_str().and_then(|name| name.parse().ok()) {
                items.push(Item::new(id, fs::read(name)?));
            }
        }
        Ok(items)
    }

    pub fn report(&self, report: &Report) -> io::Result<()> {
        let (event, item) = match report {
            Report::Ready => (json!({ "event": "ready" }), None),
            Report::Publish(item) => {
                (json!({ "event": "publish", "id": item.id.to_string(), "bytes": item.size() }), Some(item))
            }
            Report::Deliver(item) => (json!({ "event": "deliver", "id": item.id.to_string() }), Some(item)),
            Report::Metric(name, value) => (json!({ "event": "metric", "name": name, "value": value }), None),
        };
        // The event goes first: a crash in between then costs a second download, not a delivery
        // that the node believes it has reported.
        io::stdout().write_all(format!("{event}\n").as_bytes())?;
        if let Some(item) = item.filter(|_| self.saving) {
            fs::write(".partial", &item.data)?;
            fs::rename(".partial", item.id.to_string())?;
        }
        Ok(())
    }
}
